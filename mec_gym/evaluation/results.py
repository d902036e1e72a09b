"""What `evaluate` and `compare` return, and how it prints."""

import math
import pkgutil
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from rich.console import RenderableType

from ..extras import version_of
from ..files.writing import plain, printable
from ..model.sharing import speeds_as_text
from ..problems import EnvConfig
from ..problems.metrics import Metric, Values
from ..scenarios.stored import distribution_to_text, scenario_contents
from ..tables import Table, duration, percent
from ..tables.html import html_of
from ..terminal import as_text
from .statistics import Estimate, Ratio, estimate, interquartile_mean, paired_difference, rare_share

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULTS_FORMAT = 1
INFEASIBLE_NOTE = "An infeasible schedule scores 0 and is left out of the mean"
_PLOT = "mec_gym.report.figures:plot_comparison"  # by path, as it lives in a layer above this one


class ScoringNote(UserWarning):
    """A note that also stands under the table of results."""


class Curve(NamedTuple):
    """One training's values of `metric` on validation frames, and the env and keywords it had."""

    steps: list[int]
    values: list[float | None]
    metric: str
    setting: dict[str, Any]
    unproved_frames: int = 0  # on which a bound stood in for the optimum


class Yardstick(NamedTuple):
    """What the results on one env are measured against, and in which units.

    Attributes:
        reference, kind, note: the name, the kind and the note of the env's `Reference`.
        gap: where the reference is a bound, the share of it that the best plan found misses.
        bound: the mean objective that no policy can pass, or NaN if there is none.
        main: the metric that policies are ranked by.
        shown: the columns of a table.
        units: every metric, by name.
        metric_notes: a note on each metric that cannot be known here.
        setting_notes: the problem's notes on these frames, such as that they repeat.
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


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One policy's results, in SI units.

    Attributes:
        name: the policy's.
        objective: the problem's name.
        frames: how many were played.
        infeasible_frames: those whose deadline no schedule can meet. They are not scored.
        unproved_frames: those on which the reference's search ran out of time.
        worst_percentile: the value of the main metric that 99% of the frames do better than. For
            the network and for tasks it is taken over episodes.
        seconds_per_decision: the median time to decide one frame alone.
        yardstick: what it was measured against, and the metrics' units.
        notes: what a reader must know of how it was played, such as behind which wrappers.
        wrappers: those that it played through, from the outermost in, less loggers and checkers.
        weights_version: for a pretrained policy, the version of its weights.
        cdf_values: on the task problem, the delay of each task, which is infinite if it was
            dropped. None on problems whose plot "cdf" shows the objective of each frame.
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
    yardstick: Yardstick = field(repr=False)
    values: Values = field(repr=False)
    notes: tuple[str, ...] = ()
    wrappers: tuple[str, ...] = ()
    weights_version: int | None = None
    cdf_values: np.ndarray | None = field(default=None, repr=False)

    @cached_property
    def metrics(self) -> dict[str, Estimate]:
        """Each metric by name, as (mean, low, high) with its 95% interval.

        Rate and energy have score, objective, exact_share and infeasible_share, and the delay
        problem also delay and energy. The queue has cost, delay, drop_rate and throughput; the
        network has score, objective, rate and starts; tasks have score, objective, delay,
        drop_rate, energy and offloaded_share; and a utility has objective, regret, score and
        exact_share. All have fairness, which is NaN where the users' bits are not known.
        """
        units = self.yardstick.units
        return {
            name: rare_share(ratio, self.frames)
            if units[name].is_rare
            else estimate(ratio, units[name].limits)
            for name, ratio in self.ratios.items()
        }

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
        """Each metric less that of the env's reference, such as the optimum, paired by episode."""
        return self.difference_from(None)

    def difference_from(self, other: "Rival") -> dict[str, Estimate]:
        """Each metric less that of another policy on the same episodes, or of a list of seeds."""
        return {name: difference_of([self], other, name) for name in self.ratios}

    @property
    def main_metric(self) -> str:
        """The name of the metric that policies are ranked by."""
        return self.yardstick.main.name

    @property
    def score(self) -> float:
        """The mean share of the optimum, or of the bound in hindsight. NaN if there is none."""
        return float(self.ratios["score"].over()) if "score" in self.ratios else math.nan

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of `score`."""
        return self.metrics["score"][1:] if "score" in self.ratios else (math.nan, math.nan)

    def to_dict(self, against: "Rival" = None) -> dict[str, Any]:
        """Flat: a metric `m` gives m, m_low, m_high and the same three for m_difference."""
        differences = self.difference_from(against) if against else self.differences
        row: dict[str, Any] = {"policy": self.name}
        for name, value in self.metrics.items():
            row |= _flat(name, value)
        for name, value in differences.items():
            row |= _flat(f"{name}_difference", value)
        counts = ("frames", "infeasible_frames", "unproved_frames")
        if self.yardstick.gap is not None:
            row["bound_gap"] = self.yardstick.gap
        others = ("worst_percentile", "seconds_per_decision", *counts, "weights_version")
        return row | {name: value for name in others if (value := getattr(self, name)) is not None}

    def __str__(self) -> str:
        return as_text(result_tables([self]))

    def _repr_html_(self) -> str:
        return html_of(result_tables([self]))


Rival = Evaluation | Sequence[Evaluation] | None  # a policy, a method's seeds, or the reference


def difference_of(seeds: Sequence[Evaluation], rival: Rival, metric: str) -> Estimate:
    """A metric over these seeds, less that of the rival."""
    rivals = [rival] if isinstance(rival, Evaluation) else rival or []
    theirs = [each.ratios[metric] for each in rivals] or [seeds[0].reference_ratios[metric]]
    return paired_difference([each.ratios[metric] for each in seeds], theirs)


@dataclass(eq=False)
class Comparison:
    """Several policies on the same episodes. Print it, or index it by a policy's name or alias.

    Attributes:
        env_id, env_keywords, num_users: the setting, with the keywords that were given.
        episodes, seed: which episodes were played.
        results: an `Evaluation` per policy, in the order given.
        against: the policy or group that paired differences are taken from. None is the env's
            reference.
        seed_groups: the names of each method's policies, where it has several seeds.
        scenario: what the scenario held, as in results.json.
        gaps: why a method was not run.
        wrap_keywords: those keywords that were for a `wrap` function.
        aliases: for other names of a policy or group, such as "greedy", the name in the tables.
    """

    env_id: str
    env_keywords: dict[str, Any]
    num_users: int
    episodes: int
    seed: int
    results: list[Evaluation]
    against: str | None = None
    seed_groups: dict[str, list[str]] = field(default_factory=dict)
    scenario: dict[str, Any] | None = field(default=None, repr=False)
    gaps: dict[str, str] = field(default_factory=dict)
    wrap_keywords: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, list[Curve]] = field(default_factory=dict, repr=False)
    config: EnvConfig | None = field(default=None, repr=False)
    aliases: dict[str, str] = field(default_factory=dict, repr=False)

    @classmethod
    def at(
        cls,
        config: EnvConfig,
        episodes: int,
        seed: int,
        results: list[Evaluation],
        extras: Mapping[str, Any] | None = None,
    ) -> "Comparison":
        """The results at a setting, whose `extras` are those of its `GivenEnv`."""
        keywords = config.to_store(config.keywords)
        setting = str(config.env_id), keywords, config.num_users, episodes, seed
        own = {name: x for name, x in (extras or {}).items() if name != "scenario"}
        scenario = scenario_contents(config.scenario)
        return cls(*setting, results, scenario=scenario, wrap_keywords=own, config=config)

    def __getitem__(self, name: str) -> Evaluation:
        name = self.aliases.get(name, name)
        found = [result for result in self.results if result.name == name]
        if len(found) > 1:
            raise KeyError(f"{len(found)} policies are named {name!r}. Name them with a mapping.")
        if not found:
            raise KeyError(f"{name!r} is none of {[result.name for result in self.results]}")
        return found[0]

    def seeds_of(self, name: str) -> list[Evaluation]:
        """The results of a group's seeds, or of the one policy of this name."""
        name = self.aliases.get(name, name)
        return [self[each] for each in self.seed_groups.get(name, [name])]

    @property
    def rival(self) -> list[Evaluation] | None:
        """Those of `against`."""
        return self.seeds_of(self.against) if self.against else None

    def over_seeds(self) -> dict[str, Estimate]:
        """The interquartile mean of each group's score or cost."""
        if not self.seed_groups:
            return {}
        main = self.results[0].yardstick.main
        return {
            group: interquartile_mean([self[name].ratios[main.name] for name in names], main.limits)
            for group, names in self.seed_groups.items()
        }

    def _group_difference(self, group: str) -> Estimate:
        return difference_of(self.seeds_of(group), self.rival, self.results[0].main_metric)

    def rows(self) -> list[dict[str, Any]]:
        """A flat dict per policy, as `Evaluation.to_dict` gives it."""
        return [result.to_dict(self.rival) for result in self.results]

    def seed_rows(self) -> list[dict[str, Any]]:
        """A flat dict per group: its `seeds`, and such as `score_iqm` and `score_difference`."""
        return [
            {"policy": group, "seeds": len(self.seed_groups[group])}
            | _flat(f"{self.results[0].main_metric}_iqm", value)
            | _flat(f"{self.results[0].main_metric}_difference", self._group_difference(group))
            for group, value in self.over_seeds().items()
        ]

    def plot(self, name: str | None = None) -> "Figure":
        """A Matplotlib figure: of the main metric, of another, "cdf" or "learning_curves"."""
        return pkgutil.resolve_name(_PLOT)(self, name)

    def to_dict(self) -> dict[str, Any]:
        """The content of results.json."""
        reference = self.results[0].yardstick.reference if self.results else None
        metric_notes = self.results[0].yardstick.metric_notes if self.results else ()
        optional = {
            "notes": [*metric_notes, *notes_to_warn_of(self.results)],
            **(self.config.server.stored_keywords if self.config else {}),
            "wrap_keywords": _plain_keywords(self.wrap_keywords),
            "not_run": [{"policy": name, "reason": why} for name, why in self.gaps.items()],
        }
        return {
            "format_version": RESULTS_FORMAT,
            "version": version_of(),
            "env": self.env_id,
            "env_keywords": _plain_keywords(self.env_keywords),
            "num_users": self.num_users,
            "episodes": self.episodes,
            "seed": self.seed,
            "differences_from": self.against or reference,
            "results": self.rows(),
            "over_seeds": self.seed_rows(),
            "wrappers": {each.name: list(each.wrappers) for each in self.results},
            "scenario": self.scenario,
        } | {key: value for key, value in optional.items() if value}

    def gap_notes(self) -> list[str]:
        """A sentence or two on each method that was not run."""
        return [f"{name} was not run. {why.rstrip('.')}." for name, why in self.gaps.items()]

    def tables(self, detailed: bool = False) -> list[RenderableType]:
        """What is printed. `detailed` adds paired differences and the worst percentile."""
        if not self.results:
            return [*self.gap_notes()]
        first, detailed = self.results[0], detailed or bool(self.against)
        parts: list[RenderableType] = [
            f"{self.env_id}, {self.num_users} users: {first.frames:,} frames in "
            f"{self.episodes:,} episodes, with 95% intervals",
            *result_tables(self.results, self.rival, detailed, self.against),
        ]
        if self.seed_groups and first.infeasible_frames < first.frames:
            parts.append(self._seeds_table())
        return [*parts, *self.gap_notes()]

    def _seeds_table(self) -> Table:
        main, groups = self.results[0].yardstick.main, self.seed_groups
        columns: dict[str, Any] = {
            "over seeds": groups,
            "runs": [str(len(names)) for names in groups.values()],
            f"{main.label}, interquartile mean": map(main.cell, self.over_seeds().values()),
        }
        if self.against:
            differences = map(self._group_difference, groups)
            columns[f"less that of {self.against}"] = [main.cell(x, "+") for x in differences]
        return Table.of_columns(list(columns), *columns.values())

    def __str__(self) -> str:
        return as_text(self.tables())

    def _repr_html_(self) -> str:
        return html_of(self.tables())


