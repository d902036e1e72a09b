"""The network's last steps, gathered into what the map shows."""

from collections.abc import Sequence

import numpy as np

from ...drawing.network_map import NetworkMap
from ..steps import Decision


def map_of(decisions: Sequence[Decision], objective: float | None) -> NetworkMap:
    """The map of the last of `decisions`, whose objective in bit/s is None before any step."""
    last = decisions[-1]
    hosted = last.frame.as_dict()["hosted"]
    servers, users = hosted.shape
    before = np.where(hosted.any(0), hosted.argmax(0) + 1, 0)
    placement = before if last.action is None else last.action
    started = (placement > 0) & (hosted[placement - 1, np.arange(users)] == 0)
    if objective is None:
        title = f"{users:,} users and {servers:,} server{'s' * (servers > 1)}, no placement yet"
    else:
        title = (
            f"{np.count_nonzero(placement):,} of {users:,} users have a VM, "
            f"{started.sum():,} just started: net rate {objective / 1e6:,.1f} Mbit/s"
        )
    positions, velocities = (
        np.stack([each.block.fields[name][each.index] for each in decisions])
        for name in ("position", "velocity")
    )
    sites, area = last.block.fields["sites"], last.block.fields["area"]
    return NetworkMap(title, sites, area, positions, velocities, placement, started)
