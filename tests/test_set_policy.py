"""SetPolicy in users' own Stable-Baselines3 code."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack

from mec_gym import wrappers
from mec_gym.agents import MaskableSetPolicy, SetPolicy
from mec_gym.agents.user_layout import UnknownObservationWarning
from mec_gym.envs.sb3 import SB3VecEnv

IDS = ["MecRate-v0", "MecEnergy-v0", "MecQueue-v0", "MecNetwork-v0", "MecDelay-v0"]


def quiet_model(env, algorithm=PPO, policy=SetPolicy, **policy_kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UnknownObservationWarning)
        return algorithm(policy, env, n_steps=8, batch_size=8, seed=0, policy_kwargs=policy_kwargs)


def logits(policy, observations):
    with torch.no_grad():
        return policy.get_distribution(torch.as_tensor(observations)).logits.numpy()


def after_steps(env, steps=4):
    env.seed(0)
    env.action_space.seed(0)
    env.reset()
    for _ in range(steps):
        observations = env.step(np.array([env.action_space.sample() for _ in range(2)]))[0]
    return observations


@pytest.mark.parametrize("frames", [2, 3])  # two frames of rate are as wide as one of energy
@pytest.mark.parametrize("env_id", IDS)
def test_stacked_frames_warn_unless_named_and_then_keep_users_apart(env_id, frames):
    env = VecFrameStack(SB3VecEnv(env_id, 2, num_users=4), frames)
    with pytest.warns(UnknownObservationWarning, match="frames"):
        PPO(SetPolicy, env)
    policy, order = quiet_model(env, frames=frames).policy, [2, 0, 3, 1]
    seen = after_steps(env)
    shuffled = seen.reshape(2, frames, 4, -1)[:, :, order].reshape(2, -1)
    assert logits(policy, seen).std(axis=1).mean() > 1e-4
    np.testing.assert_allclose(logits(policy, shuffled), logits(policy, seen)[:, order], atol=1e-5)


def test_every_way_to_stack_gives_the_same_logits():
    def single():
        return gym.make("MecRate-v0", num_users=4)

    flat = VecFrameStack(SB3VecEnv("MecRate-v0", 2, num_users=4), 3)
    frames = after_steps(flat).reshape(2, 3, 4, 5)
    wanted = logits(quiet_model(flat, frames=3).policy, frames.reshape(2, -1))
    first = quiet_model(gym.wrappers.FrameStackObservation(single(), 3), frames=3)
    np.testing.assert_allclose(logits(first.policy, frames.reshape(2, 3, 20)), wanted, atol=1e-6)
    per_user = VecFrameStack(quiet_model(wrappers.PerUserObservation(single())).get_env(), 3)
    last = quiet_model(per_user, frames=3)
    by_user = frames.transpose(0, 2, 1, 3).reshape(2, 4, 15)
    np.testing.assert_allclose(logits(last.policy, by_user), wanted, atol=1e-6)


def test_frames_survive_saving(tmp_path):
    env = VecFrameStack(SB3VecEnv("MecQueue-v0", 2, num_users=3), 3)
    model, seen = quiet_model(env, frames=3).learn(16), after_steps(env)
    model.save(tmp_path / "model")
    loaded = PPO.load(tmp_path / "model")
    np.testing.assert_array_equal(logits(loaded.policy, seen), logits(model.policy, seen))


def with_extra(env, per_user):
    def extend(seen):
        return np.pad(seen.reshape(4, -1), ((0, 0), (0, 1))).ravel() if per_user else np.r_[seen, 0]

    shape = extend(env.observation_space.low).shape
    return gym.wrappers.TransformObservation(env, extend, gym.spaces.Box(-6, 6, shape))


def test_a_wrapper_may_add_a_feature_per_user_but_not_one_for_all():
    env = gym.make("MecRate-v0", num_users=4)
    with pytest.warns(UnknownObservationWarning):
        model = PPO(SetPolicy, with_extra(env, True), n_steps=8, batch_size=8).learn(8)
    assert model.predict(np.zeros(24))[0].shape == (4,)
    with pytest.raises(ValueError, match="21 numbers evenly among 4 users"):
        PPO(SetPolicy, with_extra(env, False))


@pytest.mark.parametrize("pair", [(PPO, SetPolicy), (MaskablePPO, MaskableSetPolicy)])
def test_discrete_actions_are_refused_by_name(pair):
    with pytest.raises(ValueError, match="DiscreteActions"):
        pair[0](pair[1], wrappers.DiscreteActions(gym.make("MecRate-v0", num_users=3)))


@pytest.mark.parametrize("wrapper", [wrappers.MultiDiscreteActions, wrappers.ScoreActions])
def test_other_actions_per_user_still_work(wrapper):
    env = wrapper(gym.make("MecRate-v0", num_users=3))
    assert set(quiet_model(env).learn(8).predict(env.reset(seed=0)[0])[0]) <= {0, 1}


@pytest.mark.parametrize("pair", [(PPO, SetPolicy), (MaskablePPO, MaskableSetPolicy)])
def test_the_network_trains_and_servers_are_interchangeable(pair):
    env = SB3VecEnv("MecNetwork-v0", 2, num_users=4)
    model = quiet_model(env, *pair)
    seen = after_steps(env)
    before = logits(model.policy, seen)
    after = logits(model.learn(16).policy, seen)
    assert np.abs(after - before).max() > 1e-3
    turned = seen.reshape(2, 4, 3, -1)[:, :, [1, 2, 0]].reshape(2, -1)
    np.testing.assert_allclose(logits(model.policy, turned), after[..., [0, 2, 3, 1]], atol=1e-4)


def test_masks_on_placements_are_obeyed():
    env = SB3VecEnv("MecNetwork-v0", 2, num_users=4)
    model, masks = quiet_model(env, MaskablePPO, MaskableSetPolicy), np.eye(4, dtype=bool).ravel()
    assert model.predict(after_steps(env)[0], action_masks=masks)[0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("env_id", "sizes"),
    [
        ("MecRate-v0", {}),
        ("MecNetwork-v0", {"num_servers": 1}),
        ("MecNetwork-v0", {"num_servers": 5}),
    ],
)
def test_a_policy_moves_to_other_sizes_with_its_weights(env_id, sizes):
    policy = quiet_model(SB3VecEnv(env_id, 2, num_users=4)).policy
    env = SB3VecEnv(env_id, 2, num_users=7, **sizes)
    other = policy.for_spaces(env.observation_space, env.action_space)
    assert other.predict(after_steps(env))[0].shape == (2, 7)
    for name, weights in policy.state_dict().items():
        assert torch.equal(other.state_dict()[name], weights)


def test_a_policy_does_not_move_to_another_problem():
    policy, queue = quiet_model(SB3VecEnv("MecEnergy-v0", 2)).policy, SB3VecEnv("MecQueue-v0", 2)
    with pytest.raises(ValueError, match=r"energy_difference.*backlog"):
        policy.for_spaces(queue.observation_space, queue.action_space)


@pytest.mark.parametrize("frames", [1, 3])
def test_a_new_policy_leaves_vms_where_they_run(frames):
    env = VecFrameStack(SB3VecEnv("MecNetwork-v0", 2, num_users=4), frames)
    policy, placements = quiet_model(env, frames=frames).policy, np.array([[1, 0, 3, 2]] * 2)
    after_steps(env)
    assert np.array_equal(
        policy.predict(env.step(placements)[0], deterministic=True)[0], placements
    )
