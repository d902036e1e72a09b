"""Lower an episode's bound by pricing each slot, server and user (Lagrangian relaxation).

Let each server pay a user the price for hosting it, and let both choose freely: the servers their
sets, and the users their paths. Any plan is one such choice, in which the payments cancel. So what
both sides can earn at most bounds every plan, whatever the prices. A price rises where only the
server wants the VM and falls where only the user does, until the two nearly agree.

`improve_sets` is the servers' half, by local search: a good set for each slot and server. A set is
worth its rate less the prices of its users. This search steers the prices. It proves nothing;
`subset_bound.py` does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...model.compiled import inner_kernel, subroutine
from .episode import Episode
from .servers import offloading_sums
from .subset_bound import bound_sets, new_scratch

_ROUNDS_PER_PLAN = 4
_ROUNDS_PER_PROOF = 25
_FIRST_PRICE = 0.3  # of the user's rate alone on that server
_AVERAGING = 0.1  # prices zigzag, so their moving average gives a lower bound than they do
# Nodes of the exact search for one slot and server: within a stage, and at its end.
_PATIENCE, _FINAL_PATIENCE = 12, 80
_LINKS_PER_SLICE = 5_000  # of a proof, between two looks at the clock
_MAX_MOVES = 6  # in one call; the next one goes on from there
_LARGEST_SWAPPED_SET = 12  # in larger sets one user matters little, and swaps would cost K^2


class Stage(NamedTuple):
    """Rounds whose step falls geometrically. A step is a share of the server's best rate."""

    rounds: int
    first_step: float
    last_step: float
    enough: float  # a gap at which the stage is left or skipped


STAGES = (
    Stage(100, 0.05, 2e-3, 1e-4),
    Stage(200, 0.02, 5e-4, 2e-4),
    Stage(400, 0.01, 1e-4, 1e-3),
    Stage(800, 0.02, 5e-5, 4e-3),
)


def lower_the_bound(episode: Episode) -> Iterator[float]:
    """Improve the episode's bound and plan, and yield often the share of the work that is done."""
    market, done = _Market(episode), 0
    all_rounds = sum(stage.rounds for stage in STAGES)
    for stage in STAGES:
        steps = np.geomspace(stage.first_step, stage.last_step, stage.rounds).tolist()
        for count, step in enumerate(steps, 1):
            if episode.gap <= stage.enough:
                break
            plan = market.trade(step)
            if count % _ROUNDS_PER_PLAN == 0:
                episode.offer(plan)
            share = (done + count) / all_rounds
            yield share
            if count % _ROUNDS_PER_PROOF == 0:
                patience = _FINAL_PATIENCE if count == stage.rounds else _PATIENCE
                yield from (share for _ in market.prove(patience))
            if count == stage.rounds:
                for user in range(episode.shape[2]):
                    episode.reroute(user)
                    yield share
        done += stage.rounds


class _Market:
    """The prices, and the set that each server wants at them."""

    def __init__(self, episode: Episode) -> None:
        servers, best_rates, num_users = episode.servers, episode.best_rates, episode.shape[2]
        self._episode = episode
        self._prices = (_FIRST_PRICE * servers.gain / (1.0 + servers.time)).reshape(episode.shape)
        self._average = self._prices.copy()
        self._scale = best_rates + 0.1 * best_rates.mean()  # a server in an outage needs steps too
        self._sets = np.zeros(servers.gain.shape, np.bool_)
        self._lists = np.empty((2, num_users + 1), np.uint32)
        self._scratch = new_scratch(num_users)

    def trade(self, step: float) -> np.ndarray:
        """One subgradient step. Returns the plan that the users wanted."""
        plan, _ = self._episode.paths(self._prices)
        by_row = self._prices.reshape(self._sets.shape)
        improve_sets(*self._episode.servers, by_row, self._sets, self._lists)
        sets = self._sets.reshape(self._prices.shape)
        _adjust(sets, plan, self._scale, step, self._prices, self._average)
        return plan

    def prove(self, patience: int) -> Iterator[None]:
        """Bound the episode at the average prices. It also frees local search where it is stuck."""
        episode, num_users = self._episode, self._episode.shape[2]
        plan, bound = episode.paths(self._average)
        episode.offer(plan)
        prices = self._average.reshape(self._sets.shape)
        (gain, time, slow), best_rates = episode.servers, episode.best_rates.ravel()
        rows = _LINKS_PER_SLICE // num_users
        for first in range(0, len(prices), rows):
            part = slice(first, first + rows)
            arrays = gain[part], time[part], slow[part], prices[part], best_rates[part]
            bound += bound_sets(*arrays, self._sets[part], patience, self._scratch)
            yield None
        episode.bound = min(episode.bound, bound)


