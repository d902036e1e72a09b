"""Convert a scenario to plain JSON data, including the contents of its files, and back."""

import dataclasses
import hashlib
import json
import reprlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..files.writing import plain, plain_scalar
from ..model.checks import about, check_version, quantities, unknown, whole_number
from ..model.sharing import SERVER_KEYWORDS, Speeds
from .distributions import DISTRIBUTIONS, Distribution
from .harvest import Alternating, ReplayedGains
from .network import NetworkScenario, Sites, Tracks
from .radio import CellLink, Radio
from .scenario import Scenario
from .trace import TraceLink

JSON_FORMAT = 1
# Written only if they are set, so that other scenarios keep their checksums.
_OPTIONAL = ("within", "own", *SERVER_KEYWORDS)
_MOST_NUMBERS_SHOWN = 2000

# These names, and those of the classes' fields, are the stored format.
_SCENARIOS: dict[str, type] = {"scenario": Scenario, "network": NetworkScenario}
_PARTS: dict[str, type] = {
    **DISTRIBUTIONS,
    "cell-link": CellLink,
    "radio": Radio,
    "trace": TraceLink,
    "sites": Sites,
    "tracks": Tracks,
    "speeds": Speeds,
    "alternating": Alternating,
    "gains": ReplayedGains,
}
_KIND_OF = {cls: kind for kind, cls in (_SCENARIOS | _PARTS).items()}


def scenario_to_json(scenario: Scenario | NetworkScenario) -> dict[str, Any]:
    """Convert a scenario to data for `json.dumps`.

    `load_scenario` turns the data back into a scenario that draws the same frames. Traces, sites
    and tracks are written out in full, so the result needs no file.

    Args:
        scenario: a `Scenario` or a `NetworkScenario`. For a name or a path, call `load_scenario`
            first.

    Returns:
        A dict with `format_version`, `kind` and the scenario's fields, in SI units.

    Raises:
        ValueError: for a sampler or a distribution of your own, which is code and not data.
    """
    if type(scenario) not in _SCENARIOS.values():
        raise ValueError(
            "Only a Scenario or a NetworkScenario can be written as JSON, "
            f"got {type(scenario).__name__}"
        )
    return {"format_version": JSON_FORMAT, **_encode("scenario", scenario)}


def scenario_from_json(data: Mapping[str, Any]) -> Scenario | NetworkScenario:
    """The scenario that `scenario_to_json` wrote. A ValueError names what is wrong in `data`."""
    if "format_version" not in data or "kind" not in data:
        raise ValueError(
            "A scenario given as a dict must come from mec_gym.scenarios.scenario_to_json, with "
            "its format_version and kind. To change some fields, use CELL.replace(**fields)."
        )
    check_version("This scenario", data["format_version"], JSON_FORMAT)
    return _decode({key: data[key] for key in data if key != "format_version"}, _SCENARIOS)


def distribution_to_text(distribution: Any) -> str:
    """A distribution as JSON text, to store a keyword. A ValueError for any other object."""
    if type(distribution) not in DISTRIBUTIONS.values():
        raise ValueError(f"A {type(distribution).__name__} cannot be written as JSON")
    return json.dumps(_encode("distribution", distribution))


def distribution_from_text(text: str) -> Distribution:
    """The distribution that `distribution_to_text` wrote, or a ValueError."""
    try:
        data = json.loads(text)
    except (ValueError, RecursionError):
        data = None
    if not isinstance(data, dict):
        raise ValueError(f"expected a number or a distribution, got {reprlib.repr(text)}")
    return _decode(data, DISTRIBUTIONS)


def scenario_data(scenario: Any) -> Iterator[bytes]:
    """What a scenario has read from other files, such as traces, in pieces to feed to a hash."""
    for value in vars(scenario).values():
        if isinstance(value, TraceLink):
            yield value.rates.tobytes()
        elif isinstance(value, Speeds):
            yield repr(value).encode()
        elif isinstance(value, Sites):
            yield b"sites %d %d" % (value.degrees, len(value.positions)) + value.positions.tobytes()
        elif isinstance(value, Tracks):
            for times, points in zip(value.times, value.positions, strict=True):
                yield b"track %d %d" % (value.degrees, len(times))
                yield times.tobytes() + points.tobytes()


