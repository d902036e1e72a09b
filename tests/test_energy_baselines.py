import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import airtime, all_schedules, bit_limits, frames_of, highs, wild_frame

from mec_gym import Frame, allocate_energy, allocate_queue, baselines

SEEDS = st.integers(0, 2**32)
DECADES = st.sampled_from([0.05, 0.5, 2, 4])


def energy(frame, baseline):
    return allocate_energy(frame, baseline(frame)).objective


def enumerated(frame):
    return allocate_energy(frame, all_schedules(frame.num_users)).objective.min()


@pytest.mark.slow
@settings(max_examples=4 * settings.default.max_examples)
@given(SEEDS, st.integers(1, 11), DECADES)
def test_search_agrees_with_enumeration(seed, num_users, decades):
    frame = wild_frame(np.random.default_rng(seed), num_users, decades)
    result = baselines.search_energy(frame)
    assert result.proved and result.bound == result.objective
    assert result.objective == pytest.approx(enumerated(frame), rel=1e-9, abs=1e-18)
    most = allocate_queue(frame, all_schedules(num_users)).objective.max()
    assert baselines.search_queue(frame).objective == pytest.approx(most, rel=1e-9)


@settings(max_examples=settings.default.max_examples // 4)
@given(SEEDS, st.integers(1, 7), DECADES)
def test_milps_and_exhaustive_search_agree_with_enumeration(seed, num_users, decades):
    frame = wild_frame(np.random.default_rng(seed), num_users, decades)
    for method in (baselines.milp_energy, baselines.exhaustive_energy):
        assert energy(frame, method) == pytest.approx(enumerated(frame), rel=1e-7, abs=1e-18)


@pytest.mark.slow
def test_search_agrees_with_the_milps_beyond_enumeration():
    frames = frames_of("MecEnergyCell-v0", 2, num_users=28)
    expected = energy(frames, baselines.milp_energy)
    assert energy(frames, baselines.optimal_energy) == pytest.approx(expected, rel=1e-7)


def test_many_identical_users_do_not_stall_the_search():
    frame = frames_of("MecEnergyCell-v0", 1, num_users=3)[0]
    crowd = Frame(
        **{
            name: np.repeat(value, 60) if value.ndim else value
            for name, value in frame.as_dict().items()
        }
    )
    assert baselines.search_energy(crowd).proved


def test_a_search_cut_short_warns_and_keeps_a_valid_bound():
    frames = frames_of("MecEnergyCell-v0", 10, num_users=40, deadline=0.05)
    cut, best = (
        baselines.search_energy(frames, time_limit=0),
        energy(frames, baselines.optimal_energy),
    )
    assert not cut.proved.any()
    assert (cut.bound <= best).all() and (best <= cut.objective).all()
    with pytest.warns(baselines.UnprovedWarning, match="10 frame"):
        baselines.optimal_energy(frames, time_limit=0)


def algorithm_2_as_printed(frame):
    low, high = bit_limits("energy", frame)
    local = frame.capacitance * frame.cycles_per_bit * frame.cpu_frequency**2
    theta, u = frame.weight * (frame.transmit_power / frame.uplink_rate - local), airtime(frame)
    required, free = set(np.flatnonzero(low > 0)), set(np.flatnonzero((low == 0) & (theta < 0)))
    bits = np.where(theta < 0, high, low)

    def latency(chosen):
        users = list(required | chosen)
        slowest = max(bits[users] / frame.service_rate[users], default=0)
        return bits[users] @ u[users] + slowest * (1 + frame.degradation) ** (len(users) - 1)

    if latency(free) <= frame.deadline:
        return 1, required | free
    if latency(set()) > frame.deadline:
        return 3, required
    while latency(free) > frame.deadline:
        free.remove(min(free, key=lambda user: -theta[user] / u[user]))
    return 2, required | free


def test_greedy_is_algorithm_2_in_all_three_branches():
    branches = set()
    for deadline in (0.012, 0.02, 0.035, 0.08):
        frames = frames_of("MecEnergy-v0", 60, deadline=deadline)
        for index, schedule in enumerate(baselines.greedy_energy(frames)):
            branch, users = algorithm_2_as_printed(frames[index])
            branches.add(branch)
            assert set(np.flatnonzero(schedule)) == users
    assert branches == {1, 2, 3}


@given(SEEDS, st.integers(1, 8), DECADES)
def test_minimum_deadline_divides_feasible_from_infeasible(seed, num_users, decades):
    frame = wild_frame(np.random.default_rng(seed), num_users, decades)
    least = baselines.minimum_deadline(frame)
    assert (energy(frame, baselines.greedy_energy) < np.inf) == (frame.deadline >= least)
    if least > 0:
        for method in (baselines.greedy_energy, baselines.optimal_energy):
            assert energy(frame.replace(deadline=least), method) < np.inf
        above, below = (frame.replace(deadline=least * scale) for scale in (1 + 1e-6, 1 - 1e-6))
        assert enumerated(below) == np.inf
        assert highs("energy", above, bit_limits("energy", above)[0] > 0) < np.inf


def test_minimum_deadline_at_a_jump():
    # The first user finishes alone at T = 1. Before that its VM slows the second one 100-fold.
    frame = Frame(
        uplink_rate=1e9, downlink_rate=1, output_ratio=0, service_rate=1e7, degradation=99,
        task_bits=[1e6, 2e6], cycles_per_bit=1, cpu_frequency=1e6,
    )  # fmt: skip
    assert baselines.minimum_deadline(frame) == pytest.approx(1, rel=1e-12)
    stuck = frame.replace(cpu_frequency=0, uplink_rate=0)
    assert baselines.minimum_deadline(stuck) == np.inf


def test_user_classes():
    frame = Frame(
        uplink_rate=[1e5, 1e9, 1e5, 1e9], downlink_rate=1e9, output_ratio=0, service_rate=1e7,
        task_bits=[1e6, 1e6, 1e3, 1e3], cycles_per_bit=100, cpu_frequency=1e9,
    )  # fmt: skip
    assert np.array_equal(baselines.user_classes(frame), np.eye(4))


@pytest.mark.parametrize("name", ["greedy", "optimal", "milp", "exhaustive"])
def test_infeasible_frames_give_the_required_users(name):
    frame = frames_of("MecEnergy-v0", 1, scenario="paper-literal", num_users=4)[0]
    frame = frame.replace(task_bits=frame.task_bits * [1, 0.001, 1, 1])
    assert getattr(baselines, f"{name}_energy")(frame).tolist() == [True, False, True, True]


@pytest.mark.parametrize(
    ("env_id", "deadline", "expected"),
    [
        ("MecEnergy-v0", 0.03, [0.584, 0.604, 0.644]),
        ("MecEnergy-v0", 0.035, [0.568, 0.574, 0.598]),
        ("MecEnergy-v0", 0.05, [0.560, 0.561, 0.561]),
        ("MecEnergyCell-v0", 0.035, [11.9, 16.9, 15.9]),
    ],
)
def test_mean_energies(env_id, deadline, expected):
    frames = frames_of(env_id, 5000, deadline=deadline)
    methods = (baselines.optimal_energy, baselines.greedy_energy, baselines.offload_all)
    energies = np.array([energy(frames, method) for method in methods]) * 1e3
    energies = energies[:, np.isfinite(energies).all(axis=0)]
    # The expected means come from 3,000 frames of their own.
    error = energies.std(axis=1) * np.sqrt(1 / 5000 + 1 / 3000)
    assert (abs(energies.mean(axis=1) - expected) < 3.5 * error).all()
