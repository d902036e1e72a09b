"""Each problem's baselines, and the reference that its policies are scored against."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..envs.registry import register_ids
from ..files.modules import parameters_of
from ..model.checks import unknown
from ..model.frame import Frame
from ..problems import PROBLEMS, RATE, EnvConfig, Problem
from ..problems.metrics import SCORE, Metric
from . import energy, queue, rate, rate_rules, relaxation, simple
from .ahead import look_ahead
from .delay import exact as delay
from .delay import rules as delay_rules
from .network import forecast, hindsight, rules
from .search import TIME_LIMIT, SearchResult
from .simple import enumerate_actions, optimal


@dataclass(frozen=True)
class Baseline:
    """A function from a batch of frames to actions.

    Attributes:
        usual_up_to: the most users at which a comparison shows it unasked.
        short: another name for it.
        is_oracle: whether it finds the optimum of its problem's own objective.
        draws_anew: whether its `seed` is a generator that goes on from call to call, or a number.
    """

    function: Callable[..., Any]
    usual_up_to: float = math.inf
    short: str | None = None
    is_oracle: bool = False
    draws_anew: bool = True

    @property
    def name(self) -> str:
        """The function's name."""
        return self.function.__name__

    def on(self, config: EnvConfig, seed: int, time_limit: float | None) -> Callable[[Frame], Any]:
        """The function of frames alone, given those of these three that it has a parameter for."""
        draws = np.random.default_rng(seed) if self.draws_anew else seed
        offered = {"config": config, "seed": draws, "time_limit": time_limit}
        wanted = offered.keys() & parameters_of(self.function)
        return partial(self.function, **{name: offered[name] for name in wanted})


@dataclass(frozen=True)
class Reference:
    """What scores and paired differences are taken against.

    Attributes:
        name: the baseline that it stands for.
        search: `search(frames, time_limit)` gives a `SearchResult`, whose bound may be NaN.
        kind: "optimum", "per-frame optimum", "bound", or "rule" if nothing is known to be best.
        whole_episodes: whether `search` takes frames (episodes, steps, ...) and a `progress`.
        time_limit: its default, in seconds per frame or per episode.
        episodes: how many episodes an evaluation has by default.
        note: what a reader of the scores must know.
    """

    name: str
    search: Callable[..., SearchResult]
    kind: str = "optimum"
    whole_episodes: bool = False
    time_limit: float = TIME_LIMIT
    episodes: int = 50
    note: str = ""


@dataclass(frozen=True)
class Rivals:
    """The reference and the baselines of one env."""

    reference: Reference
    baselines: tuple[Baseline, ...]

    def usual_at(self, num_users: int) -> list[Baseline]:
        """Those that a comparison shows unasked at this size."""
        return [each for each in self.baselines if num_users <= each.usual_up_to]

    def rules_at(self, num_users: int) -> list[Baseline]:
        """The usual heuristics: those that are neither an oracle nor a toss of a coin."""
        usual = self.usual_at(num_users)
        return [each for each in usual if not each.is_oracle and each.short != "random"]

    def named(self, name: str, problem: Problem) -> Baseline:
        """The baseline of this name, in any letter case, or of a short form such as "greedy"."""
        key = name.lower().replace("-", "_")
        by_name = {each.name.lower(): each for each in self.baselines}
        known = {each.short: each for each in self.baselines} | by_name
        if key in _CLAIMS_THE_OPTIMUM and self.reference.kind in ("rule", "bound"):
            raise ValueError(f"There is no baseline {name!r}: this env has no known optimum")
        for candidate in (key, f"{key}_{problem.base.name}"):
            if candidate in known:
                return known[candidate]
        raise unknown(f"{problem.name} baseline", name, [each.name for each in self.baselines])

    def names_of(self, baseline: Baseline, problem: Problem) -> tuple[str, ...]:
        """The names for which `named` gives this baseline."""
        found = [baseline.name]
        for short in (baseline.short, baseline.name.removesuffix(f"_{problem.base.name}")):
            with suppress(ValueError):
                if short and short not in found and self.named(short, problem) is baseline:
                    found.append(short)
        return tuple(found)


