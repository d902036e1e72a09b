"""`export`: the evaluation frames and their optima, as a file for other tools."""

import codecs
import csv
import json
import math
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..envs.registry import DEFAULT_ENV, storable
from ..envs.simulation import Simulation
from ..evaluation import Evaluator
from ..evaluation.episodes import Advance, TimeLimit, guided_episodes, started
from ..evaluation.evaluator import checked_seed
from ..evaluation.given_env import read_env
from ..evaluation.layers import is_plain, layers_of, names_of, spaces_of
from ..evaluation.policy_results import ScoringNote
from ..evaluation.reference_checks import not_reproducible_note
from ..extras import version_of
from ..files.writing import json_text, plain, refuse_existing, replacing, write_atomically
from ..model.frame import arrays_of
from ..problems import EnvConfig
from ..scenarios import BUILT_IN
from ..terminal import progress_bar

EXPORT_FORMAT = 1
MAX_BYTES = 10**9  # an export is built in memory, and a .mat file limits an array to 2 GB
_CSV_ROWS_AT_ONCE = 20_000

Arrays = dict[str, np.ndarray]


def export(
    out: str | os.PathLike[str],
    env_id: Any = DEFAULT_ENV,
    *,
    episodes: int | None = None,
    seed: int = 0,
    time_limit: TimeLimit = "auto",
    overwrite: bool = False,
    progress: bool = False,
    **keywords: Any,
) -> Arrays:
    """Write the frames that `evaluate` would use, with their observations and best actions.

    Args:
        out: a file that ends in .npz, .mat or .csv. With .csv, the metadata, such as the seeds that
            replay the episodes, goes into a second file that ends in .csv.json.
        env_id, episodes, seed, time_limit, progress, **keywords: as in `evaluate`.
        overwrite: whether an existing file may be replaced.

    Returns:
        The arrays that were written, in SI units and with leading axes (episodes, steps). They are
        the fields of `Frame`, `observation`, `optimal_schedule`, `optimum`, and the others that
        docs/export.md lists.

    Raises:
        ValueError: before any work, if the arrays would take more than 1 GB.
    """
    path = Path(out)
    if (write := _WRITERS.get(path.suffix.lower())) is None:
        raise ValueError(f"Cannot export to {path}: its name must end in {', '.join(_WRITERS)}")
    beside = path.with_name(f"{path.name}.json")  # so that a CSV file holds only numbers
    refuse_existing([path, beside] if write is _write_csv else [path], overwrite)
    given = read_env(env_id, keywords)
    config = given.config
    if given.env is not None:
        _leave_wrappers_out(layers_of(given.env))
    evaluator = Evaluator(config, episodes, checked_seed(seed), time_limit)
    _check_size(evaluator)
    about = _about(evaluator)
    with progress_bar("Finding the best actions", evaluator.frames, progress) as bar:
        arrays = _collect(evaluator, bar.advance)
    if note := not_reproducible_note(config, evaluator.reference, arrays):
        warnings.warn(note, ScoringNote, stacklevel=2)
    for note in config.problem.setting_notes(config, evaluator.frames):
        warnings.warn(note, ScoringNote, stacklevel=2)
    arrays = _named_by_reference(arrays, evaluator.reference.kind)
    with replacing(path) as file, progress_bar("Writing", evaluator.frames, progress) as bar:
        write(file, arrays, about, config, bar.advance)
        if write is _write_csv:
            file.flush()  # a full disk must show before the older JSON is replaced
            write_atomically(beside, json_text(about))
    return arrays


def _about(evaluator: Evaluator) -> dict[str, Any]:
    """The export's metadata: where the frames come from, and what is needed to replay them."""
    config = evaluator.config
    keywords = config.to_store(config.keywords)
    if keywords.get("scenario") and not any(config.loaded is each for each in BUILT_IN.values()):
        keywords["scenario"] = config.loaded  # its files may change or be gone

    def name_of(own: Any) -> str:
        warnings.warn(
            f"env_keywords cannot store your {type(own).__name__}, which is code. To replay the "
            "export, pass it yourself, or export from an id made with mec_gym.register.",
            stacklevel=2,
        )
        return type(own).__name__

    return {
        "env": config.env_id,
        "env_keywords": json.dumps(plain(storable(keywords, config.problem), name_of)),
        **config.server.stored_keywords,
        "env_seeds": [str(seed) for seed in evaluator.env_seeds],  # they exceed 64 bits
        "seed": evaluator.seed,
        "feature_names": config.problem.feature_names,
        "version": version_of(),
        "format_version": EXPORT_FORMAT,
    }


def _leave_wrappers_out(layers: list[Any]) -> None:
    names = names_of(layer for layer in layers if not is_plain(layer))
    message = f"An export contains the unwrapped env's observations and actions, without {names}."
    if spaces_of(layers[0])[0] != spaces_of(layers[-1])[0]:
        raise ValueError(f"{message} Pass the env without wrappers.")
    warnings.warn(message, stacklevel=3)


def _fields_of(simulation: Simulation) -> Arrays:
    """The fields of the current frames.

    For a problem without the linear program, that program's fields are left out, since they only
    have their default values.
    """
    problem, fields = simulation.config.problem, arrays_of(simulation.frames())
    if problem.has_program and problem.is_linear:
        return fields
    return {name: fields[name] for name in (*problem.frame_fields, *problem.carried)}


