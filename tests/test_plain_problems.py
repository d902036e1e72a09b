"""Problems without the linear program: `Step.of`, their metrics and their errors."""

import copy
import json
import pickle
import pydoc
import re
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from own_problems import BASES, SHORT, Updates, best_updates, register, scored_frames

import mec_gym
from mec_gym import agents
from mec_gym.problems import (
    Choices,
    Delay,
    Feature,
    Field,
    Keyword,
    Metric,
    Problem,
    Queue,
    Rate,
    Servers,
    Shares,
    Step,
)
from mec_gym.problems.keywords import SHARED

pytestmark = pytest.mark.usefixtures("own_ids")
COST = Metric("objective", "J", higher_is_better=False)


def judging(function):
    """A `judge` from a function of the frames and the actions."""

    def judge(self, config, block, rows, state, actions):
        return function(block.frames_at(rows, state), actions)

    return judge


def first_step(env_id, action=(1, 0, 1, 1), **keywords):
    env = gym.make(env_id, **keywords)
    env.reset(seed=0)
    return env.frame, *env.step(np.array(action))


def test_the_example_steps_and_is_scored_against_its_optimum():
    mec_gym.register_problem(Updates())
    check_env(gym.make("Updates-v0"))
    frame, _, reward, _, _, info = first_step("Updates-v0", num_users=4)
    assert reward == pytest.approx(frame.success[[0, 2, 3]].sum() / 3**0.5)
    assert info == {"objective": reward, "feasible": True, "senders": 3}
    assert frame.uplink_rate is None and frame.service_rate is None
    success = np.array([frame.success for frame in scored_frames("Updates-v0")])
    results = mec_gym.compare(None, "Updates-v0", **SHORT)
    assert results["optimal"].per_frame["objective"] == pytest.approx(best_updates(success))
    everyone = results["offload_all"]
    assert everyone.score == pytest.approx((success.sum(1) / 6**0.5 / best_updates(success)).mean())
    assert everyone.metrics["senders"].mean == 6
    assert re.search(r"updates +senders +share of optimum", str(results))
    assert np.isnan(everyone.metrics["fairness"].mean) and "fairness is left empty" in str(results)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["set-ppo", "reinforce", "droo"])
def test_the_example_is_learned(tmp_path, agent):
    mec_gym.register_problem(Updates())
    keywords = {"success": mec_gym.scenarios.Uniform(0, 1), "episode_length": 20}
    steps = {"set-ppo": 200_000, "reinforce": 30_000, "droo": 3_000}[agent]
    settings = agents.new_settings("Updates-v0", agent, 0, steps, **keywords)
    results = agents.train(settings, tmp_path, episodes=5)
    assert results[agent].score > 0.98 > results["offload_all"].score
    assert agents.load(tmp_path).settings.env_config()["success"] == keywords["success"]


@pytest.mark.parametrize("name", ["degradation", "deadline", "bandwidth", "weight", "load"])
def test_a_keyword_that_would_have_no_effect_is_refused(name):
    for members in ({}, {"keywords": (*Updates.keywords, Keyword("price", 1.0, ""))}):
        with pytest.raises(ValueError, match=name):
            gym.make(register(**members), scenario="cell", **{name: 1e7})


def test_it_may_ask_for_the_fields_of_a_scenario():
    env_id = register(fields=("uplink_rate",), keywords=SHARED)
    own = first_step(env_id, scenario="cell", bandwidth=1e7, deadline=0.02)[0]
    usual = first_step("MecRateCell-v0", num_users=4, bandwidth=1e7)[0]
    assert np.array_equal(own.uplink_rate, usual.uplink_rate) and own.deadline == 0.02
    with pytest.raises(ValueError, match="contain no downlink_rate"):
        gym.make(env_id, scenario="cell", downlink_power_dbm=20)


