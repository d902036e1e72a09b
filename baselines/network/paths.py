"""The users' half of the priced episode: each user's best path through the servers.

A user is paid prices[slot, server, user] for every slot on a server, and pays start_cost[slot,
server] to get there. `refund` (M, K) gives that back in the first slot where the VM already runs.
"""

import numpy as np

from ...model.compiled import inner_kernel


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
