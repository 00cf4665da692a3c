"""What a check reports."""

from __future__ import annotations

from dataclasses import dataclass

from jaxhaz.display.tables import Table, Tabular


@dataclass(frozen=True)
class Finding:
    """One comparison: what was checked, the discrepancy, the most allowed, and where the worst was."""

    name: str
    error: float
    tolerance: float
    detail: str = ""

    @property
    def ok(self) -> bool:
        return bool(self.error <= self.tolerance)


@dataclass(frozen=True, repr=False)
class Check(Tabular):
    """The outcome of `fit.check()` or `jh.check_derivatives`.

    Attributes
    ----------
    findings : tuple
        Each has `name`, `ok`, `error`, `tolerance` and `detail`.
    """

    findings: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether everything passed."""
        return all(finding.ok for finding in self.findings)

    @property
    def failed(self) -> tuple[str, ...]:
        """The names of the findings that did not pass."""
        return tuple(finding.name for finding in self.findings if not finding.ok)

    def __bool__(self) -> bool:
        return self.ok

    def _table(self) -> Table:
        rows = [(f.name, "ok" if f.ok else "WRONG", f.error, f.detail) for f in self.findings]
        return Table("", ("check", "result", "error", "detail"), rows, number_format=".1e")

    def __repr__(self) -> str:
        width = max(len(finding.name) for finding in self.findings)
        return "\n".join(
            f"{'ok' if f.ok else 'WRONG':5}  {f.name:{width}}  error {f.error:.1e} (allowed {f.tolerance:.0e})  {f.detail}".rstrip()
            for f in self.findings
        )
