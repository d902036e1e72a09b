"""A table with a row per user, as a frame."""

import difflib
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..model.checks import MAX_USERS
from ..model.frame import DEFAULTS, SHARED_FIELDS, Frame
from .headers import plain_name
from .table import Table
from .text import FileContentWarning
from .units import DIMENSIONS


@dataclass(frozen=True)
class Users:
    frame: Frame
    names: list[str]
    defaults: dict[str, float]  # what neither the file nor the caller gave
    ignored_columns: list[str]


def read_users(
    path: Path,
    fields: tuple[str, ...],
    degradation: float | None = None,
    deadline: float | None = None,
    encoding: str | None = None,
) -> Users:
    """`degradation` and `deadline` win over columns of those names."""
    wanted: dict[str, str | None] = {name: DIMENSIONS[name] for name in fields}
    required = [name for name in fields if name not in DEFAULTS]
    table = Table(path, wanted | {"user": None}, required, MAX_USERS, encoding)

    given = {"degradation": degradation, "deadline": deadline}
    values: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    for name in fields:
        if name in table.columns and name not in values:
            values[name] = _shared(table, name) if name in SHARED_FIELDS else _complete(table, name)
    defaults = {name: DEFAULTS[name] for name in fields if name not in values}
    for header in table.ignored:
        for name in defaults:
            plain = plain_name(header.split("(")[0])
            if plain.startswith(plain_name(name)) or difflib.get_close_matches(
                plain, [plain_name(name)], cutoff=0.8
            ):
                message = f"{path}: column {header!r} is ignored. Is it meant to be {name}?"
                warnings.warn(message, FileContentWarning, stacklevel=2)

    labels = table.texts("user") if "user" in table.columns else [""] * len(table.row_numbers)
    names = [label or str(number) for number, label in enumerate(labels, 1)]
    return Users(Frame(**values), names, defaults, table.ignored)


def _complete(table: Table, name: str) -> np.ndarray:
    values = table.numbers(name)
    if np.isnan(values).any():
        raise table.error(int(np.isnan(values).argmax()), name, "the value is missing")
    return values


def _shared(table: Table, name: str) -> float:
    values = table.numbers(name)
    filled = np.flatnonzero(~np.isnan(values)).tolist()
    if not len(filled):
        raise table.error(0, name, "the value is missing")
    for position in filled:
        if values[position] != values[filled[0]]:
            raise table.error(position, name, f"{name} must be the same for all users")
    if name == "deadline" and values[filled[0]] == 0:
        raise table.error(filled[0], name, "deadline must be above 0")
    return float(values[filled[0]])
