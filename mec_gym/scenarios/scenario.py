"""`Scenario`, the distribution of one server's frames, and the paper and cell scenarios."""

import dataclasses
import reprlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np

from ..model.checks import MAX_USERS, quantities, unknown, whole_number
from ..model.frame import (
    DEFAULTS,
    FRAME_FIELDS,
    PER_FRAME,
    RATE_FIELDS,
    SHARED_FIELDS,
    TASK_FIELDS,
    Frame,
)
from ..model.sharing import (
    SERVER_KEYWORDS,
    Sharing,
    checked_max_vms,
    has_degradation,
    read_sharing,
    refuse_degradation,
)
from .distributions import Distribution, LogUniform, Source, Uniform
from .fields import KNOWN_FIELDS
from .radio import RADIO_NUMBERS, CellLink, Radio, with_radio

# A field's position here is its noise channel: reordering would change every frame.
SCENARIO_FIELDS = RATE_FIELDS + TASK_FIELDS + SHARED_FIELDS
_LINKS = ("uplink_rate", "downlink_rate")
NOT_USED: Any = None  # for a field that a scenario's own problem does not read

Value = float | Sequence[float] | np.ndarray | Source
AnyScenario = TypeVar("AnyScenario", bound=Any)


@runtime_checkable
class Sampler(Protocol):
    """A scenario of your own. If it has `reset(rng, num_users)`, that starts each episode.

    `sample(rng, num_users)` returns the next `Frame`, of shape (num_users,) and in SI units. Draw
    only from `rng`, so that frames depend on the seed alone. Each episode gets a fresh copy.
    """

    def sample(self, rng: np.random.Generator, num_users: int) -> Frame:
        """The next frame, of shape (num_users,). Draw from `rng` only, so that seeds repeat."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """The distribution of one server's frames. Immutable: `replace` makes a changed copy.

    Each of `Frame`'s fields is a constant, a list with one number per user, or a distribution
    such as `Uniform`. All are in SI units.

    Args:
        uplink_rate, downlink_rate: the users' links, in bit/s.
        output_ratio: bits of result per bit offloaded.
        service_rate: the speed of a user's VM when it runs alone, in bit/s.
        weight: how much a user counts in the objective.
        task_bits, cycles_per_bit, cpu_frequency: for energy and delay, the task in bits, the CPU
            cycles that a bit takes, and the user's own CPU in Hz.
        transmit_power, capacitance: also for energy and delay, the radio's power in W, and the
            CPU's effective capacitance kappa in J s^2.
        degradation: the degradation factor d, one for all users. None leaves it to the env.
        deadline: T in seconds, one for all users.
        num_users: K, or None to leave it to the env, or to the length of a per-user list.
        own: by name, the values of the `own_fields` that a problem declares.
        sharing, max_vms: the server model, as an env's keywords take it. None leaves it to the env.

    Raises:
        ValueError: naming a field that is negative, not finite or of the wrong length.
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
    own: Mapping[str, Value] = dataclasses.field(default_factory=dict)
    sharing: Sharing | None = None
    max_vms: int | None = None
    is_from_file = False  # if so, the file's reader has already checked the units

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"own": {}} | state)  # pickles from older releases have no `own`

    def __post_init__(self) -> None:
        if self.num_users is not None:
            whole_number("num_users", self.num_users, 1, MAX_USERS)
        if isinstance(self.deadline, Distribution) and self.deadline.can_be_zero:
            raise ValueError("deadline must be above 0, but its distribution can give 0")
        for name in SCENARIO_FIELDS:
            value = getattr(self, name)
            if value is None or isinstance(value, Source):
                continue
            numbers = quantities(name, value, positive=name == "deadline")
            if numbers.ndim and name in SHARED_FIELDS:
                raise ValueError(f"{name} is one number per frame, never per user")
            store_numbers(self, name, numbers, "user")
        store_own(self)
        store_server(self)

    @property
    def lists_users(self) -> bool:
        """Whether a per-user list ties the scenario to one number of users."""
        values = (*(getattr(self, name) for name in SCENARIO_FIELDS), *self.own.values())
        return any(isinstance(value, np.ndarray) for value in values)

    @property
    def radio(self) -> Radio | None:
        """The radio behind the links, or None if neither link uses one."""
        links = (self.uplink_rate, self.downlink_rate)
        return next((link.radio for link in links if isinstance(link, CellLink)), None)

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some fields changed.

        Args:
            **changes: any of the constructor's arguments, or `radio`: a `Radio` for the links
                that use one, as both of `CELL`'s do. A `Field` is given by its name.

        Raises:
            ValueError: naming an unknown field, a bad value, or a radio that no link would use.
        """
        known = (*SCENARIO_FIELDS, "num_users", "radio", *SERVER_KEYWORDS)
        changes = without_old_degradation(nest_own_fields(self, changes, known))
        for name in changes:
            if name not in (*known, "own"):
                refuse_keyword(name)
                raise unknown("scenario field", name, known)
        if "radio" in changes:
            links = {name: changes.get(name, getattr(self, name)) for name in _LINKS}
            changes |= with_radio(links, changes.pop("radio"))
        return dataclasses.replace(self, **changes)


def refuse_keyword(name: str) -> None:
    """Raise if `name` is an env's keyword, so that the error suggests no similar field name."""
    if PER_FRAME.get(name) and name not in (*FRAME_FIELDS, *KNOWN_FIELDS, *RADIO_NUMBERS):
        raise ValueError(f"{name} is a keyword of the env, and not part of a scenario")


