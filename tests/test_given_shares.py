"""The binary and the ratio envs, against their formulas stated afresh."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import all_schedules, delay_and_energy, frames_of, wild_frame, wild_server

import mec_gym
from mec_gym import Frame, baselines
from mec_gym.envs.simulation import InfeasibleFrameWarning
from mec_gym.problems import DELAY_BINARY, DELAY_RATIO, ENERGY_BINARY, DelayRatio, Shares

ENERGY, DELAY, RATIO = IDS = "MecEnergyBinary-v0", "MecDelayBinary-v0", "MecDelayRatio-v0"
USERS = Path(__file__).parents[1] / "examples" / "users.csv"
pytestmark = pytest.mark.filterwarnings("ignore:No schedule can meet")

# Whole tasks take 2 and 4 ms on the link, 10 and 20 ms on a lone VM, and 50 and 20 ms locally.
# They take 5 and 2 mJ locally, and 0.1 and 0.2 mJ to upload.
TWO = Frame(
    uplink_rate=1e8,
    downlink_rate=1e8,
    output_ratio=1,
    service_rate=1e7,
    task_bits=[1e5, 2e5],
    cycles_per_bit=[500, 100],
    cpu_frequency=1e9,
    transmit_power=0.1,
    degradation=0.5,
    deadline=0.03,
    energy_weight=0.5,
)


def step(env_id, frame, action, **keywords):
    env = gym.make(env_id, num_users=frame.num_users, **keywords)
    env.reset(seed=0, options={"frame": frame})
    _, reward, _, _, info = env.step(action)
    return info | {"reward": reward}


def stated_cost(frame, shares):
    weight, values = frame.energy_weight, delay_and_energy(frame, shares)
    with np.errstate(divide="ignore"):
        ratios = [
            1 if value == local else np.float64(value) / local
            for value, local in zip(values, delay_and_energy(frame, 0 * shares), strict=True)
        ]
    parts = (factor * x for factor, x in zip((1 - weight, weight), ratios, strict=True) if factor)
    return sum(parts) if values[0] < np.inf else np.inf


def stated_energy_reward(frame, schedule):
    delay, energy = delay_and_energy(frame, schedule)
    if delay <= frame.deadline:
        alone = [frame.replace(task_bits=each) for each in np.diag(frame.task_bits)]
        both = [
            [delay_and_energy(x, one)[1] for one in (0 * row, row)]
            for x, row in zip(alone, np.eye(len(alone)), strict=True)
        ]
        worst = sum(max(each for each in pair if each < np.inf) for pair in both)
        return 1 - energy / worst if worst else 0
    if all(delay_and_energy(frame, x)[0] > frame.deadline for x in all_schedules(len(schedule))):
        return 0
    return 1 / (1 + np.log(delay / frame.deadline)) - 1


def drawn_frame(rng, users):
    frame = wild_frame(rng, users, rng.choice([0.5, 2, 6]))
    frame = frame.replace(energy_weight=rng.choice([0, 0.3, 0.5, 0.99, 1]))
    return frame.replace(**wild_server(rng, users)) if rng.random() < 0.5 else frame


@given(st.integers(0, 10**9), st.integers(1, 5))
def test_any_action_gives_what_the_formulas_give(seed, users):
    frame = drawn_frame(rng := np.random.default_rng(seed), users)
    schedule = rng.random(users) < 0.5
    shares = np.where(rng.random(users) < 0.2, 1, schedule * rng.random(users) ** 3)
    for problem, action in ((DELAY_BINARY, schedule), (DELAY_RATIO, shares)):
        found, cost = problem.allocate(frame, action), stated_cost(frame, 1.0 * action)
        assert (found.delay, found.energy) == pytest.approx(
            delay_and_energy(frame, action), 1e-9, 0
        )
        assert found.objective == pytest.approx(cost, 1e-9, 0) and found.feasible == (cost < np.inf)
        reward = problem.solve_frame(frame, action)[1][2]
        assert reward == pytest.approx(1 - cost if cost <= 1 else 1 / cost - 1, 1e-9)

    frame = frame.replace(cpu_frequency=frame.cpu_frequency * (rng.random(users) < 0.95))
    found, (delay, energy) = (
        ENERGY_BINARY.allocate(frame, schedule),
        delay_and_energy(frame, schedule),
    )
    assert (found.delay, found.energy) == pytest.approx((delay, energy), 1e-9, 0)
    assert found.objective == (found.energy if delay <= frame.deadline else np.inf)
    reward = ENERGY_BINARY.solve_frame(frame, schedule)[1][2]
    assert reward == pytest.approx(stated_energy_reward(frame, schedule), 1e-9)


@pytest.mark.parametrize(
    ("env_id", "action", "delay", "energy", "objective", "reward"),
    [
        (ENERGY, [1, 0], 0.020, 2.1e-3, 2.1e-3, 0.7),
        (ENERGY, [1, 1], 0.036, 0.3e-3, np.inf, -np.log(1.2) / (1 + np.log(1.2))),
        (DELAY, [1, 0], 0.020, 2.1e-3, 0.35, 0.65),
        (DELAY, [0, 0], 0.050, 7e-3, 1, 0),
        (RATIO, [0.5, -1], 0.025, 4.55e-3, 0.575, 0.425),
        (RATIO, [7, 0.25], 0.018, 1.65e-3, 0.18 + 1.65 / 14, 0.82 - 1.65 / 14),
    ],
)
def test_a_step_by_hand(env_id, action, delay, energy, objective, reward):
    info = step(env_id, TWO, action)
    found = [info[name] for name in ("delay", "energy", "objective", "reward")]
    assert found == pytest.approx([delay, energy, objective, reward])
    assert info["bits"] == pytest.approx(np.clip(action, 0, 1) * TWO.task_bits)


@pytest.mark.parametrize("env_id", IDS)
def test_an_infinite_delay_earns_minus_one_and_can_be_drawn(env_id):
    for field in ("uplink_rate", "downlink_rate", "service_rate"):
        env = gym.make(env_id, num_users=2, render_mode="ansi")
        env.reset(options={"frame": TWO.replace(energy_weight=1, **{field: [1e8, 0]})})
        _, reward, _, _, info = env.step([1, 1])
        assert (reward, info["delay"], info["objective"]) == (-1, np.inf, np.inf)
        assert "infeasible" in env.render() and "nan" not in env.render()
    env.unwrapped.render_mode = "rgb_array"
    assert env.render().std() > 0


def test_a_user_without_a_task_still_takes_a_vm_and_too_many_vms_offload_nothing():
    idle = TWO.replace(task_bits=[1e5, 0])
    assert [step(DELAY, idle, [1, x])["delay"] for x in (0, 1)] == pytest.approx([0.012, 0.017])
    info = step(RATIO, TWO, [1, 1e-9], max_vms=1)
    assert info["objective"] == 1 and not info["bits"].any()


@pytest.mark.parametrize(
    ("env_id", "base"),
    [(ENERGY, "MecEnergyCell-v0"), (DELAY, "MecDelayCell-v0"), (RATIO, "MecDelayCell-v0")],
)
def test_frames_observations_and_masks_are_those_of_the_base(env_id, base):
    envs = [gym.make_vec(each, 200, task_bits=3e5) for each in (env_id, base)]
    np.testing.assert_allclose(*(env.reset(seed=0)[0] for env in envs), atol=1e-5)
    assert envs[0].frame == envs[1].frame
    assert np.array_equal(*(env.action_masks() for env in envs))


@given(st.integers(0, 10**9), st.integers(1, 7))
def test_the_least_deadline_is_met_and_nothing_below_it(seed, users):
    frame, every = drawn_frame(np.random.default_rng(seed), users), all_schedules(users)
    least = ENERGY_BINARY.facts(frame)["minimum_deadline"]
    assert least == pytest.approx(
        mec_gym.allocate_energy_binary(frame, every).delay.min(), 1e-12, 0
    )
    for deadline in (least, least * (1 - 1e-12)) if least else ():
        tight = frame.replace(deadline=deadline)
        must = ENERGY_BINARY.observe_frame(tight).reshape(users, -1)[:, -2] > 0
        outcome = ENERGY_BINARY.solve_frame(tight, must)[1]
        assert outcome[3] == outcome[4] == (deadline == least)
        assert (ENERGY_BINARY.solve_frame(tight, every)[1][:, 4] == outcome[4]).all()


def test_a_frame_that_needs_a_split_task_is_infeasible_and_says_so():
    frame = TWO.replace(deadline=0.019)
    assert mec_gym.allocate_energy(frame, [1, 1]).feasible
    with pytest.warns(InfeasibleFrameWarning, match="T_min is 20 ms"):
        info = step(ENERGY, frame, [1, 1])
    assert (info["reward"], info["frame_feasible"]) == (0, False)


@pytest.mark.parametrize(
    ("env_id", "action", "message"),
    [
        *((env_id, [0, np.nan], r"action\[1\] is nan") for env_id in IDS),
        *((env_id, [0.3, 1], r"only zeros and ones, but action\[0\] is 0.3") for env_id in IDS[:2]),
        (RATIO, [0.5], "must have shape"),
    ],
)
def test_a_wrong_action_is_refused(env_id, action, message):
    with pytest.raises(ValueError, match=message):
        step(env_id, TWO, action)


@pytest.mark.parametrize("env_id", IDS[1:])
def test_a_deadline_is_refused_on_a_delay_id(env_id):
    with pytest.raises(ValueError, match=r"'deadline'.*lasts until all tasks are done"):
        gym.make(env_id, deadline=0.03)


def test_a_ratio_is_drawn_as_a_timeline_of_its_own_bits():
    env = gym.make(RATIO, num_users=2, render_mode="ansi")
    env.reset(options={"frame": TWO})
    env.step([0.5, 0.25])
    title, first, second, _ = env.render().splitlines()
    assert "2 of 2 users" in title and "delay 25 ms" in title
    assert "50.0 kbit" in first and first.count("=") == second.count("=") in (17, 18)


def test_a_subclass_and_a_utility_keep_the_shares(own_ids):
    class Wider(DelayRatio):
        name, env_ids, action = "wider", {"Wider-v0": {"scenario": "cell"}}, Shares()

    def quick(frame, shares):
        return -mec_gym.allocate_delay_ratio(frame, shares).delay

    mec_gym.register_problem(Wider())
    assert step("Wider-v0", TWO, [0.5, 0])["reward"] == pytest.approx(0.425)
    assert step(RATIO, TWO, [0.5, 0], utility=quick)["reward"] == pytest.approx(-0.025)


@pytest.mark.parametrize("base", [DELAY_BINARY, DELAY_RATIO], ids=lambda each: each.name)
def test_a_subclass_of_the_kind_of_action_needs_no_judge(own_ids, base):
    class OwnKind(type(base.solved_action)):
        pass

    class Own(type(base)):
        name, env_ids, action = "own", {"Own-v0": {"scenario": "cell"}}, OwnKind()

    mec_gym.register_problem(Own())
    env = gym.make("Own-v0", num_users=2, render_mode="ansi")
    env.reset(options={"frame": TWO})
    assert env.step([1, 0])[1] == pytest.approx(0.65) and "delay 20 ms" in env.render()


@pytest.mark.parametrize("objective", ["energy_binary", "Delay-Binary", "delay_ratio"])
def test_solve_takes_them(cli, objective):
    flags = ["solve", USERS, "--objective", objective]
    found = json.loads(cli(*flags, "--json").out)
    problem = mec_gym.problems.PROBLEMS[objective.lower().replace("-", "_")]
    frame = mec_gym.files.users.read_users(
        USERS, problem.fields, None, mec_gym.model.frame.DEFAULTS | problem.field_defaults
    ).frame
    best = getattr(baselines, f"optimal_{problem.name}")(frame)
    assert found["proved"] and found["bits"] == pytest.approx(best * frame.task_bits)
    assert "(optimum)" in cli(*flags, "--plot", "frame.png").out


def test_whole_tasks_never_beat_ratios():
    frames = frames_of(DELAY, 200)
    assert (
        baselines.search_delay_binary(frames).objective
        >= baselines.search_delay_ratio(frames).objective - 1e-12
    ).all()
