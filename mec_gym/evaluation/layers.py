"""Take a wrapped env apart, and copy it without touching it. Nothing here imports SB3."""

import copy
from dataclasses import dataclass
from typing import Any

import cloudpickle
import gymnasium as gym

from ..envs.shared import SimulatedEnv

_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib", "mec_gym")
_PACKED = "_packed_for_scoring"


def library_name(layer: Any) -> str:
    """The name of its class if a library that we know defines it, and "" for a user's own."""
    kind = type(layer)
    return kind.__name__ if kind.__module__.partition(".")[0] in _LIBRARIES else ""


def is_a(layer: Any, name: str) -> bool:
    """Whether it is an instance of the class of that name in a library that we know."""
    return any(
        kind.__name__ == name and kind.__module__.partition(".")[0] in _LIBRARIES
        for kind in type(layer).__mro__
    )


def link_of(layer: Any) -> str | None:
    """The attribute in which a wrapper holds what it wraps, or None if it is no wrapper."""
    if isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper):
        return "env"
    return "venv" if is_a(layer, "VecEnvWrapper") and is_a(layer.venv, "VecEnv") else None


def chain_of(env: Any) -> list[Any]:
    """What is at the bottom, and then each wrapper around it."""
    link = link_of(env)
    return [env] if link is None else [*chain_of(getattr(env, link)), env]


@dataclass(frozen=True)
class Layers:
    """An env taken apart.

    Attributes:
        members: a chain for each env that a library's vector env holds, or one for any other env.
        outer: that vector env and the wrappers around it, or nothing.
    """

    members: list[list[Any]]
    outer: list[Any]


def take_apart(env: Any) -> Layers:
    """The layers of any env. Those in other processes are copies. A closed one has no members."""
    chain = chain_of(env)
    bottom = chain[0]
    if is_a(bottom, "DummyVecEnv") or is_a(bottom, "SyncVectorEnv"):
        members = bottom.envs
    elif is_a(bottom, "SubprocVecEnv"):
        members = [] if bottom.closed else _fetched(bottom)
    elif is_a(bottom, "AsyncVectorEnv"):
        members = [] if bottom.closed else _rebuilt(bottom)
    else:
        return Layers([chain], [])
    return Layers([chain_of(member) for member in members], chain)


def simulated(bottom: Any) -> SimulatedEnv | None:
    """Our env at the bottom of a chain, or None if another's code steps it."""
    bottom = bottom.env if is_a(bottom, "SB3VecEnv") else bottom
    if not isinstance(bottom, SimulatedEnv):
        return None
    ours = next(kind for kind in type(bottom).__mro__ if kind.__module__.startswith("mec_gym."))
    same = all(getattr(type(bottom), name) is getattr(ours, name) for name in ("reset", "step"))
    return bottom if same else None


class Absent:
    """Stands in for what cannot be copied, such as an open log, and swallows each call."""

    def __getattr__(self, name: str) -> "Absent":
        if name.startswith("__"):
            raise AttributeError(name)
        return self

    def __call__(self, *args: Any, **kwargs: Any) -> "Absent":
        return self

    __enter__ = __call__

    def __exit__(self, *raised: Any) -> None:
        pass


def copy_of(chain: list[Any], bottom: Any = None) -> list[Any]:
    """A copy of a chain, on another `bottom` if one is given."""
    copies = [object.__new__(type(layer)) for layer in chain]
    if bottom is not None:
        copies[0] = bottom
    memo = {id(layer): twin for layer, twin in zip(chain, copies, strict=True)}
    for layer, twin in zip(chain, copies, strict=True):
        if twin is not bottom:
            vars(twin).update({name: _copied(value, memo) for name, value in vars(layer).items()})
    return copies


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    try:
        return copy.deepcopy(value, dict(memo))
    except Exception:
        return Absent()


class _Packer:
    """SubprocVecEnv runs no code of ours on a worker's outermost wrapper, but for `isinstance`.

    Asking it for the wrapper itself would kill the worker wherever plain pickle fails.
    """

    def __instancecheck__(self, wrapper: gym.Wrapper) -> bool:
        try:
            packed = cloudpickle.dumps(copy_of(chain_of(wrapper))[-1])
        except Exception as error:
            packed = f"{wrapper} cannot be copied from its process: {error}"
        vars(wrapper)[_PACKED] = packed
        return True


def _fetched(venv: Any) -> list[Any]:
    members = []
    for index, is_wrapped in enumerate(venv.env_is_wrapped(_Packer())):
        if is_wrapped:
            packed = venv.get_attr(_PACKED, index)[0]
            venv.set_attr(_PACKED, None, index)
        elif venv.has_attr("_packed"):
            packed = venv.env_method("_packed", indices=index)[0]
        else:
            packed = cloudpickle.dumps(None)
        if isinstance(packed, str):
            raise ValueError(f"{packed}. Build the env in a DummyVecEnv instead.")
        members.append(cloudpickle.loads(packed))  # our own worker made it just now
    return members


def _rebuilt(venv: Any) -> list[Any]:
    """An AsyncVectorEnv keeps what made its envs. Their settings may have changed since."""
    members = [make() for make in venv.env_fns]
    if all(simulated(member.unwrapped) for member in members):
        for member, packed in zip(members, venv.call("_packed"), strict=True):
            vars(member.unwrapped).update(vars(cloudpickle.loads(packed)))
    return members
