"""What placements are worth to a critic, and what small changes to one would gain.

Tensors have the shape (batch, servers, users), unless they say otherwise.
"""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .views import PlacementView, hosting, stacked

CROWDS = 4  # terms of the critic through which the VMs of a server interact
_NEVER = 1e3  # in units of reward
_SPREAD = 0.3  # of the gains that `Moves.sample` tries, in units of the start cost


class Prices:
    """The worth of leaving VMs running: a price for each, less terms for crowding.

    It counts in start costs, since a running VM is worth nothing where starts are free.

    Args:
        outputs: the critic's, (batch, servers, users, 1 + 2 * `CROWDS`).
    """

    def __init__(self, view: PlacementView, outputs: Tensor) -> None:
        self._cost = view.start_cost[..., :1]
        self.amounts, offsets = outputs.movedim(-1, 0).split([1 + CROWDS, CROWDS])
        offsets = 4 * offsets.mean(-1, keepdim=True)
        self.empty = torch.cat([torch.zeros_like(offsets[:1]), offsets])  # the sums of no VM

    def of_sums(self, sums: Tensor) -> Tensor:
        """A server's worth, from `empty` plus the `amounts` of its VMs."""
        return self._cost * (sums[0] - 2 * softplus(sums[1:] / 2).sum(0))

    def values(self, placements: Tensor) -> Tensor:
        """From (batch, n, users) to (batch, n). Only differences among the n have a meaning."""
        sums = hosting(placements, self._cost.shape[1]) @ self.amounts.movedim(0, -1)
        return self.of_sums(self.empty + sums.movedim(-1, 0)).sum(1)