_oracle = partial(Baseline, is_oracle=True)
_BY_NAME_ONLY = 0
_CLAIMS_THE_OPTIMUM = ("optimal", "exhaustive")
_NAIVE = (
    Baseline(simple.offload_all, short="all"),
    Baseline(simple.random_schedule, short="random"),
)


def _rate(config: EnvConfig) -> Rivals:
    baselines = (
        _oracle(rate.optimal_rate),
        # Above these sizes the two take minutes, to find the same schedules as optimal_rate.
        _oracle(rate.dinkelbach, usual_up_to=100),
        _oracle(relaxation.lp_relaxation, usual_up_to=12),
        Baseline(rate_rules.greedy_rate),
        Baseline(rate_rules.best_prefix_by_transmission),
        Baseline(rate_rules.best_prefix_by_service),
        *_NAIVE,
        Baseline(rate_rules.homogeneous_users, _BY_NAME_ONLY),
        Baseline(rate_rules.homogeneous_transmission, _BY_NAME_ONLY),
        Baseline(rate_rules.no_interference, _BY_NAME_ONLY),
        _oracle(simple.exhaustive_rate, _BY_NAME_ONLY),
    )
    return Rivals(Reference("optimal_rate", _search_rate), baselines)


def _energy(config: EnvConfig) -> Rivals:
    baselines = (
        _oracle(energy.optimal_energy),
        Baseline(energy.greedy_energy),
        *_NAIVE,
        _oracle(energy.milp_energy, _BY_NAME_ONLY),
        _oracle(simple.exhaustive_energy, _BY_NAME_ONLY),
    )
    return Rivals(Reference("optimal_energy", energy.search_energy), baselines)


def _delay(config: EnvConfig) -> Rivals:
    baselines = (
        _oracle(delay.optimal_delay),
        Baseline(delay_rules.greedy_delay, usual_up_to=delay_rules.MAX_RULE_USERS),
        Baseline(delay_rules.slowest_first, usual_up_to=delay_rules.MAX_RULE_USERS),
        *_NAIVE,
        Baseline(delay_rules.all_local),
        _oracle(delay.milp_delay, _BY_NAME_ONLY),
        _oracle(delay.exhaustive_delay, _BY_NAME_ONLY),
    )
    return Rivals(Reference("optimal_delay", delay.search_delay), baselines)


def _queue(config: EnvConfig) -> Rivals:
    baselines = (
        _oracle(queue.optimal_queue),
        Baseline(look_ahead, usual_up_to=2000),
        Baseline(queue.max_weight),
        Baseline(queue.offload_backlogged),
        *_NAIVE,
        _oracle(simple.exhaustive_queue, _BY_NAME_ONLY),
    )
    reference = Reference("optimal_queue", queue.search_queue, "per-frame optimum", episodes=200)
    return Rivals(reference, baselines)


