"""One episode of the network, with the best plan and the lowest bound found for it so far."""

import numpy as np

from ...model.compiled import inner_kernel
from ...model.frame import Frame
from .paths import best_paths
from .servers import fill_set_rates, servers_of, sets_of


class Episode:
    """Values here are totals over the episode, in weighted bit/s.

    Args:
        frames: of shape (steps, M, K). Of `hosted`, only the first step's is read.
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
        """Take over those stretches of time in which `plan` beats the best one."""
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
