"""What the tests share: slow and obvious oracles, example cases, and comparisons that allow for Monte Carlo error."""
