"""The learner for problems in which an action affects later frames. See docs/agents.md.

It is PPO's clipped update on several sampled actions per step, with a critic of each action's
post-decision state.
"""

from collections.abc import Sequence

import torch
from torch import nn

from ...problems import EnvConfig
from ..networks import new_network
from ..networks.planning import PlanNetwork
from ..networks.refinement import RefinementNetwork
from ..networks.task_network import TaskNetwork
from ..runs.stored_settings import Settings
from .group import Batch, Group
from .learner import Learner
from .paired_envs import PairedEnvs
from .rollouts import CounterfactualRollouts
from .task_rollouts import TaskRollouts

_CLIP = 0.3
_GROUPS = 4  # each of another size, where a run has ranges
_LAST_ENTROPY = 0.3  # the share of the entropy bonus that is left at the end
_GROUP_FOR: dict[type, type[Group]] = {
    PlanNetwork: PairedEnvs,
    RefinementNetwork: CounterfactualRollouts,
    TaskNetwork: TaskRollouts,
}


class Planner(Learner):
    """`set-ppo` for queues, networks and tasks. It simulates only actions that it samples."""

    def __init__(self, settings: Settings, config: EnvConfig) -> None:
        super().__init__(settings, config)
        tuning, self._config = self.tuning, config
        self.trainable = self.network = new_network(settings)
        self.optimizer = self.new_optimizer(betas=(0.9, 0.99))
        self._count = _GROUPS if self.envs.varies else 1
        self.steps_per_update = self._count * 2 * tuning.streams * tuning.rollout_steps

    def restart(self, seeds: Sequence[int]) -> None:
        """Start new episodes. Their seeds come from `envs`, and follow on from `seeds`."""
        given = self.network, self.tuning, self.envs, self._config
        kind = _GROUP_FOR[type(self.network)]
        self._groups = [kind(*given, (index, self._count)) for index in range(self._count)]

    def update(self, progress: float) -> dict[str, float]:
        """Roll out, then learn from each step's batch in a random order."""
        batches = [batch for group in self._groups for batch in group.roll_out()]
        self.optimizer.param_groups[0]["lr"] = self.learning_rate(progress)
        logs = [
            self._learn(batches[index], progress)
            for _ in range(self.tuning.epochs)
            for index in torch.randperm(len(batches)).tolist()
        ]
        entropy, value_loss = torch.tensor(logs).mean(0).tolist()
        reward = sum(batch.reward for batch in batches) / len(batches)
        return {"reward": reward, "entropy": entropy, "value_loss": value_loss}

    def _learn(self, batch: Batch, progress: float) -> tuple[float, float]:
        distribution, errors = batch.evaluate(self.network)
        ratios = (distribution.log_probs(batch.draws) - batch.log_probs).clamp(max=3).exp()
        clipped = ratios.clamp(1 - _CLIP, 1 + _CLIP)
        gain = torch.minimum(ratios * batch.advantages, clipped * batch.advantages).mean()
        entropy = distribution.entropy_term(batch.draws)
        value_loss = 2 * nn.functional.huber_loss(errors, torch.zeros_like(errors), delta=3.0)

        bonus = self.tuning.entropy_bonus * (1 - (1 - _LAST_ENTROPY) * progress)
        penalty = self.logit_penalty(progress) * distribution.mean_squared_logit()
        self.optimizer.zero_grad()
        (value_loss - gain - bonus * entropy + penalty).backward()
        nn.utils.clip_grad_norm_(self.network.parameters(), 1.0, foreach=True)
        self.optimizer.step()
        return entropy.item(), value_loss.item()
