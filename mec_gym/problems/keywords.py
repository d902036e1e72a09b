"""The envs' keywords. Each is declared once, and the commands' flags follow from that.

Attributes:
    SHARED: the keywords that a problem with a linear program has by default.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..files.numbers import parse_quantity
from ..files.plausible import (
    LINK_RATES,
    Stated,
    warn_if_implausible,
    warn_if_outside,
    warn_if_rates_too_low,
)
from ..files.units import DIMENSIONS, UNITS, dimension_of, unit_factor
from ..model.checks import MAX_USERS, about, finite, quantities, quantity, whole_number
from ..model.frame import DEFAULTS
from ..model.sharing import INTERFERENCE, has_degradation, is_speeds_text, read_sharing
from ..scenarios import NetworkScenario, Scenario
from ..scenarios.distributions import Distribution
from ..scenarios.fields import Field
from ..scenarios.network import MAX_SERVERS
from ..scenarios.numbers import NUMBERS, own_values_of
from ..scenarios.stored import distribution_from_text
from .aliases import override_both

MAX_LINKS = MAX_USERS  # servers times users


def flag_of(name: str) -> str:
    """The command-line flag of a keyword or an argument, such as "--num-users"."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Keyword:
    """The declaration of one keyword argument of an env, such as `num_users`.

    Attributes:
        name: as in `gym.make(id, name=...)`. Its flag is `--name`, with dashes.
        default: its default value, in SI units.
        help: what it means, in a sentence or two.
        unit: its SI unit, such as "s", "bit" or "bit/s", or "" for a dimensionless number.
        kind: `float` or `int` for a number, `str` for text, and `object` for a value that can only
            be passed from Python, and so has no flag.
        least, most: the minimum and the maximum of a number.
        positive: whether 0 is refused.
        in_scenario: whether the scenario's field of the same name overrides the default.
        shapes_spaces: whether the observation or action space depends on it.
        symbol: what labels call it, such as "K". By default, its name.
        plausible: the range of realistic values. A value outside it, except 0, gets a warning.
        meaning: what a paper's parameter table calls it, in a few words. By default, its name.
        table_symbol: a symbol that only the parameter table uses, while labels show the name.
    """

    name: str
    default: Any
    help: str
    unit: str = ""
    kind: type = float
    least: float = 0
    most: float = math.inf
    positive: bool = False
    in_scenario: bool = False
    shapes_spaces: bool = False
    symbol: str = ""
    plausible: tuple[float, float] | None = dataclasses.field(default=None, kw_only=True)
    meaning: str = dataclasses.field(default="", kw_only=True)
    table_symbol: str = dataclasses.field(default="", kw_only=True)

    def parsed(self, text: str) -> Any:
        """Parse a text such as "35ms" into a value in SI units, or raise a ValueError."""
        if self.kind is float:
            value = parse_quantity(text, dimension_of(self.unit))
            if self.name in LINK_RATES and isinstance(value, Stated):  # `check_units` skips these
                warn_if_rates_too_low(self.name, value, 1.0)
            return value
        try:
            return self.kind(text)
        except ValueError:
            raise ValueError(f"{text!r} is not a whole number") from None

    @property
    def shown_unit(self) -> tuple[str, float]:
        """The unit in which the keyword is shown, and the factor that converts SI values to it."""
        shown = UNITS[dimension := dimension_of(self.unit)].shown
        return (shown, 1 / unit_factor(shown, dimension)) if shown else (self.unit, 1)

    def label(self, value: Any) -> str:
        """Return the label for a value of the keyword, such as "K = 30" or "load = 20 Mbit/s"."""
        if isinstance(value, int | float) and not isinstance(value, bool):
            unit, scale = self.shown_unit
            value = f"{value * scale:.10g} {unit}".strip()
        return f"{self.symbol or self.words} = {value}"

    @property
    def axis_label(self) -> str:
        """The label of a plot's axis, such as "number of users K" or "deadline T (ms)"."""
        unit = self.shown_unit[0]
        return f"{self.in_words} ({unit})" if unit else self.in_words

    @property
    def in_words(self) -> str:
        """The name and the symbol for use in a sentence, such as "number of users K"."""
        return f"{self.words.replace('num ', 'number of ')} {self.symbol}".strip()

    @property
    def words(self) -> str:
        """The name with spaces between its words, and without a unit at its end."""
        return self.name.removesuffix(f"_{self.unit.lower()}").replace("_", " ")

    def checked(self, value: Any) -> Any:
        """Validate a value and return it, a number as a Python int or float.

        An invalid value raises a ValueError that names the keyword.
        """
        if self.kind is int:
            return whole_number(self.name, value, int(self.least), int(min(self.most, 2**62)))
        if self.kind is not float:
            return value
        if self.least < 0 and not self.positive:
            number = finite(self.name, value)
        else:
            number = quantity(self.name, value, self.positive)
        if not self.least <= number <= self.most:
            raise ValueError(
                f"{self.name} must be between {self.least:g} and {self.most:g}, got {number:g}"
            )
        return number

    def check_range(self, values: np.ndarray) -> None:
        """Raise a ValueError, as `checked` does, if any of `values` is out of range."""
        if values.size:
            least, most = float(values.min()), float(values.max())
            if least <= self.least or most > self.most:  # this is much faster than `checked`
                self.checked(least)
                self.checked(most)

    def value_in(self, scenario: Any) -> Any:
        """Return the value that the scenario gives this keyword, or None if it gives none."""
        own = getattr(scenario, self.name, None) if self.in_scenario else None
        return self.checked(own) if own is not None and self.kind is int else own

    def check_units(self, value: Any) -> None:
        """Warn if a valid value was probably meant in another unit."""
        if self.plausible:
            warn_if_outside(self.name, value, self.unit, *self.plausible)
        # The unit must match too, since a user's problem may have a `load` that is not a rate.
        elif self.kind is float and DIMENSIONS.get(self.name) == dimension_of(self.unit):
            warn_if_implausible(self.name, value)

    look_over = check_units  # an older name, kept for compatibility

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        override_both(cls, "check_units", "look_over")


