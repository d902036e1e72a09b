"""`explain` finds the mistakes that were planted, and its table holds what was played."""

import itertools
import json
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from own_problems import Updates, register
from reference import brief

import mec_gym
from mec_gym import baselines
from mec_gym.evaluation import Evaluator, episodes
from mec_gym.problems import Choices, Field, Queue, Shares, Step
from mec_gym.report.explaining import mistakes
from mec_gym.scenarios import CELL, Radio, Uniform

SHORT = {"episodes": 2, "episode_length": 5}
LONG = {"episodes": 20, "episode_length": 15, "takes": "frame"}
pytestmark = pytest.mark.usefixtures("own_ids")


def planted(drop=lambda frame: False, add=lambda frame: False, best=baselines.optimal_rate):
    def policy(frame):
        optimal = best(frame).astype(bool)
        return np.where(optimal, np.logical_not(drop(frame)), add(frame))

    return policy


def named_fields(explanation):
    return {(finding.mistake, finding.field) for finding in explanation.findings}


def test_it_finds_exactly_the_planted_mistakes_and_names_their_fields():
    policy = planted(lambda frame: frame.output_ratio < 0.1, lambda frame: frame.weight > 1.7)
    explanation = mec_gym.explain(policy, **LONG)
    users = explanation.users()
    missed = (users.reference_action == 1) & (users.output_ratio < 0.1)
    extra = (users.reference_action == 0) & (users.weight > 1.7)
    assert list(users.mistake) == list(np.select([missed, extra], ["missed", "extra"], ""))
    assert ((users.action != users.reference_action) == (missed | extra)).all()
    assert explanation.missed_users == missed.sum() / 300 > 0.5
    assert explanation.extra_users == extra.sum() / 300 > 0.5
    assert sorted(explanation.findings) == [
        ("extra", "weight", users.weight[extra].min(), np.inf, 1, 0, False),
        ("missed", "output_ratio", -np.inf, users.output_ratio[missed].max(), 1, 0, False),
    ]
    text = str(explanation)
    assert "extra users cluster where weight is at least 1.7" in text
    assert "missed users cluster where output_ratio is at most 0.09" in text
    assert "100% of them, and for 0% of the other users whom the optimum schedules" in text


def test_two_causes_of_one_kind_are_both_named_and_a_range_has_two_ends():
    def drop(frame):
        return (abs(frame.service_rate - 2e7) < 5e6) | (np.arange(10) == 3)

    explanation = mec_gym.explain(planted(drop), **LONG)
    first, second = explanation.findings
    assert first[:4] == ("missed", "service_rate", *[pytest.approx(x, 0.01) for x in (15e6, 25e6)])
    assert second[:4] == ("missed", "user", 3, 3) and explanation.extra_users == 0
    assert "service_rate is from 15" in str(explanation) and "Mbit/s. That" in str(explanation)


def test_a_rule_on_one_field_is_told_the_field_that_it_overlooks():
    def judge(self, config, block, rows, state, actions):
        worth = block.frames_at(rows, state).success - 0.5
        return Step.of(9 + (worth * actions).sum(-1))

    fields = (*Updates.own_fields, Field("luck", Uniform(0, 1)))
    env_id = register(own_fields=fields, judge=judge, metrics=(Updates.objective,))
    explanation = mec_gym.explain(lambda frame: frame.luck > 0.4, env_id, **LONG)
    found = {(x.mistake, x.field, x.is_overlooked): x for x in explanation.findings}
    assert found.keys() == {
        (kind, field, field == "success")
        for kind in ("extra", "missed")
        for field in ("luck", "success")
    }
    assert found["extra", "success", True][2:6] == (-np.inf, pytest.approx(0.5, abs=0.01), 1, 0)
    assert "0% of the other users whom it rightly leaves out" in str(explanation)
    for axes in explanation.plot().axes[:4]:  # each field separates the two without an exception
        assert set(axes.lines[0].get_ydata()) == {0, 100}


def test_a_finding_holds_all_mistakes_although_a_sample_is_searched(monkeypatch):
    monkeypatch.setattr(mistakes, "_SAMPLE", 50)
    (finding,) = mec_gym.explain(planted(lambda frame: frame.weight > 1.4), **LONG).findings
    assert (finding.field, finding.share_of_mistakes, finding.share_of_others) == ("weight", 1, 0)


@pytest.mark.parametrize("share", [0.01, 0.3])
def test_mistakes_by_chance_name_no_field(share):
    explanation = mec_gym.explain(planted(lambda frame: np.random.random(10) < share), **LONG)  # noqa: NPY002
    assert explanation.missed_users > 0 and explanation.findings == []
    assert "No field was found along which the missed users" in str(explanation)


