"""`mec-gym sweep`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

from ..extras import require_extra
from ..files.writing import csv_text, json_text
from ..terminal import show, table
from . import options


def _axis(*flags: str, help: str) -> Any:
    return Option(*flags, metavar="A,B,...", help=help)


def sweep(
    envs: Annotated[list[str] | None, _axis("--env", "--envs", help="Env ids.")] = None,
    agents: Annotated[list[str] | None, _axis("--agent", "--agents", help="Agents.")] = None,
    user_counts: Annotated[list[str] | None, _axis("--num-users", help="Values of K.")] = None,
    degradations: Annotated[list[str] | None, _axis("--degradation", help="Values of d.")] = None,
    seeds: Annotated[list[str] | None, _axis("--seed", "--seeds", help="Default: 0,1,2.")] = None,
    steps: options.Steps = None,
    out: Annotated[Path, Option(help="A folder that gets one run per cell.")] = Path("sweep"),
    jobs: Annotated[
        int | None, Option(min=1, help="Local processes. Default: one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on the Dask cluster at this address.")
    ] = None,
    scenario: options.ScenarioOption = None,
    deadline: options.Deadline = None,
    episode_length: options.EpisodeLength = None,
    load: options.Load = None,
    buffer_bits: options.BufferBits = None,
    task_bits: options.TaskBits = None,
    episodes: options.Episodes = None,
    csv: options.Csv = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Train and score a grid of envs, agents, K, d and seeds. A rerun skips finished cells."""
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
        **options.env_keywords(locals()),
    )
    require_extra("cluster" if scheduler else "train")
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
    texts = [text.strip() for each in given or [] for text in each.split(",") if text.strip()]
    try:
        return [kind(text) for text in texts]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise ValueError(
            f"{flag} takes {wanted} with commas between, got {','.join(texts)}"
        ) from None


def _label(row: dict[str, Any]) -> str:
    return row["cell"] + row.get("policy", "").removeprefix(row["agent"])


def _result(row: dict[str, Any]) -> str:
    from ..evaluation import Estimate
    from ..evaluation.tables import UNITS

    metric = "cost" if "cost" in row else "score"
    values = [row.get(metric + end) for end in ("", "_low", "_high")]
    estimate = Estimate(*(float("nan") if value is None else value for value in values))
    return "-" if values[0] is None else f"{metric} {UNITS[metric].interval(estimate)}"
