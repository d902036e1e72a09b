"""File locks that allow one writer at a time, for a run, a benchmark or the runs of a sweep.

The operating system manages a lock, so it is released when the process ends for any reason. On a
disk without `flock`, the presence of a file is the lock, and a killed process may leave that file
behind. So nothing waits long for a lock.
"""

import contextlib
import sys
import tempfile
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from ...files.writing import PARTIAL_SUFFIX, check_folder, write_atomically

LOCK = ".lock"
_SECONDS_TO_LIST = 10  # a sweep holds its folder's lock for milliseconds


def acquired(file: Path, cause: str, patience: float = 0) -> BaseFileLock:
    """Acquire and return the lock on `file`, which the caller must release.

    If it is still taken after `patience` seconds, raise an OSError that gives `cause`."""
    lock = _lock_on(file)
    try:
        lock.acquire(timeout=patience)
    except Timeout:
        raise _in_use(file, cause) from None
    return lock


def _lock_on(file: Path) -> BaseFileLock:
    return FileLock(file) if _has_locks(file.parent) else SoftFileLock(file)


def _has_locks(folder: Path) -> bool:
    """Whether the disk supports `flock`.

    This is tested directly, as some versions of filelock report a lack of support as a lock in use.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(prefix=".", suffix=PARTIAL_SUFFIX, dir=folder) as trial:
        try:
            fcntl.flock(trial.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:  # ENOLCK, EOPNOTSUPP or ENOSYS, since nobody else has this file
            return False
    return True


def _in_use(file: Path, cause: str) -> OSError:
    return BlockingIOError(
        f"{file.parent} is in use: {cause}. Wait for it, stop it, or choose another --out. If it "
        f"has ended, this disk has kept its lock: delete {file}."
    )


@contextlib.contextmanager
def claimed(folder: Path, names: Collection[str]) -> Iterator[None]:
    """Reserve the runs `names` in `folder` for this sweep, or raise an OSError.

    A sweep lists its runs in a file, and holds a lock beside it. A list whose lock is free was left
    by a killed sweep. A lock per run would take up to 10,000 open files.
    """
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    claim = folder / f".sweep-{uuid.uuid4().hex[:12]}.cells"
    listing = acquired(folder / LOCK, "another sweep is starting there", _SECONDS_TO_LIST)
    try:
        with _lock_on(claim.with_suffix(LOCK)):  # a new name, so it is free
            others = _claimed_by_others(folder)
            if taken := sorted(others.keys() & set(names)):
                more = f" and {len(taken) - 1:,} more of these runs" if len(taken) > 1 else ""
                raise _in_use(others[taken[0]], f"another sweep is training {taken[0]}{more} there")
            write_atomically(claim, "\n".join(names))
            listing.release()
            yield
    finally:
        listing.release()
        remove(claim, claim.with_suffix(LOCK))
        if not any(folder.glob(".sweep-*")):
            remove(folder / LOCK)


def _claimed_by_others(folder: Path) -> dict[str, Path]:
    """Each run that an active sweep has listed, with that sweep's lock file."""
    locks: dict[str, Path] = {}
    for claim in folder.glob(".sweep-*.cells"):
        try:
            with _lock_on(claim.with_suffix(LOCK)).acquire(timeout=0):
                pass
        except Timeout:
            with contextlib.suppress(FileNotFoundError):  # it has just ended
                names = claim.read_text(encoding="utf-8").splitlines()
                locks |= dict.fromkeys(names, claim.with_suffix(LOCK))
        else:
            remove(claim, claim.with_suffix(LOCK))
    return locks


def remove(*files: Path) -> None:
    """Delete those of the files that can be deleted."""
    for file in files:
        with contextlib.suppress(OSError):
            file.unlink()
