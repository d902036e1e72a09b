"""REINFORCE with several actions per frame, whose mean reward is the baseline."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from ...envs.simulation import Simulation
from ...problems import EnvConfig
from ..networks.plain import ShareNetwork
from ..runs.stored_settings import Settings
from .learner import FrameLearner

_SETTINGS_PER_UPDATE = 4


class Reinforce(FrameLearner):
    """The `reinforce` learner, which makes the better actions of each frame more likely."""

    def __init__(self, settings: Settings, config: EnvConfig) -> None:
        super().__init__(settings, config)
        # With whole tasks, a policy that can rely on trimming learns to schedule too many users.
        self._trims = self.problem.has_masks and not settings.inputs.whole_tasks

    def update(self, progress: float) -> dict[str, float]:
        """Sample `samples` actions on each of `streams` frames, and take one gradient step."""
        simulations = self._drawn_simulations() if self.envs.varies else [self.simulation]
        observations = np.concatenate([each.observations for each in simulations])
        outputs = self.logits(observations)
        if isinstance(self.network, ShareNetwork):
            played, log_probs = self._draw_shares(outputs, self.deviation(progress))
        else:
            played, log_probs = self._draw_schedules(outputs, observations)
        parts = zip(simulations, played.chunk(len(simulations)), strict=True)
        rewards = torch.cat([torch.from_numpy(each.rewards(part.numpy())) for each, part in parts])
        if not self.envs.varies:
            self.next_frames(played[:, 0])

        loss = -(advantages(rewards, self.tuning.greed) * log_probs).mean()
        loss = loss + self.logit_penalty(progress) * outputs.square().mean()

        self.optimizer.param_groups[0]["lr"] = self.learning_rate(progress)
        self.optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 0.5)
        self.optimizer.step()
        return {"reward": rewards.mean().item()}

    def _draw_schedules(self, logits: Tensor, observations: np.ndarray) -> tuple[Tensor, Tensor]:
        """Schedules (frames, samples, K) to play, and the logarithms of their probabilities."""
        frames, users = logits.shape
        probabilities = logits.detach().sigmoid()[:, None]
        played = schedules = torch.rand(frames, self.tuning.samples, users) < probabilities
        if self._trims:
            played = self.network.trim(torch.from_numpy(observations), logits.detach(), schedules)
        # log p(schedule) is schedule . logits, minus a term that centred advantages cancel.
        return played, (schedules.float() @ logits[..., None]).squeeze(-1)

    def _draw_shares(self, means: Tensor, deviation: float) -> tuple[Tensor, Tensor]:
        """Ratios to play, drawn from a Gaussian and clipped, and their log probabilities."""
        gaussian = Normal(means[:, None], deviation, validate_args=False)
        drawn = gaussian.expand((len(means), self.tuning.samples, means.shape[1])).sample()
        return drawn.clamp(0, 1).double(), gaussian.log_prob(drawn).sum(-1)

    def _drawn_simulations(self) -> list[Simulation]:
        """Fresh frames of several settings. They share their K, so that they make one batch."""
        first = self.envs.config(episode_length=1)
        count = min(streams := self.envs.streams(first), _SETTINGS_PER_UPDATE)
        others = (self.envs.config(**first.sizes, episode_length=1) for _ in range(count - 1))
        simulations = []
        for config in [first, *others]:
            simulations.append(Simulation(config, round(streams / count)))
            simulations[-1].reset(self.envs.seeds(simulations[-1].num_envs))
        return simulations


def advantages(rewards: Tensor, greed: float) -> Tensor:
    """Each sample's advantage, from `rewards` (frames, samples). They sum to 0 in each frame.

    With `greed` 0, that is the reward minus the frame's mean, scaled over the batch. Otherwise it
    is a softmax of `greed` times that difference in the frame's own standard deviations. Every
    frame then counts alike, and a rare best sample outweighs the many poor ones near it.
    """
    centred = rewards - rewards.mean(dim=1, keepdim=True)
    if not greed:
        return centred.float() / (centred.float().std() + 1e-12)
    ties = 1e-4 * rewards.abs().mean(dim=1, keepdim=True) + 1e-12  # differences too small to matter
    scores = centred / (centred.std(dim=1, keepdim=True) + ties)
    return ((greed * scores).softmax(dim=1) * rewards.shape[1] - 1).float()
