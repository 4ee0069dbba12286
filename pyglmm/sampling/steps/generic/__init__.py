"""Steps that work on any target, and their tuning."""
