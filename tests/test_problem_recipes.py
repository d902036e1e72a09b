"""The recipes of docs/new-problem.md, against their formulas stated afresh."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from own_problems import SHORT, scored_frames
from reference import highs
from test_docs import BLOCK, ROOT

import mec_gym
from mec_gym.scenarios import Radio


@pytest.fixture(autouse=True)
def recipes(own_ids):
    for _, note, _, code in BLOCK.findall((ROOT / "docs/new-problem.md").read_text("utf-8")):
        if note.startswith("file: "):
            exec(code, {"__name__": "recipe"})


@pytest.mark.parametrize("name", ["Updates", "PowerLevels", "ImperfectCsi", "PowerBudget"])
def test_each_passes_the_check(name):
    assert mec_gym.check_problem(f"{name}-v0") is None


@pytest.mark.slow
def test_power_levels_have_their_optimum():
    def net_rate(frame, watts):
        # The same user under a radio with that power.
        loss_db = Radio().loss_db(20, frame.uplink_rate)
        dbm = 10 * np.log10(np.maximum(watts, 1e-3) * 1000)
        uplink = Radio().shannon_rate(1 + Radio().snr(dbm, loss_db))
        return highs("rate", frame.replace(uplink_rate=uplink), watts > 0) - 1e7 * watts.sum()

    levels = np.array([*itertools.product([0, 0.025, 0.1, 0.4], repeat=2)])
    frames = scored_frames("PowerLevels-v0", num_users=2)
    optima = [max(net_rate(frame, watts) for watts in levels) for frame in frames]
    result = mec_gym.evaluate("optimal", "PowerLevels-v0", num_users=2, **SHORT)
    assert result.per_frame["objective"] == pytest.approx(optima, rel=1e-5)
    assert mec_gym.evaluate("random", "PowerLevels-v0", **SHORT).basis.kind == "optimum"


def test_imperfect_csi_loses_only_on_a_worse_channel():
    usual = mec_gym.evaluate("optimal", "MecRateCell-v0", num_users=8, **SHORT)
    for ratio, kept in ((2, 1), (0.75, 0.75)):
        own = mec_gym.evaluate("optimal", "ImperfectCsi-v0", true_over_estimate=ratio, **SHORT)
        assert own.values["objective"] == pytest.approx(kept * usual.values["objective"])
        assert (own.metrics["lost"].mean > 0) == (kept < 1)
    assert mec_gym.evaluate("optimal_rate", "ImperfectCsi-v0", **SHORT).score < 1
    envs = (gym.make(each, num_users=8) for each in ("ImperfectCsi-v0", "MecRateCell-v0"))
    assert np.array_equal(*(env.reset(seed=0)[0] for env in envs))


def test_the_lyapunov_rule_trades_power_for_delay():
    results = mec_gym.benchmark("lyapunov", "PowerBudget-v0", budget=[2e-3, 3e-3, 1], episodes=3)
    power, delay = ([row[name] for row in results.rows()] for name in ("power", "delay"))
    assert power[0] < power[1] < power[2] and delay[0] > delay[1] > delay[2]
    assert power[1] < 3e-3 < power[2]
    env = gym.make("PowerBudget-v0", budget=0)
    env.reset(seed=0)
    spent = 0
    for _ in range(10):
        frame, info = env.frame, env.step(np.ones(8))[-1]
        spent += 0.1 * info["bits"] / frame.uplink_rate / 0.035
    assert env.frame.excess == pytest.approx(spent) and spent.any()
