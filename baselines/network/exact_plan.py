"""Close a small episode's gap by dynamic programming over all (M + 1)^K placements."""

from collections.abc import Iterator

import numpy as np

from .episode import Episode

_MAX_PLACEMENTS = 2**17
_MAX_STATES = 15_000_000  # steps times placements: 60 MB, and about a second
_FEW_STATES = 200_000  # so quick that any gap is worth closing
_WIDE_GAP = 1e-3


def close_the_gap(episode: Episode) -> Iterator[float]:
    """Prove the optimum, if the episode is small and prices left a gap. Yields after each slot."""
    steps, num_servers, num_users = episode.shape
    placements = (num_servers + 1) ** num_users
    enough = _WIDE_GAP if steps * placements > _FEW_STATES else 0.0
    if placements > _MAX_PLACEMENTS or steps * placements > _MAX_STATES or episode.gap <= enough:
        return

    places = np.indices((num_servers + 1,) * num_users).reshape(num_users, -1)
    bits = 1 << np.arange(num_users)
    set_numbers = [bits @ (places == server + 1) for server in range(num_servers)]
    all_sets = np.tile(np.arange(2**num_users)[:, None] & bits > 0, (num_servers, 1, 1))
    costs = np.c_[np.zeros(steps), episode.start_cost]

    # Backwards: the best value from each slot on, for each placement in it.
    ahead, value = np.empty((steps, placements), np.float32), np.zeros(placements)
    for slot in range(steps - 1, -1, -1):
        rates = episode.rates(all_sets, slice(slot * num_servers, (slot + 1) * num_servers))
        value = value + sum(map(np.take, rates, set_numbers))
        ahead[slot] = (value - value.max()) / episode.bound  # only to find the plan again
        for _ in range(num_users if slot else 0):
            # The first user may have come from anywhere. It then becomes the last one.
            by_place = value.reshape(num_servers + 1, -1)
            value = np.maximum(by_place, (by_place - costs[slot, :, None]).max(axis=0)).T.ravel()
        yield 1.0

    refund, users = np.c_[np.zeros(num_users), episode.refund.T], np.arange(num_users)
    plan = np.empty_like(episode.plan)
    for slot in range(steps):
        due = np.tile(costs[slot], (num_users, 1))
        if slot:
            due[users, plan[slot - 1]] = 0.0
        else:
            due -= refund
        paid = np.zeros(1)
        for each in due[::-1]:
            paid = np.add.outer(each, paid).ravel()
        if not slot:
            optimum = float((value - paid).max())
        plan[slot] = places[:, (ahead[slot] - paid / episode.bound).argmax()]
    episode.offer(plan)
    episode.bound = min(episode.bound, optimum)
