"""An age that is not the time: repairs set it back, and a change of pace leaves the wear that there was."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from jaxhaz.choices import REPAIRS
from jaxhaz.domains import Domain, unit
from jaxhaz.processes.intensity import Rate, Row, Structure

RESTORED = "repair:q"


@dataclass(frozen=True)
class VirtualAge(Structure):
    """Kijima's two models, and their ends, renewal and minimal repair."""

    repair: str
    pace: str | None = None  # The target of `aft` terms that change within a unit.
    between: bool = False  # Some rows begin between repairs.
    from_entry: bool = False  # A unit is new when it is first seen, and not at a time of 0.

    def domains(self) -> Mapping[str, Domain]:
        return {RESTORED: unit} if self.repair in REPAIRS[2:] else {}

    def changed(self, rate: Rate, row: Row) -> Rate:
        """The rate with its clock restarted at the virtual age that the unit's earlier rows have left.

        Kijima's first model keeps the share q of the wear since the last repair, and his second keeps that share of all
        the wear.
        """
        q = row.params[RESTORED] if self.domains() else 0.0
        if self.repair in ("renewal", "kijima1") and not (self.between or self.pace):
            return rate.restarted(row.entry, q * row.entry if self.domains() else 0.0)
        pace = 1.0 if self.pace is None else row.xp.exp(-row.predictors[self.pace])
        since = row.since
        if self.from_entry:
            since = row.entry + (since - row.entry) * row.earlier(1 + 0 * row.exit, 0.0)
        wear, failed = (row.exit - since) * pace, row.failed if self.between else 1.0
        if self.repair == "minimal":
            age = row.earlier(wear)
        elif self.repair == "kijima1":
            age = row.earlier(wear) * q + row.earlier(wear * (1 - failed), 1 - failed) * (1 - q)
        else:
            kept = q * failed + (1 - failed)
            age = row.earlier(wear * kept, kept)
        return rate.restarted(since, age / pace)
