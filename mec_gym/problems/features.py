"""The features of an observation.

Most features are log10(value / reference value), clipped to the range from -6 to 6. The scaling is
the same in every scenario, so that a policy transfers between scenarios.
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
    """One number that the agent observes about each user.

    A feature that has the name of a field of the frame shows that field, unless the problem fills
    it.

    Attributes:
        name: the feature's name.
        reference: the reference value. The feature is log10(value / reference), clipped to the
            range from -6 to 6. If it is None, the value must be from 0 to 1, and is shown as it is.
    """

    name: str
    reference: float | None = None

    @property
    def offset(self) -> float:
        """The base-10 logarithm of the reference value."""
        assert self.reference is not None
        return math.log10(self.reference)

    @property
    def bounds(self) -> tuple[float, float]:
        """The feature's lower and upper bound in the observation space."""
        return (0.0, 1.0) if self.reference is None else (-BOUND, BOUND)

    def of(self, values: ArrayLike) -> np.ndarray:
        """The logarithmic feature of these values, as float32."""
        with np.errstate(divide="ignore", over="ignore"):
            decades = np.log10(np.asarray(values, np.float32)) - np.float32(self.offset)
        return np.minimum(np.maximum(decades, -BOUND), BOUND)

    def span(self, shown: np.ndarray) -> tuple[float, float]:
        """Convert logarithmic features back, and return the smallest and the largest value.

        A feature that was clipped at its lower bound gives 0.
        """
        low, high = shown.item(shown.argmin()), shown.item(shown.argmax())  # faster than min, max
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
    """The features' names and reference values, for a message."""
    return ", ".join(f"{name} / {scale:g}" if scale else name for name, scale in features)


def label_space(space: Any, features: Features, picks_server: bool) -> Any:
    """Attach the list of features to an observation space, and return the space.

    SB3 gives a policy only the spaces, not the env. The label consists of built-in Python types, so
    a saved model loads without mec-gym.
    """
    vars(space)["mec_gym"] = [tuple(each) for each in features], picks_server
    return space


def label_of(space: spaces.Space) -> tuple[Features, bool] | None:
    """The label that `label_space` attached to the space.

    It is None for a space that a wrapper or an older release made.
    """
    label = vars(space).get("mec_gym")
    if label is None:
        return None
    return tuple(Feature(*each) for each in label[0]), label[1]


def arranged(values: np.ndarray, shown: Features, features: Features) -> np.ndarray:
    """Reorder the last axis of `values` from `shown` to `features`. Missing features are NaN."""
    out = np.full((*values.shape[:-1], len(features)), np.nan, np.float32)
    for column, feature in enumerate(features):
        if feature in shown:
            out[..., column] = values[..., shown.index(feature)]
    return out


def unfilled(features: Features, observations: np.ndarray) -> list[int]:
    """The columns that contain NaN, which marks a feature that nothing has filled yet."""
    blank = np.isnan(observations)
    return blank.reshape(-1, len(features)).any(0).nonzero()[0].tolist() if blank.any() else []


def filled_from(
    fields: Mapping[str, np.ndarray],
    shape: tuple[int, ...],
    features: Features,
    columns: list[int],
    observations: np.ndarray,
) -> np.ndarray:
    """A copy of flat observations (n, size), with `columns` filled from the frames' `fields`.

    The n frames have the `shape` (n, ...).
    """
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
                f"{values.max():g}. No value may be negative, and for values above 1 it needs a "
                "reference value, as in Feature(name, reference)."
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
    """The observations (frames, K, features) that a program's coefficients give.

    The features that `planes` or `shared` name are filled, and the others are NaN. `fields` are the
    names of the fields in the problem's frames.
    """
    shown = _program_features(features, planes, shared, fields, len(program.terms))
    if features[: len(shown)] == shown:
        return _logarithms(shown, program, len(features))
    return arranged(_logarithms(shown, program, len(shown)), shown, features)


@cache
def _program_features(
    features: Features,
    planes: tuple[str, ...],
    shared: tuple[str, str],
    fields: tuple[str, ...],
    count: int,
) -> Features:
    """The feature that shows each of the program's first planes, then those that show d and T.

    The program has `count` planes. A plane that the observation leaves out gets an unnamed feature.
    """
    names, own = [feature.name for feature in features], list(planes)
    # A problem need not declare `planes`. It may list their features in order before "degradation",
    # under names of its own.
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
    """Scale the logarithms in `logs`, and write them to `out` in the order of an observation.

    `logs` contains the logarithms of the planes, then those of d and T, and is overwritten.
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
