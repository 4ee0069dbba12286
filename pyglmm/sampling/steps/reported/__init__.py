"""Steps that move nothing, and compute what is reported with each draw."""
