import gymnasium as gym
import numpy as np
import pytest

from mec_gym import allocate_energy, allocate_rate, baselines
from mec_gym.baselines import relaxation


def frames_of(env_id, count, **keywords):
    envs = gym.make_vec(env_id, count, **keywords)
    envs.reset(seed=0)
    return envs.frame


@pytest.mark.parametrize("degradation", [0.0, 0.1])
@pytest.mark.parametrize("skipping", [True, False])
def test_the_relaxation_is_exact_whether_or_not_lps_are_skipped(skipping, degradation, monkeypatch):
    if not skipping:
        monkeypatch.setattr(relaxation, "_solves", lambda sets, *_: np.zeros(len(sets), bool))
    frames = frames_of("MecRateCell-v0", 300, num_users=14, degradation=degradation)
    optimum = allocate_rate(frames, baselines.optimal_rate(frames)).objective
    assert allocate_rate(frames, baselines.lp_relaxation(frames)).objective == pytest.approx(
        optimum, rel=1e-9
    )


def test_the_milps_honour_their_time_limit():
    frames = frames_of("MecEnergyCell-v0", 2)
    with pytest.warns(baselines.UnprovedWarning, match="2 frame"):
        hurried = allocate_energy(frames, baselines.milp_energy(frames, time_limit=0))
    patient = allocate_energy(frames, baselines.milp_energy(frames, time_limit=1e4))
    optimum = allocate_energy(frames, baselines.optimal_energy(frames))
    assert hurried.feasible.all()
    assert hurried.objective.sum() > patient.objective.sum()
    assert patient.objective == pytest.approx(optimum.objective, rel=1e-7)
    with pytest.raises(ValueError, match="time_limit"):
        baselines.milp_energy(frames, time_limit=-1)
