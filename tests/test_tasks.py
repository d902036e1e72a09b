"""The env of the task problem: its rules, what it shows, its results and its refusals."""

import copy
import json

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_tasks import at_random, episode, play, wild_env

import mec_gym
from mec_gym import Frame, baselines
from mec_gym.envs import shards
from mec_gym.envs.sb3 import SB3VecEnv
from mec_gym.multi_agent import parallel_env
from mec_gym.problems import Feature, Tasks
from mec_gym.scenarios import CELL, TASKS, Choice, Exponential, Uniform, UnitWarning

ID, CROWDED = "MecTasks-v0", "MecTasksCrowded-v0"
SMALL = {"num_users": 4, "num_servers": 2, "episode_length": 20}


def ends(tasks, **keywords):
    """For tasks (slot, user, bits, choice), each slot's `info`."""
    env = gym.make(ID, **SMALL | {"episode_length": 25} | keywords)
    bits, actions = np.zeros((2, 25, 4))
    for slot, user, size, choice in tasks:
        bits[slot, user], actions[slot, user] = size, choice
    env.reset(seed=0, options={"arrivals": bits})
    infos = [env.step(action)[4] for action in actions]
    return {name: np.array([info[name] for info in infos]) for name in infos[0]}


def slots_of(counts):
    return np.repeat(np.arange(len(counts)), counts.sum(axis=1)).tolist()


def test_a_hand_calculation():
    # The CPU does 841,751 bits in a slot, the uplink 1.4 Mbit, and a server alone 14.07 Mbit.
    info = ends([(0, 0, 3e6, 0), (1, 0, 2e6, 0), (0, 1, 2.8e6, 1)], energy_price=2)
    assert slots_of(info["finished"][:, :1]) == [3, 6]
    assert slots_of(info["finished"][:, 1:]) == [2]
    local, sent = 1e-28 * 2.5e9**2 * 297 * 5e6, 0.1 * 0.2
    assert info["cost"].sum(axis=0) == pytest.approx([1.0 + 2 * local, 0.3 + 2 * sent, 0, 0])
    assert info["total_energy"].sum() == pytest.approx(local + sent)
    assert info["total_delay"].sum() == pytest.approx(1.3)
    assert info["bits"].sum(axis=0).tolist() == [5e6, 2.8e6, 0, 0]


def test_a_task_that_cannot_finish_keeps_the_cpu_until_its_last_slot():
    info = ends([(0, 0, 9e6, 0), (3, 0, 2e6, 0), (4, 0, 2e6, 0)], drop_penalty=3)
    assert slots_of(info["dropped"]) == [9, 13] and slots_of(info["finished"]) == [12]
    assert info["cost"].sum() == pytest.approx(3 + 1 + 3)


def test_a_task_whose_upload_ends_in_its_last_slot_slows_the_server_for_one_slot():
    other = (4, 1, 8e6, 1)  # reaches the server in slot 10, and needs over half of a slot there
    for bits, finished in ((14e6, 11), (14.1e6, 10)):
        info = ends([(0, 0, bits, 1), other])
        assert slots_of(info["dropped"]) == [9] and slots_of(info["finished"]) == [finished]


@pytest.mark.parametrize("seed", range(120))
def test_the_step_equals_a_plain_simulator(seed):
    env = wild_env(np.random.default_rng(seed))
    frames, actions, _, rewards, infos = episode(env, at_random(seed), seed)
    tasks = play(frames, actions)
    shape = len(frames), frames[0].num_users
    expected = {name: np.zeros(shape) for name in ("finished", "dropped", "bits")}
    costs = np.zeros(shape[1])
    for task in tasks:
        expected["dropped" if task.is_dropped else "finished"][task.end, task.user] += 1
        expected["bits"][task.end, task.user] += task.bits * (not task.is_dropped)
        costs[task.user] += task.cost(frames[0])
    for name, values in expected.items():
        np.testing.assert_allclose([info[name] for info in infos], values, err_msg=name)
    totals, slot = {name: sum(info[name] for info in infos) for name in infos[0]}, frames[0].slot[0]
    assert totals["arrived"] == len(tasks) == (totals["finished"] + totals["dropped"]).sum()
    assert totals["offloaded"] == sum(task.choice > 0 for task in tasks)
    assert totals["total_energy"] == pytest.approx(sum(task.energy for task in tasks))
    delays = [task.delay for task in tasks if not task.is_dropped]
    assert totals["total_delay"] == pytest.approx(slot * sum(delays))
    assert totals["cost"] == pytest.approx(costs)
    assert totals["objective"] == pytest.approx(costs.sum())
    assert -sum(rewards) * shape[1] * slot == pytest.approx(costs.sum())


