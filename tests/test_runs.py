"""Run folders on the command line: locks, signals, resuming, and places that cannot be written."""

import io
import json
import os
import sys
from pathlib import Path

import pytest
from processes import STOPS, running, wait_until

from mec_gym import agents
from mec_gym.agents.runs.folder import CHECKPOINT, WEIGHTS, RunFolder
from mec_gym.cli import main
from mec_gym.cli.train import default_folder, shell_line

USERS = Path(__file__).parents[1] / "examples" / "users.csv"
SCORING = ("--episodes", 1, "--episode-length", 5)
TRAIN = ("train", "--agent", "reinforce", "--num-users", 3, *SCORING)


@pytest.mark.slow
@pytest.mark.parametrize("stop", STOPS, ids=lambda stop: stop.__name__)
def test_a_live_run_is_locked_and_a_stopped_one_resumes(cli, stop):
    command = (*TRAIN, "--steps", 6000, "--hidden", 8)
    with running(*command) as process:
        wait_until(lambda: list(Path().glob(f"runs/*/{CHECKPOINT}")), process)
        process.suspend()
        assert "in use" in cli(*command, "--resume", code=1).err
        stop(process)
        if stop.__name__ != "kill":
            process.resume()
        message = process.communicate()[1]
    assert "Traceback" not in message
    if code := {"interrupt": 130, "terminate": 143}.get(stop.__name__):
        assert process.returncode == code and "--resume" in message
    (run,) = Path("runs").iterdir()
    assert not (run / WEIGHTS).exists()
    cli(*TRAIN, "--resume")  # the stored steps and tuning win over the defaults
    cli(*command, "--out", "whole")
    assert (run / WEIGHTS).read_bytes() == Path("whole", WEIGHTS).read_bytes()
    assert sorted(os.listdir(run)) == sorted(os.listdir("whole"))


def test_runs_that_start_together_get_different_folders(cli):
    settings = agents.new_settings()
    with default_folder(settings, False) as first, default_folder(settings, False) as second:
        assert first != second
    assert not os.listdir()


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ("--num-users 4", "num_users is 3, not 4"),
        ("--deadline 50ms", "deadline is 0.035, not 0.05"),
        ("--steps 7", "steps is 100, not 7"),
        ("--seed 1", "seed is 0, not 1"),
        ("--env MecRate-v0", "env is MecRateCell-v0, not MecRate-v0"),
        ("--learning-rate 0.5", "learning_rate is 0.01, not 0.5"),
        ("--range num_users=2:4", "num_users_range is not set, not 2:4"),
    ],
)
def test_resume_without_out_says_what_differs(cli, changed, message):
    tuning = {"learning_rate": 0.01}
    for name, seed in (("mine", 0), ("further", 5)):
        keywords = {"tuning": tuning, "num_users": 3 + seed, "episode_length": 5}
        settings = agents.new_settings(agent="reinforce", seed=seed, steps=100, **keywords)
        RunFolder(Path("runs", name)).create(settings)
    error = cli(*TRAIN, *changed.split(), "--resume", code=1).err
    assert message in error and "mine" in error
    assert sorted(os.listdir("runs")) == ["further", "mine"]


def test_train_stores_its_tuning_ranges_and_start(cli):
    tuned = ("--hidden", "8,4", "--learning-rate", "1e-4", "--tune", "samples=4")
    first = json.loads(cli(*TRAIN, "--steps", 100, *tuned, "--resume", "--json").out)["run"]
    tuning = agents.load(first).settings.tuning
    assert (tuning.hidden, tuning.learning_rate, tuning.samples) == ((8, 4), 1e-4, 4)
    cli(*TRAIN, "--steps", 100, "--init-from", first, "--range", "deadline=25ms:1", "--out", "next")
    settings = agents.load("next").settings
    assert settings.tuning.hidden == (8, 4) and settings.ranges["deadline"].ends == (0.025, 1)
    assert "does not use epochs" in cli(*TRAIN, "--tune", "epochs=2", code=1).err
    assert "twice" in cli(*TRAIN, *tuned, "--tune", "learning-rate=0.1", code=1).err


@pytest.mark.slow
@pytest.mark.parametrize("place", ["a-file/below", "x" * 300, "/proc/mec-gym"])
@pytest.mark.parametrize(
    "command",
    [
        f"train --steps {10**11} --out PLACE",
        f"sweep --steps {10**11} --out PLACE",
        f"sweep --steps {10**11} --csv PLACE.csv",
        "benchmark --episodes 100000 --csv PLACE.csv",
        "benchmark --episodes 100000 --out PLACE",
        "reproduce --realisations 100000 --out PLACE",
        "solve missing.csv --plot PLACE.png",
        "solve missing.csv --csv PLACE.csv",
        "examples PLACE",
    ],
)
def test_a_place_that_cannot_be_written_is_found_before_the_work(cli, command, place):
    if place.startswith("/proc") and sys.platform != "linux":
        pytest.skip("needs a folder that not even root can write")
    Path("a-file").touch()
    error = cli(*command.replace("PLACE", place).split(), code=1).err
    assert "Cannot write" in error and place in error.replace("\\", "/")
    assert os.listdir() == ["a-file"]


def test_printed_csv_has_one_carriage_return_per_line_on_windows(monkeypatch):
    stdout = io.TextIOWrapper(io.BytesIO(), newline="\r\n")  # as Windows opens it
    monkeypatch.setattr(sys, "stdout", stdout)
    with pytest.raises(SystemExit):
        main(["solve", str(USERS), "--csv", "-"])
    stdout.flush()
    printed = stdout.buffer.getvalue()
    assert printed.count(b"\r") == printed.count(b"\r\n") == 7


def test_the_hint_is_quoted_for_the_shell_at_hand():
    assert shell_line(["x", r"runs\a", r"my runs\a&b"], True) == r'x runs\a "my runs\a&b"'
    assert shell_line(["x", "runs/a", "my runs/$a"], False) == "x runs/a 'my runs/$a'"
