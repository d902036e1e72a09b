"""Warn about numbers so unrealistic that they were probably meant in another unit."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .text import warn
from .units import DIMENSIONS, UNITS, to_dbm, unit_factor


class UnitWarning(UserWarning):
    """A setting is used as it was given, but was probably meant in another unit."""


class Stated(float):
    """A number in SI units that needs no unit check, such as one given as "50s" in a flag."""


def stated(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Mark the floats among `keywords` as `Stated`, so that their units are not checked again."""
    return {name: Stated(x) if isinstance(x, float) else x for name, x in keywords.items()}


class _Limits(NamedTuple):
    likely: str  # the unit that was probably meant
    least_median: float = 0
    least_peak: float = 0
    most: float = math.inf


# The plausible limits, by a quantity's name, or else by its dimension.
_LIMITS = {
    "rate": _Limits("Mbit/s", 1e4, most=1e11),
    "start_cost": _Limits("Mbit/s", 1e3),
    "load": _Limits("Mbit/s", 1e4),
    "size": _Limits("kbit", least_peak=1e3),
    "time": _Limits("ms", most=9.999),
    "frequency": _Limits("MHz", 1e4, most=1e12),
    "cpu_frequency": _Limits("GHz", 1e6, most=1e12),
    "power": _Limits("mW", most=10),
    "dBm": _Limits("mW", most=60),
    **dict.fromkeys(("site_spacing", "waypoint_radius", "farthest"), _Limits("km", 5)),
    "shadowing_distance": _Limits("km", 1),
    "nearest": _Limits("km", 0.1),
    "speed": _Limits("km/h", most=100),
    "degradation": _Limits("%", most=4.999),
}
# Stricter for files: measured rates are often in kbit/s, and a truly slow link can state its unit.
_RATES_IN_FILES = _Limits("Mbit/s", 5e5, 1e6, 1e11)
# Rates are implausible in any unit if all are below the first (bit/s), or are written as numbers
# below the second.
_LEAST_RATE, _LEAST_IN_ANY_UNIT = 50.0, 1e-3
LINK_RATES = ("uplink_rate", "downlink_rate")
_IN_WORDS = {"s": "seconds (s)", "m": "metres (m)", "W": "watts (W)", "": "plain ratios"}


def assumed_unit(dimension: str) -> str | None:
    """The unit assumed for a bare number of this dimension, or None if it is never checked."""
    return UNITS[dimension].si if dimension in _LIMITS else None


def warn_if_implausible(
    name: str, values: ArrayLike, where: str = "", example: str = "", dimension: str = ""
) -> None:
    """Warn about numbers that came without a unit, if they are implausible in SI units.

    Args:
        name: the quantity's name, such as "deadline". One without known limits gets no warning.
        values: the numbers to check. Zeros are ignored.
        where: the place in a file. If given, the warning is a `FileContentWarning`, and otherwise a
            `UnitWarning`.
        example: how to give a unit in that file, with {} in place of the unit.
        dimension: the quantity's dimension, for a column whose name does not imply it.
    """
    dimension = dimension or DIMENSIONS.get(name, "")
    limits = _LIMITS.get(dimension)
    if name in _LIMITS and DIMENSIONS.get(name) == dimension:
        limits = _LIMITS[name]
    elif where and dimension == "rate":
        limits = _RATES_IN_FILES
    if limits is None or isinstance(values, Stated):
        return
    numbers = np.asarray(values, float)
    if not len(numbers := numbers[numbers > 0]):
        return
    unit, peak, median = UNITS[dimension].si, numbers.max(), np.median(numbers)
    if dimension == "rate" and peak < _LEAST_IN_ANY_UNIT:  # advice on units would mislead
        warn_if_rates_too_low(name, numbers, 1.0, where)
        return
    if peak > limits.most:
        odd, problem = peak, f"values up to {peak:g} {unit}".strip() + " are implausibly high"
    elif median < limits.least_median or peak < limits.least_peak:
        larger = "Mbit/s or kbit/s" if dimension == "rate" else "a larger unit"
        odd, problem = median, f"values around {median:g} look like {larger}"
    else:
        return
    likely = "kbit/s" if dimension == "rate" and 5e3 < peak < 1e7 else limits.likely
    likely = "MHz" if dimension == "frequency" and peak > 20 else likely
    if where:
        warn(
            f"{where}: numbers without a unit are read as {unit or _IN_WORDS[unit]}, but "
            f"{problem}. Give the unit, as in {example.replace('{}', likely)}."
        )
        return
    meant = to_dbm(odd / 1000) if dimension == "dBm" else odd * unit_factor(likely, dimension)
    helps = (meant < odd) == (peak > limits.most)
    advice = f" For {odd:g} {likely}, write {meant:g}." if helps else ""
    message = f"{name} is read in {_IN_WORDS.get(unit, unit)}, but {problem}.{advice}"
    warnings.warn(message, UnitWarning, stacklevel=2)


def warn_if_outside(name: str, value: float, unit: str, least: float, most: float) -> None:
    """Warn if a number other than 0 came without a unit, and lies outside this plausible range."""
    if value and not isinstance(value, Stated) and not least <= value <= most:
        read_as = f"is read in {_IN_WORDS.get(unit, unit)}" if unit else "is a plain number"
        message = f"{name} {read_as}, but {value:g} is implausible. The usual range is"
        warnings.warn(f"{message} {least:g} to {most:g}.", UnitWarning, stacklevel=2)


def warn_if_rates_too_low(name: str, rates: ArrayLike, factor: float, where: str = "") -> None:
    """Warn if these numbers are too small to be rates, even though their unit was given.

    Args:
        name, where: as in `warn_if_implausible`.
        rates: the rates in bit/s. NaN and zeros are ignored.
        factor: the size in bit/s of the unit in which they were written.
    """
    peak = np.nanmax(np.append(np.asarray(rates, float), 0.0))
    if not 0 < peak < max(_LEAST_RATE, _LEAST_IN_ANY_UNIT * factor):
        return
    message = (
        f"{where or name}: rates of at most {peak:.3g} bit/s are implausibly low, and scores on "
        "them mean nothing. Are the numbers channel gains? Turn those into rates first, with "
        "bandwidth * log2(1 + power * gain / noise)."
    )
    if where:
        warn(message)
    else:
        warnings.warn(message, UnitWarning, stacklevel=2)
