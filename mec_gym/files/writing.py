"""Write results atomically, and overwrite an existing result only on request."""

import contextlib
import csv
import errno
import io
import json
import locale
import math
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

PARTIAL_SUFFIX = ".partial"


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    """Raise an OSError unless each file can be written, and is new or may be replaced.

    Call this before long work, so that the work is not lost at the end.
    """
    for path in paths:
        if os.path.isdir(path):
            raise IsADirectoryError(f"{path} is a folder; give a file name")
        if os.path.exists(path) and not os.path.isfile(path):
            raise OSError(f"Cannot write {path}: it is a device or a pipe, not a file")
        if os.path.exists(path) and not overwrite:
            raise FileExistsError(f"{path} already exists. Choose another or pass --overwrite.")
        _try_writing(path, path.parent, path.name)


def check_folder(folder: Path) -> None:
    """Raise an OSError unless files can be written in `folder`, which need not exist yet."""
    _try_writing(folder, folder, "trial")


def _try_writing(target: Path, folder: Path, name: str) -> None:
    """Write a trial file, since permission bits miss read-only disks, quotas and long names."""
    folder = folder.absolute()
    nearest = next(each for each in (folder, *folder.parents) if os.path.lexists(each))
    if not nearest.is_dir():
        raise NotADirectoryError(f"Cannot write {target}: {nearest} is a file, not a folder")
    for part in (*folder.relative_to(nearest).parts, name):
        trial = _partial(nearest, part)
        try:
            trial.write_bytes(b"0")
        except OSError as error:
            cause = "it takes no new files" if error.errno == errno.ENOENT else error.strerror
            raise type(error)(f"Cannot write {target} in {nearest}: {cause}") from None
        finally:
            with contextlib.suppress(OSError):
                trial.unlink()


def _partial(folder: Path, name: str) -> Path:
    return folder / f".{name}.{os.getpid()}{PARTIAL_SUFFIX}"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a temporary file to write, which then replaces `path`. Missing folders are made.

    Even if the process is killed, a reader sees the old file or the new one, and never a part.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = _partial(path.parent, path.name)
    try:
        with _errors_name(path, partial):
            with _written_to_disk(partial) as file:
                yield file
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: bytes | str) -> None:
    """Make or replace the file, as `replacing` does. Text is written as UTF-8."""
    with replacing(path) as file:
        file.write(_as_bytes(content))


def replace_files(
    folder: Path, contents: Mapping[str, bytes | str], outdated: Iterable[str] = ()
) -> None:
    """Write files that belong together, and delete the `outdated` ones. On an error, do neither.

    All new files are on the disk before the first old one is touched.
    """
    folder.mkdir(parents=True, exist_ok=True)
    names = list(dict.fromkeys([*contents, *(x for x in outdated if (folder / x).is_file())]))
    new = {name: _partial(folder, name) for name in contents}
    old = {name: _partial(folder, f"old.{name}") for name in names if (folder / name).is_file()}
    changed = []
    try:
        for name, partial in new.items():
            with _errors_name(folder / name, partial), _written_to_disk(partial) as file:
                file.write(_as_bytes(contents[name]))
        for name, copy in old.items():  # to go back to if a later file is in use, as on Windows
            with _errors_name(folder / name, copy):
                shutil.copy2(folder / name, copy)
        for name in names:
            with _errors_name(folder / name, new.get(name)):
                _put(new.get(name), folder / name)
            changed.append(name)
    except BaseException:
        for name in changed:
            _put(old.get(name), folder / name)
        raise
    finally:
        for each in (*new.values(), *old.values()):
            each.unlink(missing_ok=True)


def _put(source: Path | None, target: Path) -> None:
    """Move `source` to `target`, or without a source delete `target`."""
    if source is None:
        target.unlink()
    else:
        source.replace(target)


@contextlib.contextmanager
def _written_to_disk(path: Path) -> Iterator[BinaryIO]:
    with path.open("wb") as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def _errors_name(path: Path, partial: Path | None) -> Iterator[None]:
    """Re-raise an OSError that names no file, or the temporary file, so that it names `path`."""
    try:
        yield
    except OSError as error:
        if error.errno is None or str(error.filename) not in ("None", str(partial)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None


def _as_bytes(content: bytes | str) -> bytes:
    """Encode text as UTF-8. Invalid bytes, as in some file names, are written as escapes."""
    return content.encode(errors="backslashreplace") if isinstance(content, str) else content


def plain(value: Any, other: Callable[[Any], Any] = lambda value: value) -> Any:
    """Convert a value to JSON's own types. `other` converts an object of any other type."""
    if hasattr(type(value), "tolist"):  # NumPy's and PyTorch's arrays and numbers
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, dict):
        return {key: plain(item, other) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item, other) for item in value]
    return other(value)


def plain_scalar(value: Any) -> int | float | str | None:
    """The value as one number or text, or None if it is neither, as a distribution is."""
    value = plain(value)
    return value if isinstance(value, int | float | str) else None


def json_text(value: Any) -> str:
    """The value as standard JSON text, in which NaN and infinities become null."""
    finite = json.loads(json.dumps(plain(value)), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2) + "\n"


def csv_text(rows: Sequence[Mapping[str, Any]], format_version: int) -> str:
    """CSV with a column for each key of any row, and a last one for `format_version`.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    columns = [*dict.fromkeys(column for row in rows for column in row), "format_version"]
    text = io.StringIO()
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    for row in rows:
        entries = {column: _csv_entry(plain(value)) for column, value in row.items()}
        writer.writerow(entries | {"format_version": format_version})
    return text.getvalue()


def _csv_entry(value: Any) -> Any:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def printable(text: str) -> str:
    """Replace control characters with spaces, since they would move the cursor or break a line."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def for_stdout(text: str) -> str:
    """The text, with an escape for each letter that `print` could not encode.

    On Windows, redirected output has a legacy code page, such as cp1252.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    # Chinese and Japanese code pages lack this sign, and the text may be written to a file too.
    encodings = encoding, locale.getpreferredencoding(False)
    if not all("\u00b5".encode(each, "ignore") for each in encodings):
        text = text.replace("\u00b5s", "us")
    return text.encode(encoding, "backslashreplace").decode(encoding)
