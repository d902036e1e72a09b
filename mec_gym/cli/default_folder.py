"""The folder that `train` uses without --out."""

import itertools
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..agents.runs.folder import RunFolder
from ..agents.runs.stored_settings import Settings
from ..agents.sweep.cells import path_word
from ..envs.registry import bare_id
from ..files.writing import check_folder

RUNS = Path("runs")


@contextmanager
def default_folder(settings: Settings, resume: bool) -> Iterator[Path]:
    """A new folder in runs/, or with `resume` the run there that has these settings."""
    stem = path_word(f"{bare_id(settings.env)}_{settings.agent}_seed{settings.seed}")
    if resume and (found := _to_resume(settings, stem)):
        yield found
        return
    if resume:
        print(f"There is no run in {RUNS}/ to resume, so a new one starts.", file=sys.stderr)
    made = [] if RUNS.exists() else [RUNS]
    folder = _new_folder(stem)
    try:
        yield folder
    finally:
        for each in (folder, *made):
            with suppress(OSError):  # only if nothing was written
                each.rmdir()


def _new_folder(stem: str) -> Path:
    """Making the folder is what takes the name, so two processes cannot both get it."""
    check_folder(RUNS)
    for number in itertools.count(1):
        folder = RUNS / (f"{stem}_{number}" if number > 1 else stem)
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder


def _to_resume(settings: Settings, stem: str) -> Path | None:
    """The latest run that fits, or None if there are no runs. If none fits, say how near one is."""
    runs = []
    for folder in filter(lambda each: each.started, map(RunFolder, sorted(RUNS.glob("*")))):
        start, _, number = folder.path.name.rpartition("_")
        order = int(number) if start == stem and number.isdecimal() else folder.path.name == stem
        try:
            stored = folder.settings()
        except ValueError:
            if order:  # it may be the run that is meant
                raise
            continue
        differences = stored.differences(settings)
        # Tuning that is left out fits any, but a run with exactly these settings comes first.
        rank = len(differences), stored.identity() != settings.identity(), folder.scored, -order
        runs.append((rank, folder.path, differences))
    if not runs:
        return None
    _, path, differences = min(runs)
    if differences:
        raise ValueError(
            f"No run in {RUNS}/ has these settings. The nearest is {path}: its "
            f"{'; its '.join(differences)}. Repeat its flags, or leave out --resume to start anew."
        )
    return path
