"""`mec-gym evaluate` and `mec-gym benchmark`."""

import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from .. import report
from ..evaluation.policy_results import ScoringNote
from ..evaluation.results import RESULTS_FORMAT
from ..evaluation.suites import SUITES
from ..files.modules import parameters_of
from ..files.writing import csv_text, json_text, refuse_existing
from ..report.benchmarking import Benchmark, BenchmarkJob
from ..report.folder import only_writer, result_files, write_folder
from ..report.partial_results import PartialResults
from ..report.tables import terminal_tables
from ..terminal import new_console, print_message, show
from . import options
from .env_flags import env_axes, keywords_of_flags, spelled, with_env_flags
from .options import split_list
from .waiting import stoppable

Policies = Annotated[
    list[str] | None,
    Argument(
        metavar="[POLICY]...",
        help="The policies to score. Each is the folder of a training run, a folder of such runs, "
        "pretrained, a baseline's name (see mec-gym list), or your own function, model or Method "
        "as module:name. If no baseline is named, the usual baselines are added.",
    ),
]
Env = Annotated[
    str | None,
    Option(
        metavar="ID",
        help="The env's id (see mec-gym list), or one of your own as module:Id. Default: the env "
        f"that the first run was trained on, or without a run {options.DEFAULT_ENV}.",
    ),
]
Takes = Annotated[
    str,
    Option(
        metavar="WHAT",
        help="The input of your own policy function: observation (the env's observation), frame "
        "(the users' rates and so on, in SI units), or user (one user's observation at a time).",
    ),
]
Wrap = Annotated[
    str | None,
    Option(
        metavar="MODULE:FUNCTION",
        help="A function that adds Gymnasium wrappers to the env. Your own policies are then run "
        "on the wrapped env.",
    ),
]
TimeLimit = Annotated[
    float | None,
    Option(
        metavar="SECONDS",
        help="The time limit of a solver's search on one frame, or of planning one whole episode "
        "in hindsight (with the future known). Default: 10 for a frame, 600 for an episode.",
    ),
]
IntervalMethod = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="How the 95% confidence intervals are computed: t (Student's t, widened for skewed "
        "data) or bootstrap (SciPy's percentile bootstrap). Default: t.",
    ),
]
Against = Annotated[
    str | None,
    Option(
        metavar="POLICY",
        help="The policy, or method with several seeds, that all others are compared with, episode "
        "by episode (paired differences). Default: the optimum.",
    ),
]
SuiteName = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Score on a suite, which is a fixed list of settings and frames, to report results "
        f"that others can compare with. The suites are: {', '.join(SUITES)}. It cannot be combined "
        "with --env, the env's flags, --seed or --episodes.",
    ),
]
Out = Annotated[
    Path | None,
    Option(
        metavar="FOLDER",
        help="Write the results to this folder: CSV, JSON, tables in Markdown and LaTeX, plots "
        "with captions, the parameter table, a paragraph on the method, and BibTeX. If the "
        "benchmark stops early, the results that had finished are kept.",
    ),
]
Jobs = Annotated[
    int | None,
    Option(
        min=1,
        help="The number of processes that score settings in parallel. Default: one per CPU core.",
    ),
]
Seed = Annotated[int | None, Option(help=f"{options.FRAME_SEED_HELP} Default: 0.")]


@with_env_flags()
def evaluate(
    policies: Policies = None,
    env: Env = None,
    takes: Takes = "observation",
    wrap: Wrap = None,
    episodes: options.Episodes = None,
    seed: Seed = None,
    time_limit: TimeLimit = None,
    interval_method: IntervalMethod = None,
    *,
    flags: dict[str, str],
    as_json: options.Json = False,
) -> None:
    """Score policies against the optimum, at one setting.

    Use this for a quick look while you work: it prints one table and writes no file. For several
    settings, paired differences, or tables and plots for a paper, use benchmark.
    """
    warnings.simplefilter("ignore", ScoringNote)  # the output includes these notes
    given = {"takes": takes, "wrap": wrap, "episodes": episodes, "seed": seed}
    job = job_at_one_setting("evaluate", policies, env, flags, time_limit, interval_method, **given)
    (comparison,) = job.run(jobs=1, progress=True)
    if as_json:
        sys.stdout.write(json_text(comparison.to_dict()))
    else:
        show(*comparison.tables())


