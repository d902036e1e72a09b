"""`sharing` and `max_vms` in frames, envs, scenarios, commands and results."""

import copy
import csv
import json
import pickle
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from own_problems import SHORT, Updates, register
from reference import IDS_WITH_VMS, TASK_IDS, frames_of

import mec_gym
from mec_gym import Frame, Scenario, baselines
from mec_gym.envs.registry import config_of
from mec_gym.problems import Field, Keyword, Rate, Step
from mec_gym.scenarios import (
    Speeds,
    load_scenario,
    scenario_from_json,
    scenario_to_json,
)

CURVE = Speeds([10, 8, 8, 5])
LINKS = {"uplink_rate": [1e8] * 3, "downlink_rate": 2e8, "output_ratio": 0.1, "service_rate": 1e7}
USERS = Path(__file__).parents[1] / "examples/users.csv"
RATE = "MecRateCell-v0"


@pytest.fixture
def table(tmp_path):
    (tmp_path / "speeds.csv").write_text("vms,speed\n1,1\n2,0.8\n3,0.8\n4,0.5\n")
    return tmp_path / "speeds.csv"


def first_frame(env_id=RATE, **keywords):
    env = gym.make(env_id, **keywords)
    env.reset(seed=0)
    return env.unwrapped.frame


@pytest.mark.parametrize(
    ("keywords", "slowdowns", "shown"),
    [
        ({"degradation": 1}, [1, 1, 2, 4, 8, 16, 32], 1),
        ({"sharing": "Linear", "degradation": 0.5}, [1, 1, 1.5, 2, 2.5, 3, 3.5], 0.5),
        ({"sharing": "equal"}, [1, 1, 2, 3, 4, 5, 6], 1),
        ({"sharing": CURVE}, [1, 1, 1.25, 1.25, 2, 2.5, 3], CURVE.fit().degradation),
        ({"sharing": "equal", "max_vms": 4}, [1, 1, 2, 3, 4, np.inf, np.inf], 1),
        ({"degradation": 0, "max_vms": 5}, [1, 1, 1, 1, 1, 1, np.inf], 0),
    ],
)
def test_each_models_slowdown_by_hand(keywords, slowdowns, shown):
    frame = Frame(**LINKS, **keywords)
    assert frame.slowdown(np.arange(7)) == pytest.approx(slowdowns)
    assert frame.degradation == shown
    for same in (Frame(**frame.as_dict()), frame.replace(), pickle.loads(pickle.dumps(frame))):
        assert same == frame and same.slowdown(6) == frame.slowdown(6)
    assert frame != Frame(**LINKS, degradation=shown, max_vms=99)
    env = gym.make(RATE, **keywords)
    seen = env.reset(seed=0)[0].reshape(10, -1)[:, env.unwrapped.feature_names.index("degradation")]
    assert 0.1 * 10.0**seen == pytest.approx(shown, rel=1e-5, abs=1e-6)


def test_one_model_holds_for_a_batch_and_its_parts():
    frames = frames_of(RATE, 2, sharing="linear", max_vms=3).replace(degradation=[0.5, 1])
    assert frames.slowdown(3).tolist() == [2, 3]
    assert (frames[1].slowdown(3), frames[1].sharing, frames[1].max_vms) == (3, "linear", 3)
    assert frames.replace(sharing="equal", max_vms=None).slowdown(4).tolist() == [4, 4]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sharing": "equal", "degradation": 0.1}, "degradation would have no effect"),
        ({"sharing": CURVE, "degradation": 0.1}, "degradation would have no effect"),
        ({"sharing": [1, 0.9]}, "Speeds"),
        ({"sharing": np.array([1, 0.9])}, "Speeds"),
        ({"sharing": 0.9}, "Speeds"),
        ({"sharing": "equl"}, "equal"),
        ({"sharing": "missing.csv"}, "missing.csv"),
        ({"sharing": "Speeds([1, x])"}, "must list numbers"),
        ({"max_vms": 0}, "max_vms"),
        ({"max_vms": 2.5}, "max_vms"),
    ],
)
def test_a_bad_model_is_refused_everywhere(keywords, message):
    for make in (first_frame, partial(Scenario, **LINKS), partial(Frame, **LINKS)):
        with pytest.raises((ValueError, OSError), match=message):
            make(**keywords)


@pytest.mark.parametrize("values", [[], [1, -1], [1, 0], [1, 2], [1, np.nan], [[1]], "fast", 1])
def test_bad_speeds_are_refused(values):
    with pytest.raises(ValueError, match="Speeds"):
        Speeds(values)


