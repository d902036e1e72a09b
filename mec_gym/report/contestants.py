"""From what a user names to the policies of each setting: baselines, runs, and their own code."""

import dataclasses
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .. import baselines
from ..agents.shipped import PRETRAINED
from ..baselines.catalogue import rivals_of
from ..evaluation.policies import Policy, TimeLimit, as_policy, check_takes
from ..problems import EnvConfig
from .own_policy import blamed, imported, refuse_pickle
from .runs import Run, pick, recipe_labels, runs_at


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


@dataclass(frozen=True, eq=False)
class _Entry:
    given: Any  # as the user wrote it
    name: str | None
    policy: Any = None
    runs: list[Run] = dataclasses.field(default_factory=list)

    @property
    def is_ours(self) -> bool:
        return isinstance(self.policy, str) or hasattr(self.policy, "as_policy") or self.is_baseline

    @property
    def is_baseline(self) -> bool:
        if isinstance(self.policy, str):
            return self.policy.lower() != PRETRAINED
        name = getattr(self.policy, "__name__", "")
        return self.policy is not None and self.policy is getattr(baselines, name, None)


class Contestants:
    """Policies as `benchmark` takes them. Unless one is a baseline, the usual ones are added."""

    def __init__(self, policies: Any, takes: str, seed: int, time_limit: TimeLimit) -> None:
        check_takes(takes)
        self._options = seed, takes, time_limit
        self._entries: list[_Entry] = []
        self._runs: dict[str, Run] = {}
        self.labels: dict[Run, str] = {}  # each scored run's recipe, once `fields` has been called
        if isinstance(policies, str) or not isinstance(policies, Iterable | None):
            policies = [policies]
        is_named = isinstance(policies, Mapping)
        for each in policies or ():
            self._enter(*((policies[each], str(each)) if is_named else (each, None)))

    def _enter(self, given: Any, name: str | None) -> None:
        policy = given = os.fspath(given) if isinstance(given, os.PathLike) else given
        runs: list[Run] = []
        if isinstance(given, str):
            if not os.path.isdir(given):
                refuse_pickle(given)
            runs = [self._runs.setdefault(run.name, run) for run in runs_at(given, name)]
            if runs:
                policy = None
            elif ":" in given:
                policy, name = imported(given), name or given
        elif name is None and not _Entry(given, None, given).is_baseline:
            stem = getattr(given, "name", None) or getattr(given, "__name__", type(given).__name__)
            name, taken = str(stem), [entry.name for entry in self._entries]
            while name in taken:  # two lambdas, say
                name += "'"
        self._entries.append(_Entry(given, name, policy, runs))

    def runs_for(self, wanted: Mapping[str, Any], may_lack: bool) -> list[Run]:
        """The runs to score at the setting with these keywords and `env`. See `pick`."""
        each = (pick(entry.given, entry.runs, wanted, may_lack) for entry in self._entries)
        return list(dict.fromkeys(run for runs in each for run in runs))

    def fields(self, configs: Sequence[EnvConfig], picked: Sequence[list[Run]]) -> list[Field]:
        """Each setting's field, given its runs. Raises for an entry that can run at none."""
        self.labels = recipe_labels(picked)
        sizes = Counter(self.labels.values())
        # A run that is alone keeps its own name.
        methods = {run: run.name if sizes[each] < 2 else each for run, each in self.labels.items()}
        fields = [Field() for _ in configs]
        for entry in self._entries:
            failures = [
                self._add(entry, field, config, {run: methods[run] for run in runs})
                for field, config, runs in zip(fields, configs, picked, strict=True)
            ]
            if all(failures):
                raise failures[0] or ValueError()
        if not any(entry.is_baseline for entry in self._entries):
            self._add_usual(fields, configs)
        for method in dict.fromkeys(method for field in fields for method in field.methods):
            for field in fields:
                if method not in field.methods:
                    cause = (why for each, why in field.gaps.items() if method.startswith(each))
                    field.leave_gap(method, next(cause, "No such run was trained on this setting."))
        return fields

    def _add(
        self, entry: _Entry, field: Field, config: EnvConfig, methods: Mapping[Run, str]
    ) -> ValueError | None:
        """Enter what can run at a setting. Returns the cause if nothing can."""
        if not entry.runs:
            return self._add_policy(entry, field, config)
        runs, failures = [run for run in entry.runs if run in methods], []
        for run, saved in [(run, run.policy) for run in runs]:  # a damaged run is no mere gap
            try:
                for policy in saved.as_policies(config):
                    field.add(methods[run] + policy.name.removeprefix(run.name), policy)
            except ValueError as error:
                field.leave_gap(methods[run], error)
                failures.append(error)
        if not runs:
            return ValueError(f"No run in {entry.given} was trained on any of these settings")
        return failures[0] if len(failures) == len(runs) else None

    def _add_policy(self, entry: _Entry, field: Field, config: EnvConfig) -> ValueError | None:
        try:
            policy = as_policy(entry.policy, config, *self._options)
        except ValueError as error:
            field.leave_gap(entry.name or str(entry.given), error)
            return error
        policy = dataclasses.replace(policy, name=entry.name or policy.name)
        field.add(policy.name, policy if entry.is_ours else blamed(policy))
        if isinstance(entry.given, str):
            field.aliases[entry.given] = policy.name
        if not entry.is_ours:
            field.own.add(policy.name)
        return None

    def _add_usual(self, fields: list[Field], configs: Sequence[EnvConfig]) -> None:
        usual = [
            {
                each.name: config.num_users <= each.usual_up_to
                for each in rivals_of(config).baselines
            }
            for config in configs
        ]
        listed = dict.fromkeys(name for each in usual for name in each)
        for name in [name for name in listed if any(each.get(name) for each in usual)]:
            for field, config, is_usual in zip(fields, configs, usual, strict=True):
                if name in is_usual and not is_usual[name]:
                    field.leave_gap(name, "It is slow at this size, and runs only if named.")
                else:
                    self._add_policy(_Entry(name, None, name), field, config)
