"""Server models: how much VMs slow each other, and how many may run. See docs/servers.md."""

import json
import os
import pkgutil
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .checks import MAX_USERS, floats, quantities, unknown, whole_number
from .compiled import inner_kernel, power

INTERFERENCE, LINEAR, EQUAL = "interference", "linear", "equal"
FORMULAS = (INTERFERENCE, LINEAR)  # the models that have a degradation d
MODEL_NAMES = (*FORMULAS, EQUAL)
SERVER_KEYWORDS = ("sharing", "max_vms")
MAX_SPEEDS = 10_000
_SPEEDS_SHOWN = 5
_BISECTIONS = 60
_READ_SPEEDS = "mec_gym.files.speeds:read_speeds"  # by name, to avoid a circular import

# Entries of `ServerModel.curve`. From _TABLE on it contains the slowdowns of 1, 2, ... VMs.
_KIND, _MAX_VMS, _TABLE = range(3)
_EXPONENTIAL, _LINEAR, _TABULATED = range(3)  # kinds


@inner_kernel
def exceeds_max_vms(curve: np.ndarray, size: int) -> bool:
    """Whether `size` VMs exceed `max_vms`. `curve` is that of a `ServerModel`."""
    return size > curve[_MAX_VMS]


@inner_kernel
def slowdown(curve: np.ndarray, degradation: float, size: int) -> float:
    """How many times slower each VM is while `size` VMs run. It never decreases as `size` grows.

    `curve` is that of a `ServerModel`. The result is infinite above `max_vms` and on overflow.
    """
    others, known = max(size - 1, 0), len(curve) - _TABLE
    if exceeds_max_vms(curve, size):
        return np.inf
    if curve[_KIND] == _EXPONENTIAL:
        return power(1.0 + degradation, others)  # (3)
    if curve[_KIND] == _LINEAR:
        return 1.0 + degradation * others
    if size <= known:
        return curve[_TABLE + others]
    return curve[len(curve) - 1] * (size / known)  # the total throughput stays the same


@inner_kernel
def _fill_slowdowns(
    curve: np.ndarray, degradations: np.ndarray, sizes: np.ndarray, out: np.ndarray
) -> None:
    for index in range(len(out)):
        out[index] = slowdown(curve, degradations[index], sizes[index])


class Fit(NamedTuple):
    """The degradation d that best fits a formula to measured slowdowns, and the fit's error.

    `worst_error` is the largest relative error of the slowdowns.
    """

    degradation: float
    worst_error: float


@dataclass(frozen=True, repr=False)
class Speeds:
    """A measured server, for the keyword `sharing`: the speed of each VM while 1, 2, 3, ... run.

    The slowdown of n VMs is the first value divided by the nth. Past the last value, the total
    throughput stays the same.

    Args:
        values: up to 10,000 speeds in any one unit. They must be above 0, and must never rise.

    Attributes:
        source: the file that `read_speeds` read, or "". Tables and plots show it as the name.
    """

    values: Sequence[float] | np.ndarray
    source = ""

    def __post_init__(self) -> None:
        speeds = floats("Speeds", self.values)
        if speeds.ndim != 1 or not 1 <= len(speeds) <= MAX_SPEEDS:
            raise ValueError(
                f"Speeds takes a list of 1 to {MAX_SPEEDS:,} numbers, got shape {speeds.shape}"
            )
        if (quantities("Speeds", speeds) == 0).any():
            raise ValueError("Speeds must be above 0. To limit the number of VMs, set max_vms.")
        if len(rises := np.flatnonzero(np.diff(speeds) > 0)):
            count = rises[0] + 1
            raise ValueError(
                f"Speeds must never rise, but go from {speeds[count - 1]:g} at {count} VM(s) to "
                f"{speeds[count]:g} at {count + 1}. Give the speed of one VM, not the total. For "
                "noise in a measurement, use np.minimum.accumulate(values) or read_speeds."
            )
        object.__setattr__(self, "values", tuple(speeds.tolist()))
        if self.values[0] / self.values[-1] > 1e100:
            raise ValueError("The first of Speeds must be at most 1e100 times the last")

    @property
    def slowdowns(self) -> np.ndarray:
        """The slowdown of 1, 2, 3, ... VMs, for as many as there are values."""
        return self.values[0] / np.array(self.values)

    def fit(self, formula: str = INTERFERENCE) -> Fit:
        """The d of "interference" or "linear" that minimises the largest relative error."""
        if formula not in FORMULAS:
            raise unknown("formula", formula, FORMULAS)
        return _fit(self, formula)

    def __repr__(self) -> str:
        """The form in which the speeds are stored. The keyword `sharing` accepts this text."""
        return f"Speeds({list(self.values)})"

    def __str__(self) -> str:
        shown = [f"{value:.4g}" for value in self.values[:_SPEEDS_SHOWN]]
        if len(self.values) > _SPEEDS_SHOWN:
            shown[-1] = "..."
        return self.source or f"Speeds([{', '.join(shown)}])"


