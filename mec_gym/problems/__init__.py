"""The offloading problems, and the classes with which you define your own.

Each problem is defined in one place. The envs, the evaluator, the agents and the commands call its
methods, and never branch on its name.

Attributes:
    PROBLEMS: the built-in problems and those that were registered, by name.
    RATE: the instance of `Rate` that the built-in env ids use.
    ENERGY: the built-in instance of `Energy`.
    DELAY: the built-in instance of `Delay`.
    ENERGY_BINARY: the built-in instance of `EnergyBinary`.
    DELAY_BINARY: the built-in instance of `DelayBinary`.
    DELAY_RATIO: the built-in instance of `DelayRatio`.
    HARVEST: the built-in instance of `Harvest`.
    QUEUE: the built-in instance of `Queue`.
    NETWORK: the built-in instance of `Network`.
    TASKS: the built-in instance of `Tasks`.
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

# Users cannot register the names and ids of these problems. They may take those of any other
# built-in problem, and the user's problem then has precedence.
RESERVED_PROBLEMS: tuple[Problem, ...] = (RATE, ENERGY, QUEUE, NETWORK, DELAY)
BUILT_IN_PROBLEMS = (*RESERVED_PROBLEMS, ENERGY_BINARY, DELAY_BINARY, DELAY_RATIO, HARVEST, TASKS)
BUILT_IN_NAMED = {each.name: each for each in BUILT_IN_PROBLEMS}
PROBLEMS.update(BUILT_IN_NAMED)


class BuiltInName(str):
    """A value of `objective` that selects a built-in problem, even if a user's has that name."""


def is_built_in(problem: Problem) -> bool:
    """Whether `problem` is a built-in problem, or a copy of one."""
    return type(problem) is type(BUILT_IN_NAMED.get(problem.name))


def is_replaceable_problem(problem: Problem) -> bool:
    """Whether `problem` is built in but not reserved, so that users may take its name and ids."""
    return is_built_in(problem) and problem.name not in (each.name for each in RESERVED_PROBLEMS)


def problem_named(name: str) -> Problem:
    """The problem that a value of the keyword `objective` names. Raises a ValueError if unknown."""
    if not isinstance(name, str) or name not in PROBLEMS:
        raise unknown("objective", name, PROBLEMS)
    return BUILT_IN_NAMED[name] if isinstance(name, BuiltInName) else PROBLEMS[name]


def ancestors_of(problem: Problem) -> list[Problem]:
    """The built-in and registered problems that `problem` inherits from, the nearest first."""
    by_class: dict[type, Problem] = {}
    for each in (*BUILT_IN_PROBLEMS, *PROBLEMS.values()):
        by_class.setdefault(type(each), each)
    found = (by_class[base] for base in type(problem).__mro__[1:] if base in by_class)
    return [each for each in found if each.name != problem.name or is_built_in(each)]


def all_keywords() -> dict[str, Keyword]:
    """Return the keywords of all problems and the scenarios' numbers, by name.

    If several problems have a keyword of the same name, the first declaration is used. The keywords
    of built-in problems that are not reserved come last, so that they replace no other.
    """
    replaceable = [each for each in PROBLEMS.values() if is_replaceable_problem(each)]
    first = _keywords_of(each for each in PROBLEMS.values() if each not in replaceable)
    return first | _keywords_of(replaceable) | first


def known_keywords(*problems: Problem) -> dict[str, Keyword]:
    """The keywords of the reserved problems, of the scenarios and of `problems`, by name.

    If a name occurs several times, the keyword of `problems` is used. All other problems are left
    out, so that users can still give their keywords' names to attributes and parameters.
    """
    own = {name: each for problem in problems for name, each in problem.keyword_named.items()}
    return _RESERVED_KEYWORDS | own


def _keywords_of(problems: Iterable[Problem]) -> dict[str, Keyword]:
    found: dict[str, Keyword] = {}
    for problem in problems:
        for name, keyword in problem.keyword_named.items():
            found.setdefault(name, keyword)
    return found | SCENARIO_NUMBERS | found  # the problems' keywords come first, and also win


_RESERVED_KEYWORDS = _keywords_of(RESERVED_PROBLEMS)


def keyword_for_labels(problem: Problem, name: str) -> Keyword:
    """The `Keyword` that labels `name`.

    A name that is not a keyword, such as a parameter of a wrap function, gets one without a unit.
    """
    return known_keywords(problem).get(name, Keyword(name, None, ""))


def value_label(problem: Problem, name: str, value: object) -> str:
    """The label of a keyword's value, such as "K = 30". For the name "env", it is the env id."""
    return str(value) if name == "env" else keyword_for_labels(problem, name).label(value)
