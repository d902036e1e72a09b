"""The task problem in hindsight: a Lagrangian bound, and a plan that starts from its solution."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...model.frame import Frame, arrays_of
from ...problems.tasks import TASKS
from ...problems.tasks.kernels import SERVER_FIELDS, TOLERANCE
from ...problems.tasks.queues import QUEUE_FIELDS
from .annealing import anneal, new_plan
from .bound import Relaxation
from .episode import Episode

MAX_PLAN_LINKS = 1_000_000  # steps x M x K of one episode
MAX_PLAN_DEADLINE = 200  # slots
_ROUNDS = 100  # of the subgradient method
_BOUND_TIME = 0.4  # the bound's share of the time, for progress bars
_TARGET_GAP = 0.002  # the optimality gap at which annealing stops
# Temperatures and the slack of a move, as shares of the mean deadline.
_LAST_TEMPERATURE, _FIRST_TEMPERATURE_RANGE, _SLACK = 0.015, (0.04, 0.3), 0.4
_TEMPERATURE_PER_GAP = 2.0  # a plan that is far from the bound needs larger changes
# In units of `Plan.work`. An episode gets the usual work, within the limits for each task.
_USUAL_WORK, _WORK_PER_TASK_RANGE = 100_000_000, (35_000, 80_000)
_FIRST_RUN_WORK = 0.05  # as a share of that work


class TaskPlanner:
    """The `Planner` of frames (..., steps, M, K) of the task problem."""

    def __init__(self, frames: Frame) -> None:
        TASKS.check_frame(frames)
        _check_episodes(frames)
        self._frames = frames
        self._plans = np.zeros((*frames.shape[:-2], frames.num_users), np.int64)
        self._costs, self._bounds = np.zeros(frames.shape[:-3]), np.zeros(frames.shape[:-3])

    def plan(self, index: tuple[int, ...], run: Callable[[Iterator[float]], None]) -> None:
        frames = self._frames[index]
        episode, steps = Episode.of(frames), frames.shape[0]
        search = _Search(episode)
        run(search.work())
        self._plans[index][episode.tasks["arrival"], episode.tasks["user"]] = search.choices
        per_step = frames.slot[0, 0] / steps
        self._costs[index], self._bounds[index] = search.cost * per_step, search.bound * per_step

    def results(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        proved = np.abs(self._costs - self._bounds) <= TOLERANCE * self._costs
        return self._plans, self._costs, self._bounds, proved

    @staticmethod
    def small_episode() -> Frame:
        bits = np.zeros((12, 1, 6))
        bits[0] = np.linspace(2e6, 5e6, 6)
        users = {"task_bits": bits, "cycles_per_bit": 300, "cpu_frequency": 1e9, "uplink_rate": 3e7}
        values: dict[str, Any] = TASKS.field_defaults | users | {"server_frequency": 3e9}
        for name, value in values.items():  # a full shape, as a user's field may have the same name
            values[name] = np.full(bits.shape[:-1] if name in SERVER_FIELDS else bits.shape, value)
        return Frame(**values)


class _Search:
    """The best plan and the best bound so far for one episode, with costs in slots."""

    def __init__(self, episode: Episode) -> None:
        self._episode, self.bound = episode, 0.0
        self.choices = np.zeros(len(episode.tasks), np.int64)
        self.cost = new_plan(episode, self.choices)[1]

    def work(self) -> Iterator[float]:
        """Improve the plan and the bound, and yield the share of the work that is done."""
        tasks = self._episode.tasks
        if not len(tasks):
            return
        relaxation = Relaxation(self._episode)
        for done in np.arange(_ROUNDS) / _ROUNDS:
            relaxation.improve(1 - done)
            self.bound = relaxation.bound
            yield _BOUND_TIME * done
        relaxation.finish()
        self.bound = relaxation.bound
        least, most = (len(tasks) * each for each in _WORK_PER_TASK_RANGE)
        work = min(max(_USUAL_WORK, least), most)
        # Under a light load the relaxation's plan is nearly optimal, so try a low temperature.
        for _ in self._anneal(relaxation.choices(), _LAST_TEMPERATURE, _FIRST_RUN_WORK * work):
            yield _BOUND_TIME
        gap = 1 - self.bound / self.cost if self.cost else 0.0
        temperature = np.clip(_TEMPERATURE_PER_GAP * gap, *_FIRST_TEMPERATURE_RANGE)
        for done in self._anneal(self.choices, temperature, work):
            yield _BOUND_TIME + (1 - _BOUND_TIME) * done

    def _anneal(
        self, choices: np.ndarray, first_temperature: float, work: float
    ) -> Iterator[float]:
        tasks, (plan, cost) = self._episode.tasks, new_plan(self._episode, choices)
        by_arrival, sweep = np.argsort(tasks["arrival"], kind="stable"), 0
        slots = float((tasks["due"] - tasks["arrival"]).mean())
        while True:
            if cost < self.cost:
                self.choices, self.cost = plan.placed["choice"].copy(), cost
            if (done := plan.work[0] / work) >= 1 or self.bound >= (1 - _TARGET_GAP) * self.cost:
                return
            yield done
            cooling = (_LAST_TEMPERATURE / first_temperature) ** done
            temperature = slots * first_temperature * cooling
            cost += anneal(self._episode, plan, by_arrival, sweep, temperature, _SLACK * slots)
            sweep += 1


def check_plan_size(links: int, deadline_slots: int) -> None:
    """Raise a ValueError for an episode that is too large for `plan_in_hindsight`."""
    if links > MAX_PLAN_LINKS:
        raise ValueError(
            f"The bound on tasks handles steps x servers x users up to {MAX_PLAN_LINKS:,}, got "
            f"{links:,}. Use shorter episodes, or fewer users."
        )
    if deadline_slots > MAX_PLAN_DEADLINE:
        raise ValueError(
            f"The bound on tasks handles a task_deadline of up to {MAX_PLAN_DEADLINE:,} slots, got "
            f"{deadline_slots:,}. Shorten task_deadline, or lengthen slot."
        )


def _check_episodes(frames: Frame) -> None:
    steps, num_servers, num_users = frames.shape[-3:]
    slots = np.floor(frames.task_deadline[..., 0, :] / frames.slot[..., :1] + TOLERANCE)
    slots = slots * (arrays_of(frames)["task_bits"][..., 0, :] > 0)
    check_plan_size(steps * num_servers * num_users, int(slots.max(initial=0)))
    if (slots + np.arange(steps)[:, None] >= steps).any():
        raise ValueError(
            "plan_in_hindsight needs a whole episode, which continues after every task's deadline"
        )
    if (frames.slot != frames.slot[..., :1, :1]).any():
        raise ValueError("plan_in_hindsight needs the same slot length in all frames of an episode")
    queues = (getattr(frames, name) for name in QUEUE_FIELDS)
    if any(each is not None and each[..., 0, :, :].any() for each in queues):
        raise ValueError(
            "plan_in_hindsight needs an episode of tasks that starts with empty queues"
        )
