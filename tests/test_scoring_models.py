"""What is scored is what the user trained: SB3 models behind wrappers, and loaded from files."""

import os
import threading

import gymnasium as gym
import numpy as np
import pytest
from by_hand import EPISODES, assert_scored_as_by_hand, sharpened
from gymnasium import wrappers as standard
from reference import brief
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import A2C, DQN, PPO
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
from mec_gym.envs.registry import config_of, known_ids
from mec_gym.envs.sb3 import SB3VecEnv
from mec_gym.envs.single import MecEnv
from mec_gym.evaluation.scoring import ScoringNote

pytestmark = pytest.mark.filterwarnings("ignore::mec_gym.evaluation.scoring.ScoringNote")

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
    for member in getattr(layer, "envs", ()):
        member.set_wrapper_attr("update_running_mean", False)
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
    "rescaled scores": lambda: dummy(
        wrappers.ScoreActions, lambda env: standard.RescaleAction(env, *np.float32([-1, 2]))
    ),
    "gym's statistics": lambda: dummy(standard.NormalizeObservation),
    "time": lambda: dummy(lambda env: standard.TimeLimit(env, 10), standard.TimeAwareObservation),
    "sticky": lambda: dummy(lambda env: standard.StickyAction(env, 0.5)),
    "in place": lambda: dummy(Counting, DoubledInPlace, Counting),
    "inverted": lambda: dummy(Inverted, Monitor),
    "other bits": lambda: dummy(HighBitFirst),
    "scaling vec wrapper": lambda: VecScaled(dummy(), 2),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", HONOURED)
def test_wrappers_are_honoured(case):
    model = trained(HONOURED[case]())
    assert_scored_as_by_hand(score(model), model, frozen(model.env))


def test_an_env_that_cannot_be_checked_warns():
    class Holder(gym.Env):
        inner = made()
        observation_space, action_space = inner.observation_space, inner.action_space

    with pytest.warns(UserWarning, match="not a mec-gym env"):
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


def test_of_envs_that_differ_the_first_is_played():
    model = trained(DummyVecEnv([lambda: made(Inverted), made]))
    with pytest.warns(ScoringNote, match="Those of the first were played"):
        assert_scored_as_by_hand(score(model), model, made(Inverted))


def last_stays_local(env):
    return np.append(env.unwrapped.action_masks()[:-2], [True, False])


class OwnMasks(MecEnv):
    def action_masks(self):
        return np.append(super().action_masks()[:-2], [True, False])


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: made(lambda env: ActionMasker(env, last_stays_local)),
        lambda: made(lambda env: ActionMasker(env, last_stays_local), wrappers.DiscreteActions),
        lambda: made(wrappers.DiscreteActions, lambda env: ActionMasker(env, odd_numbers)),
        lambda: OwnMasks(objective="rate", scenario="cell", **SMALL),
    ],
)
def test_a_model_gets_the_masks_of_the_env_that_it_plays(make):
    model = sharpened(MaskablePPO("MlpPolicy", make(), seed=0))
    for result in (score(model), score(model, make())):
        assert_scored_as_by_hand(result, model, make())
    model.env = None
    with pytest.warns(ScoringNote, match="on the bare env"):
        assert score(model).score != result.score


def odd_numbers(env):
    return np.arange(16) % 2 == 1


@pytest.mark.slow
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

    env = subproc(negated, Monitor)
    model = trained(env)
    assert_scored_as_by_hand(score(model), model, env)
    env.close()

    env = subproc()
    env.set_attr("degradation", 0.3)
    assert mec_gym.compare(["greedy"], env, episodes=1).env_keywords == SMALL | {"degradation": 0.3}
    env.close()


@pytest.mark.slow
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


def test_given_statistics_replace_the_models():
    model, other = trained(VecNormalize(dummy())), trained(VecNormalize(dummy()))
    other.env.obs_rms.mean += 0.3
    assert score(model, model.env).score == score(model).score
    assert_scored_as_by_hand(score(model, other.env), model, frozen(other.env))
    with pytest.raises(ValueError, match="a new one"):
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


