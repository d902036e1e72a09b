"""A trained network as a policy."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..envs.config import EnvConfig
from ..envs.observation import FEATURES, observe
from ..evaluation.policies import Policy
from ..model.allocation import REWARD
from ..model.frame import Frame
from ..problems import PROBLEMS
from .droo import quantise
from .networks import Network, masked_logits, new_network, trim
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
    """From an observation, or a batch of them, to the most likely allowed action."""

    def __init__(self, network: Network, settings: Settings, name: str) -> None:
        self.network, self.settings, self.name = network, settings, name

    def __call__(self, observation: ArrayLike) -> np.ndarray:
        array = np.array(observation, np.float32)
        features = len(FEATURES[self.settings.objective])
        if array.ndim > 1 and array.shape[-1] == features and self.settings.num_users > 1:
            array = array.reshape(*array.shape[:-2], -1)  # from PerUserObservation
        if not array.ndim or not array.size or array.shape[-1] % features:
            raise ValueError(
                f"{self.name} was trained for the {self.settings.objective} objective, with "
                f"{features} features per user, but the observation has shape {array.shape}"
            )
        self._check_users(array.shape[-1] // features)
        batch = array.reshape(-1, array.shape[-1])
        logits = self._logits(batch)
        with torch.inference_mode(), one_thread():
            schedules = trim(self.network, batch, logits, logits[:, None] > 0)
        return schedules.numpy().astype(np.int8).reshape(*array.shape[:-1], -1)

    def best_of_candidates(self, frame: Frame) -> np.ndarray:
        """DROO's second mode: solve the allocation of K candidates, and keep the best."""
        objective = self.settings.objective
        self._check_users(frame.num_users)
        candidates = quantise(self._logits(observe(objective, frame)), frame.num_users).numpy()
        by_candidate = candidates.swapaxes(0, 1).reshape(-1, *frame.shape)
        rewards = PROBLEMS[objective].solve_frame(frame, by_candidate)[1][..., REWARD]
        best = rewards.reshape(len(rewards), -1).argmax(axis=0)
        return candidates[np.arange(len(best)), best].reshape(frame.shape)

    def fits(self, config: EnvConfig) -> bool:
        return config.objective == self.settings.objective and self._runs_with(config.num_users)

    def as_policy(self, config: EnvConfig) -> Policy:
        """For `evaluate`, after checking that the env fits."""
        if config.objective != self.settings.objective:
            raise ValueError(
                f"{self.name} was trained for the {self.settings.objective} objective, but this "
                f"env's is {config.objective}"
            )
        self._check_users(config.num_users)
        return Policy(self.name, self, batched=True)

    def as_policies(self, config: EnvConfig) -> list[Policy]:
        """`as_policy`, and for DROO its best of candidates as well."""
        policies = [self.as_policy(config)]
        if self.settings.agent == "droo":
            name = f"{self.name} (best of candidates)"
            policies.append(Policy(name, self.best_of_candidates, "frame"))
        return policies

    def _logits(self, observations: np.ndarray) -> torch.Tensor:
        batch = observations.reshape(-1, observations.shape[-1])
        with torch.inference_mode(), one_thread():
            return masked_logits(self.network, self.settings.objective, batch)

    def _runs_with(self, num_users: int) -> bool:
        return num_users == self.settings.num_users or self.settings.agent in SET_AGENTS

    def _check_users(self, num_users: int) -> None:
        if not self._runs_with(num_users):
            raise ValueError(
                f"{self.name} is an MLP for {self.settings.num_users} users and cannot run with "
                f"{num_users}. Runs of set-ppo and reinforce work at any number of users."
            )


def load_policy(run_directory: str | os.PathLike[str]) -> SavedPolicy:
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
