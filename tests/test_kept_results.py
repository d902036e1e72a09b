"""A benchmark loses no finished result, and no earlier one."""

import csv
import errno
import json
import os
import sys
import time
from pathlib import Path

import pytest
from processes import STOPS, running, wait_until

import mec_gym
from mec_gym.files import writing
from mec_gym.report import figures, partial_results, playing
from mec_gym.report.benchmarking import BenchmarkJob

SHORT = {"episodes": 2, "episode_length": 3}
FLAGS = ("--episodes", 2, "--episode-length", 3)
LAB = """
import pathlib, time
import mec_gym

def good(observation):
    return [1] * (len(observation) // 5)

def raising(observation):
    raise RuntimeError("out of memory")

def interrupted(observation):
    if len(observation) == 15:
        raise KeyboardInterrupt
    return good(observation)

def waiting(observation):
    pathlib.Path("waiting").touch()
    time.sleep(600)

SEEDS = mec_gym.Method([good, good, raising, good])
"""


@pytest.fixture(autouse=True)
def lab(cli, monkeypatch):
    """A user's module. Only one plot is drawn, as they take most of the time."""
    Path("lab.py").write_text(LAB)
    every = figures.saved_plots
    monkeypatch.setattr(figures, "saved_plots", lambda results: [next(every(results))])


def files_in(folder):
    return {file.name: file.read_bytes() for file in Path(folder).iterdir()}


def states(folder):
    """Each row of results.csv, and whether it has a score. results.json must agree."""
    rows = list(csv.DictReader(Path(folder, "results.csv").read_text().splitlines()))
    content = json.loads(Path(folder, "results.json").read_text())
    settings = content.get("settings", [content])
    rows = [row for row in rows if not row.get("seeds")]
    assert all(bool(row["score"]) != bool(row.get("not_run")) for row in rows)
    assert len(rows) == sum(len(x["results"]) + len(x.get("not_run", ())) for x in settings)
    return [(row["policy"], bool(row["score"])) for row in rows]


@pytest.fixture
def earlier(cli):
    cli("benchmark", "random", *FLAGS, "--out", "o")
    return files_in("o")


def test_after_a_policy_raises_the_finished_ones_are_kept(cli):
    err = cli("benchmark", "greedy", "lab:SEEDS", "all", *FLAGS, "--out", "o", code=1).err
    assert "had finished are in o" in err and "out of memory" in err
    assert dict(states("o")) == {
        "greedy_rate": True,
        **{f"lab:SEEDS #{seed}": seed < 3 for seed in (1, 2, 3, 4)},
        "offload_all": False,
    }
    table = Path("o/table.md").read_text()
    assert f"{mec_gym.evaluate('greedy', **SHORT).score:.4f}" in table and "out of memory" in table
    cli("benchmark", "lab:raising", *FLAGS, "--out", "new/nothing", code=1)
    assert not Path("new").exists()


def test_after_ctrl_c_each_setting_has_what_it_had_reached(cli):
    policies = "greedy", "lab:interrupted", "all", "--against", "all"
    err = cli("benchmark", *policies, "--num-users", "2,3,4", *FLAGS, "--out", "o", code=130).err
    assert [has for _, has in states("o")] == [0, 0, 0, 1, 0, 0, 1, 1, 1]
    assert "had finished are in o" in err and "not run" in Path("o/table.tex").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("stop", STOPS)
def test_a_stopped_process_keeps_both_the_earlier_results_and_its_own(cli, earlier, stop):
    command = "benchmark", "greedy", "lab:waiting", *FLAGS, "--out", "o", "--overwrite"
    with running(*command) as process:
        wait_until(Path("waiting").exists, process)
        assert "o is in use" in cli("benchmark", "all", "--out", "o", "--overwrite", code=1).err
        with pytest.raises(OSError, match="in use"):
            mec_gym.benchmark("all", **SHORT).save("o", overwrite=True)
        stop(process)
        assert "o-partial" in process.communicate(timeout=300)[1]
    assert states("o-partial") == [("greedy_rate", True), ("lab:waiting", False)]
    assert files_in("o").items() >= earlier.items()
    cli("benchmark", "all", *FLAGS, "--out", "o", "--overwrite")
    assert states("o") == [("offload_all", True)] and files_in("o").keys() == earlier.keys()
    assert [each.name for each in Path().glob("o-*")] == ["o-partial"]


