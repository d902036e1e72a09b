import csv
import io
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from reference import all_schedules, highs

from mec_gym.files.users import read_users
from mec_gym.problems import PROBLEMS

USERS = Path(__file__).parents[1] / "examples" / "users.csv"
SHORT = ("--episodes", 3, "--episode-length", 4)


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.mark.slow
def test_train_prints_its_table_and_never_overwrites(cli):
    command = ("train", "--agent", "reinforce", "--steps", 100, *SHORT)
    table = cli(*command, "--env", "MecEnergy-v0", "--out", "run").out
    assert re.search(r"policy +mJ +share of optimum +exact % +infeasible % +per decision", table)
    assert re.search(r"optimal_energy +[\d.]+ +1.0000 \[1.0000, 1.0000\] +100.0 +0.0 ", table)
    before = snapshot()
    assert "already contains a run" in cli(*command, "--out", "run", code=1).err
    assert "not empty" in cli(*command, "--out", ".", code=1).err
    assert snapshot() == before
    assert len({json.loads(cli(*command, "--json").out)["run"] for _ in range(2)}) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train --agent pop", "Unknown agent 'pop'"),
        ("train --env MecRate", "Did you mean 'MecRate-v0'"),
        ("train --scenario nowhere", "Unknown scenario"),
        ("train --scenario missing.toml", "missing.toml: no such file"),
        ("train --num-users 0", "num_users"),
        ("train --num-users 5000", "at most 2,000 users"),
        ("train --degradation -0.1", "degradation"),
        ("train --deadline soon", "deadline"),
        ("train --steps 0", "steps"),
        ("train --seed -1", "seed"),
        ("train --episodes 0", "episodes"),
        ("train --env MecQueue-v0 --agent reinforce", "cannot learn the queue"),
        ("train --env MecQueue-v0 --load -1", "load"),
        ("evaluate runs/none", "not a run"),
        ("evaluate gready", "Unknown rate baseline"),
        ("evaluate exhaustive --num-users 30", "at most 20 users"),
        ("evaluate --takes pictures no:thing", "takes"),
        ("benchmark nothing:here", "No module named 'nothing'"),
        ("benchmark os:nothing", "has no 'nothing'"),
        ("benchmark greedy --against nobody", "--against"),
        ("solve missing.csv", "missing.csv: no such file"),
        (f"solve {USERS} --objective speed", "Unknown objective"),
        (f"solve {USERS} --deadline 0", "deadline"),
        (f"solve {USERS} --plot picture.doc", ".png"),
        ("reproduce --scenario nowhere", "Unknown scenario"),
        ("sweep --agent pop", "Unknown agent"),
        ("sweep --seeds one", "--seed takes whole numbers"),
        ("sweep --seeds -1", "seed"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_no_files(cli, arguments, message):
    error = cli(*arguments.split(), code=1).err
    assert error.startswith("Error: ") and error.count("\n") == 1 and message in error
    assert not list(Path().iterdir())


@pytest.mark.parametrize("env_id", ["MecRate-v0", "MecEnergy-v0", "MecQueue-v0"])
def test_no_interval_wraps_on_80_columns(cli, monkeypatch, env_id):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("COLUMNS", "80")
    lines = re.sub(r"\x1b\[[\d;]*m", "", cli("benchmark", "--env", env_id, *SHORT).out).splitlines()
    assert max(map(len, lines)) <= 80 and any(line.startswith("random_schedule") for line in lines)
    assert all(line.count("[") == line.count("]") for line in lines)


@pytest.mark.slow
def test_without_the_train_extra():
    def run(*arguments):
        code = "import sys; sys.modules['torch'] = None; from mec_gym.cli import main; main()"
        command = [sys.executable, "-c", code, *map(str, arguments)]
        return subprocess.run(command, capture_output=True, text=True)

    assert "greedy_rate" in run("benchmark", "greedy", *SHORT).stdout
    refusal = run("train")
    assert refusal.returncode == 1 and 'pip install ".[train]"' in refusal.stderr


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_terminal_hears_of_compiling_once(tmp_path):
    many = tmp_path / "many.csv"  # a small table is solved without compiling
    header = "uplink_rate,downlink_rate,output_ratio,service_rate\n"
    many.write_text(header + "1e8,1e8,0.1,1e7\n" * 400)
    command = [sys.executable, "-m", "mec_gym", "solve", many]
    screen, terminal = os.openpty()
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for cache in (b"cold", b"warm"):
        os.write(terminal, cache)
        subprocess.run(command, env=variables, stderr=terminal, check=True)
    shown = os.read(screen, 4096).decode()
    os.close(screen)
    os.close(terminal)
    assert re.fullmatch(r"coldCompiling .*\nwarm", shown)


def test_files_of_one_name_are_not_taken_for_each_other(cli):
    for path, action in (("old/rule.py", 0), ("new/rule.py", 1), ("new/random.py", 1)):
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_text(f"def act(observation):\n    return [{action}] * 10")
    named = ("old/rule.py:act", "new/rule.py:act", "new/random.py:act", "all")
    rows = json.loads(cli("evaluate", *named, "--json", *SHORT).out)["results"]
    assert [row["score"] for row in rows] == [0, *[rows[-1]["score"]] * 3]


def test_evaluate_takes_its_env_from_the_run(cli, trained):
    result = json.loads(
        cli("evaluate", trained("set-ppo", "MecEnergy-v0"), "--num-users", 4, "--json", *SHORT).out
    )
    assert (result["env"], result["num_users"], len(result["results"])) == ("MecEnergy-v0", 4, 5)
    assert "rate objective" in cli("evaluate", trained(), "--env", "MecQueue-v0", code=1).err
    literal = cli("evaluate", "--env", "MecEnergy-v0", "--scenario", "paper-literal", *SHORT).out
    assert "No frame is feasible" in literal and "share of optimum" not in literal


@pytest.mark.slow
def test_benchmark_of_runs_baselines_and_own_functions(cli, trained):
    for seed in range(3):
        shutil.copytree(trained(seed=seed), f"runs/{seed}")
    shutil.copytree(trained("droo"), "=[bold]$x_$")
    Path("my_rule.py").write_text(
        "def everyone(frame): return frame.weight > 0\ndef short(frame): return [1]"
    )
    command = (
        "benchmark",
        "runs",
        "=[bold]$x_$",
        "my_rule:everyone",
        "all",
        "--takes",
        "frame",
        *SHORT,
    )
    table = cli(*command, "--against", "offload_all", "--out", "report").out
    assert "=[bold]$x_$ (best of candidates)" in table and "interquartile mean" in table
    result = json.loads(Path("report/results.json").read_text())
    rows = {row["policy"]: row for row in result["results"]}
    assert rows["my_rule:everyone"]["score_difference_high"] == 0
    mean = np.mean([rows[f"runs/{seed}"]["score"] for seed in range(3)])
    assert result["over_seeds"][0]["score_iqm"] == pytest.approx(mean)
    assert rows_of(Path("report/results.csv").read_text())[3]["policy"] == "'=[bold]$x_$"
    assert all(imread(f"report/{name}.png").std() > 0 for name in ("scores", "learning_curves"))
    assert "already exists" in cli(*command, "--out", "report", code=1).err
    assert "'my_rule.py:short'" in cli("benchmark", "my_rule.py:short", code=1).err
    assert "--takes frame" in cli("benchmark", "my_rule:everyone", code=1).err


def test_a_folder_of_runs_on_several_envs_needs_a_choice(cli, trained):
    shutil.copytree(trained(), "runs/rate")
    shutil.copytree(trained("set-ppo", "MecEnergy-v0"), "runs/energy")
    assert "Pick one with --env" in cli("evaluate", "runs", code=1).err
    table = cli("evaluate", "runs", "all", "--env", "MecEnergy-v0", *SHORT).out
    assert "runs/energy" in table and "runs/rate" not in table


def test_benchmark_on_the_queue(cli):
    rows = rows_of(
        cli("benchmark", "--env", "MecQueue-v0", "--load", "30Mbps", "--csv", "-", *SHORT).out
    )
    for metric in ("cost", "delay", "drop_rate", "throughput"):
        difference = float(rows[3][metric]) - float(rows[0][metric])
        assert float(rows[3][f"{metric}_difference"]) == pytest.approx(difference)


@pytest.mark.parametrize(("objective", "best"), [("rate", max), ("energy", min)])
def test_solve_finds_the_optimum(cli, objective, best):
    command = ("solve", USERS, "--objective", objective, "--deadline", "30ms")
    result = json.loads(cli(*command, "--json").out)
    frame = read_users(USERS, PROBLEMS[objective].fields, deadline=0.03).frame
    expected = best(highs(objective, frame, schedule) for schedule in all_schedules(6))
    assert result["objective"] == pytest.approx(expected, rel=1e-7) and result["feasible"]
    assert highs(objective, frame, result["schedule"]) == pytest.approx(expected, rel=1e-7)
    used = sum(result["upload_time"]) + result["compute_time"] + sum(result["download_time"])
    assert used == pytest.approx(0.03) and len(result["bits"]) == 6
    assert "default: " in cli(*command).out and result["defaults"]["degradation"] == 0.1


def test_solve_gives_a_usable_t_min(cli):
    command = ("solve", USERS, "--objective", "energy", "--deadline")
    least = re.search(r"T_min = ([\d.]+) ms", cli(*command, 0.001).out)[1]
    assert json.loads(cli(*command, f"{least}ms", "--json").out)["feasible"]
    below = json.loads(cli(*command, f"{float(least) - 1e-3}ms", "--json").out)
    assert below["feasible"] is False and below["objective"] is None


def test_names_stay_text(cli):
    names = ["=1+1", "[bold]x[/red]", "$x^^$", ":smile:", "@cmd", "\x1b[2J"]
    lines = [f"{name},1e8,1e8,0.1,1e7" for name in names]
    Path("u.csv").write_text(
        "\n".join(["user,uplink_rate,downlink_rate,output_ratio,service_rate", *lines])
    )
    table = cli("solve", "u.csv", "--csv", "out.csv", "--plot", "out.svg").out
    assert all(name in table for name in names[:5]) and "\x1b" not in table
    written = [row["user"] for row in rows_of(Path("out.csv").read_text())]
    assert written == ["'=1+1", *names[1:4], "'@cmd", names[5]]
    assert "x^^" in Path("out.svg").read_text()
    assert "already exists" in cli("solve", "u.csv", "--plot", "out.svg", code=1).err


@pytest.mark.slow
def test_reproduce(cli, trained):
    runs = ("--run", trained("ppo"), "--run", trained("set-ppo", "MecEnergy-v0"))
    cli("reproduce", "--realisations", 8, *runs)
    assert len(list(Path("figures").glob("figure[2-5].*"))) == 12
    assert Path("figures/figure3.pdf").read_bytes().startswith(b"%PDF")
    by_users = rows_of(Path("figures/figure2.csv").read_text())
    means = {(row["curve"], int(row["num_users"])): float(row["mean"]) for row in by_users}
    assert [users for curve, users in means if curve.startswith("run")] == [10]  # an MLP
    for users in range(4, 13):
        best = means["optimal (Algorithm 1)", users]
        assert means["LP relaxation", users] == pytest.approx(best)
        assert means["all-offloading", users] <= best < means["optimal at d = 0", users]
    by_deadline = rows_of(Path("figures/figure4.csv").read_text())
    assert (by_deadline[0]["deadline"], by_deadline[-1]["deadline"]) == ("0.025", "0.06")
    assert "already exists" in cli("reproduce", code=1).err


@pytest.mark.slow
def test_reproduce_with_no_feasible_frame(cli):
    result = json.loads(
        cli("reproduce", "--scenario", "paper-literal", "--realisations", 2, "--json").out
    )
    assert {(row["mean"], row["infeasible_share"]) for row in result["figure4"]} == {(None, 1)}
