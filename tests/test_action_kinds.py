"""The kinds of action: their spaces, their enumeration, and shares everywhere."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from own_problems import SHORT, register, scored_frames
from pettingzoo.test import parallel_api_test
from stable_baselines3 import PPO, SAC

import mec_gym
from mec_gym import agents, baselines, wrappers
from mec_gym.envs.sb3 import SB3VecEnv
from mec_gym.multi_agent import parallel_env
from mec_gym.problems import (
    Choices,
    Keyword,
    Network,
    Rate,
    Servers,
    Shares,
    Step,
    YesOrNo,
)

pytestmark = pytest.mark.usefixtures("own_ids")


def closeness(success, shares):
    """It is highest where each share is the user's `success`."""
    return 1 - np.square(shares - success).mean(-1)


def matching(self, config, block, rows, state, actions):
    shares = actions / ((config.choices or 2) - 1)
    return Step.of(closeness(block.frames_at(rows, state).success, shares), senders=actions)


@pytest.mark.parametrize(
    ("members", "space", "facts"),
    [
        ({}, spaces.MultiBinary(4), (2, True, False)),
        ({"action": YesOrNo()}, spaces.MultiBinary(4), (2, True, False)),
        ({"action": Choices(2)}, spaces.MultiBinary(4), (2, True, False)),
        ({"action": Choices(5)}, spaces.MultiDiscrete([5] * 4), (5, False, False)),
        ({"choices": lambda self, config: 3}, spaces.MultiDiscrete([3] * 4), (3, False, False)),
        ({"action": Shares()}, spaces.Box(-1, 1, (4,)), (None, False, False)),
    ],
)
def test_the_space_and_the_released_names_follow_the_kind(members, space, facts):
    check_env(env := gym.make(env_id := register(judge=matching, **members)))
    config = env.config
    assert env.action_space == space
    assert (config.choices, config.is_yes_or_no, config.picks_server) == facts
    frames = gym.make_vec(env_id, 50)
    frames.reset(seed=0)
    actions = baselines.random_schedule(frames.frame, 0, config)
    assert all(action.astype(space.dtype) in space for action in actions)
    assert len(np.unique(actions)) == (config.choices or 200)
    assert np.mean(actions <= 0) == pytest.approx(1 / (config.choices or 2), abs=0.12)


def test_a_new_action_replaces_the_choices_of_a_base_class():
    base = type(gym.make(register(choices=lambda self, config: 3)).config.problem)
    assert gym.make(register(base, "child", action=Shares())).config.action == Shares()
    assert gym.make("MecNetwork-v0").config.action == Servers.among(3) != Choices(4)


@given(st.integers(2, 7), st.integers(1, 4))
def test_numbers_stand_for_every_action_once(choices, users):
    kind = YesOrNo() if choices == 2 else Choices(choices)
    actions = kind.numbered(np.arange(kind.count(users)), users)
    wanted = [each[::-1] for each in itertools.product(range(choices), repeat=users)]
    assert actions.dtype == kind.dtype and np.array_equal(actions, wanted)
    assert [kind.number_of(action) for action in actions[-3:]] == [*range(len(actions))][-3:]


@pytest.mark.parametrize(("levels", "users"), [(4, 4), (3, 9), (256, 2), (2, 14)])
def test_choices_are_enumerated(levels, users):
    env_id = register(judge=matching, action=Choices(levels), users=users)
    success = np.array([frame.success for frame in scored_frames(env_id)])
    nearest = np.round(success * (levels - 1)) / (levels - 1)
    result = mec_gym.evaluate("optimal", env_id, **SHORT)
    assert result.per_frame["objective"] == pytest.approx(closeness(success, nearest), rel=1e-12)
    assert result.score == 1 and not result.notes


def test_past_the_limit_choices_have_no_optimum():
    env_id = register(judge=matching, action=Choices(257), users=2)
    assert "more than 65,536 actions" in str(mec_gym.compare(None, env_id, **SHORT))
    env = gym.make(env_id, num_users=1)
    with pytest.raises(ValueError, match="more than 65,536"):
        baselines.simple.optimal(mec_gym.Frame(success=[0.5, 0.5]), env.config)


