import itertools
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network_reference import (
    all_placements,
    best_mean_objective,
    best_mean_objective_user_by_user,
    env_episode,
    replay,
    rough_network,
)

import mec_gym
from mec_gym import allocate_rate, baselines
from mec_gym.baselines import UnprovedWarning, hindsight, plan_in_hindsight
from mec_gym.baselines.network import episode as exact_plan
from mec_gym.baselines.network.episode import Episode
from mec_gym.baselines.network.hindsight import check_plan_size
from mec_gym.baselines.network.pricing import tighten_upper_bound
from mec_gym.baselines.network.servers import servers_of
from mec_gym.baselines.network.subset_bound import bound_sets, new_scratch

ROUNDING = 1e-3  # bit/s, of about 1e8
small_episodes = st.builds(
    rough_network,
    seed=st.integers(0, 10**6),
    shape=st.sampled_from([(1, 3, 4), (2, 2, 3), (12, 1, 6), (12, 2, 4), (25, 3, 3), (6, 4, 1)]),
    start_cost=st.sampled_from([0.0, 1e6, 1e7, 4e7, 2e8]),
    degradation=st.sampled_from([0.0, 0.25, 2.0]),
    outages=st.sampled_from([0.0, 0.2, 0.7, 1.0]),
)


def best_rates(frames):
    return allocate_rate(frames, baselines.optimal_rate(frames)).objective


@settings(max_examples=80, deadline=None, derandomize=True)
@given(small_episodes, st.booleans())
def test_small_episodes_equal_the_dynamic_program(frames, costs_vary):
    if costs_vary:
        factors = np.random.default_rng(0).uniform(0, 2, (2, *frames.shape[:2]))
        frames = frames.replace(
            start_cost=frames.start_cost * factors[0], degradation=frames.degradation * factors[1]
        )
    optimum, result = best_mean_objective(frames), plan_in_hindsight(frames)
    assert result.proved is True
    assert result.timed_out is False
    assert result.gap == 0
    assert result.bound == result.objective == pytest.approx(optimum, abs=ROUNDING)
    assert replay(frames, result.plan) == pytest.approx(result.objective, abs=ROUNDING)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(small_episodes)
def test_prices_alone_bound_the_optimum_at_every_moment(frames):
    steps = frames.shape[0]
    optimum, episode = best_mean_objective(frames), Episode(frames, best_rates(frames))
    for _ in tighten_upper_bound(episode):
        assert episode.value / steps - ROUNDING <= optimum <= episode.bound / steps + ROUNDING
    assert replay(frames, episode.plan) == pytest.approx(episode.value / steps, abs=ROUNDING)


def test_prices_alone_usually_come_close():
    # Not always: no prices can close a duality gap, which is why small episodes end exactly.
    excess = []
    for seed in range(20):
        frames = rough_network(seed, (12, 2, 5))
        episode = Episode(frames, best_rates(frames))
        list(tighten_upper_bound(episode))
        excess.append(episode.bound / 12 / best_mean_objective(frames) - 1)
    assert np.median(excess) < 0.001 and np.mean(excess) < 0.01


@pytest.mark.parametrize("degradation", [0.0, 0.03, 0.25, 1e40])
@pytest.mark.parametrize("prices", [(0, 0.6), (-0.05, 0.3), (-0.02, 0.02), (-1, 1)])
def test_priced_sets_equal_enumeration(degradation, prices):
    frames = rough_network(0, (30, 10), degradation=degradation)
    servers, tops, subsets = servers_of(frames), best_rates(frames), all_placements(1, 10)
    prices = np.random.default_rng(1).uniform(*prices, frames.shape) * tops[:, None]
    worth = allocate_rate(frames, subsets[:, None]).objective - subsets @ prices.T
    for row, nodes in itertools.product(range(30), (1, 5, 10**5)):
        chosen = np.zeros((1, 10), bool)
        arrays = (each[row : row + 1] for each in (*servers, prices, tops))
        bound = bound_sets(*arrays, chosen, nodes, new_scratch(10))
        assert bound >= worth[:, row].max() - ROUNDING
        if nodes == 10**5:
            found = allocate_rate(frames[row], chosen[0]).objective - prices[row] @ chosen[0]
            assert [bound, found] == pytest.approx([worth[:, row].max()] * 2, abs=ROUNDING)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "keywords", "within"),
    [
        (0, {}, 1e-3),
        (1, {}, 1e-3),
        (2, {"start_cost": 0, "num_users": 6}, 5e-3),
        (3, {"start_cost": 2e8, "num_users": 6}, 5e-3),
        (4, {"degradation": 0, "num_users": 6}, 5e-3),
        (5, {"num_servers": 1}, 5e-3),
    ],
)
def test_the_envs_episodes_against_the_dynamic_program(seed, keywords, within):
    frames = env_episode("MecNetwork-v0", seed, **keywords)
    optimum, result = best_mean_objective_user_by_user(frames), plan_in_hindsight(frames)
    assert optimum - ROUNDING <= result.bound <= (1 + within) * optimum
    assert (1 - within) * optimum <= result.objective <= optimum + ROUNDING


