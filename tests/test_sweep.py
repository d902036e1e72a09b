import json
import os
import re
import shutil
import socket
import sys
import threading
import time
from pathlib import Path

import gymnasium as gym
import joblib
import psutil
import pytest
from distributed import Client, LocalCluster
from filelock import SoftFileLock
from processes import ENDLESS, STOPS, running, wait_until

from mec_gym import Frame, agents
from mec_gym.agents.runs import locks
from mec_gym.agents.sweep import plan, run_sweep
from mec_gym.envs.registry import config_of
from mec_gym.processes import in_processes

SHORT = ("--steps", 600, "--episodes", 2, "--episode-length", 5, "--json")
LAB = """
import mec_gym
import sweep_prices

def net_of_rent(frame, schedule):
    rate = mec_gym.allocate_rate(frame, schedule).objective
    return (rate - sweep_prices.RENT * schedule.sum(-1)) / 1e8

mec_gym.register("SweepRent-v0", base="MecRateCell-v0", utility=net_of_rent, episode_length=5)
"""


def statuses(output):
    return {cell["cell"]: cell["status"] for cell in json.loads(output.out)["cells"]}


@pytest.mark.slow
def test_local_sweep_goes_on_after_a_failure_and_skips_what_is_done(cli):
    grid = (
        "sweep",
        "--env",
        "MecRate-v0,MecQueue-v0",
        "--agent",
        "reinforce",
        "--num-users",
        3,
        *SHORT,
    )
    first = cli(*grid, "--seeds", "0,1", "--degradation", 0.3, code=1)
    assert list(statuses(first).values()) == ["done", "done", "failed", "failed"]
    assert "cannot learn the queue" in first.err
    second = cli(*grid, "--seeds", "0,1,2", "--degradation", 0.3, "--jobs", 1, code=1)
    assert list(statuses(second).values())[:3] == ["skipped", "skipped", "done"]
    changed = cli(*grid, "--seeds", 0, "--degradation", 0.3, "--deadline", 1, code=1)
    assert "holds another run" in changed.err

    cli("train", *grid[3:], "--env", "MecRate-v0", "--degradation", 0.3, "--out", "alone")
    cell = Path("sweep/MecRate-v0_reinforce_K3_d0.3_seed0")
    assert (cell / "weights.safetensors").read_bytes() == Path(
        "alone/weights.safetensors"
    ).read_bytes()


LONG_AXES = {
    "downlink_power_dbm": [29.5, 30.5],
    "path_loss_at_1km_db": [120.5, 128.5],
    "path_loss_per_decade_db": [30.5, 37.5],
}


def long_sweep(**axes):
    grid = ["MecRateCell-v0"], ["reinforce"], [3], [0.25], [0]
    return plan(*grid, steps=1, axes=LONG_AXES | axes, episode_length=2)


def test_folder_names_are_short_and_distinct_however_many_axes_there_are():
    runs = long_sweep(noise_figure_db=[5, 7], fading_coefficient=[0.5, 0.9], bandwidth=[1e7, 2e7])
    names = {run.name for run in runs}
    assert len(names) == len(runs) == 64 and max(map(len, names)) <= 64
    assert all(re.match("MecRateCell-v0_reinforce_K3_d0.25_.*_seed0$", name) for name in names)


@pytest.mark.parametrize("released", [False, True])
def test_runs_with_long_names_are_found_again(released, tmp_path, monkeypatch):
    """A release wrote every axis into the name, however long that became."""
    with monkeypatch.context() as patch:
        if released:
            patch.setattr("mec_gym.agents.sweep.planning.MAX_NAME_LENGTH", 1000)
        stored = long_sweep(noise_figure_db=[7])[5]
    run_sweep([stored], tmp_path, episodes=1, jobs=1)
    longest = max(len(str(path.relative_to(tmp_path))) for path in tmp_path.rglob("*"))
    assert (len(stored.name) > 64) == released
    assert released or longest - len(socket.gethostname()) <= 130

    monkeypatch.setattr("mec_gym.agents.sweep.workers.train_run", lambda *_: "not stored")
    for noise_figures, index in (([7], 5), ([5, 7], 13)):
        runs = long_sweep(noise_figure_db=noise_figures)
        run_sweep(runs, tmp_path, episodes=1, jobs=1)
        found = [(i, run.name) for i, run in enumerate(runs) if run.error != "not stored"]
        assert found == [(index, stored.name)] and runs[index].results == stored.results


