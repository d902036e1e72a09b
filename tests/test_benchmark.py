import csv
import json
import os
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import typer
from scipy.stats import trim_mean

import mec_gym
from mec_gym import agents
from mec_gym.cli import app

SHORT = {"episodes": 3, "episode_length": 4}
FLAGS = ("--episodes", 3, "--episode-length", 4)
LAB = """
import mec_gym

def rent(frame, schedule):
    return (mec_gym.allocate_rate(frame, schedule).objective - 2e6 * schedule.sum(-1)) / 1e8

mec_gym.register("BenchRent-v0", utility=rent, num_users=4)
"""


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


@pytest.fixture
def lab(cli):
    """A user's module with an env of its own, which is forgotten afterwards."""

    def forget():
        sys.modules.pop("bench_lab", None)
        gym.registry.pop("BenchRent-v0", None)

    Path("bench_lab.py").write_text(LAB)
    yield forget
    forget()


@pytest.fixture(scope="module")
def sweep(tmp_path_factory):
    """Runs of an MLP at K = 3 and 4, with two seeds each."""
    folder = tmp_path_factory.mktemp("sweep")
    for users, seed in ((3, 0), (3, 1), (4, 0), (4, 1)):
        settings = agents.new_settings(agent="droo", seed=seed, steps=100, num_users=users)
        agents.train(settings, folder / f"k{users}s{seed}", episodes=1, baselines=[])
    return folder


def test_each_setting_of_several_axes_is_what_evaluate_gives(cli):
    axes = ("--num-users", "3,5", "--deadline", "20ms,35ms", "--env", "MecEnergyCell-v0")
    rows = rows_of(cli("benchmark", "greedy", "random", *axes, *FLAGS, "--csv", "-").out)
    assert (
        len({(row["policy"], row["num_users"], row["deadline"]) for row in rows}) == len(rows) == 8
    )
    for row in rows:
        setting = {"num_users": int(row["num_users"]), "deadline": float(row["deadline"])}
        alone = mec_gym.evaluate(row["policy"], row["env"], **setting, **SHORT)
        assert float(row["score"]) == alone.score and row["degradation"] == "0.2"
    content = json.loads(cli("benchmark", "greedy", *axes, *FLAGS, "--json").out)
    assert content.keys() == {"format_version", "settings"}
    assert [each["num_users"] for each in content["settings"]] == [3, 3, 5, 5]


def test_a_decimal_comma_is_no_axis_and_evaluate_takes_none(cli):
    output = cli("benchmark", "all", "--degradation", "0,2", *FLAGS, "--json")
    assert json.loads(output.out)["env_keywords"]["degradation"] == 0.2
    assert "For a list" in output.err
    assert "use benchmark" in cli("evaluate", "--num-users", "3,4", code=1).err
    assert "different problems" in cli("benchmark", "--env", "MecRate-v0,MecQueue-v0", code=1).err


@pytest.mark.slow
def test_a_sweep_is_picked_along_its_axis_and_pooled_over_seeds(sweep):
    result = mec_gym.benchmark([sweep, "all"], num_users=[3, 4, 5], degradation=[0.1, 0.3], **SHORT)
    assert result.methods == ["droo", "droo (best of candidates)", "offload_all"]
    for outcome in result.outcomes:
        setting = {name: outcome.values[name] for name in ("num_users", "degradation")}
        runs = sorted(sweep.glob(f"k{setting['num_users']}*"))
        assert outcome.methods["droo"] == [run.as_posix() for run in runs]
        scores = [mec_gym.evaluate(agents.load(run), **setting, **SHORT).score for run in runs]
        if runs:
            assert outcome.estimate("droo", "score").mean == pytest.approx(trim_mean(scores, 0.25))
        else:
            assert "No such run" in outcome.not_run["droo"]
    with pytest.raises(ValueError, match="Pick one with --num-users"):
        mec_gym.benchmark(sweep, degradation=[0.1, 0.3])


