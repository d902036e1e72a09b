"""`mec-gym sweep`."""

import math
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from ..agents.sweep import SweepRun, plan, run_sweep
from ..baselines.catalogue import main_metric
from ..evaluation.results import RESULTS_FORMAT
from ..extras import require_extra, version_of
from ..files.writing import csv_text, json_text
from ..model.checks import unknown
from ..tables import Table
from ..terminal import print_message, show
from . import options
from .env_flags import env_axes, keywords_of_flags, spelled, with_env_flags
from .options import split_list
from .waiting import stoppable


def _axis(*flags: str, help: str) -> Any:
    return Option(*flags, metavar="A,B,...", help=help)


@with_env_flags(repeatable=True)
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
        _axis("--agent", "--agents", help=f"{options.AGENTS_HELP} Default: set-ppo."),
    ] = None,
    seeds: Annotated[
        list[str] | None,
        _axis("--seed", "--seeds", help="Each seed repeats the same training. Default: 0,1,2."),
    ] = None,
    *,
    flags: dict[str, list[str]],
    learning_rates: Annotated[
        list[str] | None, _axis("--learning-rate", help=options.LEARNING_RATE_HELP)
    ] = None,
    hidden: Annotated[
        list[str] | None,
        Option(metavar="WIDTHS", help=f"{options.HIDDEN_HELP} Repeat the flag to try several."),
    ] = None,
    tune: Annotated[
        list[str] | None,
        Option(metavar="NAME=A,B,...", help="Try values of any name below. Repeat it for more."),
    ] = None,
    ranges: options.Ranges = None,
    init_from: options.InitFrom = None,
    steps: options.Steps = None,
    out: Annotated[
        Path, Option(metavar="FOLDER", help="The folder in which each run gets a subfolder.")
    ] = Path("sweep"),
    jobs: Annotated[
        int | None,
        Option(min=1, help="How many runs train at once on this machine. Default: one per core."),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    ] = None,
    episodes: options.Episodes = None,
    csv: options.Csv = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Train and score a run for each combination of values.

    List the values with commas between, as in --num-users 5,10. Every number of the env takes such
    a list. Repeating the command skips the runs that are finished.
    """
    target = options.CsvTarget(csv, as_json, overwrite)
    envs = _values("--env", envs, str) or [options.DEFAULT_ENV]
    axes = {name: _env_axis(name, texts, envs) for name, texts in flags.items()}
    runs = plan(
        envs,
        _values("--agent", agents, str) or ["set-ppo"],
        axes.pop("num_users", [None]),
        axes.pop("degradation", [None]),
        _values("--seed", seeds, int) or [0, 1, 2],
        steps,
        axes=axes,
        tuning=_tuning_axes(learning_rates, hidden, tune),
        ranges=options.once_each(options.assignments("--range", ranges)),
        init_from=init_from,
    )
    require_extra("cluster" if scheduler else "train")
    if scheduler and jobs:
        warnings.warn("--jobs has no effect: with --scheduler, its workers train.", stacklevel=1)
    with stoppable(f"Finished runs are in {out}. Repeat the command to train the rest."):
        run_sweep(runs, out, episodes, jobs or -1, scheduler, progress=True)

    results = [(run, result) for run in runs for result in run.results or [{}]]
    rows = [
        {"cell": run.name, **run.labels, "status": run.status, "error": run.error} | result
        for run, result in results
    ]
    target.write(csv_text(rows, RESULTS_FORMAT))
    if as_json:
        sys.stdout.write(
            json_text({"format_version": RESULTS_FORMAT, "version": version_of(), "cells": rows})
        )
    elif not target.prints:
        lines = [_line(run, result) for run, result in results]
        show(Table(["run", "status", "result, with 95% interval"], lines), f"The runs are in {out}")
    failed = [run for run in runs if run.status == "failed"]
    for run in failed:
        print_message(f"Error: {run.name} failed: {run.error}")
    if failed:
        raise Exit(1)


def _values(flag: str, given: list[str] | None, kind: Callable[[str], Any]) -> list[Any]:
    return split_list(flag, [text for text in given or () if text.strip()], kind, keep_whole=False)


def _env_axis(name: str, texts: list[str], envs: list[str]) -> list[Any]:
    """The values of an env's keyword. Only two keywords collect values from a repeated flag."""
    flag, keywords = spelled(name, texts[0]), keywords_of_flags({name: texts[0]}, envs)
    if name not in keywords:
        raise unknown("keyword", name, keywords)
    if name in ("num_users", "degradation"):
        return _values(flag, texts, keywords[name].parsed) or [None]
    if len(set(texts)) > 1:
        warnings.warn(f"{flag} is given more than once, and the last counts.", stacklevel=1)
    return env_axes({name: texts[-1]}, envs)[name]


def _tuning_axes(
    learning_rates: list[str] | None, hidden: list[str] | None, tune: list[str] | None
) -> dict[str, list[str]]:
    pairs = [("learning_rate", text) for text in learning_rates or ()]
    pairs += [
        *(("hidden", text) for text in hidden or ()),
        *options.assignments("--tune", tune),
    ]
    axes: dict[str, list[str]] = {}
    for name, text in pairs:
        # In hidden, commas separate the layers of one network.
        axes.setdefault(name, []).extend(
            [text] if name == "hidden" else split_list(name, [text], str)
        )
    return axes


def _line(run: SweepRun, result: dict[str, Any]) -> list[str]:
    assert run.config is not None
    metric = main_metric(run.config)
    mean, low, high = (
        math.nan if (value := result.get(metric.name + end)) is None else value
        for end in ("", "_low", "_high")
    )
    text = "-" if math.isnan(mean) else f"{metric.label} {metric.interval((mean, low, high))}"
    variant = result.get("policy", "").removeprefix(run.labels["agent"])
    return [run.name + variant, run.status, text]