@pytest.mark.slow
def test_results_that_lack_a_whole_policy_replace_no_earlier_ones(cli, earlier):
    for axis, folder in (("3", "o-partial"), ("3,4", "o-partial-2")):
        flags = "--num-users", axis, *FLAGS, "--out", "o", "--overwrite"
        assert folder in cli("benchmark", "all", "lab:raising", *flags, code=1).err
        assert dict(states(folder)) == {"offload_all": True, "lab:raising": False}
    assert files_in("o") == earlier


def test_in_the_end_a_method_with_a_failed_seed_is_not_pooled_over_the_others():
    with pytest.warns(UserWarning, match="SEEDS #3 was not run"):
        results = mec_gym.benchmark(["lab:SEEDS", "all"], num_users=[2, 3], **SHORT)
    assert [each.name for each in results[0].results] == ["offload_all"]
    assert list(results[0].not_run) == ["lab:SEEDS"]


def test_if_no_folder_can_be_made_beside_out_they_go_within_it(cli, earlier, monkeypatch):
    def mkdir(folder, *arguments, usual=Path.mkdir, **keywords):
        if folder.name == "o-partial":
            raise PermissionError
        usual(folder, *arguments, **keywords)

    monkeypatch.setattr(Path, "mkdir", mkdir)
    cli("benchmark", "greedy", "lab:raising", *FLAGS, "--out", "o", "--overwrite", code=1)
    assert states("o") == [("random_schedule", True)]
    assert states("o/partial") == [("greedy_rate", True), ("lab:raising", False)]


def failing(monkeypatch, owner, name, error, when):
    """The function raises, but only at its call number `when`."""
    function, calls = getattr(owner, name), []

    def call(*arguments, **keywords):
        calls.append(None)
        if len(calls) == when:
            raise error
        return function(*arguments, **keywords)

    monkeypatch.setattr(owner, name, call)


@pytest.mark.parametrize("when", [1, 2, 3])
@pytest.mark.parametrize(
    ("owner", "name", "number"),
    [(os, "fsync", errno.ENOSPC), (Path, "replace", errno.EACCES), (Path, "replace", None)],
    ids=["full disk", "open file", "Ctrl-C"],
)
def test_files_are_replaced_all_or_not_at_all(monkeypatch, owner, name, number, when):
    writing.replace_files(Path("o"), {"a": "old", "c": "old", "stale": "old", "mine": "old"})
    before, new = files_in("o"), dict.fromkeys("abc", "new")
    error = OSError(number, os.strerror(number)) if number else KeyboardInterrupt()
    failing(monkeypatch, owner, name, error, when)
    with pytest.raises(type(error)) as caught:
        writing.replace_files(Path("o"), new, ["stale"])
    assert files_in("o") == before
    assert not number or caught.value.filename == str(Path("o", "abc"[when - 1]))
    writing.replace_files(Path("o"), new, ["stale"])
    assert files_in("o") == dict.fromkeys("abc", b"new") | {"mine": b"old"}


