"""`mec-gym export`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from .. import report
from ..terminal import print_message
from . import options
from .benchmark import TimeLimit, seconds_or_default
from .env_flags import env_keywords, with_env_flags


@with_env_flags()
def export(
    out: Annotated[
        Path, Option(metavar="FILE", help="The file to write, ending in .npz, .mat or .csv.")
    ],
    env: Annotated[
        str, Option(metavar="ID", help="The env's id (see mec-gym list), or your own as module:Id.")
    ] = options.DEFAULT_ENV,
    episodes: options.Episodes = None,
    seed: options.FrameSeed = 0,
    time_limit: TimeLimit = None,
    *,
    flags: dict[str, str],
    overwrite: options.Overwrite = False,
) -> None:
    """Write frames and their optimal schedules to a file.

    Use the file in MATLAB or for supervised learning. It contains the frames that evaluate uses
    with the same flags, so train on one --seed and score on another. An export is limited to 1 GB
    of arrays.
    """
    arrays = report.export(
        out,
        env,
        episodes=episodes,
        seed=seed,
        time_limit=seconds_or_default(time_limit),
        overwrite=overwrite,
        progress=True,
        **env_keywords(flags, env),
    )
    count, steps = arrays["objective"].shape
    print_message(f"Wrote {count:,} episode(s) of {steps:,} frame(s) to {out}")
    if unproved := int((~arrays["proved"]).sum()) if "proved" in arrays else 0:
        print_message(
            f"In {unproved:,} frame(s) the search ran out of time: there `proved` is false and "
            "`optimum` is NaN. Raise --time-limit."
        )
    if "rule_schedule" in arrays:
        print_message("No optimum is known here, so the file contains a rule's schedules.")
