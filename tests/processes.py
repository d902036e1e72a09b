"""Run `mec-gym` in a process of its own, and stop it in the ways that each system has."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

ENDLESS = ("--agent", "reinforce", "--num-users", 3, "--steps", 10**9)
# The ways to start a process that copy nothing from its parent. Windows has only the first.
START_METHODS = [x for x in ("spawn", "forkserver") if x in multiprocessing.get_all_start_methods()]


def interrupt(process):
    process.send_signal(signal.SIGINT)


def terminate(process):
    process.terminate()


def kill(process):
    process.kill()


# On Windows a process can only be killed outright, which workers do not notice.
STOPS = [interrupt, terminate, kill] if os.name == "posix" else [kill]


@contextmanager
def running(*arguments):
    """The process, with its stderr as a pipe. It and its children do not outlast the block."""
    root = str(Path(__file__).parents[1])
    env = os.environ | {"PYTHONPATH": os.pathsep.join([root, os.environ.get("PYTHONPATH", root)])}
    # A job in the background inherits a SIGINT that is ignored.
    start = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-c", start + "from mec_gym.cli import main; main()"]
    process = psutil.Popen(
        [*command, *map(str, arguments)], env=env, stderr=subprocess.PIPE, text=True
    )
    with process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for each in [*process.children(recursive=True), process]:
                    each.kill()


def wait_until(condition, process=None):
    """Fails if `process` ends first. The limit only keeps a broken product from hanging a test."""
    end = time.monotonic() + 300
    while not condition():
        assert process is None or process.poll() is None, process.stderr.read()
        assert time.monotonic() < end
        time.sleep(0.02)
