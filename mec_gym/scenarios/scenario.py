"""Scenarios: the law that frames are drawn from, and the built-in ones."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..model.checks import MAX_USERS, quantities, unknown, whole_number
from ..model.frame import DEFAULTS, RATE_FIELDS, SHARED_FIELDS, TASK_FIELDS, Frame
from .distributions import Distribution, LogUniform, Source, Uniform
from .radio import CellLink

# A field's position here is its noise channel: reordering would change every frame.
SCENARIO_FIELDS = RATE_FIELDS + TASK_FIELDS + SHARED_FIELDS

Value = float | Sequence[float] | np.ndarray | Source


@runtime_checkable
class Sampler(Protocol):
    """A scenario of your own. If it has `reset(rng, num_users)`, that starts each episode."""

    def sample(self, rng: np.random.Generator, num_users: int) -> Frame: ...


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """Each of `Frame`'s fields as a constant, a per-user list or a distribution.

    `num_users` and `degradation` default to the env's own.
    """

    uplink_rate: Value
    downlink_rate: Value
    output_ratio: Value
    service_rate: Value
    weight: Value = DEFAULTS["weight"]
    task_bits: Value | None = None
    cycles_per_bit: Value | None = None
    cpu_frequency: Value | None = None
    transmit_power: Value = DEFAULTS["transmit_power"]
    capacitance: Value = DEFAULTS["capacitance"]
    degradation: float | Distribution | None = None
    deadline: float | Distribution = DEFAULTS["deadline"]
    num_users: int | None = None

    def __post_init__(self) -> None:
        if self.num_users is not None:
            whole_number("num_users", self.num_users, 1, MAX_USERS)
        if isinstance(self.deadline, Distribution) and self.deadline.can_be_zero:
            raise ValueError("deadline must be above 0, but its distribution can give 0")
        for name in SCENARIO_FIELDS:
            value = getattr(self, name)
            if value is None or isinstance(value, Source):
                continue
            array = quantities(name, value, positive=name == "deadline")
            if array.ndim and name in SHARED_FIELDS:
                raise ValueError(f"{name} is one number per frame, never per user")
            if array.ndim > 1 or not array.size:
                raise ValueError(f"{name} must be a number or a list with one number per user")
            if array.ndim and self.num_users is None:
                object.__setattr__(self, "num_users", len(array))
            if array.ndim and len(array) != self.num_users:
                raise ValueError(
                    f"{name} lists {len(array)} users, but num_users is {self.num_users}"
                )
            object.__setattr__(self, name, array if array.ndim else float(array))

    @property
    def lists_users(self) -> bool:
        """Whether a per-user list ties the scenario to one number of users."""
        return any(isinstance(getattr(self, name), np.ndarray) for name in SCENARIO_FIELDS)

    def replace(self, **changes: Any) -> "Scenario":
        for name in changes:
            if name not in (*SCENARIO_FIELDS, "num_users"):
                raise unknown("scenario field", name, (*SCENARIO_FIELDS, "num_users"))
        return dataclasses.replace(self, **changes)


# Section V as printed, with a KB of 8000 bits. No frame can meet its deadline.
PAPER_LITERAL = Scenario(
    uplink_rate=Uniform(100e6, 150e6),
    downlink_rate=Uniform(150e6, 200e6),
    output_ratio=LogUniform(10**-1.5, 10**-0.5),
    service_rate=Uniform(1e7, 2e7),
    task_bits=Uniform(400e3, 800e3),
    cycles_per_bit=Uniform(500, 1000),
    cpu_frequency=Uniform(0.2e9, 0.6e9),
)

# Section V with its task sizes read as kilobits and its cycles as per byte.
PAPER = PAPER_LITERAL.replace(task_bits=Uniform(50e3, 100e3), cycles_per_bit=Uniform(62.5, 125))

# Users differ enough here for the choice of schedule to matter.
CELL = Scenario(
    uplink_rate=CellLink(power_dbm=20),
    downlink_rate=CellLink(power_dbm=30),
    output_ratio=LogUniform(10**-1.5, 10**0.5),
    service_rate=LogUniform(5e6, 5e7),
    weight=Uniform(0.5, 2),
    task_bits=Uniform(100e3, 200e3),
    cycles_per_bit=Uniform(62.5, 125),
    cpu_frequency=Uniform(0.6e9, 1.8e9),
)

BUILT_IN = {"paper": PAPER, "paper-literal": PAPER_LITERAL, "cell": CELL}
