"""The set network as a Stable-Baselines3 policy. Users' saved models name this module."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical

from .networks.pairs import PairNetwork
from .networks.plain import Network, mask_logits, pool, set_network
from .user_layout import UnknownObservationWarning, UserLayout, read_layout, users_and_choices

# A standard deviation of 0.37 for offloading ratios. With SB3's usual 1, most draws are clipped,
# and little is learned.
FIRST_LOG_STD = -1.0


class _Choices:
    """Independent choices, one per user. sb3-contrib's masked version loops over the users.

    Logits (batch, K) give Bernoulli distributions, and logits (batch, K, choices) categorical ones.
    """

    def __init__(self, logits: Tensor) -> None:
        self.logits = self._unmasked = logits
        self._are_binary = logits.ndim == 2

    @property
    def distribution(self) -> Bernoulli | Categorical:
        kind = Bernoulli if self._are_binary else Categorical
        return kind(logits=self.logits, validate_args=False)

    def apply_masking(self, masks: Any) -> None:
        self.logits = self._unmasked
        if masks is not None:
            allowed = torch.as_tensor(masks, device=self.logits.device) > 0
            self.logits = mask_logits(self.logits, allowed.reshape(*self.logits.shape[:2], -1))

    def get_actions(self, deterministic: bool = False) -> Tensor:
        if not self._are_binary:
            return self.logits.argmax(-1) if deterministic else self.distribution.sample()
        threshold = 0.5 if deterministic else torch.rand_like(self.logits)
        return (self.logits.sigmoid() > threshold).float()

    def log_prob(self, actions: Tensor) -> Tensor:
        values = actions.float() if self._are_binary else actions.long()
        return self.distribution.log_prob(values).sum(dim=1)

    def entropy(self) -> Tensor:
        return self.distribution.entropy().sum(dim=1)


class _ActorCritic(nn.Module):
    """Replaces SB3's MLP extractor. Its two outputs are already the logits and the value."""

    def __init__(self, layout: UserLayout, hidden: Sequence[int]) -> None:
        super().__init__()
        self.layout = layout
        self.actor: Any = (
            PairNetwork(layout.width, hidden, [feature.name for feature in layout.features])
            if layout.servers
            else set_network(layout.width, hidden, layout.choices)
        )
        width = hidden[-1]
        self.critic = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, 1))
        self.logit_penalty = 0.0

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        # Envs that share a seed are adjacent and often have equal observations. Compute those once.
        is_new = torch.ones_like(observations[:, 0], dtype=torch.bool)
        is_new[1:] = (observations[1:] - observations[:-1]).abs_().amax(dim=1) != 0
        inputs = self.layout.by_user(observations[is_new])
        if servers := self.layout.servers:
            logits, users = self.actor(inputs.unflatten(1, (-1, servers, self.layout.width)))
        else:
            users = self.actor.embed(inputs)
            logits = self.actor.head(users).squeeze(-1)
        values = self.critic(pool(users))
        if self.logit_penalty and logits.requires_grad:
            # SB3 has no place for another loss, so add the gradient of penalty * mean(logits^2).
            pull = 2 * self.logit_penalty * logits.detach() / logits.numel()
            logits.register_hook(lambda gradient: gradient + pull)
        rows = is_new.cumsum(dim=0) - 1
        return logits.index_select(0, rows), values.index_select(0, rows)

    def forward_actor(self, observations: Tensor) -> Tensor:
        return self(observations)[0]

    def forward_critic(self, observations: Tensor) -> Tensor:
        return self(observations)[1]


