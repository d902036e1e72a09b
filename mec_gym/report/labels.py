"""Settings and metrics in words, for headings and axes."""

from typing import Any

from ..problems import all_keywords
from ..problems.base import Problem
from ..problems.metrics import SCORE, Metric
from ..problems.utility import REGRET

DIFFERENCE = "_difference"  # what a metric's name ends in, as a paired difference


def is_relative(metric: Metric) -> bool:
    """Whether a metric is taken against the reference, so that plots show the gap to its best."""
    return metric.name in (SCORE.name, REGRET.name)


def metric_label(problem: Problem, metric: Metric) -> str:
    """A metric's label, with what it measures where the label is only a unit."""
    what = problem.quantity if metric.name == "objective" else metric.name.split("_")[0]
    says_it = what in metric.label or what == SCORE.name or metric.name.endswith(DIFFERENCE)
    return metric.label if says_it else f"{what} ({metric.label})"


def value_label(problem: Problem, name: str, value: Any) -> str:
    """The env's id, or a keyword's value such as "K = 30"."""
    return (
        str(value) if name == "env" else (all_keywords() | problem.keyword_named)[name].label(value)
    )
