"""From the terms of a formula to the fixed effects, components, markers and paths of a model."""
