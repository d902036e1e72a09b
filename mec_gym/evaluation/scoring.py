"""`evaluate` and `compare`."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ..envs.registry import DEFAULT_ENV
from .episodes import TimeLimit
from .evaluator import Evaluator
from .given_env import GivenEnv, Wrap, read_env
from .naming import all_named, usual_baselines
from .randomness import generators_restored
from .results import Comparison, Evaluation, policy_notes


class ScoringNote(UserWarning):
    """A note that also stands under the table of results."""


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
            `predict`, a callable that returns an action, or the "module:name" of one of these. A
            callable sees each episode whole and in order. Its `reset()` is called before each, if
            it has one, and a parameter `action_masks` gets the env's masks. It may return one
            integer, which is read as `DiscreteActions` would.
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
        **keywords: the env's, such as `num_users`.

    Returns:
        An `Evaluation`. Print it, or read its `score`, `interval`, `metrics` and `per_frame`.
    """
    given = read_env(env_id, keywords).played(takes, wrap)
    return _compared([policy], given, episodes, seed, time_limit, progress).results[0]


@generators_restored()
def compare(
    policies: Mapping[str, Any] | Iterable[Any] | None = None,
    env_id: Any = DEFAULT_ENV,
    *,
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
        policies: a list, or a mapping from names to policies. By default, the usual baselines.
        env_id, takes, wrap, episodes, seed, time_limit, progress, **keywords: as in `evaluate`.

    Returns:
        A `Comparison`. Print it, or index it by a policy's name for its `Evaluation`.
    """
    given = read_env(env_id, keywords).played(takes, wrap)
    policies = usual_baselines(given.config) if policies is None else policies
    return _compared(policies, given, episodes, seed, time_limit, progress)


def _compared(
    policies: Any, given: GivenEnv, episodes: int | None, seed: int, limit: TimeLimit, shown: bool
) -> Comparison:
    evaluator = Evaluator(given.config, episodes, seed, limit)
    played = [entry.on(given, seed, limit) for entry in all_named(policies)]
    results = evaluator.evaluate_all(played, shown)
    warn_of_notes(results, stacklevel=5)
    return Comparison.at(given.config, evaluator.episodes, seed, results)


def warn_of_notes(results: Sequence[Evaluation], stacklevel: int) -> None:
    """A warning for each note, however many policies and settings it is about."""
    for note in policy_notes(results):
        warnings.warn(note, ScoringNote, stacklevel)
