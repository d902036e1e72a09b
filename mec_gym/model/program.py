"""The linear program that all problems share.

    maximise  sum v l   subject to   sum u l + t_e <= T
                                     lo <= l <= min(hi, r t_e / slowdown)  if scheduled, else l = 0

A user offloads l bits, each with the value v and the airtime u, and r is its VM's service rate. The
VMs compute for t_e seconds of a frame of length T. A problem defines v, lo and hi. This file has
the terms that are the same in all problems, and `sharing.py` has the slowdown.

The coefficients are stacked along the first axis of an array. A *plane* is one entry along that
axis: the values of one coefficient for all frames, and in `Program.terms` for all users.
"""

import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .compiled import inner_kernel
from .frame import Frame
from .sharing import PAPER_SERVER, ServerModel

# Planes of `Program.terms`. Without bounds on the bits there are three. A problem may add its own.
VALUE = 0  # v, value of one offloaded bit
AIRTIME = 1  # u, s per bit, up and down
SERVICE = 2  # r, bit/s
HIGH = 3  # hi, bit
LOW = 4  # lo, bit

# Planes of `Program.shared`. Here too a problem may add its own.
DEGRADATION = 0
DEADLINE = 1

Fields = Mapping[str, np.ndarray]


class _Planes(NamedTuple):
    terms: np.ndarray  # (planes, frames, K)
    shared: np.ndarray  # (planes, frames)


class Program(_Planes):
    """The coefficients of many frames, one row per frame, and the server model that they share.

    The server model is not a third item of the tuple, since users' problems unpack it as a pair.
    """

    server: ServerModel = PAPER_SERVER

    def under(self, server: ServerModel) -> "Program":
        """Return a program with the same coefficients and the given server model."""
        program = Program(self.terms, self.shared)
        program.server = server
        return program

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`terms`, `shared` and the server's `curve`, which are a kernel's first arguments."""
        return self.terms, self.shared, self.server.curve

    def slowdown(self, row: int, size: int) -> float:
        """The slowdown of `size` VMs in one frame."""
        return np.float64(self.server.slowdown(self.shared[DEGRADATION, row], size))


NO_PROGRAM = Program(np.empty((0, 0, 0)), np.empty((0, 0)))  # of a problem that has none


@inner_kernel
def link_times(uplink_rate: Any, downlink_rate: Any, output_ratio: Any) -> tuple[Any, Any]:
    """Seconds per offloaded bit to upload (1) and to download its result (2)."""
    return 1.0 / uplink_rate, output_ratio / downlink_rate if output_ratio > 0 else 0.0


@inner_kernel
def least_bits(task_bits: Any, cycles_per_bit: Any, cpu_frequency: Any, deadline: Any) -> Any:
    """L_min of (8): the bits that a user cannot compute locally in time."""
    beyond_local = task_bits - deadline * cpu_frequency / cycles_per_bit
    return beyond_local if beyond_local > 0 else 0.0


def new_program(
    fields: Fields, shape: tuple[int, ...], planes: int, given: Mapping[int, Any]
) -> Program:
    """The program of frames whose fields broadcast to `shape`, with the batch axes flattened.

    u, r, d and T come from the fields, and other planes from `given`. The caller fills the rest.
    """
    terms, shared = np.empty((planes, *shape)), np.empty((2, *shape[:-1]))
    shared[DEGRADATION], shared[DEADLINE] = fields["degradation"], fields["deadline"]
    uplink, downlink = flat(fields["uplink_rate"], shape), flat(fields["downlink_rate"], shape)
    _fill_airtime(uplink, downlink, flat(fields["output_ratio"], shape), terms[AIRTIME].ravel())
    terms[SERVICE] = fields["service_rate"]
    for plane, values in given.items():
        terms[plane] = values
    return Program(terms.reshape(planes, -1, shape[-1]), shared.reshape(2, -1))


def flat(value: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Broadcast `value` to `shape` and flatten it, as a writable and contiguous array.

    Kernels then need to be compiled for only one array type.
    """
    usable = value.shape == shape and value.flags.writeable and value.flags.c_contiguous
    return (value if usable else np.full(shape, value)).ravel()


@inner_kernel
def _fill_airtime(
    uplink: np.ndarray, downlink: np.ndarray, output_ratio: np.ndarray, airtime: np.ndarray
) -> None:
    for index in range(len(airtime)):
        upload, download = link_times(uplink[index], downlink[index], output_ratio[index])
        airtime[index] = upload + download


class ProgramCache:
    """Keeps each frame's program for as long as the frame lives.

    Building a program costs twice as much as solving it, and a search tries many schedules on one
    frame. Frames compare by value and have no hash, so the key is their identity.
    """

    def __init__(self) -> None:
        self._entries: dict[int, tuple[Program, weakref.ref[Frame]]] = {}

    def get(self, frame: Frame, build: Callable[[Frame], Program]) -> Program:
        """The frame's program, which `build` makes on the first call. Do not change it."""
        key = id(frame)
        if key not in self._entries:
            self._entries[key] = build(frame), weakref.ref(frame, lambda _: self._entries.pop(key))
        return self._entries[key][0]

    def __reduce__(self) -> tuple[Any, ...]:
        return ProgramCache, ()  # a copy starts empty, since the keys are object ids
