"""A user's policy by the name of its module, as in my_lab:rule."""

import dataclasses
import traceback
from collections.abc import Callable
from typing import Any

from ..evaluation.policies import Policy
from ..files.modules import import_users_module

_PICKLES = (".zip", ".pkl", ".pickle", ".pt", ".pth", ".ckpt")


def refuse_pickle(name: str) -> None:
    """Raise if `name` is a saved model, and show the module that would load it."""
    if not name.lower().endswith(_PICKLES):
        return
    if name.lower().endswith(".zip"):
        lines = "from stable_baselines3 import PPO  # or the class that saved it"
        lines += f"\n    model = PPO.load({name!r})"
    else:
        lines = "from my_code import load  # returns a function from observation to action"
        lines += f"\n    model = load({name!r})"
    raise ValueError(
        f"mec-gym does not open {name}, because loading it unpickles, which can run any code. If "
        f"you trust the file, put these two lines in my_model.py:\n\n    {lines}\n\n"
        "and name my_model:model as the policy."
    )


def imported(name: str) -> Any:
    """What `module:attribute` or `file.py:attribute` names. The current folder is searched too."""
    module_name, _, attribute = name.rpartition(":")
    module = _blaming(name, import_users_module)(module_name)
    if not hasattr(module, attribute):
        raise ValueError(f"Policy {name!r}: the module {module_name} has no {attribute!r}")
    return getattr(module, attribute)


def blamed(policy: Policy) -> Policy:
    """The policy, with any failure of the user's code as a ValueError of one line."""
    return dataclasses.replace(
        policy,
        decide=_blaming(policy.name, policy.decide),
        start_episodes=_blaming(policy.name, policy.start_episodes),
    )


def _blaming(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            place = (
                "" if last.filename.startswith("<") else f" ({last.filename}, line {last.lineno})"
            )
            wants_frame = isinstance(error, AttributeError) and "ndarray" in str(error)
            hint = " If it takes a Frame, pass --takes frame." * wants_frame
            raise ValueError(
                f"Policy {name!r} failed with {type(error).__name__}: {error}{place}.{hint}"
            ) from error

    return call
