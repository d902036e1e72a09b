import time

import gymnasium as gym
import numpy as np
import pytest
from reference import ONE_SERVER_IDS

import mec_gym
from mec_gym import allocate_rate, baselines
from mec_gym.agents.training import env_seeds
from mec_gym.envs.registry import config_of
from mec_gym.envs.simulation import Simulation
from mec_gym.evaluation import Evaluator
from mec_gym.evaluation.evaluator import MAX_SEED
from mec_gym.evaluation.policies import Policy
from mec_gym.evaluation.statistics import Ratio, interquartile_mean
from mec_gym.problems.metrics import SCORE
from mec_gym.scenarios import PAPER

SHORT = {"episodes": 4, "episode_length": 5}


def test_scores_match_a_plain_loop_over_the_env():
    env, shares, rates = gym.make("MecRateCell-v0"), [], []
    for seed in Evaluator(config_of("MecRateCell-v0"), 4, seed=9).env_seeds:
        env.reset(seed=seed)
        for _ in range(5):
            best = allocate_rate(env.frame, baselines.exhaustive_rate(env.frame)).objective
            rates.append(env.step(baselines.best_prefix_by_transmission(env.frame))[4]["objective"])
            shares.append(rates[-1] / best)
    result = mec_gym.evaluate("best_prefix_by_transmission", "MecRateCell-v0", seed=9, **SHORT)
    assert result.score == pytest.approx(np.mean(shares))
    assert result.metrics["objective"].mean == pytest.approx(np.mean(rates))
    assert result.metrics["exact_share"].mean == np.isclose(shares, 1, rtol=1e-9).mean()
    assert result.worst_percentile == pytest.approx(np.percentile(shares, 1))
    assert result.differences["score"].mean == pytest.approx(result.score - 1)
    assert f"{result.score:.4f}" in str(result)


@pytest.mark.parametrize("env_id", ONE_SERVER_IDS)
def test_every_kind_of_policy_sees_the_same_frames(env_id):
    options = SHORT | {"num_users": 6}
    results = [
        mec_gym.evaluate("offload_all", env_id, **options),
        mec_gym.evaluate(baselines.offload_all, env_id, **options),
        mec_gym.evaluate(lambda observation: [1] * 6, env_id, **options),
        mec_gym.evaluate(lambda frame: frame.weight > 0, env_id, takes="frame", **options),
    ]
    for result in results:
        np.testing.assert_equal(dict(result.metrics), dict(results[0].metrics))
    other = mec_gym.evaluate("all", env_id, seed=1, **options)
    assert other.metrics["fairness"] != results[0].metrics["fairness"]


def test_no_training_seed_is_an_evaluation_seed():
    assert (
        env_seeds(MAX_SEED, 2**32 - 1, 100_000)[-1]
        < Evaluator(config_of("MecRate-v0")).env_seeds[0]
    )


def test_intervals_resample_whole_episodes():
    # With d fixed per episode the scores are strongly correlated: per-frame intervals would miss.
    scenario = PAPER.replace(degradation=mec_gym.scenarios.Uniform(0, 0.3, redraw="episode"))
    truth = mec_gym.evaluate("all", scenario=scenario, episodes=20_000, episode_length=1).score
    options = {"scenario": scenario, "episodes": 30, "episode_length": 20}
    intervals = [mec_gym.evaluate("all", seed=seed, **options).interval for seed in range(1, 41)]
    assert sum(low <= truth <= high for low, high in intervals) >= 33
    assert np.diff(intervals).mean() < 0.2


def test_infeasible_frames_are_apart_and_infeasible_schedules_score_zero():
    options = {"env_id": "MecEnergy-v0", "deadline": 0.014, "episodes": 10, "episode_length": 20}
    best = mec_gym.evaluate("optimal", **options)
    assert 0 < best.infeasible_frames < 200 and best.score == 1
    nobody = mec_gym.evaluate(lambda observation: np.zeros(10), **options)
    assert (nobody.score, nobody.metrics["infeasible_share"].mean) == (0, 1)
    assert f"Not scored: {best.infeasible_frames} frame" in str(best)


