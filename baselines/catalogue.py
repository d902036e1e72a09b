"""Each problem's baselines, and the reference that its policies are scored against."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..envs.registry import keep_built_in_problem, register_ids
from ..files.modules import parameters_of
from ..model.checks import unknown
from ..model.frame import Frame
from ..problems import (
    PROBLEMS,
    RATE,
    RESERVED_PROBLEMS,
    EnvConfig,
    Problem,
    ancestors_of,
    is_built_in,
)
from ..problems.declarations import check_declarations
from ..problems.metrics import SCORE, Metric
from ..problems.tasks.settings import longest_deadline
from ..problems.utility import Utility
from . import energy, queue, rate, rate_rules, ratio, relaxation, simple
from .ahead import look_ahead
from .binary import exact as binary
from .binary import rules as binary_rules
from .delay import exact as delay
from .delay import rules as delay_rules
from .harvest import exact as harvest
from .harvest import rules as harvest_rules
from .hindsight import plan_in_hindsight
from .network import forecast, rules
from .network import hindsight as network_hindsight
from .search import TIME_LIMIT, SearchResult
from .simple import enumerate_actions, optimal
from .tasks import hindsight as task_hindsight
from .tasks import rules as task_rules


@dataclass(frozen=True)
class Baseline:
    """One baseline of the catalogue: a function from a batch of frames to actions.

    Attributes:
        usual_up_to: the most users at which a comparison includes it by default.
        short: a second, shorter name for the baseline, such as "random".
        is_oracle: whether it finds the optimum of its problem's own objective.
        draws_anew: if True, its `seed` argument is one generator, whose state carries over from
            call to call. If False, it is the same number in every call.
        sees_the_future: whether it takes whole episodes, and so runs only as a reference.
    """

    function: Callable[..., Any]
    usual_up_to: float = math.inf
    short: str | None = None
    is_oracle: bool = False
    draws_anew: bool = True
    sees_the_future: bool = False

    @property
    def name(self) -> str:
        """The function's name."""
        return self.function.__name__

    def on(self, config: EnvConfig, seed: int, time_limit: float | None) -> Callable[[Frame], Any]:
        """The baseline as a function of frames alone.

        Each of `config`, `seed` and `time_limit` is passed on if the function has that parameter.
        """
        draws = np.random.default_rng(seed) if self.draws_anew else seed
        offered = {"config": config, "seed": draws, "time_limit": time_limit}
        wanted = offered.keys() & parameters_of(self.function)
        return partial(self.function, **{name: offered[name] for name in wanted})


@dataclass(frozen=True)
class Reference:
    """The optimum, bound or rule that policies are scored against.

    By default, paired differences are taken against it too.

    Attributes:
        name: the name of the baseline that computes this reference.
        search: `search(frames, time_limit)` gives a `SearchResult`, whose bound may be NaN.
        kind: "optimum", "per-frame optimum", "bound", or "rule" if nothing is known to be best.
        whole_episodes: whether `search` takes frames (episodes, steps, ...) and a `progress`.
        time_limit: the default time limit of `search`, in seconds per frame or per episode.
        episodes: how many episodes an evaluation has by default.
        note: what a reader of the scores must know.
        uses_judge: whether its search gets its values from the problem's own `judge`.
    """

    name: str
    search: Callable[..., SearchResult]
    kind: str = "optimum"
    whole_episodes: bool = False
    time_limit: float = TIME_LIMIT
    episodes: int = 50
    note: str = ""
    uses_judge: bool = False


@dataclass(frozen=True)
class BaselineSet:
    """The reference and the baselines of one env."""

    reference: Reference
    baselines: tuple[Baseline, ...]

    def usual_at(self, num_users: int) -> list[Baseline]:
        """The baselines that a comparison includes by default at this number of users."""
        return [each for each in self.baselines if num_users <= each.usual_up_to]

    def rules_at(self, num_users: int) -> list[Baseline]:
        """The default baselines at this number of users, without the oracles and the random one."""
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
        for short in (baseline.short, short_name(baseline.name, problem)):
            with suppress(ValueError):
                if short and short not in found and self.named(short, problem) is baseline:
                    found.append(short)
        return tuple(found)