@pytest.mark.slow
def test_only_runs_that_differ_in_the_seed_alone_are_pooled(sweep, tmp_path):
    for name, source in (("a", "k3s0"), ("b", "k3s1"), ("copy", "k3s1")):
        shutil.copytree(sweep / source, tmp_path / name)
    for seed in (0, 1):
        tuned = {"steps": 100, "num_users": 3, "tuning": {"learning_rate": 0.5}}
        settings = agents.new_settings(agent="droo", seed=seed, **tuned)
        agents.train(settings, tmp_path / f"tuned{seed}", episodes=1, baselines=[])
    with pytest.warns(UserWarning, match="copy has the settings and the seed of"):
        (comparison,) = mec_gym.benchmark([tmp_path, "all"], **SHORT)
    groups = {key: [Path(run).name for run in runs] for key, runs in comparison.seed_groups.items()}
    assert groups["droo learning_rate=0.01"] == ["a", "b"]
    assert groups["droo learning_rate=0.5"] == ["tuned0", "tuned1"]


@pytest.mark.slow
def test_a_policy_that_cannot_run_leaves_a_gap_and_the_rest_go_on(cli, sweep):
    Path("picky.py").write_text("def rule(frame):\n    return [1, 0, 1]\n")
    policies = (sweep / "k3s0", "picky:rule", "exhaustive", "all", "--takes", "frame")
    output = cli("benchmark", *policies, "--num-users", "3,25", *FLAGS, "--csv", "all.csv")
    rows = rows_of(Path("all.csv").read_text())
    gaps = {row["policy"]: row["not_run"] for row in rows if row["not_run"]}
    assert "MLP for 3 users" in gaps[(sweep / "k3s0").as_posix()]
    assert "bad action" in gaps["picky:rule"]
    assert "at most 20 users" in gaps["exhaustive_rate"] and "not run" in output.out
    assert [row["policy"] for row in rows if row["score"] and row["num_users"] == "25"] == [
        "offload_all"
    ]
    nowhere = cli("benchmark", "exhaustive", "--num-users", "25,26", *FLAGS, "--out", "o", code=1)
    assert "could not run at any setting" in nowhere.err
    assert "Unknown rate baseline" in cli("benchmark", "gready", "--num-users", "3,4", code=1).err


def test_no_difference_is_shown_where_the_rival_did_not_run():
    with pytest.warns(UserWarning, match="exhaustive_rate was not run at K = 25"):
        result = mec_gym.benchmark(
            ["all", "exhaustive"], num_users=[3, 25], against="exhaustive", **SHORT
        )
    small, large = (each.estimate("offload_all", "score_difference") for each in result.outcomes)
    assert small.mean == pytest.approx(result[0]["offload_all"].score - 1) and np.isnan(large.mean)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_workers_give_the_numbers_of_one_core(lab, tmp_path):
    def run(jobs):
        rng = np.random.default_rng(0)

        def dice(frame):
            return rng.random(frame.shape) < 0.5

        options = {"num_users": [3, 4, 5], "takes": "frame", "jobs": jobs, **SHORT}
        rows = mec_gym.benchmark([dice, "random", "optimal"], "bench_lab:BenchRent-v0", **options)
        return [row | {"seconds_per_decision": 0} for row in rows.rows()]

    # The utility notes who calls it.
    note = f"    open({str(tmp_path)!r} + f'/{{__import__(\"os\").getpid()}}.pid', 'w').close()\n"
    Path("bench_lab.py").write_text(LAB.replace("    return (", note + "    return ("))
    np.testing.assert_equal(run(1), run(2))
    assert {file.stem for file in tmp_path.glob("*.pid")} > {str(os.getpid())}


@pytest.mark.slow
def test_a_utility_claims_no_optimum_past_16_users(cli, lab):
    flags = ("--env", "bench_lab:BenchRent-v0", "--num-users", "3,17", *FLAGS)
    output = cli("benchmark", "all", *flags, "--out", "out")
    small, large = rows_of(Path("out/results.csv").read_text())
    assert float(small["regret"]) > 0 and (large["regret"], large["score"]) == ("", "")
    assert "utility over" in output.out and "At K = 17: No optimum is known" in output.out