class _SetPolicyParts:
    mlp_extractor: Any
    action_net: Any
    value_net: Any

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        *args: Any,
        frames: int = 1,
        **kwargs: Any,
    ) -> None:
        if isinstance(observation_space, spaces.Dict) and "features_extractor_class" not in kwargs:
            raise ValueError("SetPolicy needs an array as its observation, with a part per user")
        if kwargs.get("use_sde"):
            raise ValueError("SetPolicy has no state-dependent exploration. Leave out use_sde.")
        _, choices = users_and_choices(action_space)  # first, as SB3's own error is less clear
        if choices is None:
            kwargs.setdefault("log_std_init", FIRST_LOG_STD)
        self.frames = frames
        super().__init__(observation_space, action_space, *args, **kwargs)  # type: ignore[call-arg]

    def _build(self: Any, lr_schedule: Any) -> None:
        given = self.observation_space, self.action_space, self.features_dim
        layout = read_layout(*given, self.frames)
        if not layout.features:
            warnings.warn(
                f"SetPolicy's input of shape {self.observation_space.shape} is none of the envs' "
                f"observations. It reads each {layout.width // layout.frames} numbers in a row as "
                "one user's, which is right only if your wrapper keeps a user's features "
                "together. For N stacked frames, as under VecFrameStack, pass "
                'policy_kwargs={"frames": N}.',
                UnknownObservationWarning,
                stacklevel=2,
            )
        hidden = self.net_arch["pi"] if isinstance(self.net_arch, dict) else self.net_arch
        if not hidden:
            raise ValueError("SetPolicy needs at least one width in net_arch")
        self.mlp_extractor = _ActorCritic(layout, hidden)
        self.action_net = self.value_net = nn.Identity()
        if layout.choices is None:  # one for all users, so that the weights fit any number
            self.log_std = nn.Parameter(torch.tensor(float(self.log_std_init)))
        self.optimizer = self.optimizer_class(
            self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs
        )

    def _take_actor(self: Any, actor: Network) -> None:
        """Train another set network in place of the plain one."""
        self.mlp_extractor.actor = actor
        self.optimizer = self.optimizer_class(
            self.parameters(), lr=self.optimizer.defaults["lr"], **self.optimizer_kwargs
        )

    def _get_action_dist_from_latent(self: Any, latent_pi: Tensor) -> Any:
        if self.mlp_extractor.layout.choices is None:
            gaussian = DiagGaussianDistribution(latent_pi.shape[1])
            return gaussian.proba_distribution(latent_pi, self.log_std)
        return _Choices(latent_pi)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        parameters = super()._get_constructor_parameters()  # type: ignore[misc]
        return dict(parameters, frames=self.frames)

    def for_spaces(self: Any, observation_space: spaces.Space, action_space: spaces.Space) -> Any:
        """The same weights as a policy for other numbers of users or servers.

        Args:
            observation_space, action_space: the spaces of the other env, under the same wrappers.

        Raises:
            ValueError: if a user's features there are not those that this policy was trained on.
        """
        given = {"observation_space": observation_space, "action_space": action_space}
        with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
            warnings.simplefilter("ignore", UnknownObservationWarning)
            other = type(self)(**self._get_constructor_parameters() | given)
        mine, theirs = self.mlp_extractor.layout, other.mlp_extractor.layout
        if (mine.width, mine.features) != (theirs.width, theirs.features):
            raise ValueError(
                f"This policy was trained on {mine.describe()}, but is given {theirs.describe()}"
            )
        try:
            other.load_state_dict(self.state_dict())
        except RuntimeError:
            raise ValueError("This policy's weights are tied to its own env's spaces") from None
        return other.to(self.device)


class SetPolicy(_SetPolicyParts, ActorCriticPolicy):
    """A policy for PPO and A2C whose weights fit any number of users.

    Use it as in `PPO(SetPolicy, env, gamma=0)`. It takes every env's own spaces, and warns about an
    observation that it does not know. Offloading ratios are drawn from a Gaussian, whose standard
    deviation is learned. The arguments below go in `policy_kwargs`.

    Args:
        net_arch: the widths of the per-user layers.
        log_std_init: for offloading ratios, the logarithm of the initial standard deviation. The
            default is -1.
        frames: how many observations `VecFrameStack` or `FrameStackObservation` stacks.
    """


class MaskableSetPolicy(_SetPolicyParts, MaskableActorCriticPolicy):
    """`SetPolicy` for MaskablePPO, with the same arguments."""
