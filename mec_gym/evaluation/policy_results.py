"""One policy's results, its differences from another, and how they print."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from rich.console import RenderableType

from ..files.writing import printable
from ..problems.metrics import EXACT_SHARE, INFEASIBLE_SHARE, Metric, Values
from ..problems.utility import is_relative
from ..tables import Table, duration, p_value_text, percent
from ..tables.html import html_of
from ..terminal import as_text
from .statistics import (
    BOOTSTRAP,
    STUDENT,
    Estimate,
    Limits,
    Ratio,
    bootstrap,
    estimate,
    interquartile_mean,
    p_value,
    paired_difference,
    rare_share,
)

INFEASIBLE_NOTE = "An infeasible schedule scores 0 and is left out of the mean"


class ScoringNote(UserWarning):
    """A warning about how to read the results. It is also printed under the table of results."""


class ScoringBasis(NamedTuple):
    """What the results on one env are measured against, and in which units.

    Attributes:
        reference, kind, note: the name, the kind and the note of the env's `Reference`.
        gap: where the reference is a bound, the optimality gap of the best plan found, which is 1
            minus its score. Otherwise None.
        bound: the mean objective that no policy can beat, or NaN if there is none.
        main: the metric that policies are ranked by.
        shown: the metrics that are the columns of a table.
        units: every metric, by name.
        metric_notes: a note on each metric that cannot be known here.
        setting_notes: the problem's notes on these frames, such as that they repeat.
        interval_method: how intervals are made, which is "t" or "bootstrap".
    """

    reference: str
    kind: str
    note: str
    gap: float | None
    bound: float
    main: Metric
    shown: tuple[Metric, ...]
    units: dict[str, Metric]
    metric_notes: tuple[str, ...] = ()
    setting_notes: tuple[str, ...] = ()
    interval_method: str = STUDENT


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One policy's results, in SI units.

    Attributes:
        name: the policy's name.
        objective: the problem's name.
        frames: the number of frames played.
        infeasible_frames: the number of frames whose deadline no schedule can meet. They are not
            scored.
        unproved_frames: the number of frames on which the reference's search ran out of time.
        worst_percentile: the value of the main metric that 99% of the frames do better than. For
            the network and for tasks it is taken over episodes.
        seconds_per_decision: the median time to decide one frame alone.
        yardstick: the reference and the units of the metrics. `basis` is the preferred name for it.
        notes: what a reader must know of how it was played, such as behind which wrappers.
        wrappers: the wrappers that it played through, from the outermost in, without loggers and
            checkers.
        weights_version: for a pretrained policy, the version of its weights.
        cdf_values: on the task problem, the delay of each task, which is infinite if it was
            dropped. None on problems whose plot "cdf" shows the objective of each frame.
        own_name: its name before any label replaced that, such as "greedy_rate".
        is_baseline: whether it is one of the env's baselines.
        is_oracle: whether it is an exact solver or knows the future. Tables never mark it as best.
        is_optimal: whether it is an exact solver, and has reached the optimum of every frame.
    """

    name: str
    objective: str
    frames: int
    infeasible_frames: int
    unproved_frames: int
    worst_percentile: float
    seconds_per_decision: float
    ratios: dict[str, Ratio] = field(repr=False)
    reference_ratios: dict[str, Ratio] = field(repr=False)
    yardstick: ScoringBasis = field(repr=False)
    values: Values = field(repr=False)
    notes: tuple[str, ...] = ()
    wrappers: tuple[str, ...] = ()
    weights_version: int | None = None
    cdf_values: np.ndarray | None = field(default=None, repr=False)
    own_name: str = ""
    is_baseline: bool = False
    is_oracle: bool = False
    is_optimal: bool = False

    @property
    def basis(self) -> ScoringBasis:
        """The reference that the policy was measured against, and the units of its metrics."""
        return self.yardstick

    @cached_property
    def metrics(self) -> dict[str, Estimate]:
        """Each metric by name, as (mean, low, high) with its 95% interval.

        Rate and energy have score, objective, exact_share and infeasible_share, and the delay
        problem also delay and energy. The queue has cost, delay, drop_rate and throughput; the
        network has score, objective, rate and starts; tasks have score, objective, delay,
        drop_rate, energy and offloaded_share; and a utility has objective, regret, score and
        exact_share. All have fairness, which is NaN where the users' bits are not known.
        """
        return {name: estimate_of([self], name) for name in self.ratios}

    @property
    def per_frame(self) -> dict[str, np.ndarray]:
        """Equally long 1-D arrays with an entry per frame, ready for `pandas.DataFrame`.

        They are `episode`, `step`, `objective`, and what else the problem records, such as `score`.
        """
        episode, step = np.indices(self.values["objective"].shape).reshape(2, -1)
        columns = {name: values.flatten() for name, values in self.values.items()}
        return {"episode": episode, "step": step} | columns

    @cached_property
    def differences(self) -> dict[str, Estimate]:
        """Each metric minus that of the env's reference, such as the optimum, paired by episode."""
        return self.difference_from(None)

    def difference_from(self, other: "ComparedWith") -> dict[str, Estimate]:
        """Each metric minus that of another policy on the same episodes, or of a list of seeds."""
        return {name: difference_of([self], other, name) for name in self.ratios}

    @property
    def main_metric(self) -> str:
        """The name of the metric that policies are ranked by."""
        return self.basis.main.name

    @property
    def score(self) -> float:
        """The mean performance relative to the optimum, or to the bound in hindsight.

        A score of 1 means that the policy reaches it. It is NaN if the problem has no score.
        """
        return float(self.ratios["score"].over()) if "score" in self.ratios else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of `score`."""
        return self.metrics["score"][1:] if "score" in self.ratios else (math.nan, math.nan)

    def to_dict(self, against: "ComparedWith" = None) -> dict[str, Any]:
        """The results as a flat dict, with the keys that docs/results.md lists.

        A metric `m` gives m, m_low and m_high, the same three for m_difference, and m_difference_p.
        """
        differences = self.difference_from(against) if against else self.differences
        row: dict[str, Any] = {"policy": self.name}
        for name, value in self.metrics.items():
            row |= flat(name, value)
        for name, value in differences.items():
            row |= flat(f"{name}_difference", value)
            row[f"{name}_difference_p"] = p_value_of([self], against, name)
        counts = ("frames", "infeasible_frames", "unproved_frames")
        if self.basis.gap is not None:
            row["bound_gap"] = self.basis.gap
        others = (
            "worst_percentile",
            "seconds_per_decision",
            *counts,
            "weights_version",
            "own_name",
        )
        return row | {name: value for name in others if (value := getattr(self, name)) is not None}

    def __str__(self) -> str:
        return as_text(result_tables([self]))

    def _repr_html_(self) -> str:
        return html_of(result_tables([self]))


# One policy, the seeds of a method, or None for the env's reference.
ComparedWith = Evaluation | Sequence[Evaluation] | None


def estimate_of(seeds: Sequence[Evaluation], metric: str) -> Estimate:
    """A policy's metric with its interval, or the interquartile mean of that over several seeds."""
    first, ratios = seeds[0], [each.ratios[metric] for each in seeds]
    unit = first.basis.units[metric]
    if first.basis.interval_method == BOOTSTRAP:
        return bootstrap(ratios, limits=unit.limits)
    if len(ratios) > 1:
        return interquartile_mean(ratios, unit.limits)
    return rare_share(ratios[0], first.frames) if unit.is_rare else estimate(ratios[0], unit.limits)


