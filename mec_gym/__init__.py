"""Gymnasium environments for computation offloading. Importing this registers their ids."""

import importlib
from typing import TYPE_CHECKING, Any

from .envs.registry import ENV_IDS, register_envs
from .model.allocation import Allocation, allocate_energy, allocate_queue, allocate_rate
from .model.frame import Frame
from .model.threads import set_num_threads
from .scenarios import Scenario

if TYPE_CHECKING:
    from .evaluation import compare, evaluate

__all__ = [
    "ENV_IDS",
    "Allocation",
    "Frame",
    "Scenario",
    "allocate_energy",
    "allocate_queue",
    "allocate_rate",
    "compare",
    "evaluate",
    "set_num_threads",
]

register_envs()


def __getattr__(name: str) -> Any:
    """Load on first use what stepping an env does not need."""
    if name in ("compare", "evaluate"):
        return getattr(importlib.import_module(".evaluation", __name__), name)
    if name in ("agents", "baselines", "evaluation", "wrappers"):
        return importlib.import_module(f".{name}", __name__)
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("mec-gym")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
