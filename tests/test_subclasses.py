"""A subclass's results all come from its `judge`, and it inherits rivals but no claim."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from own_problems import BASES, SHORT, Updates, register
from reference import highs

import mec_gym
from mec_gym import agents, baselines, wrappers
from mec_gym.baselines import SearchResult
from mec_gym.baselines.catalogue import Reference
from mec_gym.evaluation.scoring import ScoringNote
from mec_gym.problems import (
    RATE,
    Choices,
    Delay,
    Energy,
    Feature,
    Keyword,
    Metric,
    Network,
    Queue,
    Rate,
    Step,
)
from mec_gym.problems.metrics import share_of_optimum

pytestmark = [
    pytest.mark.usefixtures("own_ids"),
    pytest.mark.filterwarnings("ignore:No schedule can meet"),
]
each_base = pytest.mark.parametrize("base", BASES, ids=lambda base: base.name)


def scaled(base, **members):
    """A subclass whose objective is the base's times the keyword `factor`."""

    def judge(self, config, block, rows, state, actions):
        step = base.judge(self, config, block, rows, state, actions)
        return step.valued_at(step.objective * config["factor"])

    keywords = (*base.keywords, Keyword("factor", 0.5, ""))
    return register(base, judge=judge, keywords=keywords, **members)


def third_step(env_id, **keywords):
    """The env, the frame, the action and the info. By then queues hold something."""
    env, action = gym.make(env_id, render_mode="ansi", num_users=4, **keywords), np.ones(4, int)
    env.reset(seed=0)
    env.render()
    for _ in range(3):
        frame, info = env.frame, env.step(action)[-1]
    return env, frame, action, info


@each_base
def test_allocate_and_render_agree_with_judge(base):
    env, frame, action, info = third_step(scaled(base), factor=0.25)
    problem, usual = env.config.problem, third_step(BASES[base])[-1]["objective"]
    assert info["objective"] == 0.25 * usual != 0
    allocation = problem.allocate(frame, action)
    assert allocation.objective == info["objective"] and allocation.feasible is True
    assert np.array_equal(allocation.bits, info["bits"])
    assert np.array_equal(allocation.compute_time, info["compute_time"])
    assert getattr(allocation, "delay", None) == info.get("delay")
    batch = problem.allocate(frame.replace(), [[action, 0 * action]])
    assert batch.objective[0, 0] == info["objective"] and batch.bits.shape == (1, 2, 4)
    by_hand = mec_gym.Frame(**frame.as_dict())  # of no env, so the default factor holds
    assert problem.allocate(by_hand, action).objective == 0.5 * usual
    shown = f"{usual / 4e6:,.1f} Mbit/s" if base is Network else problem.describe(usual / 4)
    assert shown in env.render().splitlines()[0]


def test_a_picture_shows_the_step_that_was_played():
    def judge(self, config, block, rows, state, actions):
        step = Rate.judge(self, config, block, rows, state, actions)
        return step.valued_at(block.fields["luck"].ravel()[rows])

    def new_block(self, config, fields, shape, noise):
        luck = {"luck": 1e6 * noise.uniform(40)[..., 0]}
        return Rate.new_block(self, config, fields | luck, shape, noise)

    env_id = register(Rate, judge=judge, new_block=new_block)
    envs = gym.make_vec(env_id, 3, render_mode="ansi")
    envs.reset(seed=0)
    assert "no schedule yet" in envs.render()[2]
    objectives = envs.step(np.ones((3, 4)))[-1]["objective"]
    for text, objective in zip(envs.render(), objectives, strict=True):
        assert RATE.describe(objective) in text


def test_state_that_a_subclass_of_the_queue_leaves_out_stays():
    env = gym.make(scaled(Queue, carried=("backlog", "heat")))
    env.reset(options={"frame": (env.reset(seed=0), env.frame)[1].replace(heat=2)})
    env.step(np.ones(4))
    assert env.frame.heat.tolist() == [2] * 4


def test_within_judge_allocate_is_the_linear_program():
    def judge(self, config, block, rows, state, actions):
        best = self.allocate(block.frames_at(rows, state), actions)
        return Step.of(best.objective / 2, bits=best.bits / 2)

    env, frame, action, info = third_step(register(Rate, judge=judge))
    assert info["objective"] == pytest.approx(highs("rate", frame, action) / 2)
    allocation = env.config.problem.allocate(frame, action)
    assert allocation.objective == info["objective"] and np.isnan(allocation.compute_time)


def test_the_solve_command_agrees_with_judge(cli):
    scaled(Rate)
    cli("examples")
    own, usual = (
        json.loads(cli("solve", "examples/users.csv", "--objective", name, "--json").out)
        for name in ("own", "rate")
    )
    assert own["objective"] == pytest.approx(usual["objective"] / 2) == own["bound"]


