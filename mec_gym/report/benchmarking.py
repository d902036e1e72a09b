"""`benchmark`: `compare` at each setting of a grid or of a suite."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..envs.grid import grid
from ..envs.registry import DEFAULT_ENV, bare_id, stored_config
from ..evaluation import Comparison, Evaluation, Evaluator
from ..evaluation.episodes import TimeLimit
from ..evaluation.evaluator import MAX_SEED
from ..evaluation.given_env import GivenEnv, Wrap, read_env, wrap_keywords
from ..evaluation.learning_curve import by_method
from ..evaluation.naming import wraps_of
from ..evaluation.policies import check_takes
from ..evaluation.randomness import generators_restored
from ..evaluation.results import warn_of_notes
from ..evaluation.suites import SUITES, Suite, suite_env_seeds
from ..model.checks import one_of, unknown, whole_number
from ..problems import all_keywords
from ..problems.keywords import is_of_scenario
from ..tables.html import html_of
from ..terminal import as_text
from .axes import axes_of, named_settings
from .contestants import Contestants, Field
from .folder import write_folder
from .outcomes import Outcome, Outcomes
from .playing import Scores, play_fields
from .runs import Run
from .tables import terminal_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Benchmark(Outcomes):
    """Policies compared at each of some settings. Print, `plot` or `save` it, or take its `rows`.

    Iterating over it, or indexing it by number, gives each setting's `Comparison`.
    """

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write results.csv, results.json, table.md, table.tex and the plots to `folder`.

        Raises:
            FileExistsError: if it holds results already, unless `overwrite` is set.
        """
        write_folder(self, Path(folder), overwrite)

    def plot(self, name: str | None = None) -> "Figure":
        """A Matplotlib figure, as `save` writes it. Change it as you like, and call its `savefig`.

        Args:
            name: a metric such as "objective", "cdf" for the distribution of the objective per
                frame, "learning_curves", or over `energy_weight` "trade_off". By default the main
                metric.
        """
        from .figures import plot  # Matplotlib is slow to import

        return plot(self, name)

    def __str__(self) -> str:
        return as_text(terminal_tables(self))

    def _repr_html_(self) -> str:
        return html_of(terminal_tables(self))


@generators_restored()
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
    jobs: int | None = None,
    progress: bool = False,
    **keywords: Any,
) -> Benchmark:
    """Compare policies at each setting of a grid or of a suite, as `mec-gym benchmark` does.

    Args:
        policies: a policy, a list, or a mapping from names to policies. Each is what `evaluate`
            takes, a `Method`, a list of seeds or a folder of runs. Unless one is a baseline, the
            usual baselines are added.
        env_id: an env id, a list of ids of one problem, or an env as in `evaluate`. By default
            that of the first run, with its keywords, or else MecRateCell-v0.
        suite: a name in `SUITES`, such as "rate": fixed settings on frames of their own. It
            excludes `env_id`, `episodes`, `seed` and the env's keywords.
        against: the policy or method to take paired differences from. By default, the optimum.
        takes, wrap, episodes, seed, time_limit, progress: as in `evaluate`.
        jobs: how many processes share the settings. By default one per core, if there is enough to
            do. The numbers do not depend on it.
        **keywords: the env's, and further parameters of a `wrap`. A list is an axis, as in
            `num_users=[5, 10, 20]` or `bandwidth=[5e6, 1e7]`, and several axes give every
            combination. `scenario={"urban": a, "rural": b}` names the values of that axis.

    Returns:
        A `Benchmark`. Where a policy cannot run at some of the settings, it has a marked gap.
    """
    seeded = whole_number("seed", 0 if seed is None else seed, 0, MAX_SEED)
    jobs = None if jobs is None else whole_number("jobs", jobs, 1, 4096)
    check_takes(takes)
    contestants = Contestants(policies, seeded, time_limit)
    ids = [] if env_id is None else axes_of({"env": env_id})["env"]
    own = wrap_keywords(keywords, wraps_of(contestants.entries, wrap), ids)
    given = {k: x for k, x in ({"env": env_id} | keywords).items() if x is not None or k in own}
    axes = axes_of(given)
    points = list(grid(axes))
    if suite is None:
        bare, picked = _grid_envs(points, own, contestants, len(ids) < 2)
        counts = [episodes] * len(bare)
    else:
        fixed = SUITES[suite := one_of("suite", suite, SUITES)]
        chosen = {"env_id": env_id, "episodes": episodes, "seed": seed} | keywords
        if names := [name for name in chosen if chosen[name] is not None and name not in own]:
            raise ValueError(f"A suite fixes its settings and frames: leave out {', '.join(names)}")
        bare, picked = _suite_envs(fixed, points, contestants)
        counts = [setting.episodes for setting in fixed.settings for _ in points]

    envs, evaluators, outcomes = [], [], []
    for (each, labels), count in zip(named_settings(bare, given, axes), counts, strict=True):
        envs.append(env := each.played(takes, wrap))
        evaluators.append(evaluator := Evaluator(env.config, count, seeded, time_limit))
        if suite:
            evaluator.env_seeds = suite_env_seeds(evaluator.episodes)
            if env.config is not each.config:
                raise ValueError("A suite fixes its frames: leave the TimeLimit out of wrap")
        comparison = Comparison.at(env.config, evaluator.episodes, seeded, [], env.extras)
        outcomes.append(Outcome(comparison, {}, names=labels))
    fields = contestants.fields(envs, picked)
    rival = None if against is None else _rival(against, fields)

    curves = by_method((field.curves for field in fields), envs[0].config)
    for outcome, field in zip(outcomes, fields, strict=True):
        outcome.comparison.curves = by_method([field.curves], outcome.config)
    result = Benchmark(outcomes, tuple(name for name in axes if axes[name][1:]), suite, curves)
    played = play_fields(evaluators, fields, [*map(result.setting_label, outcomes)], jobs, progress)
    for outcome, field, scores in zip(outcomes, fields, played, strict=True):
        _fill(outcome, field, scores, rival)
    warn_of_notes([each for comparison in result for each in comparison.results], stacklevel=4)
    return result


