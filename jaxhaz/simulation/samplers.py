"""Sources of data sets by number: what one is, and those that resample rows or are given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxhaz._numerics.arrays import Array
from jaxhaz._numerics.batching import bucket, pad
from jaxhaz._numerics.devices import has_accelerator
from jaxhaz._numerics.kernels import kernel
from jaxhaz.data.lifetimes import Lifetimes, replaced
from jaxhaz.estimation.pieces import Pieces
from jaxhaz.objectives.rows import Rows, padded
from jaxhaz.objectives.spec import Term
from jaxhaz.simulation.random_streams import generator, uniforms

# From this many units to a piece, drawing each piece's count is quicker than drawing the units.
_CROWDED = 16


class TracedDraw(NamedTuple):
    """Inside a kernel, function(arrays, numbers) gives the rows, and which data sets it could not draw, or None."""

    function: Callable[[Any, Array], tuple[Rows, Any]]
    arrays: Any
    units: int = 0  # The most that a data set can have.


@dataclass(frozen=True)
class _Redrawn:
    function: Callable[[Any, Array], tuple[Rows, Any]]
    redrawn: Callable[..., Rows]
    units: int

    def __call__(self, arrays: Any, numbers: Array) -> tuple[Rows, Any]:
        rows, lost = self.function(arrays, numbers)
        return self.redrawn(rows, self.units), lost


def traced_for(term: Term, sampler: Sampler) -> TracedDraw | None:
    """The draw of a term's own rows inside a kernel. On a CPU, NumPy ranks them far more quickly than XLA."""
    if (draw := sampler.traced) is None or term.redrawn is None:
        return draw
    return draw._replace(function=_Redrawn(draw.function, term.redrawn, draw.units)) if has_accelerator() else None


class Sampler(Protocol):
    """Gives data sets as padded rows."""

    size: int  # Rows, with padding.
    top: float  # A time that hardly any data set passes.
    zeros: tuple[bool, bool]  # Whether a time, and a failure, can be 0.
    source: np.ndarray  # For each row, a row of the fit's data with the same covariates.
    owner: np.ndarray  # And a row of the same unit.
    rank: np.ndarray | None  # As in `Rows`.

    @property
    def traced(self) -> TracedDraw | None:
        """The sampler's `draw` as a function for another kernel to take in, or None if drawing needs the host."""

    def draw(self, numbers: np.ndarray) -> Rows:
        """The rows of those data sets. A column is (lanes, size), or (size,) if it is the same in all."""


def _reweighted(rows: Rows, share: Array, counts: Array) -> Rows:
    """The rows, each of whose pieces is now counted so many times (lanes, rows). `share` is the weight of one."""
    weight = counts * share
    return rows._replace(
        weight=weight, failed=weight * (rows.failed > 0), copies=None if rows.copies is None else counts * 1.0
    )


def _resampled(arrays: tuple, numbers: Array) -> tuple[Rows, None]:
    """`count` of the entries of `owner`, each a piece, are drawn with replacement."""
    rows, share, piece, owner, count, seed = arrays
    picked = owner[(uniforms(len(owner), seed, numbers, jnp)[0] * count).astype(int)]
    ones = (jnp.arange(len(owner)) < count).astype(np.int32)
    return _reweighted(
        rows, share, jax.vmap(lambda own: jax.ops.segment_sum(ones, own, len(piece)))(picked)[:, piece]
    ), None


@kernel(tuned=False)
def _resampled_alone(arrays: tuple, numbers: Array) -> Rows:
    return _resampled(arrays, numbers)[0]


def _extent(rows: Rows) -> tuple[float, tuple[bool, bool]]:
    top = float(max(np.max(t, where=t < np.inf, initial=0.0) for t in rows.times))
    return top, (bool(np.any(rows.time == 0)), bool(np.any(rows.failed[rows.time == 0])))


class _Reweighted:
    """The observed rows, with new counts of their pieces."""

    def __init__(self, pieces: Pieces) -> None:
        self.size, self.counts = bucket(len(pieces.piece), steps=8), pieces.counts
        self.rows, self.source = padded(pieces.rows, self.size), pad(pieces.source, self.size)
        self.owner = self.source
        self.piece, self.rank = pad(pieces.piece, self.size), self.rows.rank
        self.share = self.rows.weight / self.counts[self.piece]
        self.top, self.zeros = _extent(pieces.rows)

    @property
    def traced(self) -> TracedDraw | None:
        return None

    def _with(self, counts: np.ndarray) -> Rows:
        return _reweighted(self.rows, self.share, counts[:, self.piece])


class Cases(_Reweighted):
    """Resamples units, or clusters, with replacement."""

    def __init__(self, pieces: Pieces, seed: int) -> None:
        super().__init__(pieces)
        self.seed, self.total, self.units = seed, int(self.counts.sum()), None
        if self.total <= max(_CROWDED * len(self.counts), 1024):
            self.units = pad(
                np.repeat(np.arange(len(self.counts)), self.counts.astype(int)), bucket(self.total, steps=8)
            )

    @property
    def _arrays(self) -> tuple:
        return self.rows, self.share, self.piece, self.units, self.total, self.seed

    @property
    def traced(self) -> TracedDraw | None:
        """On a CPU the counting has a kernel of its own, since the options that suit a refit make a scatter slow."""
        return (
            TracedDraw(_resampled, self._arrays, len(self.units))
            if self.units is not None and has_accelerator()
            else None
        )

    def draw(self, numbers: np.ndarray) -> Rows:
        if self.units is not None:
            return _resampled_alone(self._arrays, numbers)
        shares = self.counts / self.total
        return self._with(
            np.array([generator(self.seed, number).multinomial(self.total, shares) for number in numbers])
        )


class Jackknife(_Reweighted):
    """Data set g lacks one unit of piece g."""

    def draw(self, numbers: np.ndarray) -> Rows:
        return self._with(self.counts - (np.arange(len(self.counts)) == numbers[:, None]))


def stacked(datasets: Sequence[Rows], size: int) -> Rows:
    """Data sets with the same columns as the lanes of one."""
    return jax.tree.map(lambda *columns: np.stack(columns), *(padded(rows, size) for rows in datasets))


class Given:
    """Data sets that are at hand, with every column (data sets, rows)."""

    rank: np.ndarray | None = None
    traced = None

    def __init__(self, rows: Rows) -> None:
        self.rows, self.size = rows, rows.time.shape[1]
        self.source = self.owner = np.zeros(self.size, int)
        self.top, self.zeros = _extent(rows)

    def draw(self, numbers: np.ndarray) -> Rows:
        return jax.tree.map(lambda column: column[numbers], self.rows)


def lifetimes_of(rows: Rows, lane: int, repaired: bool = False) -> Lifetimes:
    """One lane of drawn rows as data. Padding stays, with weight 0."""
    one = jax.tree.map(lambda column: np.asarray(column)[lane] if column.ndim > 1 else np.asarray(column), rows)
    upper = np.where(one.failed > 0, one.time, np.inf if one.upper is None else one.upper)
    limit = None if one.limit is None else np.where(one.weight > 0, one.limit, np.inf)
    data = Lifetimes.intervals(one.time, upper, one.entry, one.weight, limit=limit)
    data = replaced(data, cause=one.cause, _recurrent=repaired, _copies=one.copies)
    return data if one.rank is None else replaced(data, id=np.cumsum(one.rank == 0))
