"""Tables as Markdown, in which users' names stay text."""

import re

from ..terminal import printable
from .grid import Cell, Grid

# An underscore between letters or digits is never emphasis, so most names need no escape.
_MARKUP = re.compile(r"[\\`*\[\]<>|&$~^#{}]|(?<![^\W_])_|_(?![^\W_])")


def escape(text: str) -> str:
    """`text` as Markdown that shows just that, in a table too."""
    return _MARKUP.sub(r"\\\g<0>", printable(text))


def markdown_table(grid: Grid) -> str:
    """The title, the table with the best of each column in bold, and the notes."""
    rows = [
        [escape(label) for label in (grid.corner, *grid.header)],
        [":--", *["--:"] * len(grid.header)],
        *([escape(name), *map(_cell, cells)] for name, cells in grid.rows.items()),
    ]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([escape(grid.title), table, *map(escape, grid.notes)]) + "\n"


def _cell(cell: Cell) -> str:
    text = f"**{cell.text}**" if cell.best else cell.text
    return f"{text} {cell.interval}".strip()