def test_the_solve_of_a_network_subclass_is_called():
    def solve(self, program, rows, schedules):
        bits, outcomes = RATE.solve(program, rows, schedules)
        outcomes[:, 0] /= 2
        return bits / 2, outcomes

    env_id, placement = register(Network, solve=solve), [1, 2, 0, 2]
    own, usual = (gym.make(each, num_users=4) for each in (env_id, BASES[Network]))
    for env in (own, usual):
        env.reset(seed=0)
        env.step([1, 1, 1, 0])
    frame, (_, reward, *_, info), wanted = own.frame, own.step(placement), usual.step(placement)[-1]
    assert info["rate"] == pytest.approx(wanted["rate"] / 2) and info["starts"] == 2
    assert info["objective"] == pytest.approx(info["rate"] - 2 * 4e7) == reward * 1e8
    assert np.allclose(info["bits"], wanted["bits"] / 2)
    assert np.array_equal(info["compute_time"], wanted["compute_time"])
    assert own.config.problem.allocate(frame, placement).objective == info["objective"]


@pytest.mark.slow
@pytest.mark.parametrize("base", [Updates, *BASES], ids=lambda base: base.name)
def test_a_step_without_an_allocation_is_drawn_as_a_table(base):
    def judge(self, config, block, rows, state, actions):
        return Step.of(actions.sum(-1), **{"$heat$": 2.5 * actions, "load": actions.max(-1)})

    env, frame, action, _ = third_step(register(base, judge=judge, action=Choices(7)))
    env.step([0, 6, 1, 0])
    title, total, header, *rows = env.render().splitlines()
    assert title.startswith("2 of 4 users") and total == "load 6"
    assert header.split()[:2] == ["user", "action"] and rows[1].split()[-1] == "15"
    assert np.isnan(env.config.problem.allocate(frame, action).bits).all()
    env.render_mode = "rgb_array"
    env.reset(seed=0)
    assert env.render().shape == (env.step(action), env.render())[1].shape


def nothing_for_a_crowd(frame, schedule):
    return mec_gym.allocate_rate(frame, schedule).objective * (schedule.sum(-1) < 4) / 1e8


@pytest.mark.slow
def test_under_a_utility_fairness_is_empty_and_the_picture_shows_the_utility(tmp_path):
    options = {"utility": nothing_for_a_crowd, "num_users": 4}
    results = mec_gym.benchmark(["all", "optimal"], "MecRateCell-v0", **options, **SHORT)
    assert [np.isnan(row["fairness"]) for row in results.rows()] == [True, True]
    results.save(tmp_path)
    table = (tmp_path / "table.md").read_text(encoding="utf-8")
    cells = [
        [cell.strip() for cell in line.split("|")] for line in table.splitlines() if "|" in line
    ]
    assert [row[cells[0].index("fairness")] for row in cells[2:]] == ["-", "-"]
    assert "fairness is left empty, as a utility" in table
    env, frame, action, _ = third_step("MecRateCell-v0", utility=nothing_for_a_crowd)
    assert "scheduled: utility 0." in env.render() and "Mbit/s" not in env.render()
    assert env.config.problem.allocate(frame, action).objective == 0


def test_the_share_follows_the_direction():
    objective = np.array([1, 4, 2, 0, -1, np.inf, 1, 2 * (1 + 1e-15)])
    optimum = np.array([2, 2, 2, 0, 2, 2, -2, 2])
    assert share_of_optimum(objective, optimum, True)[:7] == pytest.approx(
        [0.5, 2, 1, 1, -0.5, 0, np.nan], nan_ok=True
    )
    assert share_of_optimum(objective, optimum, False)[:7] == pytest.approx(
        [2, 0.5, 1, 1, np.nan, 0, np.nan], nan_ok=True
    )
    assert share_of_optimum(objective, optimum, True)[7] <= 1  # rounding is no victory


def weak_reference(problem, rule, kind="optimum"):
    def search(frames, time_limit):
        value = problem.allocate(frames, schedule := rule(frames)).objective
        return SearchResult(schedule, value, value, True)

    return Reference("weak", search, kind)


