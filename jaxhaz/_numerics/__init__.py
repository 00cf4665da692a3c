"""Quadrature, Newton, root finding and batching, each written once for NumPy and JAX."""
