"""A benchmark's numbers, and the words for its settings and metrics."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..baselines.catalogue import main_metric
from ..evaluation.results import RESULTS_FORMAT, Comparison
from ..evaluation.statistics import Estimate, interquartile_mean, paired_difference
from ..files.writing import plain_scalar
from ..problems import EnvConfig, Problem, all_keywords
from ..problems.metrics import FAIRNESS, SCORE, Metric
from ..problems.utility import REGRET

Curve = tuple[Sequence[int], Sequence[float | None]]  # steps, and the validation value at each

DIFFERENCE = "_difference"  # what a metric's name ends in, as a paired difference
_NOTHING = Estimate(math.nan, math.nan, math.nan)


@dataclass(eq=False)
class Outcome:
    """The results at one setting.

    Attributes:
        config: the setting.
        comparison: the policies that ran.
        methods: the policies behind each row of a table: one, a recipe's seeds, or none.
        gaps: why a method did not run.
        against: the policy that differences are taken from; None is the env's reference.
    """

    config: EnvConfig
    comparison: Comparison
    methods: dict[str, list[str]]
    gaps: dict[str, str]
    against: str | None = None

    @cached_property
    def values(self) -> dict[str, Any]:
        """The env and each keyword, with defaults. One that is no number or text is None."""
        values = {name: plain_scalar(value) for name, value in self.config.values.items()}
        return {"env": self.comparison.env_id} | values

    def estimate(self, method: str, metric: str) -> Estimate:
        """What tables and plots show of a method: its mean, or over seeds the interquartile mean.

        `metric` may end in "_difference". All is NaN where the method did not run.
        """
        results = [self.comparison[name] for name in self.methods[method]]
        name = metric.removesuffix(DIFFERENCE)
        if not results or (name != metric and self.against != self.comparison.against):
            return _NOTHING
        ratios, first = [result.ratios[name] for result in results], results[0]
        if name == metric:
            limits = first.yardstick.units[name].limits
            return interquartile_mean(ratios, limits) if results[1:] else first.metrics[name]
        other = self.comparison[self.against].ratios if self.against else first.reference_ratios
        if results[1:]:
            return interquartile_mean(ratios, less=other[name])
        return paired_difference(ratios[0], other[name])

    def seconds(self, method: str) -> float:
        """A method's time per decision: the median over its seeds."""
        times = [self.comparison[name].seconds_per_decision for name in self.methods[method]]
        return float(np.median(times)) if times else math.nan

    def to_dict(self) -> dict[str, Any]:
        """`Comparison.to_dict`, with the gaps under `not_run`."""
        gaps = [{"policy": method, "reason": reason} for method, reason in self.gaps.items()]
        return self.comparison.to_dict() | ({"not_run": gaps} if gaps else {})


