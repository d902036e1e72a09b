"""The weights that a run starts from: those of another run, or the shipped ones."""

import hashlib
import os

from ..problems import EnvConfig
from .env_keywords import features_of
from .run_folder import MAX_TENSOR_BYTES, WEIGHTS, RunFolder
from .settings import SET_AGENTS, Origin, Settings
from .shipped import PRETRAINED, shipped_folder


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
    if (source.objective, source.features) != (config.objective, features_of(config.problem)):
        raise ValueError(
            f"{refusal}: it was trained for the {source.objective} objective, but this env's is "
            f"{config.objective}"
        )
    if (source.agent in SET_AGENTS) != (agent in SET_AGENTS):
        kind = "a set network" if source.agent in SET_AGENTS else "an MLP"
        raise ValueError(f"{refusal}: it is {kind}, which {agent} is not. Use {source.agent}.")
    size = config.num_users, config.choices
    if agent not in SET_AGENTS and (source.num_users, source.choices) != size:
        raise ValueError(
            f"{refusal}: it is an MLP for {source.num_users} users of "
            f"{source.choices} choices each, not {size[0]} of {size[1]}"
        )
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
