"""The loop around every agent: rounds of updates, each ending in a validation and a checkpoint.

Every round is seeded afresh, so a resumed run ends with the same weights as an unbroken one.
"""

import math
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from ..baselines.catalogue import main_metric
from ..evaluation import Comparison, Evaluator
from ..evaluation.evaluator import VALIDATION_SEED
from ..evaluation.naming import as_policy, usual_baselines
from ..problems import EnvConfig
from ..problems.utility import REGRET
from ..terminal import progress_bar
from .learner import Learner
from .run_folder import CHECKPOINT, CURVE, SCORES, TENSORBOARD, WEIGHTS, RunFolder
from .saved_policy import SavedPolicy, load_policy, one_thread
from .settings import Settings
from .starting import Curve, env_seeds, prepare, seed_libraries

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
    start: bytes | None = None,
    scenarios: Mapping[Any, Any] | None = None,
    on_update: Callable[[], None] | None = None,
) -> Comparison:
    """Train into the folder `out`, and score the result.

    Args:
        settings: from `new_settings`.
        out: the run's folder, which must be new or empty unless `resume` is set.
        resume: go on from the last checkpoint of the run in `out`, with its stored settings.
        progress: show progress bars.
        episodes: how many to score on.
        baselines: names of those to score beside the agent. Default: the usual ones.
        config: stands in for the env of `settings` on a machine that lacks its id or its files.
        start: `origin.start_weights(settings)`, on a machine that lacks the folder of `init_from`.
        scenarios: `env_keywords.scenarios_in(settings.ranges)`, on one that lacks their files.
        on_update: called after every update. It may raise to stop the run.

    Returns:
        The scores of the agent and the baselines, on frames that training never saw.
    """
    folder, config = RunFolder(out), config or settings.env_config()
    evaluator = Evaluator(config, episodes)
    names = usual_baselines(config) if baselines is None else baselines
    others = [as_policy(name, config, evaluator.seed) for name in names]
    with folder.held():
        resuming = resume and folder.started
        if resuming:
            stored = folder.settings()
            if differences := stored.differences(settings):
                raise ValueError(
                    f"Cannot resume the run in {out}: its {'; its '.join(differences)}"
                )
            # The same files may have moved since.
            moved = {"ranges", "init_from"}
            settings = stored.model_copy(
                update={name: value for name in moved if (value := getattr(settings, name))}
            )
        if not (resuming and folder.finished):
            with one_thread():
                learner, curve = prepare(settings, config, folder, resuming, start, scenarios)
                _learn(learner, curve, settings, config, folder, progress, on_update)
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


def _learn(
    learner: Learner,
    curve: Curve,
    settings: Settings,
    config: EnvConfig,
    folder: RunFolder,
    progress: bool,
    on_update: Callable[[], None] | None,
) -> None:
    validate = _validator(SavedPolicy(learner.network, settings, settings.agent), config)
    metric = main_metric(config).name
    metric = "share_of_optimum" if metric == "score" else metric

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


def _validator(policy: SavedPolicy, config: EnvConfig) -> Callable[[], float]:
    """A quick score for the learning curve. Nothing of it reaches the agent."""
    episodes, seconds, shape = 32, 0.1, config.problem.frame_shape(config)
    if len(shape) > 1:  # a search that is cut short leaves the bound far too high
        episodes, seconds = min(max(1000 // math.prod(shape), 2), episodes), 10.0
    if config.problem.independent_frames:
        config, episodes = config.replace(episode_length=1), max(10_000 // config.num_users, 10)
    if config.problem.main_metric(config) == REGRET:  # whose optimum takes 2^K schedules a frame
        episodes = min(episodes, 2**22 >> config.num_users)
    evaluator = Evaluator(config, episodes, VALIDATION_SEED, time_limit=seconds)

    def validate() -> float:
        result = evaluator.evaluate(policy.as_policy(config), timed=False)
        return float(result.ratios[result.main_metric].over())

    return validate