@inner_kernel
def _adjust(
    sets: np.ndarray,
    plan: np.ndarray,
    scale: np.ndarray,
    step: float,
    prices: np.ndarray,
    average: np.ndarray,
) -> None:
    for slot in range(len(prices)):
        for server in range(prices.shape[1]):
            price, mean, wanted = prices[slot, server], average[slot, server], sets[slot, server]
            path, size = plan[slot], step * scale[slot, server]
            for user in range(len(price)):
                price[user] += size * (np.float64(wanted[user]) - (path[user] == server + 1))
                mean[user] += _AVERAGING * (price[user] - mean[user])


@inner_kernel
def improve_sets(
    gain: np.ndarray,
    time: np.ndarray,
    slow: np.ndarray,
    prices: np.ndarray,
    sets: np.ndarray,
    lists: np.ndarray,
) -> float:
    """Improve `sets` (rows, K) by adding, dropping and swapping users, and return their worth.

    `lists` (2, K + 1) is scratch.
    """
    total = 0.0
    for row in range(len(sets)):
        for _ in range(_MAX_MOVES):
            worth, moved = _move(gain[row], time[row], slow[row], prices[row], sets[row], lists)
            if not moved:
                break
        total += worth
    return total


@subroutine
def _move(
    gain: np.ndarray,
    time: np.ndarray,
    slow: np.ndarray,
    prices: np.ndarray,
    chosen: np.ndarray,
    lists: np.ndarray,
) -> tuple[float, bool]:
    """Make the best move. Return what the set is then worth at least, and whether it changed."""
    members, candidates = lists[0], lists[1]
    size, count, paid = 0, 0, 0.0
    for user in range(len(chosen)):
        members[size] = candidates[count] = user
        size += chosen[user]
        # Nobody adds more to a set than its own rate alone.
        count += (not chosen[user]) & (prices[user] * (1.0 + time[user]) < gain[user])
    for place in range(size):
        paid += prices[members[place]]
    all_gain, all_time = offloading_sums(gain, time, members, size, slow[size])
    rate = all_gain / (slow[size] + all_time)

    best, leaving, joining = rate * (1 + 1e-12) - paid, -1, -1
    for place in range(-1, size):
        kept_gain, kept_time, kept_paid, kept, out = all_gain, all_time, paid, size, -1
        if place >= 0:
            out = int(members[place])
            offloads = gain[out] > rate * time[out]
            kept_gain, kept_time = all_gain - gain[out] * offloads, all_time - time[out] * offloads
            kept_paid, kept = paid - prices[out], size - 1
            worth = kept_gain / (slow[kept] + kept_time) - kept_paid
            if worth > best:
                best, leaving, joining = worth, out, -1
            if size > _LARGEST_SWAPPED_SET:
                continue
        busy = slow[kept + 1] + kept_time
        rate_if_idle = kept_gain / busy
        for candidate in range(count):
            user = candidates[candidate]
            needed = best + kept_paid + prices[user]
            if (kept_gain + gain[user] > needed * (busy + time[user])) | (rate_if_idle > needed):
                new_rate = max((kept_gain + gain[user]) / (busy + time[user]), rate_if_idle)
                best, leaving, joining = new_rate - kept_paid - prices[user], out, int(user)

    if leaving >= 0:
        chosen[leaving] = False
    if joining >= 0:
        chosen[joining] = True
    return best, leaving >= 0 or joining >= 0
