"""The function `benchmark`, which compares policies at each setting of a grid or of a suite."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..envs.grid import grid
from ..envs.registry import (
    DEFAULT_ENV,
    ENV_IDS,
    bare_id,
    is_built_in_id,
    keywords_for,
    stored_config,
)
from ..evaluation import Comparison, Evaluation, Evaluator
from ..evaluation.call_keywords import function_keywords, split_interval_method
from ..evaluation.episodes import TimeLimit
from ..evaluation.evaluator import checked_seed
from ..evaluation.given_env import GivenEnv, Wrap, id_or_config, read_env
from ..evaluation.learning_curve import by_method
from ..evaluation.method_set import MethodSet, method_to_compare_with
from ..evaluation.naming import math_labels_of
from ..evaluation.policies import Policy, check_takes
from ..evaluation.policy_results import warn_of_notes
from ..evaluation.randomness import generators_restored
from ..evaluation.suites import SUITES, Suite, suite_env_seeds
from ..files.units import rounded
from ..model.checks import one_of, whole_number
from ..model.sharing import has_degradation
from ..problems import PROBLEMS, RATE
from ..problems.keywords import for_sharing_axis, is_scenario_number, takes_sharing
from ..tables.html import html_of
from ..terminal import as_text
from .axes import axes_of, named_settings
from .benchmark_methods import BenchmarkMethods
from .folder import only_writer, write_folder
from .outcomes import Outcome, Outcomes
from .playing import Result, play_method_sets
from .runs import Run
from .tables import terminal_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOT_REACHED = "The benchmark stopped before it had finished."


class Benchmark(Outcomes):
    """The results of `benchmark`, which compares policies at one or more settings.

    You can print it, `plot` it, `save` it, or get its numbers with `rows`. Iterating over it, or
    indexing it by number, gives each setting's `Comparison`.
    """

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the results to `folder`, in the forms that a paper needs.

        These are the numbers, the tables, the plots with their captions, the parameter table, a
        paragraph on the method, and BibTeX. docs/results.md lists the files. If one cannot be
        written, the folder stays as it was.

        Raises:
            FileExistsError: if the folder contains results already, unless `overwrite` is set.
        """
        with only_writer(Path(folder)):
            write_folder(self, Path(folder), overwrite)

    def plot(self, name: str | None = None) -> "Figure":
        """Return one of the plots that `save` writes, as a Matplotlib figure.

        You can change the figure and call its `savefig`. It has no title, but an attribute
        `caption`. `save` splits a tall plot into pages, whereas this method returns it whole.

        Args:
            name: the plot to draw. It is the name of a metric such as "objective", "cdf" for the
                distribution of the objective per frame, "learning_curves", or "trade_off" if
                `energy_weight` was given several values. The default is the main metric.
        """
        from .figures import plot  # Matplotlib is slow to import

        return plot(self, name)

    def __str__(self) -> str:
        return as_text(terminal_tables(self))

    def _repr_html_(self) -> str:
        return html_of(terminal_tables(self))


