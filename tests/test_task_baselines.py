"""The task problem's rules, and its plan and bound in hindsight."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from plain_tasks import episode, play, stacked, total_cost, wild_env

import mec_gym
from mec_gym import Frame, baselines
from mec_gym.baselines import CostWeights, UnprovedWarning, plan_in_hindsight
from mec_gym.baselines.catalogue import baselines_of
from mec_gym.baselines.tasks import bound, hindsight
from mec_gym.baselines.tasks.episode import Episode
from mec_gym.baselines.tasks.user_program import Prices, solve_users
from mec_gym.model.frame import FRAME_FIELDS
from mec_gym.problems import TASKS, Field, Rate

ID, CROWDED = "MecTasks-v0", "MecTasksCrowded-v0"
RULES = (baselines.earliest_finish, baselines.least_added_cost)


def frames_of(env, seed=0, **options):
    return episode(env, baselines.all_local, seed, **options)[0]


def tiny_episode(seed, tasks=6, **sizes):
    """Few enough tasks to try every plan, and so close together that they compete."""
    rng = np.random.default_rng(seed)
    env = wild_env(rng, **{"users": (2, 3, 5), "servers": (1, 2), "arrival_slots": 3} | sizes)
    bits = np.zeros((env.episode_length, env.num_users))
    places = rng.permutation(3 * env.num_users)[: tasks + 2 * (env.num_servers == 1)]
    bits.flat[places] = rng.uniform(0.3e6, 4e6, len(places))
    return env, bits, frames_of(env, seed, arrivals=bits)


def least_cost(env, bits, seed):
    """Of all plans, played side by side."""
    places, choices = np.flatnonzero(bits), env.num_servers + 1
    plans = np.zeros((choices ** len(places), bits.size), int)
    plans[:, places] = list(itertools.product(range(choices), repeat=len(places)))
    envs = mec_gym.envs.vector.MecVectorEnv(len(plans), config=env.config)
    envs.reset(seed=[seed] * len(plans), options={"arrivals": bits})
    by_step = plans.reshape(len(plans), *bits.shape).swapaxes(0, 1)
    return sum(envs.step(actions)[4]["objective"] for actions in by_step).min()


def test_the_bound_is_never_above_the_least_cost_and_the_plan_nearly_always_has_it():
    shares, optimal = [], []
    for seed in range(150):
        env, bits, frames = tiny_episode(seed)
        least, found = least_cost(env, bits, seed) / len(frames), plan_in_hindsight(stacked(frames))
        assert found.bound <= least * (1 + 1e-9) <= found.objective * (1 + 2e-9), seed
        assert found.objective * len(frames) == pytest.approx(total_cost(frames, found.plan))
        assert found.gap == pytest.approx(1 - found.bound / found.objective)
        shares.append(found.bound / least)
        optimal.append(found.objective <= least * 1.002)
    assert np.mean(shares) > 0.96 and min(shares) < 0.999 and np.mean(optimal) > 0.97


@pytest.mark.parametrize("seed", range(60))
def test_any_multipliers_give_a_bound(seed, monkeypatch):
    """Also with negative prices, coarse parts, and levels that hold several numbers of VMs."""
    monkeypatch.setattr(bound, "_SINGLE_LEVELS", 1 + seed % 2)
    monkeypatch.setattr(bound, "_LEVEL_RATIO", 2.5)
    monkeypatch.setattr(bound, "_LEAST_PARTS", 3)
    monkeypatch.setattr(bound, "_PARTS_PER_SLOT", 0)
    env, bits, frames = tiny_episode(1000 + seed, users=(5,))
    least, rng = least_cost(env, bits, 1000 + seed) / env.slot, np.random.default_rng(seed)
    relaxation = bound.Relaxation(Episode.of(stacked(frames)))
    for step in range(200):
        relaxation.improve(1 - step / 200)
    for scale in (0.1, 1, 10):
        shape = relaxation._user_prices.shape
        relaxation._user_prices += scale * rng.random(shape) * (rng.random(shape) < 0.3)
        relaxation.finish()
    assert relaxation.bound <= least * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(40))
def test_a_tasks_cheapest_load_levels_against_all_sequences(seed):
    """At any prices, rounding to parts must not raise the cost, and fine parts hardly lower it."""
    rng, penalty = np.random.default_rng(seed), (2, 0.5)[seed % 2]
    numbers = {"num_users": 3, "num_servers": 1, "cpu_frequency": 0, "drop_penalty": penalty}
    env = gym.make(ID, task_deadline=0.6, episode_length=7, server_frequency=4e9, **numbers)
    bits = np.zeros((7, 3))
    bits[0, 0] = rng.uniform(0.5e6, 1.4e6)
    known = Episode.of(stacked(frames_of(env, arrivals=bits)))
    cycles, prices = known.cycles[..., 1:].copy(), rng.uniform(-2.5, 3, (1, 7, 3))
    costs = [6 * penalty]
    for levels in itertools.product(range(4), repeat=5):
        cost, left = 1, bits[0, 0] * 297
        for slot, level in enumerate(levels, 1):
            if left > 0:
                cost += 1 + (prices[0, slot, level] if level < 3 else 0)
                left -= cycles[0, slot, level] if level < 3 else 0
        costs.append(cost + 6 * (penalty - 1) * (left > 0))
    for parts in (2, 5, 500):
        nothing, usage = np.zeros((2, 3, 1, 7, 3), np.float32)
        offloads = np.zeros((1, 2), np.int64)
        found = solve_users(known, Prices(cycles, prices, nothing), parts, usage, offloads)
        assert found <= min(costs) + 1e-9


@pytest.mark.parametrize("seed", range(10))
def test_the_bound_is_exact_for_one_user_at_the_default_speeds(seed):
    numbers = {"num_users": 1, "num_servers": 1, "energy_price": seed % 2}
    env = gym.make(ID, arrival_probability=0.7, episode_length=22, **numbers)
    frames = frames_of(env, seed)
    bits, found = (
        np.array([frame.task_bits[0] for frame in frames]),
        plan_in_hindsight(stacked(frames)),
    )
    assert found.proved and found.gap == 0
    assert found.bound * 22 == pytest.approx(least_cost(env, bits, seed))
    assert plan_in_hindsight(stacked(frames_of(gym.make(ID, num_users=1), seed))).proved


@pytest.mark.parametrize("seed", range(12))
def test_a_plan_costs_what_it_says_and_no_more_than_the_rules(seed):
    env = wild_env(np.random.default_rng(seed), users=(5, 12), arrival_slots=12)
    frames = frames_of(env, seed)
    found = plan_in_hindsight(stacked(frames))
    assert found.objective * len(frames) == pytest.approx(total_cost(frames, found.plan))
    for rule in RULES:
        cost = np.mean([info["objective"] for info in episode(env, rule, seed)[4]])
        assert found.bound <= found.objective * (1 + 1e-9) and found.objective <= cost * 1.002


def test_episodes_are_planned_alike_alone_and_together():
    env = gym.make(CROWDED, num_users=8, num_servers=1, episode_length=25)
    episodes = [stacked(frames_of(env, seed)) for seed in range(3)]
    together = plan_in_hindsight(stacked(episodes))
    for index, alone in enumerate(map(plan_in_hindsight, episodes)):
        assert (alone.objective, alone.bound) == (together.objective[index], together.bound[index])
        assert (alone.plan == together.plan[index]).all()


def test_a_time_limit_leaves_a_looser_bound_and_a_true_plan():
    frames = frames_of(gym.make(CROWDED, episode_length=20))
    with pytest.warns(UnprovedWarning, match="time limit"):
        hurried = plan_in_hindsight(stacked(frames), time_limit=0)
    assert hurried.timed_out and 0 < hurried.bound < plan_in_hindsight(stacked(frames)).bound
    assert hurried.objective * 20 == pytest.approx(total_cost(frames, hurried.plan))


def test_the_episode_for_compiling_reaches_the_annealing():
    assert plan_in_hindsight(hindsight.TaskPlanner.small_episode()).gap > hindsight._TARGET_GAP


def test_a_users_fields_of_the_same_names_but_the_other_kind_change_nothing(own_ids, monkeypatch):
    monkeypatch.setattr("mec_gym.model.frame._AMBIGUOUS", set())  # so that no other test sees them

    def results():
        compared = mec_gym.compare(None, CROWDED, episodes=1, episode_length=15).results
        small = plan_in_hindsight(hindsight.TaskPlanner.small_episode())
        return [small.bound, *(each.score for each in compared)]

    class Own(Rate):
        name, env_ids = "own", {"Own-v0": {"num_users": 3}}
        own_fields = tuple(
            Field(name, 0.5, per_frame=not per_frame)
            for name, per_frame in TASKS.per_frame_fields.items()
            if name not in FRAME_FIELDS
        )

    before = results()
    mec_gym.register_problem(Own())
    frame = frames_of(gym.make("Own-v0"))[0]
    assert (frame.slot.shape, frame.task_deadline.shape) == ((3,), ())
    assert results() == before


def test_what_is_no_whole_episode_is_refused():
    frames = frames_of(gym.make(ID, num_users=9, episode_length=20, arrival_probability=1))
    whole = stacked(frames)
    for given, message in (
        (whole[:19], "continues after every task's deadline"),
        (whole[1:], "starts with empty queues"),
        (whole.replace(slot=np.linspace(0.1, 0.2, 20)[:, None]), "the same slot"),
        (whole.replace(task_deadline=0.01), "from 1 to 1,000 slots"),
        (whole.replace(max_vms=3), "sets max_vms"),
        (whole.replace(cpu_frequency=None), "needs a frame with cpu_frequency"),
        (frames[0], "needs an episode"),
    ):
        with pytest.raises(ValueError, match=message):
            plan_in_hindsight(given)
    for keywords, message in (
        ({"slot": 0.004, "episode_length": 300}, "up to 200 slots, got 250"),
        ({"num_users": 2000}, "up to 1,000,000, got 1,100,000"),
    ):
        with pytest.raises(ValueError, match=message):
            mec_gym.evaluate("all_local", ID, **keywords)


@pytest.mark.parametrize("env_id", [ID, CROWDED])
def test_no_baseline_but_the_plan_sees_a_later_arrival(env_id):
    env, rng = gym.make(env_id, num_users=20, episode_length=30), np.random.default_rng(0)
    first = rng.uniform(2e6, 5e6, (30, 20)) * (rng.random((30, 20)) < 0.4)
    first[20:] = 0
    second = np.concatenate([first[:8], first[19:7:-1, ::-1], first[20:]])
    for baseline in baselines_of(env.config).baselines:
        if baseline.sees_the_future:
            wholes = (stacked(frames_of(env, arrivals=bits)) for bits in (first, second))
            one, other = (baseline.function(each).plan for each in wholes)
        else:
            plays = [
                episode(env, baseline.on(env.config, 0, None), arrivals=bits)
                for bits in (first, second)
            ]
            (frames, one, seen, *_), (others, other, other_seen, *_) = plays
            assert frames[:8] == others[:8] and np.array_equal(seen[:8], other_seen[:8])
        assert np.array_equal(one[:8], other[:8]) != baseline.sees_the_future, baseline.name


def last_task_with_each_choice(seed):
    """One new task in a busy system, in which no VM has two tasks. All tasks for each choice."""
    rng = np.random.default_rng(seed)
    env = wild_env(rng, (8,), (2, 3), 6, task_deadline=0.9, slot=0.1, episode_length=15)
    if env.config.scenario.degradation is not None:  # which changes in later slots
        return last_task_with_each_choice(seed + 1000)
    bits, actions = np.zeros((15, 8)), rng.integers(env.num_servers + 1, size=(15, 8))
    bits[rng.integers(5, size=7), np.arange(7)] = rng.uniform(1e6, 6e6, 7)
    bits[5, 7] = rng.uniform(1e6, 4e6)
    steps = iter(actions)
    frames = episode(env, lambda frame: next(steps), seed, arrivals=bits)[0]
    outcomes = []
    for actions[5, 7] in range(env.num_servers + 1):
        outcomes.append(play(frames, actions))
    return frames[5], outcomes


@pytest.mark.parametrize("seed", range(60))
def test_the_rules_choose_the_best_if_no_later_task_comes(seed):
    frame, outcomes = last_task_with_each_choice(seed)
    ends = [tasks[-1].end + tasks[-1].is_dropped for tasks in outcomes]
    assert ends[baselines.earliest_finish(frame)[7]] == min(ends)
    costs = [sum(task.cost(frame) for task in tasks) for tasks in outcomes]
    choice = baselines.least_added_cost(frame, CostWeights(0, 0, 0, 0, 0, 0))[7]
    assert costs[choice] == pytest.approx(min(costs))


def frame_with(bits, num_servers, **fields):
    """Empty queues and new tasks. An upload takes one slot, and a server 1 Mbit in each."""
    numbers = {"cycles_per_bit": 100, "uplink_rate": 1e7, "server_frequency": 1e9}
    env = gym.make(ID, num_users=len(bits), num_servers=num_servers, **numbers)
    env.reset(seed=0)
    return env.frame.replace(task_bits=np.tile(bits, (num_servers, 1)), **fields)


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_counts_the_vm_of_a_task_that_was_just_dropped(rule):
    # Both servers could finish user 0's task now, but user 1 still slows the first.
    cycles = np.array([[0.9e8, 0, 0], [0.95e8, 0, 0]])
    queues = {"queued_cycles": cycles, "first_cycles": cycles, "first_slots_left": 5 * (cycles > 0)}
    frame = frame_with([0, 0, 7e5], 2, cpu_frequency=1e7, vm_running=np.sign(cycles), **queues)
    assert rule(frame).tolist() == [0, 0, 1]
    assert rule(frame.replace(vm_running=[[1, 1, 0], [1, 0, 0]])).tolist() == [0, 0, 2]


def test_a_user_gives_up_the_server_for_a_later_one_who_needs_it_more():
    # On the server a task takes 2 slots alone, and 3 with the other. On their CPUs, 3 and 10.
    frame = frame_with([1e6, 1e6], 1, cpu_frequency=[4e8, 1e8])
    assert baselines.earliest_finish(frame).tolist() == [1, 1]
    assert baselines.least_added_cost(frame, CostWeights(0, 0, 0, 0, 0, 0)).tolist() == [0, 1]


@pytest.mark.parametrize("rule", [*RULES, baselines.all_local])
def test_a_rule_obeys_the_masks_and_decides_a_batch_as_its_frames(rule):
    env = gym.make(CROWDED, arrival_probability=0.6, episode_length=25)
    frames, actions, *_ = episode(env, rule)
    assert all(
        not x[frame.task_bits[0] == 0].any() for frame, x in zip(frames, actions, strict=True)
    )
    assert np.array_equal(rule(stacked(frames)), actions)
    assert np.array_equal(rule(Frame(**frames[9].as_dict())), actions[9])


def test_a_frame_with_only_some_of_the_fields_is_a_batch_of_one_server():
    frames = Frame(task_bits=np.ones((2, 3)), task_deadline=1, server_frequency=1e9, slot=0.1)
    for rule in (baselines.all_local, baselines.offload_all, baselines.random_schedule):
        assert rule(frames).shape == (2, 3)


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_refuses_other_frames(rule):
    network, large = gym.make("MecNetwork-v0"), gym.make(ID, num_users=2001)
    for env, message in ((network, "The tasks problem needs a frame with"), (large, "2,000 users")):
        observation, _ = env.reset(seed=0)
        with pytest.raises(ValueError, match=message):
            rule(env.frame)
    with pytest.raises(TypeError, match="Expected a Frame"):
        rule(observation)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "keywords", "least_share", "widest_gap"),
    [
        (ID, {}, 0.98, 0.005),
        (ID, {"arrival_probability": 0.5}, 0.88, 0.025),
        (ID, {"num_users": 100}, 0.91, 0.03),
        (ID, {"num_servers": 2}, 0.81, 0.075),
        (CROWDED, {}, 0.925, 0.022),
    ],
)
def test_the_rule_and_the_bound_keep_their_quality(env_id, keywords, least_share, widest_gap):
    ours, peer = mec_gym.compare(RULES[::-1], env_id, episodes=2, **keywords).results
    assert ours.score > max(least_share, peer.score) and ours.basis.gap < widest_gap
