"""What an agent sees.

Most features are log10(value / reference), clipped to six decades either way. The scaling is the
same in every scenario, so that a policy carries over.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..model.compiled import inner_kernel
from ..model.program import Program

BOUND = 6.0


class Feature(NamedTuple):
    """One number per user: log10(value / reference), or without a reference a value in [0, 1]."""

    name: str
    reference: float | None = None

    @property
    def offset(self) -> float:
        """log10 of the reference."""
        assert self.reference is not None
        return math.log10(self.reference)

    def of(self, values: ArrayLike) -> np.ndarray:
        """The logarithmic feature of these values, as float32."""
        with np.errstate(divide="ignore", over="ignore"):
            decades = np.log10(np.asarray(values, np.float32)) - np.float32(self.offset)
        return np.minimum(np.maximum(decades, -BOUND), BOUND)


WEIGHT = Feature("weight", 1.0)
AIRTIME = Feature("airtime", 1e-8)  # s per bit
SERVICE_RATE = Feature("service_rate", 1e7)  # bit/s
DEGRADATION = Feature("degradation", 0.1)
DEADLINE = Feature("deadline", 0.035)  # s


def observe_program(features: tuple[Feature, ...], program: Program) -> np.ndarray:
    """Shape (frames, K, features).

    The features start with the program's planes in their order, followed by d and T. Those after
    T are left for the caller to fill.
    """
    offsets = tuple(feature.offset for feature in features[: features.index(DEADLINE) + 1])
    terms = program.terms[: len(offsets) - 2]
    logs = np.empty(terms.size + program.shared.size, np.float32)
    _magnitudes(terms.ravel(), logs[: terms.size])
    _magnitudes(program.shared.ravel(), logs[terms.size :])
    with np.errstate(divide="ignore"):
        np.log(logs, out=logs)  # NumPy's is vectorised, and Numba's is not
    out = np.empty((*terms.shape[1:], len(features)), np.float32)
    frames, users, width = out.shape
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
