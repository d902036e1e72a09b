"""Plots of a comparison and of learning curves."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from ..drawing.style import COLOURS, literal
from ..evaluation import Comparison
from ..problems import Metric

Curve = tuple[Sequence[int], Sequence[float]]


def scores_figure(comparison: Comparison) -> Figure:
    """A point and its 95% interval per policy. Runs that differ in their seed share a row."""
    metric = comparison.results[0].main_metric
    unit = comparison.results[0].yardstick.main
    grouped = {name for names in comparison.seed_groups.values() for name in names}
    rows = {
        f"{group}, IQM of {len(comparison.seed_groups[group])} seeds": value
        for group, value in comparison.over_seeds().items()
    } | {each.name: each.metrics[metric] for each in comparison.results if each.name not in grouped}
    names = sorted(rows, key=lambda name: rows[name].mean, reverse=not unit.higher_is_better)
    mean, low, high = np.array([rows[name] for name in names]).T * unit.scale

    figure = Figure(figsize=(8, 1.3 + 0.32 * len(names)), layout="constrained")
    axes, positions = figure.add_subplot(), np.arange(len(names))
    axes.hlines(positions, low, high, color=COLOURS[0])
    axes.plot(mean, positions, "o", color=COLOURS[0])
    axes.set_yticks(positions, [literal(name) for name in names])
    values = axes.secondary_yaxis("right")
    values.set_ticks(positions, [unit.number(rows[name].mean) for name in names])
    values.tick_params(length=0)
    axes.set(xlabel=f"{unit.label}, with 95% interval", ylim=(-0.6, len(names) - 0.4))
    axes.set_title(f"{comparison.env_id}, {comparison.num_users} users")
    axes.grid(alpha=0.3)
    return figure


def learning_curves_figure(groups: Mapping[str, Sequence[Curve]], metric: Metric) -> Figure:
    """A line per run, in one colour per group. Scores show as the gap to the optimum."""
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.add_subplot()
    for (group, curves), colour in zip(groups.items(), cycle(COLOURS)):
        for index, (steps, values) in enumerate(curves):
            array = np.array(values, float)
            shown = array * metric.scale if metric.name != "score" else np.maximum(1 - array, 1e-6)
            axes.plot(steps, shown, ".-", color=colour, label=None if index else literal(group))
    label = metric.label if metric.name != "score" else "1 - share of optimum"
    axes.set(xlabel="env steps", ylabel=f"{label}, on validation frames", xscale="log")
    axes.set_yscale("linear" if metric.name != "score" else "log")
    axes.grid(alpha=0.3)
    axes.legend()
    return figure