def nest_own_fields(
    scenario: Any, changes: Mapping[str, Any], usual: Collection[str]
) -> dict[str, Any]:
    """The changes to a scenario, with those of a problem's `Field` moved into "own"."""
    known = {*KNOWN_FIELDS, *scenario.own} - ({*usual} - {*SERVER_KEYWORDS})
    own = {name: value for name, value in changes.items() if name in known}
    others = {name: value for name, value in changes.items() if name not in known}
    return others | {"own": _as_dict(changes.get("own", scenario.own)) | own}


def without_old_degradation(changes: dict[str, Any]) -> dict[str, Any]:
    """The changes to a scenario, with degradation reset if the new `sharing` does not use it."""
    return changes if has_degradation(changes.get("sharing")) else {"degradation": None} | changes


def with_env_values(scenario: AnyScenario, **values: Any) -> AnyScenario:
    """The scenario with an env's `values`, and without the server model, which the env keeps."""
    if scenario.sharing is not None or scenario.max_vms is not None:  # a copy checks all fields
        scenario = dataclasses.replace(scenario, sharing=None, max_vms=None)
    return scenario.replace(**values)


def store_server(scenario: Any) -> None:
    """Check `sharing` and `max_vms` of a frozen scenario. A file of speeds is read here."""
    if scenario.sharing is not None:
        object.__setattr__(scenario, "sharing", read_sharing(scenario.sharing))
    object.__setattr__(scenario, "max_vms", checked_max_vms(scenario.max_vms))
    if scenario.degradation is not None:
        refuse_degradation(scenario.sharing)


def store_own(scenario: Any) -> None:
    """Check the values in `own` of a frozen scenario, and store them in a new dict."""
    own = _as_dict(scenario.own)
    for name, value in own.items():
        if not isinstance(value, Distribution):
            own[name] = _number_or_list(scenario, name, quantities(name, value), "user")
    object.__setattr__(scenario, "own", own)


def _as_dict(own: Any) -> dict[str, Any]:
    if not isinstance(own, Mapping):
        raise ValueError(f"own must be a dict by field name, got {reprlib.repr(own)}")
    return dict(own)


def store_numbers(scenario: Any, name: str, numbers: np.ndarray, each: str) -> None:
    """Set a field of a frozen scenario to one number, or to a list with one per user or server."""
    object.__setattr__(scenario, name, _number_or_list(scenario, name, numbers, each))


def _number_or_list(scenario: Any, name: str, numbers: np.ndarray, each: str) -> float | np.ndarray:
    """A float, or a list that sets or agrees with `num_users` or `num_servers`, as `each` says."""
    if numbers.ndim > 1 or not numbers.size:
        raise ValueError(f"{name} must be a number or a list with one number per {each}")
    if not numbers.ndim:
        return float(numbers)
    count = getattr(scenario, f"num_{each}s") or len(numbers)
    if len(numbers) != count:
        raise ValueError(f"{name} lists {len(numbers)} {each}s, but num_{each}s is {count}")
    object.__setattr__(scenario, f"num_{each}s", count)
    return numbers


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
    uplink_rate=CellLink("uplink"),
    downlink_rate=CellLink("downlink"),
    output_ratio=LogUniform(10**-1.5, 10**0.5),
    service_rate=LogUniform(5e6, 5e7),
    weight=Uniform(0.5, 2),
    task_bits=Uniform(100e3, 200e3),
    cycles_per_bit=Uniform(62.5, 125),
    cpu_frequency=Uniform(0.6e9, 1.8e9),
)
