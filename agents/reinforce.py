"""REINFORCE with several schedules per frame, whose mean reward is the baseline."""

import torch

from .learner import FrameLearner
from .networks import masked_logits


class Reinforce(FrameLearner):
    def update(self, progress: float) -> dict[str, float]:
        logits = masked_logits(self.network, self.objective, self.simulation.observations)
        frames, users = logits.shape

        chances = logits.detach().sigmoid()[:, None]
        schedules = torch.rand(frames, self.tuning.samples, users) < chances
        rewards = self.rewards(schedules)
        self.next_frames(schedules[:, 0])

        advantages = (rewards - rewards.mean(dim=1, keepdim=True)).float()
        advantages /= advantages.std() + 1e-12
        # log p(schedule) is schedule . logits, less a term that centred advantages cancel.
        log_chances = (schedules.float() @ logits[..., None]).squeeze(-1)
        loss = -(advantages * log_chances).mean()
        loss = loss + self.logit_penalty(progress) * logits.square().mean()

        self.optimizer.param_groups[0]["lr"] = self.learning_rate(progress)
        self.optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 0.5)
        self.optimizer.step()
        return {"reward": rewards.mean().item()}
