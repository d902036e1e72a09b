"""What users wait for: the first step, and the commands."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from rows import Row, at_most, beside
from timing import (
    Workload,
    seconds_per_item,
)

from mec_gym.tables import duration

FIRST_STEP = (
    "import mec_gym, gymnasium; e = gymnasium.make('MecRate-v0'); e.reset(); e.step([1]*10)"
)
USERS = str(Path(__file__).parents[1] / "examples" / "users.csv")
# The least that any Gymnasium env on Numba takes to start.
FLOOR = """
import gymnasium, numba
env = gymnasium.make("CartPole-v1"); env.reset(); env.step(0)
@numba.njit(cache=True)
def one(): return 1
one()
"""


def python(*arguments: str, cache: str | None = None) -> Workload:
    """A new process. Without `cache` its kernel cache is empty every time."""

    def run() -> None:
        with tempfile.TemporaryDirectory() as empty:
            variables = {"NUMBA_CACHE_DIR": cache or empty, "PYTHONDONTWRITEBYTECODE": ""}
            command = [sys.executable, *arguments]
            subprocess.run(command, env=os.environ | variables, check=True, capture_output=True)

    return Workload(run, 1)


def start_up() -> Iterator[Row]:
    solve = python("-m", "mec_gym", "solve", USERS, "--objective", "energy")
    cold, cold_solve = seconds_per_item(python("-c", FIRST_STEP), solve, repeats=1)
    yield Row("import and first step, cold cache", duration(cold))
    yield at_most("first energy solve, cold / that", cold_solve, cold, 1.8)
    with tempfile.TemporaryDirectory() as cache:
        Path(cache, "floor.py").write_text(FLOOR)
        warm, floor, evaluate = seconds_per_item(
            python("-c", FIRST_STEP, cache=cache),
            python("-c", f"import sys; sys.path.append({cache!r}); import floor", cache=cache),
            python("-m", "mec_gym", "evaluate", cache=cache),
            repeats=3,
        )
    yield beside("first step, warm / CartPole and one cached kernel", warm, floor)
    yield beside("mec-gym evaluate, warm / a warm first step", evaluate, warm)
