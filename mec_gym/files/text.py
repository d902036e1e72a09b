"""Find a user's file and decode it from any common encoding. Refuse unsupported formats."""

import codecs
import glob
import gzip
import io
import os
import re
import warnings
import zlib
from collections.abc import Iterable
from pathlib import Path

MIB = 2**20

# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
_SIGNATURES = {
    b"\x1f\x8b": "A file that is gzipped twice",
    b"BZh91AY": "bzip2",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "Zstandard",
    b"7z\xbc\xaf": "7z",
    b"PAR1\x15": "Parquet",
    b"ARROW1\0": "Feather",
    b"\x89HDF": "HDF5",
    b"\x93NUMPY": "NumPy's .npy",
    b"MATLAB 5.0 MAT": "MATLAB's .mat",
    b"MATLAB 7.3 MAT": "MATLAB's .mat",
    b"SQLite format 3": "SQLite",
    b"%PDF-": "PDF",
    b"{\\rtf": "RTF",
    b"\x80\x04\x95": "A pickle",
    b"\x80\x05\x95": "A pickle",
    b"\xd4\xc3\xb2\xa1": "A packet capture",
    b"\x0a\x0d\x0d\x0a": "A packet capture",
}
_SUFFIXES = {".yaml": "YAML", ".yml": "YAML", ".toml": "TOML"}
_JSON = re.compile(r'\s*(\{\s*["\'}]|\[\s*[-\d\[\]{"])')
MARKUP = re.compile(r"\s*<[?!a-zA-Z]")


class FileContentWarning(UserWarning):
    """A file was read, but something in it may be a mistake and should be checked."""


def warn(message: str) -> None:
    """Give a `FileContentWarning`."""
    warnings.warn(message, FileContentWarning, stacklevel=3)


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """The content of a file or pipe. One of more than `max_bytes` is refused."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    too_large = ValueError(f"{path} is larger than the limit of {max_bytes // MIB:,} MiB")
    if path.stat().st_size > max_bytes:
        raise too_large
    with path.open("rb") as file:
        data = file.read(None if path.is_file() else max_bytes + 1)  # a pipe has no size
    if len(data) > max_bytes:
        raise too_large
    return data


def unpacked(path: Path, data: bytes, max_bytes: int) -> bytes:
    """Decompress `data` if it is gzipped. A result of more than `max_bytes` is refused."""
    if not data.startswith(b"\x1f\x8b"):
        return data
    content, source = io.BytesIO(), gzip.GzipFile(fileobj=io.BytesIO(data))
    try:
        while content.tell() <= max_bytes and content.write(source.read(MIB)):
            pass
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is a damaged gzip file: {error}") from None
    if content.tell() > max_bytes:
        raise ValueError(f"{path} unpacks to more than the limit of {max_bytes // MIB:,} MiB")
    return content.getvalue()


def decode(data: bytes, path: Path, encoding: str | None = None) -> tuple[str, bool]:
    """Text with "\\n" line ends, and whether the encoding is only a guess."""
    guessed = False
    try:
        if marked := encoding or _evident_encoding(data):
            text = data.decode(marked)
        else:
            try:
                text = data.decode("utf-8")
            except UnicodeDecodeError:
                # Numbers and keywords read the same in every code page; only names can differ.
                text, guessed = _as_windows_1252(data.removeprefix(codecs.BOM_UTF8)), True
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or cp1251.") from None
    except UnicodeDecodeError as error:
        raise ValueError(f"{path} is not valid {error.encoding} at byte {error.start}") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Save it as text, such as CSV, or as .xlsx.")
    for line_end in ("\r\n", "\r\n", "\r"):  # twice, for Windows' \r\r\n
        text = text.replace(line_end, "\n") if "\r" in text else text
    return text, guessed


def _as_windows_1252(data: bytes) -> str:
    """Decode as Windows-1252: all bytes, or only the invalid ones if the rest is UTF-8."""
    start = data[:MIB].decode("utf-8", errors="replace")
    stray = start.count("\ufffd")
    if len(start) - len(start.encode("ascii", errors="ignore")) < 3 * max(stray, 1):
        return data.decode("cp1252", errors="replace")
    letters = {0xDC00 + code: bytes([code]).decode("cp1252", "replace") for code in range(128, 256)}
    return data.decode("utf-8", errors="surrogateescape").translate(letters)


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:2000]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if start[offset::2].count(0) > len(start) / 4:
            return encoding
    return None


class NoMatchError(FileNotFoundError, ValueError):
    """A pattern matches no file."""


def expand(files: Files, key: str = "files") -> list[Path]:
    """Expand one file name or several into paths. Patterns such as `logs/*.csv` are sorted.

    A file or folder that exists is never taken for a pattern. `key` names the setting in errors.
    """
    names = list(files) if isinstance(files, Iterable) and not isinstance(files, str) else [files]
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise ValueError(f'{key} must list file names, as in {key} = ["drive.csv"]')
    if not names:
        raise ValueError(f"{key} must list at least one file")
    return [path for name in names for path in _matches(Path(name))]


def _matches(path: Path) -> list[Path]:
    if os.path.exists(path):
        return [path]
    path = Path(os.path.expanduser(path))
    folder = next(filter(os.path.isdir, path.parents), Path())
    pattern = str(path.relative_to(folder))
    if os.path.exists(path) or not re.search(r"[*?\[]", pattern):
        return [path]
    found = (folder / name for name in glob.iglob(pattern, root_dir=folder, recursive=True))
    # Excel keeps a lock file, ~$name.xlsx, beside each open workbook.
    matches = {each for each in found if each.is_file() and not each.name.startswith("~$")}
    if not matches:
        raise NoMatchError(f"{path}: no file matches")
    return sorted(matches, key=Path.as_posix)


def not_read(path: Path, name: str) -> ValueError:
    """The error for a file in the unsupported format `name`."""
    return ValueError(
        f"{path}: {name} is not read. Save the table as .xlsx, or as CSV or other text with "
        "commas, semicolons, tabs, bars or spaces between its columns."
    )


def refuse_binary(path: Path, data: bytes) -> None:
    """Raise a ValueError if `data` starts as a known binary format other than .xlsx does."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    for signature, name in _SIGNATURES.items():
        if data.startswith(signature):
            raise not_read(path, name)


def suffix_of(path: Path) -> str:
    """The ending of a file's name before any .gz, in lower case."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def refuse_structured(path: Path, text: str) -> None:
    """Raise a ValueError if `text` is JSON, JSON Lines, XML, HTML, YAML or TOML."""
    # A table's title may open with a bracket too, so the end has to agree.
    end, suffix = text[-1000:].rstrip()[-1:], suffix_of(path)
    if _JSON.match(text) and (end in "]}" or "json" in suffix):
        raise not_read(path, "JSON")
    if MARKUP.match(text) and end == ">":
        raise not_read(path, "HTML" if "<html" in text[:1000].lower() else "XML")
    if suffix in _SUFFIXES:
        raise not_read(path, _SUFFIXES[suffix])
