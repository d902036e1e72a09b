"""Read the values of an .xlsx file as its sheets and their number formats show them."""

import io
import itertools
import operator
import re
import warnings
import zipfile
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from .text import MIB, not_read

# Quoted text, an escaped letter, padding, a colour or condition, General, or any one character.
_TOKEN = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|general|e[-+]|.', re.IGNORECASE)
_CONDITION = re.compile(r"\[(<=|>=|<>|<|>|=)\s*([-+]?\d*\.?\d+(?:e[-+]?\d+)?)\]", re.IGNORECASE)
_COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_COMPARE |= {"=": operator.eq, "<>": operator.ne}
_ABBREVIATIONS = {"k": 1e3, "m": 1e6, "g": 1e9, "b": 1e9, "bn": 1e9}
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_RECALCULATES = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


class Formatted(NamedTuple):
    """A number that the sheet shows as `stored / scale`, followed by `label`."""

    stored: float
    scale: float
    label: str

    def __str__(self) -> str:
        return f"{self.stored / self.scale:.15g} {self.label}".strip()

    @property
    def is_abbreviated(self) -> bool:
        """Whether the label only undoes the scale, as in 120M."""
        return _ABBREVIATIONS.get(self.label.lower()) == self.scale


class _Section(NamedTuple):
    condition: tuple[str, float] | None
    scale: float
    label: str


def as_shown(value: float, number_format: str) -> float | Formatted:
    """`value` itself, unless its format scales it or puts text beside it. Nothing is rounded."""
    sections = _sections(number_format)
    if any(section.condition for section in sections):
        fitting = (
            each
            for each in sections
            if not each.condition or _COMPARE[each.condition[0]](value, each.condition[1])
        )
        section = next(fitting, sections[-1])
    else:
        section = sections[1 if value < 0 and len(sections) > 1 else 0]
    if section.scale == 1 and not section.label:
        return value
    return Formatted(value, section.scale, section.label)


@lru_cache(256)
def _sections(number_format: str) -> list[_Section]:
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format):
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    return [_section(tokens) for tokens in parts]


def _section(tokens: list[str]) -> _Section:
    condition, digits, label = None, "", ""
    for token in tokens:
        if found := _CONDITION.fullmatch(token):
            condition = found[1], float(found[2])
        elif token in "0#?.," or token.lower() in ("general", "e+", "e-", "@"):
            digits += token
        elif token[0] in '"\\':
            label += token[1:].removesuffix('"')
        elif len(token) == 1:
            label += token
    # A comma that no digit follows divides by a thousand, and a bare % multiplies by a hundred.
    commas = sum(map(len, re.findall(r"(?<=[0#?.]),+(?![,0#?])", digits)))
    return _Section(condition, 1000.0**commas * 0.01 ** tokens.count("%"), label.strip(" ()+-"))


class Uncalculated(NamedTuple):
    """A formula whose result is not stored in the file."""

    coordinate: str

    def __str__(self) -> str:
        return ""

    def error(self, where: str) -> ValueError:
        """The error to raise if this entry is needed. It starts with `where`, the place."""
        return ValueError(
            f"{where}: the formula in {self.coordinate} was never calculated. Open the "
            "file in Excel or LibreOffice and save it, or write values in place of formulas."
        )


class Workbook:
    """The sheets in `data`, the bytes of the file at `path`. It may unpack to `max_bytes`."""

    def __init__(self, path: Path, data: bytes, max_bytes: int) -> None:
        self._path = path
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
        except zipfile.BadZipFile as error:
            raise self._unreadable(error) from None
        if "[Content_Types].xml" not in archive.namelist():
            is_open_document = "content.xml" in archive.namelist()
            raise not_read(path, "OpenDocument (.ods)" if is_open_document else "A zip archive")
        try:
            if sum(member.file_size for member in archive.infolist()) > max_bytes:
                raise ValueError(f"it unpacks to more than the limit of {max_bytes // MIB:,} MiB")
            self._values = _load(data, data_only=True)
            # openpyxl gives either results or formulas, so finding both takes a second pass.
            has_formulas = _holds(archive, "worksheets/", _FORMULA)
            self._formulas = _load(data, data_only=False) if has_formulas else None
            self._never_calculated = has_formulas and _holds(archive, "workbook", _RECALCULATES)
        except Exception as error:  # openpyxl raises whatever its parsers do
            raise self._unreadable(error) from None
        self.titles = [sheet.title for sheet in self._values.worksheets]

    def rows(self, title: str) -> Iterator[list[Any]]:
        """Yield a sheet's rows, with None, text, numbers, `Formatted` and `Uncalculated`."""
        formulas = _rows(self._formulas[title]) if self._formulas else itertools.repeat(())
        try:
            for cells, sources in zip(_rows(self._values[title]), formulas, strict=False):
                row = [_value(cell) for cell in cells]
                for at, source in enumerate(sources):
                    if source.data_type == "f" and self._lacks_result(cells[at]):
                        row[at] = Uncalculated(source.coordinate)
                yield row
        except Exception as error:  # as above
            raise self._unreadable(error) from None

    def _lacks_result(self, cell: Any) -> bool:
        if cell.value is None:
            return cell.data_type == "n"  # a result of "" is typed as text
        return self._never_calculated and cell.value == 0  # XlsxWriter's placeholder

    def _unreadable(self, error: Exception) -> ValueError:
        return ValueError(f"{self._path} cannot be read as .xlsx: {error}")


def _load(data: bytes, data_only: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=data_only)


def _holds(archive: zipfile.ZipFile, part_of_name: str, pattern: re.Pattern[bytes]) -> bool:
    for name in archive.namelist():
        if part_of_name in name:
            with archive.open(name) as member:
                tail = b""
                while piece := member.read(MIB):
                    if pattern.search(tail + piece):
                        return True
                    tail = piece[-40:]
    return False


def _rows(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut rows off
    return sheet.iter_rows()


def _value(cell: Any) -> Any:
    """A cell's value. Dates and booleans become text, so that they are not read as numbers."""
    value = cell.value
    if type(value) not in (int, float):
        return None if value is None else str(value)
    return as_shown(value, cell.number_format) if cell.has_style else value
