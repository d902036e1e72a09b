"""Read a user's file as text, whatever it was saved with."""

import codecs
import warnings
from pathlib import Path

MIB = 2**20

# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class FileContentWarning(UserWarning):
    """A file was read, but something in it deserves a look."""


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
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), guessed


def _as_windows_1252(data: bytes) -> str:
    """All of it, or only the stray bytes in what is otherwise UTF-8."""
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
