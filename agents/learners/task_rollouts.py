"""Experience for a `TaskNetwork`: the policy's episodes, and counterfactuals of its choices."""

from collections import deque
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...problems import Tasks
from ...problems.tasks.settings import longest_deadline
from ..networks import allowed_in
from ..networks.planning import ActionDistribution
from ..networks.task_network import Decisions, TaskDistribution, TaskNetwork, actions_of
from .counterfactuals import Counterfactuals, CriticData, TaskCounterfactuals
from .group import Batch, Group

_DEADLINES = 3  # how long a counterfactual is followed, in multiples of the deadline
# If one env has more new tasks in a slot, about this many random ones get counterfactuals. With no
# limit, memory would grow with the users squared.
_MOST_REPLAYED = 48
_ERROR_SCALE = 0.1  # keeps the critic's loss quadratic even for a dropped task


@dataclass
class _TaskBatch(Batch):
    """A batch whose rows are new tasks of one slot. The first sample is the played choice."""

    decisions: Decisions
    critic_data: CriticData | None

    def evaluate(self, network: TaskNetwork) -> tuple[ActionDistribution, Tensor]:
        embedded = network.read_user(self.decisions.user_inputs)
        logits = network.logits(embedded, self.decisions.pair_inputs)
        distribution = TaskDistribution(logits, self.decisions.allowed)
        if self.critic_data is None:
            return distribution, torch.zeros(1)
        contexts, waits, targets = self.critic_data
        errors = network.critic(contexts, waits) - targets
        # Future randomness that affects all users of an env equally cancels in these differences.
        return distribution, _ERROR_SCALE * (errors - errors.mean(1, keepdim=True))


class _Slot(NamedTuple):
    """A slot whose counterfactuals are still being followed."""

    number: int
    envs: Tensor  # the env of each row of `decisions` and `draws`
    decisions: Decisions
    draws: Tensor
    users: Tensor  # (envs, users, 2): their deadlines and arrival probabilities
    counterfactuals: list[Counterfactuals]  # one for each simulation


class TaskRollouts(Group):
    """Plays samples of the policy, and replays the next slots with a user's other samples."""

    _network: TaskNetwork

    def __init__(self, *given: Any) -> None:
        self._open: deque[_Slot] = deque()
        self._ready: deque[Batch] = deque()
        super().__init__(*given)

    def _start_episodes(self) -> None:
        super()._start_episodes()
        first = self._simulations[0].config
        deadline = max(longest_deadline(each.config.values) for each in self._simulations)
        self._length, self._arrival_slots = _DEADLINES * deadline, first.episode_length - deadline
        # The critic compares users, and it does not know a subclass's cost.
        has_critic = type(first.problem).judge is Tasks.judge and first.num_users > 1
        self._kind = TaskCounterfactuals if has_critic else Counterfactuals
        self._rewards: list[float] = []

    def _play_steps(self, steps: int) -> list[Batch]:
        """Play steps, and return the batches of slots whose counterfactuals or episode ended."""
        first = self._simulations[0]
        for _ in range(steps):
            self._play()
            while self._open and (
                first.truncated or first.elapsed - self._open[0].number >= self._length
            ):
                self._ready.append(self._batch_of(self._open.popleft()))
        return [self._ready.popleft() for _ in range(min(steps, len(self._ready)))]

    def _play(self) -> None:
        seen, first = self._observations(), self._simulations[0]
        view = self._network.view(seen)
        allowed = allowed_in(first.config.problem.base, seen.numpy())
        decisions = self._network.decide_in_rounds(view, allowed, samples=True)
        actions = actions_of(decisions, seen.shape[1])
        if first.elapsed < self._arrival_slots:
            users = torch.stack([view.deadline, view.probability], 2)
            self._open.append(self._new_slot(decisions, actions, users))
        rewards = []
        for index, (simulation, part) in enumerate(self._split(actions)):
            block, rows, _ = simulation.judge_inputs()
            played = simulation.step(part)
            for slot in self._open:
                slot.counterfactuals[index].follow(block, rows, part, played)
            rewards.append(played.reward)
        self._rewards.append(float(np.mean(rewards)))

    def _new_slot(self, decisions: Decisions, actions: Tensor, users: Tensor) -> _Slot:
        has_task = decisions.has_task
        share = _MOST_REPLAYED / has_task.sum((1, 2), keepdim=True)
        is_row = has_task & (torch.rand(has_task.shape) < share)
        is_row[0, 0, 0] = True  # a batch needs a row, even without any task
        envs = is_row.nonzero()[:, 0]
        rows = Decisions(*(each[is_row] for each in decisions))
        others = TaskDistribution(rows.logits, rows.allowed).sample(self._tuning.tries - 1)
        draws = torch.cat([rows.choices[:, None, None], others], 1)
        by_user = actions[..., None].repeat(1, 1, self._tuning.tries)
        by_user[envs, rows.users, 1:] = others[..., 0]
        started = [self._kind(each, part, self._tuning) for each, part in self._split(by_user)]
        return _Slot(self._simulations[0].elapsed, envs, rows, draws, users, started)

    def _batch_of(self, slot: _Slot) -> Batch:
        parts = zip(slot.counterfactuals, slot.users.chunk(len(self._simulations)), strict=True)
        results = [each.results(self._network.critic, users) for each, users in parts]
        advantages = torch.cat([each for each, _ in results])[slot.envs, slot.decisions.users]
        data = [each for _, each in results if each]
        critic_data = CriticData(*map(torch.cat, zip(*data, strict=True))) if data else None
        distribution = TaskDistribution(slot.decisions.logits, slot.decisions.allowed)
        judged = slot.draws, distribution.log_probs(slot.draws), advantages
        return _TaskBatch(*judged, self._rewards[slot.number], slot.decisions, critic_data)