@pytest.mark.parametrize("slots", range(1, 10))
def test_a_time_of_whole_slots_takes_no_further_slot(slots):
    # In floating point, 2.1 s are a little over seven slots of 0.3 s.
    speeds = {"cycles_per_bit": 100, "cpu_frequency": 1e8, "uplink_rate": 1e6}
    tasks = [(0, user, slots * 3e5, user) for user in (0, 1)]
    info = ends(tasks, slot=0.3, task_deadline=3, **speeds)
    assert slots_of(info["finished"]) == [slots - 1, slots]


@settings(max_examples=60)
@given(
    st.dictionaries(
        st.tuples(st.integers(0, 7), st.integers(0, 3)),
        st.tuples(st.integers(1, 24), st.integers(0, 2)),
    )
)
def test_sizes_that_fill_whole_slots_exactly_are_not_rounded_up(given_tasks):
    # Each size is a multiple of half of what the uplink, the CPU and a server do in a slot.
    speeds = {"cycles_per_bit": 100, "cpu_frequency": 14e8, "server_frequency": 28e8}
    env, (bits, actions) = gym.make(ID, **SMALL, **speeds), np.zeros((2, 20, 4))
    for place, (halves, choice) in given_tasks.items():
        bits[place], actions[place] = halves * 0.7e6, choice
    steps = iter(actions)
    frames, actions, *_, infos = episode(env, lambda frame: next(steps), arrivals=bits)
    tasks = play(frames, actions)
    ended = np.array([info["finished"] + info["dropped"] for info in infos])
    assert slots_of(ended) == sorted(task.end for task in tasks)
    assert sum(info["dropped"].sum() for info in infos) == sum(x.is_dropped for x in tasks)


def slots_in_queue(task, slot):
    return max(np.ceil(task.seconds / slot - 1e-9), 1)


def queue_fields(now, queues, frame):
    """A frame's fields about the queues, and two more for features, from the plain simulator's."""
    names = (*Tasks.carried, "last_cycles", "last_wait_slots")
    fields = {name: np.zeros(frame.shape) for name in names}
    for user in range(frame.num_users):
        bound_for = {m + 1: [(x, 0) for x in queues[m + 1, user]] for m in range(frame.shape[0])}
        for place in ("cpu", "uplink"):
            wait = 0
            for task in queues[place, user]:
                left, end = task.last + 1 - now, wait + slots_in_queue(task, frame.slot[0])
                wait = max(wait, min(end, left))
                if task.choice and end < left:
                    bound_for[task.choice].append((task, end))
            fields[f"{place}_wait_slots"][:, user] = wait
        for server, listed in bound_for.items():
            at = server - 1, user
            fields["vm_running"][at] = bool(queues[server, user])
            alive = [(task, wait) for task, wait in listed if task.end is None]
            for task, wait in alive:
                fields["incoming_cycles" if wait else "queued_cycles"][at] += task.cycles
            for task, wait in alive[:1]:
                fields["first_cycles"][at], fields["first_wait_slots"][at] = task.cycles, wait
                fields["first_slots_left"][at] = task.last + 1 - now
            for task, wait in alive[-1:]:
                fields["last_cycles"][at], fields["last_wait_slots"][at] = task.cycles, wait
    return fields


