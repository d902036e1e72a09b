"""The scenarios that have a name."""

from .harvest import HARVEST
from .network import NETWORK, NetworkScenario
from .scenario import CELL, PAPER, PAPER_LITERAL, Scenario

BUILT_IN: dict[str, Scenario | NetworkScenario] = {
    "paper": PAPER,
    "paper-literal": PAPER_LITERAL,
    "cell": CELL,
    "network": NETWORK,
    "harvest": HARVEST,
}
