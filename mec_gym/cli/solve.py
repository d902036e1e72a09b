"""`mec-gym solve`."""

import decimal
import math
import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from rich.console import RenderableType
from typer import Argument, Option

from ..baselines.catalogue import baselines_of
from ..drawing.timeline import MAX_ROWS, Timeline
from ..extras import version_of
from ..files.units import DIMENSIONS, UNITS
from ..files.users import Users, read_users
from ..files.writing import csv_text, json_text, refuse_existing
from ..model.checks import one_of
from ..model.frame import DEFAULTS, PER_FRAME, Frame, server_of
from ..model.sharing import SERVER_KEYWORDS
from ..model.uncompiled import without_compiling
from ..problems import PROBLEMS, Problem
from ..problems.base import check_takes, new_config
from ..tables import Table
from ..terminal import show
from . import options
from .env_flags import env_keywords, with_env_flags

SOLUTION_FORMAT = 1
# Python solves 100 users in under a second, and compiling the search takes more than ten.
_SMALL_TABLE, _SECONDS_UNCOMPILED = 300, 5.0


def _solvable() -> dict[str, Problem]:
    """The problems whose frame a table of users can give."""
    return {
        name: each
        for name, each in PROBLEMS.items()
        if each.independent_frames
        and each.has_program
        and DIMENSIONS.keys() >= {*each.frame_fields}
    }


def _shared_fields(*problems: Problem) -> list[str]:
    """The fields of these problems that are one number per frame, and not one per user."""
    held = {name for problem in problems for name in problem.fields}
    return [name for name, per_frame in PER_FRAME.items() if per_frame and name in held]


