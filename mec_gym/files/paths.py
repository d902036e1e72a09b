"""Turn the names and patterns that a user lists into files."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

Files = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]


class NoMatchError(FileNotFoundError, ValueError):
    """A pattern matches no file."""


def expand(files: Files, key: str = "files") -> list[Path]:
    """The files behind one name or several, with patterns such as `logs/*.csv` in sorted order.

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
