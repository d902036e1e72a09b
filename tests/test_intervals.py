"""The 95% intervals cover the truth. Many real episodes stand in for all, and few are drawn."""

import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import mec_gym
from mec_gym.envs.registry import config_of
from mec_gym.evaluation import Evaluator
from mec_gym.evaluation.policies import Policy
from mec_gym.evaluation.statistics import (
    SHARE,
    Ratio,
    estimate,
    interquartile_mean,
    paired_difference,
    rare_share,
)

COUNTS = (3, 5, 10, 50)
DRAWS = 1000


def part(ratio, episodes):
    return Ratio(ratio.numerators[episodes], ratio.denominators[episodes])


def coverage(interval, truth, population, count):
    draws = np.random.default_rng(count).integers(population, size=(DRAWS, count))
    return np.mean([low <= truth <= high for _, low, high in map(interval, draws)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "policies", "metric"),
    [
        ("MecRateCell-v0", ["greedy", "best_prefix_by_transmission"], "score"),
        ("MecEnergyCell-v0", ["greedy", "all"], "score"),
        ("MecDelayCell-v0", ["greedy", "all"], "score"),
        ("MecQueue-v0", ["max_weight", "offload_backlogged"], "cost"),
        ("MecNetwork-v0", ["hysteresis", "nearest_server"], "score"),
    ],
)
def test_coverage_of_means_and_paired_differences(env_id, policies, metric):
    length = 15 if env_id == "MecNetwork-v0" else 50  # whose bound takes long
    first, second = mec_gym.compare(policies, env_id, episodes=400, episode_length=length).results
    one, other = first.ratios[metric], second.ratios[metric]

    def mean(picks):
        return estimate(part(one, picks))

    def difference(picks):
        return paired_difference(part(one, picks), part(other, picks))

    for count in COUNTS:
        assert 0.92 <= coverage(mean, one.over(), 400, count) < 0.99
        assert 0.92 <= coverage(difference, one.over() - other.over(), 400, count) < 0.99


@pytest.mark.slow
@pytest.mark.parametrize("length", [50, 200])
def test_coverage_of_the_drop_rate(length):
    result = mec_gym.evaluate("max_weight", "MecQueue-v0", episodes=400, episode_length=length)
    ratio = result.ratios["drop_rate"]
    assert result.metrics["drop_rate"] == rare_share(ratio, result.frames)
    # With many episodes it adds little.
    assert result.metrics["drop_rate"].high < 1.1 * estimate(ratio).high
    for count in COUNTS:

        def interval(picks):
            return rare_share(part(ratio, picks), len(picks) * length)

        assert coverage(interval, ratio.over(), 400, count) >= 0.92


@pytest.mark.slow
def test_coverage_on_tasks_where_drops_are_common_and_rare():
    sizes = {"num_users": 10, "num_servers": 1, "episode_length": 30}
    common, rare = mec_gym.compare(
        ["random", "least_added_cost"], "MecTasks-v0", episodes=400, **sizes
    ).results
    assert (
        np.mean(rare.ratios["drop_rate"].numerators == 0) > 0.8 and rare.metrics["drop_rate"].mean
    )
    for result, count in itertools.product((common, rare), COUNTS):
        for name in ("score", "delay", "drop_rate"):

            def interval(picks, result=result, name=name):
                ratios = {name: part(result.ratios[name], picks)}
                return replace(result, ratios=ratios, frames=30 * len(picks)).metrics[name]

            assert coverage(interval, result.metrics[name].mean, 400, count) >= 0.92, (name, count)


def seeds_of_a_rule(usual, spread):
    """Rules that differ by chance in a threshold, as runs do by their seed."""
    evaluator = Evaluator(config_of("MecRateCell-v0", episode_length=10), 300)
    rules = [
        Policy("rule", lambda frame, least=least: frame.uplink_rate > least, "frame", True)
        for least in np.random.default_rng(0).lognormal(np.log(usual), spread, 40)
    ]
    return [evaluator.evaluate(rule, timed=False).ratios["score"] for rule in rules]


@pytest.fixture(scope="module")
def many_runs():
    return seeds_of_a_rule(3e7, 0.4)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.02, 0.5])
def test_coverage_of_a_difference_between_two_methods(many_runs, spread):
    methods, rng = (many_runs, seeds_of_a_rule(4e7, spread)), np.random.default_rng(2)
    ours, theirs = (stats.trim_mean([run.over() for run in runs], 0.25) for runs in methods)
    for seeds, count in [(3, 5), (3, 50), (5, 5), (5, 50)]:

        def interval(picks, seeds=seeds):
            drawn = ([runs[n] for n in rng.integers(len(runs), size=seeds)] for runs in methods)
            return paired_difference(*([part(run, picks) for run in runs] for runs in drawn))

        assert coverage(interval, ours - theirs, 300, count) >= 0.92


@pytest.mark.parametrize(("seeds", "count"), [(3, 3), (5, 10), (10, 50)])
def test_coverage_over_seeds(many_runs, seeds, count):
    rng = np.random.default_rng(1)

    def interval(picks):
        runs = rng.integers(len(many_runs), size=seeds)
        return interquartile_mean([part(many_runs[run], picks) for run in runs])

    truth = stats.trim_mean([run.over() for run in many_runs], 0.25)
    assert coverage(interval, truth, 300, count) >= 0.92


def test_a_symmetric_sample_gets_students_interval():
    values = np.array([1.0, 2.0, 4.0, 6.0, 7.0])
    expected = stats.t.interval(0.95, 4, values.mean(), stats.sem(values))
    assert estimate(Ratio(3 * values, np.full(5, 3)))[1:] == pytest.approx(expected)
    runs = [Ratio(np.full(2, value), np.ones(2)) for value in (-90, 2, 3, 4, 5, 6, 7, 99)]
    # Winsorised they are 3, 3, 3, 4, 5, 6, 6, 6, whose squares about the mean sum to 14.
    expected = stats.t.interval(0.95, 3, 4.5, np.sqrt(14 / (4 * 3)))
    assert interquartile_mean(runs)[1:] == pytest.approx(expected)


def test_a_rivals_long_tail_lengthens_the_other_side_of_a_difference():
    seeds = [Ratio(np.full(2, value), np.ones(2)) for value in (0.998, 0.997, 0.958)]
    zero, alone = Ratio(np.zeros(2), np.ones(2)), interquartile_mean(seeds)
    assert alone.mean - alone.low > 2 * (alone.high - alone.mean)
    assert paired_difference(seeds, zero) == pytest.approx(alone)
    assert paired_difference(zero, seeds) == pytest.approx((-alone.mean, -alone.high, -alone.low))


def test_a_share_stays_within_its_limits_and_allows_for_unseen_events():
    assert estimate(Ratio(np.array([0.9, 1, 1]), np.ones(3)), SHARE).high == 1
    never = estimate(Ratio(np.zeros(3, int), np.full(3, 200)), SHARE)
    assert never[1:] == pytest.approx(stats.binomtest(0, 600).proportion_ci())


def test_one_episode_with_data_gives_no_interval():
    mean, low, high = estimate(Ratio(np.array([4.0, 0.0]), np.array([2, 0])))
    assert mean == 2 and np.isnan([low, high]).all()


def test_memory_is_small_at_100_000_episodes():
    ratio = Ratio(np.random.default_rng(0).random(100_000), np.ones(100_000))
    estimate(part(ratio, slice(3)))  # imports SciPy
    tracemalloc.start()
    estimate(ratio), paired_difference(ratio, ratio), interquartile_mean([ratio] * 10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10e6
