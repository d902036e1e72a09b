import gymnasium as gym
import numpy as np
import pytest
from reference import highs
from scipy import stats

import mec_gym
from mec_gym import baselines
from mec_gym.problems.queue.kernels import poisson_quantiles


@pytest.mark.parametrize("load", [0, 2e7, 2e8, 1e15])
def test_bits_are_conserved_and_the_reward_is_the_cost(load):
    env = gym.make_vec("MecQueue-v0", 100, load=load, buffer_bits=1e6)
    env.reset(seed=0)
    first = env.frame
    assert not first.backlog.any()
    for _ in range(60):
        before = env.frame
        observations, rewards, _, _, info = env.step(env.action_space.sample())
        after, offered = env.frame, info["backlog"] + info["arrived"]
        assert np.array_equal(info["backlog"], before.backlog - info["bits"])
        assert info["backlog"].min() >= 0 and after.backlog.max() <= 1e6
        np.testing.assert_allclose(after.backlog + info["dropped"], offered, rtol=1e-14)
        assert (after.backlog[info["dropped"] > 0] == 1e6).all()
        cost = (before.weight * (info["backlog"] + 10 * info["dropped"])).sum(axis=1)
        np.testing.assert_allclose(rewards, -cost / 8e6)
        assert observations in env.observation_space
    features = dict(zip(env.feature_names, observations.reshape(100, 8, -1).T, strict=True))
    np.testing.assert_allclose(features["buffer_fill"].T, after.backlog / 1e6, rtol=1e-6)
    np.testing.assert_allclose(
        features["backlog"].T, np.log10(after.backlog.clip(0.1) / 1e5), atol=1e-5
    )
    for name in ("service_rate", "output_ratio", "weight"):
        assert np.array_equal(getattr(first, name), getattr(after, name))


def test_service_agrees_with_highs_and_arrivals_ignore_actions():
    busy, idle = gym.make("MecQueue-v0"), gym.make("MecQueue-v0")
    busy.reset(seed=1), idle.reset(seed=1)
    for _ in range(30):
        frame, action = busy.frame, busy.action_space.sample()
        info = busy.step(action)[4]
        assert info["objective"] == pytest.approx(highs("queue", frame, action), rel=1e-7)
        assert np.array_equal(info["arrived"], idle.step(np.zeros(8))[4]["arrived"])


@pytest.mark.parametrize(
    ("mean", "slack"), [(0, 0), (0.4375, 0), (30, 0), (499, 0), (501, 2e-4), (1e6, 2e-4)]
)
def test_arrivals_are_poisson_quantiles(mean, slack):
    uniforms = np.random.default_rng(0).random((1, 5000))
    counts = poisson_quantiles(uniforms, np.array([mean], float))
    assert (counts != stats.poisson.ppf(uniforms, mean)).mean() <= slack


def test_max_weight_favours_the_long_queue():
    frame = mec_gym.Frame(
        uplink_rate=1e8, downlink_rate=1e8, output_ratio=0, service_rate=[1e7, 5e6, 1e9],
        backlog=[5e5, 2e6, 0], degradation=5,
    )  # fmt: skip
    assert baselines.optimal_queue(frame).tolist() == [True, False, False]
    assert baselines.max_weight(frame).tolist() == [False, True, False]
    assert baselines.offload_backlogged(frame).tolist() == [True, True, False]


@pytest.mark.slow
def test_mean_costs_of_the_baselines():
    names = ["optimal_queue", "offload_backlogged", "max_weight", "offload_all"]
    comparison = mec_gym.compare(names, "MecQueue-v0", episodes=300)
    costs = [comparison[name].metrics["cost"].mean / 1e6 for name in names]
    assert costs == sorted(costs) == pytest.approx([3.0, 3.5, 3.9, 5.0], abs=0.45)
    assert comparison["optimal_queue"].differences["cost"] == (0, 0, 0)
    assert comparison["offload_backlogged"].differences["cost"].low > 0


def test_a_light_load_is_served_in_the_next_frame():
    fast = mec_gym.Scenario(uplink_rate=1e12, downlink_rate=1e12, output_ratio=0, service_rate=1e12)
    metrics = mec_gym.evaluate("all", "MecQueue-v0", scenario=fast, episodes=100).metrics
    assert metrics["delay"].mean == pytest.approx(0.035, rel=0.01)
    assert metrics["throughput"].mean == pytest.approx(2e7, rel=0.02)
    assert metrics["cost"].mean == 0


@pytest.mark.parametrize(
    "keywords",
    [{"load": -1}, {"load": np.nan}, {"load": "high"}, {"buffer_bits": 1e5}, {"task_bits": 0}],
)
def test_wrong_keywords_are_named(keywords):
    with pytest.raises(ValueError, match=next(iter(keywords))):
        gym.make("MecQueue-v0", **keywords)


def test_the_observation_by_hand():
    env = gym.make("MecQueue-v0", num_users=4, load=4e7, buffer_bits=1e6, task_bits=1e4)
    env.reset(seed=0)
    seen, frame = env.step(np.zeros(4))[0], env.frame
    airtime = 1 / frame.uplink_rate + frame.output_ratio / frame.downlink_rate
    ratios = [frame.weight, airtime / 1e-8, frame.service_rate / 1e7, frame.backlog / 1e5, 1, 1]
    wanted = [*map(np.log10, ratios), frame.backlog / 1e6, 1, 0, -1]
    np.testing.assert_allclose(seen.reshape(4, -1).T, np.broadcast_arrays(*wanted), atol=1e-5)


def test_a_search_that_is_cut_short_still_bounds_the_optimum():
    env = gym.make_vec("MecQueue-v0", 50, num_users=30, load=1e8)
    env.reset(seed=0)
    env.step(np.zeros((50, 30)))
    hurried, best = (baselines.search_queue(env.frame, limit) for limit in (0, None))
    assert not hurried.proved.all() and (hurried.objective <= best.objective * (1 + 1e-9)).all()
    assert (hurried.bound >= best.objective * (1 - 1e-9)).all()
