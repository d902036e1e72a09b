"""A benchmark's results, and the labels of its settings and metrics."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..baselines.catalogue import main_metric
from ..evaluation.policy_results import Evaluation, difference_of, estimate_of, p_value_of
from ..evaluation.results import RESULTS_FORMAT, Comparison, Curve
from ..evaluation.statistics import BOOTSTRAP, Estimate
from ..files.writing import plain_scalar
from ..model.sharing import Speeds
from ..problems import EnvConfig, Problem, value_label
from ..problems.metrics import FAIRNESS, SCORE, Metric
from ..problems.utility import is_relative
from ..scenarios import Sampler
from ..tables import joined_with_and
from ..tables.maths import Formulas

DIFFERENCE = "_difference"  # what a metric's name ends in, as a paired difference
_NOTHING = Estimate(math.nan, math.nan, math.nan)


@dataclass(eq=False)
class Outcome:
    """The results at one setting.

    Attributes:
        comparison: the results of the policies that ran.
        methods: the policies behind each row of a table: one, several seeds, or none.
        against: the policy or method that differences are taken from; None is the env's reference.
        names: the names of those axis values that are neither numbers nor texts.
        unused: the axis values that have no effect here, such as `degradation` under equal sharing.
    """

    comparison: Comparison
    methods: dict[str, list[str]]
    against: str | None = None
    names: dict[str, str] = field(default_factory=dict)
    unused: dict[str, Any] = field(default_factory=dict)
    # A cache, as a bootstrap takes long.
    _estimates: dict[tuple[str, str], Estimate] = field(
        default_factory=dict, init=False, repr=False
    )

    @classmethod
    def of(cls, comparison: Comparison) -> "Outcome":
        """The outcome of a single comparison. A policy whose name is taken gets a prime (')."""
        groups = {run: group for group, runs in comparison.seed_groups.items() for run in runs}
        methods: dict[str, list[str]] = {}
        results: dict[str, Evaluation] = {}
        for result in comparison.results:
            name = str(result.name)
            while name in results:
                name += "'"
            results[name] = replace(result, name=name)
            methods.setdefault(str(groups.get(name, name)), []).append(name)
        renamed = replace(comparison, results=list(results.values()))
        methods |= {name: [] for name in comparison.not_run}
        return cls(renamed, methods, comparison.against)

    @property
    def config(self) -> EnvConfig:
        """The configuration of the env at this setting."""
        assert self.comparison.config is not None
        return self.comparison.config

    @property
    def not_run(self) -> dict[str, str]:
        """For each method that could not be run at this setting, the reason."""
        return self.comparison.not_run

    gaps = not_run  # an older name, kept for compatibility

    @cached_property
    def values(self) -> dict[str, Any]:
        """The env id and the value of each keyword, with defaults filled in.

        A value that is neither a number nor a text, and that has no name, is None.
        """
        known, named = self.config.all_values, (*self.config.values, *self.config.keywords)
        given = {name: known[name] for name in named if name in known}
        if isinstance(self.config.scenario, Sampler):  # it draws the fields that no keyword sets
            drawn = {*self.config.problem.frame_fields} - {*self.config.given}
            given |= dict.fromkeys(given.keys() & drawn)
        if isinstance(self.config.server.sharing, Speeds):
            given["sharing"] = str(self.config.server.sharing)
        given |= self.unused | self.comparison.wrap_keywords | self.names
        values = {name: plain_scalar(value) for name, value in given.items() if name != "env"}
        return {"env": self.comparison.env_id} | values

    def results_of(self, method: str) -> list[Evaluation]:
        """The results of a method's seeds. There are none where it did not run."""
        return [self.comparison[name] for name in self.methods[method]]

    def estimate(self, method: str, metric: str) -> Estimate:
        """What tables and plots show of a method: its mean, or over seeds the interquartile mean.

        `metric` may end in "_difference". The estimate is NaN where the method did not run.
        """
        if (method, metric) not in self._estimates:
            self._estimates[method, metric] = self._new_estimate(method, metric)
        return self._estimates[method, metric]

    def _new_estimate(self, method: str, metric: str) -> Estimate:
        results, name = self.results_of(method), metric.removesuffix(DIFFERENCE)
        if name == metric:
            return estimate_of(results, name) if results else _NOTHING
        if not self._has_difference(method):
            return _NOTHING
        return difference_of(results, self.comparison.against_results, name)

    def p_value(self, method: str, metric: str) -> float:
        """The p-value of a method's difference in this metric, or NaN if there is none."""
        if not self._has_difference(method):
            return math.nan
        return p_value_of(self.results_of(method), self.comparison.against_results, metric)

    def _has_difference(self, method: str) -> bool:
        """Whether both the method and the one that it is compared with have run."""
        return bool(self.methods[method] and (self.comparison.against_results or not self.against))

    def seconds(self, method: str) -> float:
        """A method's time per decision: the median over its seeds."""
        times = [result.seconds_per_decision for result in self.results_of(method)]
        return float(np.median(times)) if times else math.nan


@dataclass(eq=False)
class Outcomes:
    """The numbers of a `Benchmark`, which its tables and plots are made from.

    Attributes:
        outcomes: one per setting.
        axes: the keywords that were given several values.
        suite: the suite's name, if the settings are a suite's.
        curves: the learning curves, by method.
    """

    outcomes: list[Outcome]
    axes: tuple[str, ...] = ()
    suite: str | None = None
    curves: dict[str, list[Curve]] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.outcomes)

    def __getitem__(self, index: int) -> Comparison:
        return self.outcomes[index].comparison

    def __iter__(self) -> Iterator[Comparison]:
        return (outcome.comparison for outcome in self.outcomes)

    @property
    def problem(self) -> Problem:
        """The problem of the first setting. Only in a suite can later settings differ in it."""
        return self.outcomes[0].config.problem

    @cached_property
    def methods(self) -> list[str]:
        """The names of the methods, one per row of a table. A method's seeds share a row."""
        whole = sorted(self.outcomes, key=lambda outcome: len(outcome.not_run))
        return list(dict.fromkeys(method for outcome in whole for method in outcome.methods))

    @cached_property
    def main_metric(self) -> Metric:
        """The metric that methods are ranked by, or the objective if the settings differ in it."""
        mains = {main_metric(outcome.config) for outcome in self.outcomes}
        return mains.pop() if len(mains) == 1 else self.problem.objective

    @cached_property
    def difference(self) -> Metric | None:
        """The metric for the paired difference in the main metric, from `against` or the reference.

        Without `against` it is None if the main metric is already relative to the reference, or if
        the settings do not have one common reference.
        """
        main, against = self.main_metric, self.outcomes[0].against
        references = {each.results[0].basis.reference for each in self if each.results}
        if not against and (is_relative(main) or len(references) != 1):
            return None
        label = f"difference from {against or references.pop()}"
        return main._replace(name=main.name + DIFFERENCE, label=label)

    @cached_property
    def metrics(self) -> list[Metric]:
        """Every metric that is shown, the main one first."""
        comparable = filter(self.is_comparable, self.problem.metrics)
        each = (self.main_metric, self.difference, *comparable, FAIRNESS)
        named: dict[str, Metric] = {}
        for metric in filter(None, each):
            named.setdefault(metric.name, metric)
        return list(named.values())

    def metric_label(self, metric: Metric) -> str:
        """A metric's label that says what it measures. For a difference, it names the metric."""
        if metric == self.difference:
            return f"{metric.label} in {metric_label(self.problem, self.main_metric)}"
        return metric_label(self.problem, metric)

    @cached_property
    def all_results(self) -> list[Evaluation]:
        """The results of every policy at every setting."""
        return [result for comparison in self for result in comparison.results]

    def results_of(self, method: str) -> list[Evaluation]:
        """The results of a method's seeds at every setting."""
        return [result for outcome in self.outcomes for result in outcome.results_of(method)]

    @cached_property
    def oracles(self) -> list[str]:
        """The methods that are exact solvers or know the future, wherever they ran."""
        found = []
        for method in self.methods:
            results = self.results_of(method)
            if results and all(result.is_oracle for result in results):
                found.append(method)
        return found

    @property
    def math_labels(self) -> tuple[str, ...]:
        """The names that were given as `Math`."""
        return self[0].math_labels

    @cached_property
    def formulas(self) -> Formulas:
        """The formulas in the names that were given as `Math`."""
        return Formulas(self.math_labels)

    @property
    def env_ids_text(self) -> str:
        """The ids of the settings' envs, as part of a sentence."""
        return joined_with_and(dict.fromkeys(comparison.env_id for comparison in self))

    @property
    def episodes_text(self) -> str:
        """How many episodes the settings have, such as "20 to 100 episodes"."""
        counts = {comparison.episodes for comparison in self}
        return "1 episode" if counts == {1} else f"{_range_text(counts)} episodes"

    @property
    def intervals_text(self) -> str:
        """A short description of the confidence intervals, such as "95% intervals"."""
        methods = {result.basis.interval_method for result in self.all_results}
        return "95% bootstrap intervals" if BOOTSTRAP in methods else "95% intervals"

    def is_comparable(self, metric: Metric) -> bool:
        """Whether a metric of the first setting means the same at all others."""
        problems = [outcome.config.problem for outcome in self.outcomes]
        own = metric in self.problem.metrics
        return not own or all(metric in problem.metrics for problem in problems)

    @property
    def has_trade_off(self) -> bool:
        """Whether the grid varies a weight that trades off two metrics, such as `energy_weight`."""
        return self.problem.trade_off is not None and self.problem.trade_off[0] in self.axes

    @property
    def title(self) -> str:
        """A title that says what all settings have in common."""
        first = self.outcomes[0]
        if self.suite:
            return f"Suite {self.suite}"
        given = [*first.comparison.env_keywords, *first.comparison.wrap_keywords]
        shared = dict.fromkeys(["env", "num_users", *given])
        return self._describe(first, [name for name in shared if name not in self.axes])

    def setting_label(self, outcome: Outcome, without: str = "") -> str:
        """A label for a setting, such as "K = 30", leaving out the keyword `without`."""
        names = self.axes
        if self.suite:
            names = (*outcome.comparison.env_keywords, *names)
            if len({each.env_id for each in self}) > 1:
                names = ("env", *names)
        return self._describe(outcome, [name for name in names if name != without])

    def _describe(self, outcome: Outcome, names: list[str]) -> str:
        said = []
        for name in names:
            called, value = outcome.names.get(name, ""), outcome.values.get(name)
            if called or value is not None:
                said.append(self.value_text(name, value, called))
        return ", ".join(said)

    def value_text(self, name: str, value: Any, called: str = "") -> str:
        """A keyword with its value, such as "K = 30", or with the value's name `called`."""
        if " = " in called or called.startswith(name):  # the name already includes the keyword
            return called
        return value_label(self.problem, name, called or value)

    def seeds_text(self, method: str) -> str:
        """How many seeds a method has, such as "3" or "2 to 3". Empty if it has only one."""
        counts = {len(outcome.methods[method]) for outcome in self.outcomes} - {0}
        return _range_text(counts) if counts - {1} else ""

    def label(self, method: str) -> str:
        """A method's name, with its number of seeds if it has several."""
        seeds = self.seeds_text(method)
        return f"{method}, {seeds} seeds" if seeds else method

    def rows(self) -> list[dict[str, Any]]:
        """The content of results.csv, for `pandas.DataFrame`: a row per policy and setting.

        A method with several seeds has a further row over all of them, with a column `seeds`.
        """
        rows, has_groups = [], self.curves or any(each.seed_groups for each in self)
        for outcome in self.outcomes:
            content = self._setting_dict(outcome)
            setting = self._setting_columns(outcome)
            about = ("episodes", "seed", "suite", "differences_from", "interval_method", "version")
            # A user's own keyword may be named interval_method.
            setting |= {x: content[x] for x in about if x in content and x not in setting}
            groups = {run: group for group, runs in outcome.methods.items() for run in runs}
            own = [
                row
                | ({"group": groups[row["policy"]]} if has_groups else {})
                | {"wrappers": ", ".join(content["wrappers"][row["policy"]])}
                for row in content["results"]
            ]
            own += content["over_seeds"]
            own += [{"policy": name, "not_run": why} for name, why in outcome.not_run.items()]
            first = {"policy": None} | (setting if len(self) > 1 else {})
            rows += [first | row | setting for row in own]
        return rows

    def _setting_columns(self, outcome: Outcome) -> dict[str, Any]:
        clashing = self._result_columns & outcome.comparison.wrap_keywords.keys()  # such as delay
        columns = {
            f"wrap_{name}" if name in clashing else name: value
            for name, value in outcome.values.items()
            if name != "utility" or name in self.axes
        }
        if isinstance(sharing := outcome.config.server.sharing, Speeds):
            columns["speeds"] = repr(sharing)  # the column `sharing` has only its name
        return columns

    @cached_property
    def _result_columns(self) -> set[str]:
        first = next((each.results[0].to_dict() for each in self if each.results), {})
        return {*first, "group", "wrappers", "seeds", "version", "env"}

    def to_dict(self) -> dict[str, Any]:
        """The content of results.json.

        With one setting it is that setting's results. With several, it has them in a list under
        the key `settings`.
        """
        settings = [self._setting_dict(outcome) for outcome in self.outcomes]
        if len(settings) == 1:
            return settings[0]
        return {"format_version": RESULTS_FORMAT, "settings": settings}

    def _setting_dict(self, outcome: Outcome) -> dict[str, Any]:
        content = outcome.comparison.to_dict() | ({"names": outcome.names} if outcome.names else {})
        return content | ({"seed": None, "suite": self.suite} if self.suite else {})


def _range_text(counts: set[int]) -> str:
    return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)}))


def metric_label(problem: Problem, metric: Metric) -> str:
    """A metric's label, with what it measures where the label is only a unit."""
    what = problem.quantity if metric.name == "objective" else metric.name.split("_")[0]
    says_it = what in metric.label or what == SCORE.name
    return metric.label if says_it else f"{what} ({metric.label})"
