"""What an agent sees.

Most features are log10(value / reference), clipped to six decades either way. The scaling is the
same in every scenario, so that a policy carries over.
"""

import math
from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from ..model.compiled import inner_kernel
from ..model.frame import FRAME_FIELDS
from ..model.program import Program

BOUND = 6.0


class Feature(NamedTuple):
    """One number per user: log10(value / reference), or without a reference a value in [0, 1].

    One that is named like a field of the frame shows that field, unless the problem fills it.
    """

    name: str
    reference: float | None = None

    @property
    def offset(self) -> float:
        """log10 of the reference."""
        assert self.reference is not None
        return math.log10(self.reference)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the most that it shows."""
        return (0.0, 1.0) if self.reference is None else (-BOUND, BOUND)

    def of(self, values: ArrayLike) -> np.ndarray:
        """The logarithmic feature of these values, as float32."""
        with np.errstate(divide="ignore", over="ignore"):
            decades = np.log10(np.asarray(values, np.float32)) - np.float32(self.offset)
        return np.minimum(np.maximum(decades, -BOUND), BOUND)

    def span(self, shown: np.ndarray) -> tuple[float, float]:
        """The least and the most value behind these logarithmic features. The lower bound is 0."""
        low, high = shown.item(shown.argmin()), shown.item(shown.argmax())  # sooner than min, max
        return self._value(low), self._value(high)

    def _value(self, shown: float) -> float:
        return 10 ** (min(shown, BOUND) + self.offset) if shown > -BOUND else 0.0


WEIGHT = Feature("weight", 1.0)
AIRTIME = Feature("airtime", 1e-8)  # s per bit
SERVICE_RATE = Feature("service_rate", 1e7)  # bit/s
DEGRADATION = Feature("degradation", 0.1)
DEADLINE = Feature("deadline", 0.035)  # s


Features = tuple[Feature, ...]


def features_text(features: Iterable[tuple[str, float | None]]) -> str:
    """Their names and references, for a message."""
    return ", ".join(f"{name} / {scale:g}" if scale else name for name, scale in features)


def label_space(space: Any, features: Features, picks_server: bool) -> Any:
    """Note on an observation space what it shows. A space is all that SB3 hands to a policy.

    The note is of Python's own types, so a saved model needs no mec-gym to load.
    """
    vars(space)["mec_gym"] = [tuple(each) for each in features], picks_server
    return space


def label_of(space: spaces.Space) -> tuple[Features, bool] | None:
    """What `label_space` noted. None for a space that a wrapper or an earlier release made."""
    label = vars(space).get("mec_gym")
    return label and (tuple(Feature(*each) for each in label[0]), label[1])


def arranged(values: np.ndarray, shown: Features, features: Features) -> np.ndarray:
    """From `shown` along the last axis to `features`. Those that are not shown are NaN."""
    out = np.full((*values.shape[:-1], len(features)), np.nan, np.float32)
    for column, feature in enumerate(features):
        if feature in shown:
            out[..., column] = values[..., shown.index(feature)]
    return out


def unfilled(features: Features, observations: np.ndarray) -> list[int]:
    """The columns that hold NaN, which stands for a feature that nothing has filled yet."""
    blank = np.isnan(observations)
    return blank.reshape(-1, len(features)).any(0).nonzero()[0].tolist() if blank.any() else []


def filled_from(
    fields: Mapping[str, np.ndarray],
    shape: tuple[int, ...],
    features: Features,
    columns: list[int],
    observations: np.ndarray,
) -> np.ndarray:
    """Flat observations (n, size), with these columns taken from n frames of `shape` (n, ...)."""
    out = observations.copy()
    planes = out.reshape(len(out), *shape[:0:-1], len(features)).swapaxes(1, -2)
    for column in columns:
        name, reference = feature = features[column]
        if name not in fields:
            raise ValueError(
                f"Nothing fills the feature {name!r}. Fill it in the problem's observe, or name it "
                f"like a field. The frame has: {', '.join(fields)}."
            )
        values = fields[name] if fields[name].ndim == len(shape) else fields[name][..., None]
        if not (values.min() >= 0 and (reference or values.max() <= 1)):
            raise ValueError(
                f"The feature {name!r} cannot show values from {values.min():g} to "
                f"{values.max():g}. None may be negative, and above 1 it needs a reference."
            )
        planes[..., column] = feature.of(values) if reference else values
    return out


def observe_program(
    features: Features,
    planes: tuple[str, ...],
    shared: tuple[str, str],
    fields: tuple[str, ...],
    program: Program,
) -> np.ndarray:
    """Shape (frames, K, features): those named in `planes` or `shared`. The rest are NaN.

    `fields` are the names that the problem's frames hold.
    """
    shown = _of_program(features, planes, shared, fields, len(program.terms))
    if features[: len(shown)] == shown:
        return _logarithms(shown, program, len(features))
    return arranged(_logarithms(shown, program, len(shown)), shown, features)


@cache
def _of_program(
    features: Features,
    planes: tuple[str, ...],
    shared: tuple[str, str],
    fields: tuple[str, ...],
    count: int,
) -> Features:
    """The features that show the first of `count` planes, d and T. One left out has no name."""
    names, own = [feature.name for feature in features], list(planes)
    # A problem need not declare `planes`: it may list them in order ahead of d, under other names.
    ahead = names[: names.index("degradation")] if "degradation" in names else []
    for plane, name in enumerate(ahead if len(planes) <= len(ahead) <= count else []):
        is_free = plane == len(own) or (plane < len(own) and own[plane] not in names)
        if is_free and name not in (*planes, *FRAME_FIELDS, *fields):
            own[plane : plane + 1] = [name]
    logarithmic = {feature.name: feature for feature in features if feature.reference}
    return tuple(logarithmic.get(name, Feature("", 1.0)) for name in (*own, *shared))


def _logarithms(shown: Features, program: Program, width: int) -> np.ndarray:
    offsets = tuple(feature.offset for feature in shown)
    terms, shared = program.terms[: len(offsets) - 2], program.shared[:2]
    logs = np.empty(terms.size + shared.size, np.float32)
    _magnitudes(terms.ravel(), logs[: terms.size])
    _magnitudes(shared.ravel(), logs[terms.size :])
    with np.errstate(divide="ignore"):
        np.log(logs, out=logs)  # NumPy's is vectorised, and Numba's is not
    out = np.empty((*terms.shape[1:], width), np.float32)
    frames, users, _ = out.shape
    _interleave(logs, offsets, frames, users, width, out.ravel())
    return out


@inner_kernel
def scaled(natural_log: float, offset: float) -> float:
    """A feature, from the natural logarithm of its value and `Feature.offset`."""
    decades = np.float32(natural_log) * np.float32(1 / math.log(10)) - np.float32(offset)
    return min(max(decades, np.float32(-BOUND)), np.float32(BOUND))  # type: ignore[return-value]


@inner_kernel
def fill_feature(values: np.ndarray, offset: float, column: int, out: np.ndarray) -> None:
    """Write the logarithmic feature of values (frames, K) to out[:, :, column]."""
    for row in range(values.shape[0]):
        for user in range(values.shape[1]):
            logarithm = np.log(np.float32(max(values[row, user], 1e-30)))
            out[row, user, column] = scaled(logarithm, offset)


@inner_kernel
def _magnitudes(terms: np.ndarray, out: np.ndarray) -> None:
    for index in range(len(out)):
        out[index] = abs(terms[index])


@inner_kernel
def _interleave(
    logs: np.ndarray,
    offsets: tuple[float, ...],
    frames: int,
    num_users: int,
    width: int,
    out: np.ndarray,
) -> None:
    """`logs` holds the logarithms of the planes, then those of d and T. It is used up as scratch.

    A tuple's length is known when compiling, so the loops over features unroll. Indices are
    unsigned, so that none is checked for being negative.
    """
    planes, size = len(offsets) - 2, frames * num_users
    for plane in range(planes):
        values, offset = logs[plane * size : (plane + 1) * size], offsets[plane]
        for index in range(size):
            values[index] = scaled(values[index], offset)
    shared = logs[planes * size :]
    for row in range(frames):
        degradation = scaled(shared[row], offsets[planes])
        deadline = scaled(shared[frames + row], offsets[planes + 1])
        for user in range(num_users):
            index = row * num_users + user
            for plane in range(planes):
                out[np.uint64(index * width + plane)] = logs[np.uint64(plane * size + index)]
            after = index * width + planes
            out[np.uint64(after)], out[np.uint64(after + 1)] = degradation, deadline
            for column in range(planes + 2, width):
                out[np.uint64(index * width + column)] = np.nan
