"""Simulation studies of estimators: a grid of cells, each a batch of simulated data sets."""
