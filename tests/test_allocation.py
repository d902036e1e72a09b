import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_meets_constraints, bit_limits, frames_of, highs, wild_frame

from mec_gym import Frame, allocate_energy, allocate_queue, allocate_rate

ALLOCATE = {"rate": allocate_rate, "energy": allocate_energy, "queue": allocate_queue}
TASKS = {"task_bits": 1e5, "cycles_per_bit": 100, "cpu_frequency": 1e9, "backlog": 1e5}


def simple(**changes):
    fields = {"uplink_rate": 1e8, "downlink_rate": 1e8, "output_ratio": 0, "service_rate": 1e7}
    return Frame(**fields | TASKS | changes)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ALLOCATE)
@given(
    st.integers(0, 2**32), st.sampled_from([1, 2, 4, 7, 12, 30, 90]), st.sampled_from([0.3, 1, 3])
)
def test_agrees_with_highs(objective, seed, num_users, decades):
    rng = np.random.default_rng(seed)
    frame = wild_frame(rng, num_users, decades)
    if num_users > 12:
        frame = frame.replace(degradation=frame.degradation / 20)
    schedule = rng.random(num_users) < rng.uniform(0.3, 1)
    if rng.random() < 0.9:
        schedule |= bit_limits(objective, frame)[0] > 0
    allocation = ALLOCATE[objective](frame, schedule)
    expected = highs(objective, frame, schedule)
    assert allocation.feasible == (expected < np.inf)
    assert allocation.objective == pytest.approx(expected, rel=1e-7, abs=0)
    if allocation.feasible:
        assert_meets_constraints(objective, frame, schedule, allocation)


@given(st.integers(0, 2**32), st.integers(1, 60))
def test_walk_and_closed_form_agree_beyond_the_range_of_highs(seed, num_users):
    rng = np.random.default_rng(seed)
    frame = wild_frame(rng, num_users, decades=8).replace(backlog=1e40)
    schedule = rng.random(num_users) < 0.7
    rate, queue = allocate_rate(frame, schedule), allocate_queue(frame, schedule)
    assert queue.objective / frame.deadline == pytest.approx(rate.objective, rel=1e-9, abs=0)
    assert_meets_constraints("rate", frame, schedule, rate)
    assert_meets_constraints("queue", frame, schedule, queue)


def test_a_slow_user_offloads_nothing_but_still_slows_the_other():
    allocation = allocate_rate(simple(uplink_rate=[1e8, 1e3], degradation=1, deadline=2.1), [1, 1])
    # The VM does 5 Mbit/s for 2 s, and its 10 Mbit take 0.1 s to upload.
    assert allocation.bits == pytest.approx([1e7, 0])
    assert (allocation.compute_time, allocation.objective) == pytest.approx((2, 1e7 / 2.1))


def test_energy_by_hand():
    frame = simple(uplink_rate=[1e8], deadline=0.0055)
    # A bit costs 10 nJ locally and 1 nJ offloaded, and takes 0.11 us: half of the task fits.
    with_offloading = allocate_energy(frame.replace(cpu_frequency=1e9), [1])
    assert with_offloading.bits == pytest.approx([5e4])
    assert with_offloading.objective == pytest.approx(5e4 * 1e-8 + 5e4 * 1e-9)
    left_out = allocate_energy(frame, [0])  # 55 kbit is all that it can compute itself
    assert (left_out.feasible, left_out.objective) == (False, np.inf)


@pytest.mark.parametrize("objective", ALLOCATE)
def test_interference_beyond_float_range_stops_all_offloading(objective):
    frame = simple(weight=np.ones(2000), degradation=1)
    allocation = ALLOCATE[objective](frame, np.ones(2000))
    assert allocation.feasible and not allocation.bits.any() and allocation.compute_time == 0
    assert allocation.objective == pytest.approx(2 if objective == "energy" else 0)


@pytest.mark.parametrize("objective", ALLOCATE)
@pytest.mark.parametrize("zero", [0.0, -0.0])
def test_dead_links_carry_nothing_but_no_output_needs_no_downlink(objective, zero):
    frame = simple(uplink_rate=[zero, 1e8, 1e8], downlink_rate=zero, output_ratio=[0, 0.1, 0])
    assert (ALLOCATE[objective](frame, [1, 1, 1]).bits > 0).tolist() == [False, False, True]


def test_no_saving_means_no_offloading():
    frame = simple(
        uplink_rate=[2.0**27],
        cycles_per_bit=1,
        cpu_frequency=2.0**30,
        capacitance=2.0**-90,
        transmit_power=2.0**-3,
    )
    assert allocate_energy(frame, [1]).bits.tolist() == [0]


@pytest.mark.parametrize("objective", ALLOCATE)
def test_batches_broadcast_and_match_single_frames(objective):
    frames = frames_of("MecEnergyCell-v0", 4).replace(
        backlog=3e5, deadline=[0.01, 0.02, 0.03, 0.04]
    )
    schedules = np.random.default_rng(0).integers(2, size=(3, 1, 10))
    batch = ALLOCATE[objective](frames, schedules)
    for tried, frame in np.ndindex(3, 4):
        single = ALLOCATE[objective](frames[frame], schedules[tried, 0])
        for name, value in vars(single).items():
            assert np.array_equal(getattr(batch, name)[tried, frame], value)


def test_missing_fields_and_wrong_schedules_are_named():
    frame = Frame(uplink_rate=[1, 1], downlink_rate=1, output_ratio=1, service_rate=1)
    with pytest.raises(ValueError, match="task_bits, cycles_per_bit, cpu_frequency"):
        allocate_energy(frame, [1, 1])
    with pytest.raises(ValueError, match="backlog"):
        allocate_queue(frame, [1, 1])
    for schedule in ([1], 1, [1, 2], [[1, 1, 1]]):
        with pytest.raises(ValueError, match="schedule"):
            allocate_rate(frame, schedule)