class Moves:
    """Rough gains in reward plus `Prices`, if one or two users of a `draft` went elsewhere.

    Each is a difference of closed forms in a server's sums, by (13). No allocation is solved.

    Args:
        draft: 1 where a server would run a user's VM.
    """

    features = 19

    def __init__(self, view: PlacementView, prices: Prices, draft: Tensor) -> None:
        self._view, self._prices, self._draft, self._others = view, prices, draft, 1 - draft
        self._placed, self._host = draft.max(1, keepdim=True)
        counts = (1 - draft * self._idle()).expand(2, -1, -1, -1) * torch.stack(
            [view.work, view.air]
        )
        unpaid = view.start_cost * (1 - view.seen["hosted"])
        own = torch.cat([counts, torch.stack([torch.ones_like(draft), unpaid])])
        self._amounts = amounts = torch.cat([own, prices.amounts])
        sums = (draft * amounts).sum(-1, keepdim=True)
        self._sums = sums = torch.cat([sums[:4], sums[4:] + prices.empty])
        self._now = self._worth(sums)

        # What a VM adds to its server, or would add.
        sign = 1 - 2 * draft
        self._adds = sign * (self._worth(sums + sign * amounts) - self._now)
        self._at_home = (draft * self._adds).sum(1, keepdim=True)
        self._elsewhere = (self._adds - _NEVER * draft).amax(1, keepdim=True).clamp(min=0)
        # Users who tie for the weakest count as their mean, so that their order does not matter.
        ranked = self._adds - self._elsewhere + _NEVER**2 * self._others
        weakest = draft * (ranked == ranked.amin(-1, keepdim=True))
        self._weakest = weakest / weakest.sum(-1, keepdim=True).clamp(min=1)
        rest = sums - (self._weakest * amounts).sum(-1, keepdim=True)
        self._replaces = self._others * (self._worth(rest + amounts) - self._now) - self._at_home

    def inputs(self) -> Tensor:
        """For the policy, (batch, servers, users, `features`). The first is the draft."""
        draft, others, adds = self._draft, self._others, self._adds
        joins, trades = adds - self._at_home, self._trades()
        displaces = self._replaces + (self._weakest * self._elsewhere).sum(-1, keepdim=True)
        entry = joins.maximum(displaces).maximum(trades) - _NEVER * draft
        of_server, of_user = entry.amax(-1, keepdim=True), entry.amax(1, keepdim=True)
        of_home = (draft * of_server).sum(1, keepdim=True)
        of_members = [adds, adds - self._elsewhere]
        of_others = [adds, joins, self._replaces, displaces, displaces - joins, entry]
        contests = [entry - of_server, entry - of_user, trades - entry, trades - of_home]
        gains = torch.stack(
            [
                *(each * draft for each in of_members),
                *(each * others for each in (*of_others, *contests, trades)),
                *(each.expand_as(draft) for each in (of_server, of_user, of_home)),
            ]
        )
        squashed = (gains * (30 / self._view.unit[:, None, None])).asinh().clamp(min=-5) / 2
        return stacked([draft, self._placed - draft, self._weakest, *squashed.unbind()])

    def sample(self, count: int) -> Tensor:
        """Placements (batch, count, users), each a move from the draft, and mostly a fair one."""
        draft, (_, servers, users) = self._draft, self._draft.shape
        toggles = self._adds * (1 - 2 * draft) - self._at_home * self._others
        gains = torch.stack([toggles, self._replaces - _NEVER * draft], 1).flatten(1)
        chances = (gains / (_SPREAD * self._view.unit[:, None])).softmax(1)
        picks = torch.multinomial(chances, count, replacement=True)[..., None]
        replaces, server, user = torch.unravel_index(picks, (2, servers, users))
        evicted = replaces * self._weakest.gather(1, server.expand(-1, -1, users)) > 0
        placements = (self._host + 1) * (self._placed > 0) * ~evicted
        stops = placements.gather(2, user) * (1 - replaces) == server + 1
        return placements.scatter_(2, user, (server + 1) * ~stops)

    def _worth(self, sums: Tensor) -> Tensor:
        work, air, count, unpaid = sums[:4]
        rate = work / (self._view.slowdown.of(count) + air.clamp(min=0))
        return rate - unpaid + self._prices.of_sums(sums[4:])

    def _idle(self) -> Tensor:
        """Who fails (15), at a near guess of the server's rate."""
        work, air, draft = self._view.work, self._view.air, self._draft
        slowdown = self._view.slowdown.of(draft.sum(-1, keepdim=True))
        busy = draft * (work >= air * (draft * work / (slowdown + air)).amax(-1, keepdim=True))
        all_work, all_air = ((busy * each).sum(-1, keepdim=True) for each in (work, air))
        return work * (slowdown + all_air) < all_work * air

    def _trades(self) -> Tensor:
        """If the user changed places with the one there who would gain most by it."""
        draft, amounts, users = self._draft, self._amounts, self._draft.shape[2]
        partner = self._partners().expand_as(amounts)
        there = self._worth(self._sums - amounts.gather(3, partner) + amounts) - self._now
        arriving = amounts.flatten(2).gather(2, (self._host * users + partner).flatten(2))
        left = (draft * (self._sums - amounts)).sum(2, keepdim=True)
        back = self._worth(left + arriving.view_as(amounts))
        possible = self._placed * self._others * draft.amax(-1, keepdim=True)
        return there + back - (draft * self._now).sum(1, keepdim=True) - _NEVER * (1 - possible)

    def _partners(self) -> Tensor:
        """A server's first user stands for it, so that no table grows with servers squared."""
        draft, users = self._draft, self._draft.shape[2]
        first = draft.argmax(-1, keepdim=True)
        group = first[..., 0].gather(1, self._host[:, 0])[:, None].expand_as(draft)
        wish = self._replaces - _NEVER * (1 - self._placed)
        most = torch.full_like(wish, -torch.inf).scatter_reduce(2, group, wish, "amax")
        keenest = (wish == most.gather(2, group)) * torch.arange(users)
        table = torch.zeros_like(keenest).scatter_reduce(2, group, keenest, "amax")
        return table.flatten(1).gather(1, (self._host * users + first).flatten(1)).view_as(draft)
