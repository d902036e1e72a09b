"""All wrappers in one place."""

from .envs.wrappers import (
    DiscreteActions,
    MultiDiscreteActions,
    OneUserAtATime,
    PerUserObservation,
    ScoreActions,
)
from .evaluation.optimum_info import OptimumInfo

__all__ = [
    "DiscreteActions",
    "MultiDiscreteActions",
    "OneUserAtATime",
    "OptimumInfo",
    "PerUserObservation",
    "ScoreActions",
]
