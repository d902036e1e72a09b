"""The scenarios that have a name."""

from collections.abc import Collection, Mapping

import numpy as np

from .harvest import HARVEST
from .network import NETWORK, NetworkScenario
from .scenario import CELL, PAPER, PAPER_LITERAL, SCENARIO_FIELDS, Scenario
from .tasks import TASKS

BUILT_IN: dict[str, Scenario | NetworkScenario] = {
    "paper": PAPER,
    "paper-literal": PAPER_LITERAL,
    "cell": CELL,
    "network": NETWORK,
    "harvest": HARVEST,
    "tasks": TASKS,
}


def refuse_unused_fields(
    scenario: Scenario, base: str, used: Collection[str], reasons: Mapping[str, str]
) -> None:
    """Raise if the scenario differs from the built-in `base` in a field that is not `used`."""
    for name in SCENARIO_FIELDS:
        is_set = not np.array_equal(getattr(scenario, name), getattr(BUILT_IN[base], name))
        if is_set and name not in used:
            reason = reasons.get(name, "this problem's frames do not contain that field")
            raise ValueError(
                f"The scenario sets {name}, which would have no effect: {reason}. Start from "
                f'the scenario "{base}", as in base = "{base}".'
            )