def test_no_feasible_frame_means_no_score():
    result = mec_gym.evaluate("greedy", "MecEnergy-v0", scenario="paper-literal", **SHORT)
    assert np.isnan(result.score) and str(result).startswith("No frame is feasible")


def test_zero_over_zero_scores_one():
    assert mec_gym.evaluate("all", scenario=PAPER.replace(uplink_rate=0), **SHORT).score == 1


def test_without_a_proof_the_score_is_against_the_bound():
    result = mec_gym.evaluate("optimal", "MecEnergyCell-v0", num_users=30, time_limit=0, **SHORT)
    assert result.unproved_frames == 20 and result.score < 1
    assert "a bound is used instead" in str(result)


def test_interquartile_mean_drops_the_outer_quarters():
    runs = [Ratio(np.full(3, value), np.ones(3)) for value in (0.0, 2.0, 4.0, 100.0)]
    estimate = interquartile_mean(runs)
    assert estimate.mean == 3 and estimate.low < 3 < estimate.high


def test_wrong_policies_are_named():
    def too_short(observation):
        return [1]

    with pytest.raises(ValueError, match=r"'too_short'.*shape \(10,\)"):
        mec_gym.evaluate(too_short)
    with pytest.raises(ValueError, match="Unknown rate baseline 'greedy_energy'"):
        mec_gym.evaluate("greedy_energy")
    with pytest.raises(ValueError, match="at most 20,000,000"):
        mec_gym.evaluate("all", episodes=10**6)


@pytest.mark.parametrize(
    ("score", "shown"),
    [(0.9994, "0.9994"), (0.99998, "0.99998"), (1 - 3e-8, "0.99999997"), (1 - 1e-12, "1.0000")],
)
def test_only_the_optimum_reads_as_one(score, shown):
    assert SCORE.number(score) == shown


def test_policies_of_one_name_are_not_taken_for_each_other():
    comparison = mec_gym.compare([lambda seen: [1] * 10, lambda seen: [0] * 10], **SHORT)
    assert comparison.results[0].score > comparison.results[1].score
    with pytest.raises(KeyError, match="2 policies are named"):
        comparison["<lambda>"]


@pytest.mark.parametrize(
    ("how", "calls"),
    [
        ({}, 1),
        ({"takes": "frame"}, 1),
        ({"takes": "user"}, 3),
        ({"wrap": gym.Wrapper}, 1),
        ({"wrap": lambda env: gym.wrappers.MaxAndSkipObservation(env, 2)}, 0.5),
        (None, 1),
    ],
)
def test_seconds_per_decision_is_the_policys_own_time_for_one_frame(monkeypatch, how, calls):
    """On a clock that only the policy and the simulation move."""
    now, step = [0.0], Simulation.step

    def takes(seconds, result):
        now[0] += seconds
        return result

    def policy(seen):
        return takes(0.25, 1 if how == {"takes": "user"} else np.ones(3))

    def batched(seen):
        return takes(0.25, np.ones((*seen.shape[:-1], 3)))

    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(Simulation, "step", lambda *given: takes(8, step(*given)))
    policy = Policy("batched", batched, batched=True) if how is None else policy
    result = mec_gym.evaluate(policy, num_users=3, episodes=2, episode_length=4, **how or {})
    assert result.seconds_per_decision == result.to_dict()["seconds_per_decision"] == 0.25 * calls
    assert f"{250 * calls:g} ms" in str(result)


@pytest.mark.parametrize(("env_id", "percentile"), [("MecRate-v0", 1), ("MecQueue-v0", 99)])
def test_the_worst_percentile_is_on_the_bad_side(env_id, percentile):
    result = mec_gym.evaluate("random", env_id, episodes=2, episode_length=50)
    values = result.per_frame[result.main_metric]
    assert result.worst_percentile == np.percentile(values, percentile)
