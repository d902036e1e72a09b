"""A table of text, before it becomes Markdown, LaTeX or lines on a terminal."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple


class Cell(NamedTuple):
    """A number as it is shown, its interval as "[low, high]", and whether none is better."""

    text: str
    interval: str = ""
    best: bool = False


@dataclass(frozen=True)
class Grid:
    """A row of cells per name. `header` labels the cells' columns, and `corner` the names'."""

    title: str
    header: list[str]
    rows: dict[str, list[Cell]]
    notes: list[str] = field(default_factory=list)
    corner: str = "policy"

    def blocks(self, most: int) -> Iterator["Grid"]:
        """The same table in even parts of at most `most` columns."""
        count = -(-len(self.header) // most)
        size = -(-len(self.header) // count)
        for first in range(0, len(self.header), size):
            part = slice(first, first + size)
            rows = {name: cells[part] for name, cells in self.rows.items()}
            yield replace(self, header=self.header[part], rows=rows)
