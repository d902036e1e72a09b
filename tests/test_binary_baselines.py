"""The optima and the rules of the binary and the ratio problems."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import all_schedules, frames_of
from test_given_shares import DELAY, ENERGY, RATIO, TWO, drawn_frame

import mec_gym
from mec_gym import baselines
from mec_gym.baselines.binary import branch_and_bound, knapsack
from mec_gym.baselines.search import WorkLimit
from mec_gym.evaluation.suites import SUITES, Setting, Suite
from mec_gym.problems import DELAY_BINARY, ENERGY_BINARY

both = pytest.mark.parametrize(
    ("problem", "env_id"), [(ENERGY_BINARY, ENERGY), (DELAY_BINARY, DELAY)], ids=["energy", "delay"]
)


def baseline(kind, problem):
    return getattr(baselines, f"{kind}_{problem.name}")


def value(kind, problem, frames):
    return problem.allocate(frames, baseline(kind, problem)(frames)).objective


@both
@given(seed=st.integers(0, 10**9), users=st.integers(1, 11))
def test_the_search_finds_the_best_of_all_sets(problem, env_id, seed, users):
    rng = np.random.default_rng(seed)
    for _ in range(4):
        frame = drawn_frame(rng, users)
        least = problem.allocate(frame, all_schedules(users)).objective.min()
        found = baseline("search", problem)(frame)
        assert found.proved and found.objective == found.bound == pytest.approx(least, 1e-10, 0)
        cut = baseline("search", problem)(frame, time_limit=0)
        assert cut.bound * (1 - 1e-10) <= least <= cut.objective


@both
@pytest.mark.parametrize(
    "keywords",
    [{}, {"degradation": 0}, {"scenario": "paper"}, {"sharing": "linear", "max_vms": 4}],
    ids=str,
)
def test_the_search_agrees_with_enumeration_on_the_envs_frames(problem, env_id, keywords):
    frames = frames_of(env_id, 150, num_users=13, **keywords)
    expected = value("exhaustive", problem, frames)
    np.testing.assert_allclose(value("optimal", problem, frames), expected, rtol=1e-11)


def test_a_user_who_dominates_another_can_take_its_place_in_any_set():
    # The search seldom gives a wrong optimum if this rule is too wide, so it is tested alone.
    frames, every = frames_of(DELAY, 100, num_users=4), all_schedules(4)
    terms = knapsack.delay_knapsack(frames).terms
    costs, pairs = DELAY_BINARY.allocate(frames, every[:, None]).objective, 0
    for row, (better, worse) in itertools.product(range(100), itertools.permutations(range(4), 2)):
        if branch_and_bound._dominates(terms, row, better, worse):
            with_better = costs[every[:, better] & ~every[:, worse], row]
            assert (with_better <= costs[every[:, worse] & ~every[:, better], row]).all()
            pairs += 1
    assert pairs > 20


def test_a_set_that_ends_exactly_at_the_deadline_is_found():
    frame = TWO.replace(deadline=mec_gym.allocate_energy_binary(TWO, [1, 1]).delay)
    for kind in ("optimal", "greedy", "milp"):
        assert baseline(kind, ENERGY_BINARY)(frame).all()


@pytest.mark.slow
@both
def test_the_search_agrees_with_highs(problem, env_id):
    rng = np.random.default_rng(0)
    for frames in (
        frames_of(env_id, 3, num_users=30),
        frames_of(env_id, 1, num_users=25, degradation=0.02, scenario="paper"),
        *(drawn_frame(rng, 6) for _ in range(30)),
    ):
        expected = value("milp", problem, frames)
        np.testing.assert_allclose(value("optimal", problem, frames), expected, rtol=1e-6)


@both
def test_equal_users_are_no_harder_than_others(problem, env_id):
    one = frames_of(env_id, 1, num_users=1, degradation=0, scenario="paper")[0]
    crowd = one.replace(
        **{name: np.repeat(x, 300) for name, x in one.as_dict().items() if np.ndim(x)}
    )
    found = baseline("search", problem)(crowd, WorkLimit(0.2))
    least = problem.allocate(crowd, np.tri(301, 300, -1, bool)).objective.min()
    assert found.proved and found.objective == pytest.approx(least)


@both
def test_a_search_that_is_cut_short_says_so_and_gives_a_bound(problem, env_id):
    frames = frames_of(env_id, 10, num_users=300, degradation=0.01)
    cut, whole = (baseline("search", problem)(frames, limit) for limit in (0, None))
    assert whole.proved.all() and not cut.proved.all()
    assert (cut.bound <= whole.objective).all() and (whole.objective <= cut.objective).all()
    assert (cut.bound > 0.2 * whole.objective)[np.isfinite(whole.objective)].all()
    with pytest.warns(baselines.UnprovedWarning, match=f"search_{problem.name}"):
        baseline("optimal", problem)(frames, time_limit=0)


@pytest.mark.filterwarnings("ignore:degradation is read")
def test_a_set_whose_slowdown_overflows_is_not_the_optimum():
    frame = frames_of(DELAY, 1, num_users=60, degradation=1e10, energy_weight=1)[0]
    found = baselines.search_delay_binary(frame)
    assert found.proved and found.objective < 0.5 and found.schedule.sum() in (31, 32)


@both
@given(seed=st.integers(0, 10**9), users=st.integers(1, 8))
def test_greedy_adds_the_best_user_while_one_gains(problem, env_id, seed, users):
    rng = np.random.default_rng(seed)
    frame = frames_of(env_id, 1, num_users=users)[0].replace(
        task_bits=rng.uniform(1e4, 5e5, users), degradation=rng.random() / 4
    )
    local_time = frame.task_bits * frame.cycles_per_bit / frame.cpu_frequency
    schedule = (local_time > frame.deadline) & problem.has_masks
    while True:
        options = np.vstack([schedule, schedule | np.eye(users, dtype=bool)])
        if not (best := problem.allocate(frame, options).objective.argmin()):
            break
        schedule = options[best]
    assert np.array_equal(baseline("greedy", problem)(frame), schedule)


@given(st.integers(0, 10**9), st.integers(1, 8))
def test_the_best_ratios_cost_what_the_delay_problems_optimum_costs(seed, users):
    frame = drawn_frame(rng := np.random.default_rng(seed), users)
    least = mec_gym.allocate_delay(frame, baselines.exhaustive_delay(frame)).objective
    best, greedy = baselines.optimal_delay_ratio(frame), baselines.greedy_delay_ratio(frame)
    near = (best + rng.normal(0, 1, (200, users)) * 10 ** rng.uniform(-5, 0, (200, 1))).clip(0, 1)
    costs = mec_gym.allocate_delay_ratio(frame, np.vstack([best, greedy, near])).objective
    assert costs[0] == pytest.approx(least, 1e-9) and costs.min() >= least * (1 - 1e-9)
    assert costs[1] <= mec_gym.allocate_delay(frame, baselines.greedy_delay(frame)).objective + 1e-9


@given(st.integers(0, 10**9), st.integers(1, 6))
def test_no_common_ratio_beats_that_of_fixed_ratio(seed, users):
    frame = drawn_frame(np.random.default_rng(seed), users)
    ratios, grid = baselines.fixed_ratio(frame), np.linspace(0, 1, 101)[:, None].repeat(users, 1)
    costs = mec_gym.allocate_delay_ratio(frame, np.vstack([ratios, grid])).objective
    assert len(set(ratios)) == 1 and costs[0] <= costs.min() * (1 + 1e-9)


def test_fixed_ratio_takes_a_batch_and_a_given_ratio():
    frames = frames_of(RATIO, 6)
    assert np.array_equal(baselines.fixed_ratio(frames)[4], baselines.fixed_ratio(frames[4]))
    assert baselines.fixed_ratio(TWO, 0.1).tolist() == [0.1, 0.1]
    for wrong in (1.5, -0.1, np.nan):
        with pytest.raises(ValueError, match="ratio must"):
            baselines.fixed_ratio(TWO, wrong)


@pytest.mark.slow
def test_a_suite_of_two_problems_has_one_row_per_baseline_and_mixes_no_units(monkeypatch, tmp_path):
    settings = tuple(Setting(env_id, {"episode_length": 5}, 2) for env_id in (ENERGY, DELAY))
    monkeypatch.setitem(SUITES, "binary", Suite("", settings))
    results = mec_gym.benchmark(suite="binary", against="greedy")
    assert results.methods[:2] == ["optimal", "greedy"] and not any(
        each.not_run for each in results
    )
    assert results[1]["greedy"] is results[1]["greedy_delay_binary"]
    assert {"objective", "delay"}.isdisjoint(metric.name for metric in results.metrics)
    assert [axes.get_xlabel()[:4] for axes in results.plot("cdf").axes] == ["weig", "cost"]
    with pytest.raises(ValueError, match="plot 'objective'"):
        results.plot("objective")


def test_a_policy_that_is_far_off_does_not_squeeze_the_cdfs_of_the_others():
    def axis_end(policy):
        results = mec_gym.compare([policy], DELAY, episodes=2, episode_length=20, num_users=30)
        return results.plot("cdf").axes[0].get_xlim()[1]

    assert 1 < axis_end("all_local") < 1.1 < axis_end("offload_all") <= 2
