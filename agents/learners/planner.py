"""The learner for problems in which an action shapes later frames. See docs/planning-agents.md.

It is PPO's clipped update on several tries per step, with a critic of what each try leaves behind.
Its experience comes from twin envs.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn

from ...envs.simulation import Simulation
from ...problems import EnvConfig
from ..networks import new_network
from ..networks.planning import Chances, PlanNetwork
from ..networks.views import View
from ..runs.stored_settings import Settings
from ..tuning import Tuning
from .learner import EnvDraws, Learner

_SETTINGS = 4  # side by side in a batch, where a run has ranges
_BOLDNESS = 2.0  # the temperature of the second twin's policy
_BEST, _PLAYED, _TRIED = 0, 1, slice(2, None)  # along the axis of tries
_CLIP = 0.3
_GROUPS = 4  # of twins, each of another size, where a run has ranges
_LAST_ENTROPY = 0.3  # the share of the entropy bonus that is left at the end


@dataclass
class Batch:
    """One step of n envs. Rows 2i and 2i + 1 are twins, and share row i of what has n / 2 rows."""

    outside: Tensor
    inside: Tensor
    tries: Tensor  # draws of `Chances`
    log_chances: Tensor  # (n, tries)
    advantages: Tensor  # (n, tries)
    basis: Tensor  # of what each twin's action left behind
    precision: Tensor  # (n / 2,): 1 over the likely size of the difference in its worth
    values: Tensor  # (n,): that worth, by the critic
    targets: Tensor  # (n,): and by what followed
    reward: float


class _Look(NamedTuple):
    """What the network makes of the present, with `actions` (n, 2 + tries, K) priced."""

    view: View
    outside: Tensor
    inside: Tensor
    chances: Chances
    tries: Tensor
    actions: Tensor
    outcomes: Tensor
    basis: Tensor
    prices: Tensor
    values: Tensor


class Twins:
    """Pairs of envs of one size. Twins share a seed, so they differ only by what they did.

    The first of each pair plays the most likely action, and the second a bold random one.

    Args:
        envs: draws settings around `own`, the run's env.
        place: (i, n) for the i-th of n groups, which takes the i-th smallest of n drawn settings.
            Together they follow the ranges, and always have both small and large ones.
    """

    def __init__(
        self,
        network: PlanNetwork,
        tuning: Tuning,
        envs: EnvDraws,
        own: EnvConfig,
        place: tuple[int, int],
    ) -> None:
        self._network, self._tuning, self._envs, self._place = network, tuning, envs, place
        self._size = tuning.streams * own.links
        self._start_episodes()

    def _start_episodes(self) -> None:
        index, count = self._place
        drawn = [self._envs.config() for _ in range(count)]
        first = sorted(drawn, key=lambda each: each.links)[index]
        streams = max(round(self._size / first.links), 1)
        others = min(_SETTINGS, streams) - 1 if self._envs.varies else 0
        configs = [first, *(self._envs.config(**first.sizes) for _ in range(others))]
        streams = round(streams / len(configs))
        self._simulations = [Simulation(config, 2 * streams) for config in configs]
        for simulation in self._simulations:
            simulation.reset([seed for seed in self._envs.seeds(streams) for _ in range(2)])
        self._steps_left = int(min(first.episode_length, self._network.view_type.settled_after))
        self._shape = first.problem.observation_shape(first)
        self._action_type = self._simulations[0].idle_actions().dtype

    @torch.no_grad()
    def roll_out(self) -> list[Batch]:
        """Play `rollout_steps` steps, with new episodes where these end."""
        batches: list[Batch] = []
        while wanted := self._tuning.rollout_steps - len(batches):
            if not self._steps_left:
                self._start_episodes()
            steps = min(wanted, self._steps_left)
            batches += self._stretch(steps)
            self._steps_left -= steps
        return batches

    def _stretch(self, steps: int) -> list[Batch]:
        """Steps within one episode. Their targets are those of Q(lambda) for the best action."""
        batches, best = [], []
        for step in range(steps + 1):
            look = self._look(self._tuning.tries if step < steps else 0)
            best.append((look.outcomes + look.values)[:, _BEST] * look.view.unit)
            if step < steps:
                batches.append((self._play(look), look.view.unit))
        error: Tensor | float = 0.0
        for (batch, unit), following in zip(batches[::-1], best[:0:-1], strict=True):
            ahead = following + self._tuning.gae_lambda * error
            batch.targets += self._tuning.discount * ahead / unit
            error = (batch.targets - batch.values) * unit
        return [batch for batch, _ in batches]

    def _look(self, tries: int) -> _Look:
        network = self._network
        seen = torch.from_numpy(np.concatenate([each.observations for each in self._simulations]))
        seen = seen.unflatten(1, self._shape)
        view, shared = network.view(seen), network.view(seen[::2])
        outside, inside = shared.outside(), view.inside()
        embedded = network.embed(outside)
        chances = network.chances(embedded, inside)
        best = chances.best()
        played = best.clone()
        played[1::2] = chances.of_rows(slice(1, None, 2)).sample(1, _BOLDNESS)
        tried = chances.sample(tries)
        actions = chances.actions(torch.cat([best, played, tried], 1))

        rewards, left = [], []
        for simulation, part in self._share_out(actions):
            preview = simulation.preview(part)
            rewards.append(preview.reward.reshape(part.shape[:2]))
            left.append(view.carried(part, preview))
        earned, carried = (
            torch.from_numpy(np.concatenate(parts, dtype=np.float32)) for parts in (rewards, left)
        )
        outcomes = view.outcome(earned, carried) / view.unit[:, None]
        basis = shared.basis(carried.view(len(outside), -1, view.users))
        values, prices = network.values(embedded, basis)
        values = values.view_as(outcomes)
        return _Look(
            view, outside, inside, chances, tried, actions, outcomes, basis, prices, values
        )

    def _play(self, look: _Look) -> Batch:
        steps = [each.step(part) for each, part in self._share_out(look.actions[:, _PLAYED])]
        rewards = torch.from_numpy(np.concatenate([step.reward for step in steps])).float()
        basis = look.basis[:, :, _PLAYED :: look.actions.shape[1]].contiguous()
        apart = (basis[:, :, 0] - basis[:, :, 1]).square() * (1 + look.prices.square())
        return Batch(
            look.outside,
            look.inside,
            look.tries,
            look.chances.log_chances(look.tries),
            _advantages((look.outcomes + look.values)[:, _TRIED], len(steps)),
            basis,
            (0.3 + apart.sum((1, 2, 3))).rsqrt() * look.view.error_scale,
            look.values[:, _PLAYED],
            rewards / look.view.unit - look.outcomes[:, _PLAYED],
            rewards.mean().item(),
        )

    def _share_out(self, actions: Tensor) -> list[tuple[Simulation, np.ndarray]]:
        parts = np.split(actions.numpy().astype(self._action_type), len(self._simulations))
        return list(zip(self._simulations, parts, strict=True))


def _advantages(worths: Tensor, settings: int) -> Tensor:
    """Each try against its step's mean, scaled half by that step and half by its setting."""
    centred = (worths - worths.mean(1, keepdim=True)).unflatten(0, (settings, -1))
    spread = centred.square().mean(2, keepdim=True).sqrt()
    return (2 * centred / (spread + spread.mean(1, keepdim=True) + 1e-3)).flatten(0, 1)


