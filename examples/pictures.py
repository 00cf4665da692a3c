"""Redraw the pictures of the README and the tutorials by running their own code: python examples/pictures.py FOLDER"""

import contextlib
import re
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = (
    "README.md",
    "docs/tutorial.md",
    "docs/engineering.md",
    "docs/medical.md",
    "docs/states.md",
    "docs/appraisal.md",
)


def run_page(page, folder):
    """Run a page's Python in a folder, and return the names that it made."""
    names = {}
    with contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)), names)
    return names


if __name__ == "__main__":
    for page in PAGES:
        run_page(page, sys.argv[1])
