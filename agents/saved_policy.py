"""A trained network as a policy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..evaluation.policies import Policy
from ..model.frame import Frame
from ..problems import PROBLEMS, EnvConfig, Problem
from .droo import quantise
from .env_keywords import features_of
from .networks import Network, best_actions, masked_logits, new_network
from .run_folder import WEIGHTS, RunFolder
from .settings import SET_AGENTS, Settings


@contextmanager
def one_thread() -> Iterator[None]:
    """The networks are too small to gain much from threads, which would change their sums."""
    previous = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(previous)


class SavedPolicy:
    """A callable from an observation, or a batch of them, to the most likely allowed action.

    Attributes:
        network: the PyTorch module.
        settings: those of its run.
        name: what tables call it.
        choices: how many things a user can do. A flat observation does not show the number of
            servers, so for another number set this to M + 1, or pass shape (K, M, features).
    """

    def __init__(self, network: Network, settings: Settings, name: str) -> None:
        self.network, self.settings, self.name = network, settings, name
        self.choices = settings.choices

    def __call__(self, observation: ArrayLike) -> np.ndarray:
        """The action (..., K) for observations that are flat, or have the features last."""
        return self._act(*self._flatten(observation), self._masking_problem())

    def best_of_candidates(self, frame: Frame, config: EnvConfig | None = None) -> np.ndarray:
        """DROO's second mode: the best of K candidates on `config`, by default the run's env."""
        config = config or self.settings.env_config()
        problem, users = config.problem, frame.num_users
        self._check_size(users, self.choices)
        observations = problem.observe_frame(frame).reshape(-1, users * self._features)
        with torch.inference_mode(), one_thread():
            logits = masked_logits(self.network, self._masking_problem(problem), observations)
        candidates, rows = quantise(logits, users).numpy(), np.arange(len(observations))
        rewards = problem.try_on(config, frame.take(rows), candidates).reward
        return candidates[rows, rewards.reshape(len(rows), -1).argmax(axis=1)].reshape(frame.shape)

    def fits(self, config: EnvConfig) -> bool:
        """Whether the policy can run on this env."""
        choices = config.choices
        return self._sees(config) and self._runs_with(config.num_users, choices)

    def as_policy(self, config: EnvConfig) -> Policy:
        """For `evaluate`, after checking that the env fits."""
        if not self._sees(config):
            raise ValueError(
                f"{self.name} was trained for the {self.settings.objective} objective, with "
                f"{self._features} features, but this env's is {config.objective}, with "
                f"{len(config.problem.features)}"
            )
        choices, problem = config.choices, self._masking_problem(config.problem)
        self._check_size(config.num_users, choices)

        def decide(observation: ArrayLike) -> np.ndarray:
            return self._act(np.array(observation, np.float32), choices, problem)

        return Policy(self.name, decide, batched=True)

    def as_policies(self, config: EnvConfig) -> list[Policy]:
        """`as_policy`, and for DROO its best of candidates as well."""
        policies = [self.as_policy(config)]
        if self.settings.agent == "droo":
            decide = partial(self.best_of_candidates, config=config)
            policies.append(Policy(f"{self.name} (best of candidates)", decide, "frame"))
        return policies

    @property
    def _features(self) -> int:
        return len(self.settings.features)

    def _flatten(self, observation: ArrayLike) -> tuple[np.ndarray, int]:
        """Checked flat observations, and the number of choices that they are for."""
        array, choices, axes = np.array(observation, np.float32), self.choices, 2
        shape, by_server = array.shape, len(self.settings.observation_shape) > 2
        if by_server and array.ndim > 2 and shape[-1] == self._features:
            choices, axes = shape[-2] + 1, 3
        per_user = self._features * (choices - 1 if by_server else 1)
        has_user_axis = array.ndim > 1 and shape[-1] in (per_user, self._features)
        if has_user_axis and array.size and (axes > 2 or self.settings.num_users > 1):
            array = array.reshape(*shape[:-axes], -1)
        if not array.ndim or not array.size or array.shape[-1] % per_user:
            raise ValueError(
                f"{self.name} was trained for the {self.settings.objective} objective, with "
                f"{per_user} features per user, but the observation has shape {shape}"
            )
        if not np.isfinite(array).all():
            raise ValueError(f"The observation given to {self.name} is not finite")
        self._check_size(array.shape[-1] // per_user, choices)
        return array, choices

    def _act(self, flat: np.ndarray, choices: int, masking: Problem | None) -> np.ndarray:
        with torch.inference_mode(), one_thread():
            actions = best_actions(self.network, masking, flat.reshape(-1, flat.shape[-1]), choices)
        kind = np.int8 if choices == 2 else np.int64
        return actions.numpy().astype(kind).reshape(*flat.shape[:-1], -1)

    def _masking_problem(self, problem: Problem | None = None) -> Problem | None:
        """The problem whose masks the policy obeys, if it learned with any."""
        if not self.settings.masked:
            return None
        if (problem := problem or PROBLEMS.get(self.settings.objective)) is None:
            raise ValueError(
                f"{self.name} obeys the masks of the {self.settings.objective} problem. Import the "
                f"module that registers it, or pass --env {self.settings.env}."
            )
        return problem.base

    def _sees(self, config: EnvConfig) -> bool:
        own = self.settings.objective, self.settings.features
        return (config.objective, features_of(config.problem)) == own

    def _runs_with(self, num_users: int, choices: int) -> bool:
        own = self.settings.num_users, self.settings.choices
        return self.settings.agent in SET_AGENTS or (num_users, choices) == own

    def _check_size(self, num_users: int, choices: int) -> None:
        if not self._runs_with(num_users, choices):
            each = f" of {choices} choices each" * (choices != self.settings.choices)
            raise ValueError(
                f"{self.name} is an MLP for {self.settings.num_users} users and cannot run with "
                f"{num_users}{each}. Runs of set-ppo and reinforce work at any number of users."
            )


def load_policy(run_directory: str | os.PathLike[str]) -> SavedPolicy:
    """The policy of the finished run in this folder. It needs no registered id."""
    folder = RunFolder(run_directory)
    settings = folder.settings()
    if not folder.finished:
        raise ValueError(
            f"The run in {folder.path} has no {WEIGHTS}, so it is unfinished or damaged. "
            "To finish it, repeat its train command with --resume."
        )
    weights, _ = folder.read_tensors(WEIGHTS)
    with torch.device("meta"):  # no memory and no random numbers are spent on weights to replace
        network = new_network(settings)
    try:
        network.load_state_dict(weights, assign=True)
    except RuntimeError:
        raise folder.damaged(f"{WEIGHTS} does not fit the network in its settings") from None
    return SavedPolicy(network, settings, str(folder.path))
