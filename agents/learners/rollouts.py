"""Experience for a `RefinementNetwork`, from counterfactual rollouts.

A counterfactual rollout follows a placement that was not played through the later slots. Links and
jobs do not depend on actions, so one env can tell what each of many placements would have earned.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..networks.planning import ActionDistribution
from ..networks.refinement import ROUNDS, RefinementNetwork
from ..networks.views import PlacementView, hosting
from .group import Batch, Group

_POOL = 16  # placements per env: the one that is played, and then the counterfactual ones
_RENEWAL = 0.1  # the probability of replacing a rollout that has not rejoined the played one
_FLOOR = 0.3  # in start costs: smaller differences among sampled actions are not scaled up


@dataclass
class _RolloutBatch(Batch):
    view: PlacementView
    outside: Tensor
    inputs: Tensor  # of the refinement round in which the actions were sampled
    pool: Tensor  # (n, pool, users)
    targets: Tensor  # (n, pool): each one's post-decision value, minus the played one's

    def evaluate(self, network: RefinementNetwork) -> tuple[ActionDistribution, Tensor]:
        prices, context = network.run_critic(self.view, self.outside)
        errors = (_minus_played(prices.values(self.pool)) - self.targets) / self.view.unit[:, None]
        apart = (self.pool != self.pool[:, :1]).sum(2)
        scale = self.view.error_scale * (0.3 + apart).rsqrt()
        return network.distribution(context, self.inputs), errors * scale


class _Evaluation(NamedTuple):
    """The evaluation of one slot.

    The tensors have the shape (n, pool). Rewards and values are relative to the played placement's.
    """

    batch: _RolloutBatch
    earned: Tensor  # for each of the last slot's pool: its reward plus its post-decision value
    continues: Tensor  # whether its rollout continues in the new pool
    values: Tensor  # the post-decision values of the new pool


class CounterfactualRollouts(Group):
    """Plays the policy, and follows counterfactual placements that start one move away from it.

    In each slot a counterfactual placement stays as it is, makes the policy's changes, or becomes
    the policy's placement, whichever has the highest reward plus value. Once it has rejoined the
    played placement, a new one replaces it.
    """

    _network: RefinementNetwork

    def _start_episodes(self) -> None:
        super()._start_episodes()
        count = sum(each.num_envs for each in self._simulations)
        self._pool = torch.zeros(count, _POOL, self._shape[0], dtype=torch.int64)
        self._present: _Evaluation | None = None

    def _play_steps(self, steps: int) -> list[Batch]:
        """Play steps, and give their batches Q(lambda) targets for the greedy action."""
        evaluations = [self._present or self._evaluate()]
        for _ in range(steps):
            self._pool = evaluations[-1].batch.pool
            evaluations[-1].batch.reward = self._step(self._pool[:, 0]).mean().item()
            evaluations.append(self._evaluate())
        self._present = evaluations[-1]
        error: Tensor | float = 0.0
        for current, following in zip(evaluations[-2::-1], evaluations[:0:-1], strict=True):
            ahead = following.earned + self._tuning.gae_lambda * error * following.continues
            current.batch.targets = self._tuning.discount * ahead
            error = current.batch.targets - current.values
        return [current.batch for current in evaluations[:-1]]

    def _evaluate(self) -> _Evaluation:
        network, pool = self._network, self._pool
        view = network.view(self._observations())
        outside = network.outside(view)
        prices, context = network.run_critic(view, outside)
        rounds = network.rounds(view, prices, context)

        best = rounds[-1].best().expand_as(pool)
        options = torch.stack([best, best.where(pool == pool[:, :1], pool), pool], 2)
        flat = options.flatten(1, 2)
        values = self._rewards(flat, pool.repeat_interleave(3, 1)) + prices.values(flat)
        earned, picks = values.unflatten(1, (_POOL, 3)).max(2)
        left = options.take_along_dim(picks[..., None, None], 2)[:, :, 0]
        continues = (left != left[:, :1]).any(2) & (torch.rand(earned.shape) > _RENEWAL)
        continues[:, 0] = True
        pool = left.where(continues[..., None], rounds[-1].moves.sample(_POOL))

        # Early rounds have the most to change, so they are sampled most often.
        _, inputs, distribution = rounds[min(int(torch.empty(()).geometric_(0.5)), ROUNDS) - 1]
        draws = distribution.sample(self._tuning.tries)
        sampled = distribution.actions(draws)
        values = (self._rewards(sampled) + prices.values(sampled)) / view.unit[:, None]
        judged = draws, distribution.log_probs(draws), self._advantages(values, _FLOOR)
        batch = _RolloutBatch(*judged, 0.0, view, outside, inputs, pool, torch.zeros(()))
        return _Evaluation(
            batch, _minus_played(earned), continues, _minus_played(prices.values(pool))
        )

    def _rewards(self, placements: Tensor, after: Tensor | None = None) -> Tensor:
        """This slot's rewards of placements (n, samples, users).

        If `after` is given, it replaces the last slot's placements.
        """
        parts = self._split(placements)
        if after is None:
            rewards = [each.rewards(part) for each, part in parts]
        else:
            hosted = hosting(after, self._shape[1]).transpose(1, 2).flatten(0, 1).double()
            states = np.split(hosted.contiguous().numpy(), len(parts))
            rewards = [
                each.rewards(part, hosted=state)
                for (each, part), state in zip(parts, states, strict=True)
            ]
        return torch.from_numpy(np.concatenate(rewards, dtype=np.float32))


def _minus_played(values: Tensor) -> Tensor:
    """Values minus the played placement's, so that noise common to the whole pool cancels."""
    return values - values[:, :1]
