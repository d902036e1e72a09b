"""`evaluate` and `compare`."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..envs.registry import DEFAULT_ENV
from ..model.checks import unknown
from .episodes import TimeLimit
from .evaluator import Evaluator
from .given_env import GivenEnv, Wrap, read_call
from .learning_curve import by_method
from .naming import NO_POLICY, Named, all_named, named, usual_baselines, wraps_of
from .randomness import generators_restored
from .results import Comparison, Evaluation, ScoringNote, warn_of_notes

__all__ = ["ScoringNote", "compare", "evaluate"]


@generators_restored()
def evaluate(
    policy: Any,
    env_id: Any = DEFAULT_ENV,
    *,
    takes: str = "observation",
    wrap: Wrap = None,
    episodes: int | None = None,
    seed: int = 0,
    time_limit: TimeLimit = "auto",
    progress: bool = False,
    **keywords: Any,
) -> Evaluation:
    """Score one policy against the optimum, on episodes that no training has seen.

    Args:
        policy: a baseline or its name, "pretrained", a run or its path, an SB3 model or its
            `predict`, a callable that returns an action, a `Method` with one of these, or the
            "module:name" of any. A callable sees each episode whole and in order. Its `reset()` is
            called before each, if it has one, and a parameter `action_masks` gets the env's masks.
            It may return one integer, which is read as `DiscreteActions` would.
        env_id: an env id, or an env of Gymnasium, SB3 or PettingZoo. Its settings are used, and
            your own function or model plays a copy of it, with its wrappers.
        takes: what a callable is given: one "observation", one "frame" in SI units, or with "user"
            the observation of one user, as in `multi_agent.parallel_env`, for that user's action.
        wrap: a function from an env to a wrapped one, which your own function or model then plays.
            It gets the Gymnasium env, or with `takes="user"` the PettingZoo one.
        episodes: how many. By default 50; 200 for queues; 10 to 100 for the network, by its size.
        seed: picks the episodes.
        time_limit: seconds that any search may take per frame, or for the network per episode.
            "auto" is 10 and 600, and None is no limit.
        progress: whether to show a progress bar.
        **keywords: the env's, such as `num_users` or `bandwidth`, and further parameters of `wrap`.

    Returns:
        An `Evaluation`. Print it, or read its `score`, `interval`, `metrics` and `per_frame`.
    """
    entry = named(policy)
    given = read_call(env_id, keywords, takes, wrap, wraps_of([entry], wrap))
    members = [entry.only_member(given)]
    return _compared(members, given, episodes, seed, time_limit, progress).results[0]


@generators_restored()
def compare(
    policies: Mapping[str, Any] | Iterable[Any] | None = None,
    env_id: Any = DEFAULT_ENV,
    *,
    against: str | None = None,
    takes: str = "observation",
    wrap: Wrap = None,
    episodes: int | None = None,
    seed: int = 0,
    time_limit: TimeLimit = "auto",
    progress: bool = False,
    **keywords: Any,
) -> Comparison:
    """Score several policies on the same episodes.

    Args:
        policies: a list, or a mapping from names to policies. By default, the usual baselines. The
            seeds of a `Method`, of a list in a policy's place or of a folder of runs are pooled.
        against: the policy or method to take paired differences from. By default, the optimum.
        env_id, takes, wrap, episodes, seed, time_limit, progress, **keywords: as in `evaluate`.

    Returns:
        A `Comparison`. Print it, or index it by a policy's name for its `Evaluation`.
    """
    entries = [] if policies is None else all_named(policies)
    given = read_call(env_id, keywords, takes, wrap, wraps_of(entries, wrap))
    entries = all_named(usual_baselines(given.config)) if policies is None else entries
    if not entries:
        raise ValueError("policies is empty. Give at least one, or None for the usual baselines.")
    return _compared(entries, given, episodes, seed, time_limit, progress, against)


def _compared(
    entries: list[Named],
    given: GivenEnv,
    episodes: int | None,
    seed: int,
    time_limit: TimeLimit,
    progress: bool,
    against: str | None = None,
) -> Comparison:
    evaluator = Evaluator(given.config, episodes, seed, time_limit)
    comparison = Comparison.at(given.config, evaluator.episodes, seed, [], given.extras)
    played, curves = [], []
    names: dict[str, str] = {}  # what `against` may be, and what that stands for
    for entry in entries:
        members = entry.members(given)
        played += (policies := [each.on(given, seed, time_limit) for each in members])
        name = policies[0].name if len(policies) == 1 else entry.title
        names |= {entry.text: name, name: name} | {each.name: each.name for each in policies}
        curves += [(name, curve) for each in members for curve in each.curves or ()]
        if len(policies) > 1:
            if name in comparison.seed_groups:
                raise ValueError(f"Two methods are named {name!r}. Name them with a mapping.")
            comparison.seed_groups[name] = [each.name for each in policies]
        elif not policies:
            comparison.gaps[name] = NO_POLICY
    if against in comparison.gaps:
        raise ValueError(f"against names {against}, which has no policy for this setting")
    if against is not None and (not against or against not in names):
        raise unknown("policy to compare against", against, [each.title for each in entries])
    comparison.against = None if against is None else names[against]
    comparison.curves = by_method([curves], given.config)
    comparison.results = evaluator.evaluate_all(played, progress)
    warn_of_notes(comparison.results, stacklevel=5)
    return comparison
