"""The rows of a CSV or .xlsx file, from its header on."""

import csv
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .text import MIB, decode, read_bytes

MAX_TABLE_BYTES = 1024 * MIB  # for .xlsx, once unpacked
_HEADER_WITHIN = 100  # rows
_SEPARATORS = ",;\t| "

Rows = Iterator[tuple[int, Sequence[Any]]]


class Sheet(NamedTuple):
    header_row: int
    header: list[str]
    rows: Rows  # with their numbers, as an editor or a spreadsheet shows them
    separator: str | None  # None for .xlsx
    guessed_encoding: bool


def open_sheet(path: Path, likeness: Callable[[list[str]], int], encoding: str | None) -> Sheet:
    """The header is the first row with the highest `likeness`, under any separator or sheet."""
    data = read_bytes(path, MAX_TABLE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if data.startswith(b"PK\x03\x04"):
        return _best_worksheet(path, data, likeness)
    text, guessed = decode(data, path, encoding)
    if not text.strip():
        raise ValueError(f"{path} is empty")
    candidates = []
    for separator in _SEPARATORS:
        # Line by line, so that a stray quote in a title cannot swallow the header.
        for number, line in enumerate(text[:MIB].split("\n")[:_HEADER_WITHIN], 1):
            cells = next(
                csv.reader([line[:100_000]], delimiter=separator, skipinitialspace=True), []
            )
            candidates.append((likeness(cells), len(cells) > 1, number, separator, cells))
    *_, number, separator, cells = max(candidates, key=lambda each: (*each[:2], -each[2]))
    *_, body = [*text.split("\n", number), ""][: number + 1]
    return Sheet(number, cells, _csv_rows(path, body, separator, number), separator, guessed)


def _lines(text: str) -> Iterator[str]:
    # In pieces, since StringIO keeps four bytes per character.
    start = 0
    while start < len(text):
        end = text.find("\n", start + MIB) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _csv_rows(path: Path, body: str, separator: str, offset: int) -> Rows:
    reader = csv.reader(_lines(body), delimiter=separator, skipinitialspace=True)
    previous = 0
    try:
        for cells in reader:
            if reader.line_num > previous + 1:
                _check_quotes(path, cells, separator, offset + previous + 1)
            previous = reader.line_num
            yield offset + previous, cells
    except csv.Error as error:
        raise ValueError(f"{path}, row {offset + previous + 1}: {error}") from None


def _check_quotes(path: Path, cells: list[str], separator: str, row: int) -> None:
    """A cell may span lines, but one that holds whole rows comes from a quote left open."""
    for column, cell in enumerate(cells, 1):
        if any(line.count(separator) >= max(len(cells) - 1, 1) for line in cell.split("\n")[1:]):
            raise ValueError(
                f"{path}, row {row}, column {column}: an open quote swallows the next rows"
            )


def _best_worksheet(path: Path, data: bytes, likeness: Callable[[list[str]], int]) -> Sheet:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_TABLE_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_TABLE_BYTES // MIB:,} MiB")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    except Exception as error:  # openpyxl raises whatever its parsers do
        raise ValueError(f"{path} cannot be read as .xlsx: {error}") from None

    best: dict[str, tuple[int, int, list[str]]] = {}
    for sheet in book.worksheets:
        for number, row in itertools.islice(_worksheet_rows(path, sheet), _HEADER_WITHIN):
            cells = ["" if cell is None else str(cell) for cell in row]
            if sheet.title not in best or likeness(cells) > best[sheet.title][0]:
                best[sheet.title] = likeness(cells), number, cells
    if not best:
        raise ValueError(f"{path} is empty")
    top = max(score for score, _, _ in best.values())
    titles = [title for title, (score, _, _) in best.items() if score == top]
    if top and len(titles) > 1:
        raise ValueError(f"{path}: the sheets {titles} each hold such a table. Keep one per file.")
    _, number, cells = best[titles[0]]
    rows = itertools.islice(_worksheet_rows(path, book[titles[0]]), number, None)
    return Sheet(number, cells, rows, None, False)


def _worksheet_rows(path: Path, sheet: Any) -> Rows:
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut rows off
    try:
        yield from enumerate(sheet.iter_rows(values_only=True), 1)
    except Exception as error:  # as above
        raise ValueError(f"{path} cannot be read as .xlsx: {error}") from None
