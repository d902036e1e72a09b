"""Experience for a `DraftNetwork`: placements that were not played, followed through later slots.

Links and jobs do not depend on actions, so one env can tell what each of many would have earned.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..networks.drafting import ROUNDS, DraftNetwork
from ..networks.planning import Chances
from ..networks.views import PlacementView, hosting
from .group import Batch, Group

_POOL = 16  # the placement that is played, and then its shadows
_RENEWAL = 0.1  # the chance that a shadow is replaced though it is still apart
_FLOOR = 0.3  # in start costs: smaller differences among tries are not scaled up


@dataclass
class _ShadowBatch(Batch):
    view: PlacementView
    outside: Tensor
    inputs: Tensor  # of the round that the tries revise
    pool: Tensor  # (n, pool, users)
    targets: Tensor  # (n, pool): the worth of leaving each, against the one played

    def reconsider(self, network: DraftNetwork) -> tuple[Chances, Tensor]:
        prices, context = network.appraise(self.view, self.outside)
        errors = (_leads(prices.values(self.pool)) - self.targets) / self.view.unit[:, None]
        apart = (self.pool != self.pool[:, :1]).sum(2)
        scale = self.view.error_scale * (0.3 + apart).rsqrt()
        return network.chances(context, self.inputs), errors * scale


class _Look(NamedTuple):
    """One slot. The last three are (n, pool), and the worths count from the played placement's."""

    batch: _ShadowBatch
    earned: Tensor  # by each of the last slot's pool: the reward now, and the worth of what it left
    goes_on: Tensor  # whether what it left has its place in the new pool
    values: Tensor  # the worth of the new pool


class Shadows(Group):
    """A shadow starts one move away from the placement that is played.

    In each slot it stays, makes the policy's changes, or takes the policy's placement, whichever
    the critic likes best. Once it has rejoined the played one, a new shadow takes its place.
    """

    _network: DraftNetwork

    def _start_episodes(self) -> None:
        super()._start_episodes()
        count = sum(each.num_envs for each in self._simulations)
        self._pool = torch.zeros(count, _POOL, self._shape[0], dtype=torch.int64)
        self._present: _Look | None = None

    def _stretch(self, steps: int) -> list[Batch]:
        """The targets are those of Q(lambda) for the best action."""
        looks = [self._present or self._look()]
        for _ in range(steps):
            self._pool = looks[-1].batch.pool
            looks[-1].batch.reward = self._step(self._pool[:, 0]).mean().item()
            looks.append(self._look())
        self._present = looks[-1]
        error: Tensor | float = 0.0
        for look, following in zip(looks[-2::-1], looks[:0:-1], strict=True):
            ahead = following.earned + self._tuning.gae_lambda * error * following.goes_on
            look.batch.targets = self._tuning.discount * ahead
            error = look.batch.targets - look.values
        return [look.batch for look in looks[:-1]]

    def _look(self) -> _Look:
        network, pool = self._network, self._pool
        view = network.view(self._observations())
        outside = network.outside(view)
        prices, context = network.appraise(view, outside)
        rounds = network.rounds(view, prices, context)

        best = rounds[-1].best().expand_as(pool)
        options = torch.stack([best, best.where(pool == pool[:, :1], pool), pool], 2)
        flat = options.flatten(1, 2)
        worths = self._rewards(flat, pool.repeat_interleave(3, 1)) + prices.values(flat)
        earned, picks = worths.unflatten(1, (_POOL, 3)).max(2)
        left = options.take_along_dim(picks[..., None, None], 2)[:, :, 0]
        goes_on = (left != left[:, :1]).any(2) & (torch.rand(earned.shape) > _RENEWAL)
        goes_on[:, 0] = True
        pool = left.where(goes_on[..., None], rounds[-1].moves.sample(_POOL))

        # Early rounds have the most to change, so they are tried most often.
        _, inputs, chances = rounds[min(int(torch.empty(()).geometric_(0.5)), ROUNDS) - 1]
        tries = chances.sample(self._tuning.tries)
        tried = chances.actions(tries)
        worths = (self._rewards(tried) + prices.values(tried)) / view.unit[:, None]
        judged = tries, chances.log_chances(tries), self._advantages(worths, _FLOOR)
        batch = _ShadowBatch(*judged, 0.0, view, outside, inputs, pool, torch.zeros(()))
        return _Look(batch, _leads(earned), goes_on, _leads(prices.values(pool)))

    def _rewards(self, placements: Tensor, after: Tensor | None = None) -> Tensor:
        """Of placements (n, tries, users) now, had the last slot's been those in `after`."""
        shares = self._share_out(placements)
        if after is None:
            rewards = [each.rewards(part) for each, part in shares]
        else:
            hosted = hosting(after, self._shape[1]).transpose(1, 2).flatten(0, 1).double()
            states = np.split(hosted.contiguous().numpy(), len(shares))
            rewards = [
                each.rewards(part, hosted=state)
                for (each, part), state in zip(shares, states, strict=True)
            ]
        return torch.from_numpy(np.concatenate(rewards, dtype=np.float32))


def _leads(worths: Tensor) -> Tensor:
    """All that the future brings to the whole pool alike cancels in these differences."""
    return worths - worths[:, :1]
