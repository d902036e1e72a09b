"""The policies of each setting of a benchmark, with their labels, seeds and gaps."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..baselines.catalogue import rivals_of
from ..evaluation.given_env import GivenEnv
from ..evaluation.naming import Named, all_named, named
from ..evaluation.policies import Policy
from ..evaluation.reference import TimeLimit
from ..files.modules import blaming
from .runs import Run, pick, recipe_labels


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
        usual = [
            {
                each.name: env.config.num_users <= each.usual_up_to
                for each in rivals_of(env.config).baselines
            }
            for env in envs
        ]
        listed = dict.fromkeys(name for each in usual for name in each)
        for name in [name for name in listed if any(each.get(name) for each in usual)]:
            for field, env, is_usual in zip(fields, envs, usual, strict=True):
                if name in is_usual and not is_usual[name]:
                    reason = "It is slow at this size, and runs only if named."
                    field.leave_gap(self._label(None, name), reason)
                else:
                    self._add_policy(Named("baseline", name, text=name), field, env)
