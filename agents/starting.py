"""How a run begins: its seeds, its learner and its first weights."""

import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import safetensors.torch
import torch
from stable_baselines3.common.utils import set_random_seed

from ..envs.simulation import Simulation
from ..problems import EnvConfig
from .droo import Droo
from .learner import Learner
from .origin import origin_folder
from .planning.learner import Planner
from .ppo import Ppo
from .reinforce import Reinforce
from .run_folder import CHECKPOINT, RunFolder
from .saved_policy import load_policy
from .settings import Settings

_LEARNERS: dict[str, Callable[[Settings, EnvConfig], Learner]] = {
    "ppo": Ppo,
    "set-ppo": Ppo,
    "reinforce": Reinforce,
    "droo": Droo,
}
Curve = list[dict[str, Any]]


def env_seeds(seed: int, round_index: int, count: int) -> range:
    """Distinct for every run and round, and all below the seeds that evaluation uses."""
    first = (seed << 64) + (round_index << 32)
    return range(first, first + count)


def seed_libraries(seed: int, round_index: int) -> None:
    """Seed Python's, NumPy's and PyTorch's global generators for a round of a run."""
    set_random_seed(int(np.random.SeedSequence([seed, round_index]).generate_state(1)[0]))


def new_learner(settings: Settings, config: EnvConfig) -> Learner:
    """The run's learner with its first weights, which are random and depend on the seed alone."""
    seed_libraries(settings.seed, 0)
    return (Planner if settings.tuning.tries else _LEARNERS[settings.agent])(settings, config)


def prepare(
    settings: Settings,
    config: EnvConfig,
    folder: RunFolder,
    resuming: bool,
    start: bytes | None,
    scenarios: Mapping[Any, Any] | None,
) -> tuple[Learner, Curve]:
    """The learner at its checkpoint or its start. A new run is stored once that has worked."""
    learner = new_learner(settings, config)
    if scenarios:
        learner.envs.scenarios = scenarios
    if resuming and (folder.path / CHECKPOINT).exists():
        state, curve = folder.read_tensors(CHECKPOINT)
        try:
            learner.load_state(state)
        except RuntimeError:
            raise folder.damaged(f"{CHECKPOINT} does not fit the network in its settings") from None
        return learner, curve
    if settings.init_from:
        learner.network.load_state_dict(_start_tensors(settings, start))
    elif standardise := getattr(learner.network, "standardise", None):
        standardise.fit(_sample_observations(learner, config, settings.seed))
    if not resuming:
        folder.create(settings)
    if settings.init_from:  # from here on, the run needs no other
        folder.write_tensors(CHECKPOINT, learner.state(), [])
    return learner, []


def _start_tensors(settings: Settings, start: bytes | None) -> dict[str, torch.Tensor]:
    if start is None:
        return load_policy(origin_folder(settings).path).network.state_dict()
    if settings.init_from and hashlib.sha256(start).hexdigest() != settings.init_from.sha256:
        raise ValueError("start does not hold the weights of init_from")
    return safetensors.torch.load(start)


def _sample_observations(learner: Learner, config: EnvConfig, seed: int) -> np.ndarray:
    if not learner.envs.varies:
        return _observations_of(config, seed, 5000)
    learner.envs.restart(env_seeds(seed, 0, 1))
    return np.concatenate(
        [_observations_of(learner.envs.config(), seed, 200).ravel() for _ in range(50)]
    )


def _observations_of(config: EnvConfig, seed: int, users: int) -> np.ndarray:
    """Typical observations, after some steps in which queues can fill."""
    count = max(users // config.num_users, 8)
    simulation = Simulation(config, count)
    simulation.warns = False
    simulation.reset(env_seeds(seed, 0, count))
    for _ in range(20):
        coins = torch.rand(count, config.num_users).numpy() < 0.5
        simulation.step(config.problem.checked_actions(config, coins, "action", coins.shape))
    return simulation.observations
