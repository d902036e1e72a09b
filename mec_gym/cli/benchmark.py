"""`mec-gym evaluate` and `mec-gym benchmark`, which is evaluate with statistics and plots."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..files.writing import csv_text, json_text, refuse_existing, write_atomically
from ..model.checks import unknown
from ..terminal import show
from . import options

if TYPE_CHECKING:
    from ..evaluation import Comparison
    from .contestants import Contestants

Policies = Annotated[
    list[str] | None,
    Argument(
        metavar="[POLICY]...",
        help="A run, a folder of runs, a baseline's name, or module:function. Unless a baseline "
        "is named, the usual ones are added.",
    ),
]
Env = Annotated[str | None, Option(help=f"Default: the first run's, or {options.DEFAULT_ENV}.")]
Takes = Annotated[str, Option(help="What module:function is called with: observation or frame.")]
TimeLimit = Annotated[float, Option(help="Seconds per frame for the search for the optimum.")]

_FILES = ("results.csv", "results.json", "scores.png", "learning_curves.png")


@options.with_env_flags()
def evaluate(
    policies: Policies = None,
    env: Env = None,
    takes: Takes = "observation",
    episodes: options.Episodes = None,
    seed: options.FrameSeed = 0,
    time_limit: TimeLimit = 10.0,
    *,
    flags: dict[str, str],
    as_json: options.Json = False,
) -> None:
    """Score policies against the optimum."""
    _print(_compare(locals())[1], as_json, detailed=False)


@options.with_env_flags()
def benchmark(
    policies: Policies = None,
    env: Env = None,
    takes: Takes = "observation",
    against: Annotated[
        str | None, Option(help="The policy to take paired differences from. Default: the optimum.")
    ] = None,
    out: Annotated[
        Path | None, Option(help="A folder for the CSV, the JSON and the plots.")
    ] = None,
    episodes: options.Episodes = None,
    seed: options.FrameSeed = 0,
    time_limit: TimeLimit = 10.0,
    *,
    flags: dict[str, str],
    csv: options.Csv = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Compare policies on the same frames, with paired differences and statistics over seeds."""
    from ..evaluation.results import RESULTS_FORMAT

    target = options.CsvTarget(csv, as_json, overwrite)
    refuse_existing([out / name for name in _FILES] if out else [], overwrite)
    contestants, comparison = _compare(locals())
    table = csv_text(comparison.rows() + comparison.seed_rows(), RESULTS_FORMAT)
    if not target.prints:
        _print(comparison, as_json, detailed=True)
    target.write(table)
    if out:
        write_atomically(out / "results.csv", table)
        write_atomically(out / "results.json", json_text(comparison.to_dict()))
        _draw(contestants, comparison, out)
        print(f"Wrote the results and plots to {out}", file=sys.stderr)


def _compare(given: dict[str, Any]) -> tuple["Contestants", "Comparison"]:
    from ..evaluation import Comparison, Evaluator
    from .contestants import Contestants

    seed, against = given["seed"], given.get("against")
    keywords = options.env_keywords(given["flags"])
    field = Contestants(given["policies"] or [], given["env"], keywords, given["takes"], seed)
    evaluator = Evaluator(field.config, given["episodes"], seed, given["time_limit"])
    names = [policy.name for policy in field.policies]
    if against is not None and (against := against.rstrip("/")) not in names:
        raise unknown("--against policy", against, names)
    results = evaluator.evaluate_all(field.policies, progress=True)
    groups = {label: runs for label, runs in field.groups.items() if len(runs) > 1}
    return field, Comparison(
        field.env,
        field.keywords,
        field.config.num_users,
        evaluator.episodes,
        seed,
        results,
        against,
        groups,
    )


def _print(comparison: "Comparison", as_json: bool, detailed: bool) -> None:
    if as_json:
        sys.stdout.write(json_text(comparison.to_dict()))
    else:
        show(*comparison.tables(detailed))


def _draw(contestants: "Contestants", comparison: "Comparison", out: Path) -> None:
    from ..agents.run_folder import RunFolder
    from ..drawing.style import save
    from ..report.results import learning_curves_figure, scores_figure

    save(scores_figure(comparison), out / "scores.png")
    curves: dict[str, list[Any]] = {}
    for label, names in contestants.groups.items():
        for name in filter(contestants.runs.__contains__, names):
            points = RunFolder(name).curve()
            line = [point.steps for point in points], [point.validation for point in points]
            curves.setdefault(label, []).append(line)
    if curves:
        metric = comparison.results[0].yardstick.main
        save(learning_curves_figure(curves, metric), out / "learning_curves.png")
    else:
        (out / "learning_curves.png").unlink(missing_ok=True)  # left by the results just replaced
