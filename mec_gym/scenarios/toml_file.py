"""Scenario files: a built-in scenario with some of its fields replaced."""

import dataclasses
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from os.path import expanduser
from pathlib import Path
from typing import Any

from ..files.entries import plain_name
from ..files.numbers import in_si_units, parse_quantity
from ..files.plausible import LINK_RATES, Stated, warn_if_implausible, warn_if_rates_too_low
from ..files.speeds import read_speeds
from ..files.text import MIB, decode, read_bytes
from ..files.units import DIMENSIONS, dimension_of, unit_factor
from ..model.checks import about, check_version, unknown
from ..model.sharing import MODEL_NAMES, SERVER_KEYWORDS, Sharing, Speeds, read_sharing
from .built_in import BUILT_IN
from .distributions import DISTRIBUTIONS
from .fields import Field
from .network.scenario import NETWORK_FIELDS, REPLACED_BY, NetworkScenario, check_field_name
from .numbers import radio_with, why_unused
from .place_files import read_sites, read_tracks
from .radio import RADIO_NUMBERS, Radio
from .scenario import SCENARIO_FIELDS, Scenario, refuse_keyword
from .trace import read_trace

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

SCENARIO_FORMAT = 1
MAX_SCENARIO_BYTES = 16 * MIB

_SINGLE_SERVER_KEYS = ("num_users", *SCENARIO_FIELDS, "radio", "trace", *SERVER_KEYWORDS)
_ALL_KEYS = ("format_version", "base", *_SINGLE_SERVER_KEYS, *NETWORK_FIELDS)


def keys_of_file(is_network: bool) -> tuple[str, ...]:
    """The reserved keys of a scenario file, which a problem's own field cannot be named."""
    keys = ("format_version", "base", *(NETWORK_FIELDS if is_network else _SINGLE_SERVER_KEYS))
    return tuple(key for key in keys if key not in SERVER_KEYWORDS)


def read_scenario(path: Path, fields: Mapping[str, Field]) -> Scenario | NetworkScenario:
    """The scenario in a TOML file, which may set `fields`. A ValueError names a mistake's line."""
    text, _ = decode(read_bytes(path, MAX_SCENARIO_BYTES), path)
    try:
        document = tomllib.loads(text.replace("\xa0", " "))  # as pasted from a web page
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    if not document:
        raise ValueError(f"{path} is empty")
    with about(path):
        scenario = _ScenarioFile(path, text, fields).scenario(document)
    scenario = scenario.replace()  # never a built-in one itself
    object.__setattr__(scenario, "is_from_file", True)
    return scenario