def test_a_weak_or_an_overlapping_range_is_no_finding():
    rng = np.random.default_rng(0)
    field = rng.random((200, 200, 1))

    def findings(chances):
        made = rng.random(field.shape) < chances
        everyone = np.ones_like(made)
        return mistakes.findings_of("missed", mistakes.Mistakes(made, everyone, None), {"x": field})

    assert findings(0.2 + 0.1 * field) == []  # far beyond chance, but too weak to be of use
    assert len(findings(0.3 * field**2)) == 1


def test_a_rounding_error_is_no_loss_and_a_cost_is_lost_upwards():
    result = mec_gym.evaluate("greedy", "MecDelayCell-v0", **SHORT)
    objective = result.values["objective"]
    near = replace(
        result, values={"objective": objective * (1 - 1e-12), "score": 1 + 0 * objective}
    )
    assert not mistakes.frame_losses(result, near).any()
    costs = replace(result, values={"objective": objective})
    better = replace(result, values={"objective": objective - 0.1})
    assert mistakes.frame_losses(costs, better) == pytest.approx(np.full((2, 5), 0.1))


def test_shares_are_counted_in_bins_and_zero_alone():
    shares = mistakes.choice_shares(Shares(), np.array([0, 0.1, 0.25, 1]))
    assert [each for (each,) in shares.values()] == [0.25, 0.5, 0, 0, 0.25]
    assert list(shares)[:2] == ["0", "0 to 0.25"]


def test_the_loss_is_that_of_the_score_and_the_worst_frames_hold_their_share():
    options = {"episodes": 4, "episode_length": 25, "seed": 3, "interval_method": "bootstrap"}
    explanation, result = (
        mec_gym.explain("greedy", **options),
        mec_gym.evaluate("greedy", **options),
    )
    losses = 1 - result.per_frame["score"]
    assert explanation.evaluation.metrics == result.metrics
    assert explanation.users().frame_loss[::10].to_numpy() == pytest.approx(losses, abs=1e-9)
    assert explanation.worst_share == pytest.approx(np.sort(losses)[-5:].sum() / losses.sum())
    episode, step = divmod(losses.argmax(), 25)
    figure = explanation.plot("worst")
    assert f"step {step} of episode {episode}" in figure.caption
    values = [result.per_frame[name][losses.argmax()] for name in ("objective", "optimum")]
    for axes, value in zip(figure.axes, values, strict=False):
        assert f"{value / 1e6:.5g} Mbit/s" in axes.get_title()
    users = explanation.users().query(f"episode == {episode} and step == {step}")
    stars = [label.get_text().endswith("*") for label in figure.axes[0].get_yticklabels()]
    assert stars == list(users.mistake != "")
    uploads = [len(axes.containers[0]) for axes in figure.axes[:2]]
    assert uploads == [(users.bits > 0).sum(), users.reference_action.sum()]
    assert len(figure.axes[0].patches) == 3 * uploads[0] + users.action.sum()  # each has a band
    milliseconds = (1e3 * users.bits / users.uplink_rate)[users.bits > 0]
    assert step and figure.axes[0].containers[0].datavalues == pytest.approx(
        milliseconds.to_numpy()
    )


def test_another_action_with_the_same_value_is_no_mistake():
    explanation = mec_gym.explain("all", degradation=0, **SHORT)
    assert (explanation.users().reference_action == 0).any() and explanation.extra_users == 0
    assert "as good as the optimum" in str(explanation) and np.isnan(explanation.worst_share)
    with pytest.raises(ValueError, match="loses in no frame"):
        explanation.plot("worst")


def test_an_infeasible_schedule_loses_the_whole_score():
    explanation = mec_gym.explain(lambda _: [0] * 10, "MecEnergy-v0", episodes=2, episode_length=20)
    is_feasible = explanation.evaluation.per_frame["feasible"]
    assert (explanation.users().frame_loss[::10][~is_feasible] == 1).all() and not is_feasible.all()
    assert "infeasible" in explanation.plot("worst").axes[0].get_title()
    assert mistakes.loss_curve(np.array([[1, np.inf, np.inf, 0]])).tolist() == [0.5, 1, 1, 1]


