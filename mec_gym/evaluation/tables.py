"""Results as terminal tables."""

import io
import math
from collections.abc import Sequence
from typing import NamedTuple

from rich.console import RenderableType

from ..terminal import new_console, show, table
from .results import Comparison, Evaluation
from .statistics import Estimate


class Unit(NamedTuple):
    label: str
    scale: float
    digits: int

    def number(self, value: float, sign: str = "") -> str:
        return f"{value * self.scale:{sign}.{self.digits}f}" if math.isfinite(value) else "-"

    def interval(self, value: Estimate, sign: str = "") -> str:
        ends = f" [{self.number(value.low, sign)}, {self.number(value.high, sign)}]"
        return self.number(value.mean, sign) + (ends if math.isfinite(value.low) else "")


UNITS = {
    "score": Unit("share of optimum", 1, 4),
    "rate": Unit("Mbit/s", 1e-6, 2),
    "energy": Unit("mJ", 1e3, 3),
    "exact_share": Unit("exact %", 100, 1),
    "infeasible_share": Unit("infeasible %", 100, 1),
    "cost": Unit("cost (weighted Mbit)", 1e-6, 3),
    "delay": Unit("delay (ms)", 1e3, 1),
    "drop_rate": Unit("dropped %", 100, 2),
    "throughput": Unit("Mbit/s", 1e-6, 2),
}


def as_text(parts: Sequence[RenderableType]) -> str:
    text = io.StringIO()
    show(*parts, console=new_console(file=text))
    return text.getvalue().rstrip()


def duration(seconds: float) -> str:
    for unit, scale in (("ns", 1e9), ("us", 1e6), ("ms", 1e3)):
        if seconds * scale < 999.5:
            return f"{seconds * scale:.3g} {unit}"
    return f"{seconds:.3g} s" if math.isfinite(seconds) else "-"


def comparison_tables(comparison: Comparison, detailed: bool = False) -> list[RenderableType]:
    first = comparison.results[0]
    against = comparison[comparison.against] if comparison.against else None
    parts: list[RenderableType] = [
        f"{comparison.env_id}, {comparison.num_users} users: {first.frames:,} frames in "
        f"{comparison.episodes:,} episodes, with 95% intervals",
        *result_tables(comparison.results, against, detailed),
    ]
    if comparison.seed_groups and first.infeasible_frames < first.frames:
        unit = UNITS[first.main_metric]
        rows = [
            [group, str(len(comparison.seed_groups[group])), unit.interval(value)]
            for group, value in comparison.over_seeds().items()
        ]
        parts.append(table(["over seeds", "runs", f"{unit.label}, interquartile mean"], rows))
    return parts


def result_tables(
    results: Sequence[Evaluation], against: Evaluation | None = None, detailed: bool = False
) -> list[RenderableType]:
    first = results[0]
    if first.infeasible_frames == first.frames:
        return [
            f"No frame is feasible: in all {first.frames:,} the deadline is below T_min, so there "
            "is no score. Raise the deadline or change the scenario."
        ]
    parts: list[RenderableType] = [_summary(results)]
    if first.objective == "queue":
        parts.append(_differences(results, ["cost", "delay"], against, detailed))
        parts.append(_differences(results, ["drop_rate", "throughput"], against, False))
    elif detailed:
        parts.append(_differences(results, ["score"], against, detailed))
    if first.objective == "energy" and any(
        each.metrics["infeasible_share"].mean for each in results
    ):
        parts.append("An infeasible schedule scores 0 and is left out of the mean mJ.")
    if first.infeasible_frames:
        parts.append(f"Not scored: {first.infeasible_frames:,} frame(s) with no feasible schedule.")
    if first.unproved_frames:
        used = "the best schedule found" if first.objective == "queue" else "a bound"
        parts.append(
            f"In {first.unproved_frames:,} frame(s) the search ran out of time, and {used} stands "
            "in for the optimum."
        )
    return parts


def _summary(results: Sequence[Evaluation]) -> RenderableType:
    objective, main = results[0].objective, results[0].main_metric
    names = {
        "rate": ["objective", "score", "exact_share"],
        "energy": ["objective", "score", "exact_share", "infeasible_share"],
        "queue": ["cost", "delay", "drop_rate", "throughput"],
    }[objective]
    units = {name: UNITS[objective if name == "objective" else name] for name in names}
    rows = [
        [
            result.name,
            *(
                unit.interval(result.metrics[name])
                if name == main
                else unit.number(result.metrics[name].mean)
                for name, unit in units.items()
            ),
            duration(result.seconds_per_decision),
        ]
        for result in results
    ]
    return table(["policy", *(unit.label for unit in units.values()), "per decision"], rows)


def _differences(
    results: Sequence[Evaluation], names: list[str], against: Evaluation | None, detailed: bool
) -> RenderableType:
    first = results[0]
    main = UNITS[first.main_metric]
    rows = []
    for result in results:
        differences = result.difference_from(against) if against else result.differences
        cells = [UNITS[name].interval(differences[name], "+") for name in names]
        rows.append([result.name, *cells, *[main.number(result.worst_percentile)] * detailed])
    title = f"paired difference from {against.name if against else f'optimal_{first.objective}'}"
    labels = [UNITS[name].label for name in names]
    return table([title, *labels, *["own worst percentile"] * detailed], rows)
