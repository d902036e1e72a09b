"""A model stepped by hand through real wrappers, on the episodes that `evaluate` uses."""

import numpy as np
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from mec_gym.envs.registry import config_of
from mec_gym.evaluation import Evaluator

EPISODES = 3
SEEDS = Evaluator(config_of("MecRate-v0"), EPISODES).env_seeds


def objectives_by_hand(model, env):
    """The objective of each frame. `env` may hold several envs, of which the first counts."""
    venv = env if isinstance(env, VecEnv) else DummyVecEnv([lambda: env])
    objectives = []
    for seed in SEEDS:
        venv.seed(seed)
        observations, state, done = venv.reset(), None, False
        while not done:
            masks = {}
            if isinstance(model, MaskablePPO):
                masks["action_masks"] = np.array(venv.env_method("action_masks"))
            actions, state = model.predict(observations, state, deterministic=True, **masks)
            observations, _, (done, *_), infos = venv.step(actions)
            objectives.append(infos[0]["objective"])
    return objectives


def sharpened(model):
    """Random weights whose actions vary much, so that any change to what the model sees shows."""
    env, rng = model.env, np.random.default_rng(0)
    env.seed(0)
    seen = np.concatenate([env.reset().copy() for _ in range(12)])
    size = len(model.policy.parameters_to_vector())
    for _ in range(200):
        model.policy.load_from_vector(rng.normal(0, 0.3, size))
        counts = np.unique(model.predict(seen, deterministic=True)[0], return_counts=True, axis=0)[
            1
        ]
        if counts.max() <= len(seen) / 2:
            return model
    raise AssertionError("No weights were found whose actions vary")


def assert_scored_as_by_hand(result, model, env):
    expected = objectives_by_hand(model, env)
    assert len(set(expected)) > 5
    np.testing.assert_allclose(result.per_frame["objective"], expected, rtol=1e-9)