def test_servers_are_enumerated_where_frames_stand_alone():
    def judge(self, config, block, rows, state, actions):
        picked = actions[:, None] == np.arange(1, 4)[:, None]
        return Step.of((block.frames_at(rows, state).uplink_rate * picked).sum((1, 2)), reward=0)

    members = {"carried": (), "features": Network.features[:3], "observe": Rate.observe}
    env_id = register(Network, users=3, judge=judge, **members)
    env = wrappers.OptimumInfo(gym.make(env_id))
    env.reset(seed=0)
    links, info = env.unwrapped.frame.uplink_rate, env.step([0, 1, 2])[-1]
    assert np.array_equal(info["optimal_schedule"], links.argmax(0) + 1)
    assert info["optimum"] == pytest.approx(links.max(0).sum())


def test_a_space_that_is_set_by_hand_has_no_optimum():
    def by_hand(space):
        return register(
            judge=matching,
            action_space=lambda self, config: space,
            checked_actions=lambda self, config, actions, name, shape: np.array(actions, float),
        )

    for space in (spaces.Box(0, 1, (4,)), spaces.MultiDiscrete([3] * 4)):
        results = mec_gym.compare(None, env_id := by_hand(space), **SHORT)
        assert "optimal" not in str(results) and "Shares()" in str(results)
        best = mec_gym.evaluate(lambda frame: frame.success, env_id, takes="frame", **SHORT)
        assert np.isnan(best.score) and best.metrics["objective"].mean == 1
        with pytest.raises(ValueError, match="no known optimum"):
            mec_gym.evaluate("optimal", env_id)
    assert mec_gym.evaluate("optimal", by_hand(spaces.MultiDiscrete([2] * 4)), **SHORT).score == 1


@pytest.mark.parametrize(
    "members",
    [
        {"choices": lambda self, config: config["levels"]},
        {"action": Choices(3)},
        {"action": Shares()},
    ],
)
def test_a_utility_keeps_the_actions_of_its_base(members):
    def judge(self, config, block, rows, state, actions):
        return Rate.judge(self, config, block, rows, state, actions > 0)

    keywords = (*Rate.keywords, Keyword("levels", 3, "", kind=int, shapes_spaces=True))
    env_id = register(Rate, judge=judge, keywords=keywords, **members)
    options = {"utility": lambda frame, actions: actions.sum(-1)}
    env = gym.make(env_id, **options)
    assert env.action_space == gym.make(env_id).action_space != spaces.MultiBinary(4)
    env.reset(seed=0)
    if env.config.choices:
        assert env.step([2, 0, 1, 2])[1] == 5
        assert mec_gym.evaluate("all", env_id, **options, **SHORT).metrics["regret"].mean == 4
    else:
        assert env.step([0.5, -1, 0, 1])[1] == 1.5


@pytest.fixture
def shares():
    return register(judge=matching, action=Shares())


def test_shares_are_clipped_and_keep_their_precision(shares):
    env, third = gym.make(shares), 1 / 3
    env.reset(seed=0)
    action = np.array([-0.5, third, 7, -np.inf])
    assert env.step(action)[-1]["senders"].tolist() == [0, third, 1, 0]
    assert action.tolist() == [-0.5, third, 7, -np.inf]
    for wrong, message in (([0, np.nan, 0, 0], r"action\[1\] is nan"), ([0] * 3, "shape")):
        with pytest.raises(ValueError, match=message):
            env.step(wrong)
    results = mec_gym.compare([lambda seen: seen, "all"], shares, **SHORT)
    assert results.results[0].metrics["objective"].mean == pytest.approx(1)
    assert np.isnan(results["all"].score) and "shares cannot be enumerated" in str(results)


def test_shares_behind_our_wrappers(shares):
    for name in ("DiscreteActions", "MultiDiscreteActions", "OneUserAtATime"):
        with pytest.raises(ValueError, match=f"{name} needs discrete choices"):
            getattr(wrappers, name)(gym.make(shares))
    result = mec_gym.evaluate(lambda seen: seen, shares, wrap=wrappers.ScoreActions, **SHORT)
    assert result.metrics["objective"].mean == pytest.approx(1) and not result.notes


