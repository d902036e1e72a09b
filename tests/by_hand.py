"""Policies stepped by hand through real wrappers, on the episodes that `evaluate` uses."""

import copy
import zlib

import gymnasium as gym
import numpy as np
import torch
from pettingzoo import ParallelEnv
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from mec_gym.envs.registry import config_of
from mec_gym.evaluation import Evaluator

EPISODES = 3
SEEDS = Evaluator(config_of("MecRate-v0"), EPISODES).env_seeds


def sensitive(space):
    """A policy whose action in `space` changes with any bit of what it sees."""
    space = copy.deepcopy(space)

    def policy(seen):
        parts = [seen[key] for key in sorted(seen)] if isinstance(seen, dict) else [seen]
        space.seed(zlib.crc32(b"".join(np.asarray(part).tobytes() for part in parts)))
        return torch.as_tensor(space.sample()) if torch.is_tensor(seen) else space.sample()

    return policy


def spied(env):
    """The list to which a bare env will add the objective of each frame."""
    env, found = getattr(env.unwrapped, "central", env.unwrapped), []
    step = env.step

    def noting(action):
        result = step(action)
        found.append(np.ravel(result[4]["objective"])[0])
        return result

    env.step = noting
    return found


def played_by_hand(policy, wrap, env):
    """The objective of each frame, in the loop that a user of that library would write."""
    found, objectives = spied(env), []
    wrapped = wrap(env)
    for seed in SEEDS:
        if isinstance(wrapped, VecEnv):
            wrapped.seed(seed)
            seen, over = wrapped.reset(), False
        else:
            seen, over = wrapped.reset(seed=seed)[0], False
        while not over:
            seen, over = _step(policy, wrapped, seen)
        objectives += found
        found.clear()
    return objectives


def _step(policy, env, seen):
    if isinstance(env, ParallelEnv):
        seen = env.step({agent: policy(seen[agent]) for agent in env.agents})[0]
        return seen, not env.agents
    if isinstance(env, VecEnv | gym.vector.VectorEnv):
        stack = torch.stack if torch.is_tensor(seen) else np.array
        seen, _, *ends, _ = env.step(stack([policy(seen[0])] * env.num_envs))
        return seen, any(end[0] for end in ends)
    seen, _, terminated, truncated, _ = env.step(policy(seen))
    return seen, terminated or truncated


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