class _ScenarioFile:
    def __init__(self, path: Path, text: str, fields: Mapping[str, Field]) -> None:
        self._path, self._text, self._fields = path, text, fields

    def scenario(self, document: dict[str, Any]) -> Scenario | NetworkScenario:
        check_version("it", document.get("format_version", 1), SCENARIO_FORMAT)
        name = next(
            (value for key, value in document.items() if plain_name(key) == "base"), "paper"
        )
        with about(self._place("base")):
            scenario = BUILT_IN[known_name(name, BUILT_IN, "scenario")]
        is_network = isinstance(scenario, NetworkScenario)
        usual = keys_of_file(is_network)
        own = [name for name in self._fields if not _spelled(name, usual)]
        entries = self._entries(document, (*usual, *own, *SERVER_KEYWORDS), is_network)
        # Key by key, so that each error gets its line. The radio comes last, once it is known which
        # links still use it.
        for key in sorted(entries, key=lambda key: (key == "radio", not key.startswith("num_"))):
            if key == "radio":
                radio = self._radio(entries[key], scenario)
            with about(self._place(key)):
                changes: dict[str, Any]
                if key in own:
                    changes = {"own": {**scenario.own, key: self._own_value(key, entries[key])}}
                else:
                    changes = {key: radio} if key == "radio" else self._changes(key, entries)
                if key in SERVER_KEYWORDS:  # `replace` would take it for a field of any problem
                    scenario = dataclasses.replace(scenario, **changes)
                else:
                    scenario = scenario.replace(**changes)
        return scenario

    def _own_value(self, name: str, value: Any) -> Any:
        field, where = self._fields[name], f"{self._path}: {self._place(name)}"
        read = field_value(value, name, where, dimension_of(field.unit))
        return field.checked(read, may_list_users=True)

    def _entries(
        self, document: dict[str, Any], keys: tuple[str, ...], is_network: bool
    ) -> dict[str, Any]:
        for key in (key for key in document if not _spelled(key, keys)):
            with about(self._place(key)):
                refuse_keyword(key)
                name = _spelled(key, _ALL_KEYS) or known_name(key, keys, "key")
                if not is_network:
                    raise ValueError(
                        'this belongs to the network, so it needs base = "network". If your env '
                        "has a keyword of this name, use that instead"
                    )
                check_field_name("uplink_rate" if name == "trace" else name)
        entries = known_keys(document, keys)
        for table, replaced in REPLACED_BY.items():
            for key in replaced:
                if table in entries and key in entries:
                    with about(self._place(key)):
                        raise ValueError(f"it would have no effect, since [{table}] is given")
        return {key: value for key, value in entries.items() if key not in keys[:2]}

    def _changes(self, key: str, entries: dict[str, Any]) -> dict[str, Any]:
        value = entries[key]
        if key == "trace":
            links = self._read(read_trace, value)
            for name in links.keys() & entries.keys():
                raise ValueError(f"{name} is given both by the trace and by its own key")
            return links
        if key in ("sites", "mobility"):
            return {key: self._read(read_sites if key == "sites" else read_tracks, value)}
        if key == "sharing":
            return {key: self._sharing(value)}
        if key.startswith("num_") or key == "max_vms":
            return {key: value}
        return {key: field_value(value, key, f"{self._path}: {self._place(key)}", DIMENSIONS[key])}

    def _sharing(self, value: Any) -> Sharing:
        """A name, a list of speeds, a file, or a table with `file` and more for `read_speeds`."""
        if isinstance(value, list):
            return Speeds(value)
        if isinstance(value, dict):
            entries = _table_entries(value, ("file", "count", "speed", "time", "total", "where"))
            if not isinstance(name := entries.pop("file", None), str):
                raise ValueError('file must name a file in quotes, as in file = "speeds.csv"')
            return read_speeds(self._beside(name), **entries)
        is_file = isinstance(value, str) and value.lower() not in MODEL_NAMES
        return read_sharing(self._beside(value) if is_file else value)

    def _beside(self, name: str) -> Path:
        """The path of a file that the scenario file names, relative to the scenario file."""
        return self._path.parent / expanduser(name.replace("\\", "/"))

    def _read(self, reader: Callable[..., Any], table: Any) -> Any:
        """Call `reader`, whose arguments are the table's keys. Files are relative to this one."""
        keys = list(inspect.signature(reader).parameters)
        entries = _table_entries(table, keys)
        if reader is not read_trace and keys[0] not in entries:
            raise ValueError(f'{keys[0]} is missing, as in {keys[0]} = "places.csv"')
        for key, value in entries.items():
            if key.endswith(("file", "files")):
                names = value if isinstance(value, list) else [value]
                if not all(isinstance(name, str) for name in names):
                    raise ValueError(f'{key} must name files in quotes, as in {key} = "drive.csv"')
                entries[key] = [self._beside(name) for name in names]
        return reader(**entries)

    def _radio(self, table: Any, scenario: Scenario | NetworkScenario) -> Radio:
        with about(self._place("radio")):
            entries = _table_entries(table, RADIO_NUMBERS)
            if scenario.radio is None:
                raise ValueError(
                    f"{', '.join(entries) or 'it'} would have no effect, since no link of this "
                    'scenario comes from a radio. Those of base = "cell" do, unless uplink_rate, '
                    "downlink_rate or a trace replaces them."
                )
        for key, value in entries.items():
            with about(self._place(key)):
                if reason := why_unused(scenario, key):
                    raise ValueError(f"it would have no effect, since {reason}")
                where = f"{self._path}: {self._place(key)}"
                entries[key] = plain_value(value, key, where, DIMENSIONS[key])
        with about(self._place("radio")):
            return radio_with(scenario, entries)

    def _place(self, key: str) -> str:
        """The key for a message, preceded by its line number if that can be found."""
        found = re.search(rf"(?im)^[ \t\[\"']*{re.escape(key)}\b", self._text)
        return f"line {self._text.count(chr(10), 0, found.start()) + 1}, {key}" if found else key


