"""Covariates: which parameter each acts on, and their centring and scaling."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz.core.model import Model
from jaxhaz.data.lifetimes import Lifetimes
from jaxhaz.errors import DataError, ModelError, listing, unknown
from jaxhaz.estimation.formulas import model_matrix
from jaxhaz.numerics.batching import pad

# A scaled column this close to a combination of the others leaves its coefficient with under 2 good digits.
_COLLINEAR = 1e-7
_PROBES = 32


@dataclass(frozen=True)
class Design:
    """The covariates of a regression. The likelihood sees x = (raw - centre) / scale, and coefficients times scale."""

    formulas: Mapping[str, str]  # By target: "ph", "aft" or a parameter's name.
    encodings: Mapping[str, Any]
    widths: tuple[tuple[str, int], ...]
    names: tuple[str, ...]
    centre: np.ndarray
    scale: np.ndarray
    x: np.ndarray
    last_ages: np.ndarray

    def take(self, rows: np.ndarray) -> Design:
        return dataclasses.replace(self, x=self.x[rows], last_ages=self.last_ages[rows])

    def uncentred(self) -> Design:
        return self.rescaled(0 * self.centre, self.scale)

    def rescaled(self, centre: np.ndarray, scale: np.ndarray) -> Design:
        return dataclasses.replace(
            self, centre=centre, scale=scale, x=self.x * (self.scale / scale) + (self.centre - centre) / scale
        )

    def encode(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """New rows of covariates, coded and scaled as the fitted ones were."""
        parts = [
            model_matrix(formula, columns, {}, self.encodings[target])[0] for target, formula in self.formulas.items()
        ]
        return (np.column_stack(parts) - self.centre) / self.scale

    def steps(self, model: Model, scale: np.ndarray) -> np.ndarray:
        """A typical step in each coefficient: that of its target if that is a real parameter, else 1."""
        sizes = {
            name: size for (name, domain), size in zip(model.domains.items(), scale, strict=True) if domain.is_real
        }
        return np.concatenate([np.full(width, sizes.get(target, 1.0)) for target, width in self.widths])

    def probes(self) -> np.ndarray:
        """The distinct rows of x, or as many of the outermost as the constraints are held at."""
        distinct = np.unique(self.x, axis=0)
        ends = np.concatenate(
            [distinct.argmin(axis=0), distinct.argmax(axis=0), np.argsort(-np.sum(distinct**2, axis=1))]
        )
        return pad(distinct[list(dict.fromkeys(ends[: 4 * _PROBES].tolist()))[:_PROBES]], _PROBES)

    def effects(self, model: Model, theta: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The model's parameters, the log hazard ratio and the log time ratio, for rows x or for many thetas."""
        size = len(model.domains)
        products = x * theta[..., size:]
        ends = np.cumsum([width for _, width in self.widths])
        shifts = {
            target: products[..., end - width : end].sum(axis=-1)
            for (target, width), end in zip(self.widths, ends, strict=True)
        }
        zero = np.zeros(products.shape[:-1])
        with np.errstate(over="ignore", invalid="ignore"):
            params = [
                domain.shift(theta[..., i], shifts[name]) if name in shifts else theta[..., i] + zero
                for i, (name, domain) in enumerate(model.domains.items())
            ]
        return np.stack(params, axis=-1), shifts.get("ph", zero), shifts.get("aft", zero)


def targets_of(model: Model, formula: Any, ph: Any, aft: Any) -> dict[str, str]:
    """The formula of each target. A list of column names stands for their sum."""
    if formula is not None and not isinstance(formula, Mapping):
        raise ModelError(
            f'`formula` says which parameter the covariates act on, as in formula={{"{model.parameters[-1]}": {formula!r}}}. '
            "For proportional hazards or accelerated life use ph= or aft=."
        )
    for name in formula or {}:
        if name not in model.domains or name in ("ph", "aft"):
            raise ModelError(unknown(f"parameter of {model.name}", name, model.domains))
    given = {"ph": ph, "aft": aft, **(formula or {})}
    return {
        target: text if isinstance(text, str) else " + ".join(f"`{name}`" for name in text)
        for target, text in given.items()
        if text is not None
    }


def design_of(data: Lifetimes, formulas: Mapping[str, str]) -> Design | None:
    """Code, check and scale the covariates."""
    if not formulas:
        return None
    if not data.covariates:
        raise DataError(
            "A regression needs covariates. Build the data with jh.Lifetimes.from_frame or jh.read_lifetimes."
        )
    weights = data.weights()
    names: list[str] = []
    encodings, widths, parts = {}, [], []
    for target, formula in formulas.items():
        raw, columns, coded, encodings[target] = model_matrix(formula, data.covariates, data.levels)
        seen = raw[weights > 0]
        low, high = seen.min(axis=0), seen.max(axis=0)
        if np.any(low == high):
            raise DataError(
                f"The term `{columns[np.argmax(low == high)]}` is the same in every row, so it can have no effect to estimate."
            )
        mean = np.average(raw, axis=0, weights=weights)
        # A column of two values is centred on the lower, so that 0/1 keeps its reference group.
        binary = np.all((seen == low) | (seen == high), axis=0)
        centre = np.where(coded, 0.0, np.where(binary, low, mean))
        scale = np.where(coded | binary, high - low, np.sqrt(np.average((raw - mean) ** 2, axis=0, weights=weights)))
        _refuse_collinear((seen - mean) / scale, columns)
        names += [f"{target}:{column}" for column in columns]
        widths.append((target, len(columns)))
        parts.append((centre, scale, (raw - centre) / scale))
    centres, scales, matrices = zip(*parts, strict=True)
    last = np.where(data.event, data.upper, data.lower)
    last = last if data.limit is None else np.where(data.limit < np.inf, data.limit, last)
    return Design(
        dict(formulas),
        encodings,
        tuple(widths),
        tuple(names),
        np.concatenate(centres),
        np.concatenate(scales),
        np.column_stack(matrices),
        last,
    )


def _refuse_collinear(centred: np.ndarray, columns: list[str]) -> None:
    _, sizes, directions = np.linalg.svd(np.linalg.qr(centred, mode="r"))
    if len(sizes) < len(columns) or sizes[-1] < _COLLINEAR * sizes[0]:
        involved = [name for name, share in zip(columns, directions[-1], strict=True) if abs(share) > 1e-4]
        raise DataError(
            f"The terms {listing(involved)} are collinear: one is a combination of the others. Leave one out."
        )
