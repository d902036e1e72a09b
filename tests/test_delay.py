"""The delay problem: the cost of a set, its envs, its command and its plot."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    airtime,
    all_schedules,
    frames_of,
    highs_delay,
    local_times,
    objective_of,
    vm_speed,
    wild_frame,
)

import mec_gym
from mec_gym import Frame, allocate_delay, allocate_energy
from mec_gym.agents import new_settings
from mec_gym.files.users import read_users
from mec_gym.problems import ENERGY
from mec_gym.scenarios import CELL, LogUniform

ID, SHORT = "MecDelayCell-v0", {"episodes": 2, "episode_length": 5}
USERS = Path(__file__).parents[1] / "examples" / "users.csv"
WEIGHTS = st.sampled_from([0, 0, 0.1, 0.5, 0.8, 0.97, 1, 1])


def simple(**changes):
    """A task of 10 ms on the CPU and 1 mJ, or of 1 ms on the link and 0.1 mJ, and 4 ms on a VM."""
    links = {"uplink_rate": 1e8, "downlink_rate": 1e8, "output_ratio": 0, "service_rate": 2.5e7}
    task = {"task_bits": 1e5, "cycles_per_bit": 100, "cpu_frequency": 1e9}
    return Frame(**links | task | changes)


def parts(allocation):
    return allocation.objective, allocation.delay, allocation.energy


@pytest.mark.slow
@given(
    st.integers(0, 2**32),
    st.sampled_from([1, 2, 4, 7, 12, 30, 90]),
    st.sampled_from([0.3, 1, 3]),
    WEIGHTS,
)
def test_agrees_with_highs(seed, num_users, decades, weight):
    """Wild frames have ties, users without a task, dead links and d = 0 among them."""
    rng = np.random.default_rng(seed)
    frame = wild_frame(rng, num_users, decades).replace(energy_weight=weight)
    if num_users > 12:
        frame = frame.replace(degradation=frame.degradation / 20)
    schedule = rng.random(num_users) < rng.choice([0.4, 0.8, 1])
    best = allocate_delay(frame, schedule)
    assert parts(best) == pytest.approx(highs_delay(frame, schedule), rel=1e-7, abs=1e-15)

    bits, sent = best.bits, best.bits > 0
    assert best.feasible and not bits[~schedule].any() and (bits <= frame.task_bits).all()
    assert (bits <= vm_speed(frame, schedule) * best.compute_time * (1 + 1e-11)).all()
    on_server = airtime(frame)[sent] @ bits[sent] + best.compute_time
    on_cpus = local_times(frame.replace(task_bits=frame.task_bits - bits))
    assert max(on_server, on_cpus.max()) == pytest.approx(best.delay, rel=1e-9)
    assert best.energy == pytest.approx(objective_of("energy", frame, bits), rel=1e-11)


@pytest.mark.parametrize(
    ("weight", "expected"),
    [
        # Both parts end together where 10 (1 - s) = 5 s, so a share s of 2/3 is sent.
        (0, (1 / 3, 10 / 3e3, 0.4e-3)),
        (0.2, (0.8 / 3 + 0.2 * 0.4, 10 / 3e3, 0.4e-3)),
        # More adds 0.5 of the delay for 0.9 of the energy, which pays from b = 5/14 on.
        (0.5, (0.3, 5e-3, 0.1e-3)),
        (1, (0.1, 5e-3, 0.1e-3)),
    ],
)
def test_one_user_by_hand(weight, expected):
    assert parts(allocate_delay(simple(energy_weight=weight), [1])) == pytest.approx(expected)
    assert parts(allocate_delay(simple(energy_weight=weight), [0])) == (1, 0.01, 1e-3)


def test_it_is_the_energy_problem_at_its_delay_whatever_the_deadline():
    frames = frames_of(ID, 300, energy_weight=0.8)
    schedules = mec_gym.baselines.random_schedule(frames, 0)
    best = allocate_delay(frames, schedules)
    fixed = allocate_energy(frames.replace(deadline=best.delay * (1 + 1e-12)), schedules)
    assert fixed.objective == pytest.approx(best.energy, rel=1e-7)
    assert (allocate_delay(frames.replace(deadline=1e-9), schedules).bits == best.bits).all()


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"task_bits": 0}, (1, 0, 0)),
        ({"cycles_per_bit": 0}, (1, 0, 0)),
        ({"task_bits": [1e5, 0], "cpu_frequency": [1e9, 0], "degradation": 0}, (0.3, 5e-3, 1e-4)),
        ({"weight": 0}, (0.5 / 3 + 0.5, 10 / 3e3, 0)),
        ({"capacitance": 0}, (1, 0.01, 0)),  # any upload would be infinitely dear
        ({"capacitance": 0, "energy_weight": 0}, (1 / 3, 10 / 3e3, 0.2e-3 / 3)),
        ({"weight": np.ones(9), "degradation": 1e40, "energy_weight": 1}, (1, 0.01, 9e-3)),
    ],
)
def test_frames_without_work_or_energy_or_speed(changes, expected):
    frame = simple(**changes)
    assert parts(allocate_delay(frame, np.ones(frame.shape))) == pytest.approx(expected)
    env = gym.make(ID, num_users=frame.num_users, render_mode="ansi")
    assert env.reset(options={"frame": frame})[0] in env.observation_space
    assert env.step(np.ones(frame.shape))[1] == pytest.approx(1 - expected[0])
    assert f"| delay {expected[1] * 1e3:g} ms" in env.render()


@pytest.mark.parametrize("weight", [0, 0.5, 1])
def test_a_slowdown_near_the_end_of_the_floats_gives_a_finite_cost(weight):
    frame = frames_of(ID, 1, num_users=3, energy_weight=weight)[0]
    for slowdown_per_vm in np.geomspace(1e148, 1e155, 200):
        slow = frame.replace(degradation=slowdown_per_vm, service_rate=1e6)
        best = allocate_delay(slow, all_schedules(3))
        assert np.isfinite(parts(best)).all() and (best.objective <= 1).all()
        found = mec_gym.baselines.search_delay(slow, time_limit=None).objective
        assert best.objective.min() <= found <= best.objective[all_schedules(3).sum(1) < 3].min()


def test_a_step_gives_one_less_the_cost_and_masks_nothing():
    env = gym.make(ID, energy_weight=0.7)
    assert {"delay", "energy"} < env.reset(seed=0)[1].keys() and env.action_masks().all()
    frame, action = env.unwrapped.frame, np.arange(10) % 3 > 0
    _, reward, _, _, info = env.step(action)
    cost, delay, energy = highs_delay(frame, action)
    assert frame.energy_weight == 0.7 and reward == pytest.approx(1 - cost)
    assert (info["objective"], info["delay"], info["energy"]) == pytest.approx(
        (cost, delay, energy)
    )


def test_the_observation_is_enough_to_tell_every_sets_cost():
    env = gym.make(ID, num_users=5, energy_weight=0.6)
    seen = dict(zip(env.feature_names, env.reset(seed=3)[0].reshape(5, -1).T, strict=True))
    real = {
        name: scale * 10.0 ** seen[name].astype(float) if scale else seen[name]
        for name, scale in env.config.problem.features
    }
    saving = real["energy_difference"] * (2 * real["saves_energy"] - 1)
    pace = real["task_bits"] / real["local_time"]
    twin = Frame(
        uplink_rate=1 / real["airtime"],
        downlink_rate=1,
        output_ratio=0,
        service_rate=real["service_rate"],
        task_bits=real["task_bits"],
        cycles_per_bit=1,
        cpu_frequency=pace,
        capacitance=real["local_energy"] / pace**2,
        transmit_power=(real["local_energy"] - saving) / real["airtime"],
        degradation=real["degradation"][0],
        energy_weight=real["energy_weight"][0],
    )
    ours, theirs = (allocate_delay(each, all_schedules(5)) for each in (env.frame, twin))
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-5)
    assert real["local_delay"] == pytest.approx(real["local_time"].max(), rel=1e-5)


class Weighing:
    def __init__(self, weight):
        self.weight = weight

    def sample(self, rng, num_users):
        return simple(energy_weight=self.weight)


@pytest.mark.parametrize(
    ("own", "keyword", "used"), [(None, None, 0.5), (0.9, None, 0.9), (None, 0, 0), (0.9, 0, 0)]
)
def test_the_weight_comes_from_the_keyword_or_else_the_sampler(own, keyword, used):
    env = gym.make(ID, scenario=Weighing(own), num_users=1, energy_weight=keyword)
    env.reset()
    assert env.unwrapped.frame.energy_weight == used
    env.reset(options={"frame": simple()})
    assert env.unwrapped.frame.energy_weight == used
    options = {"scenario": Weighing(own), "num_users": 1, "energy_weight": keyword}
    (row,) = mec_gym.benchmark("all", ID, **options, **SHORT).rows()
    assert (row["energy_weight"], row["degradation"]) == (keyword, None)


def test_a_scenarios_deadline_is_not_used():
    drawn = CELL.replace(deadline=LogUniform(1e-3, 1))
    assert frames_of(ID, 3, scenario=drawn) == frames_of(ID, 3)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: gym.make(ID, energy_weight=1.5), "energy_weight must be between 0 and 1"),
        (lambda: gym.make(ID, energy_weight=-0.1), "energy_weight"),
        (lambda: gym.make(ID, energy_weight=np.nan), "energy_weight"),
        (lambda: simple(energy_weight=1.5), "energy_weight must be between 0 and 1"),
        (lambda: simple(weight=[1, 1], energy_weight=[0, 1]), "one number per frame"),
        (lambda: gym.make(ID, deadline=0.05), "'deadline': a frame .* lasts until all tasks"),
        (lambda: gym.make("MecEnergy-v0", energy_weight=0), "keyword of MecDelay-v0"),
        (lambda: CELL.replace(energy_weight=0), "a keyword of the env"),
        (lambda: new_settings(ID, ranges={"deadline": "1ms:1s"}), "lasts until all tasks"),
        (lambda: new_settings("MecRate-v0", ranges={"energy_weight": "0:1"}), "of MecDelay-v0"),
        (lambda: gym.make(ID, cpu_frequency=0), "User 0, .* a task but no CPU"),
        (lambda: allocate_delay(simple(cpu_frequency=[1e9, 0]), [1, 1]), "User 1, .* no CPU"),
        (lambda: allocate_delay(frames_of("MecRate-v0", 1), np.ones(10)), "needs a frame with"),
    ],
)
def test_bad_input_names_its_cause(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()


def test_a_refused_first_frame_leaves_the_episode_as_it_was():
    env = gym.make(ID, num_users=1)
    env.reset(seed=0)
    before = env.unwrapped.frame
    with pytest.raises(ValueError, match="no CPU"):
        env.reset(options={"frame": simple(cpu_frequency=0)})
    assert env.unwrapped.frame == before


def test_a_utility_sees_the_weight():
    def soonest(frame, schedule):
        return -allocate_delay(frame, schedule).delay

    results = mec_gym.compare(["slowest_first"], ID, utility=soonest, energy_weight=0, **SHORT)
    assert results["slowest_first"].metrics["regret"].mean == pytest.approx(0, abs=1e-15)


def test_solve(cli):
    command = ("solve", USERS, "--objective", "delay")
    result = json.loads(cli(*command, "--energy-weight", "80%", "--json").out)
    frame = read_users(USERS, ENERGY.fields).frame.replace(energy_weight=0.8)
    expected = min(highs_delay(frame, schedule) for schedule in all_schedules(6))
    assert (result["objective"], result["delay"], result["energy"]) == pytest.approx(expected)
    assert result["energy_weight"] == 0.8 and "deadline" not in result

    header, *rows = USERS.read_text().splitlines()
    lines = [f"{header},Energy Weight,deadline", *(f"{row},0.8,1" for row in rows)]
    Path("own.csv").write_text("\n".join(lines))
    from_file = json.loads(cli("solve", "own.csv", "--objective", "delay", "--json").out)
    assert (from_file["bits"], from_file["ignored_columns"]) == (result["bits"], ["deadline"])

    assert "energy_weight = 0.5" in " ".join(cli(*command, "--plot", "delay.png").out.split())
    assert "lasts until" in cli(*command, "--deadline", "1s", code=1).err
    assert "between 0 and 1" in cli(*command, "--energy-weight", 2, code=1).err
    assert "MecDelay-v0" in cli("solve", USERS, "--energy-weight", 0.5, code=1).err


def test_solve_leaves_out_the_rules_that_refuse_its_size(cli):
    header, *rows = USERS.read_text().splitlines()
    Path("many.csv").write_text("\n".join([header, *rows * 400]))
    result = json.loads(cli("solve", "many.csv", "--objective", "delay", "--json").out)
    assert result["proved"] and list(result["heuristics"]) == ["offload_all", "all_local"]


def test_the_two_ends_of_the_weight_are_a_list_and_a_file_cannot_set_it(cli):
    command = ("benchmark", "all", "--env", ID, "--episodes", 1, "--episode-length", 1)
    content = json.loads(cli(*command, "--energy-weight", "0,1", "--json").out)
    assert [each["env_keywords"]["energy_weight"] for each in content["settings"]] == [0, 1]
    Path("own.toml").write_text("energy_weight = 0.9")
    assert "keyword of the env" in cli(*command, "--scenario", "own.toml", code=1).err


@pytest.mark.slow
def test_a_benchmark_over_the_weight_draws_the_trade_off(tmp_path):
    weights, policies = [0.9, 0, 0.5], ["optimal", "all_local"]
    results = mec_gym.benchmark(policies, ID, energy_weight=weights, num_users=[3, 6], **SHORT)
    figure = results.plot("trade_off")
    assert "From left to right, b = 0, 0.5, 0.9." in figure.caption
    for axes, users in zip(figure.axes, (3, 6), strict=True):
        for line, policy in zip(axes.lines, policies, strict=True):
            scored = [
                mec_gym.evaluate(policy, ID, energy_weight=b, num_users=users, **SHORT).metrics
                for b in sorted(weights)
            ]
            means = [[1e3 * each[name].mean for name in ("delay", "energy")] for each in scored]
            assert line.get_xydata() == pytest.approx(np.array(means))
    results.save(tmp_path)
    assert {each.name for each in tmp_path.glob("trade_off.*")} == {
        "trade_off.png",
        "trade_off.pdf",
        "trade_off.tex",
    }

    single = mec_gym.benchmark(policies, ID, **SHORT)
    with pytest.raises(ValueError, match="several values of energy_weight"):
        single.plot("trade_off")
    single.save(tmp_path, overwrite=True)
    assert not list(tmp_path.glob("trade_off.*"))
