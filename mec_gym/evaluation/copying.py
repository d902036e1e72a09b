"""Copy a user's env with all its wrappers, also from another process, without changing it.

`copy.deepcopy` shares functions, so a wrapper's lambda would keep reading the original env.
Pickling also copies what a lambda refers to. This module unpickles only what it has just pickled.
"""

import csv
import gc
import io
import logging
import pickle
import pkgutil
import tempfile
import threading
from functools import partial
from typing import Any

import cloudpickle
import gymnasium as gym

from ..problems import EnvConfig
from .layers import (
    RECORDERS,
    TEAMS,
    VECTORS,
    chains_of,
    classes,
    held_by,
    is_a,
    layers_of,
    names_of,
)
from .randomness import GLOBAL_GENERATORS

USE_WRAP = (
    "Pass an env id instead, and pass as wrap a function that takes an env and returns it with "
    "your wrappers."
)
_LOCKS = {type(new()): new for new in (threading.Lock, threading.RLock)}
_WRITERS = (type(csv.writer(io.StringIO())), logging.Logger, tempfile._TemporaryFileWrapper)


class Nowhere:
    """A null object that replaces an open file or logger in the copy, and ignores every call."""

    def __getattr__(self, name: str) -> "Nowhere":
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> "Nowhere":
        return self


class _Copier(cloudpickle.Pickler):
    """A pickler for envs, which leaves out recorders and open logs.

    `kept` maps the id of an object that is not copied to the object that the copy uses in its
    place. It is None if the copy is for another process.
    """

    def __init__(self, file: io.BytesIO, kept: dict[int, Any] | None) -> None:
        super().__init__(file)
        self._kept, self._recorders = kept, classes(*RECORDERS)
        self._layers = classes(gym.Env, *VECTORS, *TEAMS)
        self._writers = _WRITERS + classes("SummaryWriter")

    def persistent_id(self, value: Any) -> int | None:
        # Classes are shared: unpickling one from a script would overwrite the original's methods.
        if self._kept is not None and isinstance(value, type | EnvConfig):
            self._kept[id(value)] = value
        return id(value) if id(value) in (self._kept or ()) else None

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, self._recorders):
            return _itself, (held_by(value)[0],)
        if isinstance(value, self._layers):  # skip __getstate__, as VecNormalize's drops its env
            return object.__new__, (type(value),), vars(value), None, None, _fill
        is_log = isinstance(value, io.IOBase) and (value.closed or value.writable())
        if is_log or isinstance(value, self._writers):
            return Nowhere, ()
        if type(value) in _LOCKS:
            return _LOCKS[type(value)], ()
        if isinstance(value, threading.Thread):
            raise TypeError("it contains a thread")
        is_from_script = isinstance(value, type) and value.__module__ == "__main__"
        if is_from_script and "<locals>" not in value.__qualname__:
            return pkgutil.resolve_name, (f"__main__:{value.__qualname__}",)
        return super().reducer_override(value)


def _itself(value: Any) -> Any:
    return value


def _fill(layer: Any, attributes: dict[str, Any]) -> None:
    vars(layer).update(attributes)


def _packed(env: Any, kept: dict[int, Any] | None) -> bytes:
    try:
        _Copier(file := io.BytesIO(), kept).dump(env)
    except Exception as error:
        names = names_of(layers_of(env))
        raise ValueError(
            f"The env ({names}) cannot be copied whole: {error}. {USE_WRAP}"
        ) from error
    return file.getvalue()


def copy_of(env: Any, instead: dict[int, Any] | None = None) -> Any:
    """Copy an env so that the copy writes no logs and records no videos.

    `instead` maps the id of a layer to its replacement. The copy shares the original's simulations,
    so do not step it: use `fitting.fitted_copy` for that.
    """
    parts = ("_simulation", "env_fns", "class_attributes")  # the last two are never changed
    shared = [
        vars(layer).get(part) for chain in chains_of(env) for layer in chain for part in parts
    ]
    kept = {id(each): each for each in (*shared, *GLOBAL_GENERATORS)} | (instead or {})

    class Unpickler(pickle.Unpickler):
        persistent_load = staticmethod(kept.__getitem__)

    return Unpickler(io.BytesIO(_packed(env, kept))).load()


class _Packer:
    """Pickles a wrapped env inside the worker process of a vector env.

    It is set as an attribute of the worker's outermost wrapper, and then called there. Fetching the
    wrapper directly would kill the worker whenever the standard pickle fails on it.
    """

    def __call__(self) -> bytes | str:
        envs = (each for each in gc.get_objects() if gym.Env in type(each).__mro__)
        holder = next(env for env in envs if vars(env).get("_pack") is self)
        del holder._pack
        try:
            return _packed(holder, None)
        except ValueError as error:
            return str(error)


def as_local_env(env: Any) -> Any:
    """Return the env itself, or a copy in this process if its envs run in other processes."""
    remote = layers_of(env)[-1]
    if type(remote) not in classes("SubprocVecEnv", gym.vector.AsyncVectorEnv) or remote.closed:
        return env
    remote.set_attr("_pack", _Packer())
    packed = remote.env_method("_pack") if is_a(remote, "VecEnv") else remote.call("_pack")
    if failures := [each for each in packed if isinstance(each, str)]:
        raise ValueError(failures[0])
    local = vector_like(remote, [partial(pickle.loads, each) for each in packed])
    return copy_of(env, {id(remote): local})


def vector_like(vector: Any, makers: list[Any]) -> Any:
    """A vector env of the same library that steps new envs in this process."""
    if is_a(vector, "VecEnv"):
        return classes("DummyVecEnv")[0](makers)
    return gym.vector.SyncVectorEnv(makers, autoreset_mode=vector.metadata["autoreset_mode"])
