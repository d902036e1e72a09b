"""Experience for a `TaskNetwork`: slots that are replayed with one user's choice changed.

Tasks do not depend on actions, so a replay shows what that one choice costs all users. It repeats
all later actions, although they were chosen to suit the played choice. That makes any other choice
look worse than it is. But both are samples of the policy, so each is the played one equally often,
and much of this bias cancels. `_ReplayWithCritic` reduces the rest.
"""

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...envs.simulation import Simulation
from ...problems import EnvConfig, Tasks
from ...problems.steps import Block, State, Step
from ...problems.tasks.kernels import TASK
from ...problems.tasks.queues import WAIT_FIELDS, queue_fields
from ...problems.tasks.settings import longest_deadline
from ..networks import allowed_in
from ..networks.planning import Chances
from ..networks.task_network import Decisions, TaskChances, TaskNetwork, actions_of
from ..tuning import Tuning
from .group import Batch, Group

_LENGTH = 1.6  # of a replay, in deadlines
# Adding a task to a server upsets the others' later choices more than removing one does. So in the
# cost to others, a removal has a weight of 1 plus this, and an addition 1 minus this.
_REMOVAL_WEIGHT = 0.4
_ERROR_SCALE = 0.1  # keeps the critic's loss quadratic even for a drop


class _CriticData(NamedTuple):
    """The critic's inputs and its temporal-difference targets, (envs, users, ...)."""

    situations: Tensor
    waits: Tensor
    targets: Tensor


@dataclass
class _ReplayBatch(Batch):
    """Its rows are the new tasks of one slot. The first try is the played choice."""

    decisions: Decisions
    critic_data: _CriticData | None

    def reconsider(self, network: TaskNetwork) -> tuple[Chances, Tensor]:
        embedded = network.read_user(self.decisions.user_inputs)
        logits = network.logits(embedded, self.decisions.pair_inputs)
        chances = TaskChances(logits, self.decisions.allowed)
        if self.critic_data is None:
            return chances, torch.zeros(1)
        errors = network.critic(self.critic_data.situations, self.critic_data.waits) - self.critic_data.targets
        # All that the future brings to an env's users alike cancels in these differences.
        return chances, _ERROR_SCALE * (errors - errors.mean(1, keepdim=True))


class _Replay:
    """Copies of a simulation's envs, one for each try that differs from the played choice.

    Args:
        simulation: just before the slot is played.
        tries: the choices (envs, users, tries). The first are played.
    """

    def __init__(self, simulation: Simulation, tries: np.ndarray, tuning: Tuning) -> None:
        self._config, self._tries, self._tuning = simulation.config, tries, tuning
        differs = tries != tries[..., :1]
        differs[0, 0, 0] = True  # `judge` needs a row, and this one gains nothing
        self._changes = np.nonzero(differs)
        self._envs, self._users, _ = self._changes
        self._state = {name: x[self._envs] for name, x in simulation.judge_inputs()[2].items()}
        self._gains = np.zeros(len(self._envs))
        self._age = 0

    def follow(self, block: Block, rows: np.ndarray, actions: np.ndarray, played: Step) -> None:
        """Replay a slot, in which the simulation's `actions` have brought about `played`."""
        changed = actions[self._envs]
        if not self._age:
            changed[np.arange(len(changed)), self._users] = self._tries[self._changes]
        config = self._config
        step = config.problem.judge(config, block, rows[self._envs], self._state, changed)
        self._note(step, played, self._tuning.gae_lambda ** self._age)
        self._state, self._age = step.state, self._age + 1

    def _note(self, step: Step, played: Step, weight: float) -> None:
        self._gains += weight * (step.reward - played.reward[self._envs])

    def results(self, network: TaskNetwork, situations: Tensor) -> tuple[Tensor, _CriticData | None]:
        """The tries' advantages (envs, users, tries), and what the critic can learn."""
        return self._advantages(self._gains), None

    def _advantages(self, gains: np.ndarray) -> Tensor:
        """Each other try is compared with the played one alone, and they share the difference."""
        count = self._tries.shape[2]
        advantages = np.zeros(self._tries.shape, np.float32)
        advantages[self._changes] = gains / (np.sqrt(np.mean(gains**2)) + 1e-9)
        advantages[..., 0] = -advantages.sum(2)
        return torch.from_numpy(advantages * count / (2 * (count - 1)))


