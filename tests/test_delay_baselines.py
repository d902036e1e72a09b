"""The delay problem's exact search and its rules."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import all_schedules, frames_of, highs_delay, local_times, wild_frame

from mec_gym import allocate_delay, baselines
from mec_gym.baselines.delay import pieces
from mec_gym.problems import DELAY

SEEDS = st.integers(0, 2**32)
WEIGHTS = st.sampled_from([0, 1e-9, 0.2, 0.5, 0.5, 0.8, 0.97, 1 - 1e-9, 1])
DECADES = st.sampled_from([0.1, 0.3, 1, 3])


def wild(seed, num_users, decades, weight):
    frame = wild_frame(np.random.default_rng(seed), num_users, decades)
    return frame.replace(energy_weight=weight, capacitance=1e-28 * (seed % 20 != 7))


def cost(frame, schedule):
    return allocate_delay(frame, schedule).objective


@given(SEEDS, st.integers(1, 11), DECADES, WEIGHTS)
def test_the_search_finds_the_best_of_all_sets_and_its_bound_holds(seed, users, decades, weight):
    frame = wild(seed, users, decades, weight)
    least = cost(frame, all_schedules(users)).min()
    result, hurried = baselines.search_delay(frame), baselines.search_delay(frame, time_limit=0)
    assert result.proved and result.bound == result.objective == cost(frame, result.schedule)
    assert result.objective == pytest.approx(least, abs=1e-11)
    assert hurried.bound - 1e-11 <= least <= hurried.objective + 1e-11


@pytest.mark.slow
@given(SEEDS, st.integers(2, 9), DECADES, WEIGHTS)
def test_the_bound_holds_wherever_the_search_pauses(seed, users, decades, weight):
    frame = wild(seed, users, decades, weight)
    least, program = cost(frame, all_schedules(users)).min(), DELAY.program_of(frame)
    tree = pieces.new_tree(users)
    pieces.start_search(*program.arrays, 0, tree)
    while not pieces.explore(*program.arrays, 0, tree, 1):
        assert cost(frame, tree.best_set) - pieces.gap(program, tree) <= least + 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["MecDelay-v0", "MecDelayCell-v0"])
@pytest.mark.parametrize(
    ("weight", "degradation"), [(0.3, 0.05), (0.5, 0.2), (0.85, 0.4), (0.6, 0)]
)
def test_the_search_agrees_with_enumeration_and_the_milp(env_id, weight, degradation):
    keywords = {"energy_weight": weight, "degradation": degradation}
    frames = frames_of(env_id, 150, **keywords)
    best = cost(frames, baselines.optimal_delay(frames))
    assert best == pytest.approx(cost(frames, baselines.exhaustive_delay(frames)), rel=1e-11)
    large = frames_of(env_id, 1, num_users=18, **keywords)
    best = cost(large, baselines.optimal_delay(large))
    assert best == pytest.approx(cost(large, baselines.milp_delay(large)), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(28))
def test_the_milp_and_the_search_agree_with_highs_on_every_set(seed):
    frame = wild(seed, 4, 1, [0, 0.5, 0.9, 1][seed % 4])
    least = min(highs_delay(frame, schedule)[0] for schedule in all_schedules(4))
    for oracle in (baselines.optimal_delay, baselines.milp_delay):
        assert cost(frame, oracle(frame)) == pytest.approx(least, rel=1e-7)


@given(SEEDS, st.sampled_from([1, 2, 5, 12, 60, 300]), DECADES)
def test_without_energy_the_optimum_is_t_min(seed, num_users, decades):
    frame = wild(seed, num_users, decades, 0)
    for method in (baselines.optimal_delay, baselines.slowest_first):
        delay = allocate_delay(frame, method(frame)).delay
        assert delay == pytest.approx(baselines.minimum_deadline(frame), rel=1e-9)


def test_a_search_that_is_cut_short_says_so_and_bounds_the_optimum():
    frames = frames_of("MecDelayCell-v0", 3, num_users=400, degradation=0.02, energy_weight=0.7)
    best = baselines.search_delay(frames, time_limit=None)
    assert best.proved.all() and not baselines.search_delay(frames, 0).proved.any()
    for seconds in (0, 1e-9, 0.01, 0.03):
        hurried = baselines.search_delay(frames, seconds)
        assert (hurried.bound <= best.objective * (1 + 1e-11)).all() and (hurried.bound > 0).all()
        assert (hurried.objective >= best.objective * (1 - 1e-11)).all()
    for oracle in (baselines.optimal_delay, baselines.milp_delay):
        with pytest.warns(baselines.UnprovedWarning, match="3 frame.*search_delay"):
            oracle(frames, time_limit=0)


@given(SEEDS, st.sampled_from([1, 3, 8, 30]), DECADES, WEIGHTS)
def test_the_rules_do_what_they_say(seed, num_users, decades, weight):
    frame, each = wild(seed, num_users, decades, weight), np.eye(num_users, dtype=bool)
    by_time = np.argsort(-local_times(frame), kind="stable")
    prefixes = np.vstack([baselines.all_local(frame), each[by_time].cumsum(0) > 0])
    chosen = baselines.slowest_first(frame)
    assert (chosen == prefixes[chosen.sum()]).all() and cost(frame, prefixes[0]) == 1
    assert cost(frame, chosen) == pytest.approx(cost(frame, prefixes).min(), abs=1e-11)

    schedule = prefixes[0]
    while (costs := cost(frame, schedule | each[by_time])).min() < cost(frame, schedule) - 1e-13:
        schedule = schedule | each[by_time[(costs < costs.min() + 1e-13).argmax()]]
    greedy = cost(frame, baselines.greedy_delay(frame))
    assert greedy == pytest.approx(cost(frame, schedule), abs=1e-10)


@pytest.mark.parametrize(
    ("name", "num_users"),
    [
        ("greedy_delay", 2001),
        ("slowest_first", 2001),
        ("milp_delay", 501),
        ("exhaustive_delay", 21),
    ],
)
def test_too_many_users_are_refused(name, num_users):
    with pytest.raises(ValueError, match="optimal_delay"):
        getattr(baselines, name)(frames_of("MecDelay-v0", 1, num_users=num_users))
