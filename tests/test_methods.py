"""`Method` and `LearningCurve`: the user's own method gets what stored runs get."""

import itertools
import json
import pickle
import random
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from latex import HAS_LATEX, compiled
from matplotlib.image import imread
from own_problems import register
from scipy import stats
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.utils import set_random_seed

import mec_gym
from mec_gym import Frame, LearningCurve, Method, agents
from mec_gym.baselines import hindsight, search
from mec_gym.problems import Keyword
from mec_gym.scenarios import CELL, Uniform, scenario_to_json
from mec_gym.wrappers import OneUserAtATime

SHORT = {"episodes": 3, "episode_length": 4}
DATA = Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore::mec_gym.evaluation.scoring.ScoringNote")


def rules(*thresholds):
    return [lambda frame, least=least: frame.service_rate > least for least in thresholds]


def everyone(observation):
    return np.ones(observation.size // 5)


def stale(env, lag):
    return gym.wrappers.DelayObservation(env, lag)


def without_times(comparison):
    others = {"policy": 0, "own_name": 0, "seconds_per_decision": 0}
    rows = [row | others for row in comparison.rows()]
    return json.dumps(rows)


@pytest.fixture
def runs(trained, tmp_path):
    for seed in range(3):
        shutil.copytree(trained(seed=seed), tmp_path / "runs" / str(seed))
    return tmp_path / "runs"


@pytest.mark.slow
def test_own_seeds_are_pooled_as_stored_runs_are(runs):
    loaded = [agents.load(run) for run in sorted(runs.iterdir())]
    own = [lambda observation, policy=policy: policy(observation) for policy in loaded]
    seen = []
    for method in (runs, own, Method(loaded), sorted(runs.iterdir())):
        policies = {"Ours": method, "all": "all"}
        for comparison in (
            mec_gym.compare(policies, **SHORT),
            *mec_gym.benchmark(policies, **SHORT),
        ):
            seen.append((comparison.seed_rows(), without_times(comparison)))
    assert all(each == seen[0] for each in seen)
    (row,) = seen[0][0]
    assert (row["policy"], row["seeds"]) == ("Ours", 3)
    scores = [mec_gym.evaluate(policy, **SHORT).score for policy in own]
    assert row["score_iqm"] == pytest.approx(np.mean(scores))


def test_against_a_group():
    groups = {"A": rules(5e6, 8e6, 9e6, 1e7, 4e7), "B": rules(1e7, 2e7, 3e7), "all": "all"}
    results = mec_gym.benchmark(groups, takes="frame", against="B", num_users=[4, 6], **SHORT)
    comparison = mec_gym.compare(groups, takes="frame", against="B", num_users=6, **SHORT)
    assert results[1].seed_rows() == comparison.seed_rows()
    a, b = ([each.score for each in comparison.seeds_of(name)] for name in "AB")
    rows = {row["policy"]: row for row in results.rows() if row["num_users"] == 6}
    assert rows["A"]["score_difference"] == pytest.approx(stats.trim_mean(a, 0.25) - np.mean(b))
    assert [rows["B"][f"score_difference{end}"] for end in ("", "_low", "_high")] == [0, 0, 0]
    assert (rows["A #2"]["group"], rows["A"]["differences_from"]) == ("A", "B")
    # A single policy's interval counts the rival's seeds too.
    width = rows["all"]["score_difference_high"] - rows["all"]["score_difference_low"]
    assert width > 2 * stats.t.ppf(0.975, 2) * stats.sem(b)
    assert "difference from B" in str(comparison) and "difference from B" in str(results)


def test_a_methods_takes_and_wrap_replace_the_calls():
    def strong(observation):
        return observation.reshape(-1, 5)[:, 2] > 0

    comparison = mec_gym.compare(
        {
            "call's": strong,
            "inherits": Method(strong),
            "bare": Method(strong, wrap=None),
            "own": Method(strong, wrap=lambda env: stale(env, 2)),
            "frame": Method(rules(1e7), takes="frame", wrap=None),
            "by seed": [strong, Method(strong, wrap=None)],
        },
        wrap=stale,
        lag=1,
        **SHORT,
    )
    at = [mec_gym.evaluate(strong, wrap=stale, lag=lag, **SHORT).score for lag in range(3)]
    assert len(set(at)) == 3
    assert [each.score for each in comparison.results] == [at[i] for i in (1, 1, 0, 2, 0, 1, 0)]


@pytest.mark.parametrize(
    "nest",
    [
        Method,
        lambda inner, **outer: Method([inner, inner], **outer),
        lambda inner, **outer: Method.per_setting(lambda: inner, **outer),
    ],
    ids=["alone", "seeds", "per setting"],
)
def test_an_inner_method_wins_over_an_outer_one(nest):
    def nobody(env):
        return gym.wrappers.TransformAction(env, np.zeros_like, None)

    (rule,) = rules(1e7)
    inner = Method(rule, takes="frame", wrap=None)
    results = mec_gym.compare(nest(inner, takes="user", wrap=nobody), **SHORT).results
    assert {each.score for each in results} == {mec_gym.evaluate(inner, **SHORT).score} != {0}


def test_our_policies_go_behind_a_wrapper_on_purpose(trained):
    def nobody(env):
        return gym.wrappers.TransformAction(env, np.zeros_like, None)

    for name, policy in [("pretrained", agents.pretrained()), (trained(), agents.load(trained()))]:
        by_hand = mec_gym.evaluate(lambda x, f=policy: f(x), wrap=stale, lag=2, **SHORT)
        results = mec_gym.benchmark([name, Method(name, wrap=stale), "all"], lag=[0, 2], **SHORT)
        fresh, behind, _ = results[1].results
        assert (behind.score, fresh.score) == (by_hand.score, results[0].results[1].score)
        assert behind.wrappers and not behind.notes
        assert behind.score < fresh.score or name != "pretrained"  # a short run hardly looks
    assert mec_gym.evaluate(Method("optimal", wrap=nobody), **SHORT).score == 0


@pytest.mark.slow
def test_a_wrappers_parameter_is_an_axis(cli):
    Path("lab.py").write_text(
        "import gymnasium as gym, mec_gym\n"
        "def stale(env, delay, num_users):\n"
        "    assert num_users == 8\n"
        "    return gym.wrappers.DelayObservation(env, delay)\n"
        "OURS = mec_gym.Method(['pretrained', 'pretrained'], wrap=stale)\n"
    )
    flags = "--env", "MecQueue-v0", "--episodes", 2, "--episode-length", 9, "--out", "out"
    assert "delay = 5" in cli("benchmark", "lab:OURS", "all", "--set", "delay=0,5", *flags).out
    fresh, late = json.loads(Path("out/results.json").read_text())["settings"]
    assert late["wrap_keywords"] == {"delay": 5} and "delay" not in late["env_keywords"]
    assert fresh["over_seeds"][0]["cost_iqm"] < late["over_seeds"][0]["cost_iqm"]
    assert {"delay", "wrap_delay"} <= set(Path("out/results.csv").read_text().split(","))


def test_none_reaches_a_wrappers_parameter():
    seen = []
    for lag in (None, [None, 1]):
        mec_gym.benchmark(
            [everyone, "all"], wrap=lambda e, lag=3: seen.append(lag) or e, lag=lag, **SHORT
        )
    assert seen == [None, None, 1]


def test_a_default_that_is_named_like_a_keyword_stays():
    seen = []
    mec_gym.evaluate(everyone, wrap=lambda e, num_users=1: seen.append(num_users) or e, num_users=3)
    assert seen == [1]


def test_per_setting_gets_what_it_names_and_may_leave_a_gap():
    asked = []

    def make(num_users, bandwidth, scenario, env, unrelated=None):
        asked.append((num_users, bandwidth, scenario, env))
        return {3: rules(1e7, 2e7), 4: rules(1e7)[0], 5: None}[num_users]

    policies = {"Ours": Method.per_setting(make, takes="frame"), "all": "all"}
    axes = {"num_users": [3, 4, 5], "scenario": {"town": "cell"}}
    results = mec_gym.benchmark(policies, against="Ours", **axes, **SHORT)
    assert asked == [(users, 20e6, "town", "MecRateCell-v0") for users in (3, 4, 5)]
    assert [[each.name for each in comparison.results] for comparison in results] == [
        ["Ours #1", "Ours #2", "all"],
        ["Ours", "all"],
        ["all"],
    ]
    assert "not run" in str(results) and results.rows()[-1]["not_run"]
    assert "Ours was not run" in str(mec_gym.compare(policies, num_users=5, **SHORT))


@pytest.mark.parametrize("learner", [PPO, DQN])
def test_a_sampled_model_scores_otherwise_but_the_same_each_time(learner):
    env = gym.make("MecRateCell-v0")
    model = learner("MlpPolicy", OneUserAtATime(env) if learner is DQN else env, seed=0)
    model.exploration_rate = 0.5
    scores = []
    for seed in range(2):
        model.set_random_seed(seed)
        scores.append(mec_gym.evaluate(Method(model, deterministic=False), **SHORT).score)
    assert scores[0] == scores[1] != mec_gym.evaluate(model, **SHORT).score


def curve_of(*points, env_id="MecRateCell-v0", **keywords):
    curve = LearningCurve(env_id, episodes=2, episode_length=4, **keywords)
    for step, policy in points:
        curve.record(step, policy)
    return curve


def cut(env):
    return gym.wrappers.TimeLimit(env, 2)


@pytest.mark.parametrize(
    ("make", "keywords", "message"),
    [
        (lambda: {"Ours": []}, {}, "Ours: .*list is empty"),
        (lambda: Method([everyone] * 3, curves=[curve_of()] * 2), {}, "2 curve.* for 3 policies"),
        (lambda: Method.per_setting(lambda: [everyone] * 2, curves=curve_of()), {}, "for 2 pol"),
        (lambda: Method(everyone, curves=curve_of()), {}, "has no points"),
        (lambda: Method(everyone, curves=[0.5]), {}, "must be LearningCurves"),
        (
            lambda: Method(everyone, curves=curve_of((1, "all"), env_id="MecQueue-v0")),
            {},
            "shows the cost on MecQueue-v0",
        ),
        (lambda: Method({"a": everyone}), {}, "not a mapping"),
        (lambda: Method(everyone, takes="state"), {}, "value of takes"),
        (lambda: Method(everyone, deterministic=False), {}, "samples an SB3 model"),
        (lambda: Method("greedy", takes="observation"), {}, "no effect on greedy"),
        (lambda: Method(PPO("MlpPolicy", "MecRateCell-v0"), takes="frame"), {}, "no effect on PPO"),
        (lambda: Method(everyone, wrap=None), {"wrap": stale, "lag": 1}, "argument 'lag'"),
        (lambda: {"A": Method.per_setting(lambda: None)}, {"against": "A"}, "against names A"),
        (lambda: Method(everyone, wrap=cut), {}, "Pass episode_length"),
        (lambda: Method("pretrained", wrap=OneUserAtATime), {}, r"behind its wrap they have \(75"),
        (lambda: Method.per_setting(lambda users: everyone), {}, "Did you mean 'num_users'"),
        (lambda: Method.per_setting(lambda num_users: {}[num_users]), {}, "KeyError: 10"),
        (lambda: Method(everyone, wrap=stale), {}, "lacks the keyword lag"),
        (lambda: Method(everyone, wrap=stale), {"lag": 1, "lags": 1}, "keyword argument 'lags'"),
        (lambda: Method(everyone, wrap=lambda env, weight: env), {"weight": 1}, "is both"),
        (lambda: {"Ours": [everyone] * 2}, {"against": "Our"}, "Did you mean 'Ours'"),
    ],
)
@pytest.mark.parametrize("score", [mec_gym.compare, mec_gym.benchmark])
def test_bad_input_names_its_cause(score, make, keywords, message):
    with pytest.raises(ValueError, match=message):
        score(make(), **keywords, **SHORT)


def test_what_cannot_be_pooled_or_scored_alone_is_refused(runs, trained):
    with pytest.raises(ValueError, match=r"contains 2 policies.*compare"):
        mec_gym.evaluate(Method([everyone] * 2))
    with pytest.raises(ValueError, match="Two methods are named 'everyone'"):
        mec_gym.compare([Method([everyone] * 2)] * 2)
    with pytest.raises(ValueError, match="plans whole episodes"):
        mec_gym.evaluate(Method("plan_in_hindsight", wrap=lambda env: env), "MecNetwork-v0")
    shutil.copytree(trained("droo"), runs / "other")
    with pytest.raises(ValueError, match="differ in more than their seed"):
        mec_gym.compare([runs])
    with pytest.raises(ValueError, match="differ in more than their seed"):
        mec_gym.benchmark({"Ours": [runs, everyone]})
    with pytest.raises(ValueError, match="bring their own curves"):
        mec_gym.compare(Method(trained(), curves=curve_of()))


def test_a_curve_has_frames_of_its_own_and_plays_the_wrappers():
    def met(score):
        frames = set()
        score(lambda frame: frames.add(frame.uplink_rate[0]) or np.ones(10))
        return frames

    on_curve = [met(lambda rule: curve_of((1, rule), takes="frame")) for _ in range(2)]
    in_test = met(lambda rule: mec_gym.evaluate(rule, takes="frame", episode_length=4))
    assert on_curve[0] == on_curve[1] and len(on_curve[0]) == 8 and not on_curve[0] & in_test
    assert curve_of((0, "optimal")).values == [1]
    policy = agents.pretrained()
    fresh, late = (curve_of((1, lambda x: policy(x)), wrap=stale, lag=lag) for lag in (0, 2))
    assert late.values[0] < 0.9 < fresh.values[0]
    with pytest.raises(ValueError, match="step must rise"):
        late.record(1, "all")


def test_the_callback_leaves_the_training_as_it_was():
    curve, weights = curve_of(wrap=OneUserAtATime), []
    for callback in (curve.callback(every=50), None):
        env = OneUserAtATime(gym.make("MecRateCell-v0"))
        model = DQN("MlpPolicy", env, seed=0, learning_starts=20).learn(160, callback)
        weights.append(torch.nn.utils.parameters_to_vector(model.policy.parameters()))
    assert curve.steps == [50, 100, 150] and len(curve.values) == 3
    assert torch.equal(*weights)


@pytest.mark.parametrize("wrap", [None, gym.Wrapper])
def test_recording_leaves_the_global_generators_as_they_were(wrap):
    def draws():
        return random.random(), np.random.rand(), torch.rand(1).item()  # noqa: NPY002

    def sampling(observation):
        return np.full(10, sum(draws()) > 1.5)

    def made():  # which is called outside the episodes
        return draws() and sampling

    curve = curve_of(wrap=wrap)
    set_random_seed(0)
    wanted = draws()
    set_random_seed(0)
    curve.record(1, Method.per_setting(made))
    assert draws() == wanted


def test_a_point_shows_the_model_after_its_update():
    curve = curve_of()
    model = PPO(
        "MlpPolicy", "MecRateCell-v0", n_steps=32, batch_size=32, learning_rate=0.05, seed=0
    )
    before = curve_of((0, model)).values
    model.learn(32, curve.callback(every=32))
    assert curve.steps == [32] and curve.values == curve_of((0, model)).values != before


HARD = {"num_users": 100, "degradation": 0.02, "episode_length": 2}


@pytest.fixture
def slow_machine(monkeypatch):
    """Each look at the clock finds that a minute has passed."""
    clock = SimpleNamespace(perf_counter=itertools.count(0, 60).__next__)
    for module in (search, hindsight):
        monkeypatch.setattr(module, "time", clock)


@pytest.mark.filterwarnings("error")
def test_a_curve_does_not_depend_on_the_machines_speed(request):
    def network():
        return curve_of((1, "hysteresis"), env_id="MecNetwork-v0").values

    wanted = network()
    request.getfixturevalue("slow_machine")
    curve = LearningCurve("MecDelay-v0", episodes=2, **HARD)
    unlimited = Method(lambda frame: mec_gym.baselines.optimal_delay(frame, None), takes="frame")
    assert curve.record(1, unlimited) == curve.record(2, "optimal") == 1
    assert network() == wanted and not curve.unproved_frames


@pytest.mark.slow
@pytest.mark.filterwarnings("default::mec_gym.evaluation.scoring.ScoringNote")
def test_a_curve_against_an_unproved_reference_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(search, "_SLICES_PER_SECOND", 1)
    curves = [LearningCurve("MecDelay-v0", episodes=2, **HARD) for _ in range(2)]
    with pytest.warns(UserWarning, match="In 4 of 4 validation frame.* not proved"):
        assert curves[0].record(1, "optimal") == curves[1].record(1, "optimal") < 1
    curves[0].save(tmp_path / "curve.json")
    settings = agents.new_settings("MecDelay-v0", "reinforce", steps=1, **HARD)
    with pytest.warns(UserWarning, match="validation frame.* not proved"):
        agents.train(settings, tmp_path / "run", episodes=1, baselines=[])
    for policy in (Method("all", curves=tmp_path / "curve.json"), tmp_path / "run"):
        results = mec_gym.compare([policy], "MecDelay-v0", episodes=1, **HARD)
        assert "a bound replaces" in results.plot("learning_curves").caption


class Steady:
    def __init__(self, *rates):
        self._rates = np.array(rates)

    def sample(self, rng, num_users):
        rates = np.resize(self._rates, num_users)
        return Frame(uplink_rate=rates, downlink_rate=1e7, service_rate=1e7, output_ratio=1)


def priced(price):
    return lambda frame, schedule: 9 - price * schedule.sum(-1)


@pytest.mark.parametrize(
    ("keyword", "make"),
    [
        ("scenario", lambda size: CELL.replace(service_rate=size * 1e7)),
        ("scenario", lambda size: scenario_to_json(CELL.replace(weight=Uniform(0, size)))),
        ("scenario", lambda size: Steady(1e7, size * 1e7)),
        ("utility", priced),
    ],
    ids=["scenario", "JSON", "sampler", "utility"],
)
def test_curves_are_pooled_only_if_their_objects_hold_the_same(keyword, make):
    def legend(*sizes):
        curves = [curve_of((1, "all"), **{keyword: make(size)}) for size in sizes]
        ours = Method(["all"] * len(sizes), curves=curves)
        results = mec_gym.compare({"Ours": ours}, **{keyword: make(1)}, **SHORT)
        return [text.get_text() for text in results.plot("learning_curves").legends[0].get_texts()]

    assert legend(1, 1) == ["Ours"]
    same, other = legend(1, 2)
    assert same == "Ours" and other.startswith(f"Ours, {keyword} = ")


def test_curves_along_an_axis_of_scenarios_have_its_names():
    towns = {"near": CELL.replace(service_rate=1e7), "far": CELL.replace(service_rate=2e7)}
    ours = Method.per_setting(
        lambda scenario: Method("all", curves=curve_of((1, "all"), scenario=towns[scenario]))
    )
    figure = mec_gym.benchmark({"Ours": ours}, scenario=towns, **SHORT).plot("learning_curves")
    texts = [text.get_text() for text in figure.legends[0].get_texts()]
    assert texts == ["Ours, scenario = near", "Ours, scenario = far"]


def test_a_curve_is_saved_loaded_and_pickled(tmp_path):
    curve = curve_of((10, "all"), (20, "greedy"), bandwidth=5e6, wrap=lambda env: env)
    curve.save(path := tmp_path / "curve.json")
    with pytest.raises(FileExistsError):
        curve.save(path)
    stored = DATA / "learning-curve-format-1.json"
    for again in (*map(LearningCurve.load, (path, stored)), pickle.loads(pickle.dumps(curve))):
        assert (again.steps, again.metric, again.setting) == ([10, 20], "score", curve.setting)
        assert again.values == pytest.approx(curve.values)
    with pytest.raises(ValueError, match="loaded curve"):
        LearningCurve.load(path).record(30, "all")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "newer format"),
        ({"kind": "scenario"}, "is not a curve"),
        ({"steps": [20, 10]}, "rising steps"),
        ({"values": [1]}, "a value for each"),
        ({"values": ["high", 1]}, "In values"),
    ],
)
def test_a_damaged_curve_is_refused(change, message, tmp_path):
    content = json.loads((DATA / "learning-curve-format-1.json").read_text()) | change
    (tmp_path / "curve.json").write_text(json.dumps(content))
    with pytest.raises(ValueError, match=message):
        LearningCurve.load(tmp_path / "curve.json")