def short_name(name: str, problem: Problem) -> str:
    """A baseline's name without its problem suffix, such as "greedy" for `greedy_rate`."""
    return name.removesuffix(f"_{problem.base.name}")


_oracle = partial(Baseline, is_oracle=True)
_BY_NAME_ONLY = 0
_CLAIMS_THE_OPTIMUM = ("optimal", "exhaustive")
_NAIVE = (
    Baseline(simple.offload_all, short="all"),
    Baseline(simple.random_schedule, short="random"),
)


@dataclass(frozen=True)
class Entry:
    """A problem's entry in the catalogue: its baselines and its reference, for all settings.

    Attributes:
        baselines: the problem's own baselines, without the inherited ones.
        reference: a `Reference` for all settings, or a function that makes one from the config.
            None gives the default that `register_problem` describes.
        parent: the problem of its nearest base class, whose baselines it inherits.
    """

    baselines: tuple[Baseline, ...]
    reference: Reference | Callable[[EnvConfig], Reference] | None = None
    parent: Problem | None = None


def _search_rate(frame: Frame, time_limit: float | None) -> SearchResult:
    schedule = rate.optimal_rate(frame)
    best = np.ravel(RATE.allocate(frame, schedule).objective)
    return SearchResult.of(frame, schedule, best, best, np.ones(len(best), np.bool_))


_IN_HINDSIGHT = Baseline(plan_in_hindsight, sees_the_future=True)
_bound_in_hindsight = partial(
    Reference, _IN_HINDSIGHT.name, plan_in_hindsight, "bound", whole_episodes=True, time_limit=600.0
)


