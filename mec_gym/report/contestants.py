"""The policies of each setting of a benchmark: their labels and gaps, and which runs to pool."""

import dataclasses
import hashlib
import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any

from .. import agents
from ..agents.runs.folder import RunFolder
from ..agents.runs.probes import changes
from ..agents.runs.stored_settings import Settings
from ..baselines.catalogue import rivals_of
from ..envs.registry import bare_id
from ..evaluation.episodes import TimeLimit
from ..evaluation.given_env import GivenEnv
from ..evaluation.naming import Named, all_named, named, usual_baselines
from ..evaluation.policies import Policy
from ..files.modules import blaming
from ..problems import all_keywords
from ..problems.keywords import flag_of

# A folder whose runs differ in one of these needs a choice. In others, none means all of its runs.
_MUST_BE_PICKED = ("env", "num_users", "degradation")


@dataclass(eq=False)
class Run:
    """A run's folder, with what tables call it and, if the user named them, its fellow seeds."""

    path: str
    name: str
    family: str | None = None

    @cached_property
    def settings(self) -> Settings:
        """Its stored settings."""
        return RunFolder(self.path).settings()

    @cached_property
    def identity(self) -> dict[str, Any]:
        """All that decides it but its seed."""
        probes = hashlib.sha256(str(self.settings.probes).encode()).hexdigest()[:8]
        return self.settings.identity() | {"probes": probes}

    def differing(self, other: "Run") -> list[str]:
        """The keys of `identity` in which the two runs differ in more than spelling."""
        mine, theirs = self.settings, other.settings
        one, two = self.identity, other.identity
        spelling = ("probes", "scenario_sha256") if mine.has_scenarios_of(theirs) else ("probes",)
        keys = [key for key in one | two if key not in spelling and one.get(key) != two.get(key)]
        return keys or ["probes"] * bool(changes(mine.probes, theirs.probes))

    @cached_property
    def policy(self) -> Any:
        """Its network, loaded."""
        policy = agents.load(self.path)
        policy.name = self.name
        return policy


def runs_at(path: str, name: str | None = None) -> list[Run]:
    """The run at `path`, or those in that folder. Empty if `path` names something else.

    A folder that only shares its name with a baseline, such as random/, is not meant.
    """
    if not RunFolder(path).started:
        within = [each for each in sorted(Path(path).glob("[!.]*")) if RunFolder(each).started]
        if within or ":" in path or not (os.sep in path or "/" in path):
            return [Run(str(each), str(each), name) for each in within]
    path = path.rstrip("/" + os.sep)
    return [Run(path, name or path, name)]


def pick(folder: str, runs: list[Run], wanted: Mapping[str, Any], may_lack: bool) -> list[Run]:
    """The runs trained on `wanted`, along each keyword in which they differ.

    Args:
        folder: where they are, for messages.
        wanted: the env and those keywords that the setting gives.
        may_lack: whether to return no runs, rather than raise, if none was trained on `wanted`.
    """
    for key in dict.fromkeys((*_MUST_BE_PICKED, *all_keywords())):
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
    if isinstance(wanted, str | PurePath):
        return str(stored).lower() == PurePath(wanted).name.lower()
    if isinstance(stored, float) and isinstance(wanted, float):
        return abs(stored - wanted) <= 1e-12 * abs(wanted)  # 35ms is not quite 0.035
    return stored == wanted


def _needs_a_choice(folder: str, key: str, found: Iterable[Any]) -> ValueError:
    values, flag = [str(value) for value in sorted(found)], flag_of(key)
    return ValueError(
        f"{folder} holds runs with {key} {', '.join(values)}. Pick one with {flag}, or give "
        f"benchmark several, as in {flag} {','.join(values)}."
    )


