"""The networks, and which one a run has."""

import math

import numpy as np
import torch
from torch import Tensor

from ...problems import Problem
from ..recipes import SET_AGENTS
from ..runs.stored_settings import Settings
from .pairs import PairNetwork
from .plain import ChoiceMlp, MlpNetwork, Network, SetNetwork
from .planning import PlanNetwork
from .residual import ResidualSetNetwork


def new_network(settings: Settings) -> Network:
    """The network that `settings` describe, with random weights."""
    features, tuning, shape = settings.features, settings.tuning, settings.observation_shape
    if settings.agent not in SET_AGENTS:
        if settings.is_yes_or_no:
            return MlpNetwork(len(features), tuning.hidden, settings.num_users)
        return ChoiceMlp(shape, tuning.hidden, settings.choices)
    if tuning.tries and settings.inputs.view:
        return PlanNetwork(features, tuning.hidden, settings.inputs.view)
    if tuning.network == "residual":
        return ResidualSetNetwork(features, tuning.hidden, settings.inputs, tuning.scale_free)
    if settings.picks_server:
        return PairNetwork(len(features), tuning.hidden, tuple(features))
    return SetNetwork(math.prod(shape[1:]), tuning.hidden, logits_for(settings.choices))


def logits_for(choices: int) -> int:
    """How many logits a set network gives a user: one will do for two choices."""
    return choices if choices > 2 else 1


def allowed_in(problem: Problem | None, seen: np.ndarray) -> Tensor | None:
    """The masks of observations (batch, *observation_shape), or None if `problem` has none."""
    return torch.from_numpy(problem.allowed(seen)) if problem and problem.has_masks else None