def test_the_reward_follows_the_direction_also_for_a_subclass():
    def doubled(self, config, block, rows, state, actions):
        step = super(type(self), self).judge(config, block, rows, state, actions)
        return step.valued_at(reward=2 * step.reward)

    cost = gym.make(register(objective=COST)).config.problem
    _, _, reward, _, _, info = first_step("Own-v0")
    assert reward == -info["objective"] < 0
    assert first_step(register(type(cost), "double", judge=doubled))[2] == 2 * reward
    given = judging(lambda frames, actions: Step.of(actions.sum(-1), reward=0.5))
    assert first_step(register(objective=COST, judge=given))[2] == 0.5


def test_a_new_objective_replaces_the_column_of_the_base():
    for members in ({}, {"metrics": (*Rate.metrics, Metric("senders", "senders"))}):
        judge = judging(lambda frames, actions: Step.of(5 - actions.sum(-1), senders=0))
        env_id = register(Rate, objective=COST, judge=judge, **members)
        results = mec_gym.compare(["optimal", "random"], env_id, **SHORT)
        assert results["optimal"].metrics["objective"].mean == 1 > results["random"].score
        assert " J " in str(results) and "Mbit/s" not in str(results)


def test_state_is_carried_and_what_is_left_out_stays():
    def judge(self, config, block, rows, state, actions):
        return Step.of(actions.sum(-1), state={"age": np.where(actions, 0, state["age"] + 1)})

    features = (Feature("age", 1.0), Feature("unused"))
    env = gym.make(env_id := register(judge=judge, carried=("age", "unused"), features=features))
    env.reset(options={"frame": mec_gym.Frame(unused=[0.5] * 4)})
    for action in ([1, 0, 0, 1], [0, 0, 1, 1]):
        seen = env.step(action)[0].reshape(4, 2)
    assert env.frame.age.tolist() == [1, 2, 0, 0] and seen[:, 1].tolist() == [0.5] * 4
    assert seen[1, 0] == pytest.approx(np.log10(2))
    with pytest.raises(ValueError, match="no known optimum"):
        mec_gym.evaluate("optimal", env_id)


def test_infeasible_actions_and_frames():
    def judge(frames, actions):
        allowed = (actions.sum(-1) <= 2) & (frames.success[:, 0] > 0.4)
        return Step.of(np.where(allowed, 3 - actions.sum(-1), np.inf), reward=-1.0 * ~allowed)

    env_id = register(objective=COST, metrics=(COST,), judge=judging(judge))
    hopeless = sum(frame.success[0] <= 0.4 for frame in scored_frames(env_id))
    results = mec_gym.compare(["optimal", "all"], env_id, **SHORT)
    assert 0 < hopeless == results["all"].infeasible_frames
    assert (results["optimal"].score, results["optimal"].metrics["objective"].mean) == (1, 1)
    assert (results["all"].score, results["all"].metrics["infeasible_share"].mean) == (0, 1)


@pytest.mark.filterwarnings("ignore:No schedule can meet")
@pytest.mark.parametrize("base", [Updates, *BASES], ids=lambda base: base.name)
def test_a_metric_is_the_mean_of_its_detail(base):
    def judge(self, config, block, rows, state, actions):
        step = base.judge(self, config, block, rows, state, actions)
        ranks = np.arange(4) + np.zeros((len(rows), 1))
        return step.valued_at(per_env=np.full(len(rows), 7), per_user=ranks, dropped=2 * ranks)

    names = ("per_env", "per_user", "dropped")  # the queue records a total of that last name
    env_id = register(base, judge=judge, metrics=tuple(Metric(name, name) for name in names))
    result = mec_gym.evaluate("random", env_id, **SHORT)
    assert [result.metrics[name].mean for name in names] == [7, 1.5, 3]
    assert result.to_dict()["per_user"] == 1.5 and "per_env" in str(result)
    envs = gym.make_vec(env_id, 3)
    shapes = {name: x.shape for name, x in envs.reset(seed=0)[1].items() if name in names}
    assert shapes == {"per_env": (3,), "per_user": (3, 4), "dropped": (3, 4)}


