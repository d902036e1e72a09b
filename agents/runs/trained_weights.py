"""Trained weights: the pretrained policies, and the weights that a run is fine-tuned from."""

import os
from itertools import count, takewhile
from pathlib import Path
from typing import NamedTuple

from ...evaluation.policies import PRETRAINED, is_pretrained, version_in
from ...model.checks import whole_number
from ...problems import EnvConfig, ancestors_of, is_built_in
from ..recipes import SET_AGENTS
from .folder import WEIGHTS, RunFolder
from .stored_settings import Origin, Settings

FOLDER = Path(__file__).parents[1] / "weights"


class OutsideTrainingWarning(UserWarning):
    """A pretrained policy is used on a setting, scenario or utility that it never trained on."""


def shipped_problems() -> list[str]:
    """The names of the problems that have a pretrained policy."""
    return sorted(file.parent.name for file in FOLDER.glob("*/weights.safetensors"))


def has_pretrained(config: EnvConfig) -> bool:
    """Whether the env's problem has a pretrained policy, or its base class has one that fits.

    It needs no extra.
    """
    if (name := _nearest_shipped(config)) is None:
        return False
    if is_built_in(config.problem.base):
        return True
    return not shipped_weights(name).folder.settings().spaces_misfit(config)


def pretrained_problem(config: EnvConfig) -> str:
    """The name of the env's problem, or else of its nearest base class that has a policy."""
    if (name := _nearest_shipped(config)) is None:
        raise ValueError(
            f"No pretrained policy ships for the {config.objective} problem, only for the "
            f"built-in {', '.join(shipped_problems())}"
        )
    return name


def _nearest_shipped(config: EnvConfig) -> str | None:
    problem, shipped = config.problem.base, shipped_problems()
    built_in = filter(is_built_in, (problem, *ancestors_of(problem)))
    return next((each.name for each in built_in if each.name in shipped), None)


class Shipped(NamedTuple):
    """One version of a problem's pretrained policy, and the name that it was asked for by."""

    name: str
    version: int
    folder: RunFolder


def shipped_versions(problem: str) -> list[RunFolder]:
    """The folders of all versions of a problem's pretrained policy, from version 1 on.

    The newest is in the problem's folder, and older ones are in its subfolders.
    """
    older = takewhile(Path.exists, (FOLDER / problem / f"v{number}" for number in count(1)))
    return [*map(RunFolder, older), RunFolder(FOLDER / problem)]


def shipped_weights(problem: str, version: int | None = None) -> Shipped:
    """The given version of the named problem's pretrained policy, by default the newest."""
    folders = shipped_versions(problem)
    if version is None:
        return Shipped(PRETRAINED, len(folders), folders[-1])
    if (version := whole_number("version", version, 1, 10**9)) > len(folders):
        raise ValueError(f"The pretrained {problem} policy's newest version is {len(folders)}")
    return Shipped(f"{PRETRAINED}-v{version}", version, folders[version - 1])


def find_origin(
    init_from: str | os.PathLike[str], config: EnvConfig, agent: str
) -> tuple[Origin, Settings]:
    """The `Origin` that a new run stores for `init_from`, and the settings of that source run.

    Raises a ValueError if `agent` cannot fine-tune those weights on this env.
    """
    if not isinstance(init_from, str | os.PathLike):
        raise ValueError(f"init_from must be a run's folder or {PRETRAINED!r}, got {init_from!r}")
    name = os.path.abspath(init_from)
    folder, is_shipped = RunFolder(name), False
    if isinstance(init_from, str) and is_pretrained(init_from):
        version = version_in(init_from)
        is_shipped = version is None or not folder.started
        if is_shipped:
            name, _, folder = shipped_weights(pretrained_problem(config), version)
    source, refusal = folder.settings(), f"Cannot start from {init_from}"
    if not folder.finished:
        raise ValueError(f"{refusal}: it has no {WEIGHTS}, so it is unfinished or damaged")
    if (source.agent in SET_AGENTS) != (agent in SET_AGENTS):
        kind = "a set network" if source.agent in SET_AGENTS else "an MLP"
        raise ValueError(f"{refusal}: it is {kind}, which {agent} is not. Use {source.agent}.")
    if misfit := source.spaces_misfit(config) if is_shipped else source.misfit(config):
        raise ValueError(f"{refusal}: it {misfit}")
    return Origin(name=name, sha256=folder.weights_sha256()), source


def origin_folder(settings: Settings) -> RunFolder:
    """The run that `settings` start from, after checking that its weights are still the same."""
    assert settings.init_from is not None
    name, sha256 = settings.init_from.name, settings.init_from.sha256
    # The version that was newest when the run began may be an older version by now.
    folders = [RunFolder(name)]
    if is_pretrained(name):  # of the run's problem, or of a base class of it
        folders = [folder for problem in shipped_problems() for folder in shipped_versions(problem)]
    for folder in folders:
        if folder.weights_sha256() == sha256:
            return folder
    raise ValueError(f"The weights in {name} are no longer those of init_from")


def start_weights(settings: Settings) -> bytes | None:
    """The bytes of the starting weights, to pass to `train` on a machine that lacks its folder."""
    return origin_folder(settings).read_bytes(WEIGHTS) if settings.init_from else None
