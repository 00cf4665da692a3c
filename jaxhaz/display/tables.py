"""Small tables that print as text, display in a notebook and convert to a data frame, LaTeX or Markdown."""

from __future__ import annotations

import csv
import dataclasses
import html
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxhaz.display import markup

_MOST_PRINTED = 40


def limit_headings(level: float) -> tuple[str, str]:
    """The headings of an interval's two columns."""
    return f"lower {100 * level:g}%", f"upper {100 * level:g}%"


@dataclass(frozen=True)
class Table:
    """A title, named columns, rows and notes. In HTML, LaTeX, Markdown and CSV all of it is escaped."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    notes: Sequence[str] = ()
    number_format: str = ".6g"

    def _cell(self, value: Any) -> str:
        return (
            "" if value is None else format(value, self.number_format if isinstance(value, float | np.floating) else "")
        )

    def _is_text(self) -> list[bool]:
        return [all(isinstance(row[i], str | None) for row in self.rows) for i in range(len(self.columns))]

    def only(self, columns: Sequence[str]) -> Table:
        """The table with some of its columns."""
        places = [self.columns.index(name) for name in columns]
        return dataclasses.replace(self, columns=columns, rows=[[row[i] for i in places] for row in self.rows])

    def shortened(self) -> Table:
        """For printing a long estimate: a few rows that are spread evenly through it, and a note that says so."""
        if len(self.rows) <= _MOST_PRINTED:
            return self
        rows = [self.rows[i] for i in np.linspace(0, len(self.rows) - 1, _MOST_PRINTED // 2).round().astype(int)]
        note = f"These are {len(rows)} of {len(self.rows)} rows, evenly spread. `to_frame()` has them all."
        return dataclasses.replace(self, rows=rows, notes=[*self.notes, note])

    def _lines(self) -> list[list[str]]:
        return [list(self.columns), *([self._cell(value) for value in row] for row in self.rows)]

    def text(self) -> str:
        """The table as plain text, with text columns aligned left, numbers right, and the notes wrapped below."""
        lines, is_text = self._lines(), self._is_text()
        widths = [max(len(line[i]) for line in lines) for i in range(len(self.columns))]
        aligned = (
            "  ".join(
                cell.ljust(width) if left else cell.rjust(width)
                for cell, width, left in zip(line, widths, is_text, strict=True)
            ).rstrip()
            for line in lines
        )
        notes = [textwrap.fill(note, 100, break_on_hyphens=False) for note in self.notes if note]
        return "\n".join([self.title, "", *aligned, *([""] if notes else []), *notes]).strip("\n")

    def html(self) -> str:
        """The table as an HTML fragment, between paragraphs for its title and its notes."""
        sides = ["left" if left else "right" for left in self._is_text()]

        def line(tag: str, values: Sequence[Any]) -> str:
            cells = (
                f'<{tag} style="text-align:{side}">{html.escape(self._cell(value))}</{tag}>'
                for value, side in zip(values, sides, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        title = "".join(f"<p>{html.escape(part)}</p>" for part in self.title.splitlines())
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes if note)
        return f"<div>{title}<table><thead>{line('th', self.columns)}</thead><tbody>{''.join(line('td', row) for row in self.rows)}</tbody></table>{notes}</div>"

    def latex(self) -> str:
        def cell(value: Any) -> str:
            is_number = isinstance(value, int | float | np.number)
            return (markup.latex_number if is_number else markup.latex_text)(self._cell(value))

        lines = [[cell(value) for value in row] for row in (self.columns, *self.rows)]
        return markup.latex_table(self.title, lines, self._is_text(), [note for note in self.notes if note])

    def markdown(self) -> str:
        return markup.markdown_table(self.title, self._lines(), self._is_text(), [note for note in self.notes if note])

    def csv(self) -> str:
        """The columns and rows alone, with numbers to their last digit."""
        file = io.StringIO()
        csv.writer(file, lineterminator="\n").writerows(
            [markup.spreadsheet_text(value) if isinstance(value, str) else value for value in row]
            for row in (self.columns, *self.rows)
        )
        return file.getvalue()

    def frame(self) -> Any:
        import pandas as pd

        return pd.DataFrame(list(self.rows), columns=list(self.columns)).set_index(self.columns[0])


class Tabular:
    """Gives a result its printed, notebook, data-frame, LaTeX and Markdown forms from one `_table`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def _brief(self) -> Table:
        """What is printed, which may leave rows out."""
        return self._table()

    def __repr__(self) -> str:
        return self._brief().text()

    def _repr_html_(self) -> str:
        return self._brief().html()

    def to_frame(self) -> Any:
        """The printed table as a pandas data frame."""
        return self._table().frame()

    def to_latex(self) -> str:
        """The printed table as a LaTeX float that needs no package. Names stay text."""
        return self._table().latex()

    def to_markdown(self) -> str:
        """The printed table in Markdown. Names stay text."""
        return self._table().markdown()
