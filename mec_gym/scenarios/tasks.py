"""The frames of the task problem: which users get a task in a slot, and the servers' speeds."""

from typing import Any

import numpy as np

from .distributions import Distribution, Uniform
from .fields import KNOWN_FIELDS, Field, FieldStream
from .noise import ARRIVALS, SERVER_SPEED, Noise
from .scenario import NOT_USED, Scenario
from .stream import Stream

ARRIVAL_PROBABILITY = Field(
    "arrival_probability",
    0.3,
    redraw="episode",
    most=1,
    help="The probability that a user gets a task in a slot.",
    symbol="lambda",
    meaning="probability of a new task, per user and slot",
)
TASK_DEADLINE = Field(
    "task_deadline",
    1.0,
    unit="s",
    help="The time after which an unfinished task is dropped.",
    symbol="tau",
    meaning="deadline of a task",
)
for _field in (ARRIVAL_PROBABILITY, TASK_DEADLINE):
    KNOWN_FIELDS.setdefault(_field.name, _field)

# The numbers of Tang and Wong.
TASKS = Scenario(
    uplink_rate=14e6,
    downlink_rate=NOT_USED,
    output_ratio=NOT_USED,
    service_rate=NOT_USED,
    task_bits=Uniform(2e6, 5e6),
    cycles_per_bit=297,
    cpu_frequency=2.5e9,
)


class TaskStream:
    """Draws fields that broadcast to (steps, envs, M, K). `task_bits` is 0 where no task arrives.

    Args:
        users: draws the users' fields, as for one server.
        probability: the value of `arrival_probability`.
        server_speed: a number, one for each server, or a distribution that is drawn once.
        num_servers: M.
        arrival_slots: tasks arrive only in this many slots at the start of an episode.
    """

    def __init__(
        self,
        users: Stream,
        probability: Any,
        server_speed: Any,
        num_servers: int,
        arrival_slots: int,
    ) -> None:
        self._users, self._server_speed = users, server_speed
        self._num_servers, self._arrival_slots = num_servers, arrival_slots
        values = {ARRIVAL_PROBABILITY.name: probability}
        self._probability = FieldStream([ARRIVAL_PROBABILITY], values, has_servers=False)

    def start(self, noise: Noise) -> None:
        """Begin an episode in each env."""
        self._users.start(noise)
        self._probability.start(noise)
        if isinstance(self._server_speed, Distribution):
            servers = noise.per_frame().per_site(self._num_servers)
            self._speeds = self._server_speed.draw(servers, SERVER_SPEED, {})
        else:
            self._speeds = np.asarray(self._server_speed, float)

    def draw(self, noise: Noise) -> dict[str, np.ndarray]:
        """The fields of the next `noise.steps` frames."""
        fields = self._probability.draw(noise) | self._users.draw(noise)
        arrives = noise.uniform(ARRIVALS) < fields[ARRIVAL_PROBABILITY.name]
        arrives[max(self._arrival_slots - noise.first_step, 0) :] = False
        fields["task_bits"] = fields["task_bits"] * arrives
        # Arrays with fewer axes are the same in all frames, and broadcast as they are.
        fields = {name: x[:, :, None] if x.ndim > 1 else x for name, x in fields.items()}
        return fields | {"server_speed": self._speeds} if self._speeds.ndim else fields
