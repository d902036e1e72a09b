"""Settings and metrics in words, for headings and axes."""

from pathlib import PurePath
from typing import Any

from ..problems.base import Problem
from ..problems.metrics import SCORE, Metric
from ..problems.utility import REGRET

DIFFERENCE = "_difference"  # what a metric's name ends in, as a paired difference
_SYMBOLS = {"num_users": "K", "num_servers": "M", "degradation": "d", "deadline": "T"}
_SHOWN_UNITS = {"s": ("ms", 1e3), "bit": ("Mbit", 1e-6), "bit/s": ("Mbit/s", 1e-6)}


def shown_unit(problem: Problem, keyword: str) -> tuple[str, float]:
    """The unit that a keyword is shown in, and the factor from SI units to it."""
    unit = next((each.unit for each in problem.keywords if each.name == keyword), "")
    return _SHOWN_UNITS.get(unit, (unit, 1))


def value_label(problem: Problem, keyword: str, value: Any) -> str:
    """Such as "K = 30" or "load = 20 Mbit/s"."""
    if keyword == "env":
        return str(value)
    if isinstance(value, int | float):
        unit, scale = shown_unit(problem, keyword)
        value = f"{value * scale:.10g} {unit}".strip()
    return f"{_SYMBOLS.get(keyword, keyword.replace('_', ' '))} = {value}"


def axis_label(problem: Problem, keyword: str) -> str:
    """Such as "number of users K" or "deadline T (ms)"."""
    words = keyword.replace("num_", "number of ").replace("_", " ")
    unit = shown_unit(problem, keyword)[0]
    return f"{words} {_SYMBOLS.get(keyword, '')}".strip() + f" ({unit})" * bool(unit)


def is_relative(metric: Metric) -> bool:
    """Whether a metric is taken against the reference, so that plots show the gap to its best."""
    return metric.name in (SCORE.name, REGRET.name)


def metric_label(problem: Problem, metric: Metric) -> str:
    """A metric's label, with what it measures where the label is only a unit."""
    what = problem.quantity if metric.name == "objective" else metric.name.split("_")[0]
    says_it = what in metric.label or what == SCORE.name or metric.name.endswith(DIFFERENCE)
    return metric.label if says_it else f"{what} ({metric.label})"


def plain_value(value: Any) -> int | float | str | None:
    """A keyword's value as a number or text, or None for an object such as a distribution."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, PurePath):
        return str(value)
    return value if isinstance(value, int | float | str) else None