def _network_reference(config: EnvConfig) -> Reference:
    network_hindsight.check_plan_size(config.episode_length, *config.problem.frame_shape(config))
    return _bound_in_hindsight(
        episodes=min(max(8400 // config.links, 10), 100),
        note="The score is a share of a proved bound on plans that know the future, so no online "
        "policy can reach 1.",
    )


def _tasks_reference(config: EnvConfig) -> Reference:
    slots = longest_deadline(config.values)
    task_hindsight.check_plan_size(config.episode_length * config.links, slots)
    return _bound_in_hindsight(
        episodes=20,
        note="The score is a proved bound on the cost of plans that know the future, divided by "
        "the policy's cost. So it understates an online policy.",
    )


CATALOGUE = {
    "rate": Entry(
        (
            _oracle(rate.optimal_rate),
            # Above these sizes, these two take minutes to find the same schedules as optimal_rate.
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
        ),
        Reference("optimal_rate", _search_rate),
    ),
    "energy": Entry(
        (
            _oracle(energy.optimal_energy),
            Baseline(energy.greedy_energy),
            *_NAIVE,
            _oracle(energy.milp_energy, _BY_NAME_ONLY),
            _oracle(simple.exhaustive_energy, _BY_NAME_ONLY),
        ),
        Reference("optimal_energy", energy.search_energy),
    ),
    "queue": Entry(
        (
            _oracle(queue.optimal_queue),
            Baseline(look_ahead, usual_up_to=2000),
            Baseline(queue.max_weight),
            Baseline(queue.offload_backlogged),
            *_NAIVE,
            _oracle(simple.exhaustive_queue, _BY_NAME_ONLY),
        ),
        Reference("optimal_queue", queue.search_queue, "per-frame optimum", episodes=200),
    ),
    "network": Entry(
        (
            _IN_HINDSIGHT,
            Baseline(rules.hysteresis, rules.MAX_RULE_USERS),
            Baseline(forecast.forecast, _BY_NAME_ONLY, draws_anew=False),
            Baseline(rules.myopic_network, rules.MAX_RULE_USERS),
            Baseline(rules.never_migrate, rules.MAX_RULE_USERS),
            Baseline(rules.nearest_server, short="all"),
            Baseline(rules.random_placement, short="random"),
        ),
        _network_reference,
    ),
    "delay": Entry(
        (
            _oracle(delay.optimal_delay),
            Baseline(delay_rules.greedy_delay, usual_up_to=delay_rules.MAX_RULE_USERS),
            Baseline(delay_rules.slowest_first, usual_up_to=delay_rules.MAX_RULE_USERS),
            *_NAIVE,
            Baseline(simple.all_local),
            _oracle(delay.milp_delay, _BY_NAME_ONLY),
            _oracle(delay.exhaustive_delay, _BY_NAME_ONLY),
        ),
        Reference("optimal_delay", delay.search_delay),
    ),
    "energy_binary": Entry(
        (
            _oracle(binary.optimal_energy_binary),
            Baseline(binary_rules.greedy_energy_binary, delay_rules.MAX_RULE_USERS),
            *_NAIVE,
            Baseline(simple.all_local),
            _oracle(binary.milp_energy_binary, _BY_NAME_ONLY),
            _oracle(binary.exhaustive_energy_binary, _BY_NAME_ONLY),
        ),
        Reference("optimal_energy_binary", binary.search_energy_binary),
    ),
    "delay_binary": Entry(
        (
            _oracle(binary.optimal_delay_binary),
            Baseline(binary_rules.greedy_delay_binary, delay_rules.MAX_RULE_USERS),
            *_NAIVE,
            Baseline(simple.all_local),
            _oracle(binary.milp_delay_binary, _BY_NAME_ONLY),
            _oracle(binary.exhaustive_delay_binary, _BY_NAME_ONLY),
        ),
        Reference("optimal_delay_binary", binary.search_delay_binary),
    ),
    "delay_ratio": Entry(
        (
            _oracle(ratio.optimal_delay_ratio),
            Baseline(ratio.greedy_delay_ratio, delay_rules.MAX_RULE_USERS),
            Baseline(ratio.fixed_ratio),
            *_NAIVE,
            Baseline(simple.all_local),
        ),
        Reference("optimal_delay_ratio", ratio.search_delay_ratio),
    ),
    "harvest": Entry(
        (
            _oracle(harvest.optimal_harvest),
            # Above this size, these two rules take minutes.
            Baseline(harvest_rules.coordinate_descent, usual_up_to=100),
            Baseline(harvest_rules.best_prefix, usual_up_to=100),
            *_NAIVE,
            Baseline(simple.all_local),
            _oracle(harvest.exhaustive_harvest, _BY_NAME_ONLY),
        ),
        Reference("optimal_harvest", harvest.search_harvest),
    ),
    "tasks": Entry(
        (
            _IN_HINDSIGHT,
            Baseline(task_rules.least_added_cost, task_rules.MAX_TASK_RULE_USERS),
            Baseline(task_rules.earliest_finish, task_rules.MAX_TASK_RULE_USERS),
            Baseline(simple.random_schedule, short="random"),
            Baseline(simple.all_local),
        ),
        _tasks_reference,
    ),
}


def baselines_of(config: EnvConfig) -> BaselineSet:
    """The reference and the baselines of an env."""
    problem = config.problem.base
    reference, baselines = _entry_of(problem).reference, _baselines_of(problem, config)
    if problem is not config.problem:  # the oracles do not maximise the user's utility
        oracles = [Baseline(each.function, _BY_NAME_ONLY) for each in baselines if each.is_oracle]
        return _by_enumeration(config, [*(x for x in baselines if not x.is_oracle), *oracles])
    if reference is None:
        return _by_enumeration(config, baselines)
    return BaselineSet(reference(config) if callable(reference) else reference, tuple(baselines))


def _entry_of(problem: Problem) -> Entry:
    return problem.rivals or CATALOGUE[problem.name]


def _baselines_of(problem: Problem, config: EnvConfig) -> list[Baseline]:
    """A problem's own baselines, then its parent's compatible ones, each as an ordinary rule."""
    entry = _entry_of(problem)
    baselines, parent = list(entry.baselines), entry.parent
    if parent is None or not _fits(parent, problem, config):
        return baselines
    names = {each.name for each in baselines}
    short_names = {each.short for each in baselines if each.short}
    short_names |= {short_name(name, problem) for name in names}
    of_parent = _baselines_of(parent, config)
    first_oracle = next((each for each in of_parent if each.is_oracle), None)
    for each in of_parent:
        if each.name in names or each.sees_the_future:
            continue
        short: str | None = each.short or short_name(each.name, parent)
        if each.is_oracle or short in (*short_names, *_CLAIMS_THE_OPTIMUM, each.name):
            short = None
        inherited = replace(each, short=short, is_oracle=False)
        # A table needs one naive rule of each kind, and one oracle, as all find the same actions.
        if each.short in short_names or (each.is_oracle and each is not first_oracle):
            inherited = replace(inherited, usual_up_to=_BY_NAME_ONLY)
        baselines.append(inherited)
    return baselines


def _fits(parent: Problem, problem: Problem, config: EnvConfig) -> bool:
    """Whether the parent's baselines get the fields that they need, and give valid actions."""
    available = {*problem.frame_fields, *problem.carried, *parent.field_defaults}
    if problem.axes != parent.axes or not available >= {*parent.frame_fields, *parent.carried}:
        return False
    try:
        return parent.action_kind(config) == config.action
    except KeyError:  # its choices depend on a keyword that the subclass has dropped
        return False


def _by_enumeration(config: EnvConfig, baselines: Sequence[Baseline]) -> BaselineSet:
    """The baselines with the default reference.

    That is the best of all actions where enumeration gives the optimum. Otherwise it is the first
    baseline, as a rule.
    """
    if not config.why_not_enumerated:
        reference = Reference("optimal", partial(enumerate_actions, config), uses_judge=True)
        return BaselineSet(reference, (_oracle(optimal, short="exhaustive"), *baselines))
    rule = baselines[0]
    note = (
        f"No optimum is known here, as {config.why_not_enumerated}. So policies are compared "
        f"with the rule {rule.name}."
    )
    reference = Reference(
        rule.name, partial(_follow_rule, rule.on(config, 0, TIME_LIMIT)), "rule", note=note
    )
    return BaselineSet(reference, tuple(baselines))


def _follow_rule(
    rule: Callable[[Frame], Any], frame: Frame, time_limit: float | None
) -> SearchResult:
    return SearchResult(np.asarray(rule(frame)), math.nan, math.nan, False)


def main_metric(config: EnvConfig) -> Metric:
    """The metric that policies are ranked by.

    It is the problem's main metric. If that is the score and the reference is only a rule, the
    objective is used instead.
    """
    metric = config.problem.main_metric(config)
    has_no_optimum = metric.name == SCORE.name and baselines_of(config).reference.kind == "rule"
    return config.problem.objective if has_no_optimum else metric


def register_problem(
    problem: Problem,
    baselines: Sequence[Callable[..., Any]] = (),
    reference: Reference | None = None,
) -> None:
    """Add a problem of your own, and register its `env_ids`.

    Args:
        problem: an instance of a subclass of `mec_gym.problems.Problem`, with a new `name`.
        baselines: functions from a batch of frames to actions. A function with a parameter `config`
            gets the env's config. Comparisons show them beside `offload_all`, `random_schedule`,
            and the baselines of the problem's base class whose actions fit.
        reference: what policies are scored against. By default that is the best of all actions, if
            frames are independent (a contextual bandit) and there are at most 65,536 actions.
            Otherwise it is the first baseline.

    Raises:
        ValueError: if that name or one of those ids is reserved, or for a mistake in
            what the problem declares.
    """
    check_declarations(problem)
    if problem.name in (*(each.name for each in RESERVED_PROBLEMS), Utility.name):
        raise ValueError(f"{problem.name!r} is a built-in problem. Give yours another name.")
    problem.declare_fields()
    if problem.name in PROBLEMS and is_built_in(PROBLEMS[problem.name]):
        keep_built_in_problem(problem.name)
    register_ids(problem)
    listed = {each.name: each for each in map(Baseline, baselines)}
    for naive in _NAIVE:  # one that is listed keeps its place, and gains its short name
        listed[naive.name] = replace(listed.get(naive.name, naive), short=naive.short)
    parent = next(iter(ancestors_of(problem)), None)
    problem.rivals = Entry(tuple(listed.values()), reference, parent)
    PROBLEMS[problem.name] = problem
