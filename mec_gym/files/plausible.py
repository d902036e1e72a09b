"""Numbers without a unit are in SI units. Warn where that makes them implausible."""

from typing import NamedTuple

import numpy as np

from .text import warn
from .units import UNITS


class _Range(NamedTuple):
    least_median: float
    least_peak: float
    most: float
    likely: str  # the unit that was probably meant


_RANGES = {
    "rate": _Range(5e5, 1e6, 1e11, "Mbit/s"),
    "frequency": _Range(1e4, 1e4, 1e12, "MHz"),
    "size": _Range(0, 1e3, np.inf, "kbit"),
    "time": _Range(0, 0, 10, "ms"),
    "power": _Range(0, 0, 10, "mW"),
}


def si_unit(dimension: str) -> str | None:
    """The unit of a bare number of this dimension, if it has one worth naming."""
    return UNITS[dimension].si if dimension in _RANGES else None


def warn_if_implausible(where: str, values: np.ndarray, dimension: str, example: str) -> None:
    """Warn about `values`, which had no unit. `example` shows how to give one in place of {}."""
    values = values[values > 0]
    if dimension not in _RANGES or not len(values):
        return
    limits, unit, peak = _RANGES[dimension], UNITS[dimension].si, values.max()
    likely = "kbit/s" if dimension == "rate" and 5e3 < peak < 1e7 else limits.likely
    if peak > limits.most:
        problem = f"values up to {peak:g} {unit} are implausibly high"
    elif (median := np.median(values)) < limits.least_median or peak < limits.least_peak:
        larger = "Mbit/s or kbit/s" if dimension == "rate" else "a larger unit"
        problem = f"values around {median:g} look like {larger}"
    else:
        return
    warn(
        f"{where}: numbers without a unit are read as {unit}, but {problem}. "
        f"Give the unit, as in {example.replace('{}', likely)}."
    )