@dataclass(frozen=True)
class DrawnKeyword(Keyword):
    """A keyword that takes a number, a list with one for each user or server, or a distribution.

    A distribution may also be given as text, in the form in which it is stored.
    """

    @classmethod
    def like(cls, keyword: Keyword) -> "DrawnKeyword":
        """Return a copy of `keyword` that also takes a list or a distribution."""
        return cls(**vars(keyword))

    def checked(self, value: Any) -> Any:
        if isinstance(value, str):
            with about(self.name):
                value = distribution_from_text(value)
        return self._checked_value(value)

    def _checked_value(self, value: Any) -> Any:
        if isinstance(value, Distribution):
            self.check_range(np.array(value.sizes, float))
            return value
        numbers = quantities(self.name, value)
        if numbers.ndim != 1:
            return super().checked(value)
        self.check_range(numbers)
        return tuple(numbers.tolist())

    def check_units(self, value: Any) -> None:
        if not isinstance(value, str):
            super().check_units(value.sizes if isinstance(value, Distribution) else value)


@dataclass(frozen=True, kw_only=True)
class FieldKeyword(DrawnKeyword):
    """The keyword of a `Field`. It takes no per-user list, which only a scenario can give."""

    field: Field

    @classmethod
    def of(cls, field: Field) -> "FieldKeyword":
        """The keyword of this field."""
        text = field.help or "A number or a distribution."
        return cls(
            field.name,
            field.default,
            text,
            field.unit,
            most=field.most,
            in_scenario=True,
            meaning=field.meaning,
            table_symbol=field.symbol,
            field=field,
        )

    def _checked_value(self, value: Any) -> Any:
        return self.field.checked(value)

    def value_in(self, scenario: Any) -> Any:
        own = own_values_of(scenario).get(self.name)
        return None if own is None else self.field.checked(own, may_list_users=True)


@dataclass(frozen=True)
class ServerKeyword(Keyword):
    """One of the two keywords of the server model, `sharing` and `max_vms`.

    Users' programs may use these names for something else. So a user's own keyword, field,
    attribute or parameter of a wrap function has precedence over the built-in keyword.
    """

    def checked(self, value: Any) -> Any:
        return read_sharing(value) if self.kind is str else super().checked(value)

    def value_in(self, scenario: Any) -> Any:
        is_data = isinstance(scenario, Scenario | NetworkScenario)  # not a sampler's attribute
        return super().value_in(scenario) if is_data else None

    def label(self, value: Any) -> str:
        is_stored = isinstance(value, str) and is_speeds_text(value) and "..." not in value
        return super().label(read_sharing(value) if is_stored else value)


class IdDefault(float):
    """A `degradation` that an env id sets, and not the user.

    It is not refused when the user chooses a `sharing` that has no degradation d.
    """