def features_of(frame, last_cycles, last_wait_slots):
    """The observation (K, M, features), from the table in docs/tasks.md."""

    def share(value, typical):
        return value / (value + typical)

    slot, has_task = frame.slot[:, None], frame.task_bits > 0
    slots, cycles = np.floor(frame.task_deadline / slot + 1e-9), frame.task_bits * 297
    alone = (frame.server_frequency * frame.server_speed)[:, None] * slot

    def time(wait, amount, speed):
        with np.errstate(all="ignore"):
            needed = np.minimum(np.ceil(amount / speed / slot - 1e-9), slots + 1)
        return share(wait + np.where(has_task, needed, 0), slots)

    own = frame.queued_cycles + frame.incoming_cycles
    features = {
        "has_task": has_task,
        "task_size": share(frame.task_bits, 3.5e6),
        "deadline_slots": share(slots, 10),
        "local_time": time(frame.cpu_wait_slots, cycles, frame.cpu_frequency),
        "upload_time": time(frame.uplink_wait_slots, frame.task_bits, frame.uplink_rate),
        "arrival_probability": frame.arrival_probability,
        "server_time": share(own + cycles, alone),
        "own_work": share(own, alone),
        "last_work": share(last_cycles, alone),
        "last_wait": share(last_wait_slots, slots),
        "running_vms": share(frame.vm_running.sum(1, keepdims=True), 4),
        "queued_work": share(frame.queued_cycles.sum(1, keepdims=True), alone),
        "incoming_work": share(frame.incoming_cycles.sum(1, keepdims=True), alone),
        "degradation": np.log10(np.maximum(frame.degradation[:, None] / 0.1, 1e-6)),
    }
    assert tuple(features) == Tasks().feature_names
    return np.stack([np.broadcast_to(x, frame.shape).T for x in features.values()], axis=-1)


@pytest.mark.parametrize("seed", range(25))
def test_frames_and_observations_show_the_plain_simulators_queues(seed):
    env = wild_env(np.random.default_rng(seed))
    frames, actions, observations, _, _ = episode(env, at_random(seed), seed)

    def watch(now, queues):
        fields = queue_fields(now, queues, frame := frames[now])
        for name in Tasks.carried:
            np.testing.assert_allclose(getattr(frame, name), fields.pop(name), 1e-7, err_msg=name)
        assert observations[now] in env.observation_space
        np.testing.assert_allclose(observations[now], features_of(frame, **fields).ravel(), 0, 1e-5)

    play(frames, actions, watch)


def test_the_two_ids_have_the_documented_numbers():
    envs = gym.make_vec(ID, 300)
    envs.reset(seed=0)
    bits = []
    for _ in range(110):
        bits.append(envs.frame.task_bits[:, 0])
        truncated = envs.step(np.zeros((300, 50), int))[3]
    sizes = np.array(bits)[np.array(bits) > 0]
    assert truncated.all() and np.any(bits[99]) and not np.any(bits[100:])
    assert len(sizes) / (100 * 300 * 50) == pytest.approx(0.3, abs=0.002)
    assert (sizes.min(), sizes.mean(), sizes.max()) == pytest.approx((2e6, 3.5e6, 5e6), rel=2e-3)
    assert envs.frame.shape == (300, 5, 50) and envs.frame.slowdown(3)[0, 0] == 3
    crowded = gym.make(CROWDED).unwrapped
    crowded.reset(seed=0)
    assert crowded.frame.shape == (3, 30) and crowded.frame.server_frequency[0] == 10.45e9
    assert crowded.frame.slowdown(3) == pytest.approx(1.44)


def test_a_user_without_a_task_is_masked_and_its_entry_has_no_effect():
    env = gym.make(ID, **SMALL)
    env.reset(seed=3)
    other, rng = copy.deepcopy(env), np.random.default_rng(0)
    for _ in range(20):
        has_task, action = env.frame.task_bits[0] > 0, rng.integers(3, size=4)
        assert env.action_masks().reshape(4, 3).tolist() == [[True, x, x] for x in has_task]
        np.testing.assert_equal(env.step(action), other.step(action * has_task))


def test_an_agent_does_not_see_the_entries_of_users_without_a_task():
    env, seen = parallel_env(ID, **SMALL), []
    env.reset(seed=3)
    while env.agents:
        observations, *_, infos = env.step(dict.fromkeys(env.agents, 2))
        assert observations["user_0"][-2:].tolist() == [0, infos["user_0"]["arrived"]]

    def always_the_second_server(observation):
        seen.append(observation[-1])
        return 2

    mec_gym.evaluate(always_the_second_server, ID, takes="user", episodes=1, **SMALL)
    assert 0 < np.mean(seen) < 1.5