@pytest.mark.parametrize("wrap", [None, gym.Wrapper])
@pytest.mark.parametrize(
    "env_id", ["MecEnergyCell-v0", "MecHarvest-v0", "MecQueue-v0", "MecNetwork-v0", "MecTasks-v0"]
)
def test_the_table_holds_what_the_env_showed_and_gave(env_id, wrap, monkeypatch):
    keywords = {"num_users": 3, "episode_length": 4} | brief(env_id)
    monkeypatch.setattr(episodes, "_USERS_AT_ONCE", 7)  # several batches
    env, played = gym.make(env_id, **keywords).unwrapped, []

    def policy(frame):
        played.append(env.action_space.sample())
        return played[-1]

    explanation = mec_gym.explain(policy, env_id, takes="frame", wrap=wrap, episodes=3, **keywords)
    steps, users = keywords["episode_length"], explanation.users()
    assert len(users) == 3 * steps * 3
    for (episode, step), rows in users.groupby(["episode", "step"]):
        if not step:
            env.reset(seed=Evaluator(env.config, 3).env_seeds[episode])
        frame, action = env.frame, played[episode * steps + step]
        for name in (*env.config.problem.frame_fields, *env.config.problem.carried):
            values = np.asarray(getattr(frame, name))
            values = values if values.shape == frame.shape else values[..., None]
            for server, each in enumerate(np.broadcast_to(values, frame.shape).reshape(-1, 3), 1):
                assert list(rows.get(name, rows.get(f"{name}_server_{server}"))) == list(each)
        has_task = frame.task_bits[0] > 0 if env_id == "MecTasks-v0" else 1
        assert list(rows.action) == list(action * has_task)
        assert list(rows.bits) == list(env.step(action)[-1]["bits"])
    assert ("mistake" in users) == env.config.problem.independent_frames


def test_the_distance_on_cell_gives_the_link_rate():
    radio = Radio(fading_coefficient=0, farthest=500)
    users = mec_gym.explain("all", scenario=CELL.replace(radio=radio), episodes=3).users()
    snr = 2 ** (users.uplink_rate / radio.bandwidth) - 1
    fading = snr / radio.snr(radio.uplink_power_dbm, radio.path_loss_db(users.distance))
    means = fading.groupby([users.episode, users.user]).mean()
    assert means.to_numpy() == pytest.approx(np.ones(30), abs=0.3)
    paper = mec_gym.explain("all", "MecRate-v0", **SHORT).users()
    assert {"distance", "capacitance"}.isdisjoint(paper)


@pytest.mark.slow
@pytest.mark.parametrize("env_id", mec_gym.ENV_IDS)
def test_every_id_prints_and_plots(env_id):
    keywords = {"num_users": 5} | SHORT | brief(env_id)
    explanation = mec_gym.explain("random", env_id, **keywords)
    assert explanation.reference.name in str(explanation) and "<table" in explanation._repr_html_()
    assert np.sum(list(explanation.choice_shares.values()), 0) == pytest.approx([1, 1])
    names = ["choices"] if explanation.is_sequential else ["mistakes", "worst"]
    for figure in map(explanation.plot, names):
        assert figure.get_figwidth() in (3.5, 7) and env_id in figure.caption


def test_a_users_problem_and_its_field_named_like_a_column():
    fields = (*Updates.own_fields, Field("bits", Uniform(1, 2)))
    env_id = register(own_fields=fields)

    def policy(frame):
        return frame.success > 0.2 + 0.7 * (frame.bits > 1.5)

    explanation = mec_gym.explain(policy, env_id, **LONG)
    assert ("missed", "field_bits") in named_fields(explanation)
    assert "bits" not in explanation.users() and explanation.plot("worst").axes[2].get_xlabel()


def test_other_choices_and_shares_are_mistakes_of_their_own():
    def judge(self, config, block, rows, state, actions):
        return Step.of(9 - abs(actions - 1).sum(-1))

    env_id = register(action=Choices(3), judge=judge, metrics=(Updates.objective,), users=2)
    explanation = mec_gym.explain(lambda frame: 1 + (frame.success > 0.6), env_id, **LONG)
    assert named_fields(explanation) == {("other choice", "success")}
    assert explanation.mistakes_per_frame["other choice"] == pytest.approx(2 * 3 / 7, abs=0.1)
    found = mistakes.mistakes_by_kind(
        Shares(), np.array([[0.9, 0.1, 0.52, 0.3, 0]]), np.array([[0.5] * 3 + [0, 1]]), np.ones(1)
    )
    assert {kind: each.made.nonzero()[1].tolist() for kind, each in found.items()} == {
        "share too large": [0],
        "share too small": [1],
        "extra": [3],
        "missed": [4],
    }


