"""Close a small episode's gap by dynamic programming over all (M + 1)^K placements."""

from collections.abc import Iterator

import numpy as np

from .episode import Episode

_MAX_WORK_PER_SLOT = 7_000_000  # placements times (M + K); it limits the memory
# The more work in all, the wider a gap must be to be worth it. 2e8 takes about half a second.
_GAP_WORTH_CLOSING = {2e6: 0.0, 2e8: 9e-4, 1.5e9: 4e-3}
_MAX_STORED = 15_000_000  # steps times placements, 60 MB. Beyond, only the bound improves.


def close_the_gap(episode: Episode) -> Iterator[float]:
    """Find the optimum, if the episode is small and prices left a gap. Yields after each slot."""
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
    ahead, value = np.empty((steps * stored, placements), np.float32), np.zeros(placements)
    for slot in range(steps - 1, -1, -1):
        rates = episode.rates(all_sets, slice(slot * num_servers, (slot + 1) * num_servers))
        value = value + sum(map(np.take, rates, set_numbers))
        if stored:
            ahead[slot] = (value - value.max()) / episode.bound
        for _ in range(num_users if slot else 0):
            # The first user may have come from anywhere. It then becomes the last one.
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
