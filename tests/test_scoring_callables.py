"""Functions as policies, and envs in place of ids."""

import functools
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from by_hand import EPISODES, SEEDS
from gymnasium import wrappers as standard
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecMonitor

import mec_gym
from mec_gym import baselines, wrappers
from mec_gym.envs.sb3 import SB3VecEnv
from mec_gym.scenarios import CELL

pytestmark = pytest.mark.filterwarnings("ignore::mec_gym.evaluation.scoring.ScoringNote")

ID, SMALL = "MecRateCell-v0", {"num_users": 4, "episode_length": 6}


def objectives(policy, env=ID, **keywords):
    keywords = SMALL | keywords if isinstance(env, str) else keywords
    result = mec_gym.evaluate(policy, env, episodes=EPISODES, **keywords)
    return result.per_frame["objective"].tolist()


def by_hand(policy, env):
    found = []
    for seed in SEEDS:
        observation, truncated = env.reset(seed=seed)[0], False
        while not truncated:
            observation, _, _, truncated, info = env.step(policy(observation))
            found.append(info["objective"])
    return found


def heavy(observation):
    return observation.reshape(4, -1)[:, 0] > 0


@pytest.mark.parametrize("takes", ["observation", "frame", "user"])
def test_reset_comes_before_each_episode(takes):
    class Memory:
        def __init__(self):
            self.calls = []

        def reset(self):
            self.calls.append(0)

        def __call__(self, seen):
            self.calls[-1] += 1
            return 0 if takes == "user" else [0] * 4

    objectives(policy := Memory(), takes=takes)
    assert policy.calls == [24 if takes == "user" else 6] * EPISODES


def test_the_command_line_resets_and_gives_masks(cli):
    Path("remembering.py").write_text(
        "class Rule:\n"
        "    calls = []\n"
        "    def reset(self):\n"
        "        self.calls.append(0)\n"
        "    def __call__(self, observation, action_masks):\n"
        "        self.calls[-1] += 1\n"
        "        return action_masks[1::2]\n"
        "rule = Rule()\n"
    )
    cli("evaluate", "remembering:rule", "greedy", "--episodes", 3, "--episode-length", 4)
    assert __import__("remembering").rule.calls == [4, 4, 4]


@pytest.mark.parametrize("wrap", [lambda env: env, wrappers.DiscreteActions])
def test_masks_are_the_envs_and_per_user(wrap):
    env, expected, given = gym.make("MecEnergy-v0", **SMALL), [], []
    by_hand(lambda observation: expected.append(env.action_masks()) or [1] * 4, env)
    objectives(lambda observation, action_masks: given.append(action_masks) or 15, wrap(env))
    assert np.array_equal(given, expected) and not np.all(expected)


@pytest.mark.parametrize(
    "convert",
    [
        lambda schedule: int(schedule @ 2 ** np.arange(4)),
        lambda schedule: schedule @ 2 ** np.arange(4),
        lambda schedule: torch.tensor(schedule @ 2 ** np.arange(4)),
        torch.as_tensor,
        lambda schedule: torch.tensor(schedule * 1.0, requires_grad=True),
    ],
)
def test_integers_and_tensors_are_actions(convert):
    assert objectives(lambda seen: convert(heavy(seen))) == by_hand(heavy, gym.make(ID, **SMALL))


@pytest.mark.parametrize(
    ("env_id", "action"), [(ID, 16), (ID, -1), (ID, 1.0), (ID, True), ("MecNetwork-v0", 4**8)]
)
def test_a_wrong_number_is_refused(env_id, action):
    with pytest.raises(ValueError, match="bad action"):
        objectives(lambda seen: action, env_id)


@pytest.mark.parametrize("name", ["max_weight", "optimal"])
def test_the_time_limit_reaches_rows(name, monkeypatch):
    limits, search = [], baselines.queue.search
    monkeypatch.setattr(
        baselines.queue, "search", lambda *given: limits.append(given[-1]) or search(*given)
    )
    mec_gym.evaluate(name, "MecQueue-v0", episodes=1, time_limit=2.5, **SMALL)
    assert len(limits) > 6 and set(limits) == {2.5}  # more than the reference's own


def changed(env, name="degradation", value=0.3):
    env.reset()
    if isinstance(env, gym.Env):
        env.set_wrapper_attr(name, value)
    else:
        env.set_attr(name, value)
    return env


class Passing(gym.Wrapper):
    pass


