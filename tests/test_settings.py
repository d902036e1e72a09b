"""Changing an env's settings after it is made, and Gymnasium's own ways to set them."""

import copy
import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.env_util import make_vec_env

import mec_gym
from mec_gym import wrappers
from mec_gym.envs.sb3 import SB3VecEnv
from mec_gym.scenarios import CELL, NETWORK, Uniform

pytestmark = pytest.mark.filterwarnings("ignore:No schedule can meet")
CHANGES = [
    ("MecRate-v0", "degradation", 0.4),
    ("MecRate-v0", "scenario", "cell"),
    ("MecRate-v0", "episode_length", 2),
    ("MecRate-v0", "utility", lambda frame, schedule: schedule.sum(-1)),
    ("MecEnergyCell-v0", "deadline", 0.05),
    ("MecDelayCell-v0", "energy_weight", 0.9),
    ("MecQueue-v0", "load", 9e7),
    ("MecQueue-v0", "buffer_bits", 3e5),
    ("MecNetwork-v0", "start_cost", 1e6),
    ("MecNetwork-v0", "scenario", NETWORK.replace(shadowing_db=0)),
]
each_change = pytest.mark.parametrize(("env_id", "name", "value"), CHANGES)


def steps(env, count):
    return tuple(env.step(np.ones(env.action_space.shape, int)) for _ in range(count))


@each_change
@pytest.mark.parametrize("wrap", [lambda env: env, wrappers.MultiDiscreteActions])
def test_a_change_takes_effect_at_the_next_reset(env_id, name, value, wrap):
    env, before, after = (wrap(gym.make(env_id, **own)) for own in ({}, {}, {name: value}))
    for each in (env, before, after):
        each.reset(seed=1)
    env.set_wrapper_attr(name, value)
    assert data_equivalence(steps(env, 3), steps(before, 3), exact=True)
    changed, expected, old = ((each.reset(), *steps(each, 3)) for each in (env, after, before))
    assert data_equivalence(changed, expected, exact=True)
    assert not data_equivalence(changed, old, exact=True)
    rebuilt = gym.make(env.unwrapped.spec)
    assert np.array_equal(rebuilt.reset(seed=2)[0], after.reset(seed=2)[0])


@each_change
@pytest.mark.parametrize("kind", ["native", "sync", "ours for SB3", "SB3's own"])
def test_vector_envs_take_a_change_at_their_own_reset(env_id, name, value, kind):
    def make(**keywords):
        keywords = {"episode_length": 3} | keywords
        if "SB3" not in kind:
            mode = "sync" if kind == "sync" else None
            env = gym.make_vec(env_id, 2, mode, **keywords)
            env.reset(seed=1)
            return env
        is_ours = kind.startswith("ours")
        env = (
            SB3VecEnv(env_id, 2, **keywords)
            if is_ours
            else make_vec_env(env_id, 2, env_kwargs=keywords)
        )
        env.seed(1)
        env.reset()
        return env

    def next_episode(env):
        actions = np.ones((2, env.get_attr("num_users")[0]), int)
        while not any(env.step(actions)[2 if "SB3" in kind else 3]):
            pass
        return tuple(env.step(actions)[:2] for _ in range(4))

    env = make()
    env.set_attr(name, value)
    changed = next_episode(env)
    assert data_equivalence(changed, next_episode(make(**{name: value})), exact=True)
    assert not data_equivalence(changed, next_episode(make()), exact=True)


