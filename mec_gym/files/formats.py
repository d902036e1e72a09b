"""Recognise the formats that are not read, so that the message can name them."""

import re
from pathlib import Path

_SIGNATURES = {
    b"\x1f\x8b": "gzip",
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
_MARKUP = re.compile(r"\s*<[?!a-zA-Z]")


def not_read(path: Path, name: str) -> ValueError:
    """The error for a file in the format `name`."""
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


def refuse_structured(path: Path, text: str) -> None:
    """Raise a ValueError if `text` is JSON, JSON Lines, XML, HTML, YAML or TOML."""
    # A table's title may open with a bracket too, so the end has to agree.
    end, suffix = text[-1000:].rstrip()[-1:], path.suffix.lower()
    if _JSON.match(text) and (end in "]}" or "json" in suffix):
        raise not_read(path, "JSON")
    if _MARKUP.match(text) and end == ">":
        raise not_read(path, "HTML" if "<html" in text[:1000].lower() else "XML")
    if suffix in _SUFFIXES:
        raise not_read(path, _SUFFIXES[suffix])