def difference_of(seeds: Sequence[Evaluation], other: ComparedWith, metric: str) -> Estimate:
    """A metric over these seeds, minus that of the policy or method to compare with."""
    is_bootstrap = seeds[0].basis.interval_method == BOOTSTRAP
    method = bootstrap if is_bootstrap else paired_difference
    limits = _limits_of_difference(seeds, _seeds_of(other), metric)
    return method(*_both_sides(seeds, other, metric), limits)


def p_value_of(seeds: Sequence[Evaluation], other: ComparedWith, metric: str) -> float:
    """The two-sided p-value of the difference that `difference_of` gives."""
    return p_value(*_both_sides(seeds, other, metric))


def _seeds_of(other: ComparedWith) -> Sequence[Evaluation]:
    return [other] if isinstance(other, Evaluation) else other or []


def _both_sides(
    seeds: Sequence[Evaluation], other: ComparedWith, metric: str
) -> tuple[list[Ratio], list[Ratio]]:
    theirs = [each.ratios[metric] for each in _seeds_of(other)]
    return [each.ratios[metric] for each in seeds], theirs or [seeds[0].reference_ratios[metric]]


def _limits_of_difference(
    seeds: Sequence[Evaluation], others: Sequence[Evaluation], name: str
) -> Limits:
    """The least and the most that a difference can be. No policy is better than the optimum."""
    first = seeds[0]
    metric = first.basis.units[name]
    span = metric.limits[1] - metric.limits[0]
    if not _is_best_at_the_optimum(metric, [*seeds, *others]):
        return -span, span
    is_proved = first.basis.kind == "optimum" and not first.unproved_frames
    other_is_optimal = all(each.is_optimal for each in others) if others else is_proved
    most_gain = 0.0 if other_is_optimal else span
    most_loss = 0.0 if all(each.is_optimal for each in seeds) else span
    if metric.higher_is_better:
        return 0.0 - most_loss, most_gain
    return 0.0 - most_gain, most_loss


def _is_best_at_the_optimum(metric: Metric, results: Sequence[Evaluation]) -> bool:
    if metric.name != "objective":
        return is_relative(metric) or metric in (EXACT_SHARE, INFEASIBLE_SHARE)
    # Its mean leaves out infeasible schedules, so a policy may gain by failing on hard frames.
    shares = [each.ratios.get(INFEASIBLE_SHARE.name) for each in results]
    return not any(share.numerators.any() for share in shares if share)


