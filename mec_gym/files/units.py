"""Parse units in headers and values. Mb is megabits and MB megabytes; ambiguity is refused."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

SIGNED = ("length", "angle", "clock", "decibels", "dBm")  # the dimensions that may be negative
_QUANTITIES = {
    "ratio": "output_ratio degradation weight server_speed job_change_probability "
    "fading_coefficient energy_weight",
    "rate": "uplink_rate downlink_rate service_rate start_cost load",
    "size": "task_bits backlog buffer_bits",
    "time": "deadline",
    "frequency": "cpu_frequency bandwidth",
    "power": "transmit_power",
    "cycles": "cycles_per_bit",
    "capacitance": "capacitance",
    "length": "site_spacing waypoint_radius shadowing_distance nearest farthest",
    "speed": "speed",
    "decibels": "shadowing_db path_loss_at_1km_db path_loss_per_decade_db noise_figure_db",
    "dBm": "uplink_power_dbm downlink_power_dbm",
}
# The dimension of each number of a frame, a scenario, a radio or an env.
DIMENSIONS = {name: each for each, names in _QUANTITIES.items() for name in names.split()}
_PREFIXES = {
    "": 1.0,
    "k": 1e3,
    "m": 1e6,
    "g": 1e9,
    "t": 1e12,
    "kilo": 1e3,
    "mega": 1e6,
    "giga": 1e9,
}
_PREFIXES |= {"ki": 2.0**10, "mi": 2.0**20, "gi": 2.0**30}
_PREFIX = "(kilo|mega|giga|[kmg]i|[kmgt]|)"
_SIZE = re.compile(_PREFIX + "(bits?|bytes?|b)", re.IGNORECASE)
_PER_SECOND = re.compile(r"(.+?)(ps|(?:/|_?per_?|_)(?:s|sec|second))", re.IGNORECASE)
_FREQUENCY = re.compile(_PREFIX + "(?:hz|hertz|cycles?/s(?:ec)?)")
_DATE_FORMAT = re.compile(r"utc|gmt|local|iso-?(8601)?|(?=.*mm)[-ymdhst:./]{5,}")
_SPELLED: dict[str, dict[str, float]] = {
    "time": {"s": 1, "sec": 1, "second": 1, "seconds": 1, "ms": 1e-3, "msec": 1e-3}
    | {"milliseconds": 1e-3, "us": 1e-6, "\u03bcs": 1e-6},
    "power": {"w": 1, "watt": 1, "watts": 1, "mw": 1e-3},
    "cycles": {"cycles": 1, "cycles/bit": 1, "cycle/bit": 1, "1/bit": 1, "cycles/byte": 1 / 8},
    "ratio": {"%": 0.01, "percent": 0.01, "pct": 0.01, "\u2030": 0.001}
    | {"bit/bit": 1, "ratio": 1, "-": 1, "1": 1},
    "capacitance": {"f": 1, "-": 1, "1": 1},
    "count": {},
    "length": dict.fromkeys(["m", "metre", "metres", "meter", "meters"], 1.0)
    | {"km": 1e3, "cm": 0.01, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048},
    "speed": {"m/s": 1, "km/h": 1 / 3.6, "kmh": 1 / 3.6, "kph": 1 / 3.6, "mph": 0.44704},
    "angle": dict.fromkeys(["\u00b0", "deg", "degree", "degrees", "dd", "wgs84"], 1.0)
    | dict.fromkeys(["decimaldegrees", "\u00b0n", "\u00b0e", "degrees_north", "degrees_east"], 1.0)
    | {"rad": 180 / math.pi},
    "decibels": {"db": 1},
    "dBm": {"dbm": 1},
}
_SPELLED["clock"] = _SPELLED["time"] | {"ns": 1e-9, "min": 60, "minutes": 60}
_SPELLED["clock"] |= {"h": 3600, "hours": 3600, "days": 86400}


class Unit(NamedTuple):
    """How the quantities of one dimension are written.

    Attributes:
        si: the unit of a bare number.
        spellings: some accepted spellings, to list in an error message.
        shown: the unit in labels and on axes, if it is not `si`.
        hint: a sentence about the unit, for a flag's help.
    """

    si: str
    spellings: str
    shown: str = ""
    hint: str = ""


UNITS = {
    "ratio": Unit("", "% or no unit"),
    "count": Unit("", "no unit"),
    "rate": Unit(
        "bit/s",
        "bit/s, kbit/s, Mbit/s, Mbps or MB/s",
        "Mbit/s",
        "In bit/s, or with a unit, as in 20Mbps.",
    ),
    "size": Unit(
        "bit", "bit, kbit, Mbit, kB or KiB", "Mbit", "In bits, or with a unit, as in 200kbit."
    ),
    "time": Unit("s", "s, ms or us", "ms", "In seconds, or with a unit, as in 35ms."),
    "clock": Unit("s", "s, ms, us, ns, min, h or days"),
    "frequency": Unit("Hz", "Hz, MHz or GHz", "MHz"),
    "power": Unit("W", "W or mW"),
    "cycles": Unit("cycles/bit", "cycles/bit or cycles/byte"),
    "capacitance": Unit("", "F or no unit"),
    "length": Unit("m", "m or km"),
    "speed": Unit("m/s", "m/s or km/h"),
    "angle": Unit("degrees", "degrees"),
    "decibels": Unit("dB", "dB"),
    "dBm": Unit("dBm", "dBm, mW or W"),
}


class DoubtfulUnitError(ValueError):
    """A unit is ambiguous, such as KB or mb/s."""


def dimension_of(si: str) -> str:
    """The dimension that has this SI unit. An unknown one counts as a pure number."""
    return next((dimension for dimension, unit in UNITS.items() if unit.si == si), "ratio")


def unit_factor(unit: str, dimension: str) -> float:
    """The factor that converts a number in `unit` to SI units."""
    text = "".join(unicodedata.normalize("NFKC", unit).split())
    factor: float | None = None
    if dimension == "size":
        factor = _size_factor(text, unit, is_bps=False)
    elif dimension == "rate":
        if match := _PER_SECOND.fullmatch(text):
            factor = _size_factor(
                match[1], unit, is_bps=match[2].lower() == "ps", is_all_caps=text.isupper()
            )
    elif dimension == "frequency":
        if match := _FREQUENCY.fullmatch(text.lower()):
            factor = _PREFIXES[match[1]]
    elif dimension == "clock" and _DATE_FORMAT.fullmatch(text.lower()):
        factor = 1.0
    else:
        factor = _SPELLED[dimension].get(text.lower())
    if factor is None:
        raise ValueError(f"unknown unit {unit!r}; use {UNITS[dimension].spellings}")
    return factor


def _size_factor(text: str, unit: str, is_bps: bool, is_all_caps: bool = False) -> float | None:
    match = _SIZE.fullmatch(text)
    if not match:
        return None
    prefix, base = match.groups()
    scale = _PREFIXES[prefix.lower()]
    if len(base) > 1:
        return scale * (8 if base.lower().startswith("byte") else 1)
    # A lone letter says bit or byte by its case, unless the whole unit has lost its case.
    # "mbps" and "kbps" are bits by common use. KB is 1000 bytes to some and 1024 to others.
    all_lower = base == "b" and prefix in ("m", "g", "t") and not is_bps
    if is_all_caps or all_lower or (prefix, base) in (("K", "B"), ("m", "B")):
        raise DoubtfulUnitError(
            f"the unit {unit!r} is ambiguous; spell it as in kbit, Mbit, kB, MB or KiB, "
            "with /s for a rate"
        )
    return scale * (8 if base == "B" else 1)


def rounded(value: float) -> float:
    """Round `value` to 12 digits if that removes only a floating-point error.

    Converting a unit causes such errors: 18 * 0.001 is 0.018000000000000002.
    """
    short = float(f"{value:.12g}")
    return short if abs(short - value) <= 2 * math.ulp(value) else value


def to_dbm(watts: float) -> float:
    """Convert a power from W to dBm."""
    return 10 * math.log10(watts) + 30


def from_dbm(dbm: float) -> float:
    """Convert a power from dBm to W."""
    return 10 ** (dbm / 10) / 1000


def is_unit(text: str, dimension: str) -> bool:
    """Whether `text` is a unit of this dimension, even an ambiguous one."""
    try:
        unit_factor(text, dimension)
    except DoubtfulUnitError:
        return True
    except ValueError:
        return False
    return True


@lru_cache(1024)
def is_any_unit(text: str) -> bool:
    """Whether `text` is a unit of any dimension."""
    return len(text) < 30 and any(is_unit(text, dimension) for dimension in UNITS)


def same_unit(one: str, other: str, dimension: str) -> bool:
    """Whether two spellings, such as Mbps and Mbit/s, mean the same."""
    try:
        return unit_factor(one, dimension) == unit_factor(other, dimension)
    except ValueError:
        return one.lower() == other.lower()
