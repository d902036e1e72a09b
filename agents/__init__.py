"""Learning agents. They need the `train` extra, which is imported on first use."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from ..envs.registry import DEFAULT_ENV, config_of
from ..extras import require_extra
from ..problems import EnvConfig
from .recipes import AGENTS
from .runs.stored_settings import Settings
from .runs.trained_weights import OutsideTrainingWarning, has_pretrained
from .settings import new_settings

if TYPE_CHECKING:
    from .saved_policy import SavedPolicy
    from .set_policy import MaskableSetPolicy, SetPolicy
    from .training import train

__all__ = [
    "AGENTS",
    "MaskableSetPolicy",
    "OutsideTrainingWarning",
    "SetPolicy",
    "Settings",
    "has_pretrained",
    "load",
    "new_settings",
    "pretrained",
    "train",
]

_ON_FIRST_USE = {"SetPolicy": "set_policy", "MaskableSetPolicy": "set_policy", "train": "training"}


def load(run_directory: str | os.PathLike[str]) -> "SavedPolicy":
    """The finished run in a folder, as a callable from an observation to an action.

    Nothing is unpickled, and no module that the run names is imported.
    """
    require_extra("train")
    from .saved_policy import load_policy

    return load_policy(run_directory)


def pretrained(env_id: str | EnvConfig = DEFAULT_ENV, **keywords: Any) -> "SavedPolicy":
    """The policy that ships for an env's problem, as a callable from an observation to an action.

    Args:
        env_id: a built-in id or your own, or an `EnvConfig`.
        **keywords: the env's. Only `num_servers` is needed, if it is not the id's own.

    Outside the settings that it was trained on, it gives an `OutsideTrainingWarning`.
    """
    require_extra("train")
    from .saved_policy import PretrainedPolicy

    policy = PretrainedPolicy(config := config_of(env_id, **keywords))
    if not isinstance(env_id, EnvConfig):  # whoever holds one calls `as_policy`, which warns
        policy.warn_if_unfamiliar(config)
    return policy


def __getattr__(name: str) -> Any:
    """These need torch, which a plain install lacks, and which takes seconds to import."""
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("train")
    return getattr(importlib.import_module(f".{_ON_FIRST_USE[name]}", __name__), name)
