"""Covariates: terms, model matrices, centring, and how each acts on a model."""
