"""Scenario files: a built-in scenario with some of its fields replaced."""

import dataclasses
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from os.path import expanduser
from pathlib import Path
from typing import Any

from ..files.headers import plain_name
from ..files.numbers import parse_quantity
from ..files.text import MIB, decode, read_bytes
from ..files.units import DIMENSIONS, unit_factor
from ..model.checks import unknown, whole_number
from .distributions import Choice, Distribution, Exponential, LogUniform, Normal, Uniform
from .scenario import BUILT_IN, SCENARIO_FIELDS, Scenario
from .trace import TraceLink, read_trace

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

SCENARIO_FORMAT = 1
MAX_SCENARIO_BYTES = 16 * MIB

_DISTRIBUTIONS: dict[str, type[Distribution]] = {
    "uniform": Uniform,
    "log-uniform": LogUniform,
    "normal": Normal,
    "exponential": Exponential,
    "choice": Choice,
}
_KEYS = ("format_version", "base", "num_users", *SCENARIO_FIELDS, "trace")
_TRACE_KEYS: tuple[str, ...] = ("files", "uplink", "downlink", "unit", "frames_per_row", "format")
_TRACE_KEYS += ("uplink_files", "downlink_files")


def read_scenario(path: Path) -> Scenario:
    text, _ = decode(read_bytes(path, MAX_SCENARIO_BYTES), path)
    try:
        document = tomllib.loads(text.replace("\xa0", " "))  # as pasted from a web page
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None
    if not document:
        raise ValueError(f"{path} is empty")
    try:
        return _scenario(document, path.parent, text)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


@contextmanager
def _within(key: str, text: str) -> Iterator[None]:
    """Put the key and its line before any error."""
    try:
        yield
    except ValueError as error:
        found = re.search(rf"(?im)^[ \t\[\"']*{re.escape(key)}\b", text)
        line = f"line {text.count(chr(10), 0, found.start()) + 1}, " if found else ""
        raise ValueError(f"{line}{key}: {error}") from None


def _known(name: Any, options: Iterable[str], kind: str) -> str:
    """The option that `name` spells, in any letter case and with any separators."""
    by_plain_name = {plain_name(option): option for option in options}
    if not isinstance(name, str) or plain_name(name) not in by_plain_name:
        raise unknown(kind, name, options)
    return by_plain_name[plain_name(name)]


def _known_keys(table: Any, options: Iterable[str], text: str = "") -> dict[str, Any]:
    if not isinstance(table, dict):
        raise ValueError(f"expected a table with the keys {', '.join(options)}")
    known = {}
    for key, value in table.items():
        with _within(key, text):
            name = _known(key, options, "key")
            if name in known:
                raise ValueError(f"{name} is given twice")
        known[name] = value
    return known


def _scenario(document: dict[str, Any], folder: Path, text: str) -> Scenario:
    version = whole_number("format_version", document.get("format_version", 1), 1, 10**9)
    if version > SCENARIO_FORMAT:
        raise ValueError(
            f"it has the newer format {version}, and this mec-gym reads up to format "
            f"{SCENARIO_FORMAT}. Upgrade mec-gym."
        )
    entries = _known_keys(document, _KEYS, text)
    with _within("base", text):
        base = BUILT_IN[_known(entries.get("base", "paper"), BUILT_IN, "scenario")]
    changes = {"num_users": entries.get("num_users")}
    for name in SCENARIO_FIELDS:
        if name in entries:
            with _within(name, text):
                changes[name] = _field(entries[name], DIMENSIONS[name])
                base.replace(**{name: changes[name]})  # checks it while the line is known
    if "trace" in entries:
        with _within("trace", text):
            links = _trace(entries["trace"], folder)
            for name in links.keys() & changes.keys():
                raise ValueError(f"{name} is given both by the trace and by its own key")
        changes |= links
    return base.replace(**changes)


def _field(value: Any, dimension: str) -> Any:
    if not isinstance(value, dict):
        return _numbers(value, dimension, 1.0)
    named = {plain_name(key): item for key, item in value.items()}
    if "distribution" not in named:
        parameters = ("distribution", "unit", "redraw", "low", "high", "mean", "std", "values")
        _known_keys(value, parameters)
        raise ValueError(f"a table needs the key distribution: {', '.join(_DISTRIBUTIONS)}")
    kind = _DISTRIBUTIONS[_known(named["distribution"], _DISTRIBUTIONS, "distribution")]
    needed = [field.name for field in dataclasses.fields(kind) if field.name != "redraw"]
    entries = _known_keys(value, ("distribution", *needed, "unit", "redraw"))
    if missing := [name for name in needed if name not in entries]:
        raise ValueError(f"a {named['distribution']} distribution needs {' and '.join(missing)}")
    factor = unit_factor(str(entries["unit"]), dimension) if "unit" in entries else 1.0
    arguments = {name: _numbers(entries[name], dimension, factor) for name in needed}
    if "redraw" in entries:
        arguments["redraw"] = _known(entries["redraw"], ("frame", "episode"), "redraw")
    return kind(**arguments)


def _numbers(value: Any, dimension: str, factor: float) -> Any:
    """A number, text with a unit, or a list of those, in SI units."""
    if isinstance(value, list):
        return [_numbers(item, dimension, factor) for item in value]
    if isinstance(value, str):
        return parse_quantity(value, dimension, factor)
    if isinstance(value, bool) or not isinstance(value, int | float) or abs(value) > 1e308:
        raise ValueError(f"expected a finite number, got {str(value)[:40]}")
    return value * factor


def _trace(table: Any, folder: Path) -> dict[str, TraceLink]:
    return read_trace(**_with_paths(_known_keys(table, _TRACE_KEYS), folder))


def _with_paths(entries: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The same entries, with the names of files taken relative to `folder`."""
    for key in entries:
        if key.endswith(("file", "files")):
            names = [entries[key]] if isinstance(entries[key], str) else entries[key]
            if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
                raise ValueError(f'{key} must name files in quotes, as in {key} = "drive.csv"')
            entries[key] = [folder / expanduser(name.replace("\\", "/")) for name in names]
    return entries
