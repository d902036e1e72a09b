"""Let several sweeps share a folder, as long as no two train the same cell.

A sweep lists its cells in a file, and holds a lock beside it. A list whose lock is free was left
by a killed sweep. A lock per cell would take up to 10,000 open files.
"""

import contextlib
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from ..files.writing import check_folder, write_atomically
from .run_folder import LOCK


@contextlib.contextmanager
def claimed(folder: Path, names: Collection[str]) -> Iterator[None]:
    """Be the only sweep that trains the cells `names` in `folder`, or raise an OSError at once."""
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    claim = folder / f".sweep-{uuid.uuid4().hex[:12]}.cells"
    try:
        with FileLock(claim.with_suffix(LOCK)):
            with FileLock(folder / LOCK):  # one sweep at a time looks and lists
                if taken := sorted(_claimed_by_others(folder).intersection(names)):
                    more = f" and {len(taken) - 1:,} more of these cells" * (len(taken) > 1)
                    raise BlockingIOError(
                        f"{folder} is in use: another sweep is training {taken[0]}{more} there. "
                        "Wait for it, stop it, or choose another --out."
                    )
                write_atomically(claim, "\n".join(names))
            yield
    finally:
        _remove(claim, claim.with_suffix(LOCK))
        if not any(folder.glob(".sweep-*")):
            _remove(folder / LOCK)


def _claimed_by_others(folder: Path) -> set[str]:
    names = set()
    for claim in folder.glob(".sweep-*.cells"):
        try:
            with FileLock(claim.with_suffix(LOCK), timeout=0):
                pass
        except Timeout:
            with contextlib.suppress(FileNotFoundError):  # it has just ended
                names.update(claim.read_text(encoding="utf-8").splitlines())
        else:
            _remove(claim, claim.with_suffix(LOCK))
    return names


def _remove(*files: Path) -> None:
    for file in files:
        with contextlib.suppress(OSError):
            file.unlink()