@pytest.mark.slow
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


def stale(env):
    return standard.DelayObservation(env, 1)


def negated(env):
    return standard.TransformObservation(env, lambda seen: -seen, None)


def test_given_wrappers_replace_those_of_training_but_for_vec_normalize():
    model = trained(normaliser := VecNormalize(dummy(Inverted)))
    expected = VecNormalize(dummy(stale), training=False)
    expected.obs_rms = normaliser.obs_rms
    for result in (score(model, wrap=stale), score(model, made(stale))):
        assert_scored_as_by_hand(result, model, expected)


def test_a_reloaded_model_is_scored_behind_wrap_or_gets_a_note(tmp_path):
    trained(dummy(negated)).save(tmp_path / "model.zip")
    model = A2C.load(tmp_path / "model.zip")
    wrapped = score(model, wrap=negated)
    assert_scored_as_by_hand(wrapped, model, made(negated))
    with pytest.warns(ScoringNote, match="scored on the bare env.*pass that as wrap"):
        bare = score(model)
    assert_scored_as_by_hand(bare, model, made())
    assert not wrapped.notes and bare.score != wrapped.score


def test_an_off_policy_model_loaded_with_a_plain_env_gets_the_note(tmp_path):
    model = trained(env := VecNormalize(dummy(wrappers.DiscreteActions)), DQN)
    model.save(tmp_path / "model.zip")
    env.save(tmp_path / "statistics.pkl")
    loaded = DQN.load(tmp_path / "model.zip", dummy(wrappers.DiscreteActions))
    with pytest.warns(ScoringNote, match="DiscreteActions alone.*under VecNormalize"):
        score(loaded)

    def as_trained(env):
        vector = DummyVecEnv([lambda: wrappers.DiscreteActions(env)])
        return VecNormalize.load(tmp_path / "statistics.pkl", vector)

    assert_scored_as_by_hand(result := score(loaded, wrap=as_trained), model, frozen(env))
    assert not result.notes


@pytest.mark.slow
@pytest.mark.parametrize("case", ["scores", "gym's stack", "stack, then normalise"])
def test_benchmark_and_predict_score_as_evaluate_does(case):
    model = trained(HONOURED[case]())
    found = mec_gym.benchmark({"a": model, "b": model.predict}, ID, episodes=EPISODES, **SMALL)
    for result in (found[0]["a"], found[0]["b"], score(model.predict)):
        assert_scored_as_by_hand(result, model, frozen(model.env))


@pytest.mark.slow
@pytest.mark.parametrize("env_id", known_ids())
def test_batched_and_played_episodes_give_the_same_numbers(env_id):
    # PyTorch rounds a batch in another way than one observation, and shares keep that difference.
    learner, tolerance = (MaskablePPO, 0) if config_of(env_id).choices else (PPO, 1e-4)
    model = sharpened(learner("MlpPolicy", made(env_id=env_id, **brief(env_id)), seed=0))
    batched, played = (score(model, env_id, wrap=x, **brief(env_id)) for x in (None, gym.Wrapper))
    assert batched.metrics.keys() == played.metrics.keys()
    assert batched.per_frame.keys() == played.per_frame.keys()
    for one, other in ((batched.per_frame, played.per_frame), (batched.metrics, played.metrics)):
        for name in one:
            np.testing.assert_allclose(one[name], other[name], rtol=tolerance, err_msg=name)


@pytest.mark.parametrize("layers", [[], [stale]])
def test_a_training_that_scores_now_and_then_learns_the_same(layers):
    def weights(scores):
        model = A2C("MlpPolicy", dummy(*layers), seed=0, device="cpu")
        for training in (True, False):
            model.learn(20, reset_num_timesteps=False).policy.set_training_mode(training)
            if scores:
                score(model)
            assert {module.training for module in model.policy.modules()} == {training}
        return model.policy.parameters_to_vector().tolist(), np.random.random()  # noqa: NPY002

    assert weights(True) == weights(False)
