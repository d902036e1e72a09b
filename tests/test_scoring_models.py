"""What is scored is what the user trained: SB3 models behind wrappers, and loaded from files."""

import os
import threading

import gymnasium as gym
import numpy as np
import pytest
from by_hand import EPISODES, assert_scored_as_by_hand, sharpened
from gymnasium import wrappers as standard
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import A2C, DQN
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

import mec_gym
from mec_gym import wrappers
from mec_gym.agents import SetPolicy
from mec_gym.envs.sb3 import SB3VecEnv

ID, SMALL = "MecRateCell-v0", {"num_users": 4, "episode_length": 10}


class Counting(gym.Wrapper):
    """Harmless, with a part that cannot be copied."""

    def __init__(self, env):
        super().__init__(env)
        self.lock, self.steps = threading.Lock(), 0

    def step(self, action):
        with self.lock:
            self.steps += 1
        observation, reward, *rest = self.env.step(action)
        return observation, reward * 2, *rest


class InDouble(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (2, 10), np.float64)

    def observation(self, observation):
        return observation.astype(float).reshape(2, 10)


class DoubledInPlace(gym.Wrapper):
    def step(self, action):
        result = self.env.step(action)
        result[0][:] *= 2
        return result


class Inverted(gym.ActionWrapper):
    def action(self, action):
        return 1 - action