def benchmark(
    policies: Any = None,
    env_id: Any = None,
    *,
    suite: str | None = None,
    against: str | None = None,
    takes: str = "observation",
    wrap: Wrap = None,
    episodes: int | None = None,
    seed: int | None = None,
    time_limit: TimeLimit = "auto",
    interval_method: str | None = None,
    jobs: int | None = None,
    progress: bool = False,
    **keywords: Any,
) -> Benchmark:
    """Compare policies at each setting of a grid or of a suite, as `mec-gym benchmark` does.

    Args:
        policies: a policy, a list, or a mapping from names to policies. Each is anything that
            `evaluate` accepts, a `Method`, a list of policies (one per training seed) or a folder
            of runs. Unless one is a baseline, the usual baselines are added.
        env_id: an env id, a list of ids of one problem, or an env as in `evaluate`. By default
            it is the env that the first stored run among `policies` was trained on, with its
            keywords. Without such a run it is MecRateCell-v0.
        suite: a name in `SUITES`, such as "rate". A suite has fixed settings and its own frames,
            so it cannot be combined with `env_id`, `episodes`, `seed` or the env's keywords.
        against: the policy or method to take paired differences from. By default, the optimum.
        takes, wrap, episodes, seed, time_limit, interval_method, progress: as in `evaluate`.
        jobs: the number of processes that score settings in parallel. By default there is one per
            CPU core, if there is enough work. The results do not depend on it.
        **keywords: the env's keywords, and further parameters of a `wrap` or of a
            `Method.per_setting` function. A list, as in `num_users=[5, 10, 20]` or
            `bandwidth=[5e6, 1e7]`, is an axis of the grid: the policies are scored at each of its
            values. Several axes give every combination. `scenario={"urban": a, "rural": b}` names
            the values of that axis.

    Returns:
        A `Benchmark`. A policy that cannot run at some of the settings is marked "not run" there.
    """
    job = BenchmarkJob(
        policies,
        env_id,
        keywords,
        suite=suite,
        against=against,
        takes=takes,
        wrap=wrap,
        episodes=episodes,
        seed=seed,
        time_limit=time_limit,
        interval_method=interval_method,
    )
    return job.run(jobs, progress)