def test_on_a_full_disk_the_earlier_results_stay_and_the_new_ones_are_printed(
    cli, earlier, monkeypatch
):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    output = cli("benchmark", "all", "greedy", *FLAGS, "--out", "o", "--overwrite", code=1)
    assert files_in("o") == earlier and "greedy_rate" in output.out
    assert "No space" in (last := output.err.splitlines()[-1]) and "results.json" in last
    assert "f.npz" in cli("export", *FLAGS, "--out", "f.npz", code=1).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "files"),
    [
        ("benchmark all --out o --csv a.csv", "o/scores.png a.csv"),
        ("benchmark all --json --out o", "o/scores.png"),
        ("sweep --agent reinforce --seeds 0 --steps 1 --jobs 1 --csv a.csv", "a.csv"),
        ("solve examples/users.csv --csv a.csv --plot a.png", "a.csv a.png"),
    ],
)
def test_a_closed_pipe_loses_no_file(cli, monkeypatch, command, files):
    def closed(_):
        raise BrokenPipeError

    cli("examples")
    flags = [] if command.startswith("solve") else list(map(str, FLAGS))
    with monkeypatch.context() as patch, pytest.raises((SystemExit, BrokenPipeError)):
        patch.setattr(sys.stdout, "write", closed)
        patch.setattr(sys.stderr, "write", closed)
        patch.setattr("rich.console.Console.on_broken_pipe", closed)
        patch.setattr("mec_gym.terminal._SECONDS_BETWEEN_LOG_LINES", -1)
        mec_gym.cli.main([*command.split(), *flags])
    assert all(Path(file).exists() for file in files.split())


def job_of(policies, axes):
    unset = dict.fromkeys(("suite", "against", "wrap", "seed"))
    usual = {"takes": "observation", "time_limit": "auto"}
    return BenchmarkJob(policies, None, axes, episodes=2, **usual, **unset)


def test_a_save_that_is_put_off_comes_even_if_no_result_follows(monkeypatch):
    job = job_of(["all", "greedy"], {"episode_length": 2})
    kept = partial_results.PartialResults(Path("o"), job.so_far, has_earlier=False)
    monkeypatch.setattr(
        partial_results, "_FREE_SECONDS", -0.1 * (time.monotonic() - kept._began + 0.5)
    )
    job.run(1, False, kept.update)
    wait_until(lambda: kept.is_saved)
    wait_until(lambda: states("o") == [("offload_all", True), ("greedy_rate", True)])
    kept.stop()


def test_what_workers_finish_counts_at_once_in_any_order(monkeypatch):
    def backwards(work, tasks, jobs, ordered):
        assert not ordered and len(tasks) == 4  # no optimum is searched for twice
        yield from map(work, [*tasks[:1:-1], tasks[1]])  # all but the reference at K = 4
        raise KeyboardInterrupt

    monkeypatch.setattr(playing, "in_processes", backwards)
    monkeypatch.setattr(playing, "set_num_threads", lambda count: None)
    policies, axes = ["greedy", "optimal"], {"num_users": [3, 4], "episode_length": 3}
    job = job_of(policies, axes)
    with pytest.raises(KeyboardInterrupt):
        job.run(2, False)
    small, large = job.so_far()
    wanted = mec_gym.compare(policies, num_users=3, **SHORT).results
    assert [each.score for each in small.results] == [each.score for each in wanted]
    assert not large.results and len(large.not_run) == 2


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="Windows has no flock")
@pytest.mark.parametrize("number", ["ENOLCK", "EOPNOTSUPP", "ENOSYS"])
def test_on_a_disk_without_locks_a_file_stands_for_one(cli, monkeypatch, number):
    import fcntl

    def refuse(*_):
        raise OSError(getattr(errno, number), "no locks here")

    def second(observation):
        mec_gym.benchmark("all", **SHORT).save("o", overwrite=True)

    monkeypatch.setattr(fcntl, "flock", refuse)
    learn = "--agent", "reinforce", "--seed", 0, "--steps", 1, *FLAGS
    assert "The run is in" in cli("train", *learn, "--out", "run").out
    assert "done" in cli("sweep", *learn, "--jobs", 1).out
    monkeypatch.setattr(sys.modules[__name__], "second", second, raising=False)
    error = cli("benchmark", f"{__name__}:second", *FLAGS, "--out", "o", code=1).err
    assert "o is in use" in error and not list(Path().rglob("*.lock"))
