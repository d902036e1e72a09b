"""The network env and its reward, against HiGHS and hand calculations."""

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import highs

import mec_gym
from mec_gym import Frame, allocate_network, baselines, wrappers
from mec_gym.envs.registry import config_of
from mec_gym.evaluation import Evaluator


def started(env_id="MecNetwork-v0", seed=0, **keywords):
    env = gym.make(env_id, **keywords)
    env.reset(seed=seed)
    return env


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 4), st.integers(1, 7), st.sampled_from([0, 0.25, 2]))
def test_the_reward_is_highs_server_by_server_less_the_starts(seed, servers, users, degradation):
    rng = np.random.default_rng(seed)
    env = started(seed=seed, num_servers=servers, num_users=users, degradation=degradation)
    before, placement = rng.integers(servers + 1, size=(2, users))
    # Outages, and links so slow that their VMs idle.
    factor = rng.choice([0, 1e-3, 1, 1], (servers, users))
    frame = env.frame.replace(
        uplink_rate=env.frame.uplink_rate * factor,
        hosted=before == np.arange(1, servers + 1)[:, None],
    )
    env.reset(options={"frame": frame})
    _, reward, _, _, info = env.step(placement)

    rate = sum(highs("rate", frame[m], placement == m + 1) for m in range(servers))
    starts = np.count_nonzero((placement > 0) & (placement != before))
    assert info["rate"] == pytest.approx(rate, rel=1e-7, abs=1e-3) and info["starts"] == starts
    assert info["objective"] == pytest.approx(info["rate"] - 4e7 * starts)
    assert reward == info["objective"] / 1e8
    assert allocate_network(frame, placement).objective == info["objective"]
    assert (frame.weight[0] * info["bits"]).sum() == pytest.approx(rate, rel=1e-7, abs=1e-3)
    assert np.array_equal(env.frame.hosted.T @ np.arange(1, servers + 1), placement)


def test_batches_of_frames_and_placements_broadcast():
    env = gym.make_vec("MecNetwork-v0", 4)
    env.reset(seed=0)
    placements = np.random.default_rng(0).integers(4, size=(5, 4, 8))
    env.step(placements[0])
    whole = allocate_network(env.frame, placements)
    assert (whole.bits.shape, whole.compute_time.shape) == ((5, 4, 8), (5, 4, 3))
    for index in np.ndindex(5, 4):
        one = allocate_network(env.frame[index[1]], placements[index])
        assert one.objective == whole.objective[index] and type(one.objective) is float


def test_the_observation_by_hand():
    env = started()
    last = env.positions
    observation = env.step([0, 1, 2, 3, 3, 0, 1, 2])[0].reshape(8, 3, -1)
    frame, moved = env.frame, env.positions - last
    towards = env.sites[None] - env.positions[:, None]
    distance, speed = np.linalg.norm(towards, axis=-1), np.linalg.norm(moved, axis=-1)[:, None]
    airtime = 1 / frame.uplink_rate + frame.output_ratio / frame.downlink_rate
    expected = {
        "weight": np.log10(frame.weight.T),
        "airtime": np.log10(airtime.T / 1e-8),
        "service_rate": np.log10(frame.service_rate.T / 1e7),
        "degradation": np.log10(2.5),
        "start_cost": 0,
        "distance": np.log10(distance / 100),
        "speed": speed / (speed + 10),
        "approach": (1 + (towards * moved[:, None]).sum(-1) / (distance * speed)) / 2,
        "hosted": frame.hosted.T,
    }
    assert tuple(expected) == env.feature_names and frame.deadline.tolist() == [1, 1, 1]
    for column, values in enumerate(expected.values()):
        assert observation[..., column] == pytest.approx(np.broadcast_to(values, (8, 3)), abs=1e-5)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([1, 0], r"shape \(3,\)"),
        ([1, 4, 0], r"from 1 to 3, but action\[1\] is 4"),
        ([1, 0, -1], r"action\[2\] is -1"),
        ([1.5, 0, 0], r"action\[0\] is 1.5"),
        ([np.nan, 0, 0], r"action\[0\] is nan"),
        ("101", "whole numbers"),
    ],
)
def test_a_wrong_placement_changes_nothing(action, message):
    env, twin = started(num_users=3), started(num_users=3)
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert env.step([1.0, 3.0, 0.0])[1] == twin.step([1, 3, 0])[1]


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        ("MecNetwork-v0", {"deadline": 1}, "'deadline': a step is always a slot of 1 s"),
        ("MecNetwork-v0", {"scenario": "cell"}, "needs a scenario with sites"),
        ("MecNetwork-v0", {"num_servers": 0}, "num_servers"),
        ("MecNetwork-v0", {"start_cost": -1}, "start_cost"),
        ("MecNetwork-v0", {"num_servers": 5000, "num_users": 5000}, "at most 1,000,000"),
        ("MecNetwork-v0", {"utility": len}, "utility is a keyword of"),
        ("MecRate-v0", {"scenario": "network"}, "has one server"),
        ("MecRate-v0", {"start_cost": 1}, "MecNetwork-v0, MecNetworkLarge-v0 only"),
    ],
)
def test_wrong_keywords_are_named(env_id, keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id, **keywords)


def test_wrappers_apply_or_refuse():
    assert wrappers.PerUserObservation(started()).reset()[0].shape == (8, 3, 9)
    assert wrappers.MultiDiscreteActions(started()).action_space.nvec.tolist() == [4] * 8
    assert started().action_masks().tolist() == [True] * 32
    with pytest.raises(ValueError, match="OptimumInfo"):
        wrappers.OptimumInfo(started())


def test_the_score_is_the_total_objective_over_the_total_bound():
    totals, bounds = [], []
    for seed in Evaluator(config_of("MecNetwork-v0"), 3).env_seeds:
        env, frames, total = started(seed=seed), [], 0
        for _ in range(12):
            frames.append(env.frame.as_dict())
            total += env.step(baselines.hysteresis(env.frame))[4]["objective"]
        episode = Frame(**{name: np.stack([each[name] for each in frames]) for name in frames[0]})
        totals.append(total)
        bounds.append(12 * baselines.plan_in_hindsight(episode).bound)
    results = mec_gym.compare(None, "MecNetwork-v0", episodes=3, episode_length=12)
    assert results["hysteresis"].score == pytest.approx(sum(totals) / sum(bounds))
    assert results["hysteresis"].per_frame["objective"].sum() == pytest.approx(sum(totals))
    assert results["hysteresis"].score < results["plan_in_hindsight"].score <= 1
    assert "no online policy can reach 1" in str(results)
    with pytest.raises(ValueError, match="no known optimum"):
        mec_gym.evaluate("optimal", "MecNetwork-v0")
