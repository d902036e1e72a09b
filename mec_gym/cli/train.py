"""`mec-gym train`."""

import os
import re
import shlex
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Option

from ..extras import require_extra
from ..files.writing import json_text
from ..terminal import show
from . import options, training_flags
from .stopping import stoppable


@options.with_env_flags()
def train(
    env: Annotated[
        str, Option(metavar="ID", help="The env to train on. For an id of your own: module:Id.")
    ] = options.DEFAULT_ENV,
    agent: Annotated[str, Option(metavar="NAME", help=training_flags.AGENTS_HELP)] = "set-ppo",
    seed: Annotated[int, Option(help="The same seed gives the same weights.")] = 0,
    steps: options.Steps = None,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="The run's folder. Default: a new one in runs/.")
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Go on with a stopped run that has the same flags.")
    ] = False,
    learning_rate: Annotated[
        str | None, Option(metavar="NUMBER", help=training_flags.LEARNING_RATE_HELP)
    ] = None,
    hidden: Annotated[str | None, Option(metavar="WIDTHS", help=training_flags.HIDDEN_HELP)] = None,
    tune: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="Set any name of those below. Repeat it for more."),
    ] = None,
    ranges: training_flags.Ranges = None,
    init_from: training_flags.InitFrom = None,
    *,
    flags: dict[str, str],
    episodes: options.Episodes = None,
    as_json: options.Json = False,
) -> None:
    """Train an agent, and score it beside the paper's algorithms."""
    from .. import agents
    from .default_folder import default_folder

    tuning = [("learning_rate", learning_rate), ("hidden", hidden)]
    settings = agents.new_settings(
        env,
        agent,
        seed,
        steps,
        tuning=training_flags.once_each([*tuning, *training_flags.assignments("--tune", tune)]),
        ranges=training_flags.once_each(training_flags.assignments("--range", ranges)),
        init_from=init_from,
        **options.env_keywords(flags),
    )
    require_extra("train")
    with (
        nullcontext(out) if out else default_folder(settings, resume) as folder,
        stoppable(f"To go on with {folder}, repeat the command with --resume."),
    ):
        comparison = agents.train(settings, folder, resume=resume, progress=True, episodes=episodes)
    if as_json:
        sys.stdout.write(json_text(comparison.to_dict() | {"run": str(folder)}))
    else:
        command = shell_line(["tensorboard", "--logdir", str(folder)])
        show(*comparison.tables(), f"The run is in {folder}. For its curves: {command}")


def shell_line(words: list[str], windows: bool = os.name == "nt") -> str:
    """A command to paste. cmd.exe knows only double quotes, and a backslash needs none there."""
    if not windows:
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"' for word in words)
