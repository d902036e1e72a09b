"""`mec-gym train`, and the folder that it uses without --out."""

import itertools
import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Annotated

from typer import Option

from .. import agents
from ..agents.runs.folder import RunFolder
from ..agents.runs.stored_settings import Settings
from ..agents.sweep.planning import path_word
from ..envs.registry import bare_id
from ..extras import require_extra
from ..files.writing import check_folder, json_text
from ..terminal import print_message, show
from . import options
from .env_flags import env_keywords, with_env_flags
from .waiting import stoppable

RUNS = Path("runs")


@with_env_flags()
def train(
    env: Annotated[
        str, Option(metavar="ID", help="The env to train on. For an id of your own: module:Id.")
    ] = options.DEFAULT_ENV,
    agent: Annotated[str, Option(metavar="NAME", help=options.AGENTS_HELP)] = "set-ppo",
    seed: Annotated[
        int, Option(help="The random seed of the training. The same seed gives the same weights.")
    ] = 0,
    steps: options.Steps = None,
    out: Annotated[
        Path | None, Option(metavar="FOLDER", help="The run's folder. Default: a new one in runs/.")
    ] = None,
    resume: Annotated[
        bool, Option("--resume", help="Resume a stopped run that has the same flags.")
    ] = False,
    learning_rate: Annotated[
        str | None, Option(metavar="NUMBER", help=options.LEARNING_RATE_HELP)
    ] = None,
    hidden: Annotated[str | None, Option(metavar="WIDTHS", help=options.HIDDEN_HELP)] = None,
    tune: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=VALUE", help="Set a hyperparameter from the list below. May be repeated."
        ),
    ] = None,
    ranges: options.Ranges = None,
    init_from: options.InitFrom = None,
    *,
    flags: dict[str, str],
    episodes: options.Episodes = None,
    as_json: options.Json = False,
) -> None:
    """Train an RL agent, and compare it with the baselines."""
    tuning = [("learning_rate", learning_rate), ("hidden", hidden)]
    settings = agents.new_settings(
        env,
        agent,
        seed,
        steps,
        tuning=options.once_each([*tuning, *options.assignments("--tune", tune)]),
        ranges=options.once_each(options.assignments("--range", ranges)),
        init_from=init_from,
        **env_keywords(flags, env),
    )
    require_extra("train")
    with (
        nullcontext(out) if out else default_folder(settings, resume) as folder,
        stoppable(f"To continue the run in {folder}, repeat the command with --resume."),
    ):
        comparison = agents.train(settings, folder, resume=resume, progress=True, episodes=episodes)
    if as_json:
        sys.stdout.write(json_text(comparison.to_dict() | {"run": folder.as_posix()}))
    else:
        command = shell_line(["tensorboard", "--logdir", str(folder)])
        show(*comparison.tables(), f"The run is in {folder}. To see its learning curves: {command}")


def shell_line(words: list[str], windows: bool = os.name == "nt") -> str:
    """A command to paste. cmd.exe knows only double quotes, and a backslash needs none there."""
    if not windows:
        return shlex.join(words)
    return " ".join(word if re.fullmatch(r"[\w.:/\\-]+", word) else f'"{word}"' for word in words)


@contextmanager
def default_folder(settings: Settings, resume: bool) -> Iterator[Path]:
    """A new folder in runs/, or with `resume` the run there that has these settings."""
    stem = path_word(f"{bare_id(settings.env)}_{settings.agent}_seed{settings.seed}")
    if resume and (found := _to_resume(settings, stem)):
        yield found
        return
    if resume:
        print_message(f"There is no run in {RUNS}/ to resume, so a new one starts.")
    made = [] if RUNS.exists() else [RUNS]
    folder = _new_folder(stem)
    try:
        yield folder
    finally:
        for each in (folder, *made):
            with suppress(OSError):  # only if nothing was written
                each.rmdir()


def _new_folder(stem: str) -> Path:
    """Create a folder with an unused name. mkdir is atomic, so no two processes get the same."""
    check_folder(RUNS)
    for number in itertools.count(1):
        folder = RUNS / (f"{stem}_{number}" if number > 1 else stem)
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            break
    return folder


def _to_resume(settings: Settings, stem: str) -> Path | None:
    """The folder of the latest run with these settings, or None if there are no runs.

    Raises:
        ValueError: if no run has these settings. It says how the most similar run differs.
    """
    runs = []
    for folder in filter(lambda each: each.started, map(RunFolder, sorted(RUNS.glob("*")))):
        start, _, number = folder.path.name.rpartition("_")
        order = int(number) if start == stem and number.isdecimal() else folder.path.name == stem
        try:
            stored = folder.settings()
        except ValueError:
            if order:  # it may be the run that is meant
                raise
            continue
        differences = stored.differences(settings)
        # A hyperparameter that is not given matches any value, but an exact match comes first.
        rank = len(differences), stored.identity() != settings.identity(), folder.scored, -order
        runs.append((rank, folder.path, differences))
    if not runs:
        return None
    _, path, differences = min(runs)
    if differences:
        raise ValueError(
            f"No run in {RUNS}/ has these settings. The nearest is {path}: its "
            f"{'; its '.join(differences)}. Repeat its flags, or leave out --resume to start anew."
        )
    return path