@pytest.mark.parametrize("wrap", [lambda env: env, wrappers.MultiDiscreteActions])
@pytest.mark.parametrize(
    ("env_id", "name", "value", "message"),
    [
        ("MecRate-v0", "num_users", 5, "change num_users from 10 to 5"),
        ("MecRate-v0", "scenario", CELL.replace(weight=[1, 2]), "change num_users from 10 to 2"),
        ("MecRate-v0", "degradation", -1, "degradation must be"),
        ("MecRate-v0", "degredation", 0.3, "Did you mean 'degradation'"),
        ("MecRate-v0", "load", 1e6, "MecQueue-v0 only"),
        ("MecRate-v0", "objective", "energy", "objective cannot be set"),
        ("MecQueue-v0", "task_bits", 1e9, "must hold at least one task"),
        ("MecNetwork-v0", "num_servers", 4, "change num_servers from 3 to 4"),
        ("MecNetwork-v0", "deadline", 1, "slot of 1 s"),
        ("MecNetwork-v0", "sites", np.zeros((3, 2)), "sites cannot be set"),
    ],
)
def test_what_cannot_be_honoured_is_refused_and_changes_nothing(env_id, name, value, message, wrap):
    env = wrap(gym.make(env_id))
    with pytest.raises(ValueError, match=message):
        env.set_wrapper_attr(name, value)
    assert np.array_equal(env.reset(seed=0)[0], gym.make(env_id).reset(seed=0)[0])


def test_a_new_scenario_keeps_the_number_of_users():
    env = gym.make("MecRate-v0", scenario=CELL.replace(num_users=3))
    env.scenario = "paper"
    assert env.reset(seed=0)[0] in env.observation_space and env.frame.uplink_rate.min() >= 1e8


@pytest.mark.parametrize("limit", [5, 230])
def test_a_vector_env_is_cut_at_max_episode_steps(limit):
    env = gym.make_vec("MecRate-v0", 2, max_episode_steps=limit)
    env.reset(seed=0)
    assert [step[3].all() for step in steps(env, limit)] == [False] * (limit - 1) + [True]


@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 3)])
@pytest.mark.parametrize("env_id", ["MecRateCell-v0", "MecQueue-v0", "MecNetwork-v0"])
def test_an_unseeded_episode_can_be_replayed(make, env_id):
    env = make(env_id)
    first, second = (env.reset(), *steps(env, 3)), env.reset()
    again = (env.reset(seed=env.np_random_seed), *steps(env, 3))
    assert data_equivalence((first, second), (again, env.reset()), exact=True)
    assert not np.array_equal(first[0][0], second[0])


def test_a_generator_of_ones_own_decides_the_frames():
    first, twin = gym.make("MecRate-v0"), gym.make("MecRate-v0")
    first.reset(seed=5)
    first.np_random, twin.np_random = np.random.default_rng(1), np.random.default_rng(1)
    assert np.array_equal(first.reset()[0], twin.reset()[0])


@pytest.mark.parametrize("env_id", mec_gym.ENV_IDS)
def test_a_reset_has_the_info_of_a_step(env_id):
    def layout(info):
        return {name: (type(value), np.shape(value)) for name, value in info.items()}

    for env in (gym.make(env_id), gym.make_vec(env_id, 2)):
        assert layout(env.reset(seed=0)[1]) == layout(steps(env, 1)[0][4])


def test_a_spec_survives_json(tmp_path):
    (tmp_path / "lab.toml").write_text('base = "cell"\nweight = 3')
    for scenario in (tmp_path / "lab.toml", CELL.replace(weight=Uniform(1, 5))):
        env = gym.make("MecRate-v0", scenario=scenario, num_users=np.int64(4))
        stored = json.loads(json.dumps(env.spec.to_json()))
        twin = gym.make(EnvSpec.from_json(stored))
        assert np.array_equal(copy.deepcopy(twin).reset(seed=3)[0], env.reset(seed=3)[0])


class ResetsThroughAHelper(gym.Wrapper):
    def reset(self, **options):
        return self._start(options)

    def _start(self, options):
        return self.env.reset(**options)


@pytest.mark.parametrize("between", [gym.wrappers.PassiveEnvChecker, ResetsThroughAHelper])
def test_set_attr_holds_from_the_next_reset_whatever_lies_between(between):
    env = make_vec_env(lambda: between(gym.make("MecRate-v0")))
    env.set_attr("degradation", 0.4)
    env.reset()
    assert env.get_attr("frame")[0].degradation == 0.4


def test_set_attr_holds_from_a_reset_within_a_step():
    env = gym.wrappers.OrderEnforcing(
        gym.wrappers.Autoreset(gym.make("MecRate-v0", episode_length=1))
    )
    env.reset(seed=0)
    env.degradation = 0.4
    steps(env, 2)
    assert env.unwrapped.frame.degradation == 0.4
