"""The problems: one home each. Envs, evaluator, agents and commands ask them, never their names.

Attributes:
    PROBLEMS: the built-in problems and those that were registered, by name.
    RATE: the instance of `Rate` behind the built-in ids.
    ENERGY: that of `Energy`.
    DELAY: that of `Delay`.
    ENERGY_BINARY: that of `EnergyBinary`.
    DELAY_BINARY: that of `DelayBinary`.
    DELAY_RATIO: that of `DelayRatio`.
    HARVEST: that of `Harvest`.
    QUEUE: that of `Queue`.
    NETWORK: that of `Network`.
    TASKS: that of `Tasks`.
"""

from collections.abc import Iterable

from ..model.checks import unknown
from ..scenarios.fields import Field
from .actions import ActionKind, Choices, Servers, Shares, YesOrNo
from .base import PROBLEMS, EnvConfig, Problem
from .delay import DELAY, Delay
from .energy import ENERGY, Energy
from .features import Feature
from .given_shares.delay import DELAY_BINARY, DELAY_RATIO, DelayBinary, DelayRatio
from .given_shares.energy import ENERGY_BINARY, EnergyBinary
from .harvest import HARVEST, Harvest
from .keywords import SCENARIO_NUMBERS, Keyword
from .metrics import Metric
from .network import NETWORK, Network
from .queue import QUEUE, Queue
from .rate import RATE, Rate
from .steps import Block, Step
from .tasks import TASKS, Tasks

__all__ = [
    "DELAY",
    "DELAY_BINARY",
    "DELAY_RATIO",
    "ENERGY",
    "ENERGY_BINARY",
    "HARVEST",
    "NETWORK",
    "PROBLEMS",
    "QUEUE",
    "RATE",
    "TASKS",
    "ActionKind",
    "Block",
    "Choices",
    "Delay",
    "DelayBinary",
    "DelayRatio",
    "Energy",
    "EnergyBinary",
    "EnvConfig",
    "Feature",
    "Field",
    "Harvest",
    "Keyword",
    "Metric",
    "Network",
    "Problem",
    "Queue",
    "Rate",
    "Servers",
    "Shares",
    "Step",
    "Tasks",
    "YesOrNo",
    "all_keywords",
    "problem_named",
]

# Their names and ids are refused to users. Any other may be a user's, and then the user's wins.
RESERVED_PROBLEMS: tuple[Problem, ...] = (RATE, ENERGY, QUEUE, NETWORK, DELAY)
BUILT_IN_PROBLEMS = (*RESERVED_PROBLEMS, ENERGY_BINARY, DELAY_BINARY, DELAY_RATIO, HARVEST, TASKS)
BUILT_IN_NAMED = {each.name: each for each in BUILT_IN_PROBLEMS}
PROBLEMS.update(BUILT_IN_NAMED)


class BuiltInName(str):
    """A value of `objective` that means the built-in problem, though a user's has that name too."""


def is_built_in(problem: Problem) -> bool:
    """Whether it is a built-in problem, or a copy of one."""
    return type(problem) is type(BUILT_IN_NAMED.get(problem.name))


def is_replaceable_problem(problem: Problem) -> bool:
    """Whether it is a built-in problem that is not reserved, so that users may take its names."""
    return is_built_in(problem) and problem.name not in (each.name for each in RESERVED_PROBLEMS)


def problem_named(name: str) -> Problem:
    """The problem behind the keyword `objective`, or a ValueError that lists those there are."""
    if not isinstance(name, str) or name not in PROBLEMS:
        raise unknown("objective", name, PROBLEMS)
    return BUILT_IN_NAMED[name] if isinstance(name, BuiltInName) else PROBLEMS[name]


def ancestors_of(problem: Problem) -> list[Problem]:
    """The built-in and registered problems of its base classes, the nearest first."""
    by_class: dict[type, Problem] = {}
    for each in (*BUILT_IN_PROBLEMS, *PROBLEMS.values()):
        by_class.setdefault(type(each), each)
    found = (by_class[base] for base in type(problem).__mro__[1:] if base in by_class)
    return [each for each in found if each.name != problem.name or is_built_in(each)]


def all_keywords() -> dict[str, Keyword]:
    """By name: all problems' keywords, each as first declared, and then the scenarios' numbers.

    Those of a built-in problem that is not reserved come last, so that they replace no other.
    """
    replaceable = [each for each in PROBLEMS.values() if is_replaceable_problem(each)]
    first = _keywords_of(each for each in PROBLEMS.values() if each not in replaceable)
    return first | _keywords_of(replaceable) | first


def known_keywords(*problems: Problem) -> dict[str, Keyword]:
    """The keywords of the reserved problems, of the scenarios and of these problems, by name.

    Where a name is in several, these problems win. Other problems are left out, so that their
    keywords stay free for users' attributes and parameters.
    """
    own = {name: each for problem in problems for name, each in problem.keyword_named.items()}
    return _RESERVED_KEYWORDS | own


def _keywords_of(problems: Iterable[Problem]) -> dict[str, Keyword]:
    found: dict[str, Keyword] = {}
    for problem in problems:
        for name, keyword in problem.keyword_named.items():
            found.setdefault(name, keyword)
    return found | SCENARIO_NUMBERS | found


_RESERVED_KEYWORDS = _keywords_of(RESERVED_PROBLEMS)


def keyword_for_labels(problem: Problem, name: str) -> Keyword:
    """The keyword of this name. One that no problem has, such as a wrap's, has no unit."""
    return known_keywords(problem).get(name, Keyword(name, None, ""))


def value_label(problem: Problem, name: str, value: object) -> str:
    """The env's id, or the value of any keyword, such as "K = 30"."""
    return str(value) if name == "env" else keyword_for_labels(problem, name).label(value)
