"""Users' own ids, utilities and problems."""

import itertools
import json
import re
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from own_problems import scored_frames
from reference import highs

import mec_gym
from mec_gym import agents, baselines, wrappers
from mec_gym.envs.registry import stored_config
from mec_gym.envs.sb3 import SB3VecEnv
from mec_gym.problems import PROBLEMS, Keyword, Rate
from mec_gym.problems.keywords import SHARED

SHORT = {"episodes": 2, "episode_length": 3}
pytestmark = pytest.mark.usefixtures("own_ids")


def net_of_rent(frame, schedule):
    return (mec_gym.allocate_rate(frame, schedule).objective - 2e6 * schedule.sum(-1)) / 1e8


def test_an_id_is_its_base_with_other_keywords():
    mec_gym.register("Crowded-v0", base="MecQueue-v0", num_users=3, load=1e6)
    mec_gym.register("Emptier-v0", base="Crowded-v0", load=3e7)
    kwargs = {"objective": "queue", "scenario": "cell", "num_users": 3, "load": 3e7}
    gym.register("Plain-v0", "mec_gym.envs.single:MecEnv", max_episode_steps=3, kwargs=kwargs)
    expected = mec_gym.evaluate("all", "MecQueue-v0", num_users=3, load=3e7, **SHORT).metrics
    assert mec_gym.evaluate("all", "Emptier-v0", **SHORT).metrics == expected
    assert mec_gym.evaluate("all", "Plain-v0", episodes=2).metrics == expected
    for make in (gym.make_vec, SB3VecEnv):
        assert make("Emptier-v0", 2).get_attr("load")[1] == 3e7


def test_mistakes_show_when_an_id_is_registered_or_named():
    for call, message in (
        (lambda: mec_gym.register("MecRate-v0", num_users=3), "built-in id"),
        (lambda: mec_gym.register("A-v0", base="MecRat-v0"), "Did you mean 'MecRate-v0'"),
        (lambda: mec_gym.register("A-v0", num_user=3), "Did you mean 'num_users'"),
        (lambda: mec_gym.register("A-v0", "MecQueue-v0", net_of_rent), "utility is a keyword of"),
        (lambda: mec_gym.register("A-v0", utility=3), "utility must be a function"),
        (lambda: mec_gym.evaluate("all", "A-v0"), "name its module"),
        (lambda: mec_gym.evaluate("all", "no_such_lab:A-v0"), "Cannot import no_such_lab"),
        (lambda: mec_gym.evaluate("all", "CartPole-v1"), "not a mec-gym env"),
        (lambda: stored_config("this:A-v0"), "--env this:A-v0"),
        (lambda: gym.make("MecRate-v0", utility="os:getcwd"), "not known here"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    assert "this" not in sys.modules


def test_a_utility_is_the_reward_in_every_kind_of_env():
    mec_gym.register("Rent-v0", utility=net_of_rent, num_users=4)
    check_env(gym.make("Rent-v0"))
    env, base = gym.make("Rent-v0"), gym.make("MecRateCell-v0", num_users=4)
    assert np.array_equal(env.reset(seed=0)[0], base.reset(seed=0)[0])
    expected = (highs("rate", env.frame, [1, 0, 1, 1]) - 6e6) / 1e8
    _, reward, _, _, info = env.step([1, 0, 1, 1])
    assert reward == info["objective"] == pytest.approx(expected)
    vector, twin = gym.make_vec("Rent-v0", 2), gym.make(EnvSpec.from_json(env.spec.to_json()))
    vector.reset(seed=0), twin.reset(seed=0)
    assert vector.step([[1, 0, 1, 1]] * 2)[1][0] == twin.step([1, 0, 1, 1])[1] == reward


def test_a_vector_step_calls_the_utility_once():
    shapes = []

    def counted(frame, schedule):
        shapes.append((frame.shape, schedule.shape))
        return schedule.sum(-1)

    env = gym.make_vec("MecRate-v0", 20_000, utility=counted)
    env.reset(seed=0)
    env.step(np.ones((20_000, 10)))
    assert shapes == [((20_000, 10), (20_000, 10))]


def test_regret_is_taken_from_the_best_of_all_sets():
    regrets, shares = [], []
    for frame in scored_frames("MecRateCell-v0", SHORT, num_users=4):
        sets = list(itertools.product([0, 1], repeat=4))
        values = [(highs("rate", frame, each) - 2e6 * sum(each)) / 1e8 for each in sets]
        regrets.append(max(values) - values[-1])
        shares.append(values[-1] / max(values))
    results = mec_gym.compare(None, "MecRateCell-v0", utility=net_of_rent, num_users=4, **SHORT)
    assert results["offload_all"].per_frame["regret"] == pytest.approx(regrets, abs=1e-7)
    assert results["offload_all"].score == pytest.approx(np.mean(shares))
    assert (results["optimal"].score, results["optimal"].metrics["regret"].mean) == (1, 0)
    assert "optimal_rate" not in str(results)


def test_nothing_is_masked_and_no_score_is_made_up():
    def fewest(frame, schedule):
        return -schedule.sum(-1)  # its optimum breaks the energy masks

    env = wrappers.OptimumInfo(gym.make("MecEnergy-v0", utility=fewest, deadline=0.005))
    env.reset(seed=0)
    assert env.unwrapped.action_masks().all()
    info = env.step(np.ones(10))[4]
    assert (info["regret"], info["score"], info["optimal_schedule"].any()) == (10, None, False)
    result = mec_gym.evaluate("all", "MecEnergy-v0", utility=fewest, deadline=0.005, **SHORT)
    assert result.metrics["regret"].mean == 10 and np.isnan(result.score)


def test_past_sixteen_users_no_optimum_is_claimed():
    options = {"utility": net_of_rent, "num_users": 17, **SHORT}
    results = mec_gym.compare(None, "MecRateCell-v0", **options)
    mine, rule = (
        results[name].metrics["objective"].mean for name in ("offload_all", "greedy_rate")
    )
    row = results["offload_all"].to_dict()
    assert row["objective_difference"] == pytest.approx(mine - rule)
    assert np.isnan([row["regret"], row["score"], row["exact_share"]]).all()
    assert "optimal" not in str(results) and results.to_dict()["differences_from"] == "greedy_rate"
    with pytest.raises(ValueError, match="no known optimum"):
        mec_gym.evaluate("optimal", "MecRateCell-v0", **options)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (lambda frame, schedule: 1 / 0, "failed with ZeroDivisionError"),
        (lambda frame, schedule: schedule.sum(), r"shape \(1,\), got shape \(\)"),
        (lambda frame, schedule: frame.weight, r"got shape \(1, 10\)"),
        (lambda frame, schedule: None, "must return numbers"),
        (lambda frame, schedule: schedule.sum(-1) * np.nan, "returned nan"),
        (lambda *pair: -mec_gym.allocate_energy(*pair).objective, r"-inf.*allocation\.feasible"),
    ],
)
def test_a_faulty_utility_is_named_and_changes_nothing(body, message):
    def faulty(frame, schedule):
        return body(frame, schedule)

    env = gym.make("MecEnergy-v0", utility=faulty, deadline=0.005)
    env.reset(seed=0)
    frame = env.frame
    with pytest.raises(ValueError, match=f"faulty.*{message}"):
        env.step(np.zeros(10))
    assert env.frame == frame