def test_a_bare_list_is_no_axis():
    with pytest.raises(ValueError, match="Speeds"):
        mec_gym.benchmark("greedy", RATE, sharing=[1, 0.9], **SHORT)


@pytest.mark.parametrize("env_id", IDS_WITH_VMS)
def test_a_curve_that_equals_the_papers_formula_plays_the_same(env_id):
    users = config_of(env_id).num_users
    curve, steps = Speeds(1.3 ** -np.arange(users)), []
    for keywords in ({"degradation": 0.3}, {"sharing": curve}, {"sharing": "equal"}):
        keywords.setdefault("sharing", "interference")
        env = gym.make_vec(env_id, 5, **keywords)
        env.reset(seed=0)
        env.action_space.seed(0)
        played = [env.step(env.action_space.sample())[:2] for _ in range(8)]
        steps.append(np.concatenate([np.ravel(each) for step in played for each in step]))
    assert steps[1] == pytest.approx(steps[0], rel=1e-5, abs=1e-6)
    assert steps[2] != pytest.approx(steps[0], rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("env_id", [each for each in IDS_WITH_VMS if each not in TASK_IDS])
def test_nothing_is_offloaded_to_a_server_that_is_asked_for_too_many(env_id):
    env = gym.make(env_id, max_vms=2, render_mode="ansi")
    env.reset(seed=0)
    for _ in range(3):
        info = env.step(np.ones(env.action_space.shape, int))[4]
        assert not info["bits"].any()
    assert "Network" in env_id or "over max_vms = 2" in env.render()


def test_over_the_cap_users_compute_locally():
    frame = frames_of("MecDelayCell-v0", 1, max_vms=2)[0].replace(deadline=100)
    nobody, everyone = np.zeros(10), np.ones(10)
    for allocate in (mec_gym.allocate_energy, mec_gym.allocate_delay):
        assert allocate(frame, everyone).objective == allocate(frame, nobody).objective < np.inf


def test_an_ids_own_degradation_is_not_refused(own_ids):
    mec_gym.register("Slow-v0", base=RATE, degradation=0.3)
    assert first_frame("Slow-v0", sharing="equal").degradation == 1
    assert first_frame("Slow-v0", sharing="linear").degradation == 0.3
    with pytest.raises(ValueError, match="no effect"):
        gym.make("Slow-v0", sharing="equal", degradation=0.3)
    mec_gym.register("Fair-v0", base="Slow-v0", sharing="equal")
    assert first_frame("Fair-v0").slowdown(3) == 3


def test_the_model_changes_on_a_running_env_and_d_comes_back():
    env = gym.make(RATE, degradation=0.5)
    for sharing, slowdown in (("equal", 3), (CURVE, 1.25), ("linear", 2)):
        env.set_wrapper_attr("sharing", sharing)
        for same in (env, copy.deepcopy(env), gym.make(env.spec)):
            same.reset(seed=0)
            assert same.unwrapped.frame.slowdown(3) == slowdown


def test_a_file_is_read_once_and_stored_whole(table):
    env = gym.make(RATE, sharing=table)
    table.unlink()
    env.set_wrapper_attr("deadline", 0.05)
    again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    again.reset(seed=0)
    assert again.unwrapped.frame.slowdown(4) == 2


def test_a_given_frame_cannot_bring_another_model():
    frame, env = first_frame(), gym.make(RATE, sharing="equal")
    env.reset(options={"frame": frame})
    assert env.unwrapped.frame == frame.replace(sharing="equal")
    with pytest.raises(ValueError, match="has max_vms = 2, but the env has None"):
        env.reset(options={"frame": frame.replace(max_vms=2)})


@pytest.mark.parametrize("base", ["cell", "network"])
@pytest.mark.parametrize(
    "value", ['"speeds.csv"', "[10, 8, 8, 5]", '{ file = "speeds.csv", speed = "Speed" }']
)
def test_a_scenario_file_sets_the_model_and_keywords_win(table, base, value):
    path, env_id = table.with_name("s.toml"), RATE if base == "cell" else "MecNetwork-v0"
    path.write_text(f'base = "{base}"\nsharing = {value}\nmax_vms = 4\n')
    for scenario in (path, scenario_from_json(scenario_to_json(load_scenario(path)))):
        frame = first_frame(env_id, scenario=scenario)
        assert [np.max(frame.slowdown(vms)) for vms in (4, 5)] == [2, np.inf]
    frame = first_frame(env_id, scenario=path, sharing="linear", degradation=2, max_vms=5)
    assert np.max(frame.slowdown(5)) == 9
    with pytest.raises(ValueError, match="no effect"):
        gym.make(env_id, scenario=path, degradation=0.2)


@pytest.mark.parametrize("order", [1, -1])
def test_a_scenario_file_cannot_give_an_unused_degradation(tmp_path, order):
    lines = ["degradation = 0.2", 'sharing = "equal"']
    (tmp_path / "s.toml").write_text("\n".join(lines[::order]))
    with pytest.raises(ValueError, match="no effect"):
        load_scenario(tmp_path / "s.toml")


def test_a_subclass_with_its_own_solve_must_opt_in(own_ids):
    def solve(self, program, rows, schedules):
        return Rate.solve(self, program, rows, schedules)

    for keywords in ({"sharing": "equal"}, {"max_vms": 2}):
        for env_id in (register(Rate, "solved", solve=solve), register(Updates)):
            with pytest.raises((TypeError, ValueError), match="supports_sharing = True"):
                gym.make(env_id, **keywords)
    problem = config_of("Solved-v0").problem
    with pytest.raises(ValueError, match="This frame sets sharing"):
        problem.allocate(Frame(**LINKS, sharing="equal"), [1, 1, 1])
    for members in ({}, {"solve": solve, "supports_sharing": True}):
        env, built_in = (
            gym.make(each, sharing="equal", num_users=4)
            for each in (register(Rate, "willing", **members), RATE)
        )
        env.reset(seed=0), built_in.reset(seed=0)
        assert env.step([1] * 4)[1] == built_in.step([1] * 4)[1]


def test_a_problem_from_scratch_may_ask_for_the_slowdown(own_ids):
    def judge(self, config, block, rows, state, actions):
        vms = actions.sum(-1)
        return Step.of(vms / block.frames_at(rows, state).slowdown(vms), senders=vms)

    env_id = register(Updates, judge=judge, supports_sharing=True)
    env = gym.make(env_id, sharing=CURVE)
    env.reset(seed=0)
    assert env.step([1] * 4)[1] == 2
    result = mec_gym.evaluate("offload_all", env_id, sharing=CURVE, **SHORT)
    assert result.score == pytest.approx(2 / 2.4)  # three VMs are best


def test_a_users_own_keyword_of_the_same_name_stays_theirs(own_ids):
    own = Keyword("max_vms", 1, "Mine.", kind=int), Keyword("sharing", 0.5, "Mine.")
    env_id = register(Rate, keywords=(*Rate.keywords, *own))
    env = gym.make(env_id, max_vms=2, sharing=0.1, degradation=0.3)
    env.reset(seed=0)
    assert env.step([1] * 4)[1] > 0
    assert (env.unwrapped.config["max_vms"], env.unwrapped.config["sharing"]) == (2, 0.1)
    result = mec_gym.benchmark("offload_all", env_id, sharing=[0.1, 0.2], degradation=0.3, **SHORT)
    assert [row["sharing"] for row in result.rows() if row["policy"] == "offload_all"] == [0.1, 0.2]


def test_a_users_own_field_named_slowdown_stays_theirs(own_ids):
    env_id = register(Rate, own_fields=(Field("slowdown", 2.0),))
    assert first_frame(env_id).slowdown.tolist() == [2] * 4


@pytest.mark.filterwarnings("ignore:.*play the bare env")
def test_a_parameter_of_wrap_of_the_same_name_stays_the_wrappers():
    asked = []

    def wrap(env, max_vms):
        asked.append((max_vms, env.unwrapped.config.server.max_vms))
        return env

    mec_gym.benchmark("offload_all", RATE, wrap=wrap, max_vms=[2, 3], **SHORT)
    assert set(asked) == {(2, None), (3, None)}


def test_a_utility_is_scored_under_the_model():
    def rate(frame, schedule):
        return mec_gym.allocate_rate(frame, schedule).objective

    keywords = {"sharing": CURVE, "max_vms": 3, "num_users": 5} | SHORT
    own = mec_gym.evaluate("greedy", RATE, utility=rate, **keywords)
    assert own.score == pytest.approx(mec_gym.evaluate("greedy", RATE, **keywords).score)


def test_a_benchmark_over_the_models_from_the_command_line(cli, table):
    models = f"linear,equal,{table.name},Speeds([2, 1])"
    short = ("--episodes", 2, "--episode-length", 4, "--env", RATE, "--out", "paper")
    out = cli("benchmark", "greedy", "--sharing", models, "--degradation", 0.5, *short).out
    assert all(name in out for name in ("linear", "equal", "speeds.csv", "Speeds([2, 1])"))
    with open("paper/results.csv", newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["policy"] == "greedy_rate"]
    table.unlink()
    for row, keywords in zip(rows, ({"degradation": 0.5}, {}, {}, {}), strict=True):
        sharing = row["speeds"] or row["sharing"]
        alone = mec_gym.evaluate("greedy", RATE, sharing=sharing, **keywords, **SHORT)
        assert float(row["score"]) == pytest.approx(alone.score)
    flags = ("--sharing", "equal,Speeds([2, 1])", "--degradation", 0.5)
    assert "no effect" in cli("benchmark", "greedy", *flags, code=1).err


@pytest.mark.parametrize(
    "axes",
    [
        {"max_vms": [2, 4, None]},
        {"sharing": ["linear", "equal", CURVE], "degradation": [0.1, 0.3]},
        {"sharing": [Speeds([1] * 9), Speeds([1] * 8 + [0.5])], "num_users": [3, 9]},
    ],
)
def test_each_point_of_an_axis_has_a_name_and_a_place_in_the_files(tmp_path, axes):
    result = mec_gym.benchmark("greedy", RATE, **axes, **SHORT)
    result.save(tmp_path / "out")
    labels = [result.setting_label(outcome) for outcome in result.outcomes]
    assert len(set(labels)) == len(labels) == np.prod([len(each) for each in axes.values()])


def test_results_and_exports_store_a_file_whole(cli, table):
    flags = ("--sharing", table, "--max-vms", 3, "--episodes", 1, "--episode-length", 3)
    stored = json.loads(cli("evaluate", "greedy", *flags, "--json").out)
    cli("export", "--out", "frames.npz", *flags)
    solved = json.loads(cli("solve", USERS, *flags[:4], "--json").out)
    table.unlink()
    arrays = np.load("frames.npz")
    for kept in (stored, solved, arrays, json.loads(str(arrays["env_keywords"]))):
        frame = Frame(**LINKS, sharing=kept["sharing"], max_vms=kept["max_vms"])
        assert frame.slowdown([2, 3, 4]).tolist() == [1.25, 1.25, np.inf]
    assert (arrays["optimal_schedule"].sum(-1) <= 3).all()


@pytest.mark.parametrize("objective", ["rate", "energy", "delay"])
def test_solve_follows_the_model(cli, objective):
    def solved(*flags):
        return json.loads(cli("solve", USERS, "--objective", objective, "--json", *flags).out)

    equal, linear = solved("--sharing", "equal"), solved("--sharing", "linear", "--degradation", 1)
    assert equal["heuristics"] == linear["heuristics"] != solved("--degradation", 1)["heuristics"]
    assert "no effect" in cli("solve", USERS, "--sharing", "equal", "--degradation", 1, code=1).err


def test_the_timeline_shows_each_vm_at_its_slowed_speed():
    frame = Frame(**LINKS, sharing=CURVE)
    env = gym.make(RATE, num_users=3, sharing=CURVE, render_mode="ansi")
    paper = gym.make(RATE, num_users=3, degradation=1.25**0.5 - 1, render_mode="ansi")
    env.reset(options={"frame": frame})
    paper.reset(options={"frame": Frame(**LINKS, degradation=1.25**0.5 - 1)})
    env.step([1, 1, 1]), paper.step([1, 1, 1])
    assert env.render() == paper.render()


def test_a_vector_env_in_shards_keeps_the_model(monkeypatch):
    whole = frames_of(RATE, 7, sharing=CURVE, max_vms=3)
    monkeypatch.setattr("mec_gym.envs.shards._SHARD_SIZE", 20)
    assert frames_of(RATE, 7, sharing=CURVE, max_vms=3) == whole


def test_the_network_is_scored_against_the_bound_of_its_own_model():
    # With one slot and free starts, the best slot reaches the bound.
    short = {"episodes": 3, "episode_length": 1, "start_cost": 0, "num_users": 5}
    result = mec_gym.evaluate("myopic_network", "MecNetwork-v0", sharing=CURVE, max_vms=1, **short)
    assert result.score == pytest.approx(1)


def test_the_planner_obeys_the_cap():
    env = gym.make("MecNetwork-v0", max_vms=1, start_cost=1e6)
    observation, _ = env.reset(seed=0)
    placement = baselines.forecast(env.unwrapped.frame, observation, env.unwrapped.config)
    assert np.bincount(placement, minlength=4)[1:].max() == 1
