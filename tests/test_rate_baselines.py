import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import ONE_SERVER_IDS, airtime, all_schedules, frames_of, highs, wild_frame

from mec_gym import Frame, allocate_rate, baselines
from mec_gym.baselines.catalogue import baselines_of
from mec_gym.envs.registry import config_of

SEEDS = st.integers(0, 2**32)


def rate(frame, baseline):
    return allocate_rate(frame, baseline(frame)).objective


def assert_optimal(frame, *methods):
    best = allocate_rate(frame, all_schedules(frame.num_users)).objective.max()
    for method in methods:
        assert rate(frame, method) == pytest.approx(best, rel=1e-9, abs=0), method.__name__


@given(SEEDS, st.integers(1, 9), st.sampled_from([0.2, 2, 6]))
def test_exact_methods_reach_the_enumerated_optimum(seed, num_users, decades):
    frame = wild_frame(np.random.default_rng(seed), num_users, decades)
    exact = (baselines.optimal_rate, baselines.dinkelbach, baselines.lp_relaxation)
    assert_optimal(frame, *exact, baselines.exhaustive_rate)


@settings(max_examples=10)
@given(SEEDS)
def test_optimum_against_highs_alone(seed):
    frame = wild_frame(np.random.default_rng(seed), 4, 1)
    best = max(highs("rate", frame, schedule) for schedule in all_schedules(4))
    assert rate(frame, baselines.optimal_rate) == pytest.approx(best, rel=1e-7)


@given(SEEDS, st.integers(25, 200))
def test_both_dinkelbach_iterations_agree_on_many_users(seed, num_users):
    frame = wild_frame(np.random.default_rng(seed), num_users)
    assert rate(frame, baselines.optimal_rate) == pytest.approx(
        rate(frame, baselines.dinkelbach), rel=1e-9
    )


@given(SEEDS, st.integers(1, 10), st.floats(0, 1.5))
def test_special_cases_are_optimal_under_their_premises(seed, num_users, degradation):
    frame = wild_frame(np.random.default_rng(seed), num_users, 1).replace(weight=1)
    assert_optimal(frame.replace(degradation=0), baselines.no_interference)
    links = {"uplink_rate": 1e8, "downlink_rate": 2e8, "output_ratio": 0.3}
    same_links = frame.replace(**links, degradation=degradation)
    assert_optimal(same_links, baselines.homogeneous_transmission)
    assert_optimal(same_links.replace(service_rate=1e7), baselines.homogeneous_users)


@given(SEEDS, st.integers(1, 12))
def test_prefix_rules_keep_the_best_prefix(seed, num_users):
    frame = wild_frame(np.random.default_rng(seed), num_users)
    rules = {
        baselines.best_prefix_by_transmission: frame.weight / airtime(frame),
        baselines.best_prefix_by_service: frame.weight * frame.service_rate,
    }
    for rule, key in rules.items():
        ranks = np.argsort(np.argsort(-key, kind="stable"))
        best = allocate_rate(frame, ranks <= np.arange(num_users)[:, None]).objective.max()
        assert rate(frame, rule) == pytest.approx(best, rel=1e-9)


def test_greedy_stops_where_condition_15_fails():
    frame = Frame(uplink_rate=[1e6, 1e8, 9e7], downlink_rate=1, output_ratio=0, service_rate=1e7)
    assert baselines.greedy_rate(frame).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("num_users", "degradation", "expected"),
    [
        (8, 0.1, (39.96, 39.87)),
        (10, 0.1, (41.51, 40.72)),
        (12, 0.1, (42.6, 40.51)),
        (10, 0.2, (30.52, 23.12)),
    ],
)
def test_mean_rates_of_the_paper_scenario(num_users, degradation, expected):
    frames = frames_of("MecRate-v0", 20_000, num_users=num_users, degradation=degradation)
    methods = (baselines.optimal_rate, baselines.greedy_rate, baselines.offload_all)
    means = [rate(frames, method).mean() / 1e6 for method in methods]
    assert means == pytest.approx([*expected, expected[1]], abs=0.05)  # four standard errors


@pytest.mark.parametrize(
    ("num_users", "expected"),
    [(10, [0.79, 0.68, 0.935, 0.94, 0.99]), (30, [0.36, 0.54, 0.64, 0.875, 0.955])],
)
def test_mean_shares_of_the_cell_scenario(num_users, expected):
    frames = frames_of("MecRateCell-v0", 10_000, num_users=num_users)
    methods = (
        baselines.offload_all,
        lambda frame: baselines.random_schedule(frame, seed=0),
        baselines.greedy_rate,
        baselines.best_prefix_by_service,
        baselines.best_prefix_by_transmission,
    )
    best = rate(frames, baselines.optimal_rate)
    shares = [(rate(frames, method) / best).mean() for method in methods]
    assert shares == pytest.approx(expected, abs=0.008)


BASELINES = {
    each.name for env_id in ONE_SERVER_IDS for each in baselines_of(config_of(env_id)).baselines
}


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(BASELINES - {"random_schedule"}))
def test_every_baseline_takes_batches(name):
    frames = frames_of("MecEnergyCell-v0", 4, num_users=5).replace(backlog=2e5)
    frames = frames.replace(channel_gain=frames.uplink_rate * 1e-13)
    frames = frames[np.arange(4).reshape(2, 2)]
    method = getattr(baselines, name)
    schedules = method(frames)
    assert schedules.dtype == (float if name.endswith("ratio") else bool)
    assert schedules.tolist() == [[method(frames[i, j]).tolist() for j in (0, 1)] for i in (0, 1)]


@pytest.mark.parametrize(
    ("name", "num_users"),
    [
        ("exhaustive_rate", 21),
        ("exhaustive_energy", 21),
        ("lp_relaxation", 501),
        ("milp_energy", 501),
        ("dinkelbach", 5001),
    ],
)
def test_slow_methods_refuse_many_users(name, num_users):
    with pytest.raises(ValueError, match=f"at most {num_users - 1:,} users"):
        getattr(baselines, name)(frames_of("MecEnergy-v0", 1, num_users=num_users))


@pytest.mark.parametrize("num_users", [12, 13, 14, 16])
def test_exhaustive_search_takes_the_sets_in_parts_and_misses_none(num_users):
    frames = frames_of("MecRateCell-v0", 9, num_users=num_users)
    assert np.array_equal(baselines.exhaustive_rate(frames), baselines.optimal_rate(frames))