@with_env_flags(
    only=[*_shared_fields(*_solvable().values()), *SERVER_KEYWORDS], problems=_solvable().values()
)
def solve(
    file: Annotated[Path, Argument(help="A CSV or .xlsx table with a row per user.")],
    objective: Annotated[
        str, Option(help=f"The problem to solve: {', '.join(_solvable())}.")
    ] = "rate",
    *,
    flags: dict[str, str],
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the schedule's timeline to a PNG, PDF or SVG file."),
    ] = None,
    time_limit: Annotated[
        float, Option(help="Seconds that the search for the optimum may take.")
    ] = 10.0,
    encoding: Annotated[
        str | None, Option(help="The file's text encoding, such as cp1251.")
    ] = None,
    csv: options.Csv = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Find the optimal schedule for a table of users."""
    problem = PROBLEMS[one_of("objective", objective, _solvable())]
    check_takes(problem, flags)
    target = options.CsvTarget(csv, as_json, overwrite)
    if plot:
        from ..drawing.canvas import check_format, figure_of, save

        check_format(plot)
        refuse_existing([plot], overwrite)
    defaults = DEFAULTS | problem.field_defaults
    users = read_users(file, problem.fields, encoding, defaults, **env_keywords(flags))

    def work() -> tuple[dict[str, Any], Timeline]:
        solution = _solution(problem, users, time_limit)
        return solution, problem.timeline(users.frame, solution["schedule"], users.names)

    # Switch from plain Python to compiled code before the time limit ends the slower search.
    patience = min(_SECONDS_UNCOMPILED, time_limit / 2) if len(users.names) <= _SMALL_TABLE else 0
    solution, timeline = without_compiling(work, patience)
    times = {f"{name}_time": phase.length for name, phase in timeline.phases.items()}
    per_user = {name.replace("compute", "vm"): values for name, values in times.items()}

    if csv:
        columns = {"user": users.names, "schedule": timeline.schedule.astype(int)}
        columns |= {"bits": timeline.bits, **per_user}
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        target.write(csv_text(rows, SOLUTION_FORMAT))
    if plot:
        save(figure_of(timeline), plot)
    if as_json:
        sys.stdout.write(json_text(solution | per_user))
    elif not target.prints:
        show(*_report(problem, solution, timeline))


def _solution(problem: Problem, users: Users, time_limit: float) -> dict[str, Any]:
    frame = users.frame
    baselines = baselines_of(new_config(problem, {"num_users": frame.num_users}))
    found = baselines.reference.search(frame, time_limit)
    schedule = found.schedule
    proof = {"proved": found.proved, "bound": found.bound} | problem.facts(frame)
    allocation = problem.allocate(frame, schedule)
    return {
        "format_version": SOLUTION_FORMAT,
        "version": version_of(),
        "users": users.names,
        "schedule": schedule,
        **vars(allocation),
        **proof,
        "heuristics": {
            rule.name: _heuristic(problem, frame, rule.function(frame), allocation.objective)
            for rule in baselines.rules_at(frame.num_users)
        },
        **{name: getattr(frame, name) for name in _shared_fields(problem)},
        **server_of(frame).stored_keywords,
        "defaults": users.defaults,
        "assumed_units": users.assumed_units,
        "ignored_columns": users.ignored_columns,
    }


def _heuristic(problem: Problem, frame: Frame, schedule: np.ndarray, best: Any) -> dict[str, Any]:
    value = problem.allocate(frame, schedule).objective
    return {
        "schedule": schedule,
        "objective": value,
        "score": float(problem.standing(value, best)["score"]),
    }


def _report(problem: Problem, solution: dict[str, Any], timeline: Timeline) -> list[RenderableType]:
    notes = []
    if defaults := solution["defaults"]:
        values = (
            f"{name} = {value:g} {UNITS[DIMENSIONS[name]].si}".strip()
            for name, value in defaults.items()
        )
        notes.append(f"Not given, so taken as default: {', '.join(values)}.")
    if units := solution["assumed_units"]:
        taken = ", ".join(f"{name} in {unit}" for name, unit in units.items())
        notes.append(f"No unit given, so read as: {taken}.")
    if ignored := solution["ignored_columns"]:
        notes.append(f"Columns not used: {', '.join(map(repr, ignored))}.")
    if not solution["feasible"]:
        return [_infeasible(solution), *notes]
    if len(timeline.names) > MAX_ROWS:
        notes.append(f"The table shows {MAX_ROWS} users; --csv and --json give all.")
    best = "optimum" if solution["proved"] else "best found"
    if not solution["proved"]:
        least = problem.describe(solution["bound"])
        notes.append(f"The time limit ended the search. The optimum is at least {least}.")

    per_user = [
        [
            timeline.names[user],
            "yes" if timeline.schedule[user] else "no",
            f"{timeline.bits[user] / 1e3:.2f}",
            *(f"{phase.length[user] * 1e3:.3f}" for phase in timeline.phases.values()),
        ]
        for user in timeline.shown
    ]
    per_policy = [
        [
            name,
            f"{np.count_nonzero(each['schedule']):,}",
            problem.describe(each["objective"]),
            f"{each['score']:.4f}",
        ]
        for name, each in ({best: solution | {"score": 1.0}} | solution["heuristics"]).items()
    ]
    return [
        f"{timeline.title} ({best}). The VMs run for {solution['compute_time'] * 1e3:.3f} ms.",
        Table(["user", "scheduled", "kbit", *(f"{name} ms" for name in timeline.phases)], per_user),
        Table(["policy", "users", problem.quantity, f"share of {best}"], per_policy),
        *notes,
    ]


def _infeasible(solution: dict[str, Any]) -> str:
    start = f"Infeasible: no schedule meets the deadline of {solution['deadline'] * 1e3:g} ms."
    if solution["minimum_deadline"] == math.inf:
        return f"{start} T_min is infinite: some user can neither compute nor offload its task."
    # Rounded up, so that the printed value is itself feasible.
    upwards = decimal.Context(6, decimal.ROUND_CEILING)
    least = upwards.multiply(decimal.Decimal(solution["minimum_deadline"]), 1000)
    return f"{start} The least feasible deadline is T_min = {least:f} ms."