def test_own_curves_share_the_figure_of_stored_runs(runs, tmp_path):
    curves = [curve_of((10, "all"), (30, "greedy")), curve_of((20, "optimal"), (30, "optimal"))]
    curves[1].save(tmp_path / "curve.json")
    ours = Method([everyone] * 2, curves=[curves[0], tmp_path / "curve.json"])
    for score in (mec_gym.compare, mec_gym.benchmark):
        figure = score({"Ours": ours, "Runs": runs, "all": "all"}, **SHORT).plot("learning_curves")
        texts = [each.get_text() for each in figure.legends[0].get_texts()]
        assert texts == ["Ours", "Runs"] and "Runs, a line is the mean of 3 seeds" in figure.caption
        first, last = 1 - np.array(curves[0].values)
        steps, gaps = figure.axes[0].lines[0].get_data()
        assert steps.tolist() == [20, 30]
        assert gaps == pytest.approx([(first + last) / 4, last / 2])
    small = Method("all", curves=curve_of((1, "all"), num_users=3))
    figure = mec_gym.compare({"Ours": ours, "Small": small}, **SHORT).plot("learning_curves")
    assert figure.legends[0].get_texts()[1].get_text() == "Small, K = 3"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The pretrained rate policy")
def test_the_example_writes_a_whole_evaluation_section(tmp_path, own_ids):
    path = Path(__file__).parents[1] / "examples/evaluation_section.py"
    main = runpy.run_path(str(path))["main"]
    seeds = main.__globals__["SEEDS"][:2]
    short = {"FRAMES": 32, "POINTS": 1, "EPISODES": 2, "SEEDS": seeds, "OUT": tmp_path / "out"}
    main.__globals__.update(
        short, USERS=[2, 3], USUAL_USERS=2, BANDWIDTHS=[5e6, 2e7], ENV="Brief-v0"
    )
    mec_gym.register("Brief-v0", episode_length=3)
    main()
    for folder in ("users", "bandwidth"):
        table = (tmp_path / "out" / folder / "table.tex").read_text()
        assert all(name in table for name in ("DQN, 2 seeds", "SAC, 2 seeds", "pretrained"))
        assert "same episodes" not in table
        for name in ("scores", "cdf", "learning_curves"):
            assert imread(tmp_path / "out" / folder / f"{name}.png").std() > 0
    if HAS_LATEX:
        text = " ".join(compiled(tmp_path / "out", "users", "bandwidth", "why").split())
        assert "The mec-gym authors" in text and "loses most against the optimum" in text