def scenario_contents(scenario: Any) -> dict[str, Any]:
    """Describe a scenario as JSON data, to record it with a result.

    This equals `scenario_to_json`, with two exceptions. A long array is given by its size and
    checksum. An object of the user's own is given by its class and its numbers and texts.
    """
    contents = _describe(scenario)
    return {"format_version": JSON_FORMAT, **contents} if type(scenario) in _KIND_OF else contents


def _describe(part: Any) -> dict[str, Any]:
    if (cls := type(part)) in _KIND_OF:
        return _as_data(part, lambda _, value: value_contents(value))
    return public_scalars(part) | {"kind": f"{cls.__module__}:{cls.__qualname__}"}


def public_scalars(value: Any) -> dict[str, int | float | str]:
    """The public attributes of an object that are a single number or text, by name."""
    own = getattr(value, "__dict__", {})
    scalars = {name: plain_scalar(own[name]) for name in own if not name.startswith("_")}
    return {name: scalar for name, scalar in scalars.items() if scalar is not None}


def value_contents(value: Any) -> Any:
    """One value of a scenario or of a keyword, as `scenario_contents` gives it."""
    arrays = value if isinstance(value, tuple) else (value,)
    if (
        all(isinstance(each, np.ndarray) for each in arrays)
        and (size := sum(each.size for each in arrays)) > _MOST_NUMBERS_SHOWN
    ):
        digest = hashlib.sha256()
        for each in arrays:
            digest.update(b"%d " % each.size + each.tobytes())
        return {"numbers": size, "sha256": digest.hexdigest()}
    return plain(value, _describe)


def _as_data(part: Any, convert: Callable[[str, Any], Any]) -> dict[str, Any]:
    fields = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}
    unset = [name for name in _OPTIONAL if _is_unset(fields.get(name))]
    names = (name for name in fields if name not in unset)
    return {"kind": _KIND_OF[type(part)], **{name: convert(name, fields[name]) for name in names}}


def _is_unset(value: Any) -> bool:
    return value is None or (isinstance(value, dict) and not value)


def _encode(name: str, part: Any) -> dict[str, Any]:
    if type(part) not in _KIND_OF:
        raise ValueError(f"{name} is a {type(part).__name__}, which cannot be written as JSON")
    return _as_data(part, lambda field, value: plain(value, partial(_encode, field)))


def _decode(data: Mapping[str, Any], kinds: Mapping[str, type]) -> Any:
    kind = data.get("kind")
    if not isinstance(kind, str) or kind not in kinds:
        raise unknown("kind", kind, kinds)
    fields = {field.name: field for field in dataclasses.fields(kinds[kind])}
    arguments = {}
    for name, value in data.items():
        if name == "kind":
            continue
        if name not in fields:
            raise unknown(f"{kind} field", name, fields)
        with about(name):
            if name == "own" and isinstance(value, Mapping):
                arguments[name] = {key: _decode_part(each) for key, each in value.items()}
            else:
                arguments[name] = _decode_part(value)
    # A field left out would take the default of whichever version reads it.
    if missing := [name for name in fields if name not in (*arguments, *_OPTIONAL)]:
        raise ValueError(f"The stored {kind} lacks {', '.join(missing)}")
    return _trace(**arguments) if kinds[kind] is TraceLink else kinds[kind](**arguments)


def _decode_part(value: Any) -> Any:
    return _decode(value, _PARTS) if isinstance(value, Mapping) else value


def _trace(rates: Any, lengths: Any, frames_per_row: Any) -> TraceLink:
    values, rows = quantities("rates", rates), quantities("lengths", lengths, positive=True)
    whole = rows.ndim == 1 and len(rows) and not (rows % 1).any()
    if not whole or values.shape != (rows.sum(),):
        raise ValueError(
            f"lengths must be whole numbers that add up to the {values.size:,} rates, "
            f"got {reprlib.repr(lengths)}"
        )
    frames_per_row = whole_number("frames_per_row", frames_per_row, 1, 10**12)
    return TraceLink(values, rows.astype(np.int64), frames_per_row)
