"""One agent per user: the PettingZoo env, and takes="user"."""

import gymnasium as gym
import numpy as np
import pytest
from by_hand import EPISODES, SEEDS, sharpened
from gymnasium.error import ResetNeeded
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.utils import parallel_to_aec
from reference import TASK_IDS, brief
from stable_baselines3 import A2C

import mec_gym
from mec_gym import extras, wrappers
from mec_gym.multi_agent import parallel_env

mec_gym.register("Alone-v0", base="MecEnergy-v0", utility=lambda frame, x: x.sum(-1) % 3)
IDS = [*mec_gym.ENV_IDS, "Alone-v0"]
SMALL = {"num_users": 4, "episode_length": 6}
pytestmark = pytest.mark.filterwarnings("error", "ignore:No schedule can meet")


@pytest.mark.parametrize("env_id", IDS)
def test_pettingzoos_own_checks(env_id):
    with pytest.warns(UserWarning, match="reset option 'options'"):
        parallel_api_test(parallel_env(env_id), num_cycles=12)
    parallel_seed_test(lambda: parallel_env(env_id, episode_length=12))


@pytest.mark.parametrize("env_id", IDS)
def test_it_is_the_central_env_cut_into_users(env_id):
    env, central = (x(env_id, episode_length=5, **brief(env_id)) for x in (parallel_env, gym.make))
    rng, users = np.random.default_rng(0), env.num_users
    choices = getattr(env.action_space("user_0"), "n", 2)  # a share may be 0 or 1 too
    for seed in (3, None):
        (seen, infos), (state, _) = env.reset(seed=seed), central.reset(seed=seed)
        action = np.zeros(users, int)
        while env.agents:
            assert np.array_equal(env.state(), state) and state in env.state_space
            counts = np.bincount(action, minlength=choices)[1:]
            masks = central.action_masks().reshape(users, choices)
            for user, agent in enumerate(env.agents):
                assert seen[agent].tolist() == [*state.reshape(users, -1)[user], *counts]
                assert seen[agent] in env.observation_space(agent)
                if central.config.choices:
                    assert infos[agent]["action_mask"].tolist() == masks[user].tolist()
            action = rng.integers(choices, size=users)
            if env_id in TASK_IDS:  # users without a task are not counted
                action *= masks[:, 1]
            backwards = dict(reversed(list(zip(env.agents, action, strict=True))))
            seen, rewards, _, truncations, infos = env.step(backwards)
            state, reward, _, truncated, _ = central.step(action)
            assert {*rewards.values()} == {reward} and {*truncations.values()} == {truncated}
        assert truncated
    with pytest.raises(ResetNeeded):
        env.step({})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"user_1": 2}, "user_1 must be one whole number from 0 to 1"),
        ({"user_1": 0.5}, "user_1"),
        ({"user_1": [0, 1]}, "user_1"),
        ({"user_9": 0}, "user_9 is not an agent"),
        (None, "user_0 is missing"),
    ],
)
def test_a_wrong_action_changes_nothing(change, message):
    env = parallel_env("MecRate-v0", **SMALL)
    env.reset(seed=0)
    before = env.state()
    with pytest.raises(ValueError, match=message):
        env.step(dict.fromkeys(env.agents, 1) | change if change else {})
    assert np.array_equal(env.state(), before)


def test_keywords_options_and_pictures_reach_the_central_env():
    env = parallel_env("MecRate-v0", render_mode="ansi", **SMALL)
    env.reset(seed=1)
    frame = env.central.frame
    env.reset(options={"frame": frame})
    assert env.central.frame == frame and "4 users" in env.render()
    env.degradation, env.max_cycles = 0.4, 2
    turns = parallel_to_aec(env)
    turns.reset(seed=0)
    assert env.central.frame.degradation == 0.4
    comparison = mec_gym.compare(["greedy"], env, episodes=1)
    assert comparison.env_keywords == {"num_users": 4, "episode_length": 2, "degradation": 0.4}
    with pytest.raises(ValueError, match="spaces"):
        env.num_users = 5


def test_without_pettingzoo_the_message_names_the_extra(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r'pip install "\.\[pettingzoo\]"'):
        parallel_env("MecRate-v0")


def played(env_id, decide):
    env, objectives = parallel_env(env_id, **SMALL), []
    for seed in SEEDS:
        seen, infos = env.reset(seed=seed)
        while env.agents:
            actions = {name: decide(seen[name], infos[name]["action_mask"], name) for name in seen}
            seen, *_, infos = env.step(actions)
            objectives.append(infos["user_0"]["objective"])
    return objectives


def scored(policy, env_id):
    result = mec_gym.evaluate(policy, env_id, takes="user", episodes=EPISODES, **SMALL)
    return result.per_frame["objective"].tolist()


@pytest.mark.parametrize("env_id", ["MecRate-v0", "MecEnergy-v0", "MecQueue-v0", "MecNetwork-v0"])
def test_takes_user_scores_what_the_parallel_env_plays(env_id):
    def decide(observation, action_masks, agent):
        allowed = np.flatnonzero(action_masks)
        return allowed[int(observation.sum() * 1000 + 0.3 * int(agent[-1])) % len(allowed)]

    assert scored(decide, env_id) == played(env_id, decide)


def test_an_sb3_model_of_one_user_is_scored():
    class OneUser(gym.Env):
        team = parallel_env("MecNetwork-v0", **SMALL)
        observation_space = team.observation_space("user_0")
        action_space = team.action_space("user_0")

        def reset(self, seed=None):
            return self.team.reset(seed=seed)[0]["user_0"], {}

    model = sharpened(A2C("MlpPolicy", OneUser(), device="cpu"))
    expected = played("MecNetwork-v0", lambda seen, *_: model.predict(seen, deterministic=True)[0])
    assert scored(model, "MecNetwork-v0") == expected and len(set(expected)) > 5
    with pytest.raises(ValueError, match='takes="user"'):
        mec_gym.evaluate(model, "MecNetwork-v0", **SMALL)


def test_takes_user_refuses_what_is_not_one_users():
    with pytest.raises(ValueError, match="bad action: the action of user_0"):
        scored(lambda observation: [1, 0, 1, 0], "MecRate-v0")
    with pytest.raises(ValueError, match="wrappers"):
        scored(lambda observation: 1, wrappers.ScoreActions(gym.make("MecRate-v0")))
