"""Problems as their authors write them, for the tests of the problem interface."""

import gymnasium as gym
import numpy as np

import mec_gym
from mec_gym.envs.registry import config_of
from mec_gym.evaluation import Evaluator
from mec_gym.problems import (
    Delay,
    Energy,
    Feature,
    Field,
    Metric,
    Network,
    Problem,
    Queue,
    Rate,
    Step,
)
from mec_gym.scenarios import Uniform

SHORT = {"episodes": 2, "episode_length": 4}
BASES = {Rate: "MecRateCell-v0", Energy: "MecEnergyCell-v0", Delay: "MecDelayCell-v0"}
BASES |= {Queue: "MecQueue-v0", Network: "MecNetwork-v0"}


class Updates(Problem):
    name = "updates"
    env_ids = {"Updates-v0": {"num_users": 6}}  # noqa: RUF012
    own_fields = (Field("success", Uniform(0.2, 0.9)),)
    features = (Feature("success"),)
    objective = Metric("objective", "updates")
    metrics = (objective, Metric("senders", "senders"))

    def judge(self, config, block, rows, state, actions):
        frames = block.frames_at(rows, state)
        senders = actions.sum(-1)
        delivered = (frames.success * actions).sum(-1) / np.maximum(senders, 1) ** 0.5
        return Step.of(delivered, senders=senders)


def best_updates(success):
    """The optimum by another way: the best set of n users has the n most likely to succeed."""
    totals = np.sort(success, axis=-1)[..., ::-1].cumsum(-1)
    return (totals / np.sqrt(np.arange(1, success.shape[-1] + 1))).max(-1)


def register(base=Updates, name="own", rivals=(), reference=None, users=4, **members):
    """The id of a new subclass with these members. A built-in base keeps its id's scenario."""
    env_id, keywords = f"{name.title()}-v0", {"num_users": users}
    if base in BASES:
        keywords["scenario"] = gym.spec(BASES[base]).kwargs["scenario"]
    own = type(name.title(), (base,), {"name": name, "env_ids": {env_id: keywords}, **members})
    gym.registry.pop(env_id, None)
    mec_gym.register_problem(own(), rivals, reference)
    return env_id


def scored_frames(env_id, short=SHORT, **keywords):
    """The frames of `evaluate(..., **short)`, of a problem whose frames stand alone."""
    env = gym.make(env_id, **keywords)
    for seed in Evaluator(config_of(env_id, **keywords), short["episodes"]).env_seeds:
        env.reset(seed=seed)
        for _ in range(short["episode_length"]):
            yield env.frame
            env.step(np.zeros(env.num_users))


def drawn(env_id, name, steps=5, envs=3, seed=0, **keywords):
    """A field's values, of shape (steps, envs, ...)."""
    env, values = gym.make_vec(env_id, envs, **keywords), []
    env.reset(seed=seed)
    for _ in range(steps):
        values.append(getattr(env.frame, name))
        env.step(np.zeros((envs, env.num_users)))
    return np.array(values)
