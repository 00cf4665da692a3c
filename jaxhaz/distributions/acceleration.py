"""Laws of acceleration."""

from __future__ import annotations

from typing import Any

# Boltzmann's constant in eV per kelvin, from the exact SI values, and 0 °C in kelvin.
BOLTZMANN, FREEZING = 1.380649e-23 / 1.602176634e-19, 273.15


def arrhenius(celsius: Any) -> Any:
    """1 / kT in 1/eV, so that its coefficient in the log of a life is the activation energy. Infinite from absolute zero down."""
    kelvin = celsius + FREEZING
    return 2 / (BOLTZMANN * (kelvin + abs(kelvin)))
