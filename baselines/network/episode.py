"""One episode of the network, with the best plan and the tightest upper bound found so far.

`best_paths` solves the users' subproblem of the Lagrangian relaxation in `pricing.py`: each user's
best path through the servers. The prices are the Lagrange multipliers. A user is paid prices[slot,
server, user] for every slot on a server, and pays start_cost[slot, server] to get there. `refund`
(M, K) gives that back in the first slot where the VM already runs.

A small episode's optimality gap is closed by dynamic programming over all (M + 1)^K placements.
"""

from collections.abc import Iterator

import numpy as np

from ...model.compiled import inner_kernel
from ...model.frame import Frame
from .servers import fill_set_rates, servers_of, sets_of

_MAX_WORK_PER_SLOT = 7_000_000  # placements times (M + K); it limits the memory
# For each limit on the total work, the gap above which the dynamic program is run. A work of 2e8
# takes about half a second.
_GAP_WORTH_CLOSING = {2e6: 0.0, 2e8: 9e-4, 1.5e9: 4e-3}
_MAX_STORED = 15_000_000  # steps times placements, 60 MB. Beyond, only the bound improves.


class Episode:
    """An episode's arrays, its incumbent `plan` with that plan's `value`, and its upper `bound`.

    Values here are totals over the episode, in weighted bit/s.

    Args:
        frames: the episode, of shape (steps, M, K). Of `hosted`, only the first step's is read.
        best_rates: (steps, M), each server's optimum if it had all users to itself.
    """

    def __init__(self, frames: Frame, best_rates: np.ndarray) -> None:
        assert frames.hosted is not None and frames.start_cost is not None
        self.shape = steps, num_servers, num_users = frames.shape
        self.servers, self.best_rates = servers_of(frames), np.array(best_rates)
        self.start_cost = np.array(frames.start_cost, order="C")
        self.refund = self.start_cost[0, :, None] * frames.hosted[0]
        self.plan, self.value = np.zeros((steps, num_users), np.int64), 0.0
        self.bound = float(best_rates.sum())
        self._plan_rates = np.zeros(steps)
        self._ahead = np.zeros((steps + 1, num_servers + 1, num_users))
        self._members = np.empty(num_users + 1, np.uint32)

    @property
    def gap(self) -> float:
        """How far the plan may be from the optimum, as a share of the bound."""
        return 1.0 - self.value / self.bound if self.bound > 0 else 0.0

    def paths(self, prices: np.ndarray) -> tuple[np.ndarray, float]:
        """The plan that the users would like at these prices, and what they would earn."""
        plan = np.empty_like(self.plan)
        return plan, best_paths(prices, self.start_cost, self.refund, self._ahead, plan)

    def rates(self, sets: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """The rates (rows, n) of sets (rows, n, K), with a row for each slot and server."""
        rates = np.empty(sets.shape[:2])
        gain, time, slow = self.servers
        fill_set_rates(gain[rows], time[rows], slow[rows], sets, self._members, rates)
        return rates

    def offer(self, plan: np.ndarray) -> None:
        """Improve the incumbent by copying those runs of slots in which `plan` is better."""
        rates = self._server_rates(sets_of(plan, self.shape[1])).sum(axis=1)
        plans, both_rates = np.array([self.plan, plan]), np.array([self._plan_rates, rates])
        choices = np.empty((len(plan), 2), np.int64)
        self.value = _splice(plans, both_rates, self.start_cost, self.refund, choices)
        self.plan, self._plan_rates = plans[0], both_rates[0]

    def reroute(self, user: int) -> None:
        """Give one user its best path, with all the others as they are in the best plan."""
        sets = sets_of(self.plan, self.shape[1])
        sets[..., user] = False
        without = self._server_rates(sets)
        sets[..., user] = True
        added = (self._server_rates(sets) - without)[..., None].copy()
        path, ahead = np.empty((len(sets), 1), np.int64), self._ahead[..., :1].copy()
        best_paths(added, self.start_cost, self.refund[:, user, None].copy(), ahead, path)
        if (path[:, 0] != self.plan[:, user]).any():
            plan = self.plan.copy()
            plan[:, user] = path[:, 0]
            self.offer(plan)

    def _server_rates(self, sets: np.ndarray) -> np.ndarray:
        return self.rates(sets.reshape(-1, 1, self.shape[2])).reshape(self.shape[:2])


@inner_kernel
def _splice(
    plans: np.ndarray,
    rates: np.ndarray,
    start_cost: np.ndarray,
    refund: np.ndarray,
    choices: np.ndarray,
) -> float:
    """Follow, slot by slot, the better of two plans, given what it costs to change over.

    The result replaces plans[0] and rates[0], and its value is returned. `choices` is scratch.
    """
    steps, num_users = plans.shape[1:]
    first = second = 0.0  # the best value so far, ending in either plan
    for slot in range(steps):
        before_first, before_second = first, second
        for which in range(2):
            from_first, from_second = before_first, before_second
            for user in range(num_users):
                place = plans[which, slot, user]
                if place and slot:
                    cost = start_cost[slot, place - 1]
                    from_first -= cost * (place != plans[0, slot - 1, user])
                    from_second -= cost * (place != plans[1, slot - 1, user])
                elif place:
                    cost = start_cost[0, place - 1] - refund[place - 1, user]
                    from_first, from_second = from_first - cost, from_second - cost
            choices[slot, which] = from_second > from_first
            first, second = second, max(from_first, from_second) + rates[which, slot]
    which = 1 if second > first else 0
    for slot in range(steps - 1, -1, -1):
        rates[0, slot] = rates[which, slot]
        for user in range(num_users):
            plans[0, slot, user] = plans[which, slot, user]
        which = choices[slot, which]
    return max(first, second)


@inner_kernel
def best_paths(
    prices: np.ndarray,
    start_cost: np.ndarray,
    refund: np.ndarray,
    ahead: np.ndarray,
    plan: np.ndarray,
) -> float:
    """Fill `plan` (steps, K) with the best paths, and return the sum of their values.

    ahead[slot, m, user], of shape (steps + 1, M + 1, K) with a last slot of zeros, becomes the best
    value from that slot on for a user who spends it on server m. For m = 0 it is that of a user
    who comes to the slot without a VM.
    """
    steps, num_servers, num_users = prices.shape
    for slot in range(steps - 1, -1, -1):
        free, free_later = ahead[slot, 0], ahead[slot + 1, 0]
        for user in range(num_users):
            free[user] = free_later[user]
        for server in range(num_servers):
            here, later = ahead[slot, server + 1], ahead[slot + 1, server + 1]
            price, cost = prices[slot, server], start_cost[slot, server]
            for user in range(num_users):
                here[user] = price[user] + max(later[user], free_later[user])
                if slot == 0:
                    here[user] += refund[server, user]
                free[user] = max(free[user], here[user] - cost)

    for slot in range(steps):
        for user in range(num_users):
            place, free_value = plan[slot - 1, user] if slot else 0, ahead[slot, 0, user]
            if not place or ahead[slot, place, user] < free_value:
                place = 0
                if free_value > ahead[slot + 1, 0, user]:
                    for server in range(num_servers):
                        if ahead[slot, server + 1, user] - start_cost[slot, server] == free_value:
                            place = server + 1
            plan[slot, user] = place
    total = 0.0
    for user in range(num_users):
        total += ahead[0, 0, user]
    return total


def close_the_gap(episode: Episode) -> Iterator[float]:
    """Find the optimum, if the episode is small and a gap remains. Yields after each slot."""
    steps, num_servers, num_users = episode.shape
    placements = (num_servers + 1) ** num_users
    work = placements * (num_servers + num_users)
    if work > _MAX_WORK_PER_SLOT or not any(
        steps * work <= most and episode.gap > gap for most, gap in _GAP_WORTH_CLOSING.items()
    ):
        return

    places = np.indices((num_servers + 1,) * num_users, np.int32).reshape(num_users, -1)
    bits = 1 << np.arange(num_users)
    set_numbers = [bits @ (places == server + 1) for server in range(num_servers)]
    all_sets = np.tile(np.arange(2**num_users)[:, None] & bits > 0, (num_servers, 1, 1))
    costs = np.c_[np.zeros(steps), episode.start_cost]
    stored = steps * placements <= _MAX_STORED

    # Backwards: the best value from each slot on, for each placement in it.
    ahead = np.empty((steps if stored else 0, placements), np.float32)
    value = np.zeros(placements)
    for slot in range(steps - 1, -1, -1):
        rates = episode.rates(all_sets, slice(slot * num_servers, (slot + 1) * num_servers))
        value = value + sum(map(np.take, rates, set_numbers))
        if stored:
            ahead[slot] = (value - value.max()) / episode.bound
        for _ in range(num_users if slot else 0):
            # Maximise over the first user's previous place, then rotate its axis to the end.
            by_place = value.reshape(num_servers + 1, -1)
            value = np.maximum(by_place, (by_place - costs[slot, :, None]).max(axis=0)).T.ravel()
        yield 1.0

    paid = _paid(costs[0] - np.c_[np.zeros(num_users), episode.refund.T])
    optimum = float((value - paid).max())
    if stored:
        plan = np.empty_like(episode.plan)
        for slot in range(steps):
            if slot:
                paid = _paid(costs[slot] * (np.arange(num_servers + 1) != plan[slot - 1, :, None]))
            plan[slot] = places[:, (ahead[slot] - paid / episode.bound).argmax()]
        episode.offer(plan)
    episode.bound = min(episode.bound, optimum)


def _paid(due: np.ndarray) -> np.ndarray:
    """What each placement costs, given what each user would pay in each place, (K, M + 1)."""
    paid = np.zeros(1)
    for each in due[::-1]:
        paid = np.add.outer(each, paid).ravel()
    return paid
