"""Keywords that were set on a wrapper, where they would be ignored.

SB3's `DummyVecEnv.set_attr` and `SubprocVecEnv.set_attr` use plain `setattr` on the outermost
wrapper, which `make_vec_env` makes a `Monitor`. An env has no link to its wrappers, but during a
reset they are among its callers. So this walks up the call stack: nothing else can find them.
"""

import inspect
from typing import Any

import gymnasium as gym

from ..problems import all_keywords

# Their wrappers have no attribute named like a keyword. Users' own may, and are left alone.
_LIBRARIES = ("gymnasium.", "stable_baselines3.", "sb3_contrib.", "mec_gym.")


def take_stray_settings(env: gym.Env) -> dict[str, Any]:
    """Remove such keywords from the wrappers that are resetting `env`, and return them."""
    found: dict[str, Any] = {}
    call = inspect.currentframe()
    while call := call and call.f_back:  # to the top: a wrapper may reset through a helper
        caller = call.f_locals.get("self") if call.f_code.co_name in ("reset", "step") else None
        if isinstance(caller, gym.Wrapper) and caller.unwrapped is env:
            found |= {name: vars(caller).pop(name) for name in stray_settings(caller)}
    return found


def stray_settings(wrapper: Any) -> dict[str, Any]:
    """Those that wait on one wrapper."""
    is_librarys = isinstance(wrapper, gym.Wrapper) and wrapper.__module__.startswith(_LIBRARIES)
    own = vars(wrapper) if is_librarys else {}
    return {name: own[name] for name in all_keywords() if name in own}
