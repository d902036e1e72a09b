"""An env's keywords, checked and with their defaults filled in."""

from dataclasses import dataclass, fields
from typing import Any

from ..model.checks import MAX_USERS, quantity, unknown, whole_number
from ..model.frame import DEFAULTS
from ..model.program import FIELDS
from ..scenarios import Sampler, Scenario, ScenarioLike, load_scenario
from ..scenarios.stream import SamplerStream, ScenarioStream

DEFAULT_USERS = {"rate": 10, "energy": 10, "queue": 8}
DEFAULT_DEGRADATION = {"rate": DEFAULTS["degradation"], "energy": 0.2, "queue": 0.1}
MAX_QUEUE_QUANTITY = 1e18


@dataclass(frozen=True)
class Traffic:
    load: float = 2e7  # bit/s, all users together
    buffer_bits: float = 2e6
    task_bits: float = 2e5

    def __post_init__(self) -> None:
        for name, least in (("load", 0), ("buffer_bits", 1), ("task_bits", 1)):
            value = quantity(name, getattr(self, name))
            if not least <= value <= MAX_QUEUE_QUANTITY:
                raise ValueError(
                    f"{name} must be between {least} and {MAX_QUEUE_QUANTITY:g}, got {value:g}"
                )
            object.__setattr__(self, name, value)
        if self.buffer_bits < self.task_bits:
            raise ValueError(
                f"buffer_bits ({self.buffer_bits:g}) must hold at least one task "
                f"(task_bits = {self.task_bits:g})"
            )


TRAFFIC_KEYWORDS = tuple(field.name for field in fields(Traffic))
KEYWORDS = ("scenario", "num_users", "degradation", "deadline", "episode_length")


@dataclass(frozen=True)
class EnvConfig:
    objective: str
    scenario: Scenario | Sampler
    num_users: int
    episode_length: int
    overrides: dict[str, float]  # degradation and deadline, where keywords give them
    traffic: Traffic | None

    def new_stream(self) -> ScenarioStream | SamplerStream:
        if not isinstance(self.scenario, Scenario):
            return SamplerStream(self.scenario, self.objective, self.overrides)
        changes: dict[str, Any] = {"num_users": self.num_users}
        if self.scenario.degradation is None:
            changes["degradation"] = DEFAULT_DEGRADATION[self.objective]
        return ScenarioStream(self.scenario.replace(**changes | self.overrides), self.objective)


def configure(
    objective: str,
    scenario: ScenarioLike,
    num_users: int | None = None,
    degradation: float | None = None,
    deadline: float | None = None,
    episode_length: int = 200,
    **traffic: float,
) -> EnvConfig:
    """Keywords win over the scenario, and the scenario over the objective's defaults."""
    if objective not in FIELDS:
        raise unknown("objective", objective, FIELDS)
    for name in traffic:
        if name not in TRAFFIC_KEYWORDS:
            raise unknown("keyword", name, KEYWORDS + TRAFFIC_KEYWORDS * (objective == "queue"))
        if objective != "queue":
            raise ValueError(f"{name} is a keyword of MecQueue-v0 only")
    loaded = load_scenario(scenario)
    if num_users is None:
        num_users = getattr(loaded, "num_users", None) or DEFAULT_USERS[objective]
    config = EnvConfig(
        objective=objective,
        scenario=loaded,
        num_users=whole_number("num_users", num_users, 1, MAX_USERS),
        episode_length=whole_number("episode_length", episode_length, 1, 10**15),
        overrides={
            name: quantity(name, value, positive=name == "deadline")
            for name, value in (("degradation", degradation), ("deadline", deadline))
            if value is not None
        },
        traffic=Traffic(**traffic) if objective == "queue" else None,
    )
    config.new_stream()  # refuses a scenario that does not fit
    return config
