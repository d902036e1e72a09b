import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from network_reference import all_placements, as_sets, rough_network, slot_objective

from mec_gym import baselines
from mec_gym.baselines.network import best_slot

SEARCHES = [baselines.myopic_network, baselines.hysteresis, baselines.never_migrate]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    size=st.sampled_from([(1, 1), (1, 7), (2, 5), (3, 4), (5, 2)]),
    degradation=st.sampled_from([0.0, 0.25, 3.0, 1e200]),
    share=st.sampled_from([0.0, 0.15, 1.0]),
)
def test_small_slots_equal_enumeration(seed, size, degradation, share):
    costs = np.random.default_rng(seed).uniform(0, 4e7, size[0])
    frame = rough_network(seed, size, costs, degradation)
    placements = all_placements(*size)
    values = slot_objective(frame, placements, share)
    found = baselines.myopic_network(frame) if share == 1 else baselines.hysteresis(frame, share)
    assert slot_objective(frame, found, share) == pytest.approx(values.max(), rel=1e-9)

    before = np.arange(1, size[0] + 1) @ frame.hosted
    allowed = ((placements == before) | (placements == 0) | (before == 0)).all(axis=1)
    staying = slot_objective(frame, baselines.never_migrate(frame, share), share)
    assert staying == pytest.approx(values[allowed].max(), rel=1e-9)


@pytest.mark.parametrize("rule", SEARCHES)
def test_local_search_is_near_the_exact_slot(rule, monkeypatch):
    frames = rough_network(0, (300, 4, 10), 2e7)
    share = (*(rule.__defaults__ or ()), 1.0)[0]
    exact = slot_objective(frames, rule(frames), share)
    monkeypatch.setattr(best_slot, "MAX_EXACT_USERS", 0)
    local = slot_objective(frames, rule(frames), share)
    assert (local <= exact * (1 + 1e-9)).all()
    assert local.sum() > 0.99 * exact.sum()


def test_no_single_move_improves_a_large_slot():
    frame = rough_network(1, (6, 40), 1e7)
    found = baselines.myopic_network(frame)
    moved = np.where(np.eye(40, dtype=bool), np.arange(7)[:, None, None], found)
    assert slot_objective(frame, moved).max() <= slot_objective(frame, found) * (1 + 1e-9)


def test_never_migrate_moves_no_running_vm_in_a_large_slot():
    frames = rough_network(2, (50, 5, 30), 0.0)
    running = frames.hosted.any(axis=1, keepdims=True)

    def migrations(rule):
        return (as_sets(rule(frames), 5) & (frames.hosted == 0) & running).sum()

    assert migrations(baselines.never_migrate) == 0 < migrations(baselines.hysteresis)


@pytest.mark.parametrize("num_users", [4, 14])
@pytest.mark.parametrize("rule", [*SEARCHES, baselines.nearest_server])
def test_a_batch_equals_its_frames(rule, num_users):
    frames = rough_network(3, (2, 3, 4, num_users))
    placements = rule(frames)
    assert placements.shape == (2, 3, num_users)
    assert placements.dtype.kind == "i"
    for index in np.ndindex(2, 3):
        assert np.array_equal(placements[index], rule(frames[index]))


def test_nearest_server_goes_by_distance_or_else_by_uplink():
    frame = rough_network(0, (2, 3)).replace(uplink_rate=[[1, 5, 2], [3, 4, 1]])
    assert baselines.nearest_server(frame).tolist() == [2, 1, 1]
    frame = frame.replace(distance=[[10, 90, 30], [20, 80, 20]])
    assert baselines.nearest_server(frame).tolist() == [1, 2, 2]


def test_random_placement_is_uniform_and_seeded():
    frames = rough_network(0, (500, 3, 8))
    placements = baselines.random_placement(frames, 5)
    assert np.array_equal(placements, baselines.random_placement(frames, 5))
    assert np.bincount(placements.ravel()) == pytest.approx([1000] * 4, abs=100)


@pytest.mark.parametrize("rule", SEARCHES)
def test_rules_refuse_what_is_no_network(rule):
    frame = rough_network(0, (2, 3))
    with pytest.raises(ValueError, match="servers, users"):
        rule(frame[0])
    with pytest.raises(ValueError, match="hosted"):
        rule(frame.replace(hosted=None))
    with pytest.raises(ValueError, match="at most 2,000 users"):
        rule(rough_network(0, (1, 2001)))


def test_the_plain_rules_give_placements_on_a_network():
    frames = rough_network(0, (5, 3, 8))
    assert np.array_equal(baselines.offload_all(frames), baselines.nearest_server(frames))
    assert np.array_equal(
        baselines.random_schedule(frames, 1), baselines.random_placement(frames, 1)
    )


def test_a_bad_share_is_refused():
    for share in (-0.1, float("nan"), "half"):
        with pytest.raises(ValueError, match="share"):
            baselines.hysteresis(rough_network(0, (2, 3)), share)