def test_a_stored_run_imports_no_module(cli, lab):
    train = ("--agent", "reinforce", "--steps", 100, "--out", "run")
    cli("train", "--env", "bench_lab:BenchRent-v0", *train, *FLAGS)
    lab()
    for command in ("evaluate", "benchmark"):
        assert "--env bench_lab:BenchRent-v0" in cli(command, "run", code=1).err
    assert "bench_lab" not in sys.modules
    assert "regret" in cli("evaluate", "run", "--env", "bench_lab:BenchRent-v0", *FLAGS).out


def test_a_zip_is_never_opened_and_the_shown_module_works(cli):
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", gym.make("MecRateCell-v0"), seed=0)
    model.save("model.zip")
    message = cli("evaluate", "model.zip", code=1).err
    code = [line.strip() for line in message.splitlines() if line.startswith("    ")]
    assert len(code) == 2 and "my_model:model" in message
    Path("my_model.py").write_text("\n".join(code))
    row = json.loads(cli("evaluate", "my_model:model", "all", *FLAGS, "--json").out)["results"][0]
    assert row["score"] == mec_gym.evaluate(model, **SHORT).score


@pytest.mark.filterwarnings("ignore:The time limit ended")
def test_the_time_limit_reaches_every_search(cli):
    command = ("evaluate", "max_weight", "--env", "MecQueue-v0", "--num-users", 30, "--json")
    command += ("--load", "80Mbps", "--episodes", 2, "--episode-length", 20)
    hurried, calm = (json.loads(cli(*command, "--time-limit", limit).out) for limit in (0, 10))
    assert hurried["results"][0]["cost"] != calm["results"][0]["cost"]


def test_list_names_everything_with_a_line(cli, lab):
    words = [line.split() for line in cli("list", "--env", "bench_lab:").out.splitlines()]
    described = {line[0] for line in words if len(line) > 3}
    wanted = {*mec_gym.ENV_IDS, *agents.AGENTS, *mec_gym.scenarios.BUILT_IN, *mec_gym.report.SUITES}
    assert wanted | {"bench_lab:BenchRent-v0", "look_ahead", "hysteresis", "optimal"} <= described
    queue = cli("list", "baselines", "--env", "MecQueue-v0").out
    assert "max_weight" in queue and "greedy_rate" not in queue


def test_help_explains_every_flag_in_words():
    for name, command in typer.main.get_command(app).commands.items():
        for flag in command.params:
            assert len((flag.help or "").split()) >= 3, (name, flag.name)


@pytest.mark.slow
def test_takes_user_and_pretrained_work_along_an_axis(cli):
    Path("each_user.py").write_text("def always(observation):\n    return 1\n")
    policies = ("each_user:always", "pretrained", "all", "max_weight", "--takes", "user")
    flags = (
        "--env",
        "MecQueue-v0",
        "--num-users",
        "4,8",
        *FLAGS,
        "--episode-length",
        50,
        "--csv",
        "-",
    )
    rows = rows_of(cli("benchmark", *policies, *flags).out)
    costs = {(row["policy"], int(row["num_users"])): float(row["cost"]) for row in rows}
    for users in (4, 8):
        assert costs["each_user:always", users] == costs["offload_all", users]
        alone = mec_gym.evaluate(
            agents.pretrained("MecQueue-v0"),
            "MecQueue-v0",
            num_users=users,
            episodes=3,
            episode_length=50,
        )
        assert costs["pretrained", users] == alone.metrics["cost"].mean
        assert costs["pretrained", users] < costs["max_weight", users]


def test_settings_are_labelled_in_handy_units():
    axes = {"deadline": [0.02, 0.05], "load": [2e7], "task_bits": [5e5]}
    results = mec_gym.benchmark("all", "MecQueue-v0", **axes, **SHORT)
    assert [results.setting_label(each) for each in results.outcomes] == ["T = 20 ms", "T = 50 ms"]
    assert "K = 8" in results.title and "load = 20 Mbit/s, task bits = 0.5 Mbit" in results.title


def test_the_time_over_seeds_is_their_median(sweep):
    (outcome,) = mec_gym.benchmark([sweep, "all"], num_users=3, **SHORT).outcomes
    times = [outcome.comparison[name].seconds_per_decision for name in outcome.methods["droo"]]
    assert len(times) == 2 and outcome.seconds("droo") == np.median(times) > 0
