"""The three action wrappers, on every env."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import DQN, PPO, SAC

import mec_gym
from mec_gym.agents import SetPolicy
from mec_gym.wrappers import DiscreteActions, OneUserAtATime, PerUserObservation, ScoreActions

IDS = ("MecRateCell-v0", "MecEnergyCell-v0", "MecQueue-v0", "MecNetwork-v0", "MecDelay-v0")
USERS = 3
pytestmark = pytest.mark.filterwarnings("ignore::mec_gym.evaluation.scoring.ScoringNote")


def made(env_id, wrap=lambda env: env, **keywords):
    env = wrap(gym.make(env_id, **{"num_users": USERS, "episode_length": 3} | keywords))
    env.reset(seed=1)
    return env


def as_steps(wrapper, action, choices):
    """What the docs say that each wrapper takes for this action of all users."""
    if wrapper is OneUserAtATime:
        return action
    if wrapper is DiscreteActions:
        return [sum(choice * choices**user for user, choice in enumerate(action))]
    return [np.array(action) - 0.5 if choices == 2 else np.eye(choices)[action].ravel() - 0.5]


@pytest.mark.slow
@pytest.mark.parametrize("wrapper", [DiscreteActions, ScoreActions, OneUserAtATime])
@pytest.mark.parametrize("env_id", IDS)
@settings(max_examples=5)
@given(
    st.lists(st.lists(st.integers(0, 3), min_size=USERS, max_size=USERS), min_size=3, max_size=3)
)
def test_an_episode_is_that_of_the_bare_env(env_id, wrapper, episode):
    bare, wrapped = made(env_id), made(env_id, wrapper)
    choices = bare.unwrapped.config.choices
    for drawn in episode:
        action = [each % choices for each in drawn]
        observation, *rest, info = bare.step(action)
        *waiting, last = map(wrapped.step, as_steps(wrapper, action, choices))
        assert [step[1:4] for step in waiting] == [(0, False, False)] * len(waiting)
        assert all(step[4].keys() == info.keys() for step in waiting)
        assert list(last[1:4]) == rest and last[4]["objective"] == info["objective"]
        assert np.array_equal(last[0][: observation.size], observation)


@pytest.mark.parametrize("wrapper", [DiscreteActions, ScoreActions, OneUserAtATime])
@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_gymnasiums_checker_passes_and_the_spec_rebuilds(env_id, wrapper):
    env = made(env_id, wrapper)
    check_env(env, skip_render_check=True)
    assert gym.make(env.spec).action_space == env.action_space


def test_the_observation_shows_the_turn_its_user_and_the_choices_so_far():
    env, own = made("MecNetwork-v0", OneUserAtATime), made("MecNetwork-v0").reset(seed=1)[0]
    env.step(2)
    seen = env.step(0)[0]
    taken = [0, 1, 0, *[0] * 6]
    assert seen.tolist() == [*own, 0, 0, 1, *own.reshape(USERS, -1)[2], *taken]
    assert env.reset(seed=1)[0][own.size :][:USERS].tolist() == [1, 0, 0]


def test_masks_are_those_of_the_env():
    keywords = {"num_users": 6, "deadline": 0.015}
    by_user = made("MecEnergyCell-v0", **keywords).action_masks().reshape(6, 2)
    assert not by_user.all()
    env = made("MecEnergyCell-v0", OneUserAtATime, **keywords)
    for allowed in by_user[:-1]:
        assert env.action_masks().tolist() == allowed.tolist()
        env.step(1)
    by_set = [all(by_user[user, number >> user & 1] for user in range(6)) for number in range(64)]
    assert made("MecEnergyCell-v0", DiscreteActions, **keywords).action_masks().tolist() == by_set


@pytest.mark.parametrize(
    ("env_id", "most"), [("MecRate-v0", 16), ("MecNetwork-v0", 8)], ids=["rate", "network"]
)
def test_discrete_actions_state_their_limit_and_the_way_out(env_id, most):
    assert made(env_id, DiscreteActions, num_users=most).action_space.n == 65_536
    with pytest.raises(ValueError, match=f"at most {most} users.*OneUserAtATime"):
        made(env_id, DiscreteActions, num_users=most + 1)


def test_bad_actions_and_orders_are_refused():
    env = made("MecNetwork-v0", OneUserAtATime)
    for action in (4, -1, 0.5, [0, 1]):
        with pytest.raises(ValueError, match="action"):
            env.step(action)
    with pytest.raises(ValueError, match=r"shape \(12,\)"):
        made("MecNetwork-v0", ScoreActions).step(np.zeros(3))
    with pytest.raises(ValueError, match="Put it below"):
        OneUserAtATime(made("MecRate-v0", ScoreActions))
    with pytest.raises(gym.error.ResetNeeded):
        OneUserAtATime(PerUserObservation(gym.make("MecRate-v0"))).step(0)
    with pytest.raises(ValueError, match="Leave out ScoreActions"):
        PPO(SetPolicy, made("MecNetwork-v0", ScoreActions, num_servers=2))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("learner", "wrapper"), [(DQN, OneUserAtATime), (DQN, DiscreteActions), (SAC, ScoreActions)]
)
def test_a_model_on_the_network_scores_alike_however_its_wrapper_comes(learner, wrapper, tmp_path):
    model = learner("MlpPolicy", made("MecNetwork-v0", wrapper), seed=0, buffer_size=10)
    model.save(tmp_path / "model")
    loaded, short = learner.load(tmp_path / "model"), {"num_users": USERS, "episode_length": 3}

    def objectives(policy, **more):
        result = mec_gym.evaluate(policy, "MecNetwork-v0", episodes=2, **short | more)
        return result.per_frame["objective"].tolist()

    assert objectives(model) == objectives(loaded, wrap=wrapper)
    if wrapper is OneUserAtATime:
        with pytest.raises(ValueError, match="pass them as wrap"):
            objectives(loaded)
    else:
        assert objectives(loaded) == objectives(model)
    with pytest.raises(ValueError, match=r"model takes observations of shape .* with 4 users"):
        objectives(loaded, wrap=wrapper, num_users=4)