class _ReplayWithCritic(_Replay):
    """For the built-in cost, which is a sum over tasks.

    A user's later choices depend so much on its queues that repeating them misleads. So the cost
    of its later tasks is not taken from the replay, but from a critic of the queues' waits.
    """

    def __init__(self, simulation: Simulation, tries: np.ndarray, tuning: Tuning) -> None:
        super().__init__(simulation, tries, tuning)
        self._copies = np.arange(len(self._envs))
        self._deadline = longest_deadline(self._config.values)
        self._waits_before = self._waits_in(simulation.judge_inputs()[2])
        self._others = np.zeros((2, len(self._envs)))  # their gains in seconds: decayed, and whole
        # In seconds, of this slot's tasks. Each has a row for each env, or for each copy.
        self._played_costs = np.zeros(tries.shape[:2])
        self._costs = np.zeros((len(self._envs), tries.shape[1]))

    def _note(self, step: Step, played: Step, weight: float) -> None:
        played_costs, costs = played.details["cost"], step.details["cost"]
        own = played_costs[self._envs, self._users] - costs[self._copies, self._users]
        everyone = played.objective[self._envs] - step.objective
        self._others += np.outer([weight, 1], everyone - own)
        if self._age < self._deadline:
            self._read_costs(played.state, self._played_costs)
            self._read_costs(step.state, self._costs)
        if not self._age:
            self._played_waits = self._waits_in(played.state)
            self._waits = self._waits_in(step.state)[self._copies, self._users]

    def _read_costs(self, state: State, costs: np.ndarray) -> None:
        """Write what the slot's tasks have cost so far into `costs` (rows, users)."""
        tasks = state["tasks"].view(TASK)
        rows, places = np.nonzero(tasks["age"] == self._age + 1)
        costs[rows, tasks["user"][rows, places]] = tasks["cost"][rows, places]

    def _waits_in(self, state: State) -> Tensor:
        """Of each user's CPU and uplink, (rows, users, 2)."""
        config = self._config
        fields = queue_fields(state["tasks"].view(TASK), config["num_servers"], config.num_users)
        return torch.from_numpy(np.stack([fields[name][:, 0] for name in WAIT_FIELDS], 2)).float()

    def results(self, network: TaskNetwork, situations: Tensor) -> tuple[Tensor, _CriticData]:
        config, own = self._config, (self._envs, self._users)
        unit = config["slot"] * self._deadline / 10  # the critic's, in seconds
        means = self._waits_before.mean((0, 1)).expand_as(self._waits_before)
        situations = torch.cat([situations, means], 2)
        values = network.critic(situations, self._played_waits).numpy()
        later = network.critic(situations[own], self._waits).numpy() - values[own]
        this_task = (self._played_costs[own] - self._costs[self._copies, self._users]) / unit
        others = self._others / unit

        offloads = self._tries > 0
        removed = offloads[..., 0][own].astype(int) - offloads[self._changes]  # or -1 if added
        weights = 1 + _REMOVAL_WEIGHT * removed
        # What an offloaded task costs others on average. The user's later tasks must pay it too.
        decayed_price, price = (weights * others) @ removed / max(weights @ abs(removed), 1)
        outcomes = values - self._played_costs / unit - price * offloads[..., 0]
        targets = torch.from_numpy(self._tuning.discount * outcomes).float()
        gains = this_task + later + weights * (others[0] + (price - decayed_price) * removed)
        return self._advantages(gains), _CriticData(situations, self._waits_before, targets)


