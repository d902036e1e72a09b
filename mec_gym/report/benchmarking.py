"""`benchmark`: `compare` at each of several settings."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from ..agents.runs.folder import CURVE, RunFolder
from ..evaluation import Comparison, Evaluation, Evaluator
from ..evaluation.evaluator import MAX_SEED
from ..evaluation.given_env import GivenEnv, Wrap
from ..evaluation.policies import check_takes
from ..evaluation.randomness import generators_restored
from ..evaluation.reference import TimeLimit
from ..evaluation.scoring import warn_of_notes
from ..evaluation.suites import suite_env_seeds, suite_named
from ..model.checks import unknown, whole_number
from ..problems import Problem, all_keywords
from .contestants import Contestants, Field
from .labels import value_label
from .outcomes import Benchmark, Curve, Outcome
from .playing import Scores, play_fields
from .runs import Run
from .settings import axes_of, grid_stages, suite_stages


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
        fixed = suite_named(suite)
        chosen = {"env_id": env_id, "episodes": episodes, "seed": seed} | keywords
        if names := [name for name, value in chosen.items() if value is not None]:
            raise ValueError(f"A suite fixes its settings and frames: leave out {', '.join(names)}")
    seed = whole_number("seed", 0 if seed is None else seed, 0, MAX_SEED)
    jobs = None if jobs is None else whole_number("jobs", jobs, 1, 4096)
    check_takes(takes)
    contestants, axes = Contestants(policies, seed, time_limit), axes_of(given)
    stages = suite_stages(fixed, contestants) if suite else grid_stages(axes, episodes, contestants)
    envs, evaluators = [], []
    for stage in stages:
        envs.append(env := stage.env.played(takes, wrap))
        evaluators.append(evaluator := Evaluator(env.config, stage.episodes, seed, time_limit))
        if suite:
            evaluator.env_seeds = suite_env_seeds(evaluator.episodes)
            if env.config is not stage.env.config:
                raise ValueError("A suite fixes its frames: leave the TimeLimit out of wrap")
    fields = contestants.fields(envs, [stage.runs for stage in stages])
    against = None if against is None else _rival(against, fields)

    result = Benchmark(
        [_blank(*each, against) for each in zip(envs, evaluators, strict=True)],
        tuple(name for name, values in axes.items() if len(values) > 1),
        suite and suite.lower(),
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


def _blank(env: GivenEnv, evaluator: Evaluator, against: str | None) -> Outcome:
    setting = env.env_id, env.keywords, env.config.num_users
    comparison = Comparison(*setting, evaluator.episodes, evaluator.seed, [])
    return Outcome(env.config, comparison, {}, {}, against)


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
