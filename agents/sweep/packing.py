"""Pack an env for a worker that may be unable to import the user's own code."""

import pickle
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import PurePath
from types import ModuleType
from typing import Any

import cloudpickle

from ...files.modules import import_users_module

_INSTALLED = {"site-packages", "dist-packages"}


def pack(value: Any, env_id: str) -> bytes:
    """`value` as bytes that hold the code of the user's functions and classes, not their names.

    What cannot be copied, such as a function that uses an open file, goes by name after all.
    """
    before = cloudpickle.list_registry_pickle_by_value()
    modules = [each for each in _own_modules(env_id) if each.__name__ not in before]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        with suppress(Exception):
            return cloudpickle.dumps(value)
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise ValueError(f"{env_id} cannot be sent to a worker process: {error}") from error


def unpack(packed: bytes, env_id: str) -> Any:
    """On a worker: what the sweep packed. The module in `env_id` is imported only if need be."""
    try:
        return pickle.loads(packed)
    except ImportError:
        if not (module := env_id.rpartition(":")[0]):
            raise
    import_users_module(module)
    return pickle.loads(packed)


def _named_module(env_id: str) -> str:
    module = env_id.rpartition(":")[0]
    return PurePath(module).stem if module.endswith(".py") else module


def _own_modules(env_id: str) -> Iterator[ModuleType]:
    """The module that the id names, and those that are neither installed nor part of Python."""
    for name, module in list(sys.modules.items()):
        top = name.partition(".")[0]
        if type(module) is not ModuleType or module.__name__ != name:
            continue
        file = vars(module).get("__file__")
        if not isinstance(file, str) or top == "mec_gym" or top in sys.stdlib_module_names:
            continue
        if name == _named_module(env_id) or _INSTALLED.isdisjoint(PurePath(file).parts):
            yield module
