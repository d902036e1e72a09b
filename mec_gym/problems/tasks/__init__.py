"""Indivisible tasks with queues, deadlines and a choice of server. See docs/tasks.md."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...drawing import Picture
from ...model.allocation import FEASIBLE, OBJECTIVE, Allocation
from ...model.frame import FRAME_FIELDS, Frame, check_is_frame, predeclare_field, server_of
from ...model.program import NO_PROGRAM
from ...model.sharing import refuse_degradation
from ...scenarios import NetworkScenario, Sampler, Scenario
from ...scenarios.built_in import refuse_unused_fields
from ...scenarios.noise import Noise
from ...scenarios.stream import Stream
from ...scenarios.tasks import ARRIVAL_PROBABILITY, TASK_DEADLINE, TaskStream
from ..actions import Servers
from ..base import EnvConfig, Problem
from ..features import Features, arranged
from ..judging import without_checks
from ..keywords import Keyword, check_links
from ..metrics import SHARE, Metric, Sums, Values, mean_of
from ..steps import Block, Decision, State, Step
from . import kernels, settings
from .kernels import SERVER_FIELDS, TASK, USER_FIELDS, SlotArrays, empty_state, play_slot
from .picture import picture_of
from .queues import FEATURES, HAS_TASK, PROBABILITY, QUEUE_FIELDS, observe_slot, queue_fields

_NO_RESULTS = "in the task problem, results take no time"
_BIBTEX = """@article{tang2020offloading,
  author  = {Tang, Ming and Wong, Vincent W. S.},
  title   = {Deep Reinforcement Learning for Task Offloading in Mobile Edge Computing Systems},
  journal = {IEEE Transactions on Mobile Computing},
  note    = {early access},
  year    = {2020}
}"""
_SHARE_OF_BOUND = Metric("score", "share of bound", limits=SHARE)

for _name in (*USER_FIELDS, *QUEUE_FIELDS, *SERVER_FIELDS):
    predeclare_field(_name, per_frame=_name in SERVER_FIELDS)


@dataclasses.dataclass(kw_only=True)
class _TaskBlock(Block):
    """A block whose frames show the state's list of tasks as fields for each user and server."""

    arrays: SlotArrays

    def frames(self, step: int | np.ndarray, env: int | slice | np.ndarray, state: State) -> Frame:
        return super().frames(
            step, env, state | queue_fields(state["tasks"].view(TASK), *self.shape[2:])
        )


