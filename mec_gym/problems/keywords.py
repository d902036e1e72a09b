"""The envs' keywords. Each is declared once, and the commands' flags follow from that."""

import math
from dataclasses import dataclass
from typing import Any

from ..model.checks import MAX_USERS, quantity, whole_number
from ..model.frame import DEFAULTS


@dataclass(frozen=True)
class Keyword:
    """A setting of an env.

    Attributes:
        name: as in `gym.make(id, name=...)`. Its flag is `--name`, with dashes.
        default: in SI units.
        help: what it means, in a sentence or two.
        unit: "s", "bit", "bit/s", or "" for a pure number.
        kind: `float` or `int` for a number, `str` for what a flag gives as text, and `object` for
            what only Python can give.
        least, most: the range of a number.
        positive: whether 0 is refused.
        in_scenario: whether the scenario's field of that name wins over the default.
        shapes_spaces: whether the observation or action space depends on it.
    """

    name: str
    default: Any
    help: str
    unit: str = ""
    kind: type = float
    least: float = 0
    most: float = math.inf
    positive: bool = False
    in_scenario: bool = False
    shapes_spaces: bool = False

    def checked(self, value: Any) -> Any:
        """The value as a Python number, or a ValueError that names the keyword."""
        if self.kind is int:
            return whole_number(self.name, value, int(self.least), int(min(self.most, 2**62)))
        if self.kind is not float:
            return value
        number = quantity(self.name, value, self.positive)
        if not self.least <= number <= self.most:
            raise ValueError(
                f"{self.name} must be between {self.least:g} and {self.most:g}, got {number:g}"
            )
        return number


SCENARIO = Keyword(
    "scenario",
    "paper",
    "How users and their links are drawn: a built-in scenario's name, or a TOML file.",
    kind=str,
)
NUM_USERS = Keyword(
    "num_users",
    10,
    "How many users there are (K).",
    kind=int,
    least=1,
    most=MAX_USERS,
    in_scenario=True,
    shapes_spaces=True,
)
DEGRADATION = Keyword(
    "degradation",
    DEFAULTS["degradation"],
    "How much VMs disturb each other (d): each further VM slows all by the factor 1 + d.",
    in_scenario=True,
)
DEADLINE = Keyword(
    "deadline",
    DEFAULTS["deadline"],
    "The length of a frame (T), within which users upload, compute and download.",
    unit="s",
    positive=True,
    in_scenario=True,
)
EPISODE_LENGTH = Keyword(
    "episode_length", 200, "The number of steps in an episode.", kind=int, least=1, most=10**15
)
UTILITY = Keyword(
    "utility", None, "Your own objective: a function of (frame, schedule).", kind=object
)
SHARED = (SCENARIO, NUM_USERS, DEGRADATION, DEADLINE, EPISODE_LENGTH)
