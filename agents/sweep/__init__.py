"""Train a grid of runs on local cores or on a Dask cluster.

Attributes:
    MAX_CELLS: the most runs that a sweep may have.
"""

import os
import re
import shutil
import warnings
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from ...files.units import rounded
from ...files.writing import PARTIAL_SUFFIX, refuse_existing, write_atomically
from ...terminal import progress_bar
from ..ranges import scenarios_in
from ..runs.folder import RunFolder
from ..runs.locks import claimed
from ..runs.trained_weights import start_weights
from .cells import MAX_CELLS, Cell, plan
from .workers import Files, Task, on_cluster, on_cores, pack

__all__ = ["MAX_CELLS", "Cell", "plan", "run_sweep"]


def run_sweep(
    cells: Sequence[Cell],
    out: str | os.PathLike[str],
    episodes: int | None = None,
    jobs: int = -1,
    scheduler: str | None = None,
    progress: bool = False,
) -> None:
    """Train the cells that `out` lacks, and fill in every cell's status and results.

    Args:
        cells: from `plan`.
        out: the sweep's folder. A cell's run is in `out / cell.name`.
        episodes: how many to score on. Default: the problem's usual number.
        jobs: local processes; -1 is one per core.
        scheduler: the address of a Dask scheduler, to train there instead.
        progress: show a progress bar.
    """
    out = Path(out)
    if not (waiting := _skip_finished(cells, out, episodes)):
        return
    with claimed(out, [cell.name for cell in waiting]):
        waiting = _skip_finished(waiting, out, episodes)  # another sweep may just have ended
        refuse_existing([out / cell.name for cell in waiting], overwrite=False)
        tasks = _tasks(waiting, episodes, packed=bool(scheduler) or jobs != 1)
        with (
            closing(on_cluster(tasks, scheduler) if scheduler else on_cores(tasks, jobs)) as ended,
            progress_bar(f"Training {len(waiting)} cell(s)", len(waiting), progress) as bar,
        ):
            for index, outcome in ended:
                cell = waiting[index]
                if isinstance(outcome, str):
                    cell.fail(outcome)
                else:
                    _store(outcome, out / cell.name)
                    _collect(cell, RunFolder(out / cell.name), "done")
                bar.describe(f"{cell.name} {cell.status}")
                bar.advance()


def _skip_finished(cells: Sequence[Cell], out: Path, episodes: int | None) -> list[Cell]:
    """Collect the cells that `out` holds, and return the rest."""
    by_ends: dict[tuple[str, ...], list[str]] = {}
    for name in sorted(os.listdir(out)) if os.path.isdir(out) else ():
        by_ends.setdefault(_ends(name), []).append(name)
    scored_on = set()
    for cell in cells:
        if cell.status == "waiting":
            cell.name = _stored_name(cell, out, by_ends.get(_ends(cell.name), []))
            if os.path.exists((folder := RunFolder(out / cell.name)).path):
                _collect(cell, folder, "skipped")
            if cell.status == "skipped":
                scored_on.add(folder.episodes())
    if episodes is not None and (others := sorted(scored_on - {episodes})):
        warnings.warn(
            f"Skipped cells keep their scores on {' or '.join(map(str, others))} episodes. To "
            f"score all on {episodes}, run: mec-gym benchmark {out} --episodes {episodes}",
            stacklevel=3,
        )
    return [cell for cell in cells if cell.status == "waiting"]


def _ends(name: str) -> tuple[str, ...]:
    words = name.split("_")
    return (*words[:3], words[-1])


def _stored_name(cell: Cell, out: Path, names: Sequence[str]) -> str:
    """A name holds only what varies, so with a longer or shorter axis the run has another."""
    assert cell.settings is not None
    for name in sorted(names, key=lambda name: name != cell.name):
        spellings = name, _with_rounded_numbers(name)
        if any(cell.words.issuperset(each.split("_")) for each in spellings):
            with suppress(OSError, ValueError):
                stored = RunFolder(out / name).settings()
                if stored.identity() == cell.settings.identity():
                    return name
    return cell.name


def _with_rounded_numbers(name: str) -> str:
    """Earlier releases wrote 18ms as 0.018000000000000002, also in a cell's name."""

    def shorter(number: re.Match[str]) -> str:
        return str(rounded(float(number[0]))).removesuffix(".0")

    return re.sub(r"\d+\.\d{4,}(e-\d+)?", shorter, name)


def _tasks(cells: Sequence[Cell], episodes: int | None, packed: bool) -> list[Task]:
    """Cells that differ only in agent, seed or tuning share what is read and packed for them."""
    shared: dict[Any, Any] = {}
    tasks = []
    for cell in cells:
        settings = cell.settings
        assert settings is not None
        key = id(cell.config), settings.init_from, str(settings.ranges)
        if key not in shared:
            inputs: dict[str, Any] = {"config": cell.config, "start": start_weights(settings)}
            if scenarios := scenarios_in(settings.ranges):
                inputs["scenarios"] = scenarios
            shared[key] = pack(inputs, settings.env) if packed else inputs
        tasks.append(Task(settings, shared[key], episodes))
    return tasks


def _store(files: Files, target: Path) -> None:
    """The folder appears whole or not at all, and never over a run that was started meanwhile."""
    partial = target.with_name(f".{target.name}{PARTIAL_SUFFIX}")
    shutil.rmtree(partial, ignore_errors=True)
    try:
        for name, content in files.items():
            write_atomically(partial / name, content)
        if not target.exists():
            os.rename(partial, target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _collect(cell: Cell, folder: RunFolder, status: str) -> None:
    assert cell.settings is not None
    try:
        if differences := folder.settings().differences(cell.settings):
            raise ValueError(f"{folder.path} holds another run: its {'; its '.join(differences)}")
        if not folder.scored:
            raise ValueError(
                f"{folder.path} holds an unfinished run. Finish it with train --resume, or "
                "remove it."
            )
        cell.results, cell.status = folder.scores(), status
    except (OSError, ValueError) as error:
        cell.fail(str(error))
