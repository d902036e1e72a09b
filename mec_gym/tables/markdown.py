"""Tables as Markdown, with users' names escaped so that they show as plain text."""

import re

from . import Table, TableValue
from .maths import NO_FORMULAS, Formulas

# An underscore between letters or digits is never emphasis, so most names need no escape.
_MARKUP = re.compile(r"[\\`*\[\]<>|&$~^#{}]|(?<![^\W_])_|_(?![^\W_])")


def escape(text: str, formulas: Formulas = NO_FORMULAS) -> str:
    """Escape `text` so that Markdown shows it literally, also in a table, except `formulas`."""
    return formulas.with_formulas(
        _MARKUP.sub(r"\\\g<0>", formulas.with_placeholders(text)), _without_bars
    )


def _without_bars(formula: str) -> str:
    """The same formula without the sign |, which separates the columns of a table."""
    return formula.replace(r"\|", r"\Vert{}").replace("|", r"\vert{}")


def markdown_table(table: Table) -> str:
    """The title, the table with the best of each column in bold, and the notes."""

    def text(words: str) -> str:
        return escape(words, table.formulas)

    rows = [[text(label) for label in table.header]]
    rows.append([":--", *["--:" if table.has_numbers else ":--"] * (len(table.header) - 1)])
    for name, values in table.named_rows():
        shown = [_number(value) if table.has_numbers else text(value.text) for value in values]
        rows.append([text(name), *shown])
    lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([text(table.title), lines, *map(text, table.notes)]) + "\n"


def _number(value: TableValue) -> str:
    return str(value._replace(text=f"**{value.text}**") if value.best else value)
