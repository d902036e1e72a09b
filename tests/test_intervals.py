"""The 95% intervals cover the truth. Many real episodes stand in for all, and few are drawn."""

import itertools
import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import mec_gym
from mec_gym.baselines import search
from mec_gym.envs.registry import config_of
from mec_gym.evaluation import Evaluator
from mec_gym.evaluation.policies import Policy
from mec_gym.evaluation.policy_results import _limits_of_difference
from mec_gym.evaluation.statistics import (
    SHARE,
    Ratio,
    bootstrap,
    estimate,
    interquartile_mean,
    p_value,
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


def ratios_of(*runs):
    return [Ratio(3 * np.array(run, float), np.full(len(run), 3)) for run in runs]


def test_the_documented_example_of_three_seeds():
    values = np.array([0.998, 0.997, 0.958])
    plain = stats.t.interval(0.95, 2, values.mean(), stats.sem(values))[0]
    stretched = values.mean() - (values.mean() - plain) * (1 + 7 * abs(stats.skew(values)) / 3)
    found = interquartile_mean(ratios_of(*([x, x] for x in values)))
    assert found.low == pytest.approx(stretched)
    assert (round(plain, 3), round(stretched, 3)) == (0.928, 0.834)


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 5), st.integers(2, 30))
def test_p_values_equal_scipys(seed, own_seeds, other_seeds, episodes):
    rng = np.random.default_rng(seed)
    own, other = rng.normal(1, 1, (own_seeds, episodes)), rng.normal(0, 3, (other_seeds, episodes))
    if own_seeds == other_seeds == 1:
        expected = stats.ttest_rel(own[0], other[0])
    elif min(own_seeds, other_seeds) == 1:
        one, several = sorted((own.mean(1), other.mean(1)), key=len)
        expected = stats.ttest_1samp(several, one[0])
    else:
        expected = stats.ttest_ind(own.mean(1), other.mean(1), equal_var=False)
    assert p_value(ratios_of(*own), ratios_of(*other)) == pytest.approx(expected.pvalue, 1e-9, 0)


def test_no_data_or_no_difference_gives_no_p_value():
    same = ratios_of([1, 2, 3], [2, 3, 5])
    assert np.isnan([p_value(same, same), p_value(ratios_of([1]), ratios_of([2]))]).all()
    assert np.isnan(p_value(same[:1], ratios_of(np.array([1, 2, 3]) * (1 + 1e-15))))
    assert np.isnan(p_value(ratios_of([1, 1], [1, 1]), ratios_of([1 + 1e-15] * 2)))
    partly = Ratio(np.array([0.0, 4, 9]), np.array([0, 1, 1]))
    assert p_value([partly], same[:1]) == pytest.approx(stats.ttest_rel([4, 9], [2, 3]).pvalue)


def test_results_have_the_p_values_of_their_episodes_and_seeds():
    policies = {"A": ["all", "random", "greedy"], "B": ["random", "all"], "C": "greedy"}
    for against in ("B", "C"):
        results = mec_gym.benchmark(policies, against=against, episodes=5, episode_length=4)
        rows = {row["policy"]: row for row in results.rows()}
        a, b, c = ([each.score for each in results[0].seeds_of(name)] for name in "ABC")
        test = stats.ttest_ind(a, b, equal_var=False) if against == "B" else stats.ttest_1samp(a, c)
        assert rows["A"]["score_difference_p"] == pytest.approx(test.pvalue)
        assert results.outcomes[0].p_value("A", "score") == rows["A"]["score_difference_p"]
    means = [results[0][x].per_frame["objective"].reshape(5, 4).mean(1) for x in ("A #1", "C")]
    assert rows["A #1"]["objective_difference_p"] == pytest.approx(stats.ttest_rel(*means).pvalue)


