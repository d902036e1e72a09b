"""The wrappers and the SB3 adapter, against the real learners."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from by_hand import EPISODES, assert_scored_as_by_hand, sharpened
from gymnasium.utils.env_checker import check_env, data_equivalence
from processes import START_METHODS
from reference import ONE_SERVER_IDS, best_by_enumeration
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

import mec_gym
from mec_gym import wrappers
from mec_gym.agents import MaskableSetPolicy, SetPolicy
from mec_gym.envs.sb3 import SB3VecEnv

SMALL = {"num_users": 4, "episode_length": 10}
ON_POLICY = {"n_steps": 16, "batch_size": 16, "n_epochs": 1}
OFF_POLICY = {"learning_starts": 16, "buffer_size": 100, "batch_size": 8}


def through(wrapper):
    return lambda env_id: wrapper(gym.make(env_id, **SMALL))


def native(env_id):
    return SB3VecEnv(env_id, 2, **SMALL)


def monitored(env_id):
    return make_vec_env(env_id, 2, env_kwargs=SMALL)


def rent(frame, schedule):
    return (mec_gym.allocate_energy(frame, schedule).bits.sum(-1) - 1e4 * schedule.sum(-1)) / 1e5


mec_gym.register("ClientsRent-v0", base="MecEnergy-v0", utility=rent)
RATE, ENERGY, QUEUE, NETWORK = "MecRateCell-v0", "MecEnergy-v0", "MecQueue-v0", "MecNetwork-v0"
RECURRENT = RecurrentPPO, "MlpLstmPolicy", through(wrappers.MultiDiscreteActions)
SMALL_LSTM = ON_POLICY | {"policy_kwargs": {"lstm_hidden_size": 16}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "learner", "policy", "make", "options"),
    [
        (RATE, PPO, "MlpPolicy", native, ON_POLICY),
        (RATE, PPO, SetPolicy, through(wrappers.PerUserObservation), ON_POLICY),
        (QUEUE, PPO, SetPolicy, monitored, ON_POLICY),
        (RATE, A2C, "MlpPolicy", lambda env_id: VecNormalize(native(env_id)), {}),
        (ENERGY, MaskablePPO, "MlpPolicy", native, ON_POLICY),
        (ENERGY, MaskablePPO, "MlpPolicy", through(wrappers.DiscreteActions), ON_POLICY),
        (ENERGY, MaskablePPO, MaskableSetPolicy, through(wrappers.OptimumInfo), ON_POLICY),
        (NETWORK, MaskablePPO, "MlpPolicy", through(wrappers.PerUserObservation), ON_POLICY),
        ("ClientsRent-v0", MaskablePPO, "MlpPolicy", native, ON_POLICY),
        (RATE, *RECURRENT, SMALL_LSTM),
        (NETWORK, *RECURRENT, SMALL_LSTM),
        ("ClientsRent-v0", *RECURRENT, SMALL_LSTM),
        (RATE, DQN, "MlpPolicy", through(wrappers.DiscreteActions), OFF_POLICY),
        (RATE, SAC, "MlpPolicy", through(wrappers.ScoreActions), OFF_POLICY),
    ],
)
def test_each_learner_trains_and_can_be_scored(env_id, learner, policy, make, options):
    model = learner(policy, make(env_id), seed=0, device="cpu", **options)
    before = model.policy.parameters_to_vector()
    model.learn(32)
    assert (model.policy.parameters_to_vector() != before).any()
    assert model.ep_info_buffer[0]["l"] == 10
    result = mec_gym.evaluate(sharpened(model), env_id, episodes=EPISODES, **SMALL)
    if model.get_vec_normalize_env():
        model.env.training = False
    assert_scored_as_by_hand(result, model, model.env)
    if isinstance(policy, str):
        with pytest.raises(ValueError, match="5 users"):
            mec_gym.evaluate(model, env_id, num_users=5)


@pytest.mark.parametrize("env_id", ["MecEnergyCell-v0", "MecQueue-v0"])
def test_the_adapter_matches_sb3s_own_vec_env(env_id):
    ours, theirs = native(env_id), make_vec_env(env_id, 2, env_kwargs=SMALL)
    assert ours.seed(7) == theirs.seed(7)
    assert np.array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).integers(2, size=(25, 2, 4)).astype(np.float32):
        assert np.array_equal(ours.env_method("action_masks"), theirs.env_method("action_masks"))
        mine, other = ours.step(actions), theirs.step(actions)
        for info, twin in zip(mine[3], other[3], strict=True):
            returns = [each.pop("episode", {"r": 0})["r"] for each in (info, twin)]
            assert returns[0] == pytest.approx(returns[1], abs=1e-5)
        assert data_equivalence((*mine[:3], *mine[3]), (*other[:3], *other[3]), exact=True)
        mine[1][:] += 100  # as PPO does when it bootstraps
    assert ours.get_attr("frame", 1) == theirs.get_attr("frame", 1)


@pytest.mark.slow
@pytest.mark.parametrize("method", START_METHODS)
def test_subproc_vec_env(method):
    env = SubprocVecEnv([partial(gym.make, "mec_gym:MecRate-v0")], start_method=method)
    env.seed(4)
    assert np.array_equal(env.reset()[0], gym.make("MecRate-v0").reset(seed=4)[0])
    env.close()


@pytest.mark.parametrize(
    ("wrapper", "action", "wrong"),
    [
        (wrappers.DiscreteActions, np.int64(0b0101), 16),
        (wrappers.MultiDiscreteActions, np.array([1, 0, 1, 0]), [2, 0, 0, 0]),
        (wrappers.ScoreActions, [0.3, 0.0, 1e-9, -1.0], [np.nan, 0, 0, 0]),
        (wrappers.PerUserObservation, [1, 0, 1, 0], [1]),
        (wrappers.OptimumInfo, [1, 0, 1, 0], [1]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_wrappers_pass_the_checker_and_keep_the_meaning(wrapper, action, wrong):
    env = through(wrapper)("MecRate-v0")
    check_env(env, skip_render_check=True)
    env = gym.make(env.spec)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="action"):
        env.step(wrong)
    observation, *_, info = env.step(action)
    assert (info["bits"] > 0).tolist() == [True, False, True, False]
    assert observation.shape == ((4, 5) if wrapper is wrappers.PerUserObservation else (20,))


@pytest.mark.parametrize("env_id", ONE_SERVER_IDS)
def test_optimum_info_scores_the_frame_that_was_acted_on(env_id):
    env = wrappers.OptimumInfo(gym.make(env_id))
    env.reset(seed=0)
    for _ in range(5):
        info = env.step(best_by_enumeration(env.unwrapped.config.problem, env.unwrapped.frame))[4]
        assert info["score"] == pytest.approx(1) and info["optimum_proved"]
        assert info["optimum"] == pytest.approx(info["objective"])
    assert env.step(np.zeros(env.unwrapped.num_users))[4]["score"] < 1
