"""Keywords that were set on a wrapper, where they would be ignored.

SB3's `DummyVecEnv.set_attr` and `SubprocVecEnv.set_attr` use plain `setattr` on the outermost
wrapper, which `make_vec_env` makes a `Monitor`. An env has no link to its wrappers, but during a
reset they are among its callers. So this walks up the call stack: nothing else can find them.
"""

import dis
import inspect
from functools import cache
from typing import Any

import gymnasium as gym

from ..problems import EnvConfig, known_keywords

# Wrappers of these libraries set attributes only in their own methods. Users' wrappers are left
# alone.
_LIBRARIES = ("gymnasium.", "stable_baselines3.", "sb3_contrib.", "mec_gym.")


def take_stray_settings(env: gym.Env, config: EnvConfig) -> dict[str, Any]:
    """Remove and return the env keywords that were set on the wrappers now resetting `env`."""
    found: dict[str, Any] = {}
    call = inspect.currentframe()
    while call := call and call.f_back:  # to the top: a wrapper may reset through a helper
        caller = call.f_locals.get("self") if call.f_code.co_name in ("reset", "step") else None
        if isinstance(caller, gym.Wrapper) and caller.unwrapped is env:
            found |= {name: vars(caller).pop(name) for name in stray_settings(caller, config)}
    return found


def stray_settings(wrapper: Any, config: EnvConfig) -> dict[str, Any]:
    """The env keywords that were set on this wrapper, and have not yet reached the env."""
    is_from_library = isinstance(wrapper, gym.Wrapper) and wrapper.__module__.startswith(_LIBRARIES)
    held = vars(wrapper) if is_from_library else {}
    names = [name for name in known_keywords(config.problem) if name in held]
    wrapper_class: type = type(wrapper)
    return {name: held[name] for name in names if name not in _attributes_of(wrapper_class)}


@cache
def _attributes_of(wrapper_class: type) -> set[str]:
    """The attributes that the wrapper's own methods set, such as `NormalizeReward.gamma`."""
    members = [member for base in wrapper_class.__mro__ for member in vars(base).values()]
    return {
        instruction.argval
        for method in filter(inspect.isfunction, members)
        for instruction in dis.get_instructions(inspect.unwrap(method))
        if instruction.opname == "STORE_ATTR"
    }
