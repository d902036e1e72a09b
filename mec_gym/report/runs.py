"""Stored runs in a benchmark: which to score at a setting, and which are seeds of one method."""

import hashlib
import os
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any

from .. import agents
from ..agents.recipes import AGENT_NAMED
from ..agents.runs.folder import CURVE, RunFolder
from ..agents.runs.probes import changes
from ..agents.runs.stored_settings import Settings
from ..envs.registry import bare_id
from ..evaluation.policies import Policy
from ..evaluation.results import Curve
from ..model.sharing import is_speeds_text, read_sharing
from ..problems import EnvConfig, known_keywords
from ..problems.keywords import flag_of
from ..problems.metrics import SCORE

# If a folder's runs differ in one of these, the user must pick a value. If they differ in another
# keyword and the user gives no value, all runs are scored.
_MUST_BE_PICKED = ("env", "num_users", "degradation")


@dataclass(eq=False)
class Run:
    """A run's folder.

    Attributes:
        name: what tables call it. A path has forward slashes in it, on Windows too.
        family: the user's label for the method that this run is a seed of, if there is one.
        mode: empty, or the suffix of the name for another way of using the same network.
        plain: with a mode, the run without one, which loads the network for both.
    """

    path: str
    name: str
    family: str | None = None
    mode: str = ""
    plain: "Run | None" = None

    @cached_property
    def settings(self) -> Settings:
        """The run's stored settings."""
        return RunFolder(self.path).settings()

    @cached_property
    def identity(self) -> dict[str, Any]:
        """All settings that determine the run, except its seed."""
        probes = hashlib.sha256(str(self.settings.probes).encode()).hexdigest()[:8]
        return self.settings.identity() | {"probes": probes}

    @property
    def keywords(self) -> list[str]:
        """The names in `identity` that may be keywords of its env."""
        return [*known_keywords(), *self.settings.resolved_keywords, *self.settings.env_keywords]

    def differing(self, other: "Run") -> list[str]:
        """The keys of `identity` in which the two runs differ in more than spelling."""
        mine, theirs = self.settings, other.settings
        one, two = self.identity, other.identity
        spelling = ("probes", "scenario_sha256") if mine.has_scenarios_of(theirs) else ("probes",)
        keys = [key for key in one | two if key not in spelling and one.get(key) != two.get(key)]
        if not keys and changes(mine.probes, theirs.probes):
            return ["probes"]
        return keys

    @cached_property
    def policy(self) -> Any:
        """The run's trained policy."""
        policy = agents.load(self.path)
        policy.name = self.name
        return policy

    def as_policy(self, config: EnvConfig) -> Policy:
        """The run's trained policy, ready to be scored on this env."""
        return (self.plain or self).policy.in_mode(self.mode, config)

    @cached_property
    def modes(self) -> list["Run"]:
        """This run, and one for each other way to use it, such as DROO's best candidate."""
        _, *others = AGENT_NAMED[self.settings.agent].modes
        return [self, *(replace(self, name=self.name + x, mode=x, plain=self) for x in others)]

    @cached_property
    def curves(self) -> list[Curve]:
        """The run's learning curve as a list of one, or an empty list if it has none."""
        folder = RunFolder(self.path)
        if self.mode or not (folder.path / CURVE).exists() or not (points := folder.curve()):
            return []
        setting = {key: self.identity.get(key) for key in ("env", *self.keywords)}
        setting = {key: value for key, value in setting.items() if value is not None}
        metric = points[-1].metric
        if not self.settings.is_yes_or_no and not self.settings.picks_server:
            # A run that an earlier release began may have changed from the objective to the score.
            points = [p for p in points if p.metric == metric or metric != SCORE.name]
        steps, values = [p.steps for p in points], [p.validation for p in points]
        return [Curve(steps, values, metric, setting, max(p.unproved_frames for p in points))]


