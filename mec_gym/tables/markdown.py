"""Tables as Markdown, in which users' names stay text."""

import re

from ..files.writing import printable
from . import Cell, Table

# An underscore between letters or digits is never emphasis, so most names need no escape.
_MARKUP = re.compile(r"[\\`*\[\]<>|&$~^#{}]|(?<![^\W_])_|_(?![^\W_])")


def escape(text: str) -> str:
    """`text` as Markdown that shows just that, in a table too."""
    return _MARKUP.sub(r"\\\g<0>", printable(text))


def markdown_table(table: Table) -> str:
    """The title, the table with the best of each column in bold, and the notes."""
    rows = [
        [escape(label) for label in table.header],
        [":--", *["--:"] * (len(table.header) - 1)],
        *([escape(name), *map(_cell, cells)] for name, cells in table.named_cells()),
    ]
    lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([escape(table.title), lines, *map(escape, table.notes)]) + "\n"


def _cell(cell: Cell) -> str:
    return str(cell._replace(text=f"**{cell.text}**") if cell.best else cell)