def test_the_large_env_pays_what_the_plan_promises():
    result = plan_in_hindsight(env_episode("MecNetworkLarge-v0", 0, episode_length=60))
    env = gym.make("MecNetworkLarge-v0")
    env.reset(seed=0)
    paid = np.mean([env.step(placement)[4]["objective"] for placement in result.plan])
    assert paid == pytest.approx(result.objective, rel=1e-12)
    assert paid <= result.bound <= 1.01 * paid


@pytest.mark.parametrize("stored", [0, 10**6])
def test_the_exact_plan_needs_no_prices(stored, monkeypatch):
    monkeypatch.setattr(exact_plan, "_MAX_STORED", stored)
    costs = np.random.default_rng(0).uniform(0, 6e7, (9, 3))
    frames = rough_network(7, (9, 3, 3), costs)
    episode, optimum = Episode(frames, best_rates(frames)), 9 * best_mean_objective(frames)
    list(exact_plan.close_the_gap(episode))
    assert episode.bound == pytest.approx(optimum, rel=1e-12)
    assert episode.value == pytest.approx(optimum if stored else 0, rel=1e-12)


def test_no_time_still_gives_a_valid_bound_and_says_so():
    frames = rough_network(0, (10, 2, 4))
    with pytest.warns(UnprovedWarning, match="time limit"):
        result = plan_in_hindsight(frames, time_limit=0)
    assert result.timed_out
    assert not result.proved
    assert result.objective <= best_mean_objective(frames) <= result.bound
    assert replay(frames, result.plan) == pytest.approx(result.objective)


@pytest.mark.parametrize("ticks", [3, 26, 27, 60, 140])
def test_the_bound_holds_wherever_the_clock_stops_it(ticks, monkeypatch):
    frames = rough_network(4, (15, 2, 5), 1e8)
    plan_in_hindsight(frames, time_limit=1e6)
    clock = type("Clock", (), {"perf_counter": itertools.count().__next__})
    monkeypatch.setattr(hindsight, "time", clock)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = plan_in_hindsight(frames, time_limit=ticks)
    assert len(caught) == result.timed_out == (not result.proved)
    assert result.objective - ROUNDING <= best_mean_objective(frames) <= result.bound + ROUNDING


def test_episodes_in_a_batch_and_on_threads_give_the_same():
    frames, reports = rough_network(5, (2, 2, 20, 3, 12)), []
    previous = mec_gym.set_num_threads(2)
    try:
        batch = plan_in_hindsight(frames, progress=reports.append)
    finally:
        mec_gym.set_num_threads(previous)
    assert sum(reports) == pytest.approx(4)
    assert len(reports) > 4
    for index in np.ndindex(2, 2):
        alone = plan_in_hindsight(frames[index], time_limit=1e6)
        assert np.array_equal(alone.plan, batch.plan[index])
        assert (alone.bound, alone.objective) == (batch.bound[index], batch.objective[index])


def test_only_the_first_hosted_is_read():
    frames = rough_network(6, (8, 2, 4))
    hosted = np.ones(frames.shape)
    hosted[0] = frames.hosted[0]
    assert plan_in_hindsight(frames.replace(hosted=hosted)).bound == plan_in_hindsight(frames).bound
    everywhere = frames.replace(hosted=1)
    assert plan_in_hindsight(everywhere).bound == pytest.approx(best_mean_objective(everywhere))


@pytest.mark.parametrize(
    ("frames", "keywords", "message"),
    [
        (rough_network(0, (2, 3)), {}, "steps, servers, users"),
        (rough_network(0, (3, 2, 3))[:0], {}, "steps, servers, users"),
        (rough_network(0, (1, 2, 3)).replace(start_cost=None), {}, "start_cost"),
        (rough_network(0, (1, 1, 1001)), {}, "at most 1,000 users"),
        (rough_network(0, (1, 2, 3)), {"time_limit": -1}, "time_limit"),
    ],
)
def test_refusals(frames, keywords, message):
    with pytest.raises(ValueError, match=message):
        plan_in_hindsight(frames, **keywords)


def test_too_many_links_are_refused():
    with pytest.raises(ValueError, match="shorter episodes"):
        check_plan_size(1000, 100, 100)