class Tasks(Problem):
    """Offload indivisible tasks with deadlines to several servers, as in Tang and Wong's model.

    Each new task runs on its user's CPU or on a server, and is dropped if it misses its deadline.
    """

    name = "tasks"
    summary = (
        "Run each task on its user's CPU or on a server, for low delay and few missed deadlines."
    )
    bibtex = _BIBTEX
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {
        "MecTasks-v0": {"scenario": "tasks"},
        "MecTasksCrowded-v0": {
            "scenario": "tasks",
            "num_users": 30,
            "num_servers": 3,
            "server_frequency": 41.8e9 / 4,
            "sharing": "interference",
            "degradation": 0.2,
        },
    }
    keywords = settings.KEYWORDS
    refused: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("downlink_rate", "output_ratio"), _NO_RESULTS),
        "max_vms": "in the task problem, every task that reaches a server gets its user's VM",
        "deadline": "the task problem has a task_deadline, and a step lasts one slot",
        "service_rate": "in the task problem, a VM's speed follows from server_frequency",
        "weight": "in the task problem, all tasks count the same",
    }
    fields = (*(name for name in USER_FIELDS if name in FRAME_FIELDS), *SERVER_FIELDS)
    own_fields = (ARRIVAL_PROBABILITY, TASK_DEADLINE)
    kept_for_episode = (
        "cpu_frequency",
        "transmit_power",
        "capacitance",
        "degradation",
        "server_speed",
    )
    carried: tuple[str, ...] = QUEUE_FIELDS
    axes = ("num_users", "num_servers")
    features: Features = FEATURES
    action = Servers()
    has_masks = True
    supports_sharing = True
    further_reset_options = ("arrivals",)
    info_columns = (
        ("objective", OBJECTIVE, float),
        ("feasible", FEASIBLE, bool),
        ("arrived", kernels.ARRIVED, int),
        ("offloaded", kernels.OFFLOADED, int),
        ("total_delay", kernels.TOTAL_DELAY, float),
        ("total_energy", kernels.ENERGY, float),
    )
    objective = Metric("objective", "task cost (ms)", 1e3, 1, higher_is_better=False)
    quantity = "task cost"
    metrics: tuple[Metric, ...] = (
        objective,
        _SHARE_OF_BOUND,
        Metric("delay", "delay (ms)", 1e3, 1, higher_is_better=False),
        Metric("drop_rate", "dropped %", 100, 2, False, SHARE, is_rare=True),
        Metric("energy", "energy (mJ)", 1e3, 1, higher_is_better=False),
        Metric("offloaded_share", "offloaded %", 100, 1, limits=SHARE),
    )
    cdf_metric = Metric("delay", "delay of a task (ms)", 1e3, 1, higher_is_better=False)

    # Settings

    @property
    def settable(self) -> dict[str, Keyword]:
        return super().settable | settings.USER_KEYWORDS | self.keyword_named

    def posed_with(self, values: Mapping[str, Any]) -> Problem:
        check_links(values)
        settings.check_together(values)
        return self

    def least_episode_length(self, config: EnvConfig) -> int:
        return settings.longest_deadline(config.values) + 1

    def is_its_frame(self, frame: Frame) -> bool:
        """Whether `frame` has all fields of this problem. Users' problems may have only some."""
        return all(getattr(frame, name) is not None for name in self.frame_fields)

    def check_frame(self, frame: Frame, further: tuple[str, ...] = ()) -> None:
        """Raise unless `frame` is a frame or batch of this problem, with `further` fields too."""
        check_is_frame(frame)
        frame.require((*self.frame_fields, *further), self.name)
        if len(frame.shape) < 2 or not frame.shape[-2]:
            raise ValueError(f"A frame of tasks has shape (..., servers, users), got {frame.shape}")
        if server_of(frame).max_vms is not None:
            raise ValueError(f"This frame sets max_vms, but {self.refused['max_vms']}.")
        settings.check_deadlines(frame.task_deadline / frame.slot[..., None])

    # An episode

    def new_stream(self, config: EnvConfig) -> Stream:
        scenario = config.scenario
        if isinstance(scenario, NetworkScenario):
            raise ValueError(
                'The task problem has no moving users. Start from the scenario "tasks".'
            )
        if isinstance(scenario, Scenario):
            refuse_unused_fields(scenario, "tasks", self.frame_fields, self.refused)
            if scenario.degradation is not None and "sharing" not in config.given:
                refuse_degradation(config.server.sharing)
        arrival_slots = config.episode_length - settings.longest_deadline(config.values)
        return TaskStream(
            super().new_stream(config),
            config[ARRIVAL_PROBABILITY.name],
            config["server_speed"],
            config["num_servers"],
            arrival_slots,
        )

    def check_start_frame(self, config: EnvConfig, frame: Frame) -> None:
        raise ValueError(
            "The task problem takes no options['frame'], since an episode starts with empty "
            "queues. To choose the tasks, give options['arrivals']."
        )

    def fields_from_options(
        self, config: EnvConfig, num_envs: int, options: Mapping[str, Any]
    ) -> dict[str, np.ndarray]:
        bits = settings.checked_arrivals(options["arrivals"], config.values, num_envs)
        return {"task_bits": bits[:, :, None]}

    def state_at_reset(self, shape: tuple[int, ...], given: Mapping[str, np.ndarray]) -> State:
        state = super().state_at_reset(shape, given)
        others = {name: values for name, values in state.items() if name not in QUEUE_FIELDS}
        return others | {"tasks": empty_state(shape[0])}

    def new_block(
        self, config: EnvConfig, fields: dict[str, np.ndarray], shape: tuple[int, ...], noise: Noise
    ) -> Block:
        if isinstance(config.scenario, Sampler):
            settings.check_sampled(fields, config.values)
        arrays = SlotArrays.of(fields, shape)
        return _TaskBlock(fields, NO_PROGRAM, np.empty(0), shape, arrays=arrays)

    def observe(self, config: EnvConfig, block: Block, step: int, state: State) -> np.ndarray:
        assert isinstance(block, _TaskBlock)
        _, envs, num_servers, num_users = block.shape
        seen = np.empty((envs, num_users * num_servers * len(FEATURES)), np.float32)
        observe_slot(*block.arrays, step * envs, state["tasks"], seen)
        if self.features is FEATURES:
            return seen
        pairs = seen.reshape(envs, -1, len(FEATURES))
        return arranged(pairs, FEATURES, self.features).reshape(envs, -1)

    def keywords_shown(self, seen: np.ndarray) -> dict[str, tuple[float, float]]:
        shown = super().keywords_shown(seen)
        if (column := self.column_of(PROBABILITY)) is not None:
            shown[PROBABILITY.name] = float(seen[..., column].min()), float(seen[..., column].max())
        return shown

    def allowed(self, users: np.ndarray) -> np.ndarray:
        allowed = np.ones((*users.shape[:-2], users.shape[-2] + 1), np.bool_)
        if (column := self.column_of(HAS_TASK)) is not None:
            allowed[..., 1:] = users[..., column] > 0.5
        return allowed

    @without_checks
    def judge(
        self, config: EnvConfig, block: Block, rows: np.ndarray, state: State, actions: np.ndarray
    ) -> Step:
        assert isinstance(block, _TaskBlock)
        outcomes = np.zeros((len(rows), kernels.ENERGY + 1))
        shape = 2, len(rows), config.num_users
        amounts, counts = np.zeros(shape), np.zeros(shape, np.int64)
        curve, results = block.program.server.curve, (outcomes, amounts, counts)
        tasks = play_slot(*block.arrays, curve, rows, state["tasks"], actions, *results)
        details = {
            "cost": amounts[0],
            "bits": amounts[1],
            "finished": counts[0],
            "dropped": counts[1],
        }
        return Step(outcomes, details, {"tasks": tasks})

    def actions_in_effect(self, block: Block, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
        assert isinstance(block, _TaskBlock)
        return actions * (block.arrays.users[kernels.BITS, rows] > 0)

    def rewards_by_user(self, config: EnvConfig, info: Mapping[str, Any]) -> np.ndarray:
        return 0.0 - info["cost"] / (config.num_users * config["slot"])

    def allocate(self, frame: Frame, schedule: ArrayLike) -> Allocation:
        raise ValueError(
            "The task problem has no allocation for one frame, as a frame does not list all tasks "
            "in the system. To try an action, step a copy of the env."
        )

    def picture(self, config: EnvConfig, decisions: Sequence[Decision]) -> Picture:
        return picture_of(config, decisions[-1])

    # Results

    def main_metric(self, config: EnvConfig) -> Metric:
        return _SHARE_OF_BOUND

    def record(self, config: EnvConfig, frames: Frame | None, step: Step) -> dict[str, np.ndarray]:
        recorded = self.info_of(step, [name for name, _, _ in self.info_columns])
        for name in step.details.keys() & {"finished", "dropped"}:
            recorded[name] = step.details[name].sum(axis=1)
        return self._with_details(recorded, step)

    def cdf_values(self, config: EnvConfig, step: Step) -> tuple[np.ndarray, np.ndarray]:
        """Return the delays of the tasks that end in this step, and the index of each one's env.

        The delay of a dropped task is infinite.
        """
        tasks = step.state["tasks"].view(TASK)
        ended = np.nonzero(tasks["status"] > kernels.ACTIVE)
        is_finished = tasks["status"][ended] == kernels.FINISHED
        return np.where(is_finished, tasks["age"][ended] * config["slot"], np.inf), ended[0]

    def per_frame(self, values: Values, best: Values) -> dict[str, np.ndarray]:
        return {"bound": best["bound"]}  # it bounds the episode's mean, not each single step

    def measure(self, values: Values, best: Values) -> dict[str, Sums]:
        totals = {name: array.sum(axis=1) for name, array in values.items()}
        measured = {"score": (best["bound"].sum(axis=1), totals["objective"])}
        if "arrived" in totals:  # a subclass's judge may give other entries
            arrived = totals["arrived"]
            measured["objective"] = totals["objective"], arrived
            measured["delay"] = totals["total_delay"], totals["finished"]
            measured["drop_rate"] = totals["dropped"], arrived
            measured["energy"] = totals["total_energy"], arrived
            measured["offloaded_share"] = totals["offloaded"], arrived
        return self._with_means({"objective": mean_of(values["objective"])} | measured, values)


TASKS = Tasks()
