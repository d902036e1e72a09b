"""The training loop of all agents: rounds of updates, each ending in a validation and a checkpoint.

Every round is seeded afresh, so a resumed run ends with the same weights as an uninterrupted one.
"""

import dataclasses
import hashlib
import math
import os
import pkgutil
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import safetensors.torch
import torch
from stable_baselines3.common.utils import set_random_seed
from torch.utils.tensorboard import SummaryWriter

from ..baselines.catalogue import main_metric
from ..envs.simulation import Simulation
from ..evaluation import Comparison, Evaluator
from ..evaluation.learning_curve import curve_point, validation
from ..evaluation.naming import as_policy, usual_baselines
from ..evaluation.policies import is_pretrained
from ..files.plausible import stated
from ..problems import EnvConfig
from ..problems.metrics import Metric
from ..problems.utility import REGRET
from ..terminal import progress_bar
from .learners.learner import Learner
from .networks.plain import one_thread
from .recipes import AGENT_NAMED
from .runs.folder import CHECKPOINT, CURVE, SCORES, TENSORBOARD, WEIGHTS, RunFolder
from .runs.probes import probes_of
from .runs.stored_settings import Settings
from .runs.trained_weights import origin_folder
from .saved_policy import SavedPolicy, load_policy

_USUAL_ROUNDS, _MOST_STEPS_PER_ROUND = 25, 2_000_000

Curve = list[dict[str, Any]]


def train(
    settings: Settings,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    progress: bool = False,
    episodes: int | None = None,
    baselines: Sequence[str] | None = None,
    config: EnvConfig | None = None,
    start: bytes | None = None,
    scenarios: Mapping[Any, Any] | None = None,
    on_update: Callable[[], None] | None = None,
) -> Comparison:
    """Train into the folder `out`, and score the result.

    Args:
        settings: what to train, from `new_settings`.
        out: the run's folder, which must be new or empty unless `resume` is set.
        resume: resume from the last checkpoint of the run in `out`, with its stored settings.
        progress: show progress bars.
        episodes: how many episodes to score on.
        baselines: the names of the baselines to score beside the agent. Default: the usual ones.
        config: the env to use instead of the one that `settings` name, on a machine that lacks its
            id or its files.
        start: the bytes of the weights file of `init_from`, on a machine that lacks its folder.
        scenarios: the loaded scenarios of the ranges, by name, on a machine that lacks their files.
        on_update: called after every update. It may raise to stop the run.

    Returns:
        The scores of the agent and the baselines, on frames that training never saw.
    """
    folder, config = RunFolder(out), config or settings.env_config()
    config = dataclasses.replace(config, env_id=settings.env, keywords=settings.env_keywords)
    settings = settings.model_copy(update={"probes": probes_of(config)})  # of the env as it is now
    evaluator = Evaluator(config, episodes)
    names = usual_baselines(config) if baselines is None else baselines
    others = [as_policy(name, config, evaluator.seed) for name in names]
    metric = main_metric(config)  # found here, so that learning never calls into `baselines`
    with folder.held():
        resuming = resume and folder.started
        if resuming:
            stored = folder.settings()
            if differences := stored.differences(settings):
                raise ValueError(
                    f"Cannot resume the run in {out}: its {'; its '.join(differences)}"
                )
            # The scenario files and the `init_from` folder may have moved since the run began.
            files = {name: each for name, each in settings.ranges.items() if name == "scenario"}
            moved: dict[str, Any] = {"ranges": stored.ranges | files}
            if settings.init_from and not is_pretrained(settings.init_from.name):
                moved["init_from"] = settings.init_from
            settings = stored.model_copy(update=moved)
            config = config.replace(**_unrounded_keywords(stored, config))
        if not (resuming and folder.finished):
            with one_thread():
                learner, curve = prepare(settings, config, folder, resuming, start, scenarios)
                _learn(learner, curve, settings, config, folder, metric, progress, on_update)
        (folder.path / CHECKPOINT).unlink(missing_ok=True)
        folder.tidy()

        policy = load_policy(out)
        policy.name = settings.agent
        results = evaluator.evaluate_all([*policy.as_policies(config), *others], progress)
        comparison = Comparison.at(config, evaluator.episodes, 0, results)
        comparison.aliases = {alias: each.name for each in others for alias in each.aliases}
        if not (folder.path / SCORES).exists():
            folder.write_json(SCORES, comparison.to_dict())
    return comparison


def _unrounded_keywords(stored: Settings, config: EnvConfig) -> dict[str, Any]:
    """The keywords that a run stored with a rounding error. It must resume with those values."""
    numbers = {name: x for name, x in stored.env_keywords.items() if isinstance(x, float)}
    return stated({name: x for name, x in numbers.items() if x != config[name]})


