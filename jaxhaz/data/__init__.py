"""Lifetime data: the container, file readers, nonparametric estimates and the bundled data sets."""