def test_tuning_axes_give_distinct_runs_that_any_rerun_finds(cli):
    grid = ("sweep", "--agent", "reinforce", "--num-users", 3, "--seeds", 0, "--jobs", 1, *SHORT)
    start = "MecRateCell-v0_reinforce_K3"
    first = cli(*grid, "--hidden", "8,8", "--learning-rate", "1e-3")
    assert statuses(first) == {f"{start}_seed0": "done"}
    wider = cli(*grid, "--hidden", "8,8", "--hidden", 4, "--tune", "learning_rate=0.001,1e-3")
    assert statuses(wider) == {f"{start}_seed0": "skipped", f"{start}_hidden4_seed0": "done"}
    for row, hidden in zip(json.loads(wider.out)["cells"], [(8, 8), (4,)], strict=True):
        tuning = agents.load(Path("sweep", row["cell"])).settings.tuning
        assert (tuning.hidden, tuning.learning_rate) == (hidden, 1e-3)
        assert (row["hidden"], row["learning_rate"]) == (",".join(map(str, hidden)), 1e-3)
    narrower = cli(*grid, "--hidden", 4, "--learning-rate", 0.001, "--episodes", 3)
    assert statuses(narrower) == {f"{start}_hidden4_seed0": "skipped"}
    assert "keep their scores on 2 episodes" in narrower.err
    assert statuses(cli(*grid)) == {f"{start}_seed0": "skipped"}  # stored tuning wins
    assert "learning_rate is 0.001, not 0.01" in cli(*grid, "--learning-rate", 0.01, code=1).err
    assert len(os.listdir("sweep")) == 2


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--agent set-ppo,droo --tune epochs=2", "droo does not use epochs"),
        ("--tune epoch=2", "Did you mean 'epochs'"),
        ("--tune epochs", "NAME=VALUE"),
        ("--learning-rate 1e-3,fast", "learning_rate cannot be 'fast'"),
        ("--agent reinforce,ppo --range num_users=3:5", "ppo trains at one setting"),
        ("--init-from nowhere", "nowhere is not a run"),
    ],
)
def test_a_wrong_value_stops_the_sweep_before_any_cell_trains(cli, flags, message):
    assert message in cli("sweep", *flags.split(), code=1).err
    assert not os.listdir()


def test_any_number_of_the_env_is_an_axis(cli):
    flags = ("--env", "MecQueue-v0", "--num-users", 2, "--seeds", 0, "--jobs", 1, *SHORT)
    # reinforce cannot learn this env, so the cells are laid out but nothing trains.
    axes = ("--agent", "reinforce", "--load", "20,000,000", "--deadline", "20ms,0.05")
    output = cli("sweep", *flags, *axes, code=1)
    cells = json.loads(output.out)["cells"]
    assert {cell["cell"]: cell["deadline"] for cell in cells} == {
        f"MecQueue-v0_reinforce_K2_deadline{each}_seed0": each for each in (0.02, 0.05)
    }
    assert "one value 20,000,000" in output.err
    planned = plan(["MecRate-v0"], ["droo"], [3], [0.2], [0], axes={"deadline": [0.02, 0.05]})
    assert [cell.settings.env_config()["deadline"] for cell in planned] == [0.02, 0.05]