def runs_at(path: str, name: str | None = None) -> list[Run]:
    """The run at `path`, or those in that folder. Empty if `path` names something else.

    A folder that only shares its name with a baseline, such as random/, is not taken as runs.
    """
    if not RunFolder(path).started:
        within = [each for each in sorted(Path(path).glob("[!.]*")) if RunFolder(each).started]
        if within or ":" in path or not (os.sep in path or "/" in path):
            return [Run(str(each), each.as_posix(), name) for each in within]
    path = path.rstrip("/" + os.sep)
    return [Run(path, name or path.replace(os.sep, "/"), name)]


def pick(folder: str, runs: list[Run], wanted: Mapping[str, Any], may_lack: bool) -> list[Run]:
    """The runs trained on `wanted`, along each keyword in which they differ.

    Args:
        folder: where they are, for messages.
        wanted: the env and those keywords that the setting gives.
        may_lack: whether to return no runs, rather than raise, if none was trained on `wanted`.
    """
    for key in dict.fromkeys((*_MUST_BE_PICKED, *(key for run in runs for key in run.keywords))):
        found = {run.identity.get(key) for run in runs}
        if len(found) < 2:
            continue
        if key in wanted:
            fitting = [run for run in runs if _is_same(key, run.identity.get(key), wanted[key])]
        else:
            fitting = [run for run in runs if key not in run.settings.request()]
        if key not in _MUST_BE_PICKED and not (key in wanted and (fitting or may_lack)):
            continue
        if not fitting and not (may_lack and key in wanted):
            raise _needs_a_choice(folder, key, found - {None})
        runs = fitting
    return runs


def _is_same(key: str, stored: Any, wanted: Any) -> bool:
    if key == "env":
        return stored == bare_id(wanted)
    if key == "sharing":
        with suppress(ValueError, OSError):  # a user's own keyword may have this name
            return read_sharing(stored) == read_sharing(wanted)
    if isinstance(wanted, str | PurePath):
        return str(stored).lower() == PurePath(wanted).name.lower()
    if isinstance(stored, float) and isinstance(wanted, float):
        return abs(stored - wanted) <= 1e-12 * abs(wanted)  # 0.1 + 0.2 is not quite 0.3
    return stored == wanted


def _needs_a_choice(folder: str, key: str, found: Iterable[Any]) -> ValueError:
    values, flag = [str(value) for value in sorted(found)], flag_of(key)
    return ValueError(
        f"{folder} holds runs with {key} {', '.join(values)}. Pick one with {flag}, or give "
        f"benchmark several, as in {flag} {','.join(values)}."
    )


def recipe_labels(picked: Sequence[Sequence[Run]]) -> dict[Run, str]:
    """A label per run: its agent, and the settings in which that agent's runs differ.

    `picked` has the runs of each setting. Within a setting, runs with one label differ in their
    seed alone. Across settings, a label is one line in a plot, even if the steps differ.
    """
    stems = {run: run.family or run.settings.agent for runs in picked for run in runs}
    differing: dict[str, dict[str, None]] = defaultdict(dict)
    for runs in picked:
        firsts: dict[str, Run] = {}
        for run in runs:
            first = firsts.setdefault(stems[run], run)
            differing[stems[run]] |= dict.fromkeys(first.differing(run))
    labels = {run: _label(stem, run, differing[stem]) for run, stem in stems.items()}
    for runs in picked:
        by_seed: dict[tuple[str, int], Run] = {}
        for run in runs:
            if (earlier := by_seed.setdefault((labels[run], run.settings.seed), run)) is not run:
                labels[run] = run.name
                warnings.warn(
                    f"{run.name} has the settings and the seed of {earlier.name}, so it does not "
                    "count as another seed.",
                    stacklevel=2,
                )
    return labels


def _label(stem: str, run: Run, keys: Iterable[str]) -> str:
    values = {key: run.identity[key] for key in keys if key in run.identity}
    if "init_from" in values:
        values["init_from"] = run.settings.init_from
    if is_speeds_text(str(values.get("sharing"))):
        values["sharing"] = read_sharing(values["sharing"])  # whose text is shorter
    if "scenario_sha256" in values:
        values["scenario_sha256"] = values["scenario_sha256"][:8]
    return " ".join([stem, *(f"{key}={value}" for key, value in values.items())])
