"""Information criteria, the evidence and cross-validation."""
