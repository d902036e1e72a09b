"""Observations and action masks.

Most features are log10(value / reference), clipped to six decades either way. The scaling is the
same in every scenario, so that a policy carries over.
"""

import math

import numpy as np
from gymnasium import spaces

from ..model.compiled import inner_kernel
from ..model.frame import Frame
from ..model.program import LOW, VALUE, Program, program_of

BOUND = 6.0

# Each tuple of names starts with planes of the program, in their order, followed by d and T.
_LINK = ("airtime", "service_rate")
_SHARED = ("degradation", "deadline")
FEATURES = {
    "rate": ("weight", *_LINK, *_SHARED),
    "energy": (
        *("energy_difference", *_LINK, "task_bits", "least_bits", "local_energy", *_SHARED),
        *("must_offload", "saves_energy"),
    ),
    "queue": (
        *("weight", *_LINK, "backlog", *_SHARED),
        *("buffer_fill", "load_per_user", "buffer_bits", "task_bits"),
    ),
}
# Features without a reference lie between 0 and 1 as they are.
REFERENCES = {
    "weight": 1.0,
    "airtime": 1e-8,
    "service_rate": 1e7,
    "degradation": 0.1,
    "deadline": 0.035,
    "energy_difference": 1e-9,
    "local_energy": 1e-9,
    "task_bits": 1e5,
    "least_bits": 1e5,
    "backlog": 1e5,
    "load_per_user": 1e6,
    "buffer_bits": 1e6,
}
_MUST_OFFLOAD = FEATURES["energy"].index("must_offload")
_SAVES_ENERGY = FEATURES["energy"].index("saves_energy")
_LOG_REFERENCES = {
    objective: tuple(math.log10(REFERENCES[name]) for name in names[: names.index("deadline") + 1])
    for objective, names in FEATURES.items()
}


def observation_space(objective: str, num_users: int) -> spaces.Box:
    logarithmic = np.tile([name in REFERENCES for name in FEATURES[objective]], num_users)
    low, high = np.where(logarithmic, -BOUND, 0), np.where(logarithmic, BOUND, 1)
    return spaces.Box(low.astype(np.float32), high.astype(np.float32))


@inner_kernel
def scaled(natural_log: float, log10_reference: float) -> float:
    decades = np.float32(natural_log) * np.float32(1 / math.log(10)) - np.float32(log10_reference)
    return min(max(decades, np.float32(-BOUND)), np.float32(BOUND))  # type: ignore[return-value]


@inner_kernel
def _magnitudes(terms: np.ndarray, out: np.ndarray) -> None:
    for index in range(len(out)):
        out[index] = abs(terms[index])


@inner_kernel
def _interleave(
    terms: np.ndarray,
    logs: np.ndarray,
    references: tuple[float, ...],
    flags: bool,
    width: int,
    out: np.ndarray,
) -> None:
    """`logs` holds the logarithms of the planes, then those of d and T.

    A tuple's length is known when compiling, so the loops over features unroll. Indices are
    unsigned, so that none is checked for being negative.
    """
    _, frames, num_users = terms.shape
    planes, size = len(references) - 2, frames * num_users
    for plane in range(planes):
        values, reference = logs[plane * size : (plane + 1) * size], references[plane]
        for index in range(size):
            values[index] = scaled(values[index], reference)
    shared = logs[planes * size :]
    for row in range(frames):
        degradation = scaled(shared[row], references[planes])
        deadline = scaled(shared[frames + row], references[planes + 1])
        for user in range(num_users):
            index = row * num_users + user
            for plane in range(planes):
                out[np.uint64(index * width + plane)] = logs[np.uint64(plane * size + index)]
            after = index * width + planes
            out[np.uint64(after)], out[np.uint64(after + 1)] = degradation, deadline
            if flags:
                out[np.uint64(index * width + _MUST_OFFLOAD)] = terms[LOW, row, user] > 0
                out[np.uint64(index * width + _SAVES_ENERGY)] = terms[VALUE, row, user] > 0


def observe_program(objective: str, program: Program) -> np.ndarray:
    """Shape (frames, K, features). The queue's features after the deadline are left to fill."""
    references = _LOG_REFERENCES[objective]
    terms = program.terms[: len(references) - 2]
    logs = np.empty(terms.size + program.shared.size, np.float32)
    _magnitudes(terms.ravel(), logs[: terms.size])
    _magnitudes(program.shared.ravel(), logs[terms.size :])
    with np.errstate(divide="ignore"):
        np.log(logs, out=logs)  # NumPy's is vectorised, and Numba's is not
    out = np.empty((*terms.shape[1:], len(FEATURES[objective])), np.float32)
    _interleave(terms, logs, references, objective == "energy", out.shape[-1], out.ravel())
    return out


def observe(objective: str, frame: Frame) -> np.ndarray:
    """What the rate or the energy env would show for this frame, of shape (..., K * features)."""
    if objective == "queue":
        raise ValueError("A queue observation holds the traffic too, which is no part of a frame")
    return observe_program(objective, program_of(frame, objective)).reshape(*frame.shape[:-1], -1)


def energy_masks(must_offload: np.ndarray, saves_energy: np.ndarray) -> np.ndarray:
    """Shape (..., K, 2): whether each user may be left out, and whether it may be scheduled."""
    return np.stack([~must_offload, must_offload | saves_energy], axis=-1)


def allowed_actions(objective: str, observation: np.ndarray) -> np.ndarray:
    """The masks (..., K, 2), rebuilt from an observation."""
    users = observation.reshape(*observation.shape[:-1], -1, len(FEATURES[objective]))
    if objective != "energy":
        return np.ones((*users.shape[:-1], 2), np.bool_)
    return energy_masks(users[..., _MUST_OFFLOAD] > 0.5, users[..., _SAVES_ENERGY] > 0.5)
