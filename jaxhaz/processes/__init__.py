"""Intensities: the rates at which one unit fails, and the structures that change them. Each structure is one file."""
