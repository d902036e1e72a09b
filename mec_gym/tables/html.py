"""Tables as HTML for a notebook, with users' names escaped so that they show as plain text."""

import html
from collections.abc import Iterable

from ..files.writing import printable
from . import Table, TableValue

# Jupyter would typeset the text between two dollar signs.
_NO_MATHS = "tex2jax_ignore mathjax_ignore"


def html_of(parts: Iterable[object]) -> str:
    """Tables, with the best of each column in bold, and the sentences between them."""
    pieces = (_table(each) if isinstance(each, Table) else _tag("p", each) for each in parts)
    return f'<div class="{_NO_MATHS}">\n' + "\n".join(pieces) + "\n</div>"


def _table(table: Table) -> str:
    header = "".join(_tag("th", label) for label in table.header)
    rows = (
        _tag("th", name) + "".join(map(_value_html, values)) for name, values in table.named_rows()
    )
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    whole = f"<table>\n<thead><tr>{header}</tr></thead>\n<tbody>\n{body}\n</tbody>\n</table>"
    above = [_tag("p", table.title)] if table.title else []
    return "\n".join([*above, whole, *(_tag("p", note) for note in table.notes)])


def _value_html(value: TableValue) -> str:
    text = _tag("b", value.text) if value.best else _escape(value.text)
    return f"<td>{f'{text} {value.interval}'.strip()}</td>"


def _tag(name: str, text: object) -> str:
    return f"<{name}>{_escape(text)}</{name}>"


def _escape(text: object) -> str:
    return html.escape(printable(str(text)))