@pytest.fixture
def own_env(cli, monkeypatch):
    """An id whose utility uses a second module of the user's."""
    Path("sweep_prices.py").write_text("RENT = 2e6")
    Path("sweep_lab.py").write_text(LAB)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield "sweep_lab:SweepRent-v0"
    del gym.registry["SweepRent-v0"], sys.modules["sweep_lab"], sys.modules["sweep_prices"]


@pytest.mark.slow
@pytest.mark.parametrize("where", ["cores", "cluster"])
def test_workers_need_none_of_the_users_files(cli, own_env, request, where):
    common = ("--env", own_env, "--agent", "reinforce", "--num-users", 3, *SHORT)
    cli("train", *common, "--out", "start")
    Path("mine.toml").write_text("weight = 2")
    extras = {"init_from": "start", "ranges": {"scenario": ["cell", "mine.toml"]}}
    settings = agents.new_settings(own_env, "reinforce", 0, 300, num_users=3, **extras)
    agents.train(settings, "alone", episodes=1, baselines=[])
    (cell,) = plan([own_env], ["reinforce"], [3], [None], [0], 300, **extras)
    for name in ("sweep_lab.py", "sweep_prices.py"):
        Path(name).unlink()
    address = request.getfixturevalue("cluster").scheduler.address if where == "cluster" else None
    run_sweep([cell], "sweep", episodes=1, jobs=2, scheduler=address)
    assert (cell.name, cell.error) == ("SweepRent-v0_reinforce_K3_seed0", None)
    assert cell.results[0]["regret"] >= 0
    weights = (Path(run, "weights.safetensors") for run in ("alone", f"sweep/{cell.name}"))
    assert next(weights).read_bytes() == next(weights).read_bytes()


def test_a_cell_of_the_first_release_is_skipped(cli):
    run = Path(__file__).parent / "data" / "run-format-1"
    old = json.loads((run / "settings.json").read_text())
    name = f"{old['env']}_{old['agent']}_K{old['num_users']}_seed{old['seed']}"
    shutil.copytree(run, Path("sweep", name))
    flags = ("--env", old["env"], "--agent", old["agent"], "--seeds", old["seed"], "--json")
    assert statuses(cli("sweep", *flags)) == {name: "skipped"}


@pytest.mark.slow
@pytest.mark.parametrize("stop", STOPS[1:], ids=lambda stop: stop.__name__)
def test_a_stopped_sweep_leaves_no_worker_and_no_claim(cli, tmp_path, monkeypatch, stop):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with running("sweep", *ENDLESS, "--seeds", "0,1,2", "--jobs", 2) as sweep:
        wait_until(lambda: list(tmp_path.glob("mec-gym-*/*/settings.json")), sweep)
        workers = sweep.children(recursive=True)
        assert "another sweep" in cli("sweep", *ENDLESS, "--seeds", "2,3", code=1).err
        beside = cli("sweep", *ENDLESS, "--seeds", 3, "--jobs", 1, *SHORT)
        assert list(statuses(beside).values()) == ["done"]
        stop(sweep)
        message = sweep.communicate(timeout=120)[1]  # ends when no worker holds the pipe either
        assert len(workers) >= 2 and "Traceback" not in message
    if stop.__name__ == "terminate":
        assert sweep.returncode == 143 and "Repeat the command" in message
        assert not list(tmp_path.glob("mec-gym-*"))
    cli("sweep", *ENDLESS, "--seeds", 0, "--jobs", 1, *SHORT)
    assert len(os.listdir("sweep")) == 2


