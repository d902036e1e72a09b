"""Counterfactual rollouts for tasks: what one user would have gained by another choice.

The slots after the choice are replayed in a copy of the env. A replay repeats all later actions,
although they were chosen to suit the played choice. That makes any other choice look worse than it
is. But both are samples of the policy, so each is the played one equally often, and much of this
bias cancels. `TaskCounterfactuals` reduces the rest.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...envs.simulation import Simulation
from ...problems.steps import Block, State, Step
from ...problems.tasks.kernels import TASK
from ...problems.tasks.queues import WAIT_FIELDS, queue_fields
from ...problems.tasks.settings import longest_deadline
from ..networks.task_network import WaitCritic
from ..tuning import Tuning

# Later users would have avoided a server that got one more task, if they had others to choose from.
# So a replay overstates the cost of an added task more than it understates the gain of a removed
# one. With very many servers, removals have a weight of 1 plus this, and additions 1 minus this.
_REMOVAL_WEIGHT = 0.7
# A task's external cost is what it costs other users. The policy offloads where that is small. So
# its mean over offloaded tasks is about this share of its mean over tasks whose two samples differ.
_AVERAGE_SHARE = 0.5
# The decay removes a part of the external cost, and this share of that part is added back. With 0,
# the policy offloads too much near overload. With 1, it offloads too little on many servers.
_RESTORED_SHARE = 0.2


class CriticData(NamedTuple):
    """The critic's inputs and its temporal-difference targets, each (envs, users, ...)."""

    contexts: Tensor
    waits: Tensor
    targets: Tensor


class Counterfactuals:
    """Copies of a simulation's envs, one for each sample that differs from the played choice.

    Args:
        simulation: the envs, just before the slot is played.
        samples: the sampled choices (envs, users, samples). Each user's first sample is played.
    """

    def __init__(self, simulation: Simulation, samples: np.ndarray, tuning: Tuning) -> None:
        self._config, self._samples, self._discount = simulation.config, samples, tuning.discount
        # With more servers the real users would spread a change out sooner than a replay does.
        self._decay = tuning.discount * tuning.gae_lambda ** self._config["num_servers"]
        differs = samples != samples[..., :1]
        differs[0, 0, 0] = True  # `judge` needs a row, and this one gains nothing
        self._changes = np.nonzero(differs)
        self._envs, self._users, _ = self._changes
        self._copies = np.arange(len(self._envs))
        self._state = {name: x[self._envs] for name, x in simulation.judge_inputs()[2].items()}
        self._gains = np.zeros(len(self._envs))
        self._age = 0

    def follow(self, block: Block, rows: np.ndarray, actions: np.ndarray, played: Step) -> None:
        """Replay a slot, in which the simulation's `actions` have brought about `played`."""
        changed, config = actions[self._envs], self._config
        if not self._age:
            changed[self._copies, self._users] = self._samples[self._changes]
        step = config.problem.judge(config, block, rows[self._envs], self._state, changed)
        self._gains += self._decay**self._age * self._compare(step, played)
        self._state, self._age = step.state, self._age + 1

    def _compare(self, step: Step, played: Step) -> np.ndarray:
        """What each copy has gained in this slot."""
        return step.reward - played.reward[self._envs]

    def results(self, critic: WaitCritic, users: Tensor) -> tuple[Tensor, CriticData | None]:
        """The samples' advantages (envs, users, samples), and the critic's training data.

        `users` (envs, users, 2) has the users' deadlines and arrival probabilities.
        """
        return self._advantages(self._gains), None

    def _advantages(self, gains: np.ndarray) -> Tensor:
        """Compare each other sample with the played one alone. Each gets half the difference."""
        count = self._samples.shape[2]
        advantages = np.zeros(self._samples.shape, np.float32)
        advantages[self._changes] = gains / (np.sqrt(np.mean(gains**2)) + 1e-9)
        advantages[..., 0] = -advantages.sum(2)
        return torch.from_numpy(advantages * count / (2 * (count - 1)))


