"""Quadrature, Newton, root finding and batching in pure JAX."""
