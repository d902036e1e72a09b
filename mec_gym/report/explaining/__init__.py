"""`explain`: why a policy loses against the optimum, a plan in hindsight or the best rule."""

from dataclasses import replace
from typing import Any

from ...baselines.catalogue import baselines_of
from ...envs.registry import DEFAULT_ENV
from ...evaluation import Evaluator
from ...evaluation.episodes import TimeLimit
from ...evaluation.evaluator import VALIDATION_SEED, checked_seed
from ...evaluation.given_env import Wrap
from ...evaluation.naming import as_policy, named
from ...evaluation.policies import Policy
from ...evaluation.policy_results import warn_of_notes
from ...evaluation.randomness import generators_restored
from ...evaluation.scoring import read_arguments
from ...terminal import progress_bar
from .analysis import Analysis
from .explanation import Explanation
from .mistakes import Finding
from .replay import check_size

__all__ = ["Explanation", "Finding", "explain"]

_TRIAL_EPISODES = 4  # on which the best rule is chosen


@generators_restored()
def explain(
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
) -> Explanation:
    """Score a policy as `evaluate` does, and compare each user's action with the optimum's.

    If an action affects later frames, the policy is compared with the plan in hindsight, which
    knows the whole episode in advance. If there is no such plan, it is compared with the rule
    (heuristic) that does best on validation frames.

    Args:
        policy, env_id, takes, wrap, episodes, seed, time_limit: as in `evaluate`.
        interval_method, progress, **keywords: as in `evaluate`.

    Returns:
        An `Explanation`. You can print it, `plot` it, `save` it, or get a table with `users()`.

    Raises:
        ValueError: before any work, if that table would have more than 100,000,000 numbers.
    """
    entry = named(policy)
    given, intervals = read_arguments([entry], env_id, takes, wrap, interval_method, keywords)
    evaluator = Evaluator(given.config, episodes, checked_seed(seed), time_limit, intervals)
    played = entry.only_member(given).on(given, seed, time_limit)
    return explained(evaluator, played, progress)


@generators_restored()
def explained(evaluator: Evaluator, policy: Policy, progress: bool) -> Explanation:
    """Do the work of `explain`, given an unused evaluator and a policy that fits its env."""
    config = evaluator.config
    check_size(config, evaluator.episodes)
    evaluator.keeps_actions = True
    with progress_bar(f"Explaining {policy.name}", 3 * evaluator.frames, progress) as bar:
        evaluator.advance = bar.advance
        needs_rule = not config.problem.independent_frames and evaluator.reference.kind != "bound"
        if needs_rule and (rule := _best_rule(evaluator, other_than=policy)):
            evaluator.use_as_reference(rule)
            policy = replace(policy, is_reference=False)
        record = evaluator.play(policy)
        result = evaluator.score(policy, record)
        reference = Policy(evaluator.reference.name, lambda _: None, is_reference=True)
        reference_result = evaluator.score(reference, evaluator.best)
        assert record.actions is not None
        explanation = Explanation(Analysis(evaluator, result, reference_result, record.actions))
    warn_of_notes([result], stacklevel=5)
    return explanation


def _best_rule(evaluator: Evaluator, other_than: Policy) -> Policy | None:
    """The usual rule that does best on a few validation episodes, or None if the reference does."""
    config, limit = evaluator.config, evaluator.time_limit
    own_name = other_than.own_name if other_than.is_baseline else None
    trial = Evaluator(config, min(evaluator.episodes, _TRIAL_EPISODES), VALIDATION_SEED, limit)
    rules = baselines_of(config).rules_at(config.num_users)
    names = [each.name for each in rules if each.name not in (own_name, trial.reference.name)]
    results = [trial.evaluate(as_policy(name, config, 0, limit), timed=False) for name in names]
    gains: dict[str | None, float] = {} if own_name == trial.reference.name else {None: 0.0}
    for result in results:
        main = result.basis.main
        difference = result.ratios[main.name].over() - result.reference_ratios[main.name].over()
        gains[result.name] = float(difference if main.higher_is_better else -difference)
    best = max(gains, key=gains.__getitem__, default=None)
    return None if best is None else as_policy(best, config, evaluator.seed, limit)