ENVS = {
    "single": lambda: changed(Passing(gym.make(ID, num_users=np.int64(4), max_episode_steps=6))),
    "vector": lambda: changed(gym.make_vec(ID, 2, num_users=4, max_episode_steps=6)),
    "wrapped vector": lambda: standard.vector.RecordEpisodeStatistics(
        changed(gym.make_vec(ID, 2, **SMALL))
    ),
    "sync": lambda: changed(gym.make_vec(ID, 2, "sync", wrappers=[wrappers.OptimumInfo], **SMALL)),
    "async": lambda: changed(gym.make_vec(f"mec_gym:{ID}", 1, "async", **SMALL)),
    "native SB3": lambda: changed(SB3VecEnv(ID, 2, **SMALL)),
    "SB3": lambda: changed(make_vec_env(ID, 2, env_kwargs=SMALL)),
    "monitored": lambda: changed(VecMonitor(make_vec_env(ID, 2, env_kwargs=SMALL))),
}


@pytest.mark.filterwarnings("ignore:.*(fork|already wrapped)")
@pytest.mark.parametrize("kind", ENVS)
def test_an_envs_settings_are_used(kind):
    env = ENVS[kind]()
    comparison = mec_gym.compare([heavy], env, episodes=EPISODES, deadline=0.05)
    env.close()
    wanted = SMALL | {"degradation": 0.3, "deadline": 0.05}
    stored = json.loads(json.dumps(comparison.to_dict()))
    assert (stored["env"], stored["env_keywords"]) == (ID, wanted)
    found = comparison.results[0].per_frame["objective"].tolist()
    assert found == by_hand(heavy, gym.make(ID, **wanted))


def test_scenarios_and_utilities_of_an_env_are_reported():
    def keywords(env):
        comparison = mec_gym.compare(["random"], env, episodes=1, episode_length=2)
        return json.loads(json.dumps(comparison.to_dict()))["env_keywords"]

    assert keywords(changed(gym.make(ID), "scenario", "paper"))["scenario"] == "paper"
    assert keywords(gym.make(ID, scenario=CELL.replace(weight=2)))["scenario"] == "Scenario"
    assert "utility" in keywords(gym.make(ID, utility=lambda frame, schedule: schedule.sum(-1)))


@pytest.mark.parametrize(
    ("wrap", "policy"),
    [
        (wrappers.PerUserObservation, lambda seen: seen[:, 0] > 0),
        (wrappers.ScoreActions, lambda seen: seen[::5]),
        (wrappers.DiscreteActions, lambda seen: seen.argmax() % 16),
        (lambda env: standard.FrameStackObservation(env, 3), lambda seen: heavy(seen[0])),
    ],
)
def test_a_callable_sees_and_answers_as_the_wrapped_env_has_it(wrap, policy):
    env = wrap(gym.make(ID, **SMALL))
    assert objectives(policy, env) == by_hand(policy, env)
    assert objectives("greedy", env) == objectives("greedy")
    larger = wrap(gym.make(ID, num_users=8, episode_length=6))
    if not isinstance(env, standard.FrameStackObservation):
        assert objectives(policy, env, num_users=8) == by_hand(policy, larger)


@pytest.mark.parametrize(
    ("message", "make"),
    [
        ("differ in degradation", lambda: changed(gym.make_vec(ID, 2, "sync"), value=[0.1, 0.2])),
        ("CartPoleEnv is not a mec-gym env", lambda: gym.make("CartPole-v1")),
    ],
)
def test_an_env_without_one_setting_is_refused(message, make):
    with pytest.raises(ValueError, match=message):
        mec_gym.evaluate("greedy", make())


def test_benchmark_uses_an_envs_settings():
    env = gym.make(ID, num_users=4, max_episode_steps=6)
    found = mec_gym.benchmark([heavy, "greedy"], wrappers.DiscreteActions(env), episodes=EPISODES)
    assert found[0]["heavy"].per_frame["objective"].tolist() == by_hand(heavy, env)


def test_benchmark_keeps_every_policy_of_one_name():
    policies = [lambda seen: [0] * 4, lambda seen: [1] * 4, heavy, "offload_all"]
    heavy_too = functools.wraps(heavy)(lambda seen: ~heavy(seen))
    found = mec_gym.benchmark([*policies, heavy_too], ID, episodes=EPISODES, **SMALL)[0]
    names = ["<lambda>", "<lambda>'", "heavy", "offload_all", "heavy'"]
    for name, policy in zip(names, [*policies, heavy_too], strict=True):
        assert found[name].per_frame["objective"].tolist() == objectives(policy)


def test_evaluate_takes_what_benchmark_takes(trained):
    for policy in (trained(), str(trained()), f"{__name__}:heavy", "pretrained"):
        found = mec_gym.benchmark([policy, "random"], ID, episodes=EPISODES, **SMALL)[0]
        assert found.results[0].per_frame["objective"].tolist() == objectives(policy)
