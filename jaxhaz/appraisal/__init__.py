"""How well a fit predicts: scores on other data, and cross-validation."""
