"""Plan a sweep: a run, with a folder name, for each combination of the values of its axes."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from ...envs.grid import axis, check_grid, grid
from ...envs.registry import bare_id, config_of, keywords_for
from ...evaluation.evaluator import MAX_SEED
from ...files.writing import plain
from ...model.checks import one_of, whole_number
from ...model.sharing import Speeds, speeds_as_text
from ...problems import EnvConfig
from ...problems.keywords import for_sharing_axis
from ..recipes import AGENTS
from ..runs.stored_settings import Settings
from ..settings import new_settings
from ..tuning import Tuning, read_tuning, refuse_both_names

MAX_RUNS = 10_000
# Windows allows 260 characters in a path, and the files within a run's folder need up to 80.
MAX_NAME_LENGTH = 64
Values = tuple[tuple[str, Any], ...]  # the items of a dict, which can be hashed


@dataclass
class SweepRun:
    """One run of a sweep.

    Attributes:
        name: the name of its folder.
        labels: its env, agent, num_users, degradation and seed, and its value on each other axis.
        settings: the settings of its training. None if its agent cannot learn its env.
        config: the settings of its env.
        status: "waiting", and after `run_sweep` "done", "skipped" or "failed".
        error: why it failed.
        results: its scores, a row per policy.
        words: the parts, between underscores, that its name would have if it showed every axis.
    """

    name: str
    labels: dict[str, Any]
    settings: Settings | None = None
    config: EnvConfig | None = None
    status: str = "waiting"
    error: str | None = None
    results: list[dict[str, Any]] | None = None
    words: frozenset[str] = frozenset()

    def fail(self, error: str) -> None:
        """Mark the run as failed, for this reason."""
        self.status, self.error = "failed", error


def plan(
    envs: Sequence[str],
    agents: Sequence[str],
    num_users: Sequence[int | None],
    degradations: Sequence[float | None],
    seeds: Sequence[int],
    steps: int | None = None,
    *,
    axes: Mapping[str, Sequence[Any]] | None = None,
    tuning: Mapping[str, Sequence[Any]] | None = None,
    ranges: Mapping[str, Any] | None = None,
    init_from: str | os.PathLike[str] | None = None,
    **keywords: Any,
) -> list[SweepRun]:
    """Plan a run for each combination of values. Pass the result to `run_sweep`.

    A wrong value raises a ValueError. If an agent cannot learn an env, only that run fails.

    Args:
        envs, agents, num_users, degradations, seeds: the values of each axis. None stands for
            the env's default.
        steps, ranges, init_from: the same for all runs, as in `new_settings`.
        axes: the values of other env keywords, in SI units, as in {"deadline": [0.02, 0.05]}.
        tuning: the values of tuning names, as in {"hidden": [(64, 64), (128, 128)]}.
        keywords: env keywords that all runs share.
    """
    keywords = {name: value for name, value in keywords.items() if value is not None}
    env_axes, tuning_axes = _env_axes(axes or {}, keywords), _tuning_axes(tuning or {})
    agents = [one_of("agent", each, AGENTS) for each in agents]
    main: Any = {"env": envs, "agent": agents, "num_users": num_users}
    main |= {"degradation": degradations, "seed": seeds}
    main = {name: axis(name, values, MAX_RUNS) for name, values in main.items()}
    check_grid(
        [*main.values(), *env_axes.values(), *tuning_axes.values()], MAX_RUNS, "sweep", "runs"
    )
    seeds = main.pop("seed")
    for number in seeds:
        whole_number("seed", number, 0, MAX_SEED)
    varied = {name for name, values in (env_axes | tuning_axes).items() if len(values) > 1}
    env_words = _env_words(main["env"])

    @cache  # so that a trace is read once for all agents and seeds
    def config_for(env: str, given: Values) -> EnvConfig:
        return config_of(env, **keywords | dict(given))

    runs: dict[str, SweepRun] = {}
    inner = {"point": list(grid(env_axes)), "tuned": list(grid(tuning_axes)), "seed": seeds}
    for combination in grid(main | inner):
        env, agent, users, degradation, point, tuned, seed = combination.values()
        given = {"num_users": users, "degradation": degradation} | point
        given = {name: value for name, value in given.items() if value is not None}
        if "sharing" in point:
            given = for_sharing_axis(given, env_axes["sharing"], keywords_for([env]))
            degradation = given.get("degradation")
        config = config_for(env, tuple(given.items()))
        words = {name: _word(name, value) for name, value in (point | tuned).items()}
        first = [env_words[env], agent, f"K{config.num_users}"]
        shown = [words[each] for each in words if each in varied]
        if degradation is not None:
            shown.insert(0, f"d{degradation}")
        name = _folder_name(first, shown, f"seed{seed}")
        all_words = "_".join([*first, *shown, *words.values(), f"seed{seed}"]).split("_")
        labels = {"env": env, "agent": agent, "num_users": config.num_users}
        labels |= {"degradation": degradation, "seed": seed}
        labels |= {each: speeds_as_text(x) for each, x in point.items() if each in varied}
        labels |= {each: _label(value) for each, value in tuned.items()}
        run = SweepRun(name, labels, None, config, words=frozenset(all_words))
        usual = partial(new_settings, config, agent, seed, steps)
        _add_settings(run, usual, tuning=tuned, ranges=ranges, init_from=init_from)
        runs.setdefault(name, run)  # two spellings of one env or one K are one run
    return list(runs.values())


def _folder_name(first: list[str], axis_words: list[str], last: str) -> str:
    """Join the words. If that is too long, a checksum replaces the axes' words that do not fit."""
    whole = "_".join([*first, *axis_words, last])
    if len(whole) <= MAX_NAME_LENGTH or not axis_words:
        return whole
    kept, ending = list(first), [checksum_word(whole), last]
    for word in axis_words:
        if len("_".join([*kept, word, *ending])) <= MAX_NAME_LENGTH:
            kept.append(word)
    return "_".join([*kept, *ending])