@lru_cache(64)
def _fit(speeds: Speeds, formula: str) -> Fit:
    """Find the minimax d by bisection.

    Each signed error grows with d, so at the best d the largest and the smallest add up to 0.
    """
    sizes = np.arange(2, max(len(speeds.values), 2) + 1)
    measured, model = ServerModel(speeds).slowdown(0.0, sizes), ServerModel(formula)
    low, high = 0.0, measured[-1] - 1
    for _ in range(_BISECTIONS):
        middle = np.expm1((np.log1p(low) + np.log1p(high)) / 2)
        errors = model.slowdown(middle, sizes) / measured - 1
        low, high = (low, middle) if errors.max() + errors.min() > 0 else (middle, high)
    degradation = float(f"{low:.12g}")  # the same on every machine, since runs store it
    return Fit(degradation, float(np.abs(model.slowdown(degradation, sizes) / measured - 1).max()))


Sharing = str | Speeds


def read_sharing(value: Any) -> Sharing:
    """One of `MODEL_NAMES` or a `Speeds`, from any value that the keyword `sharing` takes."""
    if isinstance(value, np.ndarray) and not value.ndim:  # as from an .npz file
        value = value.item()
    if isinstance(value, Speeds):
        return value
    if isinstance(value, list | tuple | np.ndarray):
        raise ValueError(
            f"sharing takes one model, got the list {reprlib.repr(value)}. For measured speeds, "
            "write mec_gym.scenarios.Speeds([1, 0.97, ...])."
        )
    if not isinstance(value, str | os.PathLike):
        raise ValueError(
            f"sharing must be {', '.join(MODEL_NAMES)}, a file's path, or Speeds([1, 0.97, ...]) "
            f"from mec_gym.scenarios, got {reprlib.repr(value)}"
        )
    if isinstance(value, str) and value.lower() in MODEL_NAMES:
        return value.lower()
    if isinstance(value, str) and is_speeds_text(value):
        return _speeds_from_text(value)
    if not os.path.exists(value) and not Path(value).suffix[1:2].isalpha():
        others = ("Speeds([1, 0.97, ...])", "the path of a table")
        raise unknown("sharing", os.fspath(value), [*MODEL_NAMES, *others])
    return pkgutil.resolve_name(_READ_SPEEDS)(value)


def is_speeds_text(text: str) -> bool:
    """Whether the text has the form of `repr(Speeds(...))`."""
    return text.startswith("Speeds(") and text.endswith(")")


def _speeds_from_text(text: str) -> Speeds:
    try:
        values = json.loads(text.removeprefix("Speeds(").removesuffix(")"))
    except (ValueError, RecursionError):
        raise ValueError(
            f"sharing must list numbers, as in Speeds([1, 0.97]), got {reprlib.repr(text)}"
        ) from None
    return Speeds(values)


def has_degradation(sharing: Any) -> bool:
    """Whether a value of the keyword `sharing` is a formula with a d. None is the default."""
    return sharing is None or (isinstance(sharing, str) and sharing.lower() in FORMULAS)