@pytest.mark.parametrize("base", [Updates, *BASES], ids=lambda base: base.name)
def test_a_metric_that_nothing_gives_is_named(base):
    env_id = register(base, metrics=(*base.metrics, Metric("age", "age")))
    with pytest.raises(ValueError, match=r"declares the metric 'age'.*Step.of\(objective, age="):
        mec_gym.evaluate("all", env_id, **SHORT)


def test_record_and_measure_serve_for_other_metrics():
    def record(self, config, frames, step):
        return Problem.record(self, config, frames, step) | {"squares": step.objective**2}

    def measure(self, values, best):
        ratio = values["objective"].sum(1), values["senders"].sum(1)
        return Problem.measure(self, values, best) | {"per_sender": ratio}

    metrics = (*Updates.metrics, Metric("squares", "squares"))
    result = mec_gym.evaluate("all", register(record=record, measure=measure, metrics=metrics))
    objective = result.per_frame["objective"]
    assert result.metrics["per_sender"].mean == pytest.approx(objective.mean() / 4)
    assert result.metrics["squares"].mean == pytest.approx((objective**2).mean())


@pytest.mark.parametrize(("base", "unknown"), [(Delay, "delay, energy"), (Queue, "delay, drop")])
def test_a_metric_of_the_base_that_judge_does_not_give_is_empty(base, unknown):
    env_id = register(base, judge=judging(lambda frames, actions: Step.of(1 + actions.sum(-1))))
    results = mec_gym.compare(["all"], env_id, **SHORT)
    assert np.isnan(results["all"].metrics["delay"].mean)
    assert f"does not give them: {unknown}" in str(results)
    assert any(unknown in note for note in results.to_dict()["notes"])
    assert first_step(env_id)[-1] == {"objective": 4, "feasible": True}


def test_a_negative_objective_has_a_whole_interval_and_no_made_up_share():
    env_id = register(judge=judging(lambda f, a: Step.of((f.success * a).sum(-1) - 9, senders=0)))
    result = mec_gym.evaluate("all", env_id, episodes=5, episode_length=4)
    mean, low, high = result.metrics["objective"]
    assert low < mean < high < 0 and np.isnan(result.score) and "is negative or 0" in str(result)


@pytest.mark.parametrize(
    ("judge", "message"),
    [
        (lambda f, a: Step.of(a.sum()), r"one number per action, got shape \(\)"),
        (lambda f, a: Step.of(f.success), r"got shape \(1, 4\).*sum\(-1\)"),
        (lambda f, a: Step.of(a.sum(0)), "one objective for each of its 1 action"),
        (lambda f, a: Step.of(a.sum(-1) * np.nan), "objective is NaN"),
        (lambda f, a: Step.of(a.sum(-1) * np.inf), "infinitely good"),
        (lambda f, a: Step.of(a.sum(-1) * -np.inf), "finite penalty"),
        (lambda f, a: Step.of(a.sum(-1), load=a.sum(0)), "load must have a leading axis"),
        (lambda f, a: Step.of(a.sum(-1), state={"age": a}), "'age'.*`carried`"),
        (lambda f, a: a.sum(-1), "must return a Step"),
    ],
)
def test_a_wrong_step_is_named_and_changes_nothing(judge, message):
    with pytest.raises(ValueError, match=message):
        first_step(register(judge=judging(lambda f, a: judge(f, a) if a.any() else idle(a))))


def test_an_infinitely_low_cost_is_refused():
    judge = judging(lambda frames, actions: Step.of(np.full(len(actions), -np.inf), reward=0))
    with pytest.raises(ValueError, match="infinitely good"):
        first_step(register(objective=COST, judge=judge))


