"""Simulated and resampled data sets, and refitting them in batches."""
