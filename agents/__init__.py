"""Learning agents and trained policies. The extras that they need are imported on first use.

Attributes:
    AGENTS: the names that `new_settings` and `--agent` take.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from ..envs.registry import DEFAULT_ENV, config_of
from ..extras import require_extra
from ..problems import EnvConfig
from .recipes import AGENTS
from .runs.stored_settings import Settings
from .runs.trained_weights import OutsideTrainingWarning, has_pretrained
from .saved_policy import PretrainedPolicy, SavedPolicy, load_policy
from .settings import new_settings

if TYPE_CHECKING:
    from .set_policy import MaskableSetPolicy, SetPolicy
    from .training import train

__all__ = [
    "AGENTS",
    "MaskableSetPolicy",
    "OutsideTrainingWarning",
    "SetPolicy",
    "Settings",
    "export",
    "has_pretrained",
    "load",
    "new_settings",
    "pretrained",
    "train",
]

_ON_FIRST_USE = {"SetPolicy": "set_policy", "MaskableSetPolicy": "set_policy", "train": "training"}


def load(run_directory: str | os.PathLike[str]) -> SavedPolicy:
    """Load a finished run's policy, as a callable from an observation to an action.

    Nothing is unpickled, and no module that the run names is imported.
    """
    return load_policy(run_directory)


def export(run_directory: str | os.PathLike[str]) -> None:
    """Add `policy.onnx` to a finished run, like the one that each pretrained policy has.

    From then on the run decides several times as fast, and needs the `pretrained` extra in place of
    PyTorch. Exporting needs the `export` extra, and takes up to a minute or two.
    """
    require_extra("export")
    from .exporting import export_graph

    export_graph(run_directory)


def pretrained(
    env_id: str | EnvConfig = DEFAULT_ENV, *, version: int | None = None, **keywords: Any
) -> SavedPolicy:
    """Load the pretrained policy for an env, as a callable from an observation to an action.

    Args:
        env_id: a built-in id or your own, or an `EnvConfig`.
        version: the version of the weights, counted from 1. The default is the newest.
        **keywords: the env's keywords. They are needed only if `num_servers` differs from the id's
            default, or if there is a single user.

    Outside the settings that it was trained on, it gives an `OutsideTrainingWarning`.
    """
    policy = PretrainedPolicy(config := config_of(env_id, **keywords), version)
    if not isinstance(env_id, EnvConfig):  # with a config, `as_policy` gives the warning
        policy.warn_if_unfamiliar(config)
    return policy


def __getattr__(name: str) -> Any:
    """Import on first use the names that need torch, which is optional and slow to import."""
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("train")
    return getattr(importlib.import_module(f".{_ON_FIRST_USE[name]}", __name__), name)
