"""Warn about likely mistakes in a scenario: a wrong unit, or two powers that disagree."""

import dataclasses
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from ..files.plausible import UnitWarning, warn_if_implausible
from ..files.units import from_dbm
from .distributions import Distribution
from .network import NetworkScenario
from .radio import CellLink
from .scenario import Scenario

_ROUNDING = 0.025  # so that 23 dBm counts as 0.2 W


def check_units(scenario: Any, overridden: Collection[str]) -> None:
    """Warn of implausible numbers in a scenario and its radio, unless its file has done so."""
    if not isinstance(scenario, Scenario | NetworkScenario) or scenario.is_from_file:
        return
    for part in filter(None, (scenario, scenario.radio)):
        for name in (field.name for field in dataclasses.fields(part)):
            if name not in overridden:
                warn_if_implausible(name, _sizes(getattr(part, name)))


def check_transmit_power(scenario: Any) -> None:
    """Warn if the energy and the uplink's rate are computed from different transmit powers."""
    if not isinstance(scenario, Scenario) or not isinstance(scenario.uplink_rate, CellLink):
        return
    dbm = scenario.uplink_rate.radio.uplink_power_dbm
    watts, same = np.unique(_sizes(scenario.transmit_power)), from_dbm(dbm)
    if not np.allclose(watts, same, rtol=_ROUNDING, atol=0):
        given = " to ".join(dict.fromkeys(f"{each:g}" for each in watts[[0, -1]]))
        warnings.warn(
            f"The uplink's rate follows from the radio's uplink_power_dbm = {dbm:g}, which is "
            f"{same:.3g} W, but its energy from transmit_power = {given} W. They are one "
            f"quantity: set transmit_power = {same:.3g}, or change uplink_power_dbm.",
            UnitWarning,
            stacklevel=2,
        )


def _sizes(value: Any) -> Any:
    """The numbers that say how large a field's values are."""
    if isinstance(value, Distribution):
        return value.sizes
    return value if isinstance(value, float | np.ndarray) else ()