@pytest.mark.filterwarnings("ignore:Ignoring the reset option")
def test_each_agent_picks_its_share(shares):
    parallel_api_test(env := parallel_env(shares, episode_length=5), 10)
    env.reset(seed=0)
    actions = dict(zip(env.agents, (np.array([0.25]), 0.5, -1, 0), strict=True))
    seen, *_, infos = env.step(actions)
    assert infos["user_0"]["senders"].tolist() == [0.25, 0.5, 0, 0] and seen["user_3"][-1] == 2
    with pytest.raises(ValueError, match="user_1 must be one number"):
        env.step(actions | {"user_1": [0.1, 0.2]})
    result = mec_gym.evaluate(lambda own: own[:1], shares, takes="user", **SHORT)
    assert result.metrics["objective"].mean == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["set-ppo", "ppo", "reinforce"])
def test_shares_are_learned_between_0_and_1(tmp_path, shares, agent):
    tuning = {"streams": 32, "hidden": (32, 32), "learning_rate": 0.01}
    steps = 4_000 if agent == "reinforce" else 60_000
    settings = agents.new_settings(shares, agent, 0, steps, tuning=tuning, episode_length=10)
    results = agents.train(settings, tmp_path, episodes=5)
    assert results[agent].metrics["objective"].mean > 0.99  # one share for all earns 0.959
    action = agents.load(tmp_path)(seen := np.array([0.3, 0.45, 0.6, 0.75], np.float32))
    assert action in gym.make(shares).action_space and np.allclose(action, seen, atol=0.12)
    with pytest.raises(ValueError, match=r"a share to pick.*cannot run with 2 choices"):
        mec_gym.evaluate(str(tmp_path), register(judge=matching), **SHORT)


@pytest.mark.slow
def test_a_run_on_shares_resumes_and_is_exported(tmp_path, shares):
    settings = agents.new_settings(shares, steps=1000, tuning={"streams": 4}, episode_length=5)
    updates = itertools.count()

    def stop():
        if next(updates) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        agents.train(settings, tmp_path / "broken", on_update=stop)
    for name in ("broken", "whole"):
        agents.train(settings, tmp_path / name, resume=True, episodes=2)
    agents.export(tmp_path / "broken")
    seen = np.linspace(0, 1, 14).reshape(2, 7, 1)
    graph, network = (agents.load(tmp_path / name)(seen) for name in ("broken", "whole"))
    assert np.abs(agents.load(tmp_path / "whole")(1e6 * seen)).max() == 1
    assert graph.shape == (2, 7) and np.ptp(graph) > 0 and np.allclose(graph, network, atol=1e-6)
    with pytest.raises(ValueError, match=r"a share to pick. Use set-ppo"):
        agents.new_settings(shares, "droo")
    for tuning in ({"deviation": 0}, {"entropy_bonus": 0.1}):
        with pytest.raises(ValueError, match=next(iter(tuning))):
            agents.new_settings(shares, tuning=tuning)
    with pytest.raises(ValueError, match="does not use deviation"):
        agents.new_settings("MecDelayBinary-v0", tuning={"deviation": 0.1})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mec_gym.evaluation.scoring.ScoringNote")
def test_sb3_models_on_shares_are_scored(tmp_path, shares):
    PPO(agents.SetPolicy, SB3VecEnv(shares, 2), n_steps=32).learn(64).save(tmp_path / "set")
    sac = SAC("MlpPolicy", gym.make(shares), learning_starts=10).learn(12)
    for model, users in ((PPO.load(tmp_path / "set"), 4), (sac, 4)):
        frames = np.array([frame.success for frame in scored_frames(shares, num_users=users)])
        actions = model.predict(frames.astype(np.float32), deterministic=True)[0]
        result = mec_gym.evaluate(model, shares, **SHORT)
        assert len(np.unique(actions)) > 2
        assert result.per_frame["objective"] == pytest.approx(closeness(frames, actions.clip(0)))
    assert mec_gym.evaluate(PPO.load(tmp_path / "set"), shares, num_users=7, **SHORT).frames == 8