def recipe_labels(picked: Sequence[Sequence[Run]]) -> dict[Run, str]:
    """A label per run: its agent, and whatever sets it apart from that agent's other runs.

    `picked` has the runs of each setting. Within a setting, runs with one label differ in their
    seed alone. Across settings a label makes one line, though steps may follow the setting.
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
            if (twin := by_seed.setdefault((labels[run], run.settings.seed), run)) is not run:
                labels[run] = run.name
                warnings.warn(
                    f"{run.name} has the settings and the seed of {twin.name}, so it does not "
                    "count as another seed.",
                    stacklevel=2,
                )
    return labels


def _label(stem: str, run: Run, keys: Iterable[str]) -> str:
    values = {key: run.identity[key] for key in keys if key in run.identity}
    if "init_from" in values:
        values["init_from"] = run.settings.init_from
    if "scenario_sha256" in values:
        values["scenario_sha256"] = values["scenario_sha256"][:8]
    return " ".join([stem, *(f"{key}={value}" for key, value in values.items())])


@dataclass
class Field:
    """The contestants at one setting. A method is a row of a table: a policy, or a recipe's seeds.

    Attributes:
        policies: by name.
        methods: the names of each method's policies. A gap has none.
        gaps: why a method cannot run here.
        own: the names of the policies that are the user's code.
        aliases: the name of a policy that the user gave in a short form.
    """

    policies: dict[str, Policy] = dataclasses.field(default_factory=dict)
    methods: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    gaps: dict[str, str] = dataclasses.field(default_factory=dict)
    own: set[str] = dataclasses.field(default_factory=set)
    aliases: dict[str, str] = dataclasses.field(default_factory=dict)

    def add(self, method: str, policy: Policy) -> None:
        """Enter a policy, unless it is entered already."""
        if policy.name not in self.policies:
            self.policies[policy.name] = policy
            self.methods.setdefault(method, []).append(policy.name)

    def leave_gap(self, method: str, reason: object) -> None:
        """Note that a method cannot run, and why."""
        self.methods[method], self.gaps[method] = [], str(reason)


class Contestants:
    """Policies as `benchmark` takes them. Unless one is a baseline, the usual ones are added."""

    def __init__(self, policies: Any, seed: int, time_limit: TimeLimit) -> None:
        self._options = seed, time_limit
        if isinstance(policies, Mapping):
            policies = {str(label): policy for label, policy in policies.items()}
        self._entries = all_named(() if policies is None else policies)
        self._runs: dict[Hashable, Run] = {}  # one that is named twice is scored once
        self._taken: dict[Hashable, str] = {}
        self.labels: dict[Run, str] = {}  # each scored run's recipe, once `fields` has been called

    def runs_for(self, wanted: Mapping[str, Any], may_lack: bool) -> list[Run]:
        """The runs to score at the setting with these keywords and `env`. See `pick`."""
        each = (pick(entry.text, self._runs_of(entry), wanted, may_lack) for entry in self._entries)
        return list(dict.fromkeys(run for runs in each for run in runs))

    def fields(self, envs: Sequence[GivenEnv], picked: Sequence[list[Run]]) -> list[Field]:
        """Each setting's field, given its runs. Raises for an entry that can run at none."""
        self.labels = recipe_labels(picked)
        sizes = Counter(self.labels.values())  # how many runs each recipe has
        fields = [Field() for _ in envs]
        for entry in self._entries:
            failures = [
                self._add_runs(entry, field, env, runs, sizes)
                if entry.kind == "runs"
                else self._add_policy(entry, field, env)
                for field, env, runs in zip(fields, envs, picked, strict=True)
            ]
            if all(failures):
                raise failures[0] or ValueError()
        if not any(entry.kind == "baseline" for entry in self._entries):
            self._add_usual(fields, envs)
        for method in dict.fromkeys(method for field in fields for method in field.methods):
            for field in fields:
                if method not in field.methods:
                    cause = (why for each, why in field.gaps.items() if method.startswith(each))
                    field.leave_gap(method, next(cause, "No such run was trained on this setting."))
        return fields

    def _runs_of(self, entry: Named) -> list[Run]:
        runs = entry.source if entry.kind == "runs" else []
        return [self._runs.setdefault((run.path, run.family), run) for run in runs]

    def _label(self, identity: Hashable, wanted: object) -> str:
        """A label of its own, the same at every setting: `wanted`, with primes if that is taken."""
        label = str(wanted)
        while (identity, wanted) not in self._taken and label in self._taken.values():
            label += "'"
        return self._taken.setdefault((identity, wanted), label)

    def _add_runs(
        self, entry: Named, field: Field, env: GivenEnv, picked: list[Run], sizes: Counter[str]
    ) -> ValueError | None:
        """Enter what can run at a setting. Returns the cause if nothing can."""
        runs, failures = [run for run in self._runs_of(entry) if run in picked], []
        for run, saved in [(run, run.policy) for run in runs]:  # a damaged run is no mere gap
            recipe = self.labels[run]  # a run that is alone keeps its own name
            owner, method = (run, run.name) if sizes[recipe] < 2 else ("recipe", recipe)
            try:
                for policy in saved.as_policies(env.config):
                    row = self._label(owner, method + policy.name.removeprefix(run.name))
                    field.add(row, named(policy, self._label(run, policy.name)).on(env, 0))
            except ValueError as error:
                field.leave_gap(self._label(owner, method), error)
                failures.append(error)
        if not runs:
            return ValueError(f"No run in {entry.text} was trained on any of these settings")
        return failures[0] if len(failures) == len(runs) else None

    def _add_policy(self, entry: Named, field: Field, env: GivenEnv) -> ValueError | None:
        # A baseline under two of its names is one policy, and two objects are never one.
        identity = entry if not entry.text else entry.label and entry.text
        wanted = entry.label or getattr(entry.source, "name", None)
        try:
            policy = entry.on(env, *self._options)
        except ValueError as error:
            field.leave_gap(self._label(identity, wanted or entry.name), error)
            return error
        label = self._label(identity, wanted or policy.name)
        if entry.text:
            field.aliases[entry.text] = label
        policy = dataclasses.replace(policy, name=label)
        if entry.is_own:
            field.own.add(label)
            who, hint = f"Policy {label!r}", " If it takes a Frame, pass --takes frame."
            decide, reset = blaming(who, policy.decide, hint), blaming(who, policy.start_episodes)
            policy = dataclasses.replace(policy, decide=decide, start_episodes=reset)
        field.add(label, policy)
        return None

    def _add_usual(self, fields: list[Field], envs: Sequence[GivenEnv]) -> None:
        usual = [usual_baselines(env.config) for env in envs]
        known = [[each.name for each in rivals_of(env.config).baselines] for env in envs]
        wanted = {name for names in usual for name in names}
        for name in dict.fromkeys(name for names in known for name in names if name in wanted):
            for field, env, here, names in zip(fields, envs, usual, known, strict=True):
                if name in names and name not in here:
                    reason = "It is slow at this size, and runs only if named."
                    field.leave_gap(self._label(None, name), reason)
                else:
                    self._add_policy(Named("baseline", name, text=name), field, env)