@pytest.mark.parametrize("kind", ["optimum", "bound"])
@pytest.mark.parametrize(("base", "best"), [(Rate, "optimal_rate"), (Delay, "optimal_delay")])
def test_a_policy_that_beats_the_reference_scores_above_1(base, best, kind):
    weak = weak_reference(mec_gym.problems.PROBLEMS[base.name], baselines.offload_all, kind)
    env_id = register(base, reference=weak, users=8)
    with pytest.warns(ScoringNote, match=f"{best}: It has beaten the reference weak.*no {kind}"):
        results = mec_gym.compare([best, "all"], env_id, **SHORT)
    own, theirs = (results[name].per_frame["objective"] for name in (best, "all"))
    ratio = own / theirs if base is Rate else theirs / own
    assert results[best].score == pytest.approx(ratio.mean()) and ratio.mean() > 1
    assert results[best].interval[0] < results[best].score < results[best].interval[1]
    assert results["all"].score == 1 and not results["all"].notes
    assert f"no {kind}" in str(results)


@pytest.mark.slow
def test_plots_and_optimum_info_tell_of_a_beaten_reference():
    env_id = register(Rate, reference=weak_reference(RATE, baselines.offload_all), users=8)
    with pytest.warns(ScoringNote):
        figure = mec_gym.compare(["optimal_rate"], env_id, **SHORT).plot()
    assert "beats the reference" in figure.caption
    assert "beats" not in mec_gym.compare(["all"], env_id, **SHORT).plot().caption
    env = wrappers.OptimumInfo(gym.make(env_id))
    env.reset(seed=0)
    with pytest.warns(ScoringNote, match="no optimum"):
        assert env.step(baselines.optimal_rate(env.unwrapped.frame))[-1]["score"] > 1


def test_a_reference_that_solves_another_problem_gets_a_note():
    env_id = scaled(Rate, reference=weak_reference(RATE, baselines.optimal_rate))
    with pytest.warns(ScoringNote, match="earn other values than it reports"):
        mec_gym.evaluate("all", env_id, **SHORT)


RNG = np.random.default_rng(0)
NOISES = [lambda n: np.random.random(n), lambda n: RNG.random(n)]  # noqa: NPY002


@pytest.mark.parametrize("noise", NOISES, ids=["global", "own"])
def test_a_random_utility_gets_a_warning(tmp_path, noise):
    options = {"utility": lambda frame, on: on.sum(-1) + noise(len(on)), "num_users": 3, **SHORT}
    message = "utility .* random numbers. So the optimum is only the action with the most"
    with pytest.warns(ScoringNote, match=message):
        assert "favourable noise" in str(mec_gym.evaluate("optimal", "MecRate-v0", **options))
    with pytest.warns(ScoringNote, match=message):
        mec_gym.export(tmp_path / "frames.npz", "MecRate-v0", **options)


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES, ids=["global", "own"])
def test_a_random_utility_trains_and_resumes(tmp_path, noise):
    mec_gym.register("Noisy-v0", utility=lambda f, on: on.sum(-1) + noise(len(on)), num_users=3)
    settings = agents.new_settings("Noisy-v0", "reinforce", steps=2000, episode_length=5)
    updates = iter(range(4))
    with pytest.raises(StopIteration), pytest.warns(ScoringNote, match="random numbers"):
        agents.train(settings, tmp_path, on_update=lambda: next(updates))
    with pytest.warns(ScoringNote, match="random numbers"):
        results = agents.train(settings, tmp_path, resume=True, episodes=2)
    assert results["reinforce"].metrics["objective"].mean > 3


def test_a_bound_holds_for_episodes_and_not_for_their_frames():
    def search(frames, time_limit):
        bound = np.where(frames.success[:, 0] > 0.4, 100.0, 0.0)
        return SearchResult(frames.success > 0, 0 * bound, bound, True)

    result = mec_gym.evaluate("all", register(reference=Reference("far", search, "bound")), **SHORT)
    assert (result.per_frame["objective"] > result.per_frame["optimum"]).any() and not result.notes


def test_a_picture_may_ask_about_another_action():
    def picture(self, config, decisions):
        return self.timeline(decisions[-1].frame, np.array([True, False, False, False]))

    env, frame, _, _ = third_step(scaled(Rate, picture=picture))
    assert RATE.describe(RATE.allocate(frame, [1, 0, 0, 0]).objective / 2) in env.render()


def names_in(env_id, **keywords):
    return [result.name for result in mec_gym.compare(None, env_id, **keywords, **SHORT).results]


@pytest.mark.slow
@each_base
def test_a_subclass_inherits_the_baselines_of_its_base(base):
    usual = mec_gym.compare(None, BASES[base], num_users=4, **SHORT)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ScoringNote)
        own = mec_gym.compare(None, register(base), **SHORT)
    twins = {"dinkelbach", "lp_relaxation", "nearest_server", "random_placement"}
    wanted = {each.name for each in usual.results} - twins - {"plan_in_hindsight"}
    assert {each.name for each in own.results} - {
        "optimal",
        "offload_all",
        "random_schedule",
    } <= wanted
    for name in wanted:
        assert np.array_equal(own[name].values["objective"], usual[name].values["objective"])


