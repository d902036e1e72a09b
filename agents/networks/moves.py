"""The critic's value of placements, and what small changes to a placement would gain.

Tensors have the shape (batch, servers, users), unless they say otherwise. Numbers such as (13) are
the paper's equations.
"""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .views import PlacementView, hosting, stacked

CROWDS = 4  # terms of the critic through which the VMs of a server interact
_NEVER = 1e3  # a penalty that rules out a move, in units of reward
_TEMPERATURE = 0.3  # of the softmax over gains in `Moves.sample`, in units of the start cost


class Prices:
    """The post-decision value of running VMs: a learned price for each, minus crowding terms.

    The critic's outputs are multiples of the start cost, since a running VM is worth nothing where
    starts are free.

    Args:
        outputs: the critic's outputs, (batch, servers, users, 1 + 2 * `CROWDS`).
    """

    def __init__(self, view: PlacementView, outputs: Tensor) -> None:
        self._cost = view.start_cost[..., :1]
        self.amounts, offsets = outputs.movedim(-1, 0).split([1 + CROWDS, CROWDS])
        offsets = 4 * offsets.mean(-1, keepdim=True)
        self.empty = torch.cat([torch.zeros_like(offsets[:1]), offsets])  # an empty server's sums

    def of_sums(self, sums: Tensor) -> Tensor:
        """A server's value, from `empty` plus the `amounts` of its VMs."""
        return self._cost * (sums[0] - 2 * softplus(sums[1:] / 2).sum(0))

    def values(self, placements: Tensor) -> Tensor:
        """The values (batch, n) of placements (batch, n, users). Only their differences matter."""
        sums = hosting(placements, self._cost.shape[1]) @ self.amounts.movedim(0, -1)
        return self.of_sums(self.empty + sums.movedim(-1, 0)).sum(1)


