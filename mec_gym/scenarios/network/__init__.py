"""The network's scenario: several sites, users that move, shadowed links and changing jobs."""

from .places import Sites, Tracks
from .scenario import MAX_SERVERS, NETWORK, NETWORK_FIELDS, NetworkScenario
from .stream import NetworkStream

__all__ = [
    "MAX_SERVERS",
    "NETWORK",
    "NETWORK_FIELDS",
    "NetworkScenario",
    "NetworkStream",
    "Sites",
    "Tracks",
]
