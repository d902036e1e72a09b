"""The queue problem, in which work that is not served waits for a later frame. See docs/envs.md."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...drawing import Picture
from ...drawing.timeline import Timeline
from ...model.allocation import Allocation, run_kernel
from ...model.frame import Frame
from ...model.program import DEADLINE, HIGH, LOW, VALUE, Fields, Program, new_program
from ...scenarios.noise import ARRIVALS, Noise
from .. import features as seen
from .. import keywords as shared
from ..base import EnvConfig, Problem
from ..features import Feature, fill_feature, scaled
from ..judging import solves_the_program
from ..keywords import Keyword
from ..metrics import SHARE, Metric, Sums, Values, mean_of
from ..steps import Block, Decision, State, Step
from .kernels import admit, poisson_quantiles, queue_outcomes

_MOST = 1e18
_BACKLOG, _BUFFER_FILL = Feature("backlog", 1e5), Feature("buffer_fill")
_TRAFFIC = Feature("load_per_user", 1e6), Feature("buffer_bits", 1e6), Feature("task_bits", 1e5)
_TOTALS = {"served": "bits", "arrived": "arrived", "dropped": "dropped"}  # sums over users
COST = Metric("cost", "cost (weighted Mbit)", 1e-6, 3, higher_is_better=False)


class Queue(Problem):
    """Keep the users' queues short, while tasks arrive at random and unserved bits wait.

    In each frame, the value of a bit is its user's weight, and a user can offload at most its
    backlog.
    """

    name = "queue"
    summary = "Keep queues short, while tasks arrive at random and unserved bits wait."
    env_ids: ClassVar[Mapping[str, Mapping[str, Any]]] = {"MecQueue-v0": {"scenario": "cell"}}
    keywords = (
        shared.SCENARIO,
        dataclasses.replace(shared.NUM_USERS, default=8),
        shared.DEGRADATION,
        shared.DEADLINE,
        shared.EPISODE_LENGTH,
        Keyword(
            "load",
            2e7,
            "The mean arrival rate of work, summed over all users.",
            "bit/s",
            most=_MOST,
            meaning="arriving load of all users",
            table_symbol="Lambda",
        ),
        Keyword(
            "buffer_bits",
            2e6,
            "The size of each user's buffer.",
            "bit",
            least=1,
            most=_MOST,
            meaning="size of a user's buffer",
            table_symbol="Q_max",
        ),
        Keyword(
            "task_bits",
            2e5,
            "The size of an arriving task.",
            "bit",
            least=1,
            most=_MOST,
            meaning="size of a task",
            table_symbol="L",
        ),
    )
    supports_sharing = True
    carried = ("backlog",)
    kept_for_episode = ("service_rate", "output_ratio", "weight")
    features = (
        *(seen.WEIGHT, seen.AIRTIME, seen.SERVICE_RATE, _BACKLOG),
        *(seen.DEGRADATION, seen.DEADLINE, _BUFFER_FILL, *_TRAFFIC),
    )
    planes = (*Problem.planes, "backlog")
    objective = Metric("objective", "Mbit", 1e-6, 3)
    quantity = "weighted service"
    metrics = (
        COST,
        Metric("delay", "delay (ms)", 1e3, 1, higher_is_better=False),
        Metric("drop_rate", "dropped %", 100, 2, False, SHARE, is_rare=True),
        Metric("throughput", "Mbit/s", 1e-6, 2),
    )

    def program(self, fields: Fields, shape: tuple[int, ...]) -> Program:
        """Build the linear program, in which each user's backlog is its upper bound hi.

        A block's fields have no backlog yet, so a block's program is that of empty queues.
        """
        given = {VALUE: fields["weight"], HIGH: fields.get("backlog", 0.0), LOW: 0.0}
        return new_program(fields, shape, LOW + 1, given)

    def solve(
        self, program: Program, rows: np.ndarray, schedules: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return run_kernel(queue_outcomes, 20, program.arrays, rows, schedules)

    def posed_with(self, values: Mapping[str, Any]) -> Problem:
        if values["buffer_bits"] < values["task_bits"]:
            raise ValueError(
                f"buffer_bits ({values['buffer_bits']:g}) must hold at least one task "
                f"(task_bits = {values['task_bits']:g})"
            )
        return self

    def check_start_frame(self, config: EnvConfig, frame: Frame) -> None:
        super().check_start_frame(config, frame)
        if frame.backlog is not None and frame.backlog.max() > config["buffer_bits"]:
            raise ValueError(
                f"options['frame'] has a backlog above buffer_bits ({config['buffer_bits']:g})"
            )

    def new_block(
        self, config: EnvConfig, fields: dict[str, np.ndarray], shape: tuple[int, ...], noise: Noise
    ) -> Block:
        block = super().new_block(config, fields, shape, noise)
        users, task_bits = block.observations.reshape(*shape, -1), config["task_bits"]
        traffic = config["load"] / config.num_users, config["buffer_bits"], task_bits
        for feature, value in zip(_TRAFFIC, traffic, strict=True):
            if (column := self.column_of(feature)) is not None:
                logarithm = math.log(value) if value else -math.inf
                users[..., column] = scaled(logarithm, self.features[column].offset)
        tasks_per_second = config["load"] / (config.num_users * task_bits)
        uniforms = noise.uniform(ARRIVALS).reshape(-1, config.num_users)
        tasks = poisson_quantiles(uniforms, tasks_per_second * block.program.shared[DEADLINE])
        return dataclasses.replace(block, fields=fields | {"arrived": tasks * task_bits})

    def _block_of(self, frames: Frame) -> Block:
        block = super()._block_of(frames)
        block.fields["arrived"] = np.zeros(frames.shape)  # a frame does not tell what arrives next
        return block

    def observe(self, config: EnvConfig, block: Block, step: int, state: State) -> np.ndarray:
        users, backlog = block.observations[step].reshape(*block.shape[1:], -1), state["backlog"]
        users = users.copy()
        if (column := self.column_of(_BACKLOG)) is not None:
            fill_feature(backlog, self.features[column].offset, column, users)
        if (column := self.column_of(_BUFFER_FILL)) is not None:
            users[..., column] = backlog / config["buffer_bits"]
        return users.reshape(len(users), -1)

    def keywords_shown(self, seen: np.ndarray) -> dict[str, tuple[float, float]]:
        shown, users = super().keywords_shown(seen), seen.shape[-2]
        if (column := self.column_of(_TRAFFIC[0])) is not None:
            low, high = self.features[column].span(seen[..., column])
            shown["load"] = low * users, high * users
        return shown

    @solves_the_program
    def judge(
        self, config: EnvConfig, block: Block, rows: np.ndarray, state: State, actions: np.ndarray
    ) -> Step:
        terms, shared = (planes.take(rows, axis=1) for planes in block.program)
        program = Program(terms, shared).under(block.program.server)
        program.terms[HIGH] = state["backlog"]
        bits, outcomes = self.solve(program, np.arange(len(rows)), actions)
        arrived = block.fields["arrived"].take(rows, axis=0)
        left, dropped, backlog = np.empty(bits.shape), np.empty(bits.shape), np.empty(bits.shape)
        admit(program.terms, bits, arrived, config["buffer_bits"], left, dropped, backlog, outcomes)
        details = {"bits": bits, "backlog": left, "arrived": arrived, "dropped": dropped}
        return Step(outcomes, details, {"backlog": backlog})

    def main_metric(self, config: EnvConfig) -> Metric:
        return COST

    def record(self, config: EnvConfig, frames: Frame | None, step: Step) -> dict[str, np.ndarray]:
        assert frames is not None
        details, cost = step.details, -step.reward * config.num_users * config["buffer_bits"]
        recorded = {"objective": step.objective, "cost": cost}
        if details.keys() >= {"backlog", *_TOTALS.values()}:  # a subclass's judge may give others
            at_start = (details["backlog"] + details["bits"]).sum(axis=1)
            recorded |= {"duration": frames.deadline, "bit_seconds": at_start * frames.deadline}
            recorded |= {name: details[detail].sum(axis=1) for name, detail in _TOTALS.items()}
        return self._with_details(recorded, step)

    def per_frame(self, values: Values, best: Values) -> dict[str, np.ndarray]:
        return {}  # the reference had other backlogs, so single frames cannot be compared

    def measure(self, values: Values, best: Values) -> dict[str, Sums]:
        totals = {name: array.sum(axis=1) for name, array in values.items()}
        measured = {"cost": mean_of(values["cost"])}
        if "bit_seconds" in totals:
            admitted = totals["arrived"] - totals["dropped"]
            measured["delay"] = totals["bit_seconds"], admitted  # Little's law
            measured["drop_rate"] = totals["dropped"], totals["arrived"]
            measured["throughput"] = totals["served"], totals["duration"]
        return self._with_means(measured, values)

    def picture(self, config: EnvConfig, decisions: Sequence[Decision]) -> Picture:
        picture, backlog = super().picture(config, decisions), decisions[-1].frame.backlog
        if not isinstance(picture, Timeline):
            return picture
        return dataclasses.replace(picture, backlog=backlog, buffer_bits=config["buffer_bits"])


QUEUE = Queue()


def allocate_queue(frame: Frame, schedule: ArrayLike) -> Allocation:
    """Serve as many weighted bits of the backlog as a given set of users can.

    Args:
        frame: one frame or a batch, with `backlog`.
        schedule: 1 for each user who gets a VM, else 0. Its batch axes broadcast with the frame's.

    Returns:
        The best `Allocation`. Its objective is the weighted bits served in the frame.
    """
    return QUEUE.allocate(frame, schedule)
