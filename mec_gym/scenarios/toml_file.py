"""Scenario files: a built-in scenario with some of its fields replaced."""

import dataclasses
import inspect
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from os.path import expanduser
from pathlib import Path
from typing import Any

from ..files.headers import plain_name
from ..files.text import MIB, decode, read_bytes
from ..files.units import DIMENSIONS
from ..model.checks import whole_number
from .built_in import BUILT_IN
from .network.scenario import NETWORK_FIELDS, REPLACED_BY, NetworkScenario, check_field_name
from .place_files import read_sites, read_tracks
from .radio import CELL_ONLY, CellLink, Radio
from .scenario import SCENARIO_FIELDS, Scenario
from .toml_values import field_value, known_keys, known_name, plain_value
from .trace import read_trace

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

SCENARIO_FORMAT = 1
MAX_SCENARIO_BYTES = 16 * MIB

_SINGLE_SERVER_KEYS = ("num_users", *SCENARIO_FIELDS, "radio", "trace")
_RADIO_KEYS = tuple(field.name for field in dataclasses.fields(Radio))
_ALL_KEYS = ("format_version", "base", *_SINGLE_SERVER_KEYS, *NETWORK_FIELDS)


def read_scenario(path: Path) -> Scenario | NetworkScenario:
    """The scenario in the TOML file at `path`. A ValueError names the line of a mistake."""
    text, _ = decode(read_bytes(path, MAX_SCENARIO_BYTES), path)
    try:
        document = tomllib.loads(text.replace("\xa0", " "))  # as pasted from a web page
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    if not document:
        raise ValueError(f"{path} is empty")
    try:
        return _ScenarioFile(path, text).scenario(document)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _ScenarioFile:
    def __init__(self, path: Path, text: str) -> None:
        self._path, self._text = path, text

    def scenario(self, document: dict[str, Any]) -> Scenario | NetworkScenario:
        version = whole_number("format_version", document.get("format_version", 1), 1, 10**9)
        if version > SCENARIO_FORMAT:
            raise ValueError(
                f"it has the newer format {version}, and this mec-gym reads up to format "
                f"{SCENARIO_FORMAT}. Upgrade mec-gym."
            )
        name = next(
            (value for key, value in document.items() if plain_name(key) == "base"), "paper"
        )
        with self._within("base"):
            scenario = BUILT_IN[known_name(name, BUILT_IN, "scenario")]
        entries = self._entries(document, isinstance(scenario, NetworkScenario))
        # Key by key, so that each error gets its line. The radio comes last, once it is known
        # which links are left to it.
        for key in sorted(entries, key=lambda key: (key == "radio", not key.startswith("num_"))):
            if key == "radio":
                radio = self._radio(entries[key], scenario)
            with self._within(key):
                changes = {key: radio} if key == "radio" else self._changes(key, entries)
                scenario = scenario.replace(**changes)
        return scenario

    def _entries(self, document: dict[str, Any], is_network: bool) -> dict[str, Any]:
        own = ("format_version", "base", *(NETWORK_FIELDS if is_network else _SINGLE_SERVER_KEYS))
        for key in document:
            with self._within(key):
                name = _spelled(key, _ALL_KEYS) or known_name(key, own, "key")
                if name not in own and not is_network:
                    raise ValueError('this belongs to the network, so it needs base = "network"')
                if name not in own:
                    check_field_name("uplink_rate" if name == "trace" else name)
        entries = known_keys(document, own)
        for table, replaced in REPLACED_BY.items():
            for key in replaced:
                if table in entries and key in entries:
                    with self._within(key):
                        raise ValueError(f"it would have no effect, since [{table}] is given")
        return {key: value for key, value in entries.items() if key not in own[:2]}

    def _changes(self, key: str, entries: dict[str, Any]) -> dict[str, Any]:
        value = entries[key]
        if key == "trace":
            links = self._read(read_trace, value)
            for name in links.keys() & entries.keys():
                raise ValueError(f"{name} is given both by the trace and by its own key")
            return links
        if key in ("sites", "mobility"):
            return {key: self._read(read_sites if key == "sites" else read_tracks, value)}
        if key.startswith("num_"):
            return {key: value}
        return {key: field_value(value, DIMENSIONS[key], f"{self._path}: {self._place(key)}")}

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
                folder = self._path.parent
                entries[key] = [folder / expanduser(name.replace("\\", "/")) for name in names]
        return reader(**entries)

    def _radio(self, table: Any, scenario: Scenario | NetworkScenario) -> Radio:
        with self._within("radio"):
            entries = _table_entries(table, _RADIO_KEYS)
            if scenario.radio is None:
                raise ValueError(
                    f"{', '.join(entries) or 'it'} would have no effect, since no link of this "
                    'scenario comes from a radio. Those of base = "cell" do, unless uplink_rate, '
                    "downlink_rate or a trace replaces them."
                )
        for key, value in entries.items():
            with self._within(key):
                _check_effect(key, scenario)
                where = f"{self._path}: {self._place(key)}"
                entries[key] = plain_value(value, DIMENSIONS[key], where)
        with self._within("radio"):
            return scenario.radio.replace(**entries)

    def _place(self, key: str) -> str:
        """The key, after its line if that can be found."""
        found = re.search(rf"(?im)^[ \t\[\"']*{re.escape(key)}\b", self._text)
        return f"line {self._text.count(chr(10), 0, found.start()) + 1}, {key}" if found else key

    @contextmanager
    def _within(self, key: str) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self._place(key)}: {error}") from None


def _spelled(key: str, options: Iterable[str]) -> str | None:
    return next((option for option in options if plain_name(option) == plain_name(key)), None)


def _table_entries(table: Any, keys: Iterable[str]) -> dict[str, Any]:
    for key in table if isinstance(table, dict) else ():
        if _spelled(key, _ALL_KEYS) and not _spelled(key, keys):
            raise ValueError(
                f"{key} does not belong in this table. Put it above the first [table]."
            )
    return known_keys(table, keys)


def _check_effect(key: str, scenario: Scenario | NetworkScenario) -> None:
    if isinstance(scenario, NetworkScenario):
        if key in CELL_ONLY:
            raise ValueError(
                "it would have no effect in the network, whose users move among the sites, with "
                "shadowing in place of fading"
            )
    elif key.endswith("_power_dbm"):
        link = key.replace("_power_dbm", "_rate")
        if not isinstance(getattr(scenario, link), CellLink):
            raise ValueError(f"it would have no effect, since {link} does not come from the radio")
