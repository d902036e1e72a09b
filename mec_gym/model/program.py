"""The linear program that all three objectives share.

    maximise  sum v l   subject to   sum u l + t_e <= T
                                     lo <= l <= min(hi, r t_e / slowdown)  if scheduled, else l = 0

This file turns a frame's fields into the terms v, u, r, lo and hi.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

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


@inner_kernel
def link_times(uplink_rate: Any, downlink_rate: Any, output_ratio: Any) -> tuple[Any, Any]:
    """Seconds per offloaded bit to upload (1) and to download its result (2)."""
    return 1.0 / uplink_rate, output_ratio / downlink_rate if output_ratio > 0 else 0.0


@inner_kernel
def least_bits(task_bits: Any, cycles_per_bit: Any, cpu_frequency: Any, deadline: Any) -> Any:
    """L_min of (8): the bits that a user cannot compute locally in time."""
    beyond_local = task_bits - deadline * cpu_frequency / cycles_per_bit
    return beyond_local if beyond_local > 0 else 0.0


def build_program(objective: str, fields: Fields, shape: tuple[int, ...]) -> Program:
    """The program of frames whose fields broadcast to `shape`, with the batch axes flattened."""
    terms = np.empty((_PLANES[objective], *shape))
    shared = np.empty((2, *shape[:-1]))
    flat = terms.reshape(len(terms), -1)

    def column(name: str) -> np.ndarray:
        value = fields[name]
        usable = value.shape == shape and value.flags.writeable and value.flags.c_contiguous
        return (value if usable else np.full(shape, value)).ravel()

    shared[DEGRADATION], shared[DEADLINE] = fields["degradation"], fields["deadline"]
    uplink = column("uplink_rate")
    _fill_airtime(uplink, column("downlink_rate"), column("output_ratio"), flat[AIRTIME])
    terms[SERVICE], terms[VALUE] = fields["service_rate"], fields["weight"]
    if objective == "queue":
        terms[LOW], terms[HIGH] = 0.0, fields.get("backlog", 0.0)
    if objective == "energy":
        cycles, frequency = column("cycles_per_bit"), column("cpu_frequency")
        terms[HIGH], terms[LOW] = fields["task_bits"], fields["deadline"][..., None]
        terms[LOCAL_ENERGY], terms[UPLOAD_ENERGY] = fields["capacitance"], fields["transmit_power"]
        _convert_energy_terms(uplink, cycles, frequency, flat)
    return Program(terms.reshape(len(terms), -1, shape[-1]), shared.reshape(2, -1))


@inner_kernel
def _fill_airtime(
    uplink: np.ndarray, downlink: np.ndarray, output_ratio: np.ndarray, airtime: np.ndarray
) -> None:
    for index in range(len(airtime)):
        upload, download = link_times(uplink[index], downlink[index], output_ratio[index])
        airtime[index] = upload + download


@inner_kernel
def _convert_energy_terms(
    uplink: np.ndarray, cycles: np.ndarray, frequency: np.ndarray, terms: np.ndarray
) -> None:
    """(7) to (9), in place: w becomes v = -theta, T becomes lo, kappa and p become energies."""
    value, high, low = terms[VALUE], terms[HIGH], terms[LOW]
    local, upload = terms[LOCAL_ENERGY], terms[UPLOAD_ENERGY]
    for index in range(len(value)):
        low[index] = least_bits(high[index], cycles[index], frequency[index], low[index])
    for index in range(len(value)):
        weight, rate = value[index], uplink[index]
        local[index] *= weight * cycles[index] * frequency[index] ** 2
        # A dead uplink never saves energy, not even at a power or a weight of 0.
        upload[index] = weight * upload[index] / rate if rate > 0 else np.inf
        value[index] = local[index] - upload[index]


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
