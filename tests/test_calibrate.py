"""`mec-gym calibrate`."""

import csv
import os
import sys
from pathlib import Path

import psutil
import pytest
from processes import interrupt, running, terminate, wait_until

from mec_gym.scenarios import read_speeds

PYTHON = ("--", sys.executable, "-S", "-c")
# It starts a child, and both note their process ids in the folder that it is given.
FAMILY = """
import os, subprocess, sys, time
child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(900)"])
for pid in (os.getpid(), child.pid):
    open(os.path.join(sys.argv[1], f"{pid}.pid"), "w").close()
time.sleep(float(sys.argv[2]))
"""
on_posix = pytest.mark.skipif(os.name != "posix", reason="Windows has no process groups")


def still_running(folder):
    alive = []
    for path in Path(folder).glob("*.pid"):
        try:
            if psutil.Process(int(path.stem)).status() != "zombie":
                alive.append(path.stem)
        except psutil.NoSuchProcess:
            continue
    return alive


@pytest.fixture
def clock(monkeypatch):
    """Give `calibrate` these times in turn, since real ones differ from run to run."""

    def use(seconds):
        times, counts = iter(seconds), []

        def time_copies(_, copies, time_limit):
            counts.append(copies)
            if isinstance(result := next(times), BaseException):
                raise result
            return result

        monkeypatch.setattr(sys.modules["mec_gym.cli.calibrate"], "time_copies", time_copies)
        return counts

    return use


def test_the_copies_run_at_once_and_get_their_arguments_as_typed(cli):
    # Runs of 1, 1, 2 and 3 copies. Each copy waits until all of its run have started.
    job = """
import os, sys, time
assert sys.argv[1:] == ["$HOME *", "--up-to"]
open(f"{os.getpid()}.started", "w").close()
while sum(name.endswith(".started") for name in os.listdir()) not in (1, 2, 4, 7):
    time.sleep(0.01)
"""
    flags = ("--up-to", 3, "--repeats", 1, "--time-limit", 60)
    cli("calibrate", *flags, *PYTHON, job, "$HOME *", "--up-to")
    assert len(list(Path().glob("*.started"))) == 7
    assert Path("server/speeds.png").read_bytes().startswith(b"\x89PNG")
    assert Path("server/speeds.pdf").read_bytes().startswith(b"%PDF")
    with open("server/speeds.csv", newline="") as file:
        assert [row["vms"] for row in csv.DictReader(file)] == ["1", "2", "3"]


def test_a_run_lasts_until_its_last_copy_ends(cli):
    job = """
import os, time
for name in ("first", "second", "third"):
    try:
        os.mkdir(name)
        break
    except FileExistsError:
        pass
else:
    time.sleep(0.7)  # only the fourth copy
"""
    cli("calibrate", "--up-to", 2, "--repeats", 1, *PYTHON, job)
    with open("server/speeds.csv", newline="") as file:
        assert float(list(csv.DictReader(file))[1]["seconds"]) >= 0.7


def test_the_medians_of_a_machine_with_two_cores(cli, clock):
    counts = clock([9, 2, 2, 3, 4, 2.1, 2.1, 3.3, 4.4, 1.9, 1.9, 2.9, 3.9])
    result = cli("calibrate", "--up-to", 4, "--out", "mine", "--", "job")
    assert counts == [1, *[1, 2, 3, 4] * 3]
    assert read_speeds("mine/speeds.csv").slowdowns == pytest.approx([1, 1, 1.5, 2])
    assert "at most 2.0 times" in result.out and "Warning" not in result.err
    rows = {line.split()[0]: line.split()[1:] for line in result.out.splitlines() if line}
    # By hand: the errors at 2 and at 4 jobs cancel where d + (3 d - 1) / 2 = 0.
    assert rows["linear"] == ["0.2", "20%"] and rows["equal"] == ["-", "100%"]
    assert rows["interference"] == ["0.18", "18%"]
    cli("solve", Path(__file__).parents[1] / "examples/users.csv", "--sharing", "mine/speeds.csv")
    assert "already exists" in cli("calibrate", "--out", "mine", "--", "job", code=1).err