class TaskCounterfactuals(Counterfactuals):
    """Counterfactuals for the built-in cost, which they split into three parts.

    The parts are the cost of the task itself, of its user's later tasks, and of other users' tasks.
    A user's later choices depend so much on its queues that repeating them is biased. So that part
    is not taken from the replay, but from the critic.
    """

    def __init__(self, simulation: Simulation, samples: np.ndarray, tuning: Tuning) -> None:
        super().__init__(simulation, samples, tuning)
        self._deadline = longest_deadline(self._config.values)
        self._waits_before = self._waits_in(simulation.judge_inputs()[2])
        self._undecayed_gains = np.zeros(len(self._copies))
        self._played_costs = np.zeros(samples.shape[:2])  # of the slot's tasks, in seconds
        self._costs = np.zeros((len(self._copies), samples.shape[1]))

    def _compare(self, step: Step, played: Step) -> np.ndarray:
        """The other users' gains, in seconds. The two other parts are kept for `results`."""
        if self._age < self._deadline:
            self._read_costs(played.state, self._played_costs)
            self._read_costs(step.state, self._costs)
        if not self._age:
            self._played_waits = self._waits_in(played.state)
            self._waits = self._waits_in(step.state)[self._copies, self._users]
        played_costs, costs = played.details["cost"], step.details["cost"]
        own = played_costs[self._envs, self._users] - costs[self._copies, self._users]
        others = played.objective[self._envs] - step.objective - own
        self._undecayed_gains += others
        return others

    def _read_costs(self, state: State, costs: np.ndarray) -> None:
        """Write what the slot's tasks have cost so far into `costs` (rows, users)."""
        tasks = state["tasks"].view(TASK)
        rows, places = np.nonzero(tasks["age"] == self._age + 1)
        costs[rows, tasks["user"][rows, places]] = tasks["cost"][rows, places]

    def _waits_in(self, state: State) -> Tensor:
        """The waiting times of each user's CPU and uplink, (rows, users, 2)."""
        config = self._config
        fields = queue_fields(state["tasks"].view(TASK), config["num_servers"], config.num_users)
        return torch.from_numpy(np.stack([fields[name][:, 0] for name in WAIT_FIELDS], 2)).float()

    def results(self, critic: WaitCritic, users: Tensor) -> tuple[Tensor, CriticData]:
        unit = self._config["slot"] * self._deadline / 10  # the critic's unit, in seconds
        before, after = (
            torch.cat([users, waits.mean((0, 1)).expand_as(waits)], 2)
            for waits in (self._waits_before, self._played_waits)
        )
        own = self._envs, self._users
        this_task = (self._played_costs[own] - self._costs[self._copies, self._users]) / unit
        values = critic(after, self._played_waits).numpy()
        later_tasks = critic(after[own], self._waits).numpy() - values[own]
        others, external_cost = self._gains_of_others()
        advantages = self._advantages(this_task + later_tasks + others / unit)

        costs = self._played_costs + _AVERAGE_SHARE * external_cost * (self._samples[..., 0] > 0)
        targets = torch.from_numpy(self._discount * (values - costs / unit)).float()
        return advantages, CriticData(before, self._waits_before, targets)

    def _gains_of_others(self) -> tuple[np.ndarray, float]:
        """The other users' gain in each copy, and the mean external cost of offloading a task."""
        offloads = (self._samples > 0).astype(int)
        removed = offloads[self._envs, self._users, 0] - offloads[self._changes]  # -1 if added
        weights = 1 + _REMOVAL_WEIGHT * (1 - 1 / self._config["num_servers"]) ** 2 * removed
        averaging = weights * removed / max(weights @ abs(removed), 1)
        # The part that the decay removed is mostly noise in one copy, so each gets the mean over
        # all copies.
        restored = _RESTORED_SHARE * averaging @ (self._undecayed_gains - self._gains)
        return weights * (self._gains + restored * removed), averaging @ self._gains + restored