def test_valued_at_changes_the_reward_and_the_feasibility_of_a_plain_step():
    def judge(frames, actions):
        senders = actions.sum(-1)
        return Step.of(senders).valued_at(np.where(senders > 2, np.inf, senders), -7.0)

    _, _, reward, _, _, info = first_step(register(objective=COST, judge=judging(judge)))
    assert (reward, info) == (-7, {"objective": np.inf, "feasible": False})


def test_a_large_vector_env_gives_the_same_info(monkeypatch):
    def info():
        envs = gym.make_vec("Own-v0", 10)
        envs.reset(seed=0)
        return envs.step(np.ones((10, 4)))[-1]

    register()
    whole = info()
    monkeypatch.setattr("mec_gym.envs.shards._SHARD_SIZE", 10)
    assert data_equivalence(info(), whole, exact=True) and "compute_time" not in whole


def idle(actions):
    return Step.of(np.zeros(len(actions)))


class OwnError(Exception):
    def __init__(self, code, reason):
        super().__init__(f"{code}: {reason}")
        self.code = code


@pytest.mark.parametrize(
    "error",
    [
        *(KeyError("x"), ValueError("x"), FileNotFoundError(2, "x"), OwnError(3, "x")),
        *(np.exceptions.AxisError(1, 1), AttributeError("x"), RuntimeWarning("x")),
    ],
    ids=lambda error: type(error).__name__,
)
def test_an_error_in_judge_names_its_line_and_keeps_its_type(error):
    def judge(self, config, block, rows, state, actions):
        raise error

    place = f"{re.escape(__file__)}, line {judge.__code__.co_firstlineno + 1}"
    with pytest.raises(
        ValueError, match=f"judge failed with {type(error).__name__}.*{place}"
    ) as got:
        first_step(register(judge=judge))
    assert isinstance(got.value, type(error)) and got.value.__cause__ is error
    assert getattr(got.value, "code", None) == getattr(error, "code", None)
    assert str(pickle.loads(pickle.dumps(got.value))) == str(got.value)


def write_lab(old="", new=""):
    source = Path(__file__).with_name("own_problems.py").read_text(encoding="utf-8")
    source = source.replace(old, new) + "\nmec_gym.register_problem(Updates())\n"
    Path("lab.py").write_text(source, encoding="utf-8")
    return source.splitlines()


@pytest.mark.slow
def test_the_commands_show_where_judge_failed(cli):
    lines = write_lab("senders = actions.sum(-1)", "senders = np.mean(actions, axis=5)")
    place = f"lab.py, line {1 + next(n for n, line in enumerate(lines) if 'axis=5' in line)}"
    for command in (["evaluate"], ["train", "--out", "run"], ["export", "--out", "x.npz"]):
        said = cli(*command, "--env", "lab:Updates-v0", code=1).err
        assert place in said and "AxisError" in said and "Traceback" not in said
    said = cli("benchmark", "--env", "lab:Updates-v0", "--num-users", "2,3", "--jobs", 1, code=1)
    assert place in said.out


@pytest.mark.slow
def test_it_is_benchmarked_along_its_field_also_by_workers(cli):
    write_lab()
    options = ["--episodes", 2, "--episode-length", 3, "--jobs", 2, "--out", "report"]
    cli("benchmark", "--env", "lab:Updates-v0", "--set", "success=0.3,0.6", *options)
    settings = json.loads(Path("report/results.json").read_text())["settings"]
    best = [setting["results"][0]["objective"] for setting in settings]
    assert best == pytest.approx([0.3 * 6**0.5, 0.6 * 6**0.5])
    assert "success = 0.6" in Path("report/table.md").read_text(encoding="utf-8")
    assert Path("report/senders.png").exists() and not Path("report/fairness.png").exists()
    assert "lab:Updates-v0" in cli("list", "envs", "--env", "lab:").out


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"own_fields": Field("success", 0.5)}, "own_fields as a tuple"),
        ({"features": Feature("success")}, "features as a tuple"),
        ({"own_fields": (Field("success", 0.5), Field("success", 1))}, "each name once"),
        ({"own_fields": (Field("task_bits", 1),)}, "List it in `fields`"),
        ({"own_fields": (Field("num_users", 1),)}, "num_users"),
        ({"own_fields": (Field("shape", 1),)}, "in use"),
        ({"own_fields": (Field("distance", 1, per_frame=True),)}, "in use"),
        ({"carried": ("success",)}, "in use"),
        ({"own_fields": (Field("bound", 1),)}, "in use"),
        ({"action": Shares}, r"action = Shares\("),
        ({"action": Servers()}, "no axis num_servers"),
        ({"action": Shares(), "has_masks": True}, "cannot mask shares"),
        ({"action": Choices(3), "choices": lambda self, config: 4}, "not both"),
        ({"judge": Problem.judge}, "define judge"),
    ],
)
def test_a_mistake_in_a_declaration_is_named(members, message):
    with pytest.raises(ValueError, match=message):
        register(**members)
    assert "Own-v0" not in gym.registry


