"""Checks on values that users pass. Each raises a ValueError that names the value."""

import difflib
import math
import numbers
import reprlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .compiled import inner_kernel

MAX_USERS = 1_000_000
_FEW = 50  # up to this many entries, Python checks them faster than NumPy
_INT8, _INT64 = np.dtype(np.int8), np.dtype(np.int64)


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """The value as a Python int from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be a whole number, got {reprlib.repr(value)}")
    if not low <= int(value) <= high:
        raise ValueError(f"{name} must be between {low:,} and {high:,}, got {int(value):,}")
    return int(value)


def floats(name: str, values: Any) -> np.ndarray:
    """A new float64 array of these numbers."""
    try:
        given = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    if given.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be numeric, got {reprlib.repr(values)}")
    return given.astype(np.float64, order="C")


def quantities(name: str, values: Any, positive: bool = False) -> np.ndarray:
    """A new float64 array of finite values that are not negative."""
    array = floats(name, values)
    array += 0.0  # -0.0 would turn a division's +inf into -inf
    valid = (array > 0 if positive else array >= 0) & (array < math.inf)
    if not valid.all():
        wanted = "above 0" if positive else "not negative"
        raise ValueError(f"{name} must be finite and {wanted}, got {array[~valid].flat[0]:g}")
    return array


def quantity(name: str, value: Any, positive: bool = False) -> float:
    """The value as one finite float that is not negative."""
    array = quantities(name, value, positive)
    if array.ndim:
        raise ValueError(f"{name} must be a single number, got shape {array.shape}")
    return float(array)


def quantity_list(name: str, values: Any) -> np.ndarray:
    """A new float64 array of one or more finite values that are not negative, with one axis."""
    array = quantities(name, values)
    if array.ndim != 1 or not len(array):
        raise ValueError(f"{name} must be a list of at least one number")
    return array


def finite(name: str, value: Any) -> float:
    """The value as one finite float, of any sign."""
    array = floats(name, value)
    if array.ndim or not math.isfinite(array):
        raise ValueError(f"{name} must be a single finite number, got {reprlib.repr(value)}")
    return float(array)


def unknown(kind: str, name: Any, known: Iterable[str]) -> ValueError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    by_lower_case = {option.lower(): option for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.5)
    hint = f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
    options = ", ".join(by_lower_case.values())
    return ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {options}.")


def one_of(kind: str, name: Any, known: Collection[str]) -> str:
    """Return the entry of `known` that `name` spells in any letter case, or raise a ValueError.

    The entries of `known` must be in lower case. A dash in `name` may stand for an underscore.
    """
    for spelling in (str(name).lower(), str(name).lower().replace("-", "_")):
        if spelling in known:
            return spelling
    raise unknown(kind, name, known)


@contextmanager
def about(subject: object) -> Iterator[None]:
    """A context manager that puts `subject` before the message of any ValueError raised in it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{subject}: {error}") from None


def check_version(subject: str, version: Any, newest: int) -> None:
    """Refuse what was stored in a later format than the `newest` that this release reads."""
    if whole_number("format_version", version, 1, 10**9) > newest:
        raise ValueError(
            f"{subject} has the newer format {version}, and this mec-gym reads up to format "
            f"{newest}. Upgrade mec-gym."
        )


def check_size(method: str, num_users: int, limit: int, instead: str) -> None:
    """Refuse more users than a method can handle, and say what to use instead."""
    if num_users > limit:
        raise ValueError(
            f"{method} handles at most {limit:,} users, got {num_users:,}. Use {instead}."
        )


def as_array(values: Any) -> Any:
    """Convert a PyTorch tensor of any device and dtype to NumPy. Other values are unchanged."""
    if not hasattr(values, "detach"):
        return values
    tensor = values.detach().cpu()
    try:
        return tensor.numpy()
    except TypeError:  # NumPy has no bfloat16
        return tensor.float().numpy()


def _numbers(values: Any, name: str, shape: tuple[int, ...] | None, wanted: str) -> np.ndarray:
    try:
        array = np.asarray(as_array(values))
        if array.dtype.kind == "O":
            array = np.array(array.tolist())
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths{_wrong_row_hint(values, shape)}"
        ) from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must contain {wanted}, got {reprlib.repr(values)}")
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, one entry per user, got {array.shape}")
    return array


def as_placement(
    values: Any, name: str, most: int, shape: tuple[int, ...] | None = None, what: str = "server"
) -> np.ndarray:
    """A new int64 array from whole numbers of any numeric type, from 0 to `most`."""
    is_plain = type(values) is np.ndarray and values.dtype is _INT64 and values.shape == shape
    if is_plain and values.ndim == 1 and len(values) <= _FEW:
        entries = sorted(values.tolist())
        if entries[0] >= 0 and entries[-1] <= most:
            return values.copy()
    array = _numbers(values, name, shape, "whole numbers")
    valid = (array >= 0) & (array <= most)
    if array.dtype.kind == "f":
        valid &= array == np.floor(array)
    if not valid.all():
        index = np.argwhere(~np.atleast_1d(valid))[0].tolist()
        raise ValueError(
            f"{name} must contain 0 for no VM, or a {what} from 1 to {most}, but {name}{index} "
            f"is {np.atleast_1d(array)[tuple(index)]}"
        )
    return array.astype(np.int64, order="C")


def as_schedule(values: Any, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A new boolean array from zeros and ones of any numeric type."""
    # A fast path for what `action_space.sample()` returns. It saves a tenth of a step's time.
    is_plain = type(values) is np.ndarray and values.dtype is _INT8 and values.shape == shape
    if is_plain and values.size <= _FEW and not values.tobytes().translate(None, b"\0\1"):
        return values.astype(np.bool_, order="C")
    array = _numbers(values, name, shape, "zeros and ones")
    schedule = array.astype(np.bool_, order="C")
    if array.dtype.kind == "b":
        return schedule
    # Comparing bytes is the quick test; it fails for -0.0 too, so look again before refusing.
    if schedule.astype(array.dtype).tobytes() != array.tobytes():
        wrong = np.argwhere(np.atleast_1d(schedule != array))
        if len(wrong):
            index = wrong[0].tolist()
            value = np.atleast_1d(array)[tuple(index)]
            raise ValueError(
                f"{name} must contain only zeros and ones, but {name}{index} is {value}"
            )
    return schedule


def as_shares(values: Any, name: str, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """A new float64 array from real numbers of any type, clipped to the range from 0 to 1."""
    array = _numbers(values, name, shape, "real numbers")
    shares = array.astype(np.float64, order="C")
    if not _clip_to_shares(shares.ravel()):
        index = np.argwhere(np.isnan(np.atleast_1d(array)))[0].tolist()
        raise ValueError(f"{name} must contain real numbers, but {name}{index} is nan")
    return shares


@inner_kernel
def _clip_to_shares(values: np.ndarray) -> bool:
    """Clip to [0, 1] in place, and return whether no value was NaN.

    In NumPy this would take a third of a step's time.
    """
    nans = 0
    for index in range(len(values)):
        nans += np.isnan(values[index])
        values[index] = min(max(0.0, values[index]), 1.0)
    return nans == 0


def _wrong_row_hint(rows: Any, shape: tuple[int, ...] | None) -> str:
    if shape is not None and len(shape) == 2:
        for index, row in enumerate(rows):
            if np.asarray(row, dtype=object).shape != shape[1:]:
                return f": row {index} must have {shape[1]} entries, one per user"
    return ""