@dataclass(eq=False)
class Outcomes:
    """The numbers of a `Benchmark`, which its tables and plots are made from.

    Attributes:
        outcomes: one per setting.
        axes: the keywords that were given several values.
        suite: the suite's name, if the settings are a suite's.
        curves: the learning curves of the runs, by recipe.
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
        """The problem that all settings pose."""
        return self.outcomes[0].config.problem

    @cached_property
    def methods(self) -> list[str]:
        """The rows of a table: each policy, with runs that differ in their seed alone as one."""
        whole = sorted(self.outcomes, key=lambda outcome: len(outcome.gaps))
        return list(dict.fromkeys(method for outcome in whole for method in outcome.methods))

    @cached_property
    def main_metric(self) -> Metric:
        """What methods are ranked by: the objective, if settings rank by different things."""
        mains = {main_metric(outcome.config) for outcome in self.outcomes}
        return mains.pop() if len(mains) == 1 else self.problem.objective

    @cached_property
    def difference(self) -> Metric | None:
        """The main metric less a rival's, unless the main metric already says as much."""
        main, against = self.main_metric, self.outcomes[0].against
        rivals = {each.results[0].yardstick.reference for each in self if each.results}
        if not against and (is_relative(main) or len(rivals) != 1):
            return None
        label = f"{metric_label(self.problem, main)} less that of {against or rivals.pop()}"
        return main._replace(name=main.name + DIFFERENCE, label=label)

    @cached_property
    def metrics(self) -> list[Metric]:
        """Every metric that is shown, the main one first."""
        each = (self.main_metric, self.difference, *self.problem.metrics, FAIRNESS)
        return [metric for metric in dict.fromkeys(each) if metric]

    @property
    def title(self) -> str:
        """What all settings have in common."""
        first = self.outcomes[0]
        if self.suite:
            return f"Suite {self.suite}"
        shared = dict.fromkeys(["env", "num_users", *first.comparison.env_keywords])
        return self._describe(first, [name for name in shared if name not in self.axes])

    def setting_label(self, outcome: Outcome, without: str = "") -> str:
        """What sets a setting apart, such as "K = 30", leaving out the keyword `without`."""
        names = self.axes
        if self.suite:
            several = len({each.env_id for each in self}) > 1
            names = (*["env"] * several, *outcome.comparison.env_keywords)
        return self._describe(outcome, [name for name in names if name != without])

    def _describe(self, outcome: Outcome, names: list[str]) -> str:
        values = {name: outcome.values.get(name) for name in names}
        return ", ".join(
            value_label(self.problem, name, value)
            for name, value in values.items()
            if value is not None
        )

    def label(self, method: str) -> str:
        """A method's name, with its number of seeds if it has several."""
        counts = sorted({len(outcome.methods[method]) for outcome in self.outcomes} - {0})
        if not counts or counts[-1] == 1:
            return method
        return f"{method}, {' to '.join(map(str, dict.fromkeys((counts[0], counts[-1]))))} seeds"

    def rows(self) -> list[dict[str, Any]]:
        """The content of results.csv, for `pandas.DataFrame`: a row per policy and setting.

        Runs that differ in their seed alone have a further row together, with `seeds` in it.
        """
        rows = []
        for outcome in self.outcomes:
            content = self._setting_dict(outcome)
            setting = {name: each for name, each in outcome.values.items() if name != "utility"}
            about = ("episodes", "seed", "suite", "differences_from", "version")
            setting |= {name: content[name] for name in about if name in content}
            groups = {run: group for group, runs in outcome.methods.items() for run in runs}
            own = [
                row
                | ({"group": groups[row["policy"]]} if self.curves else {})
                | {"wrappers": ", ".join(content["wrappers"][row["policy"]])}
                for row in content["results"]
            ]
            own += content["over_seeds"]
            own += [{"policy": name, "not_run": why} for name, why in outcome.gaps.items()]
            first = {"policy": None} | (setting if len(self) > 1 else {})
            rows += [first | row | setting for row in own]
        return rows

    def to_dict(self) -> dict[str, Any]:
        """The content of results.json: that of the one setting, or a list `settings` of such."""
        settings = [self._setting_dict(outcome) for outcome in self.outcomes]
        if len(settings) == 1:
            return settings[0]
        return {"format_version": RESULTS_FORMAT, "settings": settings}

    def _setting_dict(self, outcome: Outcome) -> dict[str, Any]:
        return outcome.to_dict() | ({"seed": None, "suite": self.suite} if self.suite else {})


def is_relative(metric: Metric) -> bool:
    """Whether a metric is taken against the reference, so that plots show the gap to its best."""
    return metric.name in (SCORE.name, REGRET.name)


def metric_label(problem: Problem, metric: Metric) -> str:
    """A metric's label, with what it measures where the label is only a unit."""
    what = problem.quantity if metric.name == "objective" else metric.name.split("_")[0]
    says_it = what in metric.label or what == SCORE.name or metric.name.endswith(DIFFERENCE)
    return metric.label if says_it else f"{what} ({metric.label})"


def value_label(problem: Problem, name: str, value: Any) -> str:
    """The env's id, or a keyword's value such as "K = 30"."""
    keywords = all_keywords() | problem.keyword_named
    return str(value) if name == "env" else keywords[name].label(value)