SCENARIO = Keyword(
    "scenario",
    "paper",
    "How users and their links are drawn: a built-in scenario's name, or a TOML file.",
    kind=str,
)
NUM_USERS = Keyword(
    "num_users",
    10,
    "How many users there are (K).",
    kind=int,
    least=1,
    most=MAX_USERS,
    in_scenario=True,
    shapes_spaces=True,
    symbol="K",
    meaning="number of users",
)
NUM_SERVERS = Keyword(
    "num_servers",
    3,
    "How many servers there are (M).",
    kind=int,
    least=1,
    most=MAX_SERVERS,
    in_scenario=True,
    shapes_spaces=True,
    symbol="M",
    meaning="number of servers",
)
DEGRADATION = Keyword(
    "degradation",
    DEFAULTS["degradation"],
    "The I/O interference between VMs (d): each further VM slows all by the factor 1 + d.",
    in_scenario=True,
    symbol="d",
    meaning="degradation for each further VM",
)
SHARING = ServerKeyword(
    "sharing",
    INTERFERENCE,
    "How n VMs slow each other: interference, by (1 + d)^(n - 1); linear, by 1 + d (n - 1); "
    "equal, by n; or a table of measured speeds, such as the command calibrate writes.",
    kind=str,
    in_scenario=True,
    meaning="slowdown of each of n VMs",
)
MAX_VMS = ServerKeyword(
    "max_vms",
    None,
    "The maximum number of VMs on a server. If more are scheduled, nothing is offloaded to it.",
    kind=int,
    least=1,
    most=MAX_USERS,
    in_scenario=True,
    meaning="most VMs on a server",
    table_symbol="n_max",
)
DEADLINE = Keyword(
    "deadline",
    DEFAULTS["deadline"],
    "The length of a frame (T), within which users upload, compute and download.",
    unit="s",
    positive=True,
    in_scenario=True,
    symbol="T",
    meaning="length of a frame",
)
EPISODE_LENGTH = Keyword(
    "episode_length",
    200,
    "The number of steps in an episode.",
    kind=int,
    least=1,
    most=10**15,
    meaning="steps in an episode",
)
UTILITY = Keyword(
    "utility", None, "Your own objective: a function of (frame, schedule).", kind=object
)
SHARED = (SCENARIO, NUM_USERS, DEGRADATION, DEADLINE, EPISODE_LENGTH)
IN_EVERY_ENV = (SCENARIO, NUM_USERS, EPISODE_LENGTH)  # whether its problem lists them or not

_SYMBOL_AND_MEANING = {
    "uplink_rate": ("R_up", "uplink rate"),
    "downlink_rate": ("R_down", "downlink rate"),
    "output_ratio": ("gamma", "bits of result per offloaded bit"),
    "service_rate": ("r", "service rate of a VM that runs alone"),
    "weight": ("w", "weight of a user"),
    "task_bits": ("L", "size of a task"),
    "cycles_per_bit": ("c", "CPU cycles that a task needs"),
    "cpu_frequency": ("f", "CPU frequency of a user"),
    "transmit_power": ("p", "transmit power, for a user's energy"),
    "capacitance": ("kappa", "effective switched capacitance"),
    "bandwidth": ("B", "bandwidth"),
    "nearest": ("x_min", "least distance of a user"),
    "farthest": ("x_max", "radius of the cell"),
    "uplink_power_dbm": ("P_up", "transmit power of a user"),
    "downlink_power_dbm": ("P_down", "transmit power of the access point"),
    "path_loss_at_1km_db": ("A_0", "path loss at 1 km"),
    "path_loss_per_decade_db": ("A_1", "further path loss at ten times the distance"),
    "noise_figure_db": ("F", "noise figure"),
    "fading_coefficient": ("rho", "correlation of the fading between frames"),
    "server_speed": ("s", "speed factor of a server"),
    "job_change_probability": ("p_job", "probability of a new job, per user and slot"),
    "site_spacing": ("x_site", "distance between neighbouring sites"),
    "waypoint_radius": ("x_way", "radius of the waypoints around a site"),
    "speed": ("v", "speed of a user"),
    "shadowing_db": ("sigma", "standard deviation of the shadowing"),
    "shadowing_distance": ("x_corr", "correlation distance of the shadowing"),
}
# The keywords that replace a number of the scenario. An env takes the ones that it uses, unless its
# problem declares a keyword of the same name.
SCENARIO_NUMBERS = {
    name: Keyword(
        name,
        None,
        "Replaces the scenario's value, for all users.",
        UNITS[DIMENSIONS[name]].si,
        least=-math.inf if DIMENSIONS[name] == "dBm" else 0,
        table_symbol=_SYMBOL_AND_MEANING[name][0],
        meaning=_SYMBOL_AND_MEANING[name][1],
    )
    for name in NUMBERS
    if name not in (DEGRADATION.name, DEADLINE.name, "start_cost")
}


def is_scenario_number(keyword: Keyword | None) -> bool:
    """Whether `keyword` is in `SCENARIO_NUMBERS`, and not a problem's own of the same name."""
    return keyword in SCENARIO_NUMBERS.values()


def check_links(values: Mapping[str, Any]) -> None:
    """Raise a ValueError if there are more user-server pairs than an env supports."""
    if (links := values["num_servers"] * values["num_users"]) > MAX_LINKS:
        raise ValueError(
            f"num_servers times num_users must be at most {MAX_LINKS:,}, got {links:,}"
        )


def takes_sharing(keywords: Mapping[str, Keyword]) -> bool:
    """Whether `keywords` contains the built-in `sharing`, and not a user's own of that name."""
    return isinstance(keywords.get(SHARING.name), ServerKeyword)


def for_sharing_axis(
    point: dict[str, Any], models: Sequence[Any], keywords: Mapping[str, Keyword]
) -> dict[str, Any]:
    """Return the keywords for one `point` of an axis on which `sharing` takes the values `models`.

    `degradation` is left out at a point where it has no effect, provided that it has an effect
    under another of the models. `keywords` are the ones that the env declares.
    """
    lacks_it = takes_sharing(keywords) and not has_degradation(point.get("sharing"))
    if lacks_it and any(map(has_degradation, models)):
        return {name: value for name, value in point.items() if name != DEGRADATION.name}
    return point