def checksum_word(text: str) -> str:
    """A short word that stands for the text in a folder's name."""
    return "h" + hashlib.sha256(os.fsencode(text)).hexdigest()[:12]


def is_checksum_word(word: str) -> bool:
    """Whether the word has the form that `checksum_word` gives."""
    return re.fullmatch("h[0-9a-f]{12}", word) is not None


def _add_settings(run: SweepRun, settings: "partial[Settings]", **extras: Any) -> None:
    """Give the run its settings, or mark it as failed. Raise if the `extras` cause the error."""
    try:
        run.settings = settings(**extras)
    except ValueError as refusal:
        try:
            settings()
        except ValueError as error:
            run.fail(str(error))
        else:
            raise refusal


def _env_axes(axes: Mapping[str, Any], keywords: Mapping[str, Any]) -> dict[str, list[Any]]:
    for name in axes:
        if name in keywords or name in ("num_users", "degradation"):
            raise ValueError(f"{name} cannot be in axes, since an argument of that name gives it")
    return {name: axis(name, _listed(name, axes[name]), MAX_RUNS) for name in sorted(axes)}


def _tuning_axes(tuning: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The tuning axes with parsed values, so that 1e-3 and 0.001 give one run."""
    axes: dict[str, list[Any]] = {}
    refuse_both_names(tuning)
    for spelt, values in tuning.items():
        for value in axis(spelt, plain(_listed(spelt, values)), MAX_RUNS):
            read = read_tuning({spelt: value}, "any agent", tuple(Tuning.model_fields))
            for name in read:
                axes.setdefault(name, []).append(read[name])
    return {name: axis(name, axes[name], MAX_RUNS) for name in sorted(axes)}


def _listed(name: str, values: Any) -> Any:
    """Check that the values are a list. A tuple is refused, as it is one value of `hidden`."""
    if not isinstance(values, list | range | np.ndarray):
        raise ValueError(f"The axis {name} must be a list of values, got {values!r}")
    return values


def _env_words(envs: Sequence[str]) -> dict[str, str]:
    """A word for each env id. It has the id's module only if two ids differ in nothing else."""
    ids = {env: env.removeprefix("mec_gym:") for env in envs}
    short = {each: path_word(bare_id(each)) for each in ids.values()}
    uses = Counter(short.values())
    return {
        env: short[id_] if uses[short[id_]] == 1 else path_word(id_) for env, id_ in ids.items()
    }


def path_word(text: str) -> str:
    """`text` with a dash for each character that some system forbids in a folder's name."""
    return re.sub(r"[^\w.+-]", "-", text)


def _word(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        value = "x".join(map(str, value))
    if isinstance(value, Speeds):  # its text is shortened, so two curves may have the same text
        value = f"speeds-{hashlib.sha256(repr(value).encode()).hexdigest()[:8]}"
    text = str(value).lower().removesuffix(".0")
    separator = "-" if text[:1].isalpha() else ""
    return path_word(name + separator + text).replace("_", "-")


def _label(value: Any) -> Any:
    return ",".join(map(str, value)) if isinstance(value, tuple) else value
