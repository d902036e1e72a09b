"""`mec-gym train`."""

import itertools
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

from ..extras import require_extra
from ..files.writing import json_text
from ..terminal import show
from . import options

if TYPE_CHECKING:
    from ..agents import Settings


def train(
    env: Annotated[str, Option(help="An env id.")] = options.DEFAULT_ENV,
    agent: Annotated[str, Option(help="set-ppo, ppo, reinforce or droo.")] = "set-ppo",
    seed: Annotated[int, Option(help="The same seed gives the same weights.")] = 0,
    steps: options.Steps = None,
    out: Annotated[
        Path | None, Option(help="The run's folder. Default: a new one in runs/.")
    ] = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint.")] = False,
    scenario: options.ScenarioOption = None,
    num_users: options.NumUsers = None,
    degradation: options.Degradation = None,
    deadline: options.Deadline = None,
    episode_length: options.EpisodeLength = None,
    load: options.Load = None,
    buffer_bits: options.BufferBits = None,
    task_bits: options.TaskBits = None,
    episodes: options.Episodes = None,
    as_json: options.Json = False,
) -> None:
    """Train an agent, and score it beside the paper's algorithms."""
    from .. import agents
    from ..evaluation.tables import comparison_tables

    settings = agents.new_settings(env, agent, seed, steps, **options.env_keywords(locals()))
    require_extra("train")
    out = out or _default_folder(settings, resume)
    try:
        comparison = agents.train(settings, out, resume=resume, progress=True, episodes=episodes)
    except KeyboardInterrupt:
        print(f"Stopped. To go on with {out}, repeat the command with --resume.", file=sys.stderr)
        raise Exit(130) from None
    if as_json:
        sys.stdout.write(json_text(comparison.to_dict() | {"run": str(out)}))
    else:
        hint = f"The run is in {out}. For its curves: tensorboard --logdir {shlex.quote(str(out))}"
        show(*comparison_tables(comparison), hint)


def _default_folder(settings: "Settings", resume: bool) -> Path:
    """The first free name, or to resume, the latest run with these settings."""
    from ..agents.run_folder import RunFolder

    stem = f"runs/{settings.env}_{settings.agent}_seed{settings.seed}"
    names = (Path(stem + (f"_{number}" if number > 1 else "")) for number in itertools.count(1))
    taken = [RunFolder(name) for name in itertools.takewhile(Path.exists, names)]
    for folder in reversed(taken) if resume else ():
        if folder.started and not folder.settings().differences(settings):
            return folder.path
    return Path(stem + (f"_{len(taken) + 1}" if taken else ""))