def _plain_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {  # a scenario as a dict may hold whole traces
        name: "dict" if isinstance(value, dict) else plain(speeds_as_text(value), _as_text)
        for name, value in keywords.items()
    }


def _as_text(value: Any) -> str:
    """A distribution as the text that a keyword takes, and any other object by its class."""
    try:
        return distribution_to_text(value)
    except ValueError:
        return type(value).__name__


def _flat(name: str, value: Estimate) -> dict[str, float]:
    return {name: value.mean, f"{name}_low": value.low, f"{name}_high": value.high}


def result_tables(
    results: Sequence[Evaluation],
    rival: Rival = None,
    detailed: bool = False,
    rival_name: str | None = None,
) -> list[RenderableType]:
    """A row per policy, paired differences where they are needed or asked for, and notes."""
    first, yardstick = results[0], results[0].yardstick
    if first.infeasible_frames == first.frames:
        return [
            f"No frame is feasible: in all {first.frames:,} no action is, as when the deadline is "
            "below T_min. So there is no score. Raise the deadline or change the scenario."
        ]
    parts: list[RenderableType] = [_summary(results)]
    title = f"paired difference from {rival_name or yardstick.reference}"
    if yardstick.kind == "per-frame optimum":  # with no score, differences are all there is
        for first_of_two in range(0, len(yardstick.shown), 2):
            two = yardstick.shown[first_of_two : first_of_two + 2]
            parts.append(_differences(title, results, two, rival, detailed and not first_of_two))
    elif detailed or yardstick.kind == "rule":
        parts.append(_differences(title, results, [yardstick.main], rival, detailed))
    return parts + notes(results)