class _Slot(NamedTuple):
    """A slot whose replays are under way. Its rows are the new tasks."""

    number: int
    envs: Tensor
    decisions: Decisions
    tries: Tensor
    situations: Tensor  # (envs, users, n), for the critic
    replays: list[_Replay]  # one for each simulation


class Replays(Group):
    """Plays the policy's samples, and replays each user's other samples for a while."""

    _network: TaskNetwork

    @staticmethod
    def _size_of(config: EnvConfig) -> int:
        return config.num_users

    def _start_episodes(self) -> None:
        super()._start_episodes()
        configs = [each.config for each in self._simulations]
        deadline = max(longest_deadline(config.values) for config in configs)
        self._length = round(_LENGTH * deadline)
        self._arrival_slots = configs[0].episode_length - deadline
        # The critic compares users, and it knows neither a utility nor a subclass's cost.
        is_built_in = type(configs[0].problem).judge is Tasks.judge
        self._kind = _ReplayWithCritic if is_built_in and configs[0].num_users > 1 else _Replay
        self._open: deque[_Slot] = deque()

    def _stretch(self, steps: int) -> list[Batch]:
        """A slot's batch comes once its replays end. The episode's end stops all that are left."""
        batches, first = [], self._simulations[0]
        for _ in range(steps):
            self._play()
            while self._open and (
                first.truncated or first.elapsed - self._open[0].number >= self._length
            ):
                batches.append(self._batch_of(self._open.popleft()))
        return batches

    def _play(self) -> None:
        seen, first = self._observations(), self._simulations[0]
        allowed = allowed_in(first.config.problem.base, seen.numpy())
        assert allowed is not None
        view = self._network.view(seen)
        decisions = self._network.decide_in_rounds(view, allowed, samples=True)
        if first.elapsed < self._arrival_slots:
            self._open.append(self._new_slot(decisions, torch.stack([view.deadline, view.probability], 2)))
        rewards = []
        parts = self._share_out(actions_of(decisions, seen.shape[1]))
        for index, (simulation, actions) in enumerate(parts):
            block, rows, _ = simulation.judge_inputs()
            played = simulation.step(actions)
            for slot in self._open:
                slot.replays[index].follow(block, rows, actions, played)
            rewards.append(played.reward)
        self._reward = float(np.mean(rewards))

    def _new_slot(self, decisions: Decisions, situations: Tensor) -> _Slot:
        is_row = decisions.has_task.clone()
        is_row[0, 0, 0] = True  # a batch needs a row, even without any task
        envs = is_row.nonzero()[:, 0]
        decisions = Decisions(*(each[is_row] for each in decisions))
        others = TaskChances(decisions.logits, decisions.allowed).sample(self._tuning.tries - 1)
        tries = torch.cat([decisions.choices[:, None, None], others], 1)
        by_user = tries.new_zeros(*situations.shape[:2], self._tuning.tries)
        by_user[envs, decisions.users] = tries[..., 0] * decisions.has_task[:, None]
        replays = [self._kind(each, part, self._tuning) for each, part in self._share_out(by_user)]
        return _Slot(self._simulations[0].elapsed, envs, decisions, tries, situations, replays)

    def _batch_of(self, slot: _Slot) -> Batch:
        parts = zip(slot.replays, slot.situations.chunk(len(slot.replays)), strict=True)
        results = [replay.results(self._network, situations) for replay, situations in parts]
        advantages = torch.cat([each for each, _ in results])[slot.envs, slot.decisions.users]
        data = [each for _, each in results if each]
        critic_data = _CriticData(*map(torch.cat, zip(*data, strict=True))) if data else None
        chances = TaskChances(slot.decisions.logits, slot.decisions.allowed)
        judged = slot.tries, chances.log_chances(slot.tries), advantages
        return _ReplayBatch(*judged, self._reward, slot.decisions, critic_data)
