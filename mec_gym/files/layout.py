"""Find a table among the first rows of a file: its separator, and its header if it has one."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .entries import (
    comment_mark,
    is_divider,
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
    header: list[str]  # all entries are empty if the table has no header
    separator: str | None = None  # None for .xlsx
    likeness: int = 0  # how many of the wanted columns the header names
    doubt: str = ""  # why the layout may be wrong, as the text of a warning


def text_layout(lines: list[str], likeness: Likeness) -> Layout:
    """Find the separator and the header in the first lines of a text file.

    The header is the row that names the most wanted columns. If no row names any, the layout is
    inferred from where the values are.
    """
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
    """Find the header in a worksheet's first rows. It is the row that names most wanted columns."""
    plain = _above_values(rows, None)
    named = [
        Layout(at + 1, row, None, likeness(row))
        for at, row in enumerate(rows[:HEADER_WITHIN])
        if _may_be_header(row, at, plain)
    ]
    return max([plain, *named], key=lambda layout: layout.likeness)


def split(line: str, separator: str) -> list[str]:
    """Split a single line into entries, so that a stray quote cannot affect the next lines."""
    line = line[:100_000].replace("\t", " ") if separator == " " else line[:100_000]
    entries = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    if separator != " ":
        return entries
    joined: list[str] = []
    for entry in filter(None, entries):
        if joined and entry[0] in "([" and is_any_unit(entry.strip("()[]")):
            joined[-1] += f" {entry}"
        else:
            joined.append(entry)
    return joined


def _may_be_header(entries: list[str], at: int, plain: Layout) -> bool:
    return at + 1 == plain.skipped or not only_values([text_of(entry) for entry in entries])


def _fit(entries: list[str], separator: str, below: list[str]) -> tuple[list[str], str, bool]:
    """A header without its comment mark, the data's separator, and whether their widths agree."""

    def width(each: str) -> int:
        return max((width_of(split(line, each)) for line in below), default=0)

    mark = comment_mark(entries)
    if not mark:
        return entries, separator, width_of(entries) <= width(separator) <= len(entries)
    rows = [split(line, separator) for line in below]
    if entries[0].strip() == "#" and _heads_row_numbers(entries, rows, separator):
        return entries, separator, True
    bare = _without_mark(entries)
    if width_of(bare) <= width(separator) <= len(bare):
        return bare, separator, True
    # np.savetxt writes a header as it is given, whatever separates the values.
    for each in _SEPARATORS:
        if width_of(bare) == width(each) > 1:
            return bare, each, True
    return bare, separator, False


def _heads_row_numbers(header: list[str], rows: list[list[str]], separator: str) -> bool:
    """Whether a lone # is the name of the first column."""
    has_entry_below = any(len(row) >= len(header) for row in rows)
    firsts = [row[0].strip() for row in rows if row]
    if separator == " ":
        return has_entry_below and all(first.isdigit() for first in firsts)
    counts = firsts == [str(number) for number in range(1, len(firsts) + 1)]
    return has_entry_below or (counts and separator != "\t")


def _without_mark(entries: list[str]) -> list[str]:
    """Drop the leading entries that only open a comment, as in `# columns: t up down`."""
    mark = comment_mark(entries)
    while (
        mark and entries and re.fullmatch(r"(\w+:|fields)?", entries[0].strip().removeprefix(mark))
    ):
        entries = entries[1:]
    return entries


def _separator_of_values(lines: list[str]) -> str:
    """The separator that leaves the most characters in plain numbers."""

    def score(separator: str) -> int:
        rows = (split(line, separator) for line in data)
        entries = (text_of(entry) for row in rows if len(row) > 1 for entry in row[:50])
        return sum(len(entry) for entry in entries if _NUMBER.fullmatch(entry[:100]))

    data = [line for line in lines if line.strip() and not comment_mark([line])][-30:]
    data = [_WKT_POINT.sub("point", line[:100_000]) for line in data]
    best = max("\t;|, ", key=score)
    return best if score(best) else ","


def _above_values(entries: list[list[str]], separator: str | None) -> Layout:
    """Infer the layout from the first row with values in the columns that mostly have values."""
    rows = [[text_of(entry) for entry in row] for row in entries]
    filled = [at for at, row in enumerate(rows) if any(row) and not is_divider(row)]
    data = [at for at in filled if not comment_mark(rows[at]) and any(map(is_value, rows[at]))]
    if not data:
        at = next((at for at in filled if len(rows[at]) > 1), filled[0] if filled else 0)
        return Layout(at + 1, entries[at] if entries else [], separator)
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
        return Layout(first + 1, entries[first], separator, doubt=doubt)
    # Of the rows just above, the header is the last that is as wide and is not a row of units.
    found = Layout(first, [""] * max(width_of(rows[at]) for at in data), separator)
    for at in reversed([at for at in filled if at < first]):
        header = _without_mark(entries[at])
        if width_of(header) in (len(found.header), width):
            found = Layout(at + 1, header, separator)
            if not all(is_any_unit(text.strip("#%()[] ") or "-") for text in values_in(header)):
                break
        elif not comment_mark(rows[at]):
            break
    return found


def _numbers_the_columns(row: Sequence[str]) -> bool:
    """Whether a row only numbers the columns: `0,1,2` or `,0,1` as from pandas, or `t,1,2`."""
    labelled = len(row) > 1 and (not row[0] or (len(row) > 2 and is_text(row[0])))
    numbers = list(row[labelled : width_of(row)])
    starts = (0, 1) if labelled and row[0] else (0,)
    return labelled + len(numbers) > 1 and any(
        numbers == [str(start + at) for at in range(len(numbers))] for start in starts
    )
