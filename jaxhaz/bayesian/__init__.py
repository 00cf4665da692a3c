"""Posteriors: priors, integration on lattices, NUTS, and Bayes estimates. Only `paper` and the command line use it."""
