"""The objects that a user's function refers to, such as its agent or its network."""

import gc
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

_MOST_OBJECTS, _MOST_PER_OBJECT = 5_000, 500  # a replay buffer may contain millions


def variables_of(function: FunctionType) -> dict[str, Any]:
    """The globals that a function names, its defaults, and the variables of its closure."""
    code, known = function.__code__, function.__globals__
    found = {name: known[name] for name in _names_in(code) if name in known}
    parameters = code.co_varnames[: code.co_argcount]
    found |= zip(reversed(parameters), reversed(function.__defaults__ or ()), strict=False)
    found |= function.__kwdefaults__ or {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            found[name] = cell.cell_contents
    return found


def reachable_from(start: Any, kind: type) -> Iterator[Any]:
    """The instances of `kind` among the nearest objects that `start` refers to, directly or not."""
    waiting, seen = deque([start]), {id(start): start}
    while waiting:
        value = waiting.popleft()
        if issubclass(type(value), kind):
            yield value
        if len(seen) < _MOST_OBJECTS:
            for each in _referred_to_by(value)[:_MOST_PER_OBJECT]:
                if id(each) not in seen and gc.is_tracked(each):
                    seen[id(each)] = each
                    waiting.append(each)


def _referred_to_by(value: Any) -> list[Any]:
    """The objects that a value refers to directly.

    Of a Python module, only the attributes that a function names are followed, since almost every
    object can be reached through modules.
    """
    if issubclass(type(value), ModuleType):
        return []
    if type(value) is not FunctionType:
        return gc.get_referents(value)
    found = [*variables_of(value).values()]
    for module in [each for each in found if type(each) is ModuleType]:
        found += [vars(module).get(name) for name in _names_in(value.__code__)]
    return [*found, vars(value)]


def _names_in(code: CodeType) -> list[str]:
    """The globals and attributes that this code names, also in its lambdas and comprehensions."""
    nested = (each for each in code.co_consts if isinstance(each, CodeType))
    return [*code.co_names, *(name for each in nested for name in _names_in(each))]
