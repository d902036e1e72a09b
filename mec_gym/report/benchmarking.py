"""`benchmark`: `compare` at each setting of a grid or of a suite."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..agents.runs.folder import CURVE, RunFolder
from ..envs.grid import axis, check_grid, grid
from ..envs.registry import DEFAULT_ENV, bare_id, stored_config
from ..evaluation import Comparison, Evaluation, Evaluator
from ..evaluation.episodes import TimeLimit
from ..evaluation.evaluator import MAX_SEED
from ..evaluation.given_env import GivenEnv, Wrap, read_env
from ..evaluation.policies import check_takes
from ..evaluation.randomness import generators_restored
from ..evaluation.scoring import warn_of_notes
from ..evaluation.suites import SUITES, Suite, suite_env_seeds
from ..model.checks import one_of, unknown, whole_number
from ..problems import Problem, all_keywords
from ..terminal import as_text
from .contestants import Contestants, Field, Run
from .folder import write_folder
from .outcomes import Curve, Outcome, Outcomes, value_label
from .playing import Scores, play_fields
from .tables import terminal_tables

MAX_SETTINGS = 1000


class Benchmark(Outcomes):
    """Policies compared at each of some settings. Print it, `save` it, or take its `rows`.

    Iterating over it, or indexing it by number, gives each setting's `Comparison`.
    """

    def save(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write results.csv, results.json, table.md, table.tex and the plots to `folder`.

        Raises:
            FileExistsError: if it holds results already, unless `overwrite` is set.
        """
        write_folder(self, Path(folder), overwrite)

    def __str__(self) -> str:
        return as_text(terminal_tables(self))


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
            takes, or a folder of runs. Unless one is a baseline, the usual baselines are added.
        env_id: an env id, a list of ids of one problem, or an env as in `evaluate`. By default
            that of the first run, with its keywords, or else MecRateCell-v0.
        suite: "rate", "energy", "queue" or "network": fixed settings on frames of their own. It
            excludes `env_id`, `episodes`, `seed` and the env's keywords.
        against: the name of the policy to take paired differences from. By default, the optimum.
        takes, wrap, episodes, seed, time_limit, progress: as in `evaluate`.
        jobs: how many processes share the settings. By default one per core, if there is enough to
            do. The numbers do not depend on it.
        **keywords: the env's. A list is an axis, as in `num_users=[5, 10, 20]`, and several axes
            give every combination.

    Returns:
        A `Benchmark`. Where a policy cannot run at some of the settings, it has a marked gap.
    """
    given = {name: each for name, each in ({"env": env_id} | keywords).items() if each is not None}
    if suite is not None:
        fixed = SUITES[suite := one_of("suite", suite, SUITES)]
        chosen = {"env_id": env_id, "episodes": episodes, "seed": seed} | keywords
        if names := [name for name, value in chosen.items() if value is not None]:
            raise ValueError(f"A suite fixes its settings and frames: leave out {', '.join(names)}")
    seed = whole_number("seed", 0 if seed is None else seed, 0, MAX_SEED)
    jobs = None if jobs is None else whole_number("jobs", jobs, 1, 4096)
    check_takes(takes)
    contestants, axes = Contestants(policies, seed, time_limit), _axes_of(given)
    bare, picked = _suite_envs(fixed, contestants) if suite else _grid_envs(axes, contestants)
    envs, evaluators = [], []
    for index, each in enumerate(bare):
        envs.append(env := each.played(takes, wrap))
        count = fixed.settings[index].episodes if suite else episodes
        evaluators.append(evaluator := Evaluator(env.config, count, seed, time_limit))
        if suite:
            evaluator.env_seeds = suite_env_seeds(evaluator.episodes)
            if env.config is not each.config:
                raise ValueError("A suite fixes its frames: leave the TimeLimit out of wrap")
    fields = contestants.fields(envs, picked)
    against = None if against is None else _rival(against, fields)

    result = Benchmark(
        [
            Outcome(
                each.config, Comparison.at(each.config, each.episodes, seed, []), {}, {}, against
            )
            for each in evaluators
        ],
        tuple(name for name, values in axes.items() if len(values) > 1),
        suite,
        _curves(contestants.labels, envs[0].config.problem),
    )
    labels = [result.setting_label(outcome) for outcome in result.outcomes]
    played = play_fields(evaluators, fields, labels, jobs, progress)
    for outcome, field, scores in zip(result.outcomes, fields, played, strict=True):
        _fill(outcome, field, scores)
    warn_of_notes([each for comparison in result for each in comparison.results], stacklevel=4)
    return result


def _rival(against: str, fields: Sequence[Field]) -> str:
    names = {name: name for field in fields for name in field.policies}
    known = {short: name for field in fields for short, name in field.aliases.items()} | names
    if (name := known.get(against, known.get(against.rstrip("/")))) is None:
        raise unknown("--against policy", against, names)
    return name


def _fill(outcome: Outcome, field: Field, scores: Scores) -> None:
    for method, names in field.methods.items():
        if failures := [scores[name] for name in names if isinstance(scores[name], ValueError)]:
            field.leave_gap(method, failures[0])
    outcome.methods, outcome.gaps = field.methods, field.gaps
    kept = {name for names in field.methods.values() for name in names}
    comparison = outcome.comparison
    results = (scores[name] for name in field.policies if name in kept)
    comparison.results = [each for each in results if isinstance(each, Evaluation)]
    comparison.against = outcome.against if outcome.against in kept else None
    comparison.seed_groups = {each: runs for each, runs in field.methods.items() if len(runs) > 1}


def _curves(labels: Mapping[Run, str], problem: Problem) -> dict[str, list[Curve]]:
    """By recipe, and where a recipe was trained on several settings, by setting too."""
    curves: dict[str, list[Curve]] = defaultdict(list)
    for run, label in labels.items():
        peers = [peer.identity for peer in labels if labels[peer] == label]
        for key in ("env", *all_keywords()):
            if any(peer.get(key) != run.identity.get(key) for peer in peers):
                label += f", {value_label(problem, key, run.identity.get(key))}"
        folder = RunFolder(run.path)
        if (folder.path / CURVE).exists() and (points := folder.curve()):
            curves[label].append(([p.steps for p in points], [p.validation for p in points]))
    return dict(curves)


def _axes_of(given: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Each keyword's values, once each and in order. A lone value is a list of one."""
    axes = {}
    for name, value in given.items():
        is_list = isinstance(value, list | tuple | range) or np.ndim(value) > 0
        axes[name] = axis(name, value if is_list else [value], MAX_SETTINGS)
    check_grid(axes.values(), MAX_SETTINGS, "benchmark", "settings")
    return axes


