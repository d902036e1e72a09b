"""Tables as Markdown, in which users' names stay text."""

import re

from . import Table, TableValue
from .maths import NO_FORMULAS, Formulas

# An underscore between letters or digits is never emphasis, so most names need no escape.
_MARKUP = re.compile(r"[\\`*\[\]<>|&$~^#{}]|(?<![^\W_])_|_(?![^\W_])")


def escape(text: str, formulas: Formulas = NO_FORMULAS) -> str:
    """`text` as Markdown that shows just that, in a table too. Only `formulas` are typeset."""
    return formulas.with_formulas(
        _MARKUP.sub(r"\\\g<0>", formulas.with_placeholders(text)), _without_bars
    )


def _without_bars(formula: str) -> str:
    """The same formula without the sign that separates the cells of a table."""
    return formula.replace(r"\|", r"\Vert{}").replace("|", r"\vert{}")


def markdown_table(table: Table) -> str:
    """The title, the table with the best of each column in bold, and the notes."""

    def text(words: str) -> str:
        return escape(words, table.formulas)

    rows = [[text(label) for label in table.header]]
    rows.append([":--", *["--:" if table.has_numbers else ":--"] * (len(table.header) - 1)])
    for name, cells in table.named_cells():
        shown = [_number(cell) if table.has_numbers else text(cell.text) for cell in cells]
        rows.append([text(name), *shown])
    lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([text(table.title), lines, *map(text, table.notes)]) + "\n"


def _number(cell: TableValue) -> str:
    return str(cell._replace(text=f"**{cell.text}**") if cell.best else cell)
