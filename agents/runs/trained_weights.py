"""Weights that are trained already: those that ship, and those that a new run starts from."""

import hashlib
import os
from pathlib import Path

from ...problems import EnvConfig
from ..recipes import SET_AGENTS
from .folder import MAX_TENSOR_BYTES, WEIGHTS, RunFolder
from .stored_settings import Origin, Settings

PRETRAINED = "pretrained"
FOLDER = Path(__file__).parents[1] / "weights"


class OutsideTrainingWarning(UserWarning):
    """A pretrained policy is used on a setting, scenario or utility that it never trained on."""


def shipped_problems() -> list[str]:
    """The names of the problems that have a pretrained policy."""
    return sorted(file.parent.name for file in FOLDER.glob("*/weights.safetensors"))


def has_pretrained(config: EnvConfig) -> bool:
    """Whether a policy ships for the problem of `config`. It needs no extra."""
    return config.objective in shipped_problems()


def shipped_folder(problem: str) -> Path:
    """The run that ships for the problem of this name."""
    if problem not in (names := shipped_problems()):
        raise ValueError(
            f"No pretrained policy ships for the {problem} problem, only for: {', '.join(names)}"
        )
    return FOLDER / problem


def find_origin(
    init_from: str | os.PathLike[str], config: EnvConfig, agent: str
) -> tuple[Origin, Settings]:
    """What a new run stores about `init_from`, and its settings, if `agent` can go on from it."""
    if not isinstance(init_from, str | os.PathLike):
        raise ValueError(f"init_from must be a run's folder or {PRETRAINED!r}, got {init_from!r}")
    shipped = isinstance(init_from, str) and init_from.lower() == PRETRAINED
    name = PRETRAINED if shipped else os.path.abspath(init_from)
    folder = _folder(name, config.objective)
    source, refusal = folder.settings(), f"Cannot start from {init_from}"
    if not folder.finished:
        raise ValueError(f"{refusal}: it has no {WEIGHTS}, so it is unfinished or damaged")
    if (source.agent in SET_AGENTS) != (agent in SET_AGENTS):
        kind = "a set network" if source.agent in SET_AGENTS else "an MLP"
        raise ValueError(f"{refusal}: it is {kind}, which {agent} is not. Use {source.agent}.")
    if misfit := source.misfit(config):
        raise ValueError(f"{refusal}: it {misfit}")
    return Origin(name=name, sha256=hashlib.sha256(_read(folder)).hexdigest()), source


def origin_folder(settings: Settings) -> RunFolder:
    """The run that `settings` start from, after checking that its weights are still the same."""
    assert settings.init_from is not None
    folder = _folder(settings.init_from.name, settings.objective)
    if hashlib.sha256(_read(folder)).hexdigest() != settings.init_from.sha256:
        raise ValueError(f"The weights in {folder.path} are no longer those of init_from")
    return folder


def start_weights(settings: Settings) -> bytes | None:
    """The starting weights' file, to pass to `train` on a machine that lacks its folder."""
    return _read(origin_folder(settings)) if settings.init_from else None


def _folder(name: str, problem: str) -> RunFolder:
    return RunFolder(shipped_folder(problem) if name == PRETRAINED else name)


def _read(folder: RunFolder) -> bytes:
    with (folder.path / WEIGHTS).open("rb") as file:
        return file.read(min(os.fstat(file.fileno()).st_size, MAX_TENSOR_BYTES))
