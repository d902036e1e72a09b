"""Allocations, oracles and bounds under any server model, against HiGHS and enumeration."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network_reference import (
    all_placements,
    as_sets,
    best_mean_objective,
    replay,
    rough_network,
    slot_objective,
)
from reference import (
    airtime,
    all_schedules,
    assert_meets_constraints,
    frames_of,
    highs,
    highs_delay,
    wild_frame,
    wild_server,
)
from test_look_ahead import assert_equals_enumeration, rough_frames

import mec_gym
from mec_gym import allocate_delay, allocate_energy, allocate_network, allocate_rate, baselines
from mec_gym.baselines.dinkelbach_step import best_prefix, new_buckets
from mec_gym.baselines.network.episode import Episode
from mec_gym.baselines.network.pricing import tighten_upper_bound
from mec_gym.baselines.network.servers import servers_of
from mec_gym.baselines.network.subset_bound import bound_sets, new_scratch
from mec_gym.model.sharing import ServerModel
from mec_gym.scenarios import Speeds

SEEDS = st.integers(0, 2**32)
DECADES = st.sampled_from([0.1, 0.5, 2])
ROUNDING = 1e-3  # bit/s, of about 1e8


def wild(seed, users, decades=1.0):
    rng = np.random.default_rng(seed)
    frame = wild_frame(rng, users, decades).replace(**wild_server(rng, users))
    return frame.replace(energy_weight=rng.choice([0, 0.2, 0.5, 0.9, 1]))


def on_wild_server(frames, seed):
    return frames.replace(**wild_server(np.random.default_rng(seed), frames.num_users))


def value(problem, frame, schedule):
    return getattr(mec_gym, f"allocate_{problem}")(frame, schedule).objective


def best_of_all(problem, frame):
    values = value(problem, frame, all_schedules(frame.num_users))
    return values.max() if problem in ("rate", "queue") else values.min()


def by_highs(problem, frame, schedule):
    if problem == "delay":
        return highs_delay(frame, schedule)[0]
    return highs(problem, frame, schedule)


@pytest.mark.parametrize("problem", ["rate", "energy", "queue", "delay"])
@given(SEEDS, st.integers(1, 8))
def test_allocations_equal_highs(problem, seed, users):
    frame, schedule = wild(seed, users), np.random.default_rng(seed).random(users) < 0.7
    allocation = getattr(mec_gym, f"allocate_{problem}")(frame, schedule)
    assert allocation.objective == pytest.approx(by_highs(problem, frame, schedule), rel=1e-7)
    if problem != "delay" and allocation.feasible:
        assert_meets_constraints(problem, frame, schedule, allocation)


@settings(max_examples=40)
@given(SEEDS)
def test_network_allocations_equal_highs_on_each_server(seed):
    frame = on_wild_server(rough_network(seed, (3, 7), start_cost=0), seed)
    placement = np.random.default_rng(seed).integers(4, size=7)
    rates = [highs("rate", frame[at], each) for at, each in enumerate(as_sets(placement, 3))]
    assert allocate_network(frame, placement).objective == pytest.approx(sum(rates), rel=1e-7)


@pytest.mark.parametrize("problem", ["rate", "energy", "queue", "delay"])
@settings(max_examples=6)
@given(SEEDS)
def test_optima_equal_highs_alone(problem, seed):
    frame = wild(seed, 4)
    values = [by_highs(problem, frame, schedule) for schedule in all_schedules(4)]
    best = max(values) if problem in ("rate", "queue") else min(values)
    found = getattr(baselines, f"optimal_{problem}")(frame)
    assert value(problem, frame, found) == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("name", ["optimal_rate", "dinkelbach", "lp_relaxation", "exhaustive_rate"])
@given(SEEDS, st.integers(1, 10), DECADES)
def test_rate_oracles_equal_enumeration(name, seed, users, decades):
    frame = wild(seed, users, decades)
    found = value("rate", frame, getattr(baselines, name)(frame))
    assert found == pytest.approx(best_of_all("rate", frame), rel=1e-9, abs=0)


@settings(max_examples=40)
@given(SEEDS, st.integers(12, 120))
def test_rate_oracles_agree_on_batches_with_many_users(seed, users):
    server = wild_server(np.random.default_rng(seed), users)
    frames = frames_of("MecRateCell-v0", 20, num_users=users, **server)
    best = value("rate", frames, baselines.dinkelbach(frames))
    assert value("rate", frames, baselines.optimal_rate(frames)) == pytest.approx(best, rel=1e-9)
    if users < 25:
        relaxed = value("rate", frames, baselines.lp_relaxation(frames))
        assert relaxed == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("users", [10, 20, 300])
@pytest.mark.parametrize("batch", [2, 3, 5, 1000])
@pytest.mark.parametrize("env_id", ["MecRate-v0", "MecRateCell-v0"])
def test_optimal_rate_on_a_server_that_works_in_batches(env_id, batch, users):
    speeds = Speeds(1 / (1 + 0.5 * (np.arange(users) // batch)))
    frames = frames_of(env_id, 3000 // users, num_users=users, sharing=speeds)
    best = value("rate", frames, baselines.dinkelbach(frames))
    assert value("rate", frames, baselines.optimal_rate(frames)) == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("users", [64, 300])
def test_optimal_rate_where_the_first_guess_is_as_high_as_a_link_allows(users):
    # VMs take almost no time, so the rate is just below the best link's.
    frames = frames_of("MecRateCell-v0", 20, num_users=users, service_rate=1e11, sharing="linear")
    best = value("rate", frames, baselines.dinkelbach(frames))
    assert value("rate", frames, baselines.optimal_rate(frames)) == pytest.approx(best, rel=1e-9)


@given(SEEDS, st.integers(25, 300), DECADES)
def test_buckets_and_samples_lose_nothing_on_wild_frames(seed, users, decades):
    frame = wild(seed, users, decades)
    best = value("rate", frame, baselines.dinkelbach(frame))
    assert value("rate", frame, baselines.optimal_rate(frame)) == pytest.approx(best, rel=1e-9)


@settings(max_examples=400)
@given(SEEDS, st.integers(1, 200), st.sampled_from([0.02, 0.3, 3]))
def test_the_best_prefix_equals_that_of_a_full_sort(seed, users, rate):
    rng = np.random.default_rng(seed)
    revenues = (rng.random(users) ** rng.choice([0.1, 1, 5]) - 0.1).round(rng.choice([1, 9]))
    slow = ServerModel.of(**wild_server(rng, users)).slowdown(0.02, np.arange(users + 1))
    order = np.zeros(users + 1, np.uint32)
    size = best_prefix(revenues, rate, slow, order, new_buckets(users))
    best = (np.sort(revenues)[::-1].cumsum() - rate * slow[1:]).max()
    assert len(set(order[:size])) == size
    assert revenues[order[:size]].sum() - rate * slow[size] == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("problem", ["energy", "queue", "delay"])
@given(SEEDS, st.integers(1, 10), DECADES)
def test_searches_equal_enumeration_and_their_bounds_hold(problem, seed, users, decades):
    frame, search = wild(seed, users, decades), getattr(baselines, f"search_{problem}")
    best, result, hurried = best_of_all(problem, frame), search(frame), search(frame, time_limit=0)
    assert result.proved and result.objective == pytest.approx(best, rel=1e-9, abs=1e-11)
    low, high = sorted([hurried.objective, hurried.bound])
    assert low * (1 - 1e-9) - 1e-11 <= best <= high * (1 + 1e-9) + 1e-11


@pytest.mark.parametrize("problem", ["energy", "delay"])
@settings(max_examples=20)
@given(SEEDS)
def test_milps_equal_enumeration(problem, seed):
    server = wild_server(np.random.default_rng(seed), 5)
    frame = frames_of(f"Mec{problem.title()}Cell-v0", 9, num_users=5, **server)[seed % 9]
    found = value(problem, frame, getattr(baselines, f"milp_{problem}")(frame))
    assert found == pytest.approx(best_of_all(problem, frame), rel=1e-6)


@settings(max_examples=60)
@given(SEEDS, st.integers(1, 9), st.sampled_from([0.0, 0.4, 1.0]))
def test_look_ahead_equals_enumeration(seed, users, decades):
    assert_equals_enumeration(on_wild_server(rough_frames(seed, (25, users), 0.1, decades), seed))


@given(SEEDS, st.integers(1, 8))
def test_the_minimum_deadline_is_the_least_at_which_a_schedule_is_feasible(seed, users):
    frame = wild(seed, users, 0.5)
    least, every = baselines.minimum_deadline(frame), all_schedules(users)
    assert allocate_energy(frame.replace(deadline=least * 1.0001 + 1e-9), every).feasible.any()
    if least > 0:
        assert not allocate_energy(frame.replace(deadline=least * 0.9999), every).feasible.any()


@given(SEEDS, st.integers(1, 10))
def test_rules_keep_their_promises(seed, users):
    frame = wild(seed, users)
    keys = {
        baselines.best_prefix_by_transmission: frame.weight / airtime(frame),
        baselines.best_prefix_by_service: frame.weight * frame.service_rate,
    }
    for rule, key in keys.items():
        ranks = np.argsort(np.argsort(-key, kind="stable"))
        best = value("rate", frame, ranks <= np.arange(users)[:, None]).max()
        assert value("rate", frame, rule(frame)) == pytest.approx(best, rel=1e-9)
    by_time = frame.replace(energy_weight=0)
    found = allocate_delay(by_time, baselines.slowest_first(by_time)).objective
    assert found == pytest.approx(best_of_all("delay", by_time), abs=1e-9)
    greedy = allocate_energy(frame, baselines.greedy_energy(frame))
    assert greedy.feasible == np.isfinite(best_of_all("energy", frame))


@pytest.mark.parametrize(
    "name",
    ["greedy_rate", "no_interference", "homogeneous_users", "homogeneous_transmission"],
)
def test_rate_rules_fill_a_capped_server_but_no_more(name):
    frames = frames_of("MecRate-v0", 20, degradation=0.01, max_vms=3)
    assert (getattr(baselines, name)(frames).sum(-1) == 3).all()


@pytest.mark.parametrize("rule", [baselines.homogeneous_users, baselines.homogeneous_transmission])
def test_a_rule_for_the_papers_formula_says_so(rule):
    frames = frames_of("MecRate-v0", 2)
    with pytest.warns(UserWarning, match="assumes the paper's slowdown.*sharing is linear"):
        rule(frames.replace(sharing="linear"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rule(frames.replace(max_vms=2))


@settings(max_examples=60)
@given(SEEDS, st.sampled_from([(1, 7), (2, 5), (3, 4)]), st.sampled_from([0.15, 1.0]))
def test_the_best_slot_equals_enumeration(seed, size, share):
    frame = on_wild_server(rough_network(seed, size, 1e7), seed)
    best = slot_objective(frame, all_placements(*size), share).max()
    found = slot_objective(frame, baselines.hysteresis(frame, share), share)
    assert found == pytest.approx(best, rel=1e-9)


def test_the_local_search_empties_an_overfull_server():
    frame = rough_network(0, (1, 30), 1e6).replace(hosted=np.ones((1, 30)), max_vms=3)
    assert 0 < np.count_nonzero(baselines.myopic_network(frame)) <= 3


@settings(max_examples=60)
@given(
    SEEDS,
    st.sampled_from([(1, 3, 4), (12, 1, 6), (12, 2, 4), (8, 2, 5)]),
    st.sampled_from([0.0, 1e6, 1e7, 4e7]),
)
def test_the_networks_bound_is_never_below_the_optimum(seed, shape, start_cost):
    frames = on_wild_server(rough_network(seed, shape, start_cost), seed)
    steps, optimum = shape[0], best_mean_objective(frames)
    episode = Episode(frames, value("rate", frames, baselines.optimal_rate(frames)))
    for _ in tighten_upper_bound(episode):
        assert episode.value / steps - ROUNDING <= optimum <= episode.bound / steps + ROUNDING
    result = baselines.plan_in_hindsight(frames)
    assert [result.bound, replay(frames, result.plan)] == pytest.approx([optimum] * 2, abs=ROUNDING)


@settings(max_examples=40)
@given(SEEDS, st.sampled_from([1, 5, 10**5]))
def test_priced_sets_are_bounded(seed, nodes):
    frames, subsets = on_wild_server(rough_network(seed, (20, 9)), seed), all_placements(1, 9)
    servers, tops = servers_of(frames), value("rate", frames, baselines.optimal_rate(frames))
    prices = np.random.default_rng(seed).uniform(-0.05, 0.2, frames.shape) * tops[:, None]
    best = (allocate_rate(frames, subsets[:, None]).objective - subsets @ prices.T).max(axis=0)
    for row in range(20):
        arrays = (each[row : row + 1] for each in (*servers, prices, tops))
        bound = bound_sets(*arrays, np.zeros((1, 9), bool), nodes, new_scratch(9))
        assert best[row] - ROUNDING <= bound <= (best[row] + ROUNDING if nodes > 5 else np.inf)


def test_a_batch_that_pays_only_when_it_is_full_is_found():
    # A second VM triples the time, and then six more are free: each first step is a loss.
    speeds = Speeds([3, 1, 1, 1, 1, 1, 1, 1])
    links = {"uplink_rate": 1e12, "downlink_rate": 1, "output_ratio": 0}
    frame = mec_gym.Frame(**links, service_rate=[1e7] * 8, sharing=speeds)
    for oracle in (baselines.optimal_rate, baselines.lp_relaxation):
        assert value("rate", frame, oracle(frame)) == pytest.approx(8e7 / 3, rel=1e-4)