def _check_size(evaluator: Evaluator) -> None:
    one = started(evaluator.config, [0])
    parts = (*_fields_of(one).values(), one.observations, one.idle_actions(), np.zeros(4))
    per_episode = evaluator.config.episode_length * sum(part.nbytes for part in parts)
    if (size := per_episode * evaluator.episodes) > MAX_BYTES:
        raise ValueError(
            f"An export may take at most {MAX_BYTES / 1e9:g} GB, and this one would take "
            f"{size / 1e9:,.1f} GB. At these settings {MAX_BYTES // per_episode:,} episode(s) fit. "
            "For more, export several files with different seeds."
        )


def _collect(evaluator: Evaluator, advance: Advance) -> Arrays:
    config, reference, arrays, first = evaluator.config, evaluator.reference, {}, 0
    batches = guided_episodes(reference, config, evaluator.env_seeds, evaluator.time_limit, advance)
    for simulation, act in batches:
        for step in range(config.episode_length):
            values = _fields_of(simulation) | {"observation": simulation.observations}
            values = {name: np.array(each) for name, each in values.items()}  # stepping reuses them
            actions, found = act(simulation)
            values |= {"schedule": actions, "objective": simulation.step(actions).objective}
            values |= {"bound": found["bound"], "proved": found["proved"]}
            for name, each in values.items():
                if name not in arrays:
                    shape = (evaluator.episodes, config.episode_length, *each.shape[1:])
                    arrays[name] = np.empty(shape, each.dtype)
                arrays[name][first : first + simulation.num_envs, step] = each
            advance(0 if reference.whole_episodes else simulation.num_envs)
        first += simulation.num_envs
    return arrays


def _named_by_reference(arrays: Arrays, kind: str) -> Arrays:
    """Name the arrays by the kind of reference. Only a proved value is called the optimum."""
    schedule, bound, proved = (arrays.pop(name) for name in ("schedule", "bound", "proved"))
    if kind == "rule":
        return arrays | {"rule_schedule": schedule}
    if kind == "bound":
        return arrays | {"plan": schedule, "bound": bound[:, 0]}
    optimum = np.where(proved, arrays["objective"], np.nan)
    return arrays | {
        "optimal_schedule": schedule,
        "optimum": optimum,
        "bound": bound,
        "proved": proved,
    }


def _write_npz(file: BinaryIO, arrays: Arrays, about: dict[str, Any], *_: Any) -> None:
    content: dict[str, Any] = arrays | about
    np.savez(file, **content)


def _write_mat(file: BinaryIO, arrays: Arrays, about: dict[str, Any], *_: Any) -> None:
    from scipy.io import savemat

    names = {"feature_names": np.array(about["feature_names"], object)}  # a MATLAB cell array
    savemat(file, arrays | about | names, oned_as="column")


def _write_csv(
    file: BinaryIO, arrays: Arrays, about: dict[str, Any], config: EnvConfig, advance: Advance
) -> None:
    """Write a row per frame and user, or with several servers per frame, server and user."""
    columns = dict(_columns(arrays, config))
    shape = np.broadcast_shapes(*(column.shape for column in columns.values()))
    columns = {name: np.broadcast_to(column, shape) for name, column in columns.items()}
    writer = csv.writer(codecs.getwriter("utf-8")(file))
    writer.writerow([*columns, "format_version"])
    for first in range(0, math.prod(shape), _CSV_ROWS_AT_ONCE):
        rows = np.arange(first, min(first + _CSV_ROWS_AT_ONCE, math.prod(shape)))
        index = np.unravel_index(rows, shape)
        values = [_csv_values(column[index]) for column in columns.values()]
        writer.writerows(zip(*values, [EXPORT_FORMAT] * len(rows), strict=True))
        advance(len(rows) / math.prod(shape[2:]))


def _columns(arrays: Arrays, config: EnvConfig) -> Iterator[tuple[str, np.ndarray]]:
    """Each column as an array that broadcasts to (episodes, steps, [servers,] users)."""
    problem = config.problem
    shape = (*arrays["objective"].shape, *problem.frame_shape(config))
    fields = problem.per_frame_fields
    episode, step, *server, user = list(np.ogrid[tuple(map(slice, shape))])
    yield from (("episode", episode), ("step", step))
    yield from [("server", each + 1) for each in server]  # from 1, as in an action
    yield "user", user
    for name, array in arrays.items():
        if name == "observation":
            users = array.reshape(*shape[:2], *problem.observation_shape(config))
            for index, feature in enumerate(problem.feature_names):
                yield f"observation_{feature}", np.moveaxis(users[..., index], 2, -1)
        elif array.ndim > 2 and name not in fields:  # an action
            yield name, np.expand_dims(array, tuple(range(2, len(shape) - 1)))
        else:
            yield name, np.expand_dims(array, tuple(range(array.ndim, len(shape))))


def _csv_values(values: np.ndarray) -> list[Any]:
    return (values.astype(np.int8) if values.dtype == np.bool_ else values).tolist()


_WRITERS: dict[str, Callable[..., None]] = {
    ".npz": _write_npz,
    ".mat": _write_mat,
    ".csv": _write_csv,
}
