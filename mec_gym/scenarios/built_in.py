"""The scenarios that have a name."""

from . import scenario
from .network import NETWORK, NetworkScenario

BUILT_IN: dict[str, scenario.Scenario | NetworkScenario] = {**scenario.BUILT_IN, "network": NETWORK}
