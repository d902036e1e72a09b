"""Grids of settings: the axes that sweeps, benchmarks and ranges combine."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np


def axis(name: str, values: Iterable[Any], most: int) -> list[Any]:
    """The distinct values in their order, with NumPy scalars converted to Python numbers.

    It stops reading as soon as there are more than `most`.
    """
    own: list[Any] = []
    for value in values:
        if value not in own:
            own.append(value.item() if isinstance(value, np.generic) else value)
        if len(own) > most:
            break
    if not own:
        raise ValueError(f"{name} is an empty list; give it at least one value")
    return own


def check_grid(axes: Iterable[Sequence[Any]], most: int, what: str, unit: str) -> None:
    """Refuse axes with more than `most` combinations, as "A sweep has at most 10,000 runs"."""
    if math.prod(map(len, axes)) > most:
        raise ValueError(f"A {what} has at most {most:,} {unit}")


def grid(axes: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
    """Every combination of the axes' values, by name. The last axis varies fastest."""
    return (dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values()))