def _spelled(key: str, options: Iterable[str]) -> str | None:
    """The option that `key` spells. Two own fields may differ in letter case alone."""
    alike = [option for option in options if plain_name(option) == plain_name(key)]
    return key if key in alike else next(iter(alike), None)


def _table_entries(table: Any, keys: Iterable[str]) -> dict[str, Any]:
    for key in table if isinstance(table, dict) else ():
        if _spelled(key, _ALL_KEYS) and not _spelled(key, keys):
            raise ValueError(
                f"{key} does not belong in this table. Put it above the first [table]."
            )
    return known_keys(table, keys)


def known_name(name: Any, options: Iterable[str], kind: str) -> str:
    """The option that `name` spells, in any letter case and with any separators."""
    if isinstance(name, str) and (option := _spelled(name, options)):
        return option
    raise unknown(kind, name, options)


def known_keys(table: Any, options: Iterable[str]) -> dict[str, Any]:
    """A table of the file, with each key spelled as in `options`."""
    if not isinstance(table, dict):
        raise ValueError(f"expected a table with the keys {', '.join(options)}")
    known = {}
    for key, value in table.items():
        name = known_name(key, options, "key")
        if name in known:
            raise ValueError(f"{name} is given twice")
        known[name] = value
    return known


def field_value(value: Any, name: str, where: str, dimension: str) -> Any:
    """A number, a list or a distribution, in SI units. `where` starts any warning."""
    if not isinstance(value, dict):
        return plain_value(value, name, where, dimension)
    named = {plain_name(key): item for key, item in value.items()}
    if "distribution" not in named:
        known_keys(
            value, ("distribution", "unit", "redraw", "low", "high", "mean", "std", "values")
        )
        raise ValueError(f"a table needs the key distribution: {', '.join(DISTRIBUTIONS)}")
    kind = DISTRIBUTIONS[known_name(named["distribution"], DISTRIBUTIONS, "distribution")]
    needed = [field.name for field in dataclasses.fields(kind) if field.name != "redraw"]
    entries = known_keys(value, ("distribution", *needed, "unit", "redraw"))
    if missing := [key for key in needed if key not in entries]:
        raise ValueError(f"a {named['distribution']} distribution needs {' and '.join(missing)}")
    factor = unit_factor(str(entries["unit"]), dimension) if "unit" in entries else 1.0
    arguments = {key: _numbers(entries[key], dimension, factor) for key in needed}
    if "redraw" in entries:
        arguments["redraw"] = known_name(entries["redraw"], ("frame", "episode"), "redraw")
    sizes = [arguments[key] for key in needed if key != "std"]
    if DIMENSIONS.get(name) != dimension:  # no limits are known for a problem's own quantity
        return kind(**arguments)
    if "unit" not in entries and (bare := _bare(sizes)):
        warn_if_implausible(name, bare, where, 'unit = "{}"')
    elif name in LINK_RATES:
        warn_if_rates_too_low(name, _flat(sizes), factor, where)
    return kind(**arguments)


def plain_value(value: Any, name: str, where: str, dimension: str) -> Any:
    """A number, text with a unit, or a list of those, in SI units. `where` starts any warning."""
    numbers = _numbers(value, dimension, 1.0)
    if DIMENSIONS.get(name) != dimension:
        return numbers
    if bare := _bare(numbers):
        warn_if_implausible(name, bare, where, f'"{bare[0]:g} {{}}"')
    elif name in LINK_RATES:
        warn_if_rates_too_low(name, _flat(numbers), 1.0, where)
    return numbers


def _numbers(value: Any, dimension: str, factor: float) -> Any:
    if isinstance(value, list):
        return [_numbers(item, dimension, factor) for item in value]
    if isinstance(value, str):
        return parse_quantity(value, dimension, factor)
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e308:
        raise ValueError(f"expected a finite number, got {str(value)[:40]}")
    return in_si_units(value, factor)


def _flat(numbers: Any) -> list[float]:
    """The results of `_numbers` as one list."""
    if isinstance(numbers, list):
        return [number for item in numbers for number in _flat(item)]
    return [numbers]


def _bare(numbers: Any) -> list[float]:
    """The numbers in a result of `_numbers` that were written without a unit."""
    return [number for number in _flat(numbers) if not isinstance(number, Stated)]
