"""Learning agents. They need the `train` extra, which is imported on first use."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from ..extras import require_extra
from .request import new_settings
from .settings import AGENTS, Settings
from .shipped import has_pretrained

if TYPE_CHECKING:
    from .saved_policy import SavedPolicy
    from .set_policy import MaskableSetPolicy, SetPolicy
    from .training import train

__all__ = [
    "AGENTS",
    "MaskableSetPolicy",
    "SetPolicy",
    "Settings",
    "has_pretrained",
    "load",
    "new_settings",
    "train",
]

_ON_FIRST_USE = {"SetPolicy": "set_policy", "MaskableSetPolicy": "set_policy", "train": "training"}


def load(run_directory: str | os.PathLike[str]) -> "SavedPolicy":
    """A finished run as a callable from one observation to an action. Nothing is unpickled."""
    require_extra("train")
    from .saved_policy import load_policy

    return load_policy(run_directory)


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("train")
    return getattr(importlib.import_module(f".{_ON_FIRST_USE[name]}", __name__), name)