class Crowding(Rate):
    name, summary = "crowding", "Each VM shrinks the rate by a share."
    env_ids = {"Crowding-v0": {"scenario": "cell", "num_users": 4}}  # noqa: RUF012
    keywords = (*SHARED, Keyword("share", 0.2, "What each VM takes.", most=1))

    def judge(self, config, block, rows, state, actions):
        step = super().judge(config, block, rows, state, actions)
        kept = (1 - config["share"]) ** actions.sum(-1)
        return step.valued_at(step.objective * kept, step.reward * kept)


@pytest.mark.slow
def test_a_problem_from_outside_steps_scores_and_trains(tmp_path):
    mec_gym.register_problem(Crowding(), baselines=[baselines.optimal_rate])
    check_env(gym.make("Crowding-v0"))
    optima = [
        max(highs("rate", frame, each) * 0.5 ** sum(each) for each in np.ndindex(2, 2, 2, 2))
        for frame in scored_frames("Crowding-v0", SHORT)
    ]
    results = mec_gym.compare(None, "Crowding-v0", share=0.5, **SHORT)
    assert results["optimal"].per_frame["objective"] == pytest.approx(optima)
    assert results["optimal_rate"].score < 0.9

    crowd = mec_gym.evaluate("all", "Crowding-v0", num_users=17, **SHORT).to_dict()
    assert np.isnan([crowd["score"], crowd["exact_share"]]).all() and crowd["objective"] > 0

    settings = agents.new_settings("Crowding-v0", "reinforce", steps=15_000, share=0.5)
    trained = agents.train(settings, tmp_path / "run", episodes=2)
    assert trained["reinforce"].score > max(0.9, trained["optimal_rate"].score)
    with pytest.raises(ValueError, match="built-in problem"):
        mec_gym.register_problem(Rate())


def test_no_layer_above_the_problems_tests_for_their_names():
    names = "|".join(name for name in PROBLEMS)
    comparison = re.compile(rf"""(==|!=| in) *[(\[]?["']({names})["']""")
    package = Path(mec_gym.__file__).parent
    folders = ("envs", "evaluation", "report", "cli", "drawing", "agents")
    files = [file for folder in folders for file in (package / folder).rglob("*.py")]
    assert len(files) > 50 and comparison.search('if objective == "queue":')
    assert [file.name for file in files if comparison.search(file.read_text("utf-8"))] == []


def test_per_frame_and_fairness_by_hand():
    def first_two(frame):
        return np.arange(4) < 2

    frames = list(scored_frames("MecRate-v0", SHORT, num_users=4))
    allocations = [mec_gym.allocate_rate(frame, first_two(frame)) for frame in frames]
    bits = np.reshape([each.bits for each in allocations], (2, 3, 4)).sum(axis=1)
    result = mec_gym.evaluate(first_two, "MecRate-v0", takes="frame", num_users=4, **SHORT)
    jain = bits.sum(axis=1) ** 2 / (4 * (bits**2).sum(axis=1))
    assert result.metrics["fairness"].mean == pytest.approx(jain.mean())
    table = result.per_frame
    assert (
        table["episode"].tolist() == [0, 0, 0, 1, 1, 1] and table["step"].tolist() == [0, 1, 2] * 2
    )
    assert table["objective"] == pytest.approx([each.objective for each in allocations])
    assert {column.shape for column in table.values()} == {(6,)}
    assert json.dumps(result.to_dict())
