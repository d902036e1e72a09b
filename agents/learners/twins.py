"""Experience for a `PlanNetwork`, from pairs of envs on one seed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..networks.planning import Chances, PlanNetwork
from ..networks.views import View
from .group import Batch, Group

_BOLDNESS = 2.0  # the temperature of the second twin's policy
_BEST, _PLAYED, _TRIED = 0, 1, slice(2, None)  # along the axis of tries


@dataclass
class _TwinBatch(Batch):
    """Rows 2i and 2i + 1 are twins, and share row i of what has n / 2 rows."""

    outside: Tensor
    inside: Tensor
    basis: Tensor  # of what each twin's action left behind
    precision: Tensor  # (n / 2,): 1 over the likely size of the difference in its worth
    values: Tensor  # (n,): that worth, by the critic
    targets: Tensor  # (n,): and by what followed

    def reconsider(self, network: PlanNetwork) -> tuple[Chances, Tensor]:
        embedded = network.embed(self.outside)
        chances = network.chances(embedded, self.inside)
        # All that the future brings to both twins alike cancels in their difference.
        errors = network.values(embedded, self.basis)[0] - self.targets.view(-1, 2)
        return chances, (errors[:, 0] - errors[:, 1]) * self.precision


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


class Twins(Group):
    """Twins share a seed, so they differ only by what they did.

    The first of each pair plays the most likely action, and the second a bold random one.
    """

    copies = 2
    _network: PlanNetwork

    def _stretch(self, steps: int) -> list[Batch]:
        """The targets are those of Q(lambda) for the best action."""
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
        network, seen = self._network, self._observations()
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

    def _play(self, look: _Look) -> _TwinBatch:
        rewards = self._step(look.actions[:, _PLAYED])
        basis = look.basis[:, :, _PLAYED :: look.actions.shape[1]].contiguous()
        apart = (basis[:, :, 0] - basis[:, :, 1]).square() * (1 + look.prices.square())
        return _TwinBatch(
            look.tries,
            look.chances.log_chances(look.tries),
            self._advantages((look.outcomes + look.values)[:, _TRIED], floor=1e-3),
            rewards.mean().item(),
            look.outside,
            look.inside,
            basis,
            (0.3 + apart.sum((1, 2, 3))).rsqrt() * look.view.error_scale,
            look.values[:, _PLAYED],
            rewards / look.view.unit - look.outcomes[:, _PLAYED],
        )