def test_users_and_servers_keep_their_numbers_through_an_episode():
    drawn = {"cpu_frequency": Uniform(1e9, 3e9), "arrival_probability": Uniform(0, 1)}
    drawn |= {"server_speed": Uniform(0.5, 2), "uplink_rate": Uniform(1e7, 2e7)}
    env = gym.make(ID, **SMALL, **drawn, task_deadline=Uniform(0.5, 1))
    first, *_, last = episode(env, baselines.all_local)[0]
    for name in (*drawn, "task_deadline"):
        lasts = name not in ("uplink_rate", "task_deadline")
        assert len(np.unique(getattr(first, name))) == (2 if name == "server_speed" else 4)
        assert np.array_equal(getattr(first, name), getattr(last, name)) == lasts
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert episode(again, baselines.all_local)[0][0] == first


@pytest.mark.parametrize("shard_size", [10**9, 8])
def test_given_arrivals_in_every_kind_of_env(shard_size, monkeypatch):
    monkeypatch.setattr(shards, "_SHARD_SIZE", shard_size)
    bits = np.zeros((4, 20, 4))
    bits[:, :10] = np.random.default_rng(0).choice([0, 2e6, 4e6], (4, 10, 4))
    for arrivals in (bits, bits[0].tolist()):
        envs = gym.make_vec(ID, 4, **SMALL)
        envs.reset(seed=0, options={"arrivals": arrivals})
        for slot in range(20):
            assert (envs.frame.task_bits[:, 1] == np.array(arrivals)[..., slot, :]).all()
            envs.step(np.ones((4, 4), int))
        envs.step(np.ones((4, 4), int))  # the next episode draws its own
        assert not np.isin(envs.frame.task_bits, [2e6, 4e6]).any()
    team, sb3 = parallel_env(ID, **SMALL), SB3VecEnv(ID, 2, **SMALL)
    team.reset(options={"arrivals": bits[0]})
    sb3.set_options({"arrivals": bits[0]})
    sb3.reset()
    for frame in (team.central.frame, *sb3.get_attr("frame")):
        assert (frame.task_bits == bits[0, 0]).all()


def test_given_arrivals_are_copied_and_reach_every_block():
    env, bits = gym.make(ID, episode_length=200), np.zeros((200, 50))
    bits[:190] = 1e6 + np.arange(190)[:, None]
    env.reset(options={"arrivals": (given := bits.copy())})
    given[:] = 0
    for slot in range(205):
        assert (env.frame.task_bits == bits[min(slot, 199)]).all()
        env.step(np.zeros(50, int))


def with_task(slot, bits=1e6, shape=(20, 4)):
    arrivals = np.zeros(shape)
    arrivals[slot] = bits
    return {"arrivals": arrivals}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (with_task(0, shape=(10, 4)), r"shape \(episode_length, num_users\) = \(20, 4\), got \(10"),
        (with_task(0, shape=(4, 20)), "must have the shape"),
        (with_task(0, shape=(4,)), "must have the shape"),
        (with_task(10), "a task in slot 10, but none may arrive in the last 10 slots"),
        (with_task(19), "a task in slot 19"),
        (with_task(0, -1), "not negative"),
        (with_task(0, np.nan), "finite"),
        ({"arrivals": "many"}, "numeric"),
        ({"arival": 1}, "Did you mean 'arrivals'"),
    ],
)
def test_bad_arrivals_are_refused_and_change_nothing(options, message):
    env = gym.make(ID, **SMALL)
    env.reset(seed=1, options=with_task(9))
    before = env.frame
    with pytest.raises(ValueError, match=message):
        env.reset(seed=2, options=options)
    assert env.frame == before


