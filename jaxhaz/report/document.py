"""A self-contained HTML page, built a part at a time. All text from the user is escaped."""

from __future__ import annotations

import base64
import contextlib
import html
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from matplotlib.figure import Figure

from jaxhaz import __version__
from jaxhaz.display.tables import Table
from jaxhaz.errors import JaxhazError, JaxhazWarning

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd; }
h1, p, li { overflow-wrap: anywhere; } p { margin: .4rem 0; } section > div { overflow-x: auto; }
table { border-collapse: collapse; margin: .6rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .55rem; border-bottom: 1px solid #e6e6e6; white-space: nowrap; } th { border-color: #888; }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)); gap: 1rem; }
figure { margin: 0; } img { width: 100%; } figcaption, footer { color: #555; font-size: .85rem; } footer { margin-top: 2rem; }
.wide { grid-column: 1 / -1; } .wide img { width: auto; max-width: 100%; max-height: 46rem; } pre { white-space: pre-wrap; overflow-wrap: anywhere; background: #f5f5f5; padding: .6rem; }
.warnings { background: #fff6e0; border-left: 4px solid #d99100; padding: .6rem 1rem .6rem 2rem; }
"""


class Document:
    """Sections of text, tables and figures, with the warnings that arose while they were made."""

    def __init__(self, title: str, cautions: Sequence[str] = ()) -> None:
        self.title, self.cautions = title, list(cautions)
        self._sections: list[tuple[str, list[str], list[str]]] = []

    def section(self, heading: str, *paragraphs: str) -> None:
        self._sections.append((heading, [], []))
        self.say(*paragraphs)

    def say(self, *paragraphs: str, tag: str = "p") -> None:
        self._sections[-1][1].extend(f"<{tag}>{html.escape(line)}</{tag}>" for line in paragraphs if line)

    def table(self, table: Table) -> None:
        self._sections[-1][1].append(table.html())

    def figure(self, caption: str, draw: Callable[[Figure], Any], wide: bool = False) -> Figure:
        """Add what draw(figure) draws, at the end of the section."""
        figure, image = Figure(layout="constrained"), io.BytesIO()
        draw(figure)
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
        figure.set_layout_engine("none")  # A caller that saves it again need not lay it out again.
        source, caption = base64.b64encode(image.getvalue()).decode(), html.escape(caption)
        self._sections[-1][2].append(
            f'<figure class="{"wide" * wide}"><img alt="{caption}" src="data:image/png;base64,{source}"><figcaption>{caption}</figcaption></figure>'
        )
        return figure

    @contextlib.contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """A part that is left out, with the reason among the warnings, if it cannot be made."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JaxhazWarning)
            try:
                yield
            except JaxhazError as error:
                self.cautions.append(f"Left out: {what}. {error}")
        self.cautions.extend(str(each.message) for each in caught if each.category is JaxhazWarning)

    def html(self) -> str:
        """The page, with its warnings after the first section."""
        items = "".join(f"<li>{html.escape(caution)}</li>" for caution in dict.fromkeys(self.cautions) if caution)
        sections = [
            (heading, "".join(parts) + f'<div class="plots">{"".join(figures)}</div>' * bool(figures))
            for heading, parts, figures in self._sections
        ]
        sections.insert(1, ("Warnings", f'<ul class="warnings">{items}</ul>' if items else "<p>None.</p>"))
        body = "\n".join(
            f"<section><h2>{html.escape(heading)}</h2>{content}</section>" for heading, content in sections if content
        )
        title = html.escape(self.title)
        page = (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"<title>{title}</title><style>{_STYLE}</style></head>\n"
            f"<body><h1>{title}</h1>\n{body}\n<footer>Made by jaxhaz {__version__}.</footer></body></html>\n"
        )
        return page.encode(errors="replace").decode()
