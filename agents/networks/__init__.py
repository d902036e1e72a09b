"""The networks, and which one a run has."""

import math

import numpy as np
import torch
from torch import Tensor

from ...problems import Problem
from ...problems.base import masks_of
from ..recipes import SET_AGENTS
from ..runs.folder import WEIGHTS, RunFolder
from ..runs.stored_settings import Settings
from .pairs import PairNetwork
from .plain import ChoiceMlp, MlpNetwork, Network, ShareMlp, as_tensor, set_network
from .planning import PlanNetwork
from .refinement import RefinementNetwork
from .residual import ResidualSetNetwork, ResidualShareNetwork
from .task_network import TaskNetwork


def new_network(settings: Settings) -> Network:
    """The network that `settings` describe, with random weights."""
    features, tuning, shape = settings.features, settings.tuning, settings.observation_shape
    if settings.agent not in SET_AGENTS:
        if settings.choices is None:
            return ShareMlp(math.prod(shape[1:]), tuning.hidden, settings.num_users)
        if settings.is_yes_or_no:
            return MlpNetwork(len(features), tuning.hidden, settings.num_users)
        return ChoiceMlp(shape, tuning.hidden, settings.choices)
    inputs, server = settings.inputs, settings.server_model
    if tuning.tries and inputs.view == "drafts":
        return RefinementNetwork(features, tuning.hidden, server)
    if tuning.tries and inputs.view == "forecasts":
        return TaskNetwork(features, tuning.hidden, server)
    if tuning.tries and inputs.view:
        return PlanNetwork(features, tuning.hidden, inputs.view, server)
    if tuning.network == "residual":
        kind = ResidualSetNetwork if settings.choices else ResidualShareNetwork
        return kind(features, tuning.hidden, inputs, tuning.scale_free, server)
    if settings.picks_server:
        return PairNetwork(len(features), tuning.hidden, tuple(features))
    return set_network(math.prod(shape[1:]), tuning.hidden, settings.choices)


def read_network(folder: RunFolder, settings: Settings) -> Network:
    """The network of a finished run, with its weights."""
    folder.check_finished()
    weights, _ = folder.read_tensors(WEIGHTS)
    with torch.device("meta"):  # no memory and no random numbers are spent on weights to replace
        network = new_network(settings)
    try:
        network.load_state_dict(weights, assign=True)
    except RuntimeError:
        raise folder.damaged(f"{WEIGHTS} does not fit the network in its settings") from None
    return network


def allowed_in(problem: Problem | None, seen: np.ndarray) -> Tensor | None:
    """The problem's action masks for these observations as a tensor, or None if it has none."""
    return as_tensor(masks_of(problem, seen))