class Planner(Learner):
    """`set-ppo` for queues and networks. The simulation prices its own tries, and no others."""

    network: PlanNetwork

    def __init__(self, settings: Settings, config: EnvConfig) -> None:
        super().__init__(settings, config)
        tuning, self._config = self.tuning, config
        self.trainable = self.network = cast(PlanNetwork, new_network(settings))
        self.optimizer = self.new_optimizer(betas=(0.9, 0.99))
        self._count = _GROUPS if self.envs.varies else 1
        self.steps_per_update = self._count * 2 * tuning.streams * tuning.rollout_steps

    def restart(self, seeds: Sequence[int]) -> None:
        """Start new episodes. Their seeds come from `envs`, and follow on from `seeds`."""
        given = self.network, self.tuning, self.envs, self._config
        self._groups = [Twins(*given, (index, self._count)) for index in range(self._count)]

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
        embedded = self.network.embed(batch.outside)
        chances = self.network.chances(embedded, batch.inside)
        ratios = (chances.log_chances(batch.tries) - batch.log_chances).clamp(max=3).exp()
        clipped = ratios.clamp(1 - _CLIP, 1 + _CLIP)
        gain = torch.minimum(ratios * batch.advantages, clipped * batch.advantages).mean()
        entropy = chances.doubt(batch.tries)

        # All that the future brings to both twins alike cancels in their difference.
        errors = self.network.values(embedded, batch.basis)[0] - batch.targets.view(-1, 2)
        apart = (errors[:, 0] - errors[:, 1]) * batch.precision
        value_loss = 2 * nn.functional.huber_loss(apart, torch.zeros_like(apart), delta=3.0)

        bonus = self.tuning.entropy_bonus * (1 - (1 - _LAST_ENTROPY) * progress)
        penalty = self.logit_penalty(progress) * chances.certainty()
        self.optimizer.zero_grad()
        (value_loss - gain - bonus * entropy + penalty).backward()
        nn.utils.clip_grad_norm_(self.network.parameters(), 1.0, foreach=True)
        self.optimizer.step()
        return entropy.item(), value_loss.item()
