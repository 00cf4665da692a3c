"""Fixtures of the tests."""

import jax
import pytest


@pytest.fixture
def x64():
    """JAX in float64, as a user who transforms a pure function would have it."""
    with jax.enable_x64(True):
        yield