def _rival(against: str, fields: Sequence[Field]) -> str:
    methods = [name for field in fields for name, seeds in field.methods.items() if seeds]
    names = {name: name for name in methods + [name for field in fields for name in field.policies]}
    known = {short: name for field in fields for short, name in field.aliases.items()} | names
    if against not in names and (gaps := [f.gaps[against] for f in fields if against in f.gaps]):
        raise ValueError(f"against names {against}, which runs at no setting. {gaps[0]}")
    if (name := known.get(against, known.get(str(against).rstrip("/")))) not in names:
        raise unknown("--against policy", against, names)
    return str(name)


def _fill(outcome: Outcome, field: Field, scores: Scores, against: str | None) -> None:
    for method, names in field.methods.items():
        if failures := [scores[name] for name in names if isinstance(scores[name], ValueError)]:
            field.leave_gap(method, failures[0])
    outcome.methods, outcome.against = field.methods, against
    kept = {name for names in field.methods.values() for name in names}
    comparison = outcome.comparison
    results = (scores[name] for name in field.policies if name in kept)
    comparison.results = [each for each in results if isinstance(each, Evaluation)]
    comparison.seed_groups = {each: runs for each, runs in field.methods.items() if len(runs) > 1}
    comparison.gaps = field.gaps
    if against in kept or against in comparison.seed_groups:
        comparison.against = against
    else:  # a recipe may have one run here, under its own name
        comparison.against = next(iter(field.methods.get(against or "", ())), None)


def _suite_envs(
    suite: Suite, extras: Sequence[Mapping[str, Any]], contestants: Contestants
) -> tuple[list[GivenEnv], list[list[Run]]]:
    """A suite's settings with each of `extras`, and the runs to score at each."""
    settings = [read_env(setting.env, dict(setting.keywords)) for setting in suite.settings]
    envs = [replace(env, extras=each) for env in settings for each in extras]
    wanted = [{"env": env.config.env_id, **env.config.values} for env in envs]
    return envs, [contestants.runs_for(each, may_lack=True) for each in wanted]


def _grid_envs(
    points: list[dict[str, Any]], own: list[str], contestants: Contestants, is_one_env: bool
) -> tuple[list[GivenEnv], list[list[Run]]]:
    """The same for these keywords, with `env`, of which `own` are for wrap functions.

    The first run fills in the rest, but along an axis of envs none takes what the others lack.
    """
    extras = [{name: given.pop(name) for name in own if name in given} for given in points]
    read: dict[int, GivenEnv] = {}  # the user's envs, whose settings no run changes
    for index, given in enumerate(points):
        if not isinstance(given.get("env", ""), str):
            read[index] = env = read_env(given.pop("env"), dict(given))
            given.update(env.config.keywords, env=env.config.env_id)
    picked = [contestants.runs_for(given, may_lack=len(points) > 1) for given in points]
    first = next((run.settings for runs in picked for run in runs), None)
    envs = []
    for index, keywords in enumerate(points):
        name = keywords.pop("env", None)
        if first and is_one_env and bare_id(name or first.env) == bare_id(first.env):
            stored = first.env_keywords.items()  # whose scenario's numbers go with that scenario
            kept = {
                k: x
                for k, x in stored
                if "scenario" not in keywords or not is_of_scenario(all_keywords().get(k))
            }
            keywords = kept | keywords
        if name is None and first:
            env = GivenEnv(stored_config(first.env, **keywords))
        else:
            env = read.get(index) or read_env(DEFAULT_ENV if name is None else name, keywords)
        envs.append(replace(env, extras=extras[index]))
    if len({env.config.problem.metrics for env in envs}) > 1:
        raise ValueError(
            f"The envs {', '.join(dict.fromkeys(str(env.config.env_id) for env in envs))} pose "
            "different problems, whose results fit in no one table. Benchmark each by itself."
        )
    return envs, picked
