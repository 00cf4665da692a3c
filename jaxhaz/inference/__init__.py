"""Intervals, the bootstrap, tests of fit and model comparison."""