def _suite_envs(suite: Suite, contestants: Contestants) -> tuple[list[GivenEnv], list[list[Run]]]:
    """A suite's settings, which no run's own keywords change, and the runs to score at each."""
    envs = [read_env(setting.env, dict(setting.keywords)) for setting in suite.settings]
    wanted = [{"env": env.config.env_id, **env.config.values} for env in envs]
    return envs, [contestants.runs_for(each, may_lack=True) for each in wanted]


def _grid_envs(
    axes: Mapping[str, Sequence[Any]], contestants: Contestants
) -> tuple[list[GivenEnv], list[list[Run]]]:
    """The same for every combination of `axes`, with `env`. The first run fills in the rest."""
    points = list(grid(axes))
    read: dict[int, GivenEnv] = {}  # the user's envs, whose settings no run changes
    for index, given in enumerate(points):
        if not isinstance(given.get("env", ""), str):
            read[index] = env = read_env(given.pop("env"), dict(given))
            given.update(env.config.keywords, env=env.config.env_id)
    picked = [contestants.runs_for(given, may_lack=len(points) > 1) for given in points]
    first = next((run.settings for runs in picked for run in runs), None)
    # Along an axis of envs, no env may take keywords that the others lack.
    is_one_env = len(axes.get("env", ())) < 2
    envs = []
    for index, keywords in enumerate(points):
        name = keywords.pop("env", None)
        if first and is_one_env and bare_id(name or first.env) == bare_id(first.env):
            keywords = first.env_keywords | keywords
        if name is None and first:
            envs.append(GivenEnv(stored_config(first.env, **keywords)))
        else:
            envs.append(
                read.get(index) or read_env(DEFAULT_ENV if name is None else name, keywords)
            )
    if len({env.config.problem.metrics for env in envs}) > 1:
        raise ValueError(
            f"The envs {', '.join(dict.fromkeys(str(env.config.env_id) for env in envs))} pose "
            "different problems, whose results fit in no one table. Benchmark each by itself."
        )
    return envs, picked
