"""A lower bound on the cost of every plan for a known episode, by Lagrangian relaxation.

For one server and slot, let x[k, n] be 1 if the VM of user k runs as one of exactly n. That n is
the server's *load level*. With y[n] = sum(x[:, n]) / n, every plan has sum(y) <= 1 and
x[k, n] <= y[n]. The Lagrange multiplier of the first constraint is the server's price, and those of
the others are the users' prices. Without the constraints the users are independent: see
`user_program.py`.

Identical servers share their multipliers, since some optimal multipliers are symmetric.
"""

import numpy as np

from .episode import Episode
from .user_program import Prices, solve_users

_SINGLE_LEVELS, _LEVEL_RATIO = 10, 1.2  # larger numbers of VMs share a level with their neighbours
_SERVER_PRICE_STEP, _USER_PRICE_STEP = 0.5, 0.5
_PARTS_PER_SLOT, _LEAST_PARTS, _FINER = 1.5, 31, 8


class Relaxation:
    """The multipliers of one episode, and the best bound that they have given.

    Attributes:
        bound: the lower bound on the cost of any plan, in slots.
    """

    def __init__(self, episode: Episode) -> None:
        self._episode, (num_servers, steps, sizes) = episode, episode.cycles.shape
        groups: dict[bytes, list[int]] = {}
        for server in range(num_servers):
            groups.setdefault(episode.cycles[server].tobytes(), []).append(server)
        self._groups = list(groups.values())
        self._servers = np.array([[len(each)] for each in self._groups])
        self._fewest, self._most = _levels(sizes - 1)
        representatives = [each[0] for each in self._groups]
        self._cycles = np.ascontiguousarray(episode.cycles[representatives][..., self._fewest])
        self._server_prices = np.zeros((len(self._groups), steps))
        shape = (len(episode.offsets) - 1, *self._cycles.shape)
        self._user_prices, self._usage = np.zeros((2, *shape), np.float32)
        self._offloads = np.zeros((len(episode.tasks), 2), np.int64)
        slots = episode.tasks["due"] - episode.tasks["arrival"]
        self._parts = max(round(_PARTS_PER_SLOT * slots.max(initial=0)), _LEAST_PARTS)
        self.bound = 0.0

    def improve(self, step: float) -> None:
        """Move the multipliers along a subgradient. `step` is from 0 to 1."""
        sizes = self._solve(self._parts)
        levels_used = self._usage.sum(axis=0) / sizes
        excess = levels_used.sum(axis=-1) / self._servers - 1
        excess /= np.sqrt(np.square(excess).mean(axis=-1, keepdims=True)).clip(1)
        scale = 1 + self._server_prices.mean(axis=-1, keepdims=True)
        self._server_prices = np.maximum(
            self._server_prices + _SERVER_PRICE_STEP * step * scale * excess, 0
        )
        self._usage -= levels_used.astype(np.float32)
        self._user_prices += np.float32(_USER_PRICE_STEP * step) * self._usage
        np.maximum(self._user_prices, 0, out=self._user_prices)

    def finish(self) -> None:
        """Raise the bound by a finer rounding of the tasks' progress."""
        self._solve(_FINER * self._parts)

    def choices(self) -> np.ndarray:
        """A plan from the users' last solutions. Identical servers take their tasks in turn."""
        (group_of, upload_end), cycles = self._offloads.T, self._episode.tasks["cycles"]
        order, choices = np.lexsort((cycles, upload_end)), np.zeros(len(upload_end), np.int64)
        for group, servers in enumerate(self._groups):
            own = order[group_of[order] == group]
            choices[own] = 1 + np.resize(servers, len(own))
        return choices

    def _solve(self, parts: int) -> np.ndarray:
        """Solve each user's problem. Returns how many VMs share the price at each level."""
        shared = self._server_prices[..., None] - self._user_prices.sum(axis=0, dtype=np.float64)
        sizes = np.where(shared > 0, self._most, self._fewest)  # the one with the lower price
        prices = Prices(self._cycles, shared / sizes, self._user_prices)
        self._usage[:] = 0
        costs = solve_users(self._episode, prices, parts, self._usage, self._offloads)
        self.bound = max(self.bound, costs - float((self._servers * self._server_prices).sum()))
        return sizes


def _levels(num_users: int) -> tuple[np.ndarray, np.ndarray]:
    """The fewest and the most VMs of each level. Together they cover 1 to `num_users`."""
    fewest = list(range(1, min(_SINGLE_LEVELS, num_users) + 1))
    while (following := max(int(_LEVEL_RATIO * fewest[-1]), fewest[-1] + 1)) <= num_users:
        fewest.append(following)
    return np.array(fewest), np.array([*fewest[1:], num_users + 1]) - 1