@pytest.mark.parametrize(
    ("seconds", "message"),
    [([1, 1, 2, 1, 3], "took from 2 to 3 s"), ([0.1] * 5, "how fast processes start")],
)
def test_a_poor_measurement_warns(cli, clock, seconds, message):
    clock(seconds)
    assert message in cli("calibrate", "--up-to", 2, "--repeats", 2, "--", "job").err


@pytest.mark.parametrize(
    ("stop", "code"), [(OSError("job failed."), 1), (KeyboardInterrupt(), 130)]
)
def test_what_was_measured_before_a_stop_is_shown_as_a_table(cli, clock, stop, code):
    clock([9, 2, 3, stop])
    lines = cli("calibrate", "--", "job", code=code).err.splitlines()
    first = lines.index("vms,time")
    Path("kept.csv").write_text("\n".join(lines[first : first + 3]))
    assert read_speeds("kept.csv").slowdowns == pytest.approx([1, 1.5])
    assert not Path("server").exists()


def test_a_table_is_fitted_and_written_only_if_asked(cli):
    Path("gpu.csv").write_text("n,batch-size,e2e\n1,8,10\n3,8,14\n1,16,30\n3,16,31\n")
    flags = ("--from", "gpu.csv", "--count", 1, "--time", "e2e", "--where", "batch-size=8")
    assert "linear 0.2 0%" in " ".join(cli("calibrate", *flags).out.split())
    assert os.listdir() == ["gpu.csv"]
    cli("calibrate", *flags, "--out", "gpu")
    assert read_speeds("gpu/speeds.csv").slowdowns == pytest.approx([1, 1.2, 1.4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Give a command"),
        (("--", "python job.py"), "'python job.py' was not found"),
        (("--", "."), "'.'"),
        (
            (*PYTHON, "raise SystemExit('no GPU')"),
            "exit status 1. Its error output ends with:\n  no",
        ),
        (("--time-limit", 0, "--", "job"), "--time-limit must be above 0"),
        (("--time-limit", "nan", "--", "job"), "--time-limit"),
        (("--speed", "fps", "--", "job"), "--speed is for a table"),
        (("--where", "a=1", "--", "job"), "--where is for a table"),
        (("--from", "a.csv", "--repeats", 2), "--repeats is for a command"),
        (("--from", "a.csv", "--", "job"), "--from runs nothing"),
        (("--from", "a.csv"), "a.csv"),
    ],
)
def test_a_mistake_is_named(cli, arguments, message):
    assert message in cli("calibrate", *arguments, code=1).err
    assert not os.listdir()


def test_a_run_is_ended_at_the_time_limit(cli):
    result = cli("calibrate", "--time-limit", 1, *PYTHON, FAMILY, ".", 900, code=1)
    assert "still running after 1 s" in result.err
    wait_until(lambda: not still_running("."))


@on_posix
def test_children_that_a_job_leaves_do_not_run_on(cli):
    cli("calibrate", "--up-to", 2, "--repeats", 1, *PYTHON, FAMILY, ".", 0)
    assert len(list(Path().glob("*.pid"))) == 8
    wait_until(lambda: not still_running("."))


@pytest.mark.slow
@on_posix
@pytest.mark.parametrize("stop", [interrupt, terminate])
def test_no_process_is_left_after_a_signal(tmp_path, stop):
    with running("calibrate", "--out", tmp_path / "out", *PYTHON, FAMILY, tmp_path, 900) as process:
        wait_until(lambda: len(still_running(tmp_path)) == 2, process)
        stop(process)
        assert process.wait(60) in (130, 143)
        assert process.stderr.read().strip() == "Stopped. No file was written."
    wait_until(lambda: not still_running(tmp_path))
