"""The keywords of the task problem, and the checks on them and on given arrivals."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...model.checks import about, quantities
from ...model.sharing import EQUAL
from ...scenarios.distributions import Distribution
from .. import keywords as shared
from ..keywords import DrawnKeyword, Keyword
from .kernels import TOLERANCE

MAX_DEADLINE_SLOTS = 1_000
_MOST = 1e18

KEYWORDS = (
    dataclasses.replace(shared.SCENARIO, default="tasks"),
    dataclasses.replace(shared.NUM_USERS, default=50),
    dataclasses.replace(shared.NUM_SERVERS, default=5),
    dataclasses.replace(shared.EPISODE_LENGTH, default=110),
    dataclasses.replace(shared.SHARING, default=EQUAL),
    shared.DEGRADATION,
    Keyword(
        "slot",
        0.1,
        "The length of a step.",
        "s",
        positive=True,
        plausible=(1e-5, 9.999),
        meaning="length of a slot",
        table_symbol="Delta",
    ),
    Keyword(
        "drop_penalty",
        2.0,
        "The cost of a dropped task, as a multiple of its deadline.",
        most=_MOST,
        meaning="cost of a dropped task, in deadlines",
        table_symbol="C",
    ),
    Keyword(
        "energy_price",
        0.0,
        "The cost of a user's energy, in seconds per joule.",
        "s/J",
        most=_MOST,
        meaning="price of a user's energy",
        table_symbol="beta",
    ),
    Keyword(
        "server_frequency",
        41.8e9,
        "The CPU cycles per second of a VM that runs alone.",
        "Hz",
        most=_MOST,
        positive=True,
        plausible=(1e7, 1e15),
        meaning="CPU frequency of a VM that runs alone",
        table_symbol="f_VM",
    ),
    DrawnKeyword(
        "server_speed",
        1.0,
        "A factor by which each server's CPU frequency is multiplied.",
        most=_MOST,
        positive=True,
        meaning="speed factor of a server",
        table_symbol="s",
    ),
)
# The scenario's numbers, which here also take a distribution or one number for each user.
USER_KEYWORDS = {
    name: DrawnKeyword.like(shared.SCENARIO_NUMBERS[name])
    for name in (
        *("task_bits", "cycles_per_bit", "cpu_frequency"),
        *("uplink_rate", "transmit_power", "capacitance"),
    )
}


def _range_of(name: str, values: Mapping[str, Any]) -> tuple[float, float]:
    """The smallest and the largest value of a keyword. Raises if it has no upper limit."""
    value = values[name]
    least, most = (
        value.support if isinstance(value, Distribution) else (np.min(value), np.max(value))
    )
    if math.isinf(most):
        raise ValueError(
            f"{name} needs a distribution with a largest value, such as Uniform or Choice, "
            f"got {type(value).__name__}"
        )
    return least, most


def longest_deadline(values: Mapping[str, Any]) -> int:
    """The longest possible deadline in slots. Raises if `task_deadline` does not fit `slot`."""
    (shortest, longest), slot = _range_of("task_deadline", values), values["slot"]
    if shortest / slot + TOLERANCE < 1:
        raise ValueError(
            f"task_deadline ({shortest:g} s) must be at least one slot (slot = {slot:g} s)"
        )
    if (slots := longest / slot + TOLERANCE) >= MAX_DEADLINE_SLOTS + 1:
        raise ValueError(
            f"task_deadline must be at most {MAX_DEADLINE_SLOTS:,} slots, but {longest:g} s are "
            f"{slots:,.6g} slots of {slot:g} s. Shorten task_deadline, or lengthen slot."
        )
    return math.floor(slots)


def check_together(values: Mapping[str, Any]) -> None:
    """Raise a ValueError if the values of the keywords are incompatible."""
    _range_of("arrival_probability", values)
    slots, steps = longest_deadline(values), values["episode_length"]
    if steps <= slots:
        raise ValueError(
            f"episode_length ({steps:,}) must be above the longest task_deadline ({slots:,} "
            f"slots), because no task arrives in an episode's last {slots:,} slots"
        )
    speed, num_servers = values["server_speed"], values["num_servers"]
    if isinstance(speed, tuple) and len(speed) != num_servers:
        raise ValueError(
            f"server_speed lists {len(speed):,} servers, but num_servers is {num_servers:,}"
        )
    if isinstance(speed, Distribution) and speed.redraw == "frame":
        raise ValueError('server_speed lasts for the episode, so it cannot have redraw="frame"')


def check_sampled(fields: Mapping[str, np.ndarray], values: Mapping[str, Any]) -> None:
    """Raise if a sampler sets what only a keyword may set, or gives a value out of range."""
    for name in ("slot", "drop_penalty", "energy_price"):
        if (fields[name] != values[name]).any():
            raise ValueError(f"A sampler cannot set {name}. Give it to the env as a keyword.")
    if (largest := fields["arrival_probability"].max()) > 1:
        raise ValueError(f"The sampler's arrival_probability must be at most 1, got {largest:g}")
    most = longest_deadline(values)
    with about("In the sampler's frames, whose deadlines cannot be longer than the env's"):
        check_deadlines(fields["task_deadline"] / values["slot"], most)


def check_deadlines(slots: np.ndarray, most: int = MAX_DEADLINE_SLOTS) -> None:
    """Raise unless each of these deadlines, in slots, rounds down to between 1 and `most`."""
    if not ((slots + TOLERANCE >= 1) & (slots + TOLERANCE < most + 1)).all():
        raise ValueError(
            f"task_deadline must be from 1 to {most:,} slots, "
            f"got {slots.min():g} to {slots.max():g}"
        )


def checked_arrivals(arrivals: Any, values: Mapping[str, Any], num_envs: int) -> np.ndarray:
    """The bits of `options["arrivals"]` as a new array (envs, steps, K), or a ValueError."""
    name, shape = "options['arrivals']", (values["episode_length"], values["num_users"])
    bits = quantities(name, arrivals)
    if bits.shape not in (shape, (num_envs, *shape)):
        wanted = f"(episode_length, num_users) = {shape}"
        if num_envs > 1:
            wanted += f", or {(num_envs, *shape)} with one episode for each env"
        raise ValueError(f"{name} must have the shape {wanted}, got {bits.shape}")
    bits, slots = np.broadcast_to(bits, (num_envs, *shape)), longest_deadline(values)
    if len(late := np.argwhere(bits[:, -slots:])):
        raise ValueError(
            f"{name} has a task in slot {shape[0] - slots + late[0, 1]:,}, but none may arrive in "
            f"the last {slots:,} slots, from slot {shape[0] - slots:,} on, as it could outlast "
            "the episode. Add rows of zeros, and raise episode_length."
        )
    return bits