def test_without_an_optimum_it_is_compared_with_the_rule():
    def served(frame, schedule):
        return (frame.weight * schedule).sum(-1)

    explanation = mec_gym.explain("random", utility=served, num_users=17, **SHORT)
    users = explanation.users()
    assert "against greedy_rate" in str(explanation) and "bits" not in users
    loss = (users.weight * (users.reference_action - users.action)).to_numpy().reshape(-1, 17)
    assert users.frame_loss[::17].to_numpy() == pytest.approx(loss.sum(-1).clip(0))


def test_a_sequential_problem_is_compared_with_its_plan_or_its_best_rule():
    sizes = {"episodes": 2, "episode_length": 20, "num_users": 6, "num_servers": 2}
    explanation = mec_gym.explain("all_local", "MecTasks-v0", **sizes)
    tasks = explanation.users().query("task_bits > 0")
    assert explanation.reference.name == "plan_in_hindsight" and explanation.findings == []
    for choice, shares in enumerate(explanation.choice_shares.values()):
        assert shares == pytest.approx(
            [int(choice == 0), (tasks.reference_action == choice).mean()]
        )
    assert not tasks.vm_running_server_2.any()  # the columns do not depend on the policy
    offloaded = explanation.reference.metrics["offloaded_share"].mean
    assert explanation.choice_shares["no server"][1] == pytest.approx(1 - offloaded)
    with pytest.raises(ValueError, match="affects later frames"):
        explanation.plot("worst")
    with pytest.raises(ValueError, match="Did you mean 'choices'"):
        explanation.plot("choice")

    short = {"episodes": 4, "episode_length": 60}
    scores = mec_gym.compare(["optimal", "look_ahead"], "MecQueue-v0", **short)
    for policy, rival in itertools.permutations(["optimal", "look_ahead"]):
        explanation = mec_gym.explain(policy, "MecQueue-v0", **short)
        assert explanation.evaluation.metrics == scores[policy].metrics
        assert explanation.reference.metrics == scores[rival].metrics
    own = mec_gym.explain("random", register(Queue, users=8), **short)  # whose reference is naive
    assert own.reference.name == "look_ahead"


@pytest.mark.parametrize(
    ("keywords", "advice"),
    [
        ({"num_users": 1000}, "Set episodes to 33 or"),
        ({"episode_length": 10**6}, "Lower episode_l"),
    ],
)
def test_a_table_past_the_limit_is_refused_before_any_work(keywords, advice):
    with pytest.raises(ValueError, match=f"at most 100,000,000 numbers.*{advice}"):
        mec_gym.explain(lambda _: 1 / 0, episodes=50 if "num_users" in keywords else 1, **keywords)


@given(*[st.lists(st.integers(0, 6), min_size=1, max_size=9).map(np.sort)] * 2)
def test_the_best_range_is_the_best_of_all(wrong, right):
    def separation(low, high):
        return np.mean((low <= wrong) & (wrong <= high)) - np.mean((low <= right) & (right <= high))

    found, first, last = mistakes._best_range(wrong, right)
    best = max(separation(low, high) for low in wrong for high in wrong if low <= high)
    assert found == pytest.approx(best) == separation(wrong[first], wrong[last])


@pytest.mark.slow
def test_the_command_prints_and_saves(cli, trained, monkeypatch):
    monkeypatch.setattr("mec_gym.report.explaining.explanation._ROWS_AT_ONCE", 100)
    flags = "--num-users", 4, "--episodes", 2, "--episode-length", 30
    assert "extra users" in cli("explain", "all", *flags, "--out", "why").out
    expected = mec_gym.explain("all", num_users=4, episodes=2, episode_length=30)
    table = pd.read_csv("why/users.csv", keep_default_na=False, float_precision="round_trip")
    assert table.pop("format_version").eq(1).all()
    assert table.to_dict("list") == expected.users().to_dict("list")
    stored = json.loads(Path("why/explanation.json").read_text())
    assert stored["mistakes_per_frame"] == expected.mistakes_per_frame
    assert len(list(Path("why").iterdir())) == 2 + 3 * 3
    assert "already exists" in cli("explain", "all", *flags, "--out", "why", code=1).err
    cli("explain", "all", "--env", "MecQueue-v0", *flags, "--out", "why", "--overwrite")
    assert {path.stem for path in Path("why").iterdir()} == {"users", "explanation", "choices"}
    of_run = json.loads(cli("explain", trained(), "--episodes", 2, "--json").out)
    assert of_run["parameters"]["episode_length"] == 20
    assert "one value of --num-users" in cli("explain", "all", "--num-users", "3,4", code=1).err
    assert "without --out" in cli("explain", "all", "--overwrite", code=1).err
    Path("lab.py").write_text("import mec_gym\nTWO = mec_gym.Method(['all', 'random'])")
    assert "Name one" in cli("explain", "lab:TWO", code=1).err
