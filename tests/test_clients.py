"""The wrappers and the SB3 adapter, against the real learners."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from reference import ONE_SERVER_IDS
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize

import mec_gym
from mec_gym import baselines, wrappers
from mec_gym.agents import MaskableSetPolicy, SetPolicy
from mec_gym.envs.sb3 import SB3VecEnv

SMALL = {"num_users": 4, "episode_length": 10}
ON_POLICY = {"n_steps": 16, "batch_size": 16, "n_epochs": 1}
OFF_POLICY = {"learning_starts": 16, "buffer_size": 100, "batch_size": 8}


def through(wrapper):
    return lambda env_id: wrapper(gym.make(env_id, **SMALL))


def native(env_id):
    return SB3VecEnv(env_id, 2, **SMALL)


@pytest.mark.parametrize(
    ("learner", "policy", "make", "options"),
    [
        (PPO, "MlpPolicy", native, ON_POLICY),
        (PPO, SetPolicy, through(wrappers.PerUserObservation), ON_POLICY),
        (PPO, SetPolicy, lambda env_id: make_vec_env(env_id, 2, env_kwargs=SMALL), ON_POLICY),
        (A2C, "MlpPolicy", lambda env_id: VecNormalize(native(env_id)), {}),
        (MaskablePPO, "MlpPolicy", native, ON_POLICY),
        (MaskablePPO, "MlpPolicy", through(wrappers.DiscreteActions), ON_POLICY),
        (MaskablePPO, MaskableSetPolicy, through(wrappers.OptimumInfo), ON_POLICY),
        (RecurrentPPO, "MlpLstmPolicy", through(wrappers.MultiDiscreteActions), ON_POLICY),
        (DQN, "MlpPolicy", through(wrappers.DiscreteActions), OFF_POLICY),
        (SAC, "MlpPolicy", through(wrappers.ScoreActions), OFF_POLICY),
    ],
)
def test_each_learner_trains_and_can_be_scored(learner, policy, make, options):
    model = learner(policy, make("MecEnergy-v0"), seed=0, device="cpu", **options)
    before = model.policy.parameters_to_vector()
    model.learn(48)
    assert (model.policy.parameters_to_vector() != before).any()
    assert [episode["l"] for episode in model.ep_info_buffer][:2] == [10, 10]
    assert 0 < mec_gym.evaluate(model, "MecEnergy-v0", episodes=3, **SMALL).score <= 1
    with pytest.raises(ValueError, match="5 users"):
        mec_gym.evaluate(model, "MecEnergy-v0", num_users=5)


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


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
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


def test_discrete_actions_state_their_limit():
    with pytest.raises(ValueError, match="at most 16 users"):
        wrappers.DiscreteActions(gym.make("MecRate-v0", num_users=17))


@pytest.mark.parametrize("env_id", ONE_SERVER_IDS)
def test_optimum_info_scores_the_frame_that_was_acted_on(env_id):
    env = wrappers.OptimumInfo(gym.make(env_id))
    env.reset(seed=0)
    exhaustive = getattr(baselines, f"exhaustive_{env.unwrapped.objective}")
    for _ in range(5):
        info = env.step(exhaustive(env.unwrapped.frame))[4]
        assert info["score"] == pytest.approx(1) and info["optimum_proved"]
        assert info["optimum"] == pytest.approx(info["objective"])
    assert env.step(np.zeros(env.unwrapped.num_users))[4]["score"] < 1