def test_a_frame_is_no_start_and_has_no_allocation():
    env = gym.make(ID, **SMALL)
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"give options\['arrivals'\]"):
        env.reset(options={"frame": env.frame})
    with pytest.raises(ValueError, match="step a copy of the env"):
        Tasks().allocate(env.frame, [0] * 4)
    with pytest.raises(ValueError, match="Unknown reset option 'arrivals'"):
        gym.make("MecQueue-v0").reset(options=with_task(0))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"task_deadline": 0.05}, r"task_deadline \(0.05 s\) must be at least one slot"),
        ({"task_deadline": Uniform(0.05, 1)}, "must be at least one slot"),
        ({"task_deadline": Choice([1, 0])}, "must be at least one slot"),
        ({"slot": 2}, "must be at least one slot"),
        ({"task_deadline": Exponential(1)}, "a distribution with a largest value"),
        ({"episode_length": 10}, r"episode_length \(10\) must be above the longest task_deadline"),
        ({"task_deadline": Uniform(1, 11)}, "must be above the longest"),
        ({"scenario": TASKS.replace(task_deadline=[1, 11])}, "must be above the longest"),
        ({"task_deadline": 100.1, "episode_length": 5000}, "at most 1,000 slots"),
        ({"slot": 1e-300}, "at most 1,000 slots"),
        ({"slot": 0}, "slot must be finite and above 0"),
        ({"arrival_probability": 1.5}, "arrival_probability must be between 0 and 1"),
        ({"arrival_probability": Uniform(0.5, 2)}, "between 0 and 1"),
        ({"arrival_probability": Exponential(0.3)}, "a distribution with a largest value"),
        ({"drop_penalty": -1}, "drop_penalty must be finite and not negative"),
        ({"server_speed": [1, 2]}, "server_speed lists 2 servers, but num_servers is 5"),
        ({"server_speed": [1, 1, 1, 1, 0]}, "server_speed must be finite and above 0"),
        ({"server_speed": Uniform(1, 2, redraw="frame")}, "lasts for the episode"),
        ({"cpu_frequency": [1e9, 2e9]}, "cpu_frequency lists 2 users, but num_users is 50"),
        ({"num_users": 300_000}, "num_servers times num_users"),
        ({"max_vms": 3}, "every task that reaches a server gets its user's VM"),
        ({"scenario": TASKS.replace(max_vms=3)}, "The scenario sets max_vms"),
        ({"deadline": 1}, "has a task_deadline"),
        ({"downlink_rate": 1e7}, "results take no time"),
        ({"degradation": 0.2}, "no effect with sharing = equal"),
        ({"scenario": TASKS.replace(degradation=0.2)}, "no effect with sharing = equal"),
        ({"scenario": "cell"}, 'Start from the scenario "tasks"'),
        ({"scenario": "network"}, 'Start from the scenario "tasks"'),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **keywords)


def test_the_shortest_and_the_longest_deadline_work():
    for deadline, length in ((0.1, 2), (0.3, 4), (100, 1001)):
        env = gym.make(
            ID, num_users=2, task_deadline=deadline, episode_length=length, task_bits=9e9
        )
        env.unwrapped.arrival_probability = 1
        infos = episode(env, lambda frame: [0, 1])[4]
        assert [info["dropped"].sum() for info in infos[-2:]] == [2, 0]


@pytest.mark.parametrize(
    "keywords", [{"server_frequency": 41.8}, {"task_bits": Uniform(2, 5)}, {"uplink_rate": 14}]
)
def test_a_number_in_another_unit_gets_a_warning(keywords):
    with pytest.warns(UnitWarning, match=next(iter(keywords))):
        gym.make(ID, **keywords)


def test_a_scenario_file_with_a_trace_and_a_radio_link(tmp_path):
    (tmp_path / "rates.csv").write_text("up (Mbit/s)\n5\n20\n")
    (tmp_path / "lab.toml").write_text(
        'base = "tasks"\nsharing = "linear"\ndegradation = 0.3\narrival_probability = [0, 1]\n'
        'task_deadline = "500 ms"\n[trace]\nfiles = ["rates.csv"]\nuplink = "up"\n'
    )
    frames = episode(gym.make(ID, scenario=tmp_path / "lab.toml"), baselines.all_local)[0]
    assert {frame.uplink_rate[0, 0] for frame in frames} == {5e6, 20e6}
    assert np.count_nonzero([frame.task_bits[0] for frame in frames], axis=0).tolist() == [0, 105]
    assert frames[0].slowdown(3) == pytest.approx(1.6)
    radio = TASKS.replace(uplink_rate=CELL.uplink_rate)
    frame = episode(gym.make(ID, scenario=radio, bandwidth=1e6, **SMALL), at_random(0))[0][0]
    assert len(np.unique(frame.uplink_rate)) == 4


class Bursts:
    def __init__(self, **more):
        self.more = more

    def sample(self, rng, num_users):
        bits = np.full(num_users, 2e6 * (rng.random() < 0.5))
        user = {"cycles_per_bit": 100, "cpu_frequency": 1e9, "uplink_rate": 1e7}
        return Frame(task_bits=bits, **user, arrival_probability=1, **self.more)


