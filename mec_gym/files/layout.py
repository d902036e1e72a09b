"""Find a table among the first rows of a file: its separator, and its header if it has one."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .cells import (
    comment_mark,
    is_rule,
    is_text,
    is_value,
    only_values,
    text_of,
    value_columns,
    width_of,
)
from .units import is_any_unit

HEADER_WITHIN = 100  # rows
_SEPARATORS = ",;\t| "
_NUMBER = re.compile(r"[-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?")
# The spaces within it separate no columns.
_WKT_POINT = re.compile(r"point[ zm]{0,5}\([^()]{0,200}\)", re.IGNORECASE)

Likeness = Callable[[list[str]], int]  # how many of the wanted columns a row names


class Layout(NamedTuple):
    """Where a table starts, and what its columns are called."""

    skipped: int  # rows before the data, of which the header is the last
    header: list[str]  # of empty cells, if there is none
    separator: str | None = None  # None for .xlsx
    likeness: int = 0
    doubt: str = ""  # why it may be wrong, to be warned of


def text_layout(lines: list[str], likeness: Likeness) -> Layout:
    """The header is the row that names most columns. If none does, the values show the layout."""
    separator = _separator_of_values(lines)
    rows = [split(line, separator) for line in lines]
    plain = _above_values(rows, separator)
    scored = [
        (likeness(split(line, each)), at, each)
        for at, line in enumerate(lines[:HEADER_WITHIN])
        if _may_be_header(rows[at], at, plain)
        for each in _SEPARATORS
    ]
    top = max((score for score, _, _ in scored), default=0)
    if not top:
        return plain
    # A title or a comment may name the columns too, so all such rows above the data compete.
    found = [(at, each) for score, at, each in scored if score == top]
    naming = {at for at, _ in found}
    data = [
        at
        for at in range(found[0][0], len(lines))
        if at not in naming and re.search(r"\d", lines[at]) and not comment_mark([lines[at]])
    ]
    below, ranked = [lines[at] for at in data[:20]], []
    for at, each in found:
        if not data or at < data[0]:
            header, each, fits = _fit(split(lines[at], each), each, below)
            rank = not comment_mark([lines[at]]), fits, len(header) > 1, -at
            ranked.append((rank, Layout(at + 1, header, each, top)))
    return max(ranked, key=lambda each: each[0])[1]


def sheet_layout(rows: list[list[str]], likeness: Likeness) -> Layout:
    """The same for the first rows of a worksheet."""
    plain = _above_values(rows, None)
    named = [
        Layout(at + 1, row, None, likeness(row))
        for at, row in enumerate(rows[:HEADER_WITHIN])
        if _may_be_header(row, at, plain)
    ]
    return max([plain, *named], key=lambda layout: layout.likeness)


def split(line: str, separator: str) -> list[str]:
    """The cells of one line, so that a stray quote in a title cannot swallow the header."""
    line = line[:100_000].replace("\t", " ") if separator == " " else line[:100_000]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    if separator != " ":
        return cells
    joined: list[str] = []
    for cell in filter(None, cells):
        if joined and cell[0] in "([" and is_any_unit(cell.strip("()[]")):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _may_be_header(cells: list[str], at: int, plain: Layout) -> bool:
    return at + 1 == plain.skipped or not only_values([text_of(cell) for cell in cells])


def _fit(cells: list[str], separator: str, below: list[str]) -> tuple[list[str], str, bool]:
    """A header without its comment mark, the data's separator, and whether their widths agree."""

    def width(each: str) -> int:
        return max((width_of(split(line, each)) for line in below), default=0)

    mark = comment_mark(cells)
    if not mark:
        return cells, separator, width_of(cells) <= width(separator) <= len(cells)
    rows = [split(line, separator) for line in below]
    if cells[0].strip() == "#" and _heads_row_numbers(cells, rows, separator):
        return cells, separator, True
    bare = _without_mark(cells)
    if width_of(bare) <= width(separator) <= len(bare):
        return bare, separator, True
    # np.savetxt writes a header as it is given, whatever separates the values.
    for each in _SEPARATORS:
        if width_of(bare) == width(each) > 1:
            return bare, each, True
    return bare, separator, False


