import json
import os
import signal
import threading
import time
from pathlib import Path

import pytest
from distributed import Client, LocalCluster

from mec_gym import Frame, agents
from mec_gym.agents.sweep import plan, run_sweep
from mec_gym.envs.registry import config_of

SHORT = ("--steps", 600, "--episodes", 2, "--episode-length", 5, "--json")


def statuses(output):
    return {cell["cell"]: cell["status"] for cell in json.loads(output.out)["cells"]}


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


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    workers = {"n_workers": 2, "threads_per_worker": 2, "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options, **workers) as cluster, Client(cluster) as client:
        yield client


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
                os.kill(pids[busy[0]], signal.SIGKILL)
                killed.append(busy[0])
            time.sleep(0.01)

    threading.Thread(target=kill_a_busy_worker, daemon=True).start()
    run_sweep(cells, tmp_path / "out", episodes=2, scheduler=cluster.scheduler.address)
    assert killed and [cell.status for cell in cells] == ["done"] * 6
    assert agents.load(tmp_path / "out" / cells[5].name).settings.num_users == 3