def test_a_sampler_decides_the_arrivals():
    env = gym.make(ID, scenario=Bursts(task_deadline=0.4), **SMALL)
    frames, actions, _, _, infos = episode(env, at_random(0))
    assert {info["arrived"] for info in infos[:10]} == {0, 4} and not infos[10]["arrived"]
    costs = [task.cost(frames[0]) for task in play(frames, actions)]
    assert sum(info["objective"] for info in infos) == pytest.approx(sum(costs))
    for more, message in (({"task_deadline": 1.1}, "from 1 to 10 slots"), ({"slot": 1}, "slot")):
        with pytest.raises(ValueError, match=message):
            gym.make(ID, scenario=Bursts(**more), **SMALL).reset(seed=0)


def test_own_rewards_are_each_users_part_of_the_teams():
    team, own = (parallel_env(ID, rewards=each, energy_price=1, **SMALL) for each in (None, "own"))
    team.reset(seed=0), own.reset(seed=0)
    while team.agents:
        actions = {agent: user % 3 for user, agent in enumerate(team.agents)}
        (_, whole, *_), (_, parts, _, _, infos) = team.step(actions), own.step(actions)
        assert [sum(parts.values())] * 4 == pytest.approx(list(whole.values()))
        assert list(parts.values()) == pytest.approx(-infos["user_0"]["cost"] / 0.4)
    with pytest.raises(ValueError, match="Unknown value of rewards 'mine'"):
        parallel_env(ID, rewards="mine")
    with pytest.raises(ValueError, match="a sum over users, as on MecTasks-v0"):
        parallel_env("MecQueue-v0", rewards="own")


def test_a_users_keyword_named_rewards_stays_theirs(own_ids):
    class Paid(mec_gym.problems.Rate):
        name, env_ids = "paid", {"Paid-v0": {}}
        keywords = (*mec_gym.problems.Rate.keywords, mec_gym.problems.Keyword("rewards", 1.0, ""))

    mec_gym.register_problem(Paid())
    assert parallel_env("Paid-v0", rewards=3).rewards == 3


def test_a_subclass_keeps_the_queues_and_inherits_the_rules(own_ids):
    class Fined(Tasks):
        name, env_ids = "fined", {"Fined-v0": SMALL | {"scenario": "tasks"}}
        carried = (*Tasks.carried, "fines")
        features = (Feature("fines", 1.0), *Tasks.features[::-1])

        def judge(self, config, block, rows, state, actions):
            step = super().judge(config, block, rows, state, actions)
            fines = state["fines"] + (actions > 0)[:, None]
            return step.valued_at(reward=step.reward - 1, state={"fines": fines})

    mec_gym.register_problem(Fined())
    mec_gym.check_problem("Fined-v0")
    ours, base = (episode(gym.make(x, **SMALL), at_random(0)) for x in ("Fined-v0", ID))
    np.testing.assert_allclose(ours[3], np.array(base[3]) - 1)
    seen = np.reshape(ours[2], (20, 8, 15))[..., :0:-1]
    np.testing.assert_array_equal(seen, np.reshape(base[2], (20, 8, 14)))
    assert ours[0][-1].fines.max() > 5
    results = mec_gym.compare(["least_added_cost", "all_local"], "Fined-v0", episodes=3).results
    assert results[0].metrics["objective"].mean < results[1].metrics["objective"].mean
    with pytest.raises(ValueError, match="does not define rewards_by_user for its judge"):
        parallel_env("Fined-v0", rewards="own")