class Repeated(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class HighBitFirst(wrappers.DiscreteActions):
    def action(self, action):
        return super().action(action)[::-1]


class VecScaled(VecEnvWrapper):
    def __init__(self, venv, scale):
        super().__init__(venv)
        self.scale = scale

    def reset(self):
        return self.venv.reset() * self.scale

    def step_wait(self):
        observations, rewards, *rest = self.venv.step_wait()
        return observations * self.scale, rewards + 1, *rest


def made(*layers, env_id=ID, **keywords):
    env = gym.make(f"mec_gym:{env_id}", **SMALL | keywords)
    for layer in layers:
        env = layer(env)
    return env


def dummy(*layers, **keywords):
    return DummyVecEnv([lambda: made(*layers, **keywords)] * 2)


def trained(env, learner=A2C, policy="MlpPolicy", **options):
    if learner is DQN:
        options |= {"learning_starts": 100, "buffer_size": 100}
    return sharpened(learner(policy, env, seed=0, device="cpu", **options).learn(30))


def score(model, env=ID, **keywords):
    return mec_gym.evaluate(model, env, episodes=EPISODES, **SMALL | keywords)


def frozen(env):
    layer = env
    while isinstance(layer, VecEnvWrapper):
        layer.training, layer = False, layer.venv
    return env


HONOURED = {
    "clipped": lambda: VecNormalize(dummy(Monitor), clip_obs=0.5, epsilon=0.01),
    "rewards only": lambda: VecNormalize(dummy(), norm_obs=False),
    "stack, then normalise": lambda: VecNormalize(VecFrameStack(SB3VecEnv(ID, 2, **SMALL), 3)),
    "normalise, then stack": lambda: VecMonitor(VecFrameStack(VecNormalize(dummy()), 3)),
    "stack per user": lambda: VecFrameStack(dummy(wrappers.PerUserObservation), 2),
    "stack first": lambda: VecFrameStack(dummy(wrappers.PerUserObservation), 2, "first"),
    "gym's stack": lambda: dummy(lambda env: standard.FrameStackObservation(env, 3)),
    "gym's stack, flat": lambda: dummy(
        lambda env: standard.FrameStackObservation(env, 2, padding_type="zero"),
        standard.FlattenObservation,
    ),
    "rewards": lambda: dummy(
        lambda env: standard.TimeLimit(env, 10), standard.NormalizeReward, Counting, Monitor
    ),
    "own shape": lambda: dummy(InDouble),
    "own vec wrapper": lambda: VecScaled(VecNormalize(dummy(Counting)), 1),
    "own vec wrapper, native": lambda: VecScaled(SB3VecEnv(ID, 2, **SMALL), 1),
    "scores": lambda: dummy(wrappers.ScoreActions, Counting),
}


@pytest.mark.parametrize("case", HONOURED)
def test_wrappers_are_honoured(case):
    model = trained(HONOURED[case]())
    assert_scored_as_by_hand(score(model), model, frozen(model.env))


def test_an_env_that_cannot_be_checked_warns():
    class Holder(gym.Env):
        inner = made()
        observation_space, action_space = inner.observation_space, inner.action_space

    with pytest.warns(UserWarning, match="not one of ours"):
        score(A2C("MlpPolicy", Holder()))


def test_scoring_leaves_the_training_env_alone(tmp_path):
    log = tmp_path / "log.monitor.csv"
    env = made(lambda env: Monitor(env, str(log)), Counting)
    model = trained(normaliser := VecNormalize(DummyVecEnv([lambda: env])))

    def seen():
        return env.steps, env.unwrapped.frame, log.read_text(), normaliser.obs_rms.count

    before = seen()
    score(model)
    assert seen() == before


REFUSED = {
    "NormalizeObservation": [standard.NormalizeObservation],
    "TransformObservation": [lambda env: standard.TransformObservation(env, np.tanh, None)],
    "TimeAwareObservation": [lambda env: standard.TimeLimit(env, 9), standard.TimeAwareObservation],
    "StickyAction": [lambda env: standard.StickyAction(env, 0.05)],
    "RescaleAction": [wrappers.ScoreActions, lambda env: standard.RescaleAction(env, 0.0, 1.0)],
    "DoubledInPlace": [Counting, DoubledInPlace, Counting],
    "Inverted": [Inverted, Monitor],
    "Repeated": [Repeated],
    "HighBitFirst": [HighBitFirst],
}


@pytest.mark.filterwarnings("ignore:.*precision lowered")
@pytest.mark.parametrize("name", REFUSED)
def test_other_wrappers_are_refused_by_name(name):
    with pytest.raises(ValueError, match=f"wrapper {name} changes .* model.predict"):
        score(A2C("MlpPolicy", dummy(*REFUSED[name])))


def test_a_vec_wrapper_or_one_odd_env_is_refused_too():
    with pytest.raises(ValueError, match="VecScaled changes the observations"):
        score(A2C("MlpPolicy", VecScaled(dummy(), 2)))
    with pytest.raises(ValueError, match="Inverted changes the actions"):
        score(A2C("MlpPolicy", DummyVecEnv([made, lambda: made(Inverted)])))


def test_masks_of_ones_own_are_refused_only_if_they_differ():
    def masked(function):
        env = made(lambda env: ActionMasker(env, function), env_id="MecEnergy-v0")
        return sharpened(MaskablePPO("MlpPolicy", env))

    model = masked(lambda env: env.unwrapped.action_masks())
    assert_scored_as_by_hand(score(model, "MecEnergy-v0"), model, model.env)
    with pytest.raises(ValueError, match="ActionMasker changes the action masks"):
        score(masked(lambda env: np.ones(8, bool)), "MecEnergy-v0")


@pytest.mark.filterwarnings("ignore:.*fork")
def test_wrappers_in_other_processes():
    def subproc(*layers):
        method = "fork" if hasattr(os, "fork") else "spawn"
        return SubprocVecEnv([lambda: made(*layers)], method)

    env = VecNormalize(VecScaled(subproc(wrappers.PerUserObservation, Counting, Monitor), 1))
    model = trained(env)
    result = score(model)
    assert_scored_as_by_hand(result, model, frozen(env))
    env.close()
    with pytest.warns(UserWarning, match="closed"):
        assert score(model).score == result.score

    env = subproc(lambda env: standard.TransformObservation(env, lambda x: -x, None), Monitor)
    with pytest.raises(ValueError, match="TransformObservation changes the observations"):
        score(A2C("MlpPolicy", env))
    env.reset()  # the worker lives
    env.close()

    env = subproc()
    env.set_attr("degradation", 0.3)
    assert mec_gym.compare(["greedy"], env, episodes=1).env_keywords == SMALL | {"degradation": 0.3}
    env.close()


@pytest.mark.parametrize("learner", [A2C, DQN])
@pytest.mark.parametrize(
    "setting",
    [{}, {"env_id": "MecRate-v0"}, {"degradation": 0.01, "deadline": 1}, {"env_id": "MecQueue-v0"}],
    ids=str,
)
def test_a_loaded_model_needs_its_statistics(learner, setting, tmp_path):
    def new():
        return dummy(wrappers.DiscreteActions, **setting)

    def reloaded(model, env=None):
        model.save(tmp_path / "model.zip")
        return learner.load(tmp_path / "model.zip", env)

    plain = made(**setting)
    for env in (new(), VecNormalize(new(), norm_obs=False)):
        model = trained(env, learner)
        assert_scored_as_by_hand(score(reloaded(model), plain), model, env)

    model = trained(env := VecNormalize(new()), learner)
    env.save(tmp_path / "statistics.pkl")
    with pytest.raises(ValueError, match=r"under VecNormalize.*VecNormalize\.load"):
        score(reloaded(model), plain)
    with pytest.raises(ValueError, match="a new one"):
        score(reloaded(model, VecNormalize(new())), plain)
    stored = VecNormalize.load(tmp_path / "statistics.pkl", new())
    for result in (score(reloaded(model, stored), plain), score(reloaded(model), stored)):
        assert_scored_as_by_hand(result, model, frozen(env))


def test_two_sets_of_statistics_are_refused():
    model = trained(VecNormalize(dummy()))
    assert score(model, model.env).score == score(model).score
    with pytest.raises(ValueError, match="other statistics"):
        score(model, VecNormalize(dummy()))
    with pytest.raises(ValueError, match="statistics for 20 numbers"):
        score(model, num_users=5)


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(
    ("trained_on", "scored_on"),
    [
        (("MecEnergy-v0", {"num_users": 8}), ("MecQueue-v0", {"num_users": 8})),
        (("MecRate-v0", {"num_users": 16}), ("MecEnergy-v0", {"num_users": 8})),
        (("MecNetwork-v0", {"num_users": 5, "num_servers": 1}), ("MecRate-v0", {"num_users": 9})),
        (
            ("MecNetwork-v0", {"num_servers": 2}),
            ("MecNetwork-v0", {"num_users": 2, "num_servers": 4}),
        ),
    ],
)
def test_spaces_are_compared_and_not_sizes(trained_on, scored_on, loaded):
    model = A2C("MlpPolicy", env := made(env_id=trained_on[0], **trained_on[1]))
    other = made(env_id=scored_on[0], **scored_on[1])
    assert env.observation_space.shape == other.observation_space.shape
    if loaded:
        model.env = None
    with pytest.raises(ValueError, match=r"other features|acts in"):
        mec_gym.evaluate(model, other)


def test_a_loaded_model_of_unknown_wrappers_is_refused():
    for env in (dummy(standard.NormalizeObservation), VecFrameStack(dummy(), 2)):
        model = A2C("MlpPolicy", env)
        model.env = None
        with pytest.raises(ValueError, match="load it with env="):
            score(model)


@pytest.mark.parametrize("loaded", [False, True])
@pytest.mark.parametrize(
    ("env_id", "layers", "frames", "other"),
    [
        (ID, [], 1, {"num_users": 7}),
        (ID, [], 3, {"num_users": 2}),
        ("MecQueue-v0", [wrappers.PerUserObservation], 1, {"num_users": 6}),
        ("MecNetwork-v0", [], 1, {"num_users": 5, "num_servers": 2}),
    ],
)
def test_a_set_policy_works_at_another_size(env_id, layers, frames, other, loaded):
    def model_for(**keywords):
        env = dummy(*layers, env_id=env_id, **keywords)
        env = VecFrameStack(env, frames) if frames > 1 else env
        return A2C(SetPolicy, env, policy_kwargs={"frames": frames})

    model, twin = sharpened(model_for()), model_for(**other)
    twin.policy.load_state_dict(model.policy.state_dict())
    env = twin.env if loaded and frames > 1 else env_id
    if loaded:
        model.env = None
    assert_scored_as_by_hand(score(model, env, **other), twin, twin.env)
    with pytest.raises(ValueError, match="features"):
        score(model, "MecEnergy-v0", num_users=5)
