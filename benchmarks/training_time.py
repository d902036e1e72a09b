"""CPU time until a policy reaches 0.999 of the optimum: `make train` beside stock SB3 PPO."""

import argparse
import math
import tempfile
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from mec_gym import agents
from mec_gym.agents.runs.folder import RunFolder
from mec_gym.agents.saved_policy import SavedPolicy
from mec_gym.agents.training import env_seeds, prepare
from mec_gym.envs.registry import DEFAULT_ENV, config_of
from mec_gym.evaluation import Evaluator
from mec_gym.evaluation.naming import as_policy
from mec_gym.tables import Table
from mec_gym.terminal import progress_bar, show

TARGET = 0.999
_CHECK_EVERY = 1.0  # s


class Trainee(NamedTuple):
    """`learn` does one update and returns its env steps, or 0 at the end of the run."""

    learn: Callable[[], int]
    policy: Any


def ours(env_id: str, agent: str, seed: int) -> Trainee:
    """The default run of an agent, without its checkpoints."""
    settings = agents.new_settings(env_id, agent, seed)
    with tempfile.TemporaryDirectory() as out:
        learner, _ = prepare(settings, settings.env_config(), RunFolder(out), False, None, None)
    learner.restart(env_seeds(seed, 1, settings.tuning.streams))
    updates = math.ceil(settings.steps / learner.steps_per_update)
    remaining = iter(range(updates))

    def learn() -> int:
        if (update := next(remaining, None)) is None:
            return 0
        learner.update(update / updates)
        return learner.steps_per_update

    return Trainee(learn, SavedPolicy(learner.network, settings, agent))


def stock_ppo(env_id: str, seed: int, **options: Any) -> Trainee:
    """SB3's defaults on 8 envs, which share its usual rollout of 2,048 steps."""
    model = PPO(
        "MlpPolicy", make_vec_env(env_id, 8), n_steps=256, seed=seed, device="cpu", **options
    )

    def learn() -> int:
        model.learn(2048, reset_num_timesteps=False)
        return 2048

    return Trainee(learn, model)


def time_to_target(trainee: Trainee, evaluator: Evaluator, budget: float) -> list[str]:
    """The CPU time, the env steps and the best score. Scoring is not counted."""
    seconds = checked = best = 0.0
    steps, more = 0, 1
    while more and seconds < budget and best < TARGET:
        started = time.process_time()
        steps += (more := trainee.learn())
        seconds += time.process_time() - started
        if seconds - checked >= _CHECK_EVERY or seconds >= budget or not more:
            policy, checked = as_policy(trainee.policy, evaluator.config, 0), seconds
            best = max(best, evaluator.evaluate(policy, timed=False).score)
    outcome = f"{seconds:.0f} s" if best >= TARGET else f"not reached in {seconds:.0f} s"
    return [outcome, f"{steps:,}", f"{best:.4f}"]


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", default=DEFAULT_ENV)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--budget", type=float, default=40, help="CPU seconds for each learner.")
    parser.add_argument("--only", default="", help="Run the learners whose name holds this.")
    arguments = parser.parse_args()
    env_id, seed = arguments.env, arguments.seed
    torch.set_num_threads(1)
    evaluator = Evaluator(config_of(env_id, episode_length=1), 4000)
    trainees: dict[str, Callable[[], Trainee]] = {
        "set-ppo (make train)": lambda: ours(env_id, "set-ppo", seed),
        "reinforce": lambda: ours(env_id, "reinforce", seed),
        "stock SB3 PPO": lambda: stock_ppo(env_id, seed),
        "stock SB3 PPO, gamma = 0": lambda: stock_ppo(env_id, seed, gamma=0.0),
    }
    trainees = {name: make for name, make in trainees.items() if arguments.only in name}
    if not trainees:
        parser.error(f"No learner's name holds {arguments.only!r}")
    rows = []
    with progress_bar("Training", len(trainees)) as bar:
        for name, make in trainees.items():
            bar.describe(f"Training {name}")
            rows.append([name, *time_to_target(make(), evaluator, arguments.budget)])
            bar.advance()
    header = ["learner", f"CPU time to {TARGET}", "env steps", "best share of optimum"]
    show(f"{env_id}, seed {seed}, one thread, scored on 4,000 frames.", Table(header, rows))


if __name__ == "__main__":
    main()
