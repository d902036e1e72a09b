"""An upper bound on all plans for an episode, by Lagrangian relaxation and a subgradient method.

Each slot, server and user has a Lagrange multiplier, called its price. Let each server pay a user
the price for hosting it, and let both choose freely: the servers their sets, and the users their
paths. Any plan is one such choice, in which the payments cancel. So the most that both sides can
earn is an upper bound on every plan, whatever the prices. A subgradient step raises a price where
only the server wants the VM, and lowers it where only the user does, until the two nearly agree.

`improve_sets` solves the servers' subproblem by local search: a good set for each slot and server.
The value of a set is its rate minus the prices of its users. This search only guides the prices,
and gives no bound. `subset_bound.py` does.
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
_FIRST_PRICE = 0.3  # as a share of the user's rate alone on that server
_AVERAGING = 0.1  # prices oscillate, so their moving average gives a tighter bound than they do
# Nodes of the exact search for one slot and server: within a stage, and at its end.
_NODE_BUDGET, _FINAL_NODE_BUDGET = 12, 80
_LINKS_PER_SLICE = 5_000  # bounded by `prove_bound` between two checks of the clock
_MAX_MOVES = 6  # in one call; the next one continues from there
_LARGEST_SWAPPED_SET = 12  # in larger sets one user matters little, and swaps would cost K^2


class Stage(NamedTuple):
    """Subgradient rounds whose step size falls geometrically.

    A step size is a share of the server's best rate.
    """

    rounds: int
    first_step: float
    last_step: float
    target_gap: float  # the optimality gap at which the stage is left or skipped


STAGES = (
    Stage(100, 0.05, 2e-3, 1e-4),
    Stage(200, 0.02, 5e-4, 2e-4),
    Stage(400, 0.01, 1e-4, 1e-3),
    Stage(800, 0.02, 5e-5, 4e-3),
)


def tighten_upper_bound(episode: Episode) -> Iterator[float]:
    """Improve the episode's bound and plan, and yield often the share of the work that is done."""
    relaxation, done = _Relaxation(episode), 0
    all_rounds = sum(stage.rounds for stage in STAGES)
    for stage in STAGES:
        steps = np.geomspace(stage.first_step, stage.last_step, stage.rounds).tolist()
        for count, step in enumerate(steps, 1):
            if episode.gap <= stage.target_gap:
                break
            plan = relaxation.subgradient_step(step)
            if count % _ROUNDS_PER_PLAN == 0:
                episode.offer(plan)
            share = (done + count) / all_rounds
            yield share
            if count % _ROUNDS_PER_PROOF == 0:
                node_budget = _FINAL_NODE_BUDGET if count == stage.rounds else _NODE_BUDGET
                yield from (share for _ in relaxation.prove_bound(node_budget))
            if count == stage.rounds:
                for user in range(episode.shape[2]):
                    episode.reroute(user)
                    yield share
        done += stage.rounds


class _Relaxation:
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

    def subgradient_step(self, step: float) -> np.ndarray:
        """One subgradient step. Returns the plan that the users wanted."""
        plan, _ = self._episode.paths(self._prices)
        by_row = self._prices.reshape(self._sets.shape)
        improve_sets(*self._episode.servers, by_row, self._sets, self._lists)
        sets = self._sets.reshape(self._prices.shape)
        _adjust(sets, plan, self._scale, step, self._prices, self._average)
        return plan

    def prove_bound(self, node_budget: int) -> Iterator[None]:
        """Compute a proved upper bound at the average prices.

        Better sets that this finds also move the local search out of its local optima.
        """
        episode, num_users = self._episode, self._episode.shape[2]
        plan, bound = episode.paths(self._average)
        episode.offer(plan)
        prices = self._average.reshape(self._sets.shape)
        (gain, time, slow), best_rates = episode.servers, episode.best_rates.ravel()
        rows = _LINKS_PER_SLICE // num_users
        for first in range(0, len(prices), rows):
            part = slice(first, first + rows)
            arrays = gain[part], time[part], slow[part], prices[part], best_rates[part]
            bound += bound_sets(*arrays, self._sets[part], node_budget, self._scratch)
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
    """Improve `sets` (rows, K) by adding, dropping and swapping users, and return their value.

    `lists` (2, K + 1) is scratch.
    """
    total = 0.0
    for row in range(len(sets)):
        for _ in range(_MAX_MOVES):
            value, moved = _move(gain[row], time[row], slow[row], prices[row], sets[row], lists)
            if not moved:
                break
        total += value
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
    """Make the best move. Return a lower bound on the set's new value, and whether it changed."""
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
            value = kept_gain / (slow[kept] + kept_time) - kept_paid
            if value > best:
                best, leaving, joining = value, out, -1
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
