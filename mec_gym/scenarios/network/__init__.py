"""The network's scenario: several sites, users that move, shadowed links and changing jobs.

Attributes:
    MAX_SERVERS: the most servers that a network may have.
    NETWORK_FIELDS: the names of `NetworkScenario`'s arguments.
"""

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