def test_other_mistakes_at_registration():
    with pytest.raises(ValueError, match=r"such as Updates\(\)"):
        mec_gym.register_problem(Updates)
    with pytest.raises(ValueError, match="must declare its features"):
        register(Problem)
    with pytest.raises(ValueError, match="must define judge"):
        register(Rate, action=Shares())


@pytest.mark.parametrize("members", [{"action": "boost"}, {"own_fields": ("heat",)}])
def test_a_released_subclass_may_use_a_new_name_for_something_else(members):
    with pytest.warns(UserWarning, match=next(iter(members))):
        env_id = register(Rate, **members)
    assert first_step(env_id)[2] == first_step(BASES[Rate], num_users=4)[2]


def test_a_released_subclass_of_problem_states_the_program():
    members = {name: getattr(Rate, name) for name in ("features", "objective", "program", "solve")}
    env_id = register(Problem, **members)
    own, usual = (first_step(each, num_users=4, deadline=0.02) for each in (env_id, "MecRate-v0"))
    assert own[0] == usual[0] and np.array_equal(own[1], usual[1]) and own[2] == usual[2]
    assert mec_gym.evaluate(mec_gym.baselines.optimal_rate, "MecRate-v0", **SHORT).score == 1
    assert Problem.keywords == SHARED and Problem.fields == Rate.fields


def test_a_released_subclass_may_pose_a_changed_copy_and_declare_lists():
    def posed_with(self, values):
        posed = copy.copy(self)
        posed.fields = [*self.fields, "task_bits"]
        return posed

    def judge(self, config, block, rows, state, actions):
        return Rate.judge(self, config, block, rows, state, actions).valued_at(state={})

    frame = first_step(register(Rate, posed_with=posed_with, judge=judge, carried=["heat"]))[0]
    assert frame.task_bits.shape == frame.heat.shape == (4,)


def test_help_starts_with_what_an_author_writes():
    text = pydoc.plain(pydoc.render_doc(Problem))
    first = text[: text.index("Methods inherited from")]
    methods = set(re.findall(r"(?m)^ \|  ([a-z]\w*)\([\s|]*self", first))
    assert "judge" in methods and len(methods) <= 8 and not methods & {"program", "solve"}
    assert first.index("own_fields") < first.index("Methods defined here")


def test_every_released_member_of_problem_stays():
    released = """action_space all_metrics allocate allowed attribute_names attributes axes base
    carried check_start_frame checked_actions choices column_of constant_fields declare_fields
    describe drawn_fields env_ids facts feature_names field_defaults fields frame_shape
    has_infeasible_frames has_masks independent_frames infeasible_frame_notice info_columns judge
    kept_for_episode keyword_named keywords keywords_shown main_metric measure new_block new_stream
    observation_shape observation_space observe observe_frame observe_program per_env per_frame
    picture planes posed_with program program_of record refused rivals settable shared_planes solve
    solve_frame standing timeline trade_off trail try_on"""
    assert [name for name in released.split() if not hasattr(Problem, name)] == []
