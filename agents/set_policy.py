"""The permutation-equivariant network as a Stable-Baselines3 policy."""

from collections.abc import Sequence
from typing import Any

import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from .networks import SetNetwork, mask_logits, pool


class _Schedules:
    """Independent coins, one per user. sb3-contrib's masked version loops over the users."""

    def __init__(self, logits: Tensor) -> None:
        self.logits = self._unmasked = logits

    @property
    def distribution(self) -> torch.distributions.Bernoulli:
        return torch.distributions.Bernoulli(logits=self.logits, validate_args=False)

    def apply_masking(self, masks: Any) -> None:
        self.logits = self._unmasked
        if masks is not None:
            allowed = torch.as_tensor(masks, device=self.logits.device) > 0
            self.logits = mask_logits(self.logits, allowed.reshape(*self.logits.shape, 2))

    def get_actions(self, deterministic: bool = False) -> Tensor:
        threshold = 0.5 if deterministic else torch.rand_like(self.logits)
        return (self.logits.sigmoid() > threshold).float()

    def log_prob(self, actions: Tensor) -> Tensor:
        return self.distribution.log_prob(actions.float()).sum(dim=1)

    def entropy(self) -> Tensor:
        return self.distribution.entropy().sum(dim=1)


class _ActorCritic(nn.Module):
    """Stands in for SB3's MLP extractor. Its two outputs are already the logits and the value."""

    def __init__(self, num_users: int, features: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.latent_dim_pi, self.latent_dim_vf = num_users, 1
        self.actor = SetNetwork(features, hidden)
        width = hidden[-1]
        self.critic = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, 1))
        self.logit_penalty = 0.0

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        # Envs that share a seed come in a row and often show the same, so compute each run once.
        is_new = torch.ones_like(observations[:, 0], dtype=torch.bool)
        is_new[1:] = (observations[1:] - observations[:-1]).abs_().amax(dim=1) != 0
        users = self.actor.embed(observations[is_new])
        logits, values = self.actor.head(users).squeeze(-1), self.critic(pool(users))
        if self.logit_penalty and logits.requires_grad:
            # SB3 has no place for another loss, so add the gradient of penalty * mean(logits^2).
            pull = 2 * self.logit_penalty * logits.detach() / logits.numel()
            logits.register_hook(lambda gradient: gradient + pull)
        runs = is_new.cumsum(dim=0) - 1
        return logits.index_select(0, runs), values.index_select(0, runs)

    def forward_actor(self, observations: Tensor) -> Tensor:
        return self(observations)[0]

    def forward_critic(self, observations: Tensor) -> Tensor:
        return self(observations)[1]


class _SetPolicyParts:
    """`net_arch` lists the widths of the per-user layers."""

    mlp_extractor: Any
    action_net: Any
    value_net: Any

    def _build(self: Any, lr_schedule: Any) -> None:
        num_users = self.action_space.shape[0]
        hidden = self.net_arch if isinstance(self.net_arch, list) else self.net_arch["pi"]
        self.mlp_extractor = _ActorCritic(num_users, self.features_dim // num_users, hidden)
        self.action_net = self.value_net = nn.Identity()
        self.optimizer = self.optimizer_class(
            self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs
        )

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Any:
        return _Schedules(latent_pi)


class SetPolicy(_SetPolicyParts, ActorCriticPolicy):
    """For PPO and A2C: `PPO(SetPolicy, env, gamma=0)`. Its weights fit any number of users."""


class MaskableSetPolicy(_SetPolicyParts, MaskableActorCriticPolicy):
    """The same for MaskablePPO."""
