"""`mec-gym sweep`."""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from ..extras import require_extra
from ..files.writing import csv_text, json_text
from ..terminal import show, table
from . import options, training_flags
from .lists import split_list
from .stopping import stoppable


def _axis(*flags: str, help: str) -> Any:
    return Option(*flags, metavar="A,B,...", help=help)


@options.with_env_flags(
    only=("scenario", "deadline", "episode_length", "load", "buffer_bits", "task_bits")
)
def sweep(
    envs: Annotated[
        list[str] | None,
        _axis(
            "--env",
            "--envs",
            help=f"Env ids. Default: {options.DEFAULT_ENV}. For an id of your own: module:Id.",
        ),
    ] = None,
    agents: Annotated[
        list[str] | None,
        _axis("--agent", "--agents", help=f"{training_flags.AGENTS_HELP} Default: set-ppo."),
    ] = None,
    user_counts: Annotated[list[str] | None, _axis("--num-users", help="Values of K.")] = None,
    degradations: Annotated[list[str] | None, _axis("--degradation", help="Values of d.")] = None,
    seeds: Annotated[
        list[str] | None,
        _axis(
            "--seed", "--seeds", help="Each seed is another try of the same recipe. Default: 0,1,2."
        ),
    ] = None,
    learning_rates: Annotated[
        list[str] | None, _axis("--learning-rate", help=training_flags.LEARNING_RATE_HELP)
    ] = None,
    hidden: Annotated[
        list[str] | None,
        Option(
            metavar="WIDTHS", help=f"{training_flags.HIDDEN_HELP} Repeat the flag to try several."
        ),
    ] = None,
    tune: Annotated[
        list[str] | None,
        Option(metavar="NAME=A,B,...", help="Try values of any name below. Repeat it for more."),
    ] = None,
    ranges: training_flags.Ranges = None,
    init_from: training_flags.InitFrom = None,
    steps: options.Steps = None,
    out: Annotated[
        Path, Option(metavar="FOLDER", help="A folder that gets one run per cell.")
    ] = Path("sweep"),
    jobs: Annotated[
        int | None,
        Option(min=1, help="How many cells train at once on this machine. Default: one per core."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    ] = None,
    *,
    flags: dict[str, str],
    episodes: options.Episodes = None,
    csv: options.Csv = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Train and score a run for each combination of the flags' values, with commas between them.

    Each such run is called a cell. Repeating the command skips the cells that are finished.
    """
    from ..agents.sweep import plan, run_sweep
    from ..evaluation.results import RESULTS_FORMAT

    target = options.CsvTarget(csv, as_json, overwrite)
    cells = plan(
        _values("--env", envs, str) or [options.DEFAULT_ENV],
        _values("--agent", agents, str) or ["set-ppo"],
        _values("--num-users", user_counts, int) or [None],
        _values("--degradation", degradations, float) or [None],
        _values("--seed", seeds, int) or [0, 1, 2],
        steps,
        tuning=_tuning_axes(learning_rates, hidden, tune),
        ranges=training_flags.once_each(training_flags.assignments("--range", ranges)),
        init_from=init_from,
        **options.env_keywords(flags),
    )
    require_extra("cluster" if scheduler else "train")
    if scheduler and jobs:
        warnings.warn("--jobs has no effect: with --scheduler, its workers train.", stacklevel=1)
    with stoppable(f"Finished cells are in {out}. Repeat the command to train the rest."):
        run_sweep(cells, out, episodes, jobs or -1, scheduler, progress=True)

    rows = [
        {"cell": cell.name, **cell.labels, "status": cell.status, "error": cell.error} | result
        for cell in cells
        for result in cell.results or [{}]
    ]
    if as_json:
        sys.stdout.write(json_text({"format_version": RESULTS_FORMAT, "cells": rows}))
    elif not target.prints:
        lines = [[_label(row), row["status"], _result(row)] for row in rows]
        show(
            table(["cell", "status", "result, with 95% interval"], lines), f"The runs are in {out}"
        )
    target.write(csv_text(rows, RESULTS_FORMAT))
    failed = [cell for cell in cells if cell.status == "failed"]
    for cell in failed:
        print(f"Error: {cell.name} failed: {cell.error}", file=sys.stderr)
    if failed:
        raise Exit(1)


def _values(flag: str, given: list[str] | None, kind: Callable[[str], Any]) -> list[Any]:
    return split_list(flag, [text for text in given or () if text.strip()], kind, keep_whole=False)


def _tuning_axes(
    learning_rates: list[str] | None, hidden: list[str] | None, tune: list[str] | None
) -> dict[str, list[str]]:
    pairs = [("learning_rate", text) for text in learning_rates or ()]
    pairs += [
        *(("hidden", text) for text in hidden or ()),
        *training_flags.assignments("--tune", tune),
    ]
    axes: dict[str, list[str]] = {}
    for name, text in pairs:
        # In hidden, commas separate the layers of one network.
        axes.setdefault(name, []).extend(
            [text] if name == "hidden" else split_list(name, [text], str)
        )
    return axes


def _label(row: dict[str, Any]) -> str:
    return row["cell"] + row.get("policy", "").removeprefix(row["agent"])


def _result(row: dict[str, Any]) -> str:
    from ..evaluation import Estimate
    from ..problems.metrics import SCORE
    from ..problems.queue import COST

    metric = "cost" if "cost" in row else "score"
    values = [row.get(metric + end) for end in ("", "_low", "_high")]
    estimate = Estimate(*(float("nan") if value is None else value for value in values))
    return (
        "-"
        if values[0] is None
        else f"{metric} {(COST if metric == 'cost' else SCORE).interval(estimate)}"
    )