@pytest.mark.filterwarnings("ignore:rule. This policy sees the true frame")
@pytest.mark.parametrize("wrap", [None, lambda env: gym.wrappers.RecordEpisodeStatistics(env)])
def test_the_metrics_are_those_of_the_plain_simulators_tasks(wrap):
    keywords = SMALL | {"arrival_probability": 0.7, "energy_price": 0.3}
    frames, actions = [], []

    def rule(frame):
        frames.append(frame)
        actions.append((frame.task_bits[0] > 4e6) * 2)
        return actions[-1]

    result = mec_gym.evaluate(rule, ID, takes="frame", wrap=wrap, episodes=3, **keywords)
    episodes = [play(frames[at : at + 20], actions[at : at + 20]) for at in (0, 20, 40)]
    tasks = [task for each in episodes for task in each]
    delays = [np.inf if task.is_dropped else 0.1 * task.delay for task in tasks]
    bits = [
        np.bincount([x.user for x in each], [x.bits * (not x.is_dropped) for x in each])
        for each in episodes
    ]
    expected = {
        "objective": np.mean([task.cost(frames[0]) for task in tasks]),
        "delay": np.mean([delay for delay in delays if delay < np.inf]),
        "drop_rate": np.mean(np.isinf(delays)),
        "energy": np.mean([task.energy for task in tasks]),
        "offloaded_share": np.mean([task.choice > 0 for task in tasks]),
        "fairness": np.mean([x.sum() ** 2 / (4 * (x**2).sum()) for x in bits]),
    }
    expected["score"] = result.basis.bound / expected["objective"]
    assert {name: x.mean for name, x in result.metrics.items()} == pytest.approx(expected)
    assert 0 < expected["drop_rate"] < 1 and 0 <= result.to_dict()["bound_gap"] < 0.05
    np.testing.assert_allclose(np.sort(result.cdf_values), np.sort(delays))


def test_the_cdf_is_of_the_tasks_delays_and_ends_at_the_share_that_finishes():
    comparison = mec_gym.compare(["all_local"], ID, episodes=2, arrival_probability=0.6, **SMALL)
    (axes,) = comparison.plot("cdf").axes
    delays, shares = axes.lines[0].get_data()
    assert axes.get_xlabel() == "delay of a task (ms)" and 300 <= delays[0] < delays[-1] <= 1000
    assert shares[-1] == pytest.approx(1 - comparison["all_local"].metrics["drop_rate"].mean)


def test_the_note_says_that_the_bound_is_below_the_plan():
    result = mec_gym.evaluate("all_local", CROWDED, episodes=1, episode_length=15)
    assert "% below the best plan found" in str(result)


def test_episodes_without_a_task_have_no_score():
    result = mec_gym.evaluate("least_added_cost", ID, episodes=2, arrival_probability=0, **SMALL)
    assert np.isnan(result.score) and "A score is left empty" in str(result)


def test_the_picture_shows_the_queues_and_the_servers():
    env, bits = gym.make(ID, render_mode="ansi", **SMALL), np.zeros((20, 4))
    bits[0], bits[1, 0] = [4e6, 1e6, 5e6, 2e7], 8e6
    env.reset(options={"arrivals": bits})
    assert "4 new task(s), no choices yet" in env.render() and "|#" not in env.render()
    env.step([0, 1, 2, 1])
    assert "server 1: 1 VM(s), 1 task(s), 0.07 slots of work" in env.render()
    env.step([0, 0, 0, 0])
    assert env.render().splitlines()[:6] == [
        "4 users: 1 new task(s), 1 finished, 0 dropped",
        "   user |CPU       |uplink    |",
        "      0 |###!!!!!! |          |",
        "      1 |          |          |",
        "      2 |          |22        |",
        "      3 |          |!!!!!!!!  |",
    ]
    for _ in range(8):
        env.step([0, 0, 0, 0])
    assert "3 |          |          | x" in env.render()


@pytest.mark.parametrize("sizes", [(1, 1), (30, 3), (150, 25)])
def test_pictures_have_one_size(sizes):
    env = gym.make(CROWDED, num_users=sizes[0], num_servers=sizes[1], render_mode="rgb_array")
    env.reset(seed=0)
    empty = env.render()
    for _ in range(15):
        env.step(baselines.random_schedule(env.frame, seed=0))
    assert empty.shape == env.render().shape == (560, 800, 3) and (empty != env.render()).any()


def test_the_command_line_takes_its_numbers_with_units(cli, tmp_path):
    sizes = "--num-users", 3, "--num-servers", 1, "--episode-length", 14, "--episodes", 2
    numbers = "--task-deadline", "400ms,800ms", "--set", "task_bits=1Mbit", "--slot", "100ms"
    cli("benchmark", "all_local", "--env", ID, *sizes, *numbers, "--out", tmp_path / "out")
    settings = json.loads((tmp_path / "out" / "results.json").read_text())["settings"]
    assert [each["env_keywords"]["task_deadline"] for each in settings] == [0.4, 0.8]
    assert [each["env_keywords"]["task_bits"] for each in settings] == [1e6, 1e6]
