"""`evaluate` and `compare`."""

from collections.abc import Iterable, Mapping
from typing import Any

from ..envs.registry import DEFAULT_ENV
from .call_keywords import function_keywords, split_interval_method
from .episodes import TimeLimit
from .evaluator import Evaluator, checked_seed
from .given_env import GivenEnv, Wrap, read_call
from .learning_curve import by_method
from .method_set import MethodSet, method_to_compare_with
from .naming import NO_POLICY, Named, all_named, math_labels_of, named, usual_baselines
from .policy_results import Evaluation, ScoringNote, warn_of_notes
from .randomness import generators_restored
from .results import Comparison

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
    interval_method: str | None = None,
    progress: bool = False,
    **keywords: Any,
) -> Evaluation:
    """Score one policy against the optimum, on episodes that no training has seen.

    Args:
        policy: a baseline or its name, "pretrained", a run or its path, an SB3 model or its
            `predict`, a callable that returns an action, a `Method` with one of these, or the
            "module:name" of any. A callable sees one episode after the other, each in order. Before
            each episode, the global random generators are seeded and its `reset()` is called (for a
            method such as `agent.act`, `agent.reset()`). Its PyTorch networks are played in eval
            mode, and restored afterwards. If it has a parameter `action_masks`, that gets the env's
            masks. It may return one integer, which is read as in `DiscreteActions`. For any other
            object with a method `predict`, that method is called.
        env_id: an env id, or an env of Gymnasium, SB3 or PettingZoo. Its settings are used, and
            your own function or model plays a copy of it, with its wrappers.
        takes: what a callable is given: one "observation", one "frame" in SI units, or with "user"
            the observation of one user, as in `multi_agent.parallel_env`, for that user's action.
        wrap: a function from an env to a wrapped one, which your own function or model then plays.
            It gets the Gymnasium env, or with `takes="user"` the PettingZoo one.
        episodes: the number of episodes. By default 50; 200 for queues; 20 for tasks; 10 to 100 for
            the network.
        seed: selects the episodes. It is below 2**32.
        time_limit: the seconds that a search may take per frame, or that a plan in hindsight may
            take per episode. "auto" is 10 s per frame and 600 s per episode, and None is no limit.
        interval_method: "bootstrap" for SciPy's percentile bootstrap. The default, "t", is
            Student's t with an allowance for skew. docs/results.md compares the two.
        progress: whether to show a progress bar.
        **keywords: the env's keywords, such as `num_users` or `bandwidth`, and further parameters
            of `wrap` or of a `Method.per_setting` function.

    Returns:
        An `Evaluation`. Print it, or read its `score`, `interval`, `metrics` and `per_frame`.
    """
    entry = named(policy)
    given, intervals = read_arguments([entry], env_id, takes, wrap, interval_method, keywords)
    members = [entry.only_member(given)]
    evaluator = Evaluator(given.config, episodes, checked_seed(seed), time_limit, intervals)
    return _compared(members, given, evaluator, progress).results[0]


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
    interval_method: str | None = None,
    progress: bool = False,
    **keywords: Any,
) -> Comparison:
    """Score several policies on the same episodes.

    Args:
        policies: a list, or a mapping from names to policies. By default, the usual baselines. The
            seeds of a `Method`, of a list in a policy's place or of a folder of runs are pooled.
        against: the policy or method to take paired differences from. By default, the optimum.
            A name in `policies` takes precedence over the short name of a baseline.
        env_id, takes, wrap, episodes, seed, time_limit, interval_method, progress, **keywords: as
            in `evaluate`.

    Returns:
        A `Comparison`. Print it, or index it by a policy's name for its `Evaluation`.
    """
    entries = [] if policies is None else all_named(policies)
    given, intervals = read_arguments(entries, env_id, takes, wrap, interval_method, keywords)
    entries = all_named(usual_baselines(given.config)) if policies is None else entries
    if not entries:
        raise ValueError("policies is empty. Give at least one, or None for the usual baselines.")
    evaluator = Evaluator(given.config, episodes, checked_seed(seed), time_limit, intervals)
    comparison = _compared(entries, given, evaluator, progress, against)
    comparison.math_labels = math_labels_of(policies)
    return comparison


def read_arguments(
    entries: list[Named],
    env_id: Any,
    takes: str,
    wrap: Wrap,
    interval_method: str | None,
    keywords: dict[str, Any],
) -> tuple[GivenEnv, str]:
    """Read the arguments of `evaluate`. Returns the `GivenEnv` and the interval method."""
    intervals, passed_on = split_interval_method(interval_method, entries, wrap, [env_id])
    keywords = keywords | passed_on
    of_functions = function_keywords(keywords, entries, wrap, [env_id])
    return read_call(env_id, keywords, takes, wrap, of_functions), intervals


def _compared(
    entries: list[Named],
    given: GivenEnv,
    evaluator: Evaluator,
    progress: bool,
    against: str | None = None,
) -> Comparison:
    seed = evaluator.seed
    comparison = Comparison.at(given.config, evaluator.episodes, seed, [], given.extras)
    method_set = MethodSet()
    for entry in entries:
        members = entry.policies(given, seed, evaluator.time_limit)
        name = members[0][1].name if len(members) == 1 else entry.title
        method_set.add(name, entry, members)
        if len(members) > 1:
            if name in comparison.seed_groups:
                raise ValueError(
                    f"Two methods are named {name!r}. Pass the policies as a dict with a different "
                    "name for each."
                )
            comparison.seed_groups[name] = [policy.name for _, policy in members]
        elif not members:
            method_set.mark_not_run(name, NO_POLICY)
    comparison.against = method_to_compare_with(against, [method_set])
    comparison.gaps, comparison.aliases = method_set.not_run, method_set.aliases
    comparison.curves = by_method([method_set.curves], given.config)
    comparison.results = evaluator.evaluate_all(method_set.policies, progress)
    warn_of_notes(comparison.results, stacklevel=5)
    return comparison
