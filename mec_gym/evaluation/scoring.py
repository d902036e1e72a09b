"""`evaluate` and `compare`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from ..envs.registry import DEFAULT_ENV
from .evaluator import Evaluator
from .given_env import read_env
from .policies import TimeLimit, as_policy, usual_baselines
from .results import Comparison, Evaluation


def evaluate(
    policy: Any,
    env_id: Any = DEFAULT_ENV,
    *,
    takes: str = "observation",
    episodes: int | None = None,
    seed: int = 0,
    time_limit: TimeLimit = "auto",
    progress: bool = False,
    **keywords: Any,
) -> Evaluation:
    """Score one policy against the optimum, on episodes that no training has seen.

    Args:
        policy: a baseline or its name, "pretrained", a loaded run, an SB3 model, or a callable
            that returns an action. A callable sees each episode whole and in order. Its `reset()`
            is called before each, if it has one, and a parameter `action_masks` gets the env's
            masks. It may return one integer, which is read as `DiscreteActions` would.
        env_id: an env id, or an env or vector env whose settings to use. A callable then sees and
            answers as its wrappers have it. A wrapper that cannot be honoured is refused.
        takes: what a callable is given: one "observation", one "frame" in SI units, or with "user"
            the observation of one user, as in `multi_agent.parallel_env`, for that user's action.
        episodes: how many. By default 50; 200 for queues; 10 to 100 for the network, by its size.
        seed: picks the episodes.
        time_limit: seconds that any search may take per frame, or for the network per episode.
            "auto" is 10 and 600, and None is no limit.
        progress: whether to show a progress bar.
        **keywords: the env's, such as `num_users`.

    Returns:
        An `Evaluation`. Print it, or read its `score`, `interval`, `metrics` and `per_frame`.
    """
    return compare(
        [policy],
        env_id,
        takes=takes,
        episodes=episodes,
        seed=seed,
        time_limit=time_limit,
        progress=progress,
        **keywords,
    ).results[0]


def compare(
    policies: Mapping[str, Any] | Iterable[Any] | None = None,
    env_id: Any = DEFAULT_ENV,
    *,
    takes: str = "observation",
    episodes: int | None = None,
    seed: int = 0,
    time_limit: TimeLimit = "auto",
    progress: bool = False,
    **keywords: Any,
) -> Comparison:
    """Score several policies on the same episodes.

    Args:
        policies: a list, or a mapping from names to policies. By default, the usual baselines.
        env_id, takes, episodes, seed, time_limit, progress, **keywords: as in `evaluate`.

    Returns:
        A `Comparison`. Print it, or index it by a policy's name for its `Evaluation`.
    """
    name, keywords, config, interface = read_env(env_id, keywords)
    evaluator = Evaluator(config, episodes, seed, time_limit)
    given = usual_baselines(config) if policies is None else policies
    each = given.values() if isinstance(given, Mapping) else given
    adapted = [as_policy(policy, config, seed, takes, time_limit, interface) for policy in each]
    if isinstance(given, Mapping):
        pairs = zip(adapted, given, strict=True)
        adapted = [dataclasses.replace(policy, name=label) for policy, label in pairs]
    results = evaluator.evaluate_all(adapted, progress)
    return Comparison(name, keywords, config.num_users, evaluator.episodes, seed, results)