def _heads_row_numbers(header: list[str], rows: list[list[str]], separator: str) -> bool:
    """Whether a lone # is the name of the first column."""
    has_cell_below = any(len(row) >= len(header) for row in rows)
    firsts = [row[0].strip() for row in rows if row]
    if separator == " ":
        return has_cell_below and all(first.isdigit() for first in firsts)
    counts = firsts == [str(number) for number in range(1, len(firsts) + 1)]
    return has_cell_below or (counts and separator != "\t")


def _without_mark(cells: list[str]) -> list[str]:
    """Without the cells that only open a comment, as in `# columns: t up down`."""
    mark = comment_mark(cells)
    while mark and cells and re.fullmatch(r"(\w+:|fields)?", cells[0].strip().removeprefix(mark)):
        cells = cells[1:]
    return cells


def _separator_of_values(lines: list[str]) -> str:
    """The separator that leaves the most characters in plain numbers."""

    def score(separator: str) -> int:
        rows = (split(line, separator) for line in data)
        cells = (text_of(cell) for row in rows if len(row) > 1 for cell in row[:50])
        return sum(len(cell) for cell in cells if _NUMBER.fullmatch(cell[:100]))

    data = [line for line in lines if line.strip() and not comment_mark([line])][-30:]
    data = [_WKT_POINT.sub("point", line[:100_000]) for line in data]
    best = max("\t;|, ", key=score)
    return best if score(best) else ","


def _above_values(cells: list[list[str]], separator: str | None) -> Layout:
    """The data start at the first row with values in the columns that mostly hold values."""
    rows = [[text_of(cell) for cell in row] for row in cells]
    filled = [at for at, row in enumerate(rows) if any(row) and not is_rule(row)]
    data = [at for at in filled if not comment_mark(rows[at]) and any(map(is_value, rows[at]))]
    if not data:
        at = next((at for at in filled if len(rows[at]) > 1), filled[0] if filled else 0)
        return Layout(at + 1, cells[at] if cells else [], separator)
    width = Counter(len(rows[at]) for at in reversed(data)).most_common(1)[0][0]
    kinds = value_columns(rows[at] for at in data[-30:] if len(rows[at]) == width)

    def values_in(row: list[str]) -> list[str]:
        return [text for at, text in enumerate(row) if kinds.get(at)]

    def is_data(row: list[str]) -> bool:
        if len(row) == width:
            return any(map(is_value, values_in(row))) or not any(map(is_text, row))
        return only_values(row)

    first = next((at for at in filled if not comment_mark(rows[at]) and is_data(rows[at])), data[0])
    if first != data[-1] and _numbers_the_columns(rows[first]):
        doubt = f"row {first + 1} numbers the columns, so it is taken as the header"
        return Layout(first + 1, cells[first], separator, doubt=doubt)
    # Of the rows just above, the header is the last that is as wide and holds more than units.
    found = Layout(first, [""] * max(width_of(rows[at]) for at in data), separator)
    for at in reversed([at for at in filled if at < first]):
        header = _without_mark(cells[at])
        if width_of(header) in (len(found.header), width):
            found = Layout(at + 1, header, separator)
            if not all(is_any_unit(text.strip("#%()[] ") or "-") for text in values_in(header)):
                break
        elif not comment_mark(rows[at]):
            break
    return found


def _numbers_the_columns(row: Sequence[str]) -> bool:
    """As pandas heads columns without names, with or without its index, or as in `t,1,2`."""
    labelled = len(row) > 1 and (not row[0] or (len(row) > 2 and is_text(row[0])))
    numbers = list(row[labelled : width_of(row)])
    starts = (0, 1) if labelled and row[0] else (0,)
    return labelled + len(numbers) > 1 and any(
        numbers == [str(start + at) for at in range(len(numbers))] for start in starts
    )