@with_env_flags()
def benchmark(
    policies: Policies = None,
    env: Env = None,
    suite: SuiteName = None,
    takes: Takes = "observation",
    wrap: Wrap = None,
    against: Against = None,
    out: Out = None,
    episodes: options.Episodes = None,
    seed: Seed = None,
    time_limit: TimeLimit = None,
    interval_method: IntervalMethod = None,
    jobs: Jobs = None,
    *,
    flags: dict[str, str],
    csv: options.Csv = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Compare policies over settings, with tables and plots.

    To score at several values of an env flag, give it a list, as in --num-users 5,10,20,30. This
    works for every env flag except --scenario. --set takes lists too, as in
    --set bandwidth=5MHz,10MHz, for any numeric parameter of the scenario and any parameter of the
    --wrap function or of a Method.per_setting function. Several lists give every combination.

    If you name a sweep's folder, each setting is scored with the runs that were trained on it, and
    their seeds are pooled. For a quick look at one setting, use evaluate.
    """
    chosen: dict[str, Any] = {"env": env, "episodes": episodes, "seed": seed}
    known = keywords_of_flags(flags, [])
    chosen |= {name: text for name, text in flags.items() if name in known}
    if suite is not None and (fixed := [spelled(k, v) for k, v in chosen.items() if v is not None]):
        raise ValueError(f"--suite fixes the settings and the frames: leave out {', '.join(fixed)}")
    target, axes = options.CsvTarget(csv, as_json, overwrite), _axes(env, flags)
    if not target.prints:  # the other outputs have the notes
        warnings.simplefilter("ignore", ScoringNote)
    given = {"takes": takes, "wrap": wrap, "episodes": episodes, "seed": seed}
    new_job = partial(
        _job, policies, axes, time_limit, interval_method, suite=suite, against=against, **given
    )
    if out is None:
        with stoppable("Nothing was written."):
            result = new_job().run(jobs, progress=True)
    else:
        files = result_files(out, bool(suite) or any(len(each) > 1 for each in axes.values()))
        with stoppable(""), only_writer(out):
            refuse_existing(files, overwrite)
            result = _run_into(out, new_job(), jobs, has_earlier=any(map(Path.exists, files)))
    target.write(csv_text(result.rows(), RESULTS_FORMAT))
    if as_json:
        sys.stdout.write(json_text(result.to_dict()))
    elif not target.prints:
        _show_tables(result)
    if failed := _failed(result):
        print_message(f"Error: {', '.join(failed)} could not run at any setting")
        raise Exit(1)


def _run_into(out: Path, job: BenchmarkJob, jobs: int | None, has_earlier: bool) -> Benchmark:
    """Run the job and write its folder. Whatever stops it, the finished results are kept."""
    kept = PartialResults(out, job.so_far, has_earlier)
    if has_earlier:
        print_message(
            f"{out} stays unchanged until the new results are complete. "
            f"Until then they are saved in {kept.folder}."
        )
    try:
        try:
            result = job.run(jobs, progress=True, on_result=kept.update)
        finally:
            kept.stop()
        folder = kept.folder if _failed(result) else out
        try:
            write_folder(result, folder, overwrite=True, progress=True)
        except OSError:
            _show_tables(result)  # so that the numbers are not lost
            raise
    except BaseException:
        if kept.is_saved:
            print_message(f"The results that had finished are in {kept.folder}.")
        raise
    if folder == out:
        kept.discard()
    print_message(f"Wrote the results, tables and plots to {folder}")
    return result


def _failed(result: Benchmark) -> list[str]:
    """The methods that ran at no setting."""
    return [m for m in result.methods if all(m in each.not_run for each in result.outcomes)]


def _show_tables(result: Benchmark) -> None:
    console = new_console()
    show(*terminal_tables(result, console.width if console.is_terminal else 400))


def _job(
    policies: Any, axes: dict[str, Any], limit: float | None, intervals: str | None, **rest: Any
) -> BenchmarkJob:
    keywords = {name: values for name, values in axes.items() if name != "env"}
    seconds = seconds_or_default(limit)
    return BenchmarkJob(
        policies, axes.get("env"), keywords, time_limit=seconds, interval_method=intervals, **rest
    )


def job_at_one_setting(
    command: str,
    policies: Any,
    env: str | None,
    flags: dict[str, str],
    time_limit: float | None,
    interval_method: str | None,
    **rest: Any,
) -> BenchmarkJob:
    """The job of a command that takes one value of each flag."""
    axes = _axes(env, flags)
    for name, values in axes.items():
        if len(values) > 1:
            flag = spelled(name, flags.get(name, ""))
            raise ValueError(f"{command} takes one value of {flag}. For a list, use benchmark.")
    return _job(policies, axes, time_limit, interval_method, suite=None, against=None, **rest)


def seconds_or_default(time_limit: float | None) -> Any:
    """Convert --time-limit to the `time_limit` argument of `mec_gym.evaluate`."""
    return "auto" if time_limit is None else time_limit


def _axes(env: str | None, flags: dict[str, str]) -> dict[str, Any]:
    # A user's own function may have a parameter named interval_method, so that name is allowed.
    for name in flags.keys() & {"env", *parameters_of(report.benchmark)} - {"interval_method"}:
        raise ValueError(f"--set is for the keywords of the env and of --wrap, not for {name}")
    envs = [] if env is None else split_list("--env", [env], str)
    return ({} if env is None else {"env": envs}) | env_axes(flags, envs)