def notes(results: Sequence[Evaluation]) -> list[Any]:
    """What a reader must know to read these results right, a sentence or two each."""
    first, yardstick = results[0], results[0].yardstick
    said = [yardstick.note] * bool(yardstick.note)
    if yardstick.gap is not None and math.isfinite(yardstick.gap):
        if yardstick.units["objective"].higher_is_better:
            said.append(f"The best plan found is {percent(yardstick.gap)} below that bound.")
        else:
            said.append(f"That bound is {percent(yardstick.gap)} below the best plan found.")
    shares = [each.metrics.get("infeasible_share") for each in results]
    if any(share and share.mean > 0 for share in shares):
        unit = yardstick.units["objective"].label
        said.append(f"{INFEASIBLE_NOTE} {unit}.")
    if first.infeasible_frames:
        said.append(f"Not scored: {first.infeasible_frames:,} frame(s) with no feasible schedule.")
    is_scored = yardstick.main.name == "score" and first.infeasible_frames < first.frames
    if is_scored and any(math.isnan(each.score) for each in results):
        said.append(
            "A score is left empty if the optimum of some frame is negative or 0, as a share of "
            "that has no meaning. Compare the objective instead."
        )
    if first.unproved_frames:
        used = "the best schedule found" if yardstick.kind == "per-frame optimum" else "a bound"
        ending = f"{used} stands in for the optimum"
        said.append(
            f"In {first.unproved_frames:,} frame(s) the search ran out of time, and "
            f"{'the bound is looser for it' if yardstick.kind == 'bound' else ending}."
        )
    return [*said, *yardstick.metric_notes, *notes_to_warn_of(results)]


def notes_to_warn_of(results: Sequence[Evaluation]) -> list[str]:
    """The settings' notes, and then the policies' notes with the policies' names, each once."""
    of_settings = {note: None for result in results for note in result.yardstick.setting_notes}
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
    main, shown = results[0].yardstick.main, results[0].yardstick.shown
    return Table.of_columns(
        ["policy", *(metric.label for metric in shown), "per decision"],
        [result.name for result in results],
        *(
            m.column([each.metrics[m.name] for each in results], intervals=m.name == main.name)
            for m in shown
        ),
        [duration(result.seconds_per_decision) for result in results],
    )


def _differences(
    title: str,
    results: Sequence[Evaluation],
    metrics: Sequence[Metric],
    rival: Rival,
    detailed: bool,
) -> Table:
    yardstick = results[0].yardstick
    less = [each.difference_from(rival) if rival else each.differences for each in results]
    return Table.of_columns(
        [title, *(metric.label for metric in metrics), *["its own worst 1%"] * detailed],
        [result.name for result in results],
        *(metric.column([each[metric.name] for each in less], "+") for metric in metrics),
        *[[yardstick.main.number(result.worst_percentile) for result in results]] * detailed,
    )
