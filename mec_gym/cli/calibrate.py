"""`mec-gym calibrate`."""

import statistics
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Option

from ..files.columns import Key
from ..files.speeds import MOST_SPREAD, SPEEDS_FORMAT, curve_through, read_speeds
from ..files.writing import csv_text, refuse_existing, replace_files
from ..model.checks import quantity
from ..model.sharing import Speeds
from ..terminal import print_message, progress_bar, show
from . import options
from .copies import time_copies
from .waiting import stoppable

MAX_COPIES, MAX_REPEATS = 256, 1_000
_TABLE, _PLOTS = "speeds.csv", ("speeds.png", "speeds.pdf")
_SHORTEST_JOB = 0.2  # seconds. Below it, the time to start the processes distorts the curve.


def _column(what: str) -> Any:
    return Option(metavar="COLUMN", help=f"With --from: the column with {what}.")


def calibrate(
    command: Annotated[
        list[str] | None,
        Argument(help="The command to measure, written after --. It runs without a shell."),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="FOLDER",
            help="The folder for speeds.csv and its plot. Default: a folder named server. With "
            "--from, nothing is written by default.",
        ),
    ] = None,
    up_to: Annotated[
        int | None,
        Option(min=2, max=MAX_COPIES, help="The largest number of copies run at once. Default: 8."),
    ] = None,
    repeats: Annotated[
        int | None,
        Option(
            min=1, max=MAX_REPEATS, help="How often each number of copies is measured. Default: 3."
        ),
    ] = None,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="How long one run may take. Default: 600.")
    ] = None,
    source: Annotated[
        Path | None,
        Option(
            "--from",
            metavar="FILE",
            help="Fit the models to this table of measurements, instead of running a command.",
        ),
    ] = None,
    count: Annotated[str | None, _column("the number of jobs, if it is not named vms")] = None,
    speed: Annotated[str | None, _column("each job's speed")] = None,
    time: Annotated[str | None, _column("each job's time")] = None,
    total: Annotated[str | None, _column("the throughput of all jobs together")] = None,
    where: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=VALUE", help="With --from: use only these rows. May be repeated."),
    ] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Measure how jobs slow each other on this machine.

    It runs 1, 2, 3, ... copies of your command at once, and times each run until its last copy
    ends. To use the result in other commands, pass the table speeds.csv that it writes as
    --sharing, or the fitted degradation factor d that it prints as --degradation.

    \b
    mec-gym calibrate --up-to 8 --out server -- python job.py
    """
    from ..report.calibration import plot_files, summary  # Matplotlib is slow to import

    columns = {"count": count, "speed": speed, "time": time, "total": total}
    if source is None:
        if not command:
            raise ValueError("Give a command to measure, as in -- python job.py, or --from FILE")
        _refuse(columns | {"where": where}, "is for a table. Give one with --from, not a command")
        out = out or Path("server")
        refuse_existing([out / name for name in (_TABLE, *_PLOTS)], overwrite)
        seconds = _measure(command, up_to or 8, repeats or 3, _checked_limit(time_limit))
        speeds, rows = _measured_curve(seconds, out / _TABLE)
    else:
        if command:
            raise ValueError(f"--from runs nothing, but got the command {command[0]!r}")
        _refuse({"up-to": up_to, "repeats": repeats, "time-limit": time_limit}, "is for a command")
        refuse_existing([out / name for name in (_TABLE, *_PLOTS)] if out else [], overwrite)
        speeds, seconds = _read_curve(source, columns, where), {}
        rows = [{"vms": vms, "speed": x} for vms, x in enumerate(speeds.values, start=1)]
    parts = summary(speeds)
    if seconds:
        parts[-1] += " If the job computes in one thread, that is the number of cores."
    if out:
        plots = plot_files(speeds, seconds, _PLOTS)
        replace_files(out, {_TABLE: csv_text(rows, SPEEDS_FORMAT), **plots})
        parts.append(f"Wrote {out / _TABLE}, for --sharing, and its plot as PNG and PDF.")
    show(*parts)


def _refuse(flags: Mapping[str, Any], reason: str) -> None:
    for name, value in flags.items():
        if value is not None:
            raise ValueError(f"--{name} {reason}")


def _checked_limit(time_limit: float | None) -> float:
    if time_limit == 0:
        raise ValueError("--time-limit must be above 0")
    return 600.0 if time_limit is None else quantity("--time-limit", time_limit)


def _read_curve(
    path: Path, columns: Mapping[str, str | None], where: Sequence[str] | None
) -> Speeds:
    keys = {name: _key(text) for name, text in columns.items() if text is not None}
    conditions = options.once_each(options.assignments("--where", where, keep_case=True))
    return read_speeds(path, **keys, where={_key(name): x for name, x in conditions.items()})


def _key(text: str) -> Key:
    """A column's position if the text is a number, and otherwise its name."""
    return int(text) if text.isdecimal() else text


def _measure(
    command: Sequence[str], up_to: int, repeats: int, time_limit: float
) -> dict[int, list[float]]:
    """The seconds of each run, by its number of copies."""
    seconds: dict[int, list[float]] = defaultdict(list)
    # The first run is a warm-up. The counts are interleaved, so that other load affects all alike.
    counts = [1] + list(range(1, up_to + 1)) * repeats
    try:
        with stoppable("No file was written."), progress_bar("Measuring", sum(counts)) as bar:
            for index, copies in enumerate(counts):
                bar.describe(f"{copies} at once, run {index + 1} of {len(counts)}")
                try:
                    elapsed = time_copies(command, copies, time_limit)
                except OSError as error:
                    raise OSError(f"With {copies} job(s) at once, {error}") from None
                if index:
                    seconds[copies].append(elapsed)
                bar.advance(copies)
    except BaseException:
        if seconds:
            lines = [f"{vms},{statistics.median(runs):.6g}" for vms, runs in seconds.items()]
            print_message(
                "\n".join(["Measured so far, as a table for --from:", "vms,time", *lines])
            )
        raise
    return seconds


def _measured_curve(
    seconds: Mapping[int, Sequence[float]], path: Path
) -> tuple[Speeds, list[dict[str, float]]]:
    """The curve through the medians, and the rows of its table. It warns of a poor measurement."""
    medians = {vms: statistics.median(runs) for vms, runs in seconds.items()}
    if medians[1] < _SHORTEST_JOB:
        warnings.warn(
            f"One job took only {medians[1]:.2g} s, so this mostly measures how fast processes "
            "start. Use a job of a second or more.",
            stacklevel=2,
        )
    vms, runs = max(seconds.items(), key=lambda item: max(item[1]) / min(item[1]))
    if max(runs) > MOST_SPREAD * min(runs):
        warnings.warn(
            f"The runs of {vms} job(s) took from {min(runs):.3g} to {max(runs):.3g} s. Is other "
            "work running on the machine? More --repeats make the medians steadier.",
            stacklevel=2,
        )
    speeds = medians[1] / np.array(list(medians.values()))
    rows = [{"vms": vms, "speed": speeds[vms - 1], "seconds": x} for vms, x in medians.items()]
    return curve_through(np.array(list(medians)), speeds, str(path)), rows
