"""Read a table with one row per user into a frame."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..model.checks import MAX_USERS
from ..model.frame import DEFAULTS, PER_FRAME, Frame
from ..model.sharing import has_degradation
from .entries import plain_name
from .plausible import warn_if_implausible
from .table import Table
from .text import warn
from .units import DIMENSIONS, rounded


@dataclass(frozen=True)
class Users:
    """A table of users as a frame, and what was assumed in reading it."""

    frame: Frame
    names: list[str]
    defaults: dict[str, float]  # what neither the file nor the caller gave
    ignored_columns: list[str]
    assumed_units: dict[str, str]  # of the columns that gave none


def read_users(
    path: Path,
    fields: tuple[str, ...],
    encoding: str | None = None,
    defaults: Mapping[str, Any] = DEFAULTS,
    **given: Any,
) -> Users:
    """Read a CSV or .xlsx file with a row per user.

    Args:
        path: The file.
        fields: The fields of `Frame` to look for. Those without a default must be there.
        encoding: The code page, if the file is not Unicode.
        defaults: The values of fields that may be left out.
        **given: Fields that are one number per frame. They override columns of those names.
            Also `sharing` and `max_vms`.

    Returns:
        The frame in SI units, with the users' names from the column `user` or counted from 1.
    """
    if not has_degradation(given.get("sharing")):
        fields = tuple(name for name in fields if name != "degradation")
    wanted: dict[str, str | None] = {name: DIMENSIONS[name] for name in fields}
    required = [name for name in fields if name not in defaults]
    table = Table(path, wanted | {"user": None}, required, MAX_USERS, encoding)

    values: dict[str, Any] = dict(given)
    for name, value in values.items():
        warn_if_implausible(name, value)
    for name in fields:
        if name in table.columns and name not in values:
            values[name] = _shared(table, name) if PER_FRAME[name] else _complete(table, name)
    assumed = {name: float(defaults[name]) for name in fields if name not in values}
    for header in table.ignored:
        for name in assumed:
            plain = plain_name(header.split("(")[0])
            if plain.startswith(plain_name(name)) or difflib.get_close_matches(
                plain, [plain_name(name)], cutoff=0.8
            ):
                warn(f"{path}: column {header!r} is ignored. Is it meant to be {name}?")

    labels = table.texts("user") if "user" in table.columns else [""] * len(table.row_numbers)
    names = [label or str(number) for number, label in enumerate(labels, 1)]
    units = {str(name): unit for name, unit in table.assumed_units.items()}
    return Users(Frame(**values, **assumed), names, assumed, table.ignored, units)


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
    return rounded(float(values[filled[0]]))
