"""Tables as HTML for a notebook, in which users' names stay text."""

import html
from collections.abc import Iterable

from ..files.writing import printable
from . import Table, TableValue

# Jupyter would typeset what stands between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"


def html_of(parts: Iterable[object]) -> str:
    """Tables, with the best of each column in bold, and the sentences between them."""
    pieces = (_table(each) if isinstance(each, Table) else _tag("p", each) for each in parts)
    return f'<div class="{_NO_MATHS}">\n' + "\n".join(pieces) + "\n</div>"


def _table(table: Table) -> str:
    header = "".join(_tag("th", label) for label in table.header)
    rows = (_tag("th", name) + "".join(map(_cell, cells)) for name, cells in table.named_cells())
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    whole = f"<table>\n<thead><tr>{header}</tr></thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    above = [_tag("p", table.title)] if table.title else []
    return "\n".join([*above, whole, *(_tag("p", note) for note in table.notes)])


def _cell(cell: TableValue) -> str:
    text = _tag("b", cell.text) if cell.best else _escape(cell.text)
    return f"<td>{f'{text} {cell.interval}'.strip()}</td>"


def _tag(name: str, text: object) -> str:
    return f"<{name}>{_escape(text)}</{name}>"


def _escape(text: object) -> str:
    return html.escape(printable(str(text)))
