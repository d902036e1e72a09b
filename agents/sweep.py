"""Train a grid of runs on local cores or on a Dask cluster."""

import itertools
import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..envs.config import EnvConfig
from ..envs.registry import config_of
from ..evaluation.evaluator import MAX_SEED
from ..files.writing import PARTIAL_SUFFIX, refuse_existing, write_atomically
from ..model.checks import whole_number
from ..terminal import progress_bar
from .run_folder import RunFolder
from .settings import Settings, agent_name, settings_for
from .workers import Files, on_cluster, on_cores

MAX_CELLS = 10_000


@dataclass
class Cell:
    name: str
    labels: dict[str, Any]  # env, agent, num_users, degradation, seed
    settings: Settings | None = None
    config: EnvConfig | None = None
    status: str = "waiting"  # then "done", "skipped" or "failed"
    error: str | None = None
    results: list[dict[str, Any]] | None = None

    def fail(self, error: str) -> None:
        self.status, self.error = "failed", error


def plan(
    envs: Sequence[str],
    agents: Sequence[str],
    num_users: Sequence[int | None],
    degradations: Sequence[float | None],
    seeds: Sequence[int],
    steps: int | None = None,
    **keywords: Any,
) -> list[Cell]:
    """A wrong value stops the sweep here. An agent that does not suit an env fails its cell."""
    axes: list[Any] = [envs, list(map(agent_name, agents)), num_users, degradations, seeds]
    grid = list(itertools.islice(itertools.product(*map(dict.fromkeys, axes)), MAX_CELLS + 1))
    if len(grid) > MAX_CELLS:
        raise ValueError(f"A sweep has at most {MAX_CELLS:,} cells")
    for seed in seeds:
        whole_number("seed", seed, 0, MAX_SEED)
    configs, cells = {}, []
    for env, agent, users, degradation, seed in grid:
        given = keywords | {"num_users": users, "degradation": degradation}
        given = {name: value for name, value in given.items() if value is not None}
        if (env, users, degradation) not in configs:
            configs[env, users, degradation] = config_of(env, **given)
        config = configs[env, users, degradation]
        parts = [env.removeprefix("mec_gym:"), agent, f"K{config.num_users}"]
        parts += [f"d{degradation}"] * (degradation is not None) + [f"seed{seed}"]
        labels = {"env": env, "agent": agent, "num_users": config.num_users}
        cell = Cell(
            "_".join(parts), labels | {"degradation": degradation, "seed": seed}, None, config
        )
        try:
            cell.settings = settings_for(config, env, given, agent, seed, steps)
        except ValueError as error:
            cell.fail(str(error))
        cells.append(cell)
    return cells


def run_sweep(
    cells: Sequence[Cell],
    out: Path,
    episodes: int | None = None,
    jobs: int = -1,
    scheduler: str | None = None,
    progress: bool = False,
) -> None:
    """Fill in each cell's status and results. Its run is in `out / cell.name`."""
    for cell in cells:
        if cell.status == "waiting" and (out / cell.name).exists():
            _collect(cell, RunFolder(out / cell.name), "skipped")
    waiting = [cell for cell in cells if cell.status == "waiting"]
    if not waiting:
        return
    refuse_existing([out / cell.name for cell in waiting], overwrite=False)
    tasks = [(cell.settings, cell.config, episodes) for cell in waiting]
    finished = on_cluster(tasks, scheduler) if scheduler else on_cores(tasks, jobs)
    with progress_bar(f"Training {len(waiting)} cell(s)", len(waiting), progress) as bar:
        for index, outcome in finished:
            cell = waiting[index]
            if isinstance(outcome, str):
                cell.fail(outcome)
            else:
                _store(outcome, out / cell.name)
                _collect(cell, RunFolder(out / cell.name), "done")
            bar.describe(f"{cell.name} {cell.status}")
            bar.advance()


def _store(files: Files, target: Path) -> None:
    """The folder appears whole or not at all."""
    partial = target.with_name(f".{target.name}{PARTIAL_SUFFIX}")
    shutil.rmtree(partial, ignore_errors=True)
    for name, content in files.items():
        write_atomically(partial / name, content)
    os.rename(partial, target)


def _collect(cell: Cell, folder: RunFolder, status: str) -> None:
    assert cell.settings is not None
    try:
        if differences := folder.settings().differences(cell.settings):
            raise ValueError(f"{folder.path} holds another run: its {'; its '.join(differences)}")
        cell.results, cell.status = folder.scores(), status
    except (OSError, ValueError) as error:
        cell.fail(str(error))
