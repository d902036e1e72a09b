"""The problems: one home each. Envs, evaluator, agents and commands ask them, never their names.

Attributes:
    PROBLEMS: the built-in problems and those that were registered, by name.
    RATE: the instance of `Rate` behind the built-in ids.
    ENERGY: that of `Energy`.
    DELAY: that of `Delay`.
    QUEUE: that of `Queue`.
    NETWORK: that of `Network`.
"""

from ..model.checks import unknown
from .actions import ActionKind, Choices, Servers, Shares, YesOrNo
from .base import PROBLEMS, EnvConfig, Problem
from .delay import DELAY, Delay
from .energy import ENERGY, Energy
from .features import Feature
from .keywords import SCENARIO_NUMBERS, Keyword
from .metrics import Metric
from .network import NETWORK, Network
from .queue import QUEUE, Queue
from .rate import RATE, Rate
from .steps import Block, Step

__all__ = [
    "DELAY",
    "ENERGY",
    "NETWORK",
    "PROBLEMS",
    "QUEUE",
    "RATE",
    "ActionKind",
    "Block",
    "Choices",
    "Delay",
    "Energy",
    "EnvConfig",
    "Feature",
    "Keyword",
    "Metric",
    "Network",
    "Problem",
    "Queue",
    "Rate",
    "Servers",
    "Shares",
    "Step",
    "YesOrNo",
    "all_keywords",
    "problem_named",
]

PROBLEMS.update({each.name: each for each in (RATE, ENERGY, QUEUE, NETWORK, DELAY)})


def problem_named(name: str) -> Problem:
    """The problem behind the keyword `objective`, or a ValueError that lists those there are."""
    if not isinstance(name, str) or name not in PROBLEMS:
        raise unknown("objective", name, PROBLEMS)
    return PROBLEMS[name]


def all_keywords() -> dict[str, Keyword]:
    """By name: all problems' keywords, each as first declared, and then the scenarios' numbers."""
    found: dict[str, Keyword] = {}
    for problem in PROBLEMS.values():
        for keyword in problem.keywords:
            found.setdefault(keyword.name, keyword)
    return found | SCENARIO_NUMBERS | found


def keyword_for_labels(problem: Problem, name: str) -> Keyword:
    """The keyword of this name. One that no problem has, such as a wrap's, has no unit."""
    return (all_keywords() | problem.keyword_named).get(name, Keyword(name, None, ""))


def value_label(problem: Problem, name: str, value: object) -> str:
    """The env's id, or the value of any keyword, such as "K = 30"."""
    return str(value) if name == "env" else keyword_for_labels(problem, name).label(value)
