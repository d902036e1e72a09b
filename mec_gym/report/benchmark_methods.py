"""The methods of a benchmark at each setting: their policies and labels, and which cannot run."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..baselines.catalogue import baselines_of, short_name
from ..evaluation.episodes import TimeLimit
from ..evaluation.given_env import GivenEnv
from ..evaluation.method_set import MethodSet
from ..evaluation.naming import NO_POLICY, Named, all_named, math_labels_of, usual_baselines
from ..evaluation.policies import Policy
from ..files.modules import with_error_context
from .runs import Run, pick, recipe_labels


class BenchmarkMethods:
    """The methods that a benchmark compares, read from its argument `policies`.

    Unless one of them is a baseline, the usual baselines are added.
    """

    def __init__(self, policies: Any, seed: int, time_limit: TimeLimit) -> None:
        self._options = seed, time_limit
        self.math_labels = math_labels_of(policies)
        if isinstance(policies, Mapping):
            policies = {str(label): policy for label, policy in policies.items()}
        self._runs: dict[Hashable, Run] = {}  # a run that is named twice is scored once
        self._uses_short_names = False
        self._taken: dict[Hashable, str] = {}
        self.entries = [
            self._once(each) for each in all_named(() if policies is None else policies)
        ]

    def _once(self, entry: Named) -> Named:
        if entry.kind != "runs" or entry.options:
            return entry
        runs = [self._runs.setdefault((run.path, run.family), run) for run in entry.source]
        return replace(entry, source=runs)

    def runs_for(self, wanted: Mapping[str, Any], may_lack: bool) -> list[Run]:
        """The runs to score at the setting with these keywords and `env`. See `pick`."""
        folders = (part for entry in self.entries for part in entry.parts() if part.kind == "runs")
        each = (pick(folder.text, folder.source, wanted, may_lack) for folder in folders)
        return list(dict.fromkeys(run for runs in each for run in runs))

    def method_sets(self, envs: Sequence[GivenEnv], picked: Sequence[list[Run]]) -> list[MethodSet]:
        """The methods of each setting, given the stored runs that were `picked` for it.

        Raises:
            ValueError: if an entry of `policies` cannot run at any setting.
        """
        method_sets, run_methods = [MethodSet() for _ in envs], self._methods_of_runs(picked)
        # So that "greedy" is one row, although each problem has a function of its own for it.
        self._uses_short_names = len({env.config.problem.metrics for env in envs}) > 1
        for entry in self.entries:
            failures = [
                self._add(method, identity, method_set, env)
                for method_set, env, runs in zip(method_sets, envs, picked, strict=True)
                for method, identity in _methods_of(entry, runs, run_methods)
            ]
            if not failures:
                raise ValueError(f"No run in {entry.text} was trained on any of these settings")
            if all(failures):
                raise failures[0] or ValueError()
        if not any(entry.kind == "baseline" for entry in self.entries):
            self._add_usual(method_sets, envs)
        for method in dict.fromkeys(method for each in method_sets for method in each.methods):
            for method_set in method_sets:
                if method not in method_set.methods:
                    method_set.mark_not_run(method, "No such run was trained on this setting.")
        return method_sets

    def _methods_of_runs(self, picked: Sequence[list[Run]]) -> dict[Run, tuple[str, Hashable]]:
        """The label and the identity of each run's method. A run that is alone keeps its name.

        Runs of different entries are pooled too, but only if the entries have the same options.
        """
        alike: dict[Hashable, set[Run]] = {}
        for entry in (each for each in self.entries if each.kind == "runs"):
            alike.setdefault(repr(entry.options), set()).update(entry.source)
        run_methods = {}
        for how, together in alike.items():
            labels = recipe_labels([[run for run in runs if run in together] for runs in picked])
            sizes = Counter(labels.values())
            for run, label in labels.items():
                run.policy  # noqa: B018  load it here, so that a damaged run raises an error
                run_methods[run] = (label, how) if sizes[label] > 1 else (run.name, run)
        return run_methods

    def _label(self, identity: Hashable, wanted: object) -> str:
        """A unique label, the same at every setting: `wanted`, with primes (') if that is taken."""
        label = str(wanted)
        while (identity, wanted) not in self._taken and label in self._taken.values():
            label += "'"
        return self._taken.setdefault((identity, wanted), label)

    def _add(
        self, method: Named, identity: Hashable, method_set: MethodSet, env: GivenEnv
    ) -> ValueError | None:
        """Add a method at a setting, or mark it as not run and return the error that says why."""
        wanted = method.label or getattr(method.source, "name", None)
        if method.kind == "baseline" and self._uses_short_names:
            wanted = wanted or method.text
        try:
            members = method.policies(env, *self._options)
        except ValueError as error:
            method_set.mark_not_run(self._label(identity, wanted or method.name), error)
            return error
        is_single = [member for member, _ in members] == [method]
        label = self._label(identity, wanted or (members[0][1].name if is_single else method.name))
        if not members:
            method_set.mark_not_run(label, NO_POLICY)
        entered, new = {policy.name for policy in method_set.policies}, []
        for member, policy in members:
            owner = member.source if method.kind == "runs" else identity
            name = label if is_single else self._label(owner, policy.name)
            if name not in entered:  # a policy that is named twice is scored once
                new.append((member, _with_clear_errors(policy.labelled(name))))
        method_set.add(label, method, new)
        return None

    def _add_usual(self, method_sets: list[MethodSet], envs: Sequence[GivenEnv]) -> None:
        def shown(names: Iterable[str], env: GivenEnv) -> list[str]:
            if not self._uses_short_names:
                return list(names)
            return [short_name(name, env.config.problem) for name in names]

        usual = [shown(usual_baselines(env.config), env) for env in envs]
        known = [shown((x.name for x in baselines_of(env.config).baselines), env) for env in envs]
        wanted = {name for names in usual for name in names}
        for name in dict.fromkeys(name for names in known for name in names if name in wanted):
            for method_set, env, here, names in zip(method_sets, envs, usual, known, strict=True):
                if name in names and name not in here:
                    reason = "It is slow at this size, and runs only if named."
                    method_set.mark_not_run(self._label(None, name), reason)
                else:
                    self._add(Named("baseline", name, text=name), None, method_set, env)


def _with_clear_errors(policy: Policy) -> Policy:
    """The policy, with any failure of the user's code as a ValueError that names it."""
    if policy.source is None:
        return policy
    who, hint = f"Policy {policy.name!r}", " If it takes a Frame, pass --takes frame."
    decide, reset = (
        with_error_context(who, policy.decide, hint),
        with_error_context(who, policy.start_episodes),
    )
    return replace(policy, decide=decide, start_episodes=reset)


def _methods_of(
    entry: Named, picked: list[Run], run_methods: Mapping[Run, tuple[str, Hashable]]
) -> Iterator[tuple[Named, Hashable]]:
    """An entry's methods at a setting, each with a key that identifies it across settings.

    In a folder of runs, the runs that differ only in their seed form one method.
    """
    if entry.kind != "runs":
        # A baseline under two of its names is one policy, and two objects are never one.
        if entry.options or not entry.text:
            yield entry, entry
        elif entry.label:
            yield entry, entry.text
        else:
            yield entry, entry.label
        return
    seeds: dict[tuple[str, Hashable], list[Run]] = {}
    for run in (run for run in entry.source if run in picked):
        label, identity = run_methods[run]
        for each in run.modes:
            key = label + each.mode, each if identity is run else identity
            seeds.setdefault(key, []).append(each)
    for (label, identity), runs in seeds.items():
        yield replace(entry, source=runs, label=label), identity