def test_an_inherited_oracle_is_no_optimum():
    for env_id in (register(Rate, "large", users=17), register(Queue)):
        results = mec_gym.compare(None, env_id, **SHORT)
        assert results.to_dict()["differences_from"] == "offload_all"
        assert all(np.isnan(each.score) for each in results.results)
        for claim in ("optimal", "exhaustive"):
            with pytest.raises(ValueError, match="no known optimum"):
                mec_gym.evaluate(claim, env_id)
    utility = {"utility": lambda frame, schedule: schedule.sum(-1)}
    assert "optimal_rate" in names_in(register(Rate), **utility)  # as any other rule is
    weak = register(Rate, reference=weak_reference(RATE, baselines.offload_all))
    with pytest.raises(ValueError, match="Unknown own baseline 'optimal'"):
        mec_gym.evaluate("optimal", weak)


def test_baselines_are_inherited_only_where_they_fit():
    def greedy_own(frames):
        return frames.weight > 1

    only_naive = ["optimal", "offload_all", "random_schedule"]
    assert names_in(register(Rate, action=Choices(3), judge=count_users)) == only_naive
    without_tasks = {"fields": Rate.fields, "program": Rate.program, "features": Rate.features}
    without_tasks |= {"observe_program": Rate.observe_program, "planes": Rate.planes}
    assert names_in(register(Energy, judge=count_users, **without_tasks)) == only_naive
    assert mec_gym.evaluate("greedy", register(Rate), **SHORT).name == "greedy_rate"
    parent = gym.make(register(Rate, rivals=[greedy_own])).config.problem
    assert mec_gym.evaluate("greedy", "Own-v0", **SHORT).name == "greedy_own"
    assert {"greedy_own", "greedy_rate"} < set(names_in(register(type(parent), "child")))


def count_users(self, config, block, rows, state, actions):
    return Step.of(1 + (actions > 0).sum(-1))


@pytest.mark.slow
@each_base
def test_a_subclass_inherits_the_pretrained_policy_with_a_warning(base):
    env_id = register(base, has_masks=False)
    usual = mec_gym.evaluate("pretrained", BASES[base], num_users=4, **SHORT)
    with pytest.warns(agents.OutsideTrainingWarning, match=f"built-in {base.name} problem"):
        own = mec_gym.evaluate("pretrained", env_id, **SHORT)
    assert np.array_equal(own.values["objective"], usual.values["objective"])
    assert agents.has_pretrained(gym.make(env_id).config)
    for members in (
        {"features": (*base.features, Feature("uplink_rate", 1e7))},
        {"action": Choices(9), "judge": count_users},
    ):
        env_id = register(base, **members)
        assert not agents.has_pretrained(gym.make(env_id).config)
        with pytest.raises(ValueError, match=r"trained on the features|9 choices"):
            agents.pretrained(env_id)


@pytest.mark.slow
def test_a_subclass_trains_on_from_the_pretrained_policy(tmp_path):
    settings = agents.new_settings(scaled(Rate), "reinforce", 0, 1, init_from="pretrained")
    assert agents.train(settings, tmp_path, episodes=1, baselines=[])["reinforce"].score > 0.99
    assert not agents.has_pretrained(gym.make(register()).config)


@pytest.mark.slow
def test_curves_from_before_choices_had_an_optimum_still_show_the_objective(tmp_path):
    env_id = register(action=Choices(3), users=2, metrics=(Metric("objective", "updates"),))
    settings = agents.new_settings(env_id, steps=600, tuning={"streams": 4}, episode_length=4)
    agents.train(settings, tmp_path / "run", episodes=2)
    file, curve = tmp_path / "run/curve.json", mec_gym.LearningCurve(env_id, **SHORT)
    content = json.loads(file.read_text())
    curve.record(1, "all")

    def plotted(policy):
        (axes,) = mec_gym.compare({"it": policy}, env_id, **SHORT).plot("learning_curves").axes
        return axes.get_ylabel(), len(axes.lines[0].get_xdata())

    assert plotted(tmp_path / "run") == ("gap: 1 \u2212 share of optimum", 3)
    for earlier, wanted in (
        (1, ("gap: 1 \u2212 share of optimum", 2)),
        (3, ("objective (updates)", 3)),
    ):
        for point in content["points"][:earlier]:
            point.pop("metric", None)
        file.write_text(json.dumps(content))
        assert plotted(tmp_path / "run") == wanted
    curve.metric = "objective"
    assert plotted(mec_gym.Method("all", curves=curve)) == ("objective (updates)", 1)
