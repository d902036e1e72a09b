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
    objective: np.log10([REFERENCES[name] for name in names[: names.index("deadline") + 1]])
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
def _interleave(
    user_logs: np.ndarray, shared_logs: np.ndarray, references: np.ndarray, out: np.ndarray
) -> None:
    planes, frames, num_users = user_logs.shape
    for plane in range(planes):
        logs, reference = user_logs[plane], references[plane]
        for row in range(frames):
            for user in range(num_users):
                out[row, user, plane] = scaled(logs[row, user], reference)
    for row in range(frames):
        degradation = scaled(shared_logs[0, row], references[planes])
        deadline = scaled(shared_logs[1, row], references[planes + 1])
        for user in range(num_users):
            out[row, user, planes], out[row, user, planes + 1] = degradation, deadline


def observe_program(objective: str, program: Program) -> np.ndarray:
    """Shape (frames, K, features). The queue's features after the deadline are left to fill."""
    references = _LOG_REFERENCES[objective]
    terms = program.terms[: len(references) - 2]
    with np.errstate(all="ignore"):
        user_logs = terms.astype(np.float32)
        np.abs(user_logs[VALUE], out=user_logs[VALUE])
        np.log(user_logs, out=user_logs)
        shared_logs = np.log(program.shared.astype(np.float32))
    out = np.empty((*terms.shape[1:], len(FEATURES[objective])), np.float32)
    _interleave(user_logs, shared_logs, references, out)
    if objective == "energy":
        out[..., _MUST_OFFLOAD], out[..., _SAVES_ENERGY] = terms[LOW] > 0, terms[VALUE] > 0
    return out


def observe(objective: str, frame: Frame) -> np.ndarray:
    """What the rate or the energy env would show for this frame, of shape (..., K * features)."""
    if objective == "queue":
        raise ValueError("A queue observation holds the traffic too, which is no part of a frame")
    return observe_program(objective, program_of(frame, objective)).reshape(*frame.shape[:-1], -1)


def allowed_actions(objective: str, observation: np.ndarray) -> np.ndarray:
    """Shape (..., K, 2): whether each user may be left out, and whether it may be scheduled."""
    users = observation.reshape(*observation.shape[:-1], -1, len(FEATURES[objective]))
    allowed = np.ones((*users.shape[:-1], 2), np.bool_)
    if objective == "energy":
        must, saves = users[..., _MUST_OFFLOAD] > 0.5, users[..., _SAVES_ENERGY] > 0.5
        allowed[..., 0], allowed[..., 1] = ~must, must | saves
    return allowed
