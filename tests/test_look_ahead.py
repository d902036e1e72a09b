import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mec_gym import Frame, allocate_queue, baselines
from mec_gym.baselines import ahead


def cost(frame, schedule):
    left = frame.backlog - allocate_queue(frame, schedule).bits
    overdue = np.maximum(left - frame.service_rate * frame.deadline[..., None] / 2, 0)
    return (frame.weight * (left + overdue)).sum(axis=-1)


def least_cost(frame):
    sets = np.arange(2**frame.num_users)[:, None] >> np.arange(frame.num_users) & 1
    return cost(frame, sets).min()


def rough_frames(seed, shape, degradation, decades=1.0):
    rng = np.random.default_rng(seed)

    def around(middle, zeros=0.0):
        return middle * 10 ** rng.uniform(-decades, decades, shape) * (rng.random(shape) >= zeros)

    return Frame(
        uplink_rate=around(3e7, 0.05),
        downlink_rate=around(1e8),
        output_ratio=around(0.3),
        service_rate=around(1.5e7, 0.05),
        weight=around(1.0, 0.05),
        backlog=around(4e5, 0.3),
        degradation=degradation,
    )


def queued_frames(num_envs, steps=30, **keywords):
    envs = gym.make_vec("MecQueue-v0", num_envs, **keywords)
    envs.reset(seed=0)
    for _ in range(steps):
        envs.step(baselines.look_ahead(envs.frame))
    return envs.frame


def assert_equals_enumeration(frames):
    found, untouched = cost(frames, baselines.look_ahead(frames)), cost(frames, frames.weight < 0)
    least = [least_cost(frames[index]) for index in range(frames.shape[0])]
    assert untouched - found == pytest.approx(untouched - least, rel=1e-7, abs=1e-6)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    num_users=st.integers(1, 9),
    degradation=st.sampled_from([0.0, 0.02, 0.1, 0.5, 1e100]),
    decades=st.sampled_from([0.0, 0.4, 1.0, 2.0]),
)
def test_equals_enumeration(seed, num_users, degradation, decades):
    assert_equals_enumeration(rough_frames(seed, (25, num_users), degradation, decades))


@pytest.mark.parametrize("load", [2e7, 6e7])
def test_equals_enumeration_on_the_envs_frames_at_16_users(load):
    assert_equals_enumeration(queued_frames(8, num_users=16, load=load))


def test_bits_that_will_wait_again_count_twice():
    # One VM at a time. The first user serves more, but only the second has bits beyond r T / 2.
    frame = Frame(
        uplink_rate=1e12,
        downlink_rate=1e12,
        output_ratio=0,
        service_rate=[100, 30],
        backlog=[50, 100],
        degradation=100,
        deadline=1,
    )
    assert baselines.optimal_queue(frame).tolist() == [True, False]
    assert baselines.look_ahead(frame).tolist() == [False, True]


def test_local_search_is_near_the_exact_one(monkeypatch):
    frames = queued_frames(100, num_users=16, load=4e7)
    untouched = cost(frames, frames.weight < 0)
    exact = untouched - cost(frames, baselines.look_ahead(frames))
    monkeypatch.setattr(ahead, "MAX_EXACT_USERS", 0)
    local = untouched - cost(frames, baselines.look_ahead(frames))
    assert 0.995 * exact.sum() < local.sum() <= exact.sum()


def test_no_single_change_improves_a_crowded_frame():
    frames = rough_frames(0, (2, 3, 100), 0.1)
    found = baselines.look_ahead(frames)
    for index in np.ndindex(2, 3):
        frame, schedule = frames[index], found[index]
        assert np.array_equal(baselines.look_ahead(frame), schedule)
        changed = (schedule ^ np.eye(100, dtype=bool))[frame.backlog > 0]
        assert cost(frame, changed).min() >= cost(frame, schedule) * (1 - 1e-9)


def test_refusals():
    with pytest.raises(ValueError, match="backlog"):
        baselines.look_ahead(rough_frames(0, (3,), 0.1).replace(backlog=None))
    with pytest.raises(ValueError, match="at most 2,000 users"):
        baselines.look_ahead(rough_frames(0, (2001,), 0.1))
