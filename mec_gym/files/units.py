"""Units in headers and values. In them b is bits and B is bytes; a doubtful spelling is refused."""

import math
import re
import unicodedata
from functools import lru_cache

DIMENSIONS = {
    "uplink_rate": "rate",
    "downlink_rate": "rate",
    "service_rate": "rate",
    "task_bits": "size",
    "backlog": "size",
    "cpu_frequency": "frequency",
    "deadline": "time",
    "transmit_power": "power",
    "cycles_per_bit": "cycles",
    "output_ratio": "ratio",
    "degradation": "ratio",
    "weight": "ratio",
    "capacitance": "capacitance",
}
SIGNED = ("length", "angle", "clock", "decibels", "dBm")  # the dimensions that may be negative
_EXAMPLES = {
    "rate": "bit/s, kbit/s, Mbit/s, Mbps or MB/s",
    "size": "bit, kbit, Mbit, kB or KiB",
    "frequency": "Hz, MHz or GHz",
    "time": "s, ms or us",
    "power": "W or mW",
    "cycles": "cycles/bit or cycles/byte",
    "ratio": "% or no unit",
    "capacitance": "F or no unit",
    "count": "no unit",
    "length": "m or km",
    "speed": "m/s or km/h",
    "angle": "degrees",
    "clock": "s, ms, us, ns, min, h or days",
    "decibels": "dB",
    "dBm": "dBm, mW or W",
}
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


class DoubtfulUnitError(ValueError):
    """It is a unit, but could mean two things."""


def unit_factor(unit: str, dimension: str) -> float:
    """What one `unit` is in SI units."""
    text = "".join(unicodedata.normalize("NFKC", unit).split())
    factor: float | None = None
    if dimension == "size":
        factor = _size_factor(text, unit, is_bps=False)
    elif dimension == "rate":
        if match := _PER_SECOND.fullmatch(text):
            factor = _size_factor(
                match[1], unit, is_bps=match[2].lower() == "ps", shouted=text.isupper()
            )
    elif dimension == "frequency":
        if match := _FREQUENCY.fullmatch(text.lower()):
            factor = _PREFIXES[match[1]]
    elif dimension == "clock" and _DATE_FORMAT.fullmatch(text.lower()):
        factor = 1.0
    else:
        factor = _SPELLED[dimension].get(text.lower())
    if factor is None:
        raise ValueError(f"unknown unit {unit!r}; use {_EXAMPLES[dimension]}")
    return factor


def _size_factor(text: str, unit: str, is_bps: bool, shouted: bool = False) -> float | None:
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
    if shouted or all_lower or (prefix, base) in (("K", "B"), ("m", "B")):
        raise DoubtfulUnitError(
            f"the unit {unit!r} is doubtful; spell it as in kbit, Mbit, kB, MB or KiB, "
            "with /s for a rate"
        )
    return scale * (8 if base == "B" else 1)


def is_unit(text: str, dimension: str) -> bool:
    """Whether `text` is a unit of this dimension, be it a doubtful one."""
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
    return len(text) < 30 and any(is_unit(text, dimension) for dimension in _EXAMPLES)


def same_unit(one: str, other: str, dimension: str) -> bool:
    """Whether two spellings, such as Mbps and Mbit/s, mean the same."""
    try:
        return unit_factor(one, dimension) == unit_factor(other, dimension)
    except ValueError:
        return one.lower() == other.lower()
