"""Plots of a benchmark. They draw the standings that its tables print."""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..problems.metrics import Metric
from ..tables import percent
from .outcomes import Outcome, Outcomes, is_relative, metric_label
from .style import COLUMN_INCHES, add_legend, gap_scale, lettered, line_style, plain_ticks

_PANELS_PER_COLUMN = 3


def figures(benchmark: Outcomes) -> Iterator[tuple[str, Figure]]:
    """Each plot with its file's stem. Call this within `paper_style`."""
    main = benchmark.main_metric
    if len(benchmark.outcomes) == 1:
        yield "scores", _ranking(benchmark, main)
    else:
        draw = _lines if _numeric_axis(benchmark) else _by_setting
        yield "scores", draw(benchmark, main)
        for metric in benchmark.metrics:
            values = _points(benchmark, benchmark.outcomes, metric)
            if metric != main and np.isfinite(values).any():
                yield metric.name, draw(benchmark, metric)
    if benchmark.curves:
        yield "learning_curves", _learning_curves(benchmark, main)


def _shown(metric: Metric, values: np.ndarray) -> np.ndarray:
    """In the metric's unit, and as the gap to its best if it is relative."""
    if is_relative(metric):
        values = np.maximum((values - metric.best) * (-1 if metric.higher_is_better else 1), 0)
    return values * metric.scale


def _points(benchmark: Outcomes, outcomes: list[Outcome], metric: Metric) -> np.ndarray:
    """(methods, settings, 3): the mean and the ends of its interval, or NaN for a gap."""
    estimates = [
        [outcome.estimate(method, metric.name) for outcome in outcomes]
        for method in benchmark.methods
    ]
    return _shown(metric, np.array(estimates, float))


def _scale(benchmark: Outcomes, axes: Axes, along: str, metric: Metric, shown: np.ndarray) -> None:
    label = metric_label(benchmark.problem, metric)
    if is_relative(metric):
        label = f"gap: {metric.best:g} \u2212 {label}" if metric.higher_is_better else label
        gap_scale(axes, along, shown)
    getattr(axes, f"set_{along}label")(lettered(label, 34))
    if not np.isfinite(shown).any():
        axes.text(0.5, 0.5, "nothing to score", ha="center", transform=axes.transAxes)


def _new_figure(benchmark: Outcomes, metric: Metric, height: float, columns: int = 1) -> Figure:
    figure = Figure(figsize=(COLUMN_INCHES * columns, height))
    yardsticks = [each.results[0].yardstick for each in benchmark if each.results]
    said = [benchmark.title]
    if is_relative(metric) and (gaps := [each.gap for each in yardsticks if each.gap is not None]):
        loose = f"The best plan found is within {percent(max(gaps))} of it."
        said.append(f"{yardsticks[0].note} {loose}")
    title = "\n".join(lettered(text, 62 * columns) for text in said)
    figure.suptitle(title, fontsize=7)
    figure.set_figheight(height + 0.12 * (title.count("\n") + 1))
    return figure


def _ranking(benchmark: Outcomes, metric: Metric) -> Figure:
    """A row per method, best on top, with the table's number beside it."""
    (outcome,) = benchmark.outcomes
    means = np.array([outcome.estimate(method, metric.name).mean for method in benchmark.methods])
    order = np.argsort(-means if metric.higher_is_better else means, kind="stable")
    points = _points(benchmark, [outcome], metric)[order, 0]
    labels = [lettered(benchmark.label(benchmark.methods[index]), 28) for index in order]
    heights = np.array([0.08 + 0.11 * (label.count("\n") + 1) for label in labels])
    rows = np.cumsum(heights) - heights / 2

    figure = _new_figure(benchmark, metric, 0.55 + heights.sum())
    axes = figure.add_subplot()
    axes.hlines(rows, points[:, 1], points[:, 2], color="black")
    axes.plot(points[:, 0], rows, "o", color=line_style(0)["color"], markersize=3.5)
    axes.set_yticks(rows, labels)
    axes.set_ylim(heights.sum(), 0)
    numbers = axes.secondary_yaxis("right")
    numbers.set_ticks(rows, [metric.number(mean) for mean in means[order]])
    numbers.tick_params(length=0)
    if is_relative(metric):  # the other axis shows the gap
        numbers.set_ylabel(lettered(metric.label, max(int(14 * heights.sum()), 10)), fontsize=7)
    _scale(benchmark, axes, "x", metric, points)
    return figure


