"""Set a scenario's numbers by the names that they have in a file."""

from collections.abc import Collection, Mapping
from typing import Any

from ..files.units import DIMENSIONS, from_dbm
from ..model.checks import finite
from .network.scenario import NETWORK_FIELDS, REPLACED_BY, WHY_NOT, NetworkScenario
from .radio import CELL_ONLY, RADIO_NUMBERS, CellLink, Radio, unused_farthest
from .scenario import SCENARIO_FIELDS, Scenario

NUMBERS = tuple(
    name for name in DIMENSIONS if name in (*SCENARIO_FIELDS, *NETWORK_FIELDS, *RADIO_NUMBERS)
)


def number_of(scenario: Any, name: str) -> Any:
    """The value or distribution of `name` in the scenario or its radio, or None."""
    owner = getattr(scenario, "radio", None) if name in RADIO_NUMBERS else scenario
    return getattr(owner, name, None)


def own_values_of(scenario: Any) -> Mapping[str, Any]:
    """What the scenario gives for the `own_fields` of a problem, by name. A sampler gives none."""
    return scenario.own if isinstance(scenario, Scenario | NetworkScenario) else {}


def with_numbers(scenario: Any, numbers: Mapping[str, float], fields: Collection[str]) -> Any:
    """A copy of the scenario with these numbers, for a problem whose frames contain `fields`.

    Raises:
        ValueError: naming a number that is out of range, or that would have no effect.
    """
    # The radio comes last, once it is known which links still use it.
    for of_radio in (False, True):
        changes: dict[str, Any] = {
            name: value for name, value in numbers.items() if (name in RADIO_NUMBERS) == of_radio
        }
        for name in changes:
            if reason := why_unused(scenario, name, fields):
                raise ValueError(f"{name} would have no effect: {reason}")
        if changes:
            changes = {"radio": radio_with(scenario, changes)} if of_radio else changes
            scenario = scenario.replace(**changes)
    sets_power = "uplink_power_dbm" in numbers and "transmit_power" not in numbers
    if sets_power and isinstance(scenario, Scenario):
        return scenario.replace(transmit_power=from_dbm(numbers["uplink_power_dbm"]))
    return scenario


def radio_with(scenario: Scenario | NetworkScenario, numbers: Mapping[str, float]) -> Radio:
    """The scenario's radio with these numbers."""
    assert scenario.radio is not None
    if isinstance(scenario, NetworkScenario) and "nearest" in numbers:
        nearest = finite("nearest", numbers["nearest"])
        numbers = {**numbers, "farthest": unused_farthest(nearest)}
    return scenario.radio.replace(**numbers)


def why_unused(scenario: Any, name: str, fields: Collection[str] = SCENARIO_FIELDS) -> str:
    """Why the frames do not depend on this number. Empty if they do."""
    if isinstance(scenario, NetworkScenario):
        return _why_unused_in_network(scenario, name)
    if not isinstance(scenario, Scenario):
        return f"your {type(scenario).__name__} draws the frames itself"
    if name in SCENARIO_FIELDS:
        return "" if name in fields else "this problem's frames do not contain it"
    if name not in RADIO_NUMBERS:
        return "it belongs to the network"
    if scenario.radio is None:
        return 'no link of this scenario comes from a radio, as those of "cell" do'
    link = name.replace("_power_dbm", "_rate")
    if link == name:  # a number that both links share
        has_link = "uplink_rate" in fields or "downlink_rate" in fields
        return "" if has_link else "this problem's frames contain no link rates"
    if link not in fields:
        return f"this problem's frames contain no {link}"
    if not isinstance(getattr(scenario, link), CellLink):
        return f"{link} does not come from the radio"
    return ""


def _why_unused_in_network(scenario: NetworkScenario, name: str) -> str:
    if name in CELL_ONLY:
        return "the network's users move among the sites, with shadowing in place of fading"
    for places, replaced in REPLACED_BY.items():
        if name in replaced and getattr(scenario, places) is not None:
            return f"the scenario has {places} from a file"
    return "" if name in (*NETWORK_FIELDS, *RADIO_NUMBERS) else WHY_NOT[name]
