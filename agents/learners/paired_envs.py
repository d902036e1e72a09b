"""Experience for a `PlanNetwork`, from pairs of envs on one seed (common random numbers)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..networks.planning import ActionDistribution, PlanNetwork
from ..networks.views import View
from .group import Batch, Group

_TEMPERATURE = 2.0  # of the policy in the second env of each pair
_BEST, _PLAYED, _SAMPLED = 0, 1, slice(2, None)  # indices along the axis of evaluated actions


@dataclass
class _PairBatch(Batch):
    """Rows 2i and 2i + 1 are a pair of envs. A tensor with n / 2 rows has one row per pair."""

    outside: Tensor
    inside: Tensor
    basis: Tensor  # the features of each env's post-decision state
    precision: Tensor  # (n / 2,): 1 over the likely size of the pair's difference in value
    values: Tensor  # (n,): the critic's value of the post-decision state
    targets: Tensor  # (n,): the target for that value, from the steps that followed

    def evaluate(self, network: PlanNetwork) -> tuple[ActionDistribution, Tensor]:
        embedded = network.embed(self.outside)
        distribution = network.distribution(embedded, self.inside)
        # Future randomness that affects both envs of a pair equally cancels in their difference.
        errors = network.values(embedded, self.basis)[0] - self.targets.view(-1, 2)
        return distribution, (errors[:, 0] - errors[:, 1]) * self.precision


class _Evaluation(NamedTuple):
    """The network's outputs at one step, with the values of `actions` (n, 2 + samples, K)."""

    view: View
    outside: Tensor
    inside: Tensor
    distribution: ActionDistribution
    draws: Tensor
    actions: Tensor
    outcomes: Tensor
    basis: Tensor
    prices: Tensor
    values: Tensor


class PairedEnvs(Group):
    """Plays pairs of envs that share a seed, and so differ only by their actions.

    The first of each pair plays the most likely action, and the second explores by sampling at a
    high temperature.
    """

    copies = 2
    _network: PlanNetwork

    def _play_steps(self, steps: int) -> list[Batch]:
        """Play steps, and give their batches Q(lambda) targets for the greedy action."""
        batches, best = [], []
        for step in range(steps + 1):
            current = self._evaluate(self._tuning.tries if step < steps else 0)
            best.append((current.outcomes + current.values)[:, _BEST] * current.view.unit)
            if step < steps:
                batches.append((self._play(current), current.view.unit))
        error: Tensor | float = 0.0
        for (batch, unit), following in zip(batches[::-1], best[:0:-1], strict=True):
            ahead = following + self._tuning.gae_lambda * error
            batch.targets += self._tuning.discount * ahead / unit
            error = (batch.targets - batch.values) * unit
        return [batch for batch, _ in batches]

    def _evaluate(self, samples: int) -> _Evaluation:
        network, seen = self._network, self._observations()
        view, shared = network.view(seen), network.view(seen[::2])
        outside, inside = shared.outside(), view.inside()
        embedded = network.embed(outside)
        distribution = network.distribution(embedded, inside)
        best = distribution.best()
        played = best.clone()
        played[1::2] = distribution.of_rows(slice(1, None, 2)).sample(1, _TEMPERATURE)
        sampled = distribution.sample(samples)
        actions = distribution.actions(torch.cat([best, played, sampled], 1))

        rewards, left = [], []
        for simulation, part in self._split(actions):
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
        return _Evaluation(
            view, outside, inside, distribution, sampled, actions, outcomes, basis, prices, values
        )

    def _play(self, current: _Evaluation) -> _PairBatch:
        rewards = self._step(current.actions[:, _PLAYED])
        basis = current.basis[:, :, _PLAYED :: current.actions.shape[1]].contiguous()
        apart = (basis[:, :, 0] - basis[:, :, 1]).square() * (1 + current.prices.square())
        return _PairBatch(
            current.draws,
            current.distribution.log_probs(current.draws),
            self._advantages((current.outcomes + current.values)[:, _SAMPLED], floor=1e-3),
            rewards.mean().item(),
            current.outside,
            current.inside,
            basis,
            (0.3 + apart.sum((1, 2, 3))).rsqrt() * current.view.error_scale,
            current.values[:, _PLAYED],
            rewards / current.view.unit - current.outcomes[:, _PLAYED],
        )
