"""Results as terminal tables."""

import io
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from rich.console import RenderableType

from ..problems.metrics import Metric
from ..terminal import new_console, printable, show, table
from .statistics import Estimate

INFEASIBLE_NOTE = "An infeasible schedule scores 0 and is left out of the mean"


class Yardstick(NamedTuple):
    """What the results on one env are measured against, and in which units.

    Attributes:
        reference, kind, note: the name, the kind and the note of the env's `Reference`.
        gap: where the reference is a bound, the share of it that the best plan found misses.
        main: the metric that policies are ranked by.
        shown: the columns of a table.
        units: every metric, by name.
    """

    reference: str
    kind: str
    note: str
    gap: float | None
    main: Metric
    shown: tuple[Metric, ...]
    units: dict[str, Metric]


class Scored(Protocol):
    """What a table shows of an `Evaluation`."""

    @property
    def name(self) -> str: ...
    @property
    def frames(self) -> int: ...
    @property
    def infeasible_frames(self) -> int: ...
    @property
    def unproved_frames(self) -> int: ...
    @property
    def worst_percentile(self) -> float: ...
    @property
    def seconds_per_decision(self) -> float: ...
    @property
    def yardstick(self) -> Yardstick: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def metrics(self) -> dict[str, Estimate]: ...
    @property
    def differences(self) -> dict[str, Estimate]: ...
    def difference_from(self, other: Any) -> dict[str, Estimate]: ...


def as_text(parts: Sequence[RenderableType]) -> str:
    """Tables and notes as one string, with no line wrapped."""
    text = io.StringIO()
    show(*parts, console=new_console(file=text))
    return text.getvalue().rstrip()


def duration(seconds: float) -> str:
    """Three digits and a fitting unit, such as "7.7 us"."""
    for unit, scale in (("ns", 1e9), ("us", 1e6), ("ms", 1e3)):
        if seconds * scale < 999.5:
            return f"{seconds * scale:.3g} {unit}"
    return f"{seconds:.3g} s" if math.isfinite(seconds) else "-"


def percent(share: float) -> str:
    """Two significant digits, so that a small share does not show as 0."""
    return f"{np.format_float_positional(round(100 * share, 6) + 0.0, 2, True, False, '-')}%"


def result_tables(
    results: Sequence[Scored], against: Scored | None = None, detailed: bool = False
) -> list[RenderableType]:
    """A row per policy, paired differences where they are needed or asked for, and notes."""
    first, yardstick = results[0], results[0].yardstick
    if first.infeasible_frames == first.frames:
        return [
            f"No frame is feasible: in all {first.frames:,} the deadline is below T_min, so there "
            "is no score. Raise the deadline or change the scenario."
        ]
    parts: list[RenderableType] = [_summary(results)]
    if yardstick.kind == "per-frame optimum":  # with no score, differences are all there is
        for first_of_two in range(0, len(yardstick.shown), 2):
            two = yardstick.shown[first_of_two : first_of_two + 2]
            parts.append(_differences(results, two, against, detailed and not first_of_two))
    elif detailed or yardstick.kind == "rule":
        parts.append(_differences(results, [yardstick.main], against, detailed))
    return parts + notes(results)


def notes(results: Sequence[Scored]) -> list[Any]:
    """What a reader must know to read these results right, a sentence or two each."""
    first, yardstick = results[0], results[0].yardstick
    said = [yardstick.note] * bool(yardstick.note)
    if yardstick.gap is not None and math.isfinite(yardstick.gap):
        said.append(f"The best plan found is {percent(yardstick.gap)} below that bound.")
    shares = [each.metrics.get("infeasible_share") for each in results]
    if any(share and share.mean > 0 for share in shares):
        unit = yardstick.units["objective"].label
        said.append(f"{INFEASIBLE_NOTE} {unit}.")
    if first.infeasible_frames:
        said.append(f"Not scored: {first.infeasible_frames:,} frame(s) with no feasible schedule.")
    if first.unproved_frames:
        used = "the best schedule found" if yardstick.kind == "per-frame optimum" else "a bound"
        ending = f"{used} stands in for the optimum"
        said.append(
            f"In {first.unproved_frames:,} frame(s) the search ran out of time, and "
            f"{'the bound is looser for it' if yardstick.kind == 'bound' else ending}."
        )
    return said + policy_notes(results)


def policy_notes(results: Sequence[Scored]) -> list[str]:
    """Each of the policies' own notes once, after the names of those that it is about."""
    names: dict[str, dict[str, None]] = {}
    for result in results:
        for note in result.notes:
            names.setdefault(note, {})[printable(result.name)] = None
    return [f"{', '.join(about)}: {note}" for note, about in names.items()]


def _summary(results: Sequence[Scored]) -> RenderableType:
    main, shown = results[0].yardstick.main, results[0].yardstick.shown
    rows = [
        [
            result.name,
            *(
                metric.interval(result.metrics[metric.name])
                if metric == main
                else metric.number(result.metrics[metric.name].mean)
                for metric in shown
            ),
            duration(result.seconds_per_decision),
        ]
        for result in results
    ]
    return table(["policy", *(metric.label for metric in shown), "per decision"], rows)


def _differences(
    results: Sequence[Scored], metrics: Sequence[Metric], against: Scored | None, detailed: bool
) -> RenderableType:
    yardstick, rows = results[0].yardstick, []
    for result in results:
        differences = result.difference_from(against) if against else result.differences
        cells = [metric.interval(differences[metric.name], "+") for metric in metrics]
        worst = [yardstick.main.number(result.worst_percentile)] * detailed
        rows.append([result.name, *cells, *worst])
    title = f"paired difference from {against.name if against else yardstick.reference}"
    return table([title, *(each.label for each in metrics), *["its own worst 1%"] * detailed], rows)