class BenchmarkJob:
    """A benchmark whose arguments are checked, and whose results can be read while it runs.

    The arguments are those of `benchmark`.
    """

    @generators_restored()
    def __init__(
        self,
        policies: Any,
        env_id: Any,
        keywords: dict[str, Any],
        *,
        suite: str | None,
        against: str | None,
        takes: str,
        wrap: Wrap,
        episodes: int | None,
        seed: int | None,
        time_limit: TimeLimit,
        interval_method: str | None = None,
    ) -> None:
        seeded = checked_seed(0 if seed is None else seed)
        check_takes(takes)
        methods = BenchmarkMethods(policies, seeded, time_limit)
        ids = [] if env_id is None else axes_of({"env": env_id})["env"]
        fixed = None if suite is None else SUITES[suite := one_of("suite", suite, SUITES)]
        about = methods.entries, wrap, ids if fixed is None else [x.env for x in fixed.settings]
        intervals, passed_on = split_interval_method(interval_method, *about)
        keywords = keywords | passed_on
        own = function_keywords(keywords, *about)
        given = {k: x for k, x in ({"env": env_id} | keywords).items() if x is not None or k in own}
        axes = axes_of(given)
        points = list(grid(axes))
        models = [] if "sharing" in own else axes.get("sharing", [])
        if fixed is None:
            bare, picked = _grid_envs(points, own, methods, len(ids) < 2, models)
            counts = [episodes] * len(bare)
        else:
            chosen = {"env_id": env_id, "episodes": episodes, "seed": seed} | keywords
            if names := [name for name in chosen if chosen[name] is not None and name not in own]:
                left = ", ".join(names)
                raise ValueError(f"A suite fixes its settings and frames: leave out {left}")
            bare, picked = _suite_envs(fixed, points, methods)
            counts = [setting.episodes for setting in fixed.settings for _ in points]

        envs, evaluators, outcomes = [], [], []
        for (each, labels), count in zip(named_settings(bare, given, axes), counts, strict=True):
            envs.append(env := each.played(takes, wrap))
            evaluator = Evaluator(env.config, count, seeded, time_limit, intervals)
            evaluators.append(evaluator)
            if suite:
                evaluator.env_seeds = suite_env_seeds(evaluator.episodes)
                if env.config is not each.config:
                    raise ValueError("A suite fixes its frames: leave the TimeLimit out of wrap")
            comparison = Comparison.at(env.config, evaluator.episodes, seeded, [], env.extras)
            outcomes.append(Outcome(comparison, {}, names=labels))
        if len(axes.get("degradation", ())) > 1:
            for outcome, point in zip(outcomes, grid(axes), strict=True):
                if outcome.config.server.fixed_degradation is not None:
                    outcome.unused = {"degradation": point["degradation"]}
        self._evaluators, self._method_sets = evaluators, methods.method_sets(envs, picked)
        self._runs_picked = len(picked[0])
        self._against = method_to_compare_with(against, self._method_sets)

        of_axes = [label for values in keywords.values() for label in math_labels_of(values)]
        curves = by_method((method_set.curves for method_set in self._method_sets), envs[0].config)
        for outcome, method_set in zip(outcomes, self._method_sets, strict=True):
            outcome.comparison.curves = by_method([method_set.curves], outcome.config)
            outcome.comparison.aliases = method_set.aliases
            outcome.comparison.math_labels = (*methods.math_labels, *of_axes)
        self._empty = Benchmark(outcomes, tuple(x for x in axes if axes[x][1:]), suite, curves)
        self._results: list[dict[str, Result]] = [{} for _ in outcomes]

    @generators_restored()
    def run(
        self, jobs: int | None, progress: bool, on_result: Callable[[], None] = lambda: None
    ) -> Benchmark:
        """Score all policies. `on_result` is called after each policy at each setting."""
        jobs = None if jobs is None else whole_number("jobs", jobs, 1, 4096)
        labels = [self._empty.setting_label(outcome) for outcome in self._empty.outcomes]
        results = play_method_sets(self._evaluators, self._method_sets, labels, jobs, progress)
        with closing(results):
            for index, name, result in results:
                self._results[index][name] = result
                if isinstance(result, ValueError):
                    if len(labels) == 1:
                        raise result
                    warnings.warn(f"{name} was not run at {labels[index]}. {result}", stacklevel=4)
                on_result()
        finished = self._benchmark(has_ended=True)
        warn_of_notes(finished.all_results, stacklevel=5)
        return finished

    def only_policy(self) -> tuple[Evaluator, Policy]:
        """The evaluator of a job at one setting, and the one policy that was named for it."""
        (evaluator,), (method_set,) = self._evaluators, self._method_sets
        first, names = next(iter(method_set.methods.items()))
        if first in method_set.not_run:
            raise ValueError(f"{first} was not run. {method_set.not_run[first]}")
        if (count := max(len(names), self._runs_picked)) > 1:
            raise ValueError(f"{count} policies were named, but only one is possible. Name one.")
        return evaluator, method_set.policies[0]

    def so_far(self) -> Benchmark:
        """The results that are known by now. All other policies are marked as not run."""
        return self._benchmark(has_ended=False)

    def _benchmark(self, has_ended: bool) -> Benchmark:
        settings = zip(self._empty.outcomes, self._method_sets, self._results, strict=True)
        outcomes = [
            _filled(outcome, method_set, dict(results), self._against, has_ended)
            for outcome, method_set, results in settings
        ]
        return replace(self._empty, outcomes=outcomes)


def _filled(
    empty: Outcome,
    method_set: MethodSet,
    results: dict[str, Result],
    against: str | None,
    has_ended: bool,
) -> Outcome:
    """A copy of the `empty` outcome that contains these results.

    Once the benchmark has ended, a method with a failed seed is marked as not run as a whole.
    Before that, its finished seeds are kept, and only the other seeds are marked as not run.
    """
    scored = {name: each for name, each in results.items() if isinstance(each, Evaluation)}
    methods, not_run = dict(method_set.methods), dict(method_set.not_run)
    for method, names in method_set.methods.items():
        missing = {
            name: str(results.get(name, _NOT_REACHED)) for name in names if name not in scored
        }
        if missing and (has_ended or len(missing) == len(names)):
            methods[method], not_run[method] = [], next(iter(missing.values()))
        else:
            methods[method] = [name for name in names if name in scored]
            not_run |= missing
    kept = {name for names in methods.values() for name in names}
    groups = {method: names for method, names in methods.items() if len(names) > 1}
    compared_with = against
    if against not in kept and against not in groups:  # a method with one run: use that run
        compared_with = next(iter(methods.get(against or "", ())), None)
    in_order = [scored[policy.name] for policy in method_set.policies if policy.name in kept]
    comparison = replace(
        empty.comparison, results=in_order, against=compared_with, seed_groups=groups, gaps=not_run
    )
    return Outcome(comparison, methods, against, empty.names, empty.unused)


