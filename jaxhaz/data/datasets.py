"""The data tables of the papers behind the catalogue."""

from __future__ import annotations

import csv
from pathlib import Path

from jaxhaz.data.lifetimes import Lifetimes

__all__ = ["floyd", "makeham30", "wood_spread", "wood_zeros"]

FOLDER = Path(__file__).parent / "bundled"


def _load(name: str, column: str = "time") -> Lifetimes:
    with open(FOLDER / f"{name}.csv", newline="") as file:
        header, *rows = csv.reader(file)
    return Lifetimes.from_frame({key: [float(row[i]) for row in rows] for i, key in enumerate(header)}, time=column)


def floyd() -> Lifetimes:
    """Annual flood discharges of the Floyd River at James, Iowa, 1935–1973, in cubic feet per second.

    Table 4.1 of Chaubey and Zhang, "Survival distributions with bathtub shaped hazard: a new distribution family".
    """
    return _load("floyd", "discharge")


def makeham30() -> Lifetimes:
    """Lifetimes of 30 devices. Table 1 of Kosznik-Biernacka, "Makeham's generalised distribution"."""
    return _load("makeham30")


def wood_zeros() -> Lifetimes:
    """Dryness of 40 wooden boards, 28 of them exactly 0. Muralidharan and Lathika's data, as printed by Lai et al."""
    return _load("wood_zeros")


def wood_spread() -> Lifetimes:
    """Dryness of the 40 boards of `wood_zeros`, with the zeros spread evenly up to 0.0135 by Lai et al."""
    return _load("wood_spread")
