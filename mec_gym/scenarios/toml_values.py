"""The keys and values of a scenario file: numbers with units, lists and distributions."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..files.headers import plain_name
from ..files.numbers import parse_quantity
from ..files.plausible import warn_if_implausible
from ..files.units import unit_factor
from ..model.checks import unknown
from .distributions import Choice, Distribution, Exponential, LogUniform, Normal, Uniform

_DISTRIBUTIONS: dict[str, type[Distribution]] = {
    "uniform": Uniform,
    "log-uniform": LogUniform,
    "normal": Normal,
    "exponential": Exponential,
    "choice": Choice,
}


def known_name(name: Any, options: Iterable[str], kind: str) -> str:
    """The option that `name` spells, in any letter case and with any separators."""
    by_plain_name = {plain_name(option): option for option in options}
    if not isinstance(name, str) or plain_name(name) not in by_plain_name:
        raise unknown(kind, name, options)
    return by_plain_name[plain_name(name)]


def known_keys(table: Any, options: Iterable[str]) -> dict[str, Any]:
    """A table of the file, with each key spelled as in `options`."""
    if not isinstance(table, dict):
        raise ValueError(f"expected a table with the keys {', '.join(options)}")
    known = {}
    for key, value in table.items():
        name = known_name(key, options, "key")
        if name in known:
            raise ValueError(f"{name} is given twice")
        known[name] = value
    return known


def field_value(value: Any, dimension: str, where: str) -> Any:
    """A number, a list or a distribution, in SI units. `where` starts any warning."""
    if not isinstance(value, dict):
        return plain_value(value, dimension, where)
    named = {plain_name(key): item for key, item in value.items()}
    if "distribution" not in named:
        known_keys(
            value, ("distribution", "unit", "redraw", "low", "high", "mean", "std", "values")
        )
        raise ValueError(f"a table needs the key distribution: {', '.join(_DISTRIBUTIONS)}")
    kind = _DISTRIBUTIONS[known_name(named["distribution"], _DISTRIBUTIONS, "distribution")]
    needed = [field.name for field in dataclasses.fields(kind) if field.name != "redraw"]
    entries = known_keys(value, ("distribution", *needed, "unit", "redraw"))
    if missing := [name for name in needed if name not in entries]:
        raise ValueError(f"a {named['distribution']} distribution needs {' and '.join(missing)}")
    factor = unit_factor(str(entries["unit"]), dimension) if "unit" in entries else 1.0
    arguments = {name: _numbers(entries[name], dimension, factor) for name in needed}
    if "redraw" in entries:
        arguments["redraw"] = known_name(entries["redraw"], ("frame", "episode"), "redraw")
    if "unit" not in entries:
        sizes = [entries[name] for name in needed if name != "std"]
        warn_if_implausible(where, np.array(_bare(sizes, dimension)), dimension, 'unit = "{}"')
    return kind(**arguments)


def plain_value(value: Any, dimension: str, where: str) -> Any:
    """A number, text with a unit, or a list of those, in SI units. `where` starts any warning."""
    if dimension == "dBm" and isinstance(value, str) and value.strip().lower().endswith("w"):
        watts = parse_quantity(value, "power")
        if watts <= 0:
            raise ValueError(f"a power must be above 0, got {value}")
        return 10 * math.log10(watts) + 30
    numbers = _numbers(value, dimension, 1.0)
    if bare := _bare(value, dimension):
        warn_if_implausible(where, np.array(bare), dimension, f'"{bare[0]:g} {{}}"')
    return numbers


def _numbers(value: Any, dimension: str, factor: float) -> Any:
    if isinstance(value, list):
        return [_numbers(item, dimension, factor) for item in value]
    if isinstance(value, str):
        return parse_quantity(value, dimension, factor)
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e308:
        raise ValueError(f"expected a finite number, got {str(value)[:40]}")
    return value * factor


def _bare(value: Any, dimension: str) -> list[float]:
    """Those of these valid numbers that carry no unit."""
    if isinstance(value, list):
        return [number for item in value for number in _bare(item, dimension)]
    has_unit = isinstance(value, str) and not value.strip()[-1].isdigit()
    return [] if has_unit else [_numbers(value, dimension, 1.0)]