def _numeric_axis(benchmark: Outcomes) -> str | None:
    """Of the axes that are numbers, the one with the most values."""
    values = {
        axis: {outcome.values[axis] for outcome in benchmark.outcomes} for axis in benchmark.axes
    }
    numeric = [axis for axis in values if all(isinstance(x, int | float) for x in values[axis])]
    return max(numeric, key=lambda axis: len(values[axis]), default=None)


def _lines(benchmark: Outcomes, metric: Metric) -> Figure:
    """A line and its band per method against one axis, in a panel per setting of the others."""
    along = _numeric_axis(benchmark) or ""
    panels: dict[str, list[Outcome]] = defaultdict(list)
    for outcome in benchmark.outcomes:
        panels[benchmark.setting_label(outcome, without=along)].append(outcome)
    columns = math.ceil(len(panels) / _PANELS_PER_COLUMN)
    rows = math.ceil(len(panels) / columns)
    figure = _new_figure(benchmark, metric, 0.4 + 2.0 * rows, columns)
    everything = _points(benchmark, benchmark.outcomes, metric)
    keyword = benchmark.problem.keyword_named[along]
    lines = {}
    for number, (title, outcomes) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, number, sharey=next(iter(figure.axes), None))
        outcomes.sort(key=lambda outcome: outcome.values[along])
        x = np.array([outcome.values[along] for outcome in outcomes]) * keyword.shown_unit[1]
        for index, points in enumerate(_points(benchmark, outcomes, metric)):
            style, (mean, low, high) = line_style(index), points.T
            (lines[index],) = axes.plot(x, mean, **style)
            axes.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
            axes.vlines(x, low, high, color=style["color"], linewidth=0.6)
        if x[0] > 0 and x[-1] >= 15 * x[0]:
            axes.set_xscale("log")
        if len(x) <= 8:
            axes.set_xticks(x)
        plain_ticks(axes.xaxis)
        axes.set(xlabel=keyword.axis_label, title=lettered(title, 45))
        _scale(benchmark, axes, "y", metric, everything)
    labels = [_legend_label(benchmark, method) for method in benchmark.methods]
    add_legend(figure, dict(zip(labels, lines.values(), strict=True)))
    return figure


def _legend_label(benchmark: Outcomes, method: str) -> str:
    missing = [method in outcome.gaps for outcome in benchmark.outcomes]
    return benchmark.label(method) + (" (not run)" if all(missing) else " (incomplete)") * any(
        missing
    )


def _by_setting(benchmark: Outcomes, metric: Metric) -> Figure:
    """A row per setting, for settings that lie along no axis, such as a suite's."""
    points, count = _points(benchmark, benchmark.outcomes, metric), len(benchmark.methods)
    rows = np.arange(len(benchmark.outcomes))
    figure = _new_figure(benchmark, metric, 0.5 + len(rows) * max(0.055 * count, 0.3))
    axes, lines = figure.add_subplot(), {}
    for index, method in enumerate(benchmark.methods):
        style, y = line_style(index, linestyle=""), rows + 0.85 * ((index + 0.5) / count - 0.5)
        (lines[_legend_label(benchmark, method)],) = axes.plot(points[index, :, 0], y, **style)
        axes.hlines(y, points[index, :, 1], points[index, :, 2], color=style["color"])
    labels = [benchmark.setting_label(outcome).split(", ") for outcome in benchmark.outcomes]
    axes.set_yticks(rows, ["\n".join(lettered(part, 24) for part in each) for each in labels])
    axes.set_yticks(rows + 0.5, minor=True)
    axes.grid(False, axis="y")
    axes.grid(True, axis="y", which="minor", color="0.6")
    axes.tick_params(axis="y", which="both", length=0)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    _scale(benchmark, axes, "x", metric, points)
    add_legend(figure, lines)
    return figure


def _learning_curves(benchmark: Outcomes, metric: Metric) -> Figure:
    """A line per run, in one style per recipe."""
    figure = _new_figure(benchmark, metric, 2.4)
    axes, lines, everything = figure.add_subplot(), {}, []
    for index, (recipe, curves) in enumerate(benchmark.curves.items()):
        for steps, values in curves:
            everything.append(_shown(metric, np.array(values, float)))
            style = line_style(index, markevery=0.15, linewidth=0.8)
            (lines[recipe],) = axes.plot(steps, everything[-1], **style)
    axes.set(xscale="log", xlabel="env steps trained", title="on each run's validation frames")
    plain_ticks(axes.xaxis)
    first, last = axes.get_xlim()
    axes.set_xlim(10 ** math.floor(math.log10(first)), max(last, 10.5 * first))
    _scale(benchmark, axes, "y", metric, np.concatenate(everything)[:, None])
    add_legend(figure, lines)
    return figure
