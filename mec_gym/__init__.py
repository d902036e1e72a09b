"""Gymnasium environments for computation offloading. Importing this registers their ids.

Attributes:
    ENV_IDS: the built-in ids.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

if not (Path(__file__).parent / "baselines").is_dir():  # a clone without symlinks
    __path__.append(str(Path(__file__).parents[1]))

from .envs.registry import ENV_IDS, register, register_built_in_ids
from .model.allocation import Allocation
from .model.frame import Frame
from .model.threads import set_num_threads
from .problems.delay import allocate_delay
from .problems.energy import allocate_energy
from .problems.given_shares.delay import allocate_delay_binary, allocate_delay_ratio
from .problems.given_shares.energy import allocate_energy_binary
from .problems.harvest import allocate_harvest
from .problems.network import allocate_network
from .problems.queue import allocate_queue
from .problems.rate import allocate_rate
from .scenarios import Scenario

if TYPE_CHECKING:
    from .baselines.catalogue import register_problem
    from .evaluation import LearningCurve, Method, check_problem, compare, evaluate
    from .report import benchmark, explain, export
    from .tables.maths import Math

__all__ = [
    "ENV_IDS",
    "Allocation",
    "Frame",
    "LearningCurve",
    "Math",
    "Method",
    "Scenario",
    "allocate_delay",
    "allocate_delay_binary",
    "allocate_delay_ratio",
    "allocate_energy",
    "allocate_energy_binary",
    "allocate_harvest",
    "allocate_network",
    "allocate_queue",
    "allocate_rate",
    "benchmark",
    "check_problem",
    "compare",
    "evaluate",
    "explain",
    "export",
    "register",
    "register_problem",
    "set_num_threads",
]

# Modules that are not needed to step an env are imported on first use.
_SUBMODULES = ("agents", "baselines", "evaluation", "multi_agent", "report", "wrappers")
_MODULE_OF = {
    "LearningCurve": "evaluation",
    "Math": "tables.maths",
    "Method": "evaluation",
    "benchmark": "report",
    "check_problem": "evaluation",
    "compare": "evaluation",
    "evaluate": "evaluation",
    "explain": "report",
    "export": "report",
    "register_problem": "baselines.catalogue",
}

register_built_in_ids()


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(importlib.import_module(f".{_MODULE_OF[name]}", __name__), name)
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    if name == "__version__":
        return importlib.import_module(".extras", __name__).version_of()
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "envs", "problems", "scenarios", "__version__"]