def _suite_envs(
    suite: Suite, extras: Sequence[Mapping[str, Any]], methods: BenchmarkMethods
) -> tuple[list[GivenEnv], list[list[Run]]]:
    """The env of each suite setting with each of `extras`, and the runs to score on each."""
    for setting in suite.settings:
        if setting.env in ENV_IDS and not is_built_in_id(setting.env):
            raise ValueError(
                f"The suite needs the built-in {setting.env}, but you have registered an env of "
                "your own under that id. Give your env another id."
            )
    settings = [read_env(setting.env, dict(setting.keywords)) for setting in suite.settings]
    envs = [replace(env, extras=each) for env in settings for each in extras]
    wanted = [{"env": env.config.env_id, **env.config.values} for env in envs]
    return envs, [methods.runs_for(each, may_lack=True) for each in wanted]


def _grid_envs(
    points: list[dict[str, Any]],
    own: list[str],
    methods: BenchmarkMethods,
    is_one_env: bool,
    models: Sequence[Any],
) -> tuple[list[GivenEnv], list[list[Run]]]:
    """The env of each point of the grid, and the stored runs to score on each.

    Keywords that are not given are taken from the first stored run. That is not done if several
    envs are compared, since only one of them would get these keywords.

    Args:
        points: the keywords of each setting, including `env`.
        own: the keywords that are for the user's own functions, such as `wrap`.
        methods: the policies of the benchmark.
        is_one_env: whether at most one env was given.
        models: the values of `sharing`.
    """
    extras = [{name: given.pop(name) for name in own if name in given} for given in points]
    read: dict[int, GivenEnv] = {}  # the user's envs, whose settings no run changes
    for index, given in enumerate(points):
        if models:
            known = keywords_for([id_or_config(given.get("env"))])
            points[index] = given = for_sharing_axis(given, models, known)
        if not isinstance(given.get("env", ""), str):
            read[index] = env = read_env(given.pop("env"), dict(given))
            given.update(env.config.keywords, env=env.config.env_id)
    picked = [methods.runs_for(given, may_lack=len(points) > 1) for given in points]
    first = next((run.settings for runs in picked for run in runs), None)
    envs = []
    for index, keywords in enumerate(points):
        name = keywords.pop("env", None)
        if first and is_one_env and bare_id(name or first.env) == bare_id(first.env):
            # If another scenario is given, the stored numbers of the run's scenario are dropped.
            stored = first.env_keywords.items()
            settable = PROBLEMS.get(first.objective, RATE).settable
            kept = {
                k: rounded(x) if isinstance(x, float) else x
                for k, x in stored
                if "scenario" not in keywords or not is_scenario_number(settable.get(k))
            }
            if takes_sharing(settable) and not has_degradation(keywords.get("sharing")):
                kept.pop("degradation", None)
            keywords = kept | keywords
        if name is None and first:
            env = GivenEnv(stored_config(first.env, **keywords))
        else:
            env = read.get(index) or read_env(DEFAULT_ENV if name is None else name, keywords)
        envs.append(replace(env, extras=extras[index]))
    if len({env.config.problem.metrics for env in envs}) > 1:
        raise ValueError(
            f"The envs {', '.join(dict.fromkeys(str(env.config.env_id) for env in envs))} define "
            "different problems, whose results do not fit in one table. Benchmark each by itself."
        )
    return envs, picked