def test_a_parameter_of_per_setting_that_the_env_lacks_is_an_axis(cli, own_ids):
    def ablation(num_users, bandwidth, rule="all"):
        asked.append((num_users, bandwidth, rule))
        return rule

    asked, ours = [], {"Ours": Method.per_setting(ablation), "all": "all"}
    results = mec_gym.benchmark(ours, rule=["greedy", "random"], bandwidth=1e7, **SHORT)
    assert asked == [(10, 1e7, "greedy"), (10, 1e7, "random")] and results.axes == ("rule",)
    assert [row["rule"] for row in results.rows() if row["policy"] == "Ours"] == [
        "greedy",
        "random",
    ]
    alone = mec_gym.evaluate(ours["Ours"], rule="greedy", bandwidth=1e7, **SHORT)
    assert results[0]["Ours"].score == alone.score != results[0]["all"].score
    assert results[0].config["bandwidth"] == 1e7
    assert mec_gym.compare(ours, **SHORT)["Ours"].own_name == "offload_all"
    for function in (ablation, lambda **keywords: "all"):
        with pytest.raises(ValueError, match="unexpected keyword argument 'rules'"):
            mec_gym.benchmark(Method.per_setting(function), rules=["all"], **SHORT)
    with pytest.raises(ValueError, match="suite fixes its settings and frames: leave out slot"):
        mec_gym.benchmark(Method.per_setting(lambda slot: "random"), suite="tasks", slot=0.2)
    Path("lab.py").write_text(
        "import mec_gym\nOURS = mec_gym.Method.per_setting(lambda rule: rule)"
    )
    flags = "--set", "rule=all,random", "--episodes", 1, "--episode-length", 1
    assert "rule = random" in cli("benchmark", "lab:OURS", "all", *flags).out


def test_a_users_own_interval_method_wins(own_ids):
    def wrap(env, interval_method):
        given.append(interval_method)
        return env

    given = []
    result = mec_gym.evaluate(everyone, wrap=wrap, interval_method="bootstrap", **SHORT)
    assert given == ["bootstrap"] and result.basis.interval_method == "t"
    env_id = register(keywords=(Keyword("interval_method", "a", "Mine.", kind=str),))
    results = mec_gym.benchmark("all", env_id, interval_method=["b", "c"], **SHORT)
    assert [row["interval_method"] for row in results.rows()] == ["b", "c"]
