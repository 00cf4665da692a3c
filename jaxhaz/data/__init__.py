"""Lifetime data: the container, nonparametric estimates and the bundled data sets."""