def flat(name: str, value: Estimate) -> dict[str, float]:
    """An estimate as a dict with the keys `name`, `name_low` and `name_high`."""
    return {name: value.mean, f"{name}_low": value.low, f"{name}_high": value.high}


def result_tables(
    results: Sequence[Evaluation],
    other: ComparedWith = None,
    detailed: bool = False,
    other_name: str | None = None,
) -> list[RenderableType]:
    """The tables and notes to print for these results.

    The first table has a row per policy. Paired differences follow where they are needed or asked
    for.
    """
    first, basis = results[0], results[0].basis
    if first.infeasible_frames == first.frames:
        return [
            f"No frame is feasible: none of the {first.frames:,} frames has a feasible action, so "
            "there is no score. This happens, for example, when the deadline is below T_min. Raise "
            "the deadline or change the scenario."
        ]
    parts: list[RenderableType] = [_summary(results)]
    title = f"paired difference from {other_name or basis.reference}"
    if basis.kind == "per-frame optimum":  # with no score, differences are all there is
        for first_of_two in range(0, len(basis.shown), 2):
            two = basis.shown[first_of_two : first_of_two + 2]
            parts.append(_differences(title, results, two, other, detailed and not first_of_two))
    elif detailed or basis.kind == "rule":
        parts.append(_differences(title, results, [basis.main], other, detailed))
    return parts + notes(results)


def notes(results: Sequence[Evaluation]) -> list[Any]:
    """The notes under a table of these results, which a reader needs to interpret them."""
    first, basis = results[0], results[0].basis
    sentences = [basis.note] if basis.note else []
    if basis.gap is not None and math.isfinite(basis.gap):
        if basis.units["objective"].higher_is_better:
            sentences.append(f"The best plan found is {percent(basis.gap)} below that bound.")
        else:
            sentences.append(f"That bound is {percent(basis.gap)} below the best plan found.")
    shares = [each.metrics.get("infeasible_share") for each in results]
    if any(share and share.mean > 0 for share in shares):
        unit = basis.units["objective"].label
        sentences.append(f"{INFEASIBLE_NOTE} {unit}.")
    if first.infeasible_frames:
        sentences.append(
            f"Not scored: {first.infeasible_frames:,} frame(s) with no feasible schedule."
        )
    is_scored = basis.main.name == "score" and first.infeasible_frames < first.frames
    if is_scored and any(math.isnan(each.score) for each in results):
        sentences.append(
            "A score is left empty if the optimum of some frame is negative or 0, as a ratio to "
            "such an optimum has no meaning. Compare the objective instead."
        )
    if first.unproved_frames:
        used = "the best schedule found" if basis.kind == "per-frame optimum" else "a bound"
        ending = f"{used} is used instead of the optimum"
        sentences.append(
            f"In {first.unproved_frames:,} frame(s) the search ran out of time, and "
            f"{'the bound is therefore looser' if basis.kind == 'bound' else ending}."
        )
    return [*sentences, *basis.metric_notes, *notes_to_warn_of(results)]


def notes_to_warn_of(results: Sequence[Evaluation]) -> list[str]:
    """The settings' notes, and then the policies' notes with the policies' names, each once."""
    of_settings = {note: None for result in results for note in result.basis.setting_notes}
    names: dict[str, dict[str, None]] = {}
    for result in results:
        for note in result.notes:
            names.setdefault(note, {})[printable(result.name)] = None
    return [*of_settings, *(f"{', '.join(about)}: {note}" for note, about in names.items())]


def warn_of_notes(results: Sequence[Evaluation], stacklevel: int) -> None:
    """A warning for each note, however many policies and settings it is about."""
    for note in notes_to_warn_of(results):
        warnings.warn(note, ScoringNote, stacklevel)


def _summary(results: Sequence[Evaluation]) -> Table:
    main, shown = results[0].basis.main, results[0].basis.shown
    competing = [not result.is_oracle for result in results]
    columns = [
        m.column([each.metrics[m.name] for each in results], "", m.name == main.name, competing)
        for m in shown
    ]
    return Table.of_columns(
        ["policy", *(metric.label for metric in shown), "per decision"],
        [result.name for result in results],
        *columns,
        [duration(result.seconds_per_decision) for result in results],
    )


def _differences(
    title: str,
    results: Sequence[Evaluation],
    metrics: Sequence[Metric],
    other: ComparedWith,
    detailed: bool,
) -> Table:
    """The table of paired differences.

    `detailed` adds the p-value of the first metric, and the worst percentile of the main one.
    """
    header, competing = [title], [not result.is_oracle for result in results]
    columns: list[Sequence[Any]] = [[result.name for result in results]]
    for metric in metrics:
        differences = [difference_of([each], other, metric.name) for each in results]
        header.append(metric.label)
        columns.append(metric.column(differences, "+", competing=competing))
        if detailed and metric is metrics[0]:
            header.append("p-value")
            columns.append([p_value_text(p_value_of([x], other, metric.name)) for x in results])
    if detailed:
        header.append("its own worst 1%")
        columns.append([results[0].basis.main.number(x.worst_percentile) for x in results])
    return Table.of_columns(header, *columns)
