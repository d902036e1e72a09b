"""The settings of the network's scenario, and their checks."""

import dataclasses
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...model.checks import MAX_USERS, quantities, quantity, unknown, whole_number
from ...model.sharing import Sharing
from ..distributions import Distribution, LogUniform, Source, Uniform
from ..radio import CELL_ONLY, Radio, check_radio, number_between, unused_farthest
from ..scenario import (
    CELL,
    SCENARIO_FIELDS,
    Scenario,
    Value,
    nest_own_fields,
    store_numbers,
    store_own,
    store_server,
    without_old_degradation,
)
from .places import MAX_METRES, Sites, Tracks

MAX_SERVERS = 10_000

JOB_FIELDS = ("weight", "output_ratio", "service_rate")
_LISTED_PER = dict.fromkeys((*JOB_FIELDS, "speed"), "user") | {"server_speed": "server"}
_RANGES = {
    "site_spacing": (1e-3, MAX_METRES),
    "waypoint_radius": (0.0, MAX_METRES),
    "shadowing_db": (0.0, 25.0),
    "shadowing_distance": (1e-3, MAX_METRES),
    "job_change_probability": (0.0, 1.0),
}
# The settings that have no effect once real sites or tracks are given.
REPLACED_BY = {"sites": ("site_spacing",), "mobility": ("speed", "waypoint_radius")}
_FROM_THE_RADIO = "its links follow from the radio and from where the users are"
WHY_NOT = dict.fromkeys(SCENARIO_FIELDS, "that field belongs to the energy problem") | {
    "deadline": "a step is always a slot of 1 s",
    "uplink_rate": _FROM_THE_RADIO,
    "downlink_rate": _FROM_THE_RADIO,
}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class NetworkScenario:
    """The distribution of a network's frames. Immutable: start from `NETWORK` and use `replace`.

    Args:
        num_users, num_servers: K and M. None leaves them to the env, or to the length of a list.
        degradation: the degradation factor d, for all servers. A number, a distribution that is
            drawn once per episode, or None for the env's own.
        start_cost: the cost of starting a VM, in weighted bit/s. Given like `degradation`.
        weight, output_ratio, service_rate: a user's job, as in `Frame`. Each is a number, a list
            with one per user, or a distribution that is drawn anew with each job.
        job_change_probability: the chance, per user and slot, that a new job replaces the old.
        server_speed: a factor on the service rate. A number, a list with one per server, or a
            distribution that is drawn once per server and episode.
        site_spacing: metres between neighbours of the hexagonal lattice of sites.
        waypoint_radius: users start at, and head for, points within this many metres of a site.
        speed: in m/s. A number, a list with one per user, or a distribution that is drawn once
            per user and episode.
        shadowing_db: the standard deviation of a link's shadowing, in dB. 0 turns it off.
        shadowing_distance: the metres after which shadowing keeps a correlation of 1/e.
        radio: a `Radio`, without `farthest` and `fading_coefficient`.
        sites: `Sites` to use in place of the lattice.
        mobility: `Tracks` for the users to follow in place of random waypoints.
        own: by name, the values of the `own_fields` that a problem declares.
        sharing, max_vms: the model of every server, as the env's keywords take it.

    Raises:
        ValueError: naming a setting that is out of range or that would have no effect.
    """

    num_users: int | None = None
    num_servers: int | None = None
    degradation: float | Distribution | None = None
    start_cost: float | Distribution | None = None
    weight: Value = CELL.weight
    output_ratio: Value = CELL.output_ratio
    service_rate: Value = CELL.service_rate
    job_change_probability: float = 0.05
    server_speed: Value = LogUniform(0.5, 2)  # noqa: RUF009
    site_spacing: float = 400.0
    waypoint_radius: float = 250.0
    speed: Value = Uniform(1, 15)  # noqa: RUF009
    shadowing_db: float = 8.0
    shadowing_distance: float = 50.0
    radio: Radio = dataclasses.field(default_factory=Radio)
    sites: Sites | None = None
    mobility: Tracks | None = None
    own: Mapping[str, Value] = dataclasses.field(default_factory=dict)
    sharing: Sharing | None = None
    max_vms: int | None = None
    is_from_file = False  # if so, the file's reader has already checked the units
    __setstate__ = Scenario.__setstate__

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            object.__setattr__(self, name, number_between(name, getattr(self, name), low, high))
        for name in ("degradation", "start_cost"):
            if not isinstance(value := getattr(self, name), Distribution | None):
                object.__setattr__(self, name, quantity(name, value))
        self._check_counts()
        for name, each in _LISTED_PER.items():
            self._check_listed(name, each)
        store_own(self)
        store_server(self)
        self._check_counts()  # a list may have set one
        self._check_radio()
        self._check_places()

    @property
    def lists_users(self) -> bool:
        """Whether a per-user list ties the scenario to one number of users."""
        values = (*(getattr(self, name) for name in (*JOB_FIELDS, "speed")), *self.own.values())
        return any(isinstance(value, np.ndarray) for value in values)

    @property
    def lists_servers(self) -> bool:
        """Whether a per-server list ties the scenario to one number of servers."""
        return isinstance(self.server_speed, np.ndarray)

    def replace(self, **changes: Any) -> "NetworkScenario":
        """A copy with some of the constructor's arguments changed.

        Raises:
            ValueError: naming a bad value, or a field that the network does not have.
        """
        changes = without_old_degradation(nest_own_fields(self, changes, NETWORK_FIELDS))
        for name in changes:
            if name != "own":
                check_field_name(name)
        return dataclasses.replace(self, **changes)

    def _check_counts(self) -> None:
        for name, most in (("num_users", MAX_USERS), ("num_servers", MAX_SERVERS)):
            if (count := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, count, 1, most))

    def _check_listed(self, name: str, each: str) -> None:
        value = getattr(self, name)
        if not isinstance(value, Source):
            store_numbers(self, name, quantities(name, value), each)
        elif not isinstance(value, Distribution):
            raise ValueError(f"{name} must be a number, a list or a distribution")
        elif value.redraw == "frame" and name not in JOB_FIELDS:
            raise ValueError(f'{name} lasts for the episode, so it cannot have redraw="frame"')

    def _check_radio(self) -> None:
        check_radio(self.radio)
        usual = {name: getattr(Radio, name) for name in CELL_ONLY}
        for name, value in (usual | {"farthest": unused_farthest(self.radio.nearest)}).items():
            if getattr(self.radio, name) != value:
                raise ValueError(
                    f"The radio's {name} would have no effect in the network, whose users move "
                    "among the sites, with shadowing in place of fading"
                )

    def _check_places(self) -> None:
        for name, kind in (("sites", Sites), ("mobility", Tracks)):
            if (given := getattr(self, name)) is None:
                continue
            if not isinstance(given, kind):
                raise ValueError(f"{name} must be {kind.__name__}(...), got {reprlib.repr(given)}")
            for setting in REPLACED_BY[name]:
                value, default = getattr(self, setting), getattr(NetworkScenario, setting)
                if isinstance(value, np.ndarray) or value != default:
                    raise ValueError(f"{setting} would have no effect, since {name} is given")
        if self.sites and self.mobility and self.sites.degrees != self.mobility.degrees:
            units = ("degrees", "metres") if self.sites.degrees else ("metres", "degrees")
            raise ValueError(
                f"The sites are in {units[0]}, but the tracks are in {units[1]}. Give both as "
                "latitude and longitude, or both as x and y in metres."
            )


NETWORK_FIELDS = tuple(
    field.name for field in dataclasses.fields(NetworkScenario) if field.name != "own"
)


def check_field_name(name: str) -> None:
    """Raise a ValueError that says why, unless `name` is a field of `NetworkScenario`."""
    if name in NETWORK_FIELDS:
        return
    if name in WHY_NOT:
        raise ValueError(f"The network's scenario has no {name}: {WHY_NOT[name]}")
    raise unknown("network scenario field", name, NETWORK_FIELDS)


NETWORK = NetworkScenario()
