"""Online rules for the network: each sees one slot, and gives a placement.

A frame has shape (..., M, K), for M servers and K users. A placement has shape (..., K) and
contains integers: 0 for no VM, and m for a VM on server m, counted from 1.
"""

import numpy as np

from ...model.checks import check_size, quantity
from ...model.frame import Frame
from ...problems.network import network_shape
from .best_slot import best_slot
from .servers import start_costs

# Chosen by benchmarks/tune_hysteresis.py.
HYSTERESIS_SHARE = 0.15
NEVER_MIGRATE_SHARE = 0.12
MAX_RULE_USERS = 2_000


def nearest_server(frame: Frame) -> np.ndarray:
    """Give every user a VM on its nearest server, whatever the load and the start cost.

    Args:
        frame: one frame or a batch, of shape (..., M, K). Without `distance`, the fastest uplink
            counts as nearest.

    Returns:
        The placement, integers from 1 to M of shape (..., K).
    """
    network_shape(frame)
    remoteness = -frame.uplink_rate if frame.distance is None else frame.distance
    return remoteness.argmin(axis=-2) + 1


def random_placement(frame: Frame, seed: int | np.random.Generator | None = None) -> np.ndarray:
    """Give each user one of the M servers or none, all with the same probability.

    Args:
        frame: one frame or a batch, of shape (..., M, K).
        seed: a number, or one generator to pass again for a reproducible sequence.

    Returns:
        The placement, integers from 0 to M of shape (..., K).
    """
    num_servers, num_users = network_shape(frame)
    return np.random.default_rng(seed).integers(
        num_servers + 1, size=(*frame.shape[:-2], num_users)
    )


def myopic_network(frame: Frame) -> np.ndarray:
    """The placement that is best for this slot alone, with start costs paid in full.

    A VM has to earn its start cost within one slot, so this rule starts too few. Up to 10 users
    the slot's optimum is exact. Beyond, it is a local search from `frame.hosted`, with no proof.

    Args:
        frame: one frame or a batch, of shape (..., M, K), with `hosted` and `start_cost`, and at
            most 2,000 users.

    Returns:
        The placement, integers from 0 to M of shape (..., K).
    """
    return best_slot(frame, _costs("myopic_network", frame, 1.0))


def hysteresis(frame: Frame, share: float = HYSTERESIS_SHARE) -> np.ndarray:
    """The placement that is best for this slot, if only a share of each start cost is charged.

    A VM that starts now also serves later slots, which pay the rest. The search is that of
    `myopic_network`: exact up to 10 users, and local beyond.

    Args:
        frame: one frame or a batch, of shape (..., M, K), with `hosted` and `start_cost`, and at
            most 2,000 users.
        share: the share of the start cost that is charged. 0 ignores that cost, and 1 gives
            `myopic_network`. The default was tuned on the built-in scenario. Use a larger share if
            yours changes faster.

    Returns:
        The placement, integers from 0 to M of shape (..., K).
    """
    return best_slot(frame, _costs("hysteresis", frame, share))


def never_migrate(frame: Frame, share: float = NEVER_MIGRATE_SHARE) -> np.ndarray:
    """The hysteresis rule without migration: a running VM stays on its server or stops.

    A user whose VM has stopped may get a new one, on any server, from the next slot on.

    Args:
        frame: one frame or a batch, of shape (..., M, K), with `hosted` and `start_cost`, and at
            most 2,000 users.
        share: the share of the start cost that is charged, as in `hysteresis`. The default was
            tuned on the built-in scenario.

    Returns:
        The placement, integers from 0 to M of shape (..., K).
    """
    costs = _costs("never_migrate", frame, share)
    hosted = np.asarray(frame.hosted, np.bool_)
    costs[hosted.any(axis=-2, keepdims=True) & ~hosted] = np.inf
    return best_slot(frame, costs)


def _costs(rule: str, frame: Frame, share: float) -> np.ndarray:
    check_size(rule, network_shape(frame)[1], MAX_RULE_USERS, "nearest_server")
    return quantity("share", share) * start_costs(frame)
