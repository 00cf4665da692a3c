"""Quantities that engineers ask of a lifetime distribution, as functions of its h and H alone."""
