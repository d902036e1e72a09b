"""Each wrapper of Gymnasium, and some of SB3 and PettingZoo, scores what playing by hand earns."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import supersuit
import torch
from by_hand import EPISODES, played_by_hand, sensitive
from gymnasium import spaces
from gymnasium import wrappers as standard
from pettingzoo.utils import BaseParallelWrapper
from reference import TASK_IDS, brief
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import mec_gym
from mec_gym.envs.registry import known_ids
from mec_gym.evaluation.layers import spaces_of
from mec_gym.multi_agent import parallel_env
from mec_gym.problems import PROBLEMS

pytestmark = pytest.mark.filterwarnings("ignore")

SMALL = {"num_users": 3, "episode_length": 6}
BOUNDS = np.float32(-2), np.float32(5)


def in_dict(env):
    space = spaces.Dict(now=env.observation_space, twice=env.observation_space)
    return standard.TransformObservation(env, lambda x: {"now": x, "twice": 2 * x}, space)


def bounded(env):
    space = spaces.Box(-1, 1, env.observation_space.shape)
    return standard.TransformObservation(env, np.tanh, space)


def continuous(env):
    """Any of our action spaces as a Box."""
    most = getattr(env.action_space, "nvec", 2) - 1
    space = spaces.Box(0, 1, env.action_space.shape)
    return standard.TransformAction(env, lambda x: np.round(x * most).astype(int), space)


def with_statistics(wrapper):
    moments = wrapper.obs_rms
    moments.update(np.random.default_rng(0).normal(0.3, 2, (50, *moments.mean.shape)))
    return wrapper


def frozen(wrap):
    def wrapped(env):
        env = wrap(env)
        if isinstance(env, VecNormalize):
            env.training = False
        elif hasattr(env, "obs_rms"):
            env.update_running_mean = False
        return env

    return wrapped


def on(below, *arguments, **keywords):
    """From a wrapper's class and an env to the wrapped env."""
    return lambda kind, env: kind(below(env), *arguments, **keywords)


def plain(*arguments, **keywords):
    return on(lambda env: env, *arguments, **keywords)


GYMNASIUM = {
    "ArrayConversion": plain(np, torch),
    "Autoreset": plain(),
    "ClipAction": on(continuous),
    "ClipReward": plain(0, 0.1),
    "DelayObservation": plain(2),
    "DiscretizeAction": on(continuous, 3),
    "DiscretizeObservation": on(bounded, 50, multidiscrete=True),
    "DtypeObservation": plain(np.float16),
    "FilterObservation": on(in_dict, ["twice"]),
    "FlattenObservation": on(in_dict),
    "FrameStackObservation": plain(3),
    "MaxAndSkipObservation": plain(2),
    "NormalizeObservation": lambda kind, env: with_statistics(kind(env)),
    "NormalizeReward": plain(),
    "NumpyToTorch": plain(),
    "OrderEnforcing": plain(),
    "PassiveEnvChecker": plain(),
    "RecordEpisodeStatistics": plain(),
    "RepeatAction": plain(4),
    "RescaleAction": on(continuous, *BOUNDS),
    "RescaleObservation": on(bounded, *BOUNDS),
    "ReshapeObservation": lambda kind, env: kind(env, (3, env.observation_space.shape[0] // 3)),
    "StickyAction": plain(0.5),
    "TimeAwareObservation": on(lambda env: standard.TimeLimit(env, SMALL["episode_length"])),
    "TimeLimit": plain(4),
    "TransformAction": plain(np.flip, None),
    "TransformObservation": plain(np.round, None),
    "TransformReward": plain(np.sign),
}
OF_PICTURES = {
    "AddRenderObservation": plain(render_only=False),
    "AddWhiteNoise": lambda kind, env: standard.AddRenderObservation(kind(env, 0.1)),
    "GrayscaleObservation": on(standard.AddRenderObservation),
    "HumanRendering": plain(),
    "ObstructView": lambda kind, env: standard.AddRenderObservation(kind(env, 0.1, 50)),
    "RecordVideo": plain("videos", episode_trigger=lambda episode: episode == 0),
    "RenderCollection": plain(),
}
# They need an Atari game, JAX and OpenCV.
OTHERS = {"vector", "AtariPreprocessing", "JaxToNumpy", "JaxToTorch", "ResizeObservation"}


class Blurred(BaseParallelWrapper):
    def reset(self, seed=None, options=None):
        seen, infos = self.env.reset(seed=seed, options=options)
        return {agent: each.round() for agent, each in seen.items()}, infos

    def step(self, actions):
        seen, *rest = self.env.step(actions | {"user_0": 0})
        return {agent: each.round() for agent, each in seen.items()}, *rest


def in_sb3(env):
    return DummyVecEnv([lambda: env])


def in_vector(env):
    return gym.vector.SyncVectorEnv([lambda: env])


def standard_wrap(name, env):
    try:
        kind = getattr(standard, name)
    except (AttributeError, gym.error.DependencyNotInstalled) as error:
        pytest.skip(f"It needs a newer Gymnasium or NumPy: {error}")
    return (GYMNASIUM | OF_PICTURES)[name](kind, env)


WRAPS = {name: partial(standard_wrap, name) for name in GYMNASIUM | OF_PICTURES} | {
    "VecNormalize": lambda env: with_statistics(VecNormalize(in_sb3(env))),
    "VecFrameStack": lambda env: VecFrameStack(in_sb3(env), 3),
    "vector.NormalizeObservation": lambda env: with_statistics(
        standard.vector.NormalizeObservation(in_vector(env))
    ),
    "vector.RescaleAction": lambda env: standard.vector.RescaleAction(
        in_vector(continuous(env)), *BOUNDS
    ),
    "PettingZoo": Blurred,
    "SuperSuit": lambda env: supersuit.frame_skip_v0(supersuit.frame_stack_v1(env, 2), (1, 3)),
}


def test_the_list_is_whole():
    assert set(standard.__all__) <= {*GYMNASIUM, *OF_PICTURES, *OTHERS}


DRAWN = [next(iter(problem.env_ids)) for problem in PROBLEMS.values()]  # pictures take long
# These change or pass on the pixels that AddRenderObservation gives, whichever problem drew them.
OF_PIXELS = OF_PICTURES.keys() - {"AddRenderObservation", "RecordVideo"}


def ids_for(name):
    if name in OF_PIXELS:
        return DRAWN[:1]
    return DRAWN if name in OF_PICTURES else known_ids()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "env_id"),
    [(name, each) for name in WRAPS for each in ids_for(name)],
)
def test_a_wrapper_scores_what_playing_by_hand_earns(name, env_id, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wrap, takes = WRAPS[name], "user" if name in ("PettingZoo", "SuperSuit") else "observation"
    settings = SMALL | brief(env_id)
    if name in OF_PICTURES:
        settings["episode_length"] = 3 if env_id in TASK_IDS else 1

    def bare():
        make = parallel_env if takes == "user" else gym.make
        return make(env_id, render_mode="rgb_array" if name in OF_PICTURES else None, **settings)

    given = wrap(bare())
    policy = sensitive(spaces_of(given)[1])
    by_hand = bare()
    if name == "TimeLimit":  # it sets the length, and no task arrives near an episode's end
        by_hand.episode_length = 4
    expected = played_by_hand(policy, frozen(wrap), by_hand)
    for env, keywords in ((given, {}), (env_id, settings | {"wrap": wrap})):
        result = mec_gym.evaluate(policy, env, takes=takes, episodes=EPISODES, **keywords)
        np.testing.assert_allclose(result.per_frame["objective"], expected, rtol=1e-12)
