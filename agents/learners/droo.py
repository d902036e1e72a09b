"""DROO (Huang, Bi and Zhang, IEEE Transactions on Mobile Computing, 2020), from its description.

The network learns to imitate the best of its own quantised outputs.
"""

import numpy as np
import torch
from torch import Tensor, nn

from ...problems import EnvConfig
from ..networks.plain import Network, as_tensor, mask_logits, one_thread
from ..runs.stored_settings import Settings
from .learner import FrameLearner

MEMORY_SIZE = 1024
BATCH_SIZE = 128
ADAPT_EVERY = 30  # frames


def quantise(logits: Tensor, count: int) -> Tensor:
    """Order-preserving quantisation, from (frames, K) to (frames, count, K).

    The first candidate uses the threshold 1/2 on the probabilities. The others use the outputs
    nearest to 1/2 as thresholds, and flip the decision of the user whose output is the threshold.
    """
    nearest = logits.abs().argsort(dim=1, stable=True)[:, : count - 1]
    cuts = logits.gather(1, nearest)[..., None]
    users = logits[:, None]
    return torch.cat([users > 0, (users > cuts) | ((users == cuts) & (cuts <= 0))], dim=1)


def candidates_of(network: Network, seen: np.ndarray, allowed: np.ndarray | None) -> np.ndarray:
    """K schedules (frames, K, K) for each of the observations (frames, K, features)."""
    with torch.inference_mode(), one_thread():
        logits = mask_logits(network(torch.from_numpy(seen).flatten(1)), as_tensor(allowed))
    return quantise(logits, seen.shape[1]).numpy()


class _Memory(nn.Module):
    """DROO's replay memory. It is a module, so that checkpoints include it."""

    observations: Tensor
    schedules: Tensor
    ranks: Tensor  # which candidate was best
    frames_seen: Tensor
    candidates: Tensor

    def __init__(self, num_users: int, features: int) -> None:
        super().__init__()
        self.register_buffer("observations", torch.zeros(MEMORY_SIZE, num_users * features))
        self.register_buffer("schedules", torch.zeros(MEMORY_SIZE, num_users))
        self.register_buffer("ranks", torch.zeros(MEMORY_SIZE, dtype=torch.int64))
        self.register_buffer("frames_seen", torch.tensor(0))
        self.register_buffer("candidates", torch.tensor(num_users))


class Droo(FrameLearner):
    """The DROO learner. It updates every `streams` = 10 frames, and decides those ten together."""

    def __init__(self, settings: Settings, config: EnvConfig) -> None:
        super().__init__(settings, config)
        self.memory = _Memory(settings.num_users, len(settings.features))
        self.trainable = nn.ModuleList([self.network, self.memory])

    def update(self, progress: float) -> dict[str, float]:
        """Decide `streams` frames by their best candidates, and train on a batch from memory."""
        memory, observations = self.memory, self.simulation.observations
        with torch.no_grad():
            logits = self.logits(observations)
        candidates = quantise(logits, int(memory.candidates))
        rewards, ranks = self.rewards(candidates).max(dim=1)
        best = candidates[torch.arange(len(ranks)), ranks]

        slots = (memory.frames_seen + torch.arange(len(ranks))) % MEMORY_SIZE
        memory.observations[slots] = torch.from_numpy(observations)
        memory.schedules[slots], memory.ranks[slots] = best.float(), ranks
        memory.frames_seen += len(ranks)
        self.next_frames(best)
        if memory.frames_seen % ADAPT_EVERY == 0:
            # One candidate more than recent frames have needed.
            recent = (memory.frames_seen - 1 - torch.arange(ADAPT_EVERY)) % MEMORY_SIZE
            memory.candidates.fill_(min(int(memory.ranks[recent].max()) + 2, logits.shape[1]))

        batch = torch.randint(min(int(memory.frames_seen), MEMORY_SIZE), (BATCH_SIZE,))
        loss = nn.functional.binary_cross_entropy_with_logits(
            self.network(memory.observations[batch]), memory.schedules[batch]
        )
        self.optimizer.zero_grad()
        loss.backward()
        self.optimizer.step()
        logs = {"reward": rewards.mean(), "loss": loss, "candidates": memory.candidates}
        return {name: value.item() for name, value in logs.items()}