def _learn(
    learner: Learner,
    curve: Curve,
    settings: Settings,
    config: EnvConfig,
    folder: RunFolder,
    metric: Metric,
    progress: bool,
    on_update: Callable[[], None] | None,
) -> None:
    validate = _validator(SavedPolicy(learner.network, settings, settings.agent), config)
    tag = "share_of_optimum" if metric.name == "score" else metric.name
    shown = metric.label if metric.name == "score" else metric.name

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
            seed_libraries(settings.seed, index)
            seeds = env_seeds(settings.seed, index, settings.tuning.streams)
            learner.envs.restart(seeds)
            learner.restart(seeds)
            for update in range(steps // batch, updates * index // rounds):
                logs.append(learner.update(update / updates))
                bar.advance(batch)
                if on_update:
                    on_update()
            if not all(weight.isfinite().all() for weight in learner.network.parameters()):
                raise ValueError(
                    "Training diverged: its weights are no longer finite. Start a new run with a "
                    f"learning_rate below {settings.tuning.learning_rate:g}."
                )
            steps += len(logs) * batch
            value, unproved = validate()
            seconds += time.perf_counter() - started

            means = {name: float(np.mean([log[name] for log in logs])) for name in logs[-1]}
            for name, mean in means.items():
                writer.add_scalar(f"train/{name}", mean, steps)
            writer.add_scalar(f"validation/{tag}", value, steps)
            writer.flush()
            point: dict[str, Any] = {"steps": steps, "seconds": seconds, "reward": means["reward"]}
            point |= {"validation": value, "metric": metric.name}
            if unproved:
                point["unproved_frames"] = unproved
            curve.append(point)
            folder.write_tensors(CHECKPOINT, learner.state(), curve)
            bar.describe(f"{label}, {shown} {value:.5g}")
    folder.write_json(CURVE, {"points": curve})
    folder.write_tensors(WEIGHTS, learner.network.state_dict())


def _validator(policy: SavedPolicy, config: EnvConfig) -> Callable[[], tuple[float, int]]:
    """A function that computes the next `curve_point`. The agent never learns from it."""
    episodes = None
    if config.problem.independent_frames:  # our networks have no memory, so one frame will do
        config, episodes = config.replace(episode_length=1), max(10_000 // config.num_users, 10)
        if config.problem.main_metric(config) == REGRET:  # its optimum enumerates all actions
            episodes = min(episodes, 2**22 // (config.action.count(config.num_users) or 1))
    evaluator = validation(config, episodes)
    return lambda: curve_point(evaluator, policy.as_policy(config))


def env_seeds(seed: int, round_index: int, count: int) -> range:
    """Env seeds that differ for every run and round, and are all below those of evaluation."""
    first = (seed << 64) + (round_index << 32)
    return range(first, first + count)


def seed_libraries(seed: int, round_index: int) -> None:
    """Seed Python's, NumPy's and PyTorch's global generators for a round of a run."""
    set_random_seed(int(np.random.SeedSequence([seed, round_index]).generate_state(1)[0]))


def new_learner(settings: Settings, config: EnvConfig) -> Learner:
    """The run's learner with its initial weights, which are random and depend on the seed alone."""
    agent = AGENT_NAMED[settings.agent]
    recipe = agent.planning if settings.tuning.tries and agent.planning else agent.plain
    learner = pkgutil.resolve_name(f"{__package__}.learners.{recipe.learner}")
    seed_libraries(settings.seed, 0)
    return learner(settings, config)


def prepare(
    settings: Settings,
    config: EnvConfig,
    folder: RunFolder,
    resuming: bool,
    start: bytes | None,
    scenarios: Mapping[Any, Any] | None,
) -> tuple[Learner, Curve]:
    """Build the learner from its checkpoint or initial weights, and only then store a new run."""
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
    if settings.init_from:  # so that resuming does not need the `init_from` folder
        folder.write_tensors(CHECKPOINT, learner.state(), [])
    return learner, []


def _start_tensors(settings: Settings, start: bytes | None) -> dict[str, torch.Tensor]:
    if start is None:
        return origin_folder(settings).read_tensors(WEIGHTS)[0]
    if settings.init_from and hashlib.sha256(start).hexdigest() != settings.init_from.sha256:
        raise ValueError("start does not contain the weights of init_from")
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
        chosen = torch.rand(count, config.num_users).numpy() < 0.5
        simulation.step(config.problem.checked_actions(config, chosen, "action", chosen.shape))
    return simulation.observations