class Moves:
    """Approximate gains in reward plus value, if one or two users of a placement moved.

    Each is a difference of closed forms in a server's sums, by (13). No allocation is solved.

    Args:
        current: the current placement, with 1 where a server would run a user's VM.
    """

    features = 19

    def __init__(self, view: PlacementView, prices: Prices, current: Tensor) -> None:
        self._view, self._prices, self._current, self._others = view, prices, current, 1 - current
        self._placed, self._host = current.max(1, keepdim=True)
        counts = (1 - current * self._idle()).expand(2, -1, -1, -1) * torch.stack(
            [view.work, view.air]
        )
        unpaid = view.start_cost * (1 - view.seen["hosted"])
        own = torch.cat([counts, torch.stack([torch.ones_like(current), unpaid])])
        self._amounts = amounts = torch.cat([own, prices.amounts])
        sums = (current * amounts).sum(-1, keepdim=True)
        self._sums = sums = torch.cat([sums[:4], sums[4:] + prices.empty])
        self._now = self._value(sums)

        # What a VM adds to its server, or would add.
        sign = 1 - 2 * current
        self._adds = sign * (self._value(sums + sign * amounts) - self._now)
        self._at_home = (current * self._adds).sum(1, keepdim=True)
        self._elsewhere = (self._adds - _NEVER * current).amax(1, keepdim=True).clamp(min=0)
        # Users who tie for the weakest count as their mean, so that their order does not matter.
        ranked = self._adds - self._elsewhere + _NEVER**2 * self._others
        weakest = current * (ranked == ranked.amin(-1, keepdim=True))
        self._weakest = weakest / weakest.sum(-1, keepdim=True).clamp(min=1)
        rest = sums - (self._weakest * amounts).sum(-1, keepdim=True)
        self._replaces = self._others * (self._value(rest + amounts) - self._now) - self._at_home

    def inputs(self) -> Tensor:
        """The policy's inputs (batch, servers, users, `features`). The first is the placement."""
        current, others, adds = self._current, self._others, self._adds
        joins, swaps = adds - self._at_home, self._swaps()
        displaces = self._replaces + (self._weakest * self._elsewhere).sum(-1, keepdim=True)
        entry = joins.maximum(displaces).maximum(swaps) - _NEVER * current
        of_server, of_user = entry.amax(-1, keepdim=True), entry.amax(1, keepdim=True)
        of_home = (current * of_server).sum(1, keepdim=True)
        of_members = [adds, adds - self._elsewhere]
        of_others = [adds, joins, self._replaces, displaces, displaces - joins, entry]
        contests = [entry - of_server, entry - of_user, swaps - entry, swaps - of_home]
        gains = torch.stack(
            [
                *(each * current for each in of_members),
                *(each * others for each in (*of_others, *contests, swaps)),
                *(each.expand_as(current) for each in (of_server, of_user, of_home)),
            ]
        )
        squashed = (gains * (30 / self._view.unit[:, None, None])).asinh().clamp(min=-5) / 2
        return stacked([current, self._placed - current, self._weakest, *squashed.unbind()])

    def sample(self, count: int) -> Tensor:
        """Random placements (batch, count, users), one move away. Better moves are likelier."""
        current, (_, servers, users) = self._current, self._current.shape
        toggles = self._adds * (1 - 2 * current) - self._at_home * self._others
        gains = torch.stack([toggles, self._replaces - _NEVER * current], 1).flatten(1)
        probabilities = (gains / (_TEMPERATURE * self._view.unit[:, None])).softmax(1)
        picks = torch.multinomial(probabilities, count, replacement=True)[..., None]
        replaces, server, user = torch.unravel_index(picks, (2, servers, users))
        evicted = replaces * self._weakest.gather(1, server.expand(-1, -1, users)) > 0
        placements = (self._host + 1) * (self._placed > 0) * ~evicted
        stops = placements.gather(2, user) * (1 - replaces) == server + 1
        return placements.scatter_(2, user, (server + 1) * ~stops)

    def _value(self, sums: Tensor) -> Tensor:
        work, air, count, unpaid = sums[:4]
        rate = work / (self._view.slowdown.of(count) + air.clamp(min=0))
        return rate - unpaid + self._prices.of_sums(sums[4:])

    def _idle(self) -> Tensor:
        """Which users fail condition (15) and so get no airtime, at an estimated server rate."""
        work, air, current = self._view.work, self._view.air, self._current
        slowdown = self._view.slowdown.of(current.sum(-1, keepdim=True))
        busy = current * (work >= air * (current * work / (slowdown + air)).amax(-1, keepdim=True))
        all_work, all_air = ((busy * each).sum(-1, keepdim=True) for each in (work, air))
        return work * (slowdown + all_air) < all_work * air

    def _swaps(self) -> Tensor:
        """The gain if a user swapped places with the server's user who would gain most by it."""
        current, amounts, users = self._current, self._amounts, self._current.shape[2]
        partner = self._partners().expand_as(amounts)
        there = self._value(self._sums - amounts.gather(3, partner) + amounts) - self._now
        arriving = amounts.flatten(2).gather(2, (self._host * users + partner).flatten(2))
        left = (current * (self._sums - amounts)).sum(2, keepdim=True)
        back = self._value(left + arriving.view_as(amounts))
        possible = self._placed * self._others * current.amax(-1, keepdim=True)
        return there + back - (current * self._now).sum(1, keepdim=True) - _NEVER * (1 - possible)

    def _partners(self) -> Tensor:
        """The swap partner of each user on each server.

        A server's first user represents it, so that no table grows with the servers squared.
        """
        current, users = self._current, self._current.shape[2]
        first = current.argmax(-1, keepdim=True)
        group = first[..., 0].gather(1, self._host[:, 0])[:, None].expand_as(current)
        gain = self._replaces - _NEVER * (1 - self._placed)
        most = torch.full_like(gain, -torch.inf).scatter_reduce(2, group, gain, "amax")
        best_user = (gain == most.gather(2, group)) * torch.arange(users)
        table = torch.zeros_like(best_user).scatter_reduce(2, group, best_user, "amax")
        return table.flatten(1).gather(1, (self._host * users + first).flatten(1)).view_as(current)
