"""Networks from an observation to one logit per user."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from ..problems import Problem
from .planning.network import PlanNetwork
from .residual_network import ResidualSetNetwork
from .settings import SET_AGENTS, Settings
from .standardise import Standardise

_CERTAIN = 30.0  # a logit whose sigmoid is 1 in float32


def pool(users: Tensor) -> Tensor:
    """The mean and the maximum over users: from (batch, K, width) to (batch, 2 * width)."""
    return torch.cat([users.mean(1), users.max(1).values], dim=-1)


class SetLayer(nn.Module):
    """Each user sees its own state, and the mean and the maximum over all users."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.own = nn.Linear(inputs, outputs, bias=False)
        self.pooled = nn.Linear(2 * inputs, outputs)

    def forward(self, users: Tensor) -> Tensor:
        """From (batch, K, inputs) to (batch, K, outputs)."""
        return nn.functional.silu(self.own(users) + self.pooled(pool(users))[:, None])


class SetNetwork(nn.Module):
    """Permutation-equivariant, and so independent of K."""

    def __init__(self, features: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.standardise = Standardise(features)
        self.layers = nn.Sequential(*(SetLayer(*pair) for pair in pairwise([features, *hidden])))
        self.head = nn.Linear(hidden[-1], 1)

    def embed(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to each user's state, (batch, K, width)."""
        return self.layers(self.standardise(observations))

    def forward(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to logits (batch, K)."""
        return self.head(self.embed(observations)).squeeze(-1)


class MlpNetwork(nn.Module):
    """Dense layers of the widths `hidden` over the whole observation, and so tied to one K."""

    def __init__(self, features: int, hidden: Sequence[int], num_users: int) -> None:
        super().__init__()
        self.standardise = Standardise(features)
        pairs = pairwise([features * num_users, *hidden])
        layers = [layer for pair in pairs for layer in (nn.Linear(*pair), nn.ReLU())]
        self.layers = nn.Sequential(*layers, nn.Linear(hidden[-1], num_users))

    def forward(self, observations: Tensor) -> Tensor:
        """From (batch, K * features) to logits (batch, K)."""
        return self.layers(self.standardise(observations).flatten(1))


class PlacementMlp(MlpNetwork):
    """The MLP where users pick servers: features for each server, and a logit for each choice."""

    def __init__(self, features: int, hidden: Sequence[int], num_users: int, choices: int) -> None:
        super().__init__(features, hidden, num_users * (choices - 1))
        self.layers[-1] = nn.Linear(hidden[-1], num_users * choices)

    def act(self, observations: Tensor, choices: int) -> Tensor:
        """The most likely action (batch, K) for flat observations."""
        return self(observations).unflatten(1, (-1, choices)).argmax(-1)


Network = SetNetwork | ResidualSetNetwork | MlpNetwork | PlanNetwork


def new_network(settings: Settings) -> Network:
    """The network that `settings` describe, with random weights."""
    features, tuning = settings.features, settings.tuning
    if tuning.tries:
        return PlanNetwork(features, tuning.hidden)
    if settings.agent not in SET_AGENTS and len(settings.observation_shape) > 2:
        return PlacementMlp(len(features), tuning.hidden, settings.num_users, settings.choices)
    if settings.agent not in SET_AGENTS:
        return MlpNetwork(len(features), tuning.hidden, settings.num_users)
    if tuning.network == "residual":
        return ResidualSetNetwork(features, tuning.hidden, tuning.scale_free)
    return SetNetwork(len(features), tuning.hidden)


def mask_logits(logits: Tensor, allowed: Tensor) -> Tensor:
    """`allowed` is (batch, K, 2). A user with one choice makes it for certain."""
    return logits.where(allowed[..., 0], _CERTAIN).where(allowed[..., 1], -_CERTAIN)


def masked_logits(network: Network, problem: Problem | None, observations: np.ndarray) -> Tensor:
    """Logits (batch, K) for flat observations, which obey the masks of `problem` if it has any."""
    logits = network(torch.from_numpy(observations))
    if problem is None or not problem.has_masks:
        return logits
    allowed = problem.allowed(observations.reshape(*logits.shape, -1))
    return mask_logits(logits, torch.from_numpy(allowed))


def best_actions(
    network: Network, problem: Problem | None, observations: np.ndarray, choices: int
) -> Tensor:
    """The most likely actions (batch, K), where each user has `choices` under `problem`'s masks."""
    if act := getattr(network, "act", None):
        return act(torch.from_numpy(observations), choices)
    logits = masked_logits(network, problem, observations)
    return trim(network, problem, observations, logits, logits[:, None] > 0)[:, 0]


def trim(
    network: Network,
    problem: Problem | None,
    observations: np.ndarray,
    logits: Tensor,
    schedules: Tensor,
) -> Tensor:
    """Schedules (batch, tries, K), less the lowest logits' users where too many miss the deadline.

    That size follows from the observation in closed form. Only the residual network knows it, and
    like a mask it could hide the optimum of a problem that has none.
    """
    if not (isinstance(network, ResidualSetNetwork) and problem and problem.has_masks):
        return schedules
    terms = network.terms(torch.from_numpy(observations))
    if terms is None or terms.most_users.min() >= schedules.shape[-1]:
        return schedules
    order = logits.masked_fill(terms.required, torch.inf).argsort(
        dim=1, descending=True, stable=True
    )
    order = order[:, None].expand_as(schedules)
    ranked = schedules.gather(2, order)
    ranked &= ranked.cumsum(2) <= terms.most_users[..., None]
    return torch.empty_like(schedules).scatter_(2, order, ranked)