def refuse_degradation(sharing: Any) -> None:
    """Raise a ValueError if this `sharing` has no d, so that `degradation` would have no effect."""
    if not has_degradation(sharing):
        raise ValueError(
            f"degradation would have no effect with sharing = {sharing}. Leave it out, or choose "
            f"{' or '.join(FORMULAS)}."
        )


def checked_max_vms(value: Any) -> int | None:
    """The value of the keyword `max_vms` as a Python int, or None for no limit."""
    if isinstance(value, np.ndarray) and not value.ndim:
        value = value.item()
    return None if value is None else whole_number("max_vms", value, 1, MAX_USERS)


@dataclass(frozen=True)
class ServerModel:
    """The values of the keywords `sharing` and `max_vms`. Use `of` to have them checked."""

    sharing: Sharing = INTERFERENCE
    max_vms: int | None = None

    @classmethod
    def of(cls, sharing: Any = None, max_vms: Any = None) -> "ServerModel":
        """The model of these keywords, where None is the default. A file is read here."""
        checked = INTERFERENCE if sharing is None else read_sharing(sharing)
        return cls(checked, checked_max_vms(max_vms))

    @cached_property
    def curve(self) -> np.ndarray:
        """The model as the array that the kernel `slowdown` takes. Do not change it."""
        most = self.max_vms or np.inf
        if isinstance(self.sharing, Speeds):
            return np.r_[_TABULATED, most, self.sharing.slowdowns]
        if self.sharing == EQUAL:
            return np.array([_TABULATED, most, 1.0])
        return np.array([_LINEAR if self.sharing == LINEAR else _EXPONENTIAL, most], np.float64)

    @property
    def table(self) -> np.ndarray:
        """The listed slowdowns of 1, 2, 3, ... VMs. A formula has none."""
        return self.curve[_TABLE:]

    @cached_property
    def fixed_degradation(self) -> float | None:
        """The d that frames and observations show if the model has no d. None if it has one."""
        if isinstance(self.sharing, Speeds):
            return self.sharing.fit().degradation
        return 1.0 if self.sharing == EQUAL else None

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords `sharing` and `max_vms`, leaving out any that is at its default."""
        keywords: dict[str, Any] = {}
        if self.sharing != INTERFERENCE:
            keywords["sharing"] = self.sharing
        if self.max_vms is not None:
            keywords["max_vms"] = self.max_vms
        return keywords

    @property
    def stored_keywords(self) -> dict[str, Any]:
        """`keywords` as texts and numbers, from which `of` makes the same model."""
        return {name: speeds_as_text(value) for name, value in self.keywords.items()}

    def slowdown(self, degradation: ArrayLike, sizes: ArrayLike) -> np.ndarray:
        """The slowdown of each of `sizes` VMs. The two arguments broadcast."""
        shape = np.broadcast_shapes(np.shape(degradation), np.shape(sizes))
        out = np.empty(shape)
        arrays = np.full(shape, degradation, np.float64), np.full(shape, sizes, np.int64), out
        _fill_slowdowns(self.curve, *(each.reshape(-1) for each in arrays))
        return out

    def check_includes(self, other: "ServerModel", what: str) -> None:
        """Raise if a frame's model, `other`, sets a keyword to another value than the env's.

        `what` names the frame in the message.
        """
        for name, value in other.keywords.items():
            if value != getattr(self, name):
                raise ValueError(
                    f"{what} has {name} = {value}, but the env has {getattr(self, name)}. One "
                    f"server model applies to all frames, so pass {name} to the env."
                )

    def is_over_limit(self, sizes: ArrayLike) -> np.ndarray:
        """Whether each of these numbers of VMs is above `max_vms`."""
        return np.greater(sizes, self.max_vms or np.inf)


PAPER_SERVER = ServerModel()


def speeds_as_text(value: Any) -> Any:
    """Convert a `Speeds` to its stored text, with all its values. Any other value is unchanged."""
    return repr(value) if isinstance(value, Speeds) else value
