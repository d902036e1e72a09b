"""Train a grid of runs on local cores or on a Dask cluster.

Attributes:
    MAX_RUNS: the most runs that a sweep may have.
    MAX_CELLS: another name for `MAX_RUNS`.
"""

import os
import re
import shutil
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any

from ...files.units import rounded
from ...files.writing import PARTIAL_SUFFIX, refuse_existing, write_atomically
from ...terminal import progress_bar
from ..ranges import scenarios_in
from ..runs.folder import RunFolder
from ..runs.locks import claimed
from ..runs.trained_weights import start_weights
from .planning import MAX_RUNS, SweepRun, checksum_word, is_checksum_word, plan
from .workers import Files, Task, on_cluster, on_cores, pack

__all__ = ["MAX_CELLS", "MAX_RUNS", "Cell", "SweepRun", "plan", "run_sweep"]

Cell, MAX_CELLS = SweepRun, MAX_RUNS  # older names, kept for compatibility


def run_sweep(
    cells: Sequence[SweepRun],
    out: str | os.PathLike[str],
    episodes: int | None = None,
    jobs: int = -1,
    scheduler: str | None = None,
    progress: bool = False,
) -> None:
    """Train the runs that are not yet in `out`, and fill in every run's status and results.

    Args:
        cells: the runs that `plan` returned.
        out: the sweep's folder. Each run is stored in `out / run.name`.
        episodes: the number of episodes to score each run on. Default: the problem's own.
        jobs: the number of local processes; -1 is one per core.
        scheduler: the address of a Dask scheduler, to train there instead.
        progress: show a progress bar.
    """
    out = Path(out)
    if not (waiting := _skip_finished(cells, out, episodes)):
        return
    with claimed(out, [run.name for run in waiting]):
        waiting = _skip_finished(waiting, out, episodes)  # another sweep may just have ended
        refuse_existing([out / run.name for run in waiting], overwrite=False)
        tasks = _tasks(waiting, episodes, packed=bool(scheduler) or jobs != 1)
        with (
            closing(on_cluster(tasks, scheduler) if scheduler else on_cores(tasks, jobs)) as ended,
            progress_bar(f"Training {len(waiting)} run(s)", len(waiting), progress) as bar,
        ):
            for index, outcome in ended:
                run = waiting[index]
                if isinstance(outcome, str):
                    run.fail(outcome)
                else:
                    _store(outcome, out / run.name)
                    _collect(run, RunFolder(out / run.name), "done")
                bar.describe(f"{run.name} {run.status}")
                bar.advance()


def _skip_finished(runs: Sequence[SweepRun], out: Path, episodes: int | None) -> list[SweepRun]:
    """Read the results of the runs that are in `out`, and return the other runs."""
    by_ends: dict[tuple[str, ...], list[str]] = {}
    for name in sorted(os.listdir(out)) if os.path.isdir(out) else ():
        by_ends.setdefault(_ends(name), []).append(name)

    @cache
    def stored_identity(name: str) -> dict[str, Any] | None:
        with suppress(OSError, ValueError):
            return RunFolder(out / name).settings().identity()
        return None

    scored_on = set()
    for run in runs:
        if run.status == "waiting":
            run.name = _stored_name(run, by_ends.get(_ends(run.name), []), stored_identity)
            if os.path.exists((folder := RunFolder(out / run.name)).path):
                _collect(run, folder, "skipped")
            if run.status == "skipped":
                scored_on.add(folder.episodes())
    if episodes is not None and (others := sorted(scored_on - {episodes})):
        warnings.warn(
            f"Skipped runs keep their scores on {' or '.join(map(str, others))} episodes. To "
            f"score all on {episodes}, run: mec-gym benchmark {out} --episodes {episodes}",
            stacklevel=3,
        )
    return [run for run in runs if run.status == "waiting"]


def _ends(name: str) -> tuple[str, ...]:
    """The words for the env, the agent, K and the seed, which every name has."""
    words = name.split("_")
    return (*words[:3], words[-1])


def _stored_name(
    run: SweepRun, names: Sequence[str], stored_identity: Callable[[str], dict[str, Any] | None]
) -> str:
    """The one of these folder names under which the run is stored, or else the run's own name.

    A name shows only the axes with several values, so it changes when an axis grows or shrinks.
    """
    assert run.settings is not None
    identity = run.settings.identity()
    for name in sorted(names, key=lambda name: name != run.name):
        for spelling in (name, _with_rounded_numbers(name)):
            words = [word for word in spelling.split("_") if not is_checksum_word(word)]
            if run.words.issuperset(words) and stored_identity(name) == identity:
                return name
    return run.name


def _with_rounded_numbers(name: str) -> str:
    """Round the numbers in a name. A stored one may have 0.018000000000000002 for 18 ms."""

    def shorter(number: re.Match[str]) -> str:
        return str(rounded(float(number[0]))).removesuffix(".0")

    return re.sub(r"\d+\.\d{4,}(e-\d+)?", shorter, name)


def _tasks(runs: Sequence[SweepRun], episodes: int | None, packed: bool) -> list[Task]:
    """A task per run. Runs that differ only in agent, seed or tuning share their inputs."""
    shared: dict[Any, Any] = {}
    tasks = []
    for run in runs:
        settings = run.settings
        assert settings is not None
        key = id(run.config), settings.init_from, str(settings.ranges)
        if key not in shared:
            inputs: dict[str, Any] = {"config": run.config, "start": start_weights(settings)}
            if scenarios := scenarios_in(settings.ranges):
                inputs["scenarios"] = scenarios
            shared[key] = pack(inputs, settings.env) if packed else inputs
        tasks.append(Task(settings, shared[key], episodes))
    return tasks


def _store(files: Files, target: Path) -> None:
    """Write a run's folder atomically, unless another process has created it meanwhile."""
    partial = target.with_name(f".{checksum_word(target.name)}{PARTIAL_SUFFIX}")
    shutil.rmtree(partial, ignore_errors=True)
    try:
        for name, content in files.items():
            write_atomically(partial / name, content)
        if not target.exists():
            os.rename(partial, target)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _collect(run: SweepRun, folder: RunFolder, status: str) -> None:
    assert run.settings is not None
    try:
        if differences := folder.settings().differences(run.settings):
            raise ValueError(f"{folder.path} holds another run: its {'; its '.join(differences)}")
        if not folder.scored:
            raise ValueError(
                f"{folder.path} holds an unfinished run. Finish it with train --resume, or "
                "remove it."
            )
        run.results, run.status = folder.scores(), status
    except (OSError, ValueError) as error:
        run.fail(str(error))
