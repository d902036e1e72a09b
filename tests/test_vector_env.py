import multiprocessing
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as vector_wrappers
from processes import START_METHODS
from reference import TASK_IDS, brief

import mec_gym
from mec_gym.envs.vector import MecVectorEnv

pytestmark = pytest.mark.filterwarnings("ignore:No schedule can meet")
MODES = [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP]


def trajectory(env, steps=11, seed=3):
    env.action_space.seed(0)
    return (env.reset(seed=seed), *(env.step(env.action_space.sample()) for _ in range(steps)))


def native_and_sync(env_id, mode, **keywords):
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, episode_length=4, **keywords)
    options = {"vector_kwargs": {"autoreset_mode": mode}, "episode_length": 4, **keywords}
    assert isinstance(native, MecVectorEnv) and native.metadata["autoreset_mode"] == mode
    return native, gym.make_vec(env_id, 3, "sync", **options)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("env_id", mec_gym.ENV_IDS)
def test_returns_what_single_envs_do(env_id, mode):
    native, sync = native_and_sync(env_id, mode, **brief(env_id))
    assert data_equivalence(trajectory(native), trajectory(sync), exact=True)
    assert np.array_equal(native.action_masks(), sync.call("action_masks"))
    assert native.frame[1] == sync.envs[1].frame
    assert native.frame[1] != sync.envs[2].frame or env_id in TASK_IDS  # all tasks may have ended


@pytest.mark.parametrize("mode", MODES)
def test_under_gymnasiums_vector_wrappers(mode):
    def wrapped(env):
        if mode == AutoresetMode.NEXT_STEP:  # Gymnasium's observation wrappers take no other
            env = vector_wrappers.TransformObservation(env, lambda observation: observation / 2)
        return vector_wrappers.DictInfoToList(vector_wrappers.RecordEpisodeStatistics(env))

    ours, theirs = (trajectory(wrapped(env)) for env in native_and_sync("MecQueue-v0", mode))
    for mine, other in zip(ours[1:], theirs[1:], strict=True):
        for info in mine[4] + other[4]:
            info.get("episode", {}).pop("t", None)
        assert data_equivalence((*mine[:4], *mine[4]), (*other[:4], *other[4]), exact=True)
    assert ours[4][4][0]["episode"]["l"] == 4
    assert ours[4][4][0]["episode"]["r"] == pytest.approx(sum(step[1][0] for step in ours[1:5]))


def threaded_rewards(threads=2):
    previous = mec_gym.set_num_threads(threads)
    steps = trajectory(gym.make_vec("MecEnergyCell-v0", 2001, num_users=400, degradation=1e-3), 2)
    mec_gym.set_num_threads(previous)
    return [(step[1].tolist(), step[4]["bits"].tobytes()) for step in steps[1:]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_change_nothing_and_survive_a_fork():
    assert threaded_rewards(1) == threaded_rewards(5) == threaded_rewards(2)
    if "fork" not in multiprocessing.get_all_start_methods():
        return
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(threaded_rewards).get(timeout=120) == threaded_rewards()


@pytest.mark.parametrize("env_id", ["MecEnergyCell-v0", "MecQueue-v0", "MecNetwork-v0"])
def test_shards_return_what_one_simulation_does(env_id, monkeypatch):
    def everything():
        env = gym.make_vec(env_id, 7, episode_length=4, render_mode="ansi")
        first = trajectory(env)
        shown = env.render(), env.action_masks(), getattr(env, "positions", None)
        env.degradation = 0.4
        second = env.reset(seed=[1, None, 3, 4, 5, 6, 7], options={"frame": env.frame})
        return type(env._simulation), (first, shown, second, env.step(np.ones((7, env.num_users))))

    whole = everything()
    monkeypatch.setattr("mec_gym.envs.shards._SHARD_SIZE", 20)
    sharded = everything()
    assert whole[0] is not sharded[0] and data_equivalence(whole[1], sharded[1], exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", START_METHODS)
def test_in_subprocesses(method):
    make = partial(gym.make, "mec_gym:MecRateCell-v0")
    env = gym.vector.AsyncVectorEnv([make], context=method)
    expected = trajectory(gym.make_vec("MecRateCell-v0", 1))
    assert data_equivalence(trajectory(env), expected, exact=True)
    env.close()


def test_a_bad_action_names_its_index_and_changes_nothing():
    env, twin = (gym.make_vec("MecQueue-v0", 4) for _ in range(2))
    assert data_equivalence(trajectory(env), trajectory(twin))
    actions = np.ones((4, 8))
    actions[2, 5] = 7
    with pytest.raises(ValueError, match=r"actions\[2, 5\] is 7"):
        env.step(actions)
    with pytest.raises(ValueError, match="row 3"):
        env.step([[1] * 8] * 3 + [[1] * 7])
    assert data_equivalence(env.step(actions > 0), twin.step(actions > 0), exact=True)


def test_seed_lists_and_start_frames():
    env = gym.make_vec("MecRate-v0", 3)
    observations, _ = env.reset(seed=[5, 9, 5])
    assert observations[0].tolist() == observations[2].tolist() != observations[1].tolist()
    assert np.array_equal(env.reset(seed=1, options={"frame": env.frame})[0], observations)
    with pytest.raises(ValueError, match="3 seeds"):
        env.reset(seed=[1, 2])
    with pytest.raises(ValueError, match="autoreset_mode"):
        gym.make_vec("MecRate-v0", 3, autoreset_mode=AutoresetMode.DISABLED)
