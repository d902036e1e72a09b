"""The loop around every agent: rounds of updates, each ending in a validation and a checkpoint.

Every round is seeded afresh, so a resumed run ends with the same weights as an unbroken one.
"""

import dataclasses
import math
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.utils import set_random_seed
from torch.utils.tensorboard import SummaryWriter

from ..envs.config import EnvConfig
from ..envs.queues import new_simulation
from ..evaluation import Comparison, Evaluator
from ..evaluation.evaluator import VALIDATION_SEED
from ..evaluation.policies import as_policy, usual_baselines
from ..terminal import progress_bar
from .droo import Droo
from .learner import Learner
from .ppo import Ppo
from .reinforce import Reinforce
from .run_folder import CHECKPOINT, CURVE, SCORES, TENSORBOARD, WEIGHTS, RunFolder
from .saved_policy import SavedPolicy, load_policy, one_thread
from .settings import Settings

_LEARNERS: dict[str, Callable[[Settings, EnvConfig], Learner]] = {
    "ppo": Ppo,
    "set-ppo": Ppo,
    "reinforce": Reinforce,
    "droo": Droo,
}
_USUAL_ROUNDS, _MOST_STEPS_PER_ROUND = 25, 2_000_000


def train(
    settings: Settings,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    progress: bool = False,
    episodes: int | None = None,
    baselines: Sequence[str] | None = None,
    config: EnvConfig | None = None,
) -> Comparison:
    """Train into the folder `out`, and score the result beside `baselines` (the usual ones).

    `config` stands in for the env of `settings` on a machine that lacks its scenario file.
    """
    folder, config = RunFolder(out), config or settings.env_config()
    evaluator = Evaluator(config, episodes)
    names = usual_baselines(config) if baselines is None else baselines
    others = [as_policy(name, config, evaluator.seed) for name in names]
    if resume and folder.started:
        stored = folder.settings()
        if differences := stored.differences(settings):
            raise ValueError(f"Cannot resume the run in {out}: its {'; its '.join(differences)}")
        settings = stored
    else:
        folder.create(settings)
    if not folder.finished:
        with one_thread():
            _learn(settings, config, folder, progress)
    (folder.path / CHECKPOINT).unlink(missing_ok=True)
    folder.tidy()

    policy = load_policy(out)
    policy.name = settings.agent
    results = evaluator.evaluate_all([*policy.as_policies(config), *others], progress)
    comparison = Comparison(
        settings.env, settings.env_keywords, config.num_users, evaluator.episodes, 0, results
    )
    if not (folder.path / SCORES).exists():
        folder.write_json(SCORES, comparison.to_dict())
    return comparison


def env_seeds(seed: int, round_index: int, count: int) -> range:
    """Distinct for every run and round, and all below the seeds that evaluation uses."""
    first = (seed << 64) + (round_index << 32)
    return range(first, first + count)


def _seed_libraries(seed: int, round_index: int) -> None:
    set_random_seed(int(np.random.SeedSequence([seed, round_index]).generate_state(1)[0]))


def _learn(settings: Settings, config: EnvConfig, folder: RunFolder, progress: bool) -> None:
    _seed_libraries(settings.seed, 0)
    learner = _LEARNERS[settings.agent](settings, config)
    curve = _restore(learner, folder)
    if not curve:
        learner.network.standardise.fit(_sample_observations(config, settings.seed))
    validate = _validator(SavedPolicy(learner.network, settings, settings.agent), config)
    metric = "cost" if config.traffic else "share_of_optimum"

    batch = learner.steps_per_update
    updates = math.ceil(settings.steps / batch)
    rounds = min(max(_USUAL_ROUNDS, settings.steps // _MOST_STEPS_PER_ROUND), updates)
    steps, seconds = (curve[-1]["steps"], curve[-1]["seconds"]) if curve else (0, 0.0)
    label = f"Training {settings.agent} on {settings.env}"
    with (
        SummaryWriter(folder.path / TENSORBOARD, purge_step=steps + 1) as writer,
        progress_bar(label, updates * batch, progress, steps) as bar,
    ):
        for index in range(len(curve) + 1, rounds + 1):
            started, logs = time.perf_counter(), []
            _seed_libraries(settings.seed, index)
            learner.restart(env_seeds(settings.seed, index, settings.tuning.streams))
            for update in range(steps // batch, updates * index // rounds):
                logs.append(learner.update(update / updates))
                bar.advance(batch)
            steps, value = steps + len(logs) * batch, validate()
            seconds += time.perf_counter() - started

            means = {name: float(np.mean([log[name] for log in logs])) for name in logs[-1]}
            for name, mean in means.items():
                writer.add_scalar(f"train/{name}", mean, steps)
            writer.add_scalar(f"validation/{metric}", value, steps)
            writer.flush()
            curve.append(
                {"steps": steps, "seconds": seconds, "reward": means["reward"], "validation": value}
            )
            folder.write_tensors(CHECKPOINT, learner.state(), curve)
            bar.describe(f"{label}, {metric.replace('_', ' ')} {value:.5g}")
    folder.write_json(CURVE, {"points": curve})
    folder.write_tensors(WEIGHTS, learner.network.state_dict())


def _restore(learner: Learner, folder: RunFolder) -> list[dict[str, Any]]:
    """Load the checkpoint, if there is one, and return the learning curve so far."""
    if not (folder.path / CHECKPOINT).exists():
        return []
    state, curve = folder.read_tensors(CHECKPOINT)
    try:
        learner.load_state(state)
    except RuntimeError:
        raise folder.damaged(f"{CHECKPOINT} does not fit the network in its settings") from None
    return curve


def _sample_observations(config: EnvConfig, seed: int) -> np.ndarray:
    """Typical observations, after some steps in which queues can fill."""
    count = max(5000 // config.num_users, 8)
    simulation = new_simulation(config, count)
    simulation.warns = False
    simulation.reset(env_seeds(seed, 0, count))
    for _ in range(20):
        simulation.step(torch.rand(count, config.num_users).numpy() < 0.5)
    return simulation.observations


def _validator(policy: SavedPolicy, config: EnvConfig) -> Callable[[], float]:
    """A quick score for the learning curve. Nothing of it reaches the agent."""
    if config.traffic is None:
        config = dataclasses.replace(config, episode_length=1)
    episodes = 32 if config.traffic else max(10_000 // config.num_users, 10)
    evaluator = Evaluator(config, episodes, VALIDATION_SEED, time_limit=0.1)

    def validate() -> float:
        result = evaluator.evaluate(policy.as_policy(config), timed=False)
        return float(result.ratios[result.main_metric].over())

    return validate
