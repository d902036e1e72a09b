"""The linear program that all three objectives share.

    maximise  sum v l   subject to   sum u l + t_e <= T
                                     lo <= l <= min(hi, r t_e / slowdown)  if scheduled, else l = 0

This file turns a frame's fields into the terms v, u, r, lo and hi.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .compiled import inner_kernel
from .frame import RATE_FIELDS, TASK_FIELDS, Frame

# Planes of `Program.terms`. Rate has the first three, queue five, energy all.
VALUE = 0  # v, worth of one offloaded bit
AIRTIME = 1  # u, s per bit, up and down
SERVICE = 2  # r, bit/s
HIGH = 3  # hi, bit
LOW = 4  # lo, bit
LOCAL_ENERGY = 5  # weighted J per bit computed locally
UPLOAD_ENERGY = 6  # weighted J per bit offloaded

# Planes of `Program.shared`.
DEGRADATION = 0
DEADLINE = 1

FIELDS = {
    "rate": RATE_FIELDS,
    "energy": RATE_FIELDS + TASK_FIELDS,
    "queue": (*RATE_FIELDS, "backlog"),
}
_PLANES = {"rate": 3, "queue": 5, "energy": 7}

Fields = Mapping[str, np.ndarray]


class Program(NamedTuple):
    terms: np.ndarray  # (planes, frames, K)
    shared: np.ndarray  # (2, frames)


@inner_kernel
def slowdown(degradation: float, size: int) -> float:
    """How many times slower a VM runs as one of `size`, from (3). Infinite past float range."""
    return (1.0 + degradation) ** max(size - 1, 0)


def link_times(fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    """Seconds per offloaded bit to upload (1) and to download its result (2)."""
    with np.errstate(all="ignore"):
        # fmax turns 0/0 into 0: no output needs no downlink.
        download = np.fmax(fields["output_ratio"] / fields["downlink_rate"], 0.0)
        return 1.0 / fields["uplink_rate"], download


def least_bits(fields: Fields, deadline: np.ndarray) -> np.ndarray:
    """L_min of (8): the bits that a user cannot compute locally in time."""
    with np.errstate(all="ignore"):
        local = deadline[..., None] * fields["cpu_frequency"] / fields["cycles_per_bit"]
        return np.fmax(fields["task_bits"] - local, 0.0)


def build_program(objective: str, fields: Fields, shape: tuple[int, ...]) -> Program:
    """The program of frames whose fields broadcast to `shape`, with the batch axes flattened."""
    terms = np.empty((_PLANES[objective], *shape))
    shared = np.empty((2, *shape[:-1]))
    shared[DEGRADATION], shared[DEADLINE] = fields["degradation"], fields["deadline"]
    upload, download = link_times(fields)
    np.add(upload, download, out=terms[AIRTIME])
    terms[SERVICE] = fields["service_rate"]
    if objective == "energy":
        _fill_energy_terms(terms, fields, upload)
    else:
        terms[VALUE] = fields["weight"]
    if objective == "queue":
        terms[LOW], terms[HIGH] = 0.0, fields.get("backlog", 0.0)
    return Program(terms.reshape(len(terms), -1, shape[-1]), shared.reshape(2, -1))


def _fill_energy_terms(terms: np.ndarray, fields: Fields, upload: np.ndarray) -> None:
    """The terms of (7) to (9); v is -theta."""
    weight = fields["weight"]
    local = fields["capacitance"] * fields["cycles_per_bit"] * fields["cpu_frequency"] ** 2
    np.multiply(weight, local, out=terms[LOCAL_ENERGY])
    with np.errstate(all="ignore"):
        # fmin turns 0 * inf into inf: a dead uplink never saves energy.
        np.fmin(weight * fields["transmit_power"] * upload, np.inf, out=terms[UPLOAD_ENERGY])
    np.subtract(terms[LOCAL_ENERGY], terms[UPLOAD_ENERGY], out=terms[VALUE])
    terms[HIGH] = fields["task_bits"]
    terms[LOW] = least_bits(fields, fields["deadline"])


def program_of(frame: Frame, objective: str) -> Program:
    """The frame's program, built once and kept with the frame. Do not change it."""
    if not isinstance(frame, Frame):
        raise TypeError(
            f"Expected a Frame, such as env.unwrapped.frame, got {type(frame).__name__}"
        )
    programs = frame.__dict__.setdefault("_programs", {})
    if objective not in programs:
        frame.require(FIELDS[objective], objective)
        programs[objective] = build_program(objective, frame.as_dict(), frame.shape)
    return programs[objective]