def test_the_bootstrap_is_scipys_on_the_episodes(cli):
    short = {"episodes": 12, "episode_length": 3, "interval_method": "bootstrap"}
    comparison = mec_gym.compare(["greedy", "all"], **short)
    first, second = (each.per_frame["score"].reshape(12, 3).mean(1) for each in comparison.results)
    options = {"n_resamples": 1999, "method": "percentile"}
    found = comparison["greedy"].metrics, comparison["greedy"].difference_from(comparison["all"])
    for metrics, sample in zip(found, (first, first - second), strict=True):
        expected = stats.bootstrap([sample], np.mean, rng=np.random.default_rng(0), **options)
        assert metrics["score"] == pytest.approx((sample.mean(), *expected.confidence_interval))
    flags = "--episodes", 12, "--episode-length", 3, "--interval-method"
    content = json.loads(cli("evaluate", "greedy", *flags, "Bootstrap", "--json").out)
    assert content["interval_method"] == "bootstrap"
    assert content["results"][0]["score_low"] == found[0]["score"].low
    assert mec_gym.evaluate("greedy", **short).metrics == found[0]
    assert "Did you mean 'bootstrap'" in cli("benchmark", *flags, "bootstrp", code=1).err


def test_the_bootstrap_draws_each_sides_seeds_and_trims_them():
    seeds = ratios_of(*([x, x] for x in (1, 2, 3)))
    assert bootstrap(seeds) == pytest.approx((2, 1, 3))  # each end has a chance of 1/27
    assert bootstrap(ratios_of([0, 0]), seeds) == pytest.approx((-2, -3, -1))
    assert bootstrap(seeds, seeds) == (0, 0, 0) and bootstrap(seeds, seeds[::-1]).high > 1
    assert bootstrap(ratios_of(*([x, x] for x in [1] * 19 + [99]))) == pytest.approx((1, 1, 1))
    assert np.isnan(bootstrap(ratios_of([1]))[1:]).all()


@pytest.mark.parametrize("env_id", ["MecRateCell-v0", "MecDelayCell-v0"])
def test_no_interval_lets_a_policy_beat_the_optimum(env_id):
    policies = {"Ours": ["greedy", "greedy", "all"], "Best": "optimal", "Coin": "random"}
    sizes = {"episodes": 2, "episode_length": 2, "num_users": 4}
    comparison = mec_gym.compare(policies, env_id, against="Ours", **sizes)
    best, ours = comparison["Best"], comparison.seeds_of("Ours")
    gain = best.difference_from(ours)
    assert gain["score"].low == gain["exact_share"].low == 0 < gain["score"].high <= 1
    assert gain["objective"][1 if "Rate" in env_id else 2] == 0
    assert gain["fairness"].low < 0 < gain["fairness"].high  # it is not what is optimised
    for rival in (None, best):
        assert comparison["Coin"].difference_from(rival)["score"].high <= 0
    assert comparison.seed_rows()[0]["score_difference"] == 0
    assert comparison["Coin"].difference_from(ours)["score"].high > 0
    assert comparison["Ours #1"].difference_from(ours)["score"].low < 0


def test_a_search_that_was_cut_short_or_a_plan_limits_no_difference(monkeypatch):
    monkeypatch.setattr(search, "_SLICES_PER_SECOND", 1)
    sizes = {"episodes": 2, "episode_length": 2, "num_users": 100, "degradation": 0.02}
    sizes["time_limit"] = search.WorkLimit(1)
    cut, other = mec_gym.compare(["optimal", "greedy"], "MecDelay-v0", **sizes).results
    assert cut.unproved_frames and cut.is_oracle and not cut.is_optimal
    rule = mec_gym.evaluate("hysteresis", "MecNetwork-v0", episodes=2, episode_length=3)
    for result, rivals in ((other, []), (other, [cut]), (rule, [])):
        assert _limits_of_difference([result], rivals, "score")[1] >= 1


def test_a_policy_that_fails_on_hard_frames_may_have_the_lower_mean_energy():
    def on_easy_frames(frame):
        return mec_gym.baselines.optimal_energy(frame) * (frame.task_bits.mean() < 7.5e4)

    sizes = {"episodes": 2, "episode_length": 6}
    result = mec_gym.evaluate(on_easy_frames, "MecEnergy-v0", takes="frame", **sizes)
    unlimited = paired_difference(result.ratios["objective"], result.reference_ratios["objective"])
    assert result.metrics["infeasible_share"].mean > 0
    assert result.differences["objective"] == unlimited and unlimited.low < 0
    assert _limits_of_difference([result], [], "objective") == (-np.inf, np.inf)
