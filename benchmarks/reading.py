"""Reading users' files, beside the libraries that only split them."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from rows import Row, at_most, beside, growth, mebibytes
from timing import Workload, seconds_per_item

from mec_gym.scenarios import read_trace

TAXIS, REPORTS = 500, 3000
# Each read has a process of its own, whose peak memory counts its imports. Its time does not.
READ = """
import json, re, resource, sys, time
import pandas
{setup}
started = time.perf_counter()
read(sys.argv[1])
seconds = time.perf_counter() - started
if sys.platform == "linux":  # where ru_maxrss would count the parent's memory too
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
else:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([seconds, peak]))
"""
OURS = "import mec_gym.scenarios as s; read = lambda path: s.read_tracks(path, user='taxi')"
PANDAS = "read = pandas.read_csv"


def trace_loading() -> Iterator[Row]:
    rates = np.random.default_rng(0).uniform(0, 1e8, (1_000_000, 2))
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            path = Path(folder, f"{rows}.csv")
            np.savetxt(
                path, rates[:rows], "%.1f", ",", header="uplink_rate,downlink_rate", comments=""
            )
            ours, peer = seconds_per_item(
                Workload(partial(read_trace, [path]), 1),
                Workload(partial(np.genfromtxt, path, delimiter=",", skip_header=1), 1),
                repeats=1,
            )
            yield beside(f"trace of {rows:,} rows / numpy.genfromtxt", ours, peer)


def track_loading() -> Iterator[Row]:
    rows = TAXIS * REPORTS
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "taxis.csv")
        for times in ("seconds", "dates"):
            header, _, body = fleet(times).partition("\n")
            path.write_text(f"{header}\n{body}")
            ours, peer = np.median([[cost(OURS, path), cost(PANDAS, path)] for _ in range(7)], 0)
            what = f"tracks of {rows:,} rows with {times}"
            yield at_most(f"{what} / pandas.read_csv", ours[0], peer[0], 5)
            yield at_most(f"{what}, peak memory / pandas'", ours[1], peer[1], 2.5, mebibytes)
        with path.open("a") as file:
            file.writelines(body.replace("A", letter) for letter in "BCDEFGHIJ")
        seconds, peak = cost(OURS, path)
        yield from growth("tracks, rows", [rows, 10 * rows], [ours[0], seconds])
        yield from growth(
            "tracks' peak memory, rows", [rows, 10 * rows], [ours[1], peak], mebibytes
        )


def fleet(times: str) -> str:
    """Taxis that each report every 15 s or so, as CSV: 64 MB with seconds, and 78 MB with dates."""
    rng = np.random.default_rng(0)
    seconds = 1_700_000_000 + 15 * np.arange(REPORTS)[:, None] + rng.integers(0, 15, TAXIS)
    walks = rng.normal(0, 5e-4, (2, REPORTS, TAXIS)).cumsum(1) + rng.uniform(0, 0.1, (2, 1, TAXIS))
    table = {
        "taxi": np.tile([f"taxi-A{taxi:04}" for taxi in range(TAXIS)], REPORTS),
        "time": seconds.ravel().astype("M8[s]" if times == "dates" else int),
        "lat": (39.9 + walks[0]).round(6).ravel(),
        "lon": (116.3 + walks[1]).round(6).ravel(),
    }
    return pd.DataFrame(table).to_csv(index=False, lineterminator="\n")


def cost(setup: str, path: Path) -> list[float]:
    """The seconds and the peak bytes of one read."""
    command = [sys.executable, "-c", READ.format(setup=setup), str(path)]
    return json.loads(subprocess.check_output(command))