@pytest.mark.slow
def test_a_cell_that_raises_or_kills_its_process_fails_alone(tmp_path):
    class Raises:
        def sample(self, rng, num_users):
            return Frame(uplink_rate=-1, downlink_rate=1, output_ratio=1, service_rate=1)

    class Dies:
        def sample(self, rng, num_users):
            os._exit(1)

    cells = plan(["MecRate-v0"], ["reinforce"], [3], [None], [0, 1, 2], 300, episode_length=2)
    for cell, scenario in zip(cells, (Dies(), Raises()), strict=False):
        cell.config = config_of("MecRate-v0", scenario=scenario, num_users=3)
    run_sweep(cells, tmp_path, episodes=2, jobs=2)
    assert [cell.status for cell in cells] == ["failed", "failed", "done"]
    assert "died" in cells[0].error and "uplink_rate" in cells[1].error


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    workers = {"n_workers": 2, "threads_per_worker": 2, "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, **workers) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_a_stopped_sweep_cancels_its_dask_cells(cli, cluster):
    def training():
        stacks = cluster.run(lambda dask_worker: dask_worker.get_call_stack())
        return "_learn" in str(stacks)

    with running("sweep", *ENDLESS, "--scheduler", cluster.scheduler.address) as sweep:
        wait_until(training, sweep)
        sweep.terminate()
        assert "Traceback" not in sweep.communicate(timeout=120)[1]
    wait_until(lambda: not any(cluster.run(lambda dask_worker: dask_worker.active_keys).values()))


@pytest.mark.slow
def test_dask_sweep_without_a_shared_disk_survives_a_killed_worker(cluster, tmp_path):
    scenario = tmp_path / "mine.toml"
    scenario.write_text("weight = [1, 2, 3]")
    cells = plan(["MecRate-v0"], ["reinforce"], [None], [None], range(6), 3000, scenario=scenario)
    scenario.unlink()  # no worker can read it now
    pids, killed = cluster.run(os.getpid), []

    def kill_a_busy_worker():
        while not killed and any(cell.status == "waiting" for cell in cells):
            busy = [address for address, tasks in cluster.processing().items() if tasks]
            if busy and any(cell.status == "done" for cell in cells):
                psutil.Process(pids[busy[0]]).kill()
                killed.append(busy[0])
            time.sleep(0.01)

    threading.Thread(target=kill_a_busy_worker, daemon=True).start()
    run_sweep(cells, tmp_path / "out", episodes=2, scheduler=cluster.scheduler.address)
    assert killed and [cell.status for cell in cells] == ["done"] * 6
    assert agents.load(tmp_path / "out" / cells[5].name).settings.num_users == 3


@pytest.mark.slow
@pytest.mark.parametrize("config", [{"backend": "threading"}, {"require": "sharedmem"}])
def test_a_seed_gives_the_same_weights_however_joblib_is_configured(tmp_path, config):
    def weights(out, jobs):
        cells = plan(["MecRate-v0"], ["reinforce"], [3], [None], [0, 1], 9000, episode_length=2)
        run_sweep(cells, tmp_path / out, episodes=1, jobs=jobs)
        return [(tmp_path / out / cell.name / "weights.safetensors").read_bytes() for cell in cells]

    with joblib.parallel_config(**config):
        side_by_side = weights("configured", 2)
        assert os.getpid() not in in_processes(lambda _: os.getpid(), range(2), 2)
    assert side_by_side == weights("alone", 1)


@pytest.mark.slow
@pytest.mark.parametrize("left", [".lock", ".sweep-0.lock", "run/.lock"])
def test_a_lock_that_outlasts_its_process_is_named_and_blocks_nothing_for_long(
    cli, monkeypatch, left
):
    """filelock's own stand-in for `flock`, and a marker as a job on another machine leaves it."""
    monkeypatch.setattr(locks, "FileLock", SoftFileLock)
    monkeypatch.setattr(locks, "_SECONDS_TO_LIST", 0.2)
    Path("out/run").mkdir(parents=True)
    Path("out/.sweep-0.cells").write_text("MecRateCell-v0_reinforce_K10_seed0")
    (marker := Path("out", left)).write_text("1\nanother-machine\n")
    command = (
        ("train", "--out", "out/run") if "run" in left else ("sweep", "--out", "out", "--jobs", 1)
    )
    command += ("--agent", "reinforce", "--seed", 0, *SHORT)
    assert f"delete {marker}" in cli(*command, code=1).err
    marker.unlink()
    assert "score" in cli(*command).out
