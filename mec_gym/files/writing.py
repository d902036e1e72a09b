"""Write results whole or not at all, and never over another result unasked."""

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

PARTIAL_SUFFIX = ".partial"


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    """Call before long work, so that it is not lost at the end."""
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; give a file name")
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} already exists. Choose another or pass --overwrite.")
        blocker = next(parent for parent in path.absolute().parents if parent.exists())
        if not blocker.is_dir():
            raise NotADirectoryError(f"Cannot write {path}: {blocker} is a file, not a folder")


def write_atomically(path: Path, content: bytes | str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def json_text(value: Any) -> str:
    """Standard JSON: NaN and infinities become null."""
    return json.dumps(_plain(value), indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def csv_text(rows: Sequence[Mapping[str, Any]], format_version: int) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    columns = [*dict.fromkeys(column for row in rows for column in row), "format_version"]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    for row in rows:
        cells = {column: _cell(_plain(value)) for column, value in row.items()}
        writer.writerow(cells | {"format_version": format_version})
    return text.getvalue()


def _cell(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
