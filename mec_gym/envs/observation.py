"""SHIM: goes once agents/ asks the problem."""

import numpy as np

from ..model.frame import Frame
from ..problems import PROBLEMS

FEATURES = {name: problem.feature_names for name, problem in PROBLEMS.items()}


def observe(objective: str, frame: Frame) -> np.ndarray:
    return PROBLEMS[objective].observe_frame(frame)


def allowed_actions(objective: str, observation: np.ndarray) -> np.ndarray:
    users = observation.reshape(*observation.shape[:-1], -1, len(FEATURES[objective]))
    return PROBLEMS[objective].allowed(users)