def _network(config: EnvConfig) -> Rivals:
    hindsight.check_plan_size(config.episode_length, config["num_servers"], config.num_users)
    baselines = (
        Baseline(hindsight.plan_in_hindsight),
        Baseline(rules.hysteresis),
        Baseline(forecast.forecast, _BY_NAME_ONLY, draws_anew=False),
        Baseline(rules.myopic_network),
        Baseline(rules.never_migrate),
        Baseline(rules.nearest_server, short="all"),
        Baseline(rules.random_placement, short="random"),
    )
    reference = Reference(
        "plan_in_hindsight",
        hindsight.plan_in_hindsight,
        "bound",
        whole_episodes=True,
        time_limit=600.0,
        episodes=min(max(8400 // (config["num_servers"] * config.num_users), 10), 100),
        note="The score is a share of a proved bound on plans that know the future, so no online "
        "policy can reach 1.",
    )
    return Rivals(reference, baselines)


def _utility(config: EnvConfig) -> Rivals:
    """The base's rules stay, but its oracles maximise something else, so they are not usual."""
    of_base = _source(config.problem.base)(config).baselines
    own = [each for each in of_base if each.function is not optimal]
    oracles = [each for each in own if each.is_oracle]
    rivals = _by_enumeration(config, [each for each in own if each not in oracles])
    named = [Baseline(each.function, _BY_NAME_ONLY) for each in oracles]
    return Rivals(rivals.reference, (*rivals.baselines, *named))


def _by_enumeration(config: EnvConfig, baselines: Sequence[Baseline]) -> Rivals:
    """The best of all sets where that is the optimum, and else the first baseline as a rule."""
    if not config.why_not_enumerated:
        reference = Reference("optimal", partial(enumerate_actions, config))
        return Rivals(reference, (_oracle(optimal, short="exhaustive"), *baselines))
    rule = baselines[0]
    note = f"No optimum is known here, so differences are from the rule {rule.name}."
    reference = Reference(
        rule.name, partial(_follow_rule, rule.on(config, 0, TIME_LIMIT)), "rule", note=note
    )
    return Rivals(reference, tuple(baselines))


def _search_rate(frame: Frame, time_limit: float | None) -> SearchResult:
    schedule = rate.optimal_rate(frame)
    best = np.ravel(RATE.allocate(frame, schedule).objective)
    return SearchResult.of(frame, schedule, best, best, np.ones(len(best), np.bool_))


def _follow_rule(
    rule: Callable[[Frame], Any], frame: Frame, time_limit: float | None
) -> SearchResult:
    return SearchResult(np.asarray(rule(frame)), math.nan, math.nan, False)


CATALOGUE: dict[str, Callable[[EnvConfig], Rivals]] = {
    "rate": _rate,
    "energy": _energy,
    "queue": _queue,
    "network": _network,
    "delay": _delay,
    "utility": _utility,
}


def rivals_of(config: EnvConfig) -> Rivals:
    """The reference and the baselines of an env."""
    return _source(config.problem)(config)


def _source(problem: Problem) -> Callable[[EnvConfig], Rivals]:
    return problem.rivals or CATALOGUE[problem.name]


def main_metric(config: EnvConfig) -> Metric:
    """What policies are ranked by: the problem's choice, unless that is a score with no optimum."""
    metric = config.problem.main_metric(config)
    is_void = metric.name == SCORE.name and rivals_of(config).reference.kind == "rule"
    return config.problem.objective if is_void else metric


def register_problem(
    problem: Problem,
    baselines: Sequence[Callable[..., Any]] = (),
    reference: Reference | None = None,
) -> None:
    """Add a problem of your own, and register its `env_ids`.

    Args:
        problem: an instance of a subclass of `mec_gym.problems.Problem`, with a new `name`.
        baselines: functions from a batch of frames to actions, which comparisons then show beside
            `offload_all` and `random_schedule`.
        reference: what policies are scored against. By default that is the best of all sets, if
            frames stand alone and at most 16 users say yes or no, and otherwise the first baseline.

    Raises:
        ValueError: if a built-in problem has that name or one of those ids, or a name stands twice
            among its features.
    """
    if problem.name in CATALOGUE:
        raise ValueError(f"{problem.name!r} is a built-in problem. Give yours another name.")
    if twice := [name for name, count in Counter(problem.feature_names).items() if count > 1]:
        raise ValueError(f"The {problem.name} problem has the feature {twice[0]!r} twice")
    problem.declare_fields()
    register_ids(problem)
    listed = {each.name: each for each in map(Baseline, baselines)}
    for naive in _NAIVE:  # one that is listed keeps its place, and gains its short name
        listed[naive.name] = replace(listed.get(naive.name, naive), short=naive.short)
    problem.rivals = partial(_own_rivals, tuple(listed.values()), reference)
    PROBLEMS[problem.name] = problem


def _own_rivals(
    baselines: tuple[Baseline, ...], reference: Reference | None, config: EnvConfig
) -> Rivals:
    return Rivals(reference, baselines) if reference else _by_enumeration(config, baselines)
