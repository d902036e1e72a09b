"""Plots of a benchmark. They draw the standings that its tables print."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..drawing.canvas import Plot
from ..envs.registry import bare_id
from ..evaluation.reference_checks import BEATEN
from ..evaluation.results import Comparison, Curve, Evaluation
from ..evaluation.setting_values import setting_value
from ..model.checks import unknown
from ..problems import keyword_for_labels, value_label
from ..problems.metrics import Metric, Values
from ..problems.utility import is_relative
from ..tables import percent
from .outcomes import Outcome, Outcomes, metric_label
from .style import (
    COLUMN_INCHES,
    add_legend,
    gap_scale,
    lettered,
    line_style,
    paper_style,
    plain_ticks,
)

CDF, CURVES, TRADE_OFF = "cdf", "learning_curves", "trade_off"
_PANELS_PER_COLUMN, _MOST_CDFS, _CDF_POINTS = 3, 12, 400
_WIDEST_BAND = 0.2  # of the plot's height. A wider interval is only a bar.
_FAR_OFF = 10  # times the largest optimum. A longer axis would draw the good CDFs as one line.
_BOUND: dict[str, Any] = {"color": "0.7", "linewidth": 2.5, "zorder": 1.5}


def figures(benchmark: Outcomes) -> Iterator[tuple[str, Figure]]:
    """Each plot that is saved, with its file's stem."""
    yield "scores", plot(benchmark)
    for metric in benchmark.metrics[1:] if len(benchmark) > 1 else ():
        if np.isfinite(_points(benchmark, benchmark.outcomes, metric)).any():
            yield metric.name, plot(benchmark, metric.name)
    for name in (CDF, *[CURVES] * bool(benchmark.curves), *[TRADE_OFF] * benchmark.has_trade_off):
        yield name, plot(benchmark, name)


def plot(benchmark: Outcomes, name: str | None = None) -> Figure:
    """What `Benchmark.plot` returns."""
    units = (each.results[0].yardstick.units for each in benchmark if each.results)
    measured = next((each.results[0].ratios for each in benchmark if each.results), {})
    metrics = {key: unit for key, unit in next(units, {}).items() if key in measured}
    metrics = {key: unit for key, unit in metrics.items() if benchmark.is_comparable(unit)}
    metrics |= {metric.name: metric for metric in benchmark.metrics}
    others = {CDF: _cdf, CURVES: _learning_curves}
    others |= {TRADE_OFF: _trade_off} if benchmark.problem.trade_off else {}
    if name not in (None, *metrics, *others):
        raise unknown("plot", name, [*metrics, *others])
    if name == CURVES and not benchmark.curves:
        raise ValueError("There are no learning curves. Pass yours as Method(..., curves=...).")
    texts = [benchmark.title, *map(benchmark.setting_label, benchmark.outcomes)]
    with paper_style([*texts, *benchmark.methods, *benchmark.curves]):
        if name in others:
            figure = others[name](benchmark)
        else:
            draw = _lines if _numeric_axis(benchmark) else _by_setting
            metric = metrics[name or benchmark.main_metric.name]
            figure = (draw if len(benchmark) > 1 else _ranking)(benchmark, metric)
        for axes in figure.axes:  # ticks are made on first use, and take the style of that time
            axes.get_xticklabels(), axes.get_yticklabels()
    return figure


def plot_comparison(comparison: Comparison, name: str | None) -> Figure:
    """What `Comparison.plot` returns."""
    curves = {str(method): each for method, each in comparison.curves.items()}
    return plot(Outcomes([Outcome.of(comparison)], curves=curves), name)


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


def _bounds(outcomes: Sequence[Outcome], metric: Metric) -> np.ndarray | None:
    """For a plot of the objective: at each setting, the value that no policy can pass."""
    results = [outcome.comparison.results for outcome in outcomes]
    values = np.array([each[0].yardstick.bound if each else math.nan for each in results])
    is_known = metric.name == "objective" and np.isfinite(values).any()
    return values * metric.scale if is_known else None


def _bound_label(benchmark: Outcomes) -> str:
    kinds = {each.results[0].yardstick.kind for each in benchmark if each.results}
    label = "bound" if "bound" in kinds else "optimum"
    return f"{label} (reference)" if label in benchmark.methods else label


def _scale(benchmark: Outcomes, axes: Axes, along: str, metric: Metric, shown: np.ndarray) -> None:
    """Label an axis for `shown` (..., 3), each a mean and its ends."""
    label, means = metric_label(benchmark.problem, metric), shown[..., 0]
    means = means[np.isfinite(means)]
    if along == "y" and means.size and (room := np.ptp(means) / 2) > 1e-6 * abs(means[0]):
        # Intervals from few episodes would squeeze all lines into one.
        shown = np.clip(shown, means.min() - room, means.max() + room)
        low, high = np.nanmin(shown), np.nanmax(shown)
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    if is_relative(metric):
        label = f"gap: {metric.best:g} \u2212 {label}" if metric.higher_is_better else label
        gap_scale(axes, along, shown)
    getattr(axes, f"set_{along}label")(lettered(label, 34))
    if not means.size:
        axes.text(0.5, 0.5, "nothing to score", ha="center", transform=axes.transAxes)


def _new_figure(benchmark: Outcomes, metric: Metric, height: float, columns: int = 1) -> Figure:
    figure = Plot(figsize=(COLUMN_INCHES * columns, height))
    yardsticks = [each.results[0].yardstick for each in benchmark if each.results]
    said = [benchmark.title]
    if is_relative(metric) and (gaps := [each.gap for each in yardsticks if each.gap is not None]):
        loose = f"The best plan found is within {percent(max(gaps))} of it."
        said.append(f"{yardsticks[0].note} {loose}")
    notes = (note for each in benchmark for result in each.results for note in result.notes)
    if is_relative(metric) and any(note.startswith(BEATEN) for note in notes):
        said.append("A policy beats the reference, which is no optimum. Its gap is drawn as 0.")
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
    if (bounds := _bounds([outcome], metric)) is not None:
        add_legend(figure, {_bound_label(benchmark): axes.axvline(bounds[0], **_BOUND)})
    _scale(benchmark, axes, "x", metric, points)
    return figure


def _numeric_axis(benchmark: Outcomes) -> str | None:
    """Of the axes that are numbers, the one with the most values."""
    values = {
        axis: {outcome.values[axis] for outcome in benchmark.outcomes} for axis in benchmark.axes
    }
    numeric = [axis for axis in values if all(isinstance(x, int | float) for x in values[axis])]
    return max(numeric, key=lambda axis: len(values[axis]), default=None)


def _panels(benchmark: Outcomes, metric: Metric, count: int, share: bool = True) -> Figure:
    """A figure with so many axes, in columns of at most three. They `share` their y axis."""
    columns = math.ceil(count / _PANELS_PER_COLUMN)
    rows = math.ceil(count / columns)
    figure = _new_figure(benchmark, metric, 0.4 + 2.0 * rows, columns)
    for number in range(1, count + 1):
        first = figure.axes[0] if share and figure.axes else None
        figure.add_subplot(rows, columns, number, sharey=first)
    return figure


def _by_panel(benchmark: Outcomes, along: str) -> dict[str, list[Outcome]]:
    """The outcomes in the order of one axis, by the setting of the others."""
    panels = defaultdict(list)
    for outcome in sorted(benchmark.outcomes, key=lambda outcome: outcome.values[along]):
        panels[benchmark.setting_label(outcome, without=along)].append(outcome)
    return panels


def _lines(benchmark: Outcomes, metric: Metric) -> Figure:
    """A line per method against one axis, in a panel per setting of the others."""
    along = _numeric_axis(benchmark) or ""
    panels = _by_panel(benchmark, along)
    everything = _points(benchmark, benchmark.outcomes, metric)
    if (bounds := _bounds(benchmark.outcomes, metric)) is not None:
        everything = np.vstack([everything, bounds[None, :, None].repeat(3, 2)])
    keyword = keyword_for_labels(benchmark.problem, along)
    figure, lines = _panels(benchmark, metric, len(panels)), {}
    for axes, (title, outcomes) in zip(figure.axes, panels.items(), strict=True):
        x = np.array([outcome.values[along] for outcome in outcomes]) * keyword.shown_unit[1]
        if x[0] > 0 and x[-1] >= 15 * x[0] and "dB" not in keyword.unit:
            axes.set_xscale("log")
        _scale(benchmark, axes, "y", metric, everything)
        for index, points in enumerate(_points(benchmark, outcomes, metric)):
            style, (mean, low, high) = line_style(index), points.T
            label = _legend_label(benchmark, benchmark.methods[index])
            (lines[label],) = axes.plot(x, mean, **style)
            axes.vlines(x, low, high, color=style["color"], linewidth=0.5, alpha=0.7, zorder=1.8)
            _band(axes, x, low, high, style["color"])
        if (bounds := _bounds(outcomes, metric)) is not None:
            (lines[_bound_label(benchmark)],) = axes.plot(x, bounds, **_BOUND)
        if len(x) <= 8:
            axes.set_xticks(x)
        plain_ticks(axes.xaxis)
        axes.set(xlabel=lettered(keyword.axis_label, 55), title=lettered(title, 45))
    add_legend(figure, lines)
    return figure


def _trade_off(benchmark: Outcomes) -> Figure:
    """One metric against another, with a line per method over the keyword that trades them."""
    assert benchmark.problem.trade_off is not None
    along, *names = benchmark.problem.trade_off
    if not benchmark.has_trade_off:
        raise ValueError(f"A trade-off needs a benchmark over several values of {along}.")
    across, up = ({each.name: each for each in benchmark.metrics}[name] for name in names)
    panels = _by_panel(benchmark, along)
    figure, lines = _panels(benchmark, up, len(panels), share=False), {}
    for axes, (title, outcomes) in zip(figure.axes, panels.items(), strict=True):
        x, y = (_points(benchmark, outcomes, metric) for metric in (across, up))
        for index, method in enumerate(benchmark.methods):
            label, style = _legend_label(benchmark, method), line_style(index)
            (lines[label],) = axes.plot(x[index, :, 0], y[index, :, 0], **style)
        means = x[..., 0][np.isfinite(x[..., 0])]
        if means.size and 0 < 5 * means.min() <= means.max():
            axes.set_xscale("log")
            is_wide = means.max() > 100 * means.min()
            axes.locator_params(axis="x", **{"numticks": 4} if is_wide else {"subs": (1, 2, 5)})
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # as the means set them
        for line, (mean_x, *ends_x), (mean_y, *ends_y) in zip(
            axes.lines, x.swapaxes(1, 2), y.swapaxes(1, 2), strict=True
        ):
            axes.hlines(mean_y, *ends_x, color=line.get_color(), linewidth=0.5)
            axes.vlines(mean_x, *ends_y, color=line.get_color(), linewidth=0.5)
        plain_ticks(axes.xaxis)
        values = ", ".join(f"{outcome.values[along]:g}" for outcome in outcomes)
        said = title, f"left to right: {value_label(benchmark.problem, along, values)}"
        axes.set_title("\n".join(lettered(each, 55) for each in said if each), fontsize=7)
        axes.set(xlabel=f"mean {across.label}", ylabel=f"mean {up.label}")
    add_legend(figure, lines)
    return figure


def _band(axes: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: str) -> None:
    """Shade between the two, unless that would cover much of the plot. Call it after `_scale`."""
    scaled = axes.yaxis.get_transform().transform
    widths = np.abs(scaled(high) - scaled(low)) / np.ptp(scaled(np.array(axes.get_ylim())))
    if not (widths > _WIDEST_BAND).any():
        axes.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)


def _legend_label(benchmark: Outcomes, method: str) -> str:
    missing = [method in outcome.gaps for outcome in benchmark.outcomes]
    return benchmark.label(method) + (" (not run)" if all(missing) else " (incomplete)") * any(
        missing
    )


def _by_setting(benchmark: Outcomes, metric: Metric) -> Figure:
    """A row per setting, for settings that lie along no axis, such as a suite's."""
    points, count = _points(benchmark, benchmark.outcomes, metric), len(benchmark.methods)
    rows = np.arange(len(benchmark.outcomes))
    parts = [benchmark.setting_label(outcome).split(", ") for outcome in benchmark.outcomes]
    labels = ["\n".join(lettered(part, 24) for part in each) for each in parts]
    tallest = max(0.055 * count, 0.3, *(0.12 * (label.count("\n") + 1.5) for label in labels))
    figure = _new_figure(benchmark, metric, 0.5 + len(rows) * tallest)
    axes = figure.add_subplot()
    lines: dict[str, Any] = {}
    for index, method in enumerate(benchmark.methods):
        style, y = line_style(index, linestyle=""), rows + 0.85 * ((index + 0.5) / count - 0.5)
        (lines[_legend_label(benchmark, method)],) = axes.plot(points[index, :, 0], y, **style)
        axes.hlines(y, points[index, :, 1], points[index, :, 2], color=style["color"])
    if (bounds := _bounds(benchmark.outcomes, metric)) is not None:
        lines[_bound_label(benchmark)] = axes.vlines(bounds, rows - 0.45, rows + 0.45, **_BOUND)
    axes.set_yticks(rows, labels)
    axes.set_yticks(rows + 0.5, minor=True)
    axes.grid(False, axis="y")
    axes.grid(True, axis="y", which="minor", color="0.6")
    axes.tick_params(axis="y", which="both", length=0)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    _scale(benchmark, axes, "x", metric, points)
    add_legend(figure, lines)
    return figure


def _cdf(benchmark: Outcomes) -> Figure:
    """The CDF of the objective or the problem's `cdf_metric`, over all seeds, for each setting."""
    count = min(len(benchmark), _MOST_CDFS)
    shown = [benchmark.outcomes[round(n)] for n in np.linspace(0, len(benchmark) - 1, count)]
    figure, lines = _panels(benchmark, benchmark.problem.objective, count), {}
    for axes, outcome in zip(figure.axes, shown, strict=True):
        problem = outcome.config.problem
        metric = problem.cdf_metric or problem.objective
        for index, method in enumerate(benchmark.methods):
            seeds = [_cdf_values(outcome.comparison[name]) for name in outcome.methods[method]]
            style = line_style(index, markevery=(0.03 * index % 0.15, 0.15))
            label = _legend_label(benchmark, method)
            (lines[label],) = axes.plot(*_quantiles(seeds, metric), **style)
        first = [each.values for each in outcome.comparison.results[:1] if "optimum" in each.values]
        if first and _bounds([outcome], metric) is not None:
            optima, shares = _quantiles([_of_scored_frames(first[0], "optimum")], metric)
            (lines[_bound_label(benchmark)],) = axes.plot(optima, shares, **_BOUND)
            is_far_off = 0 < _FAR_OFF * optima.max(initial=0) < axes.get_xlim()[1]
            if is_far_off and not metric.higher_is_better:
                axes.set_xlim(optima.min(initial=0), 2 * optima.max())
        title = benchmark.setting_label(outcome) if len(benchmark) > 1 else ""
        if count < len(benchmark):
            title += f" (one of {len(benchmark):,})"
        label = (
            metric.label if problem.cdf_metric else f"{metric_label(problem, metric)}, per frame"
        )
        label = lettered(label, 55)
        axes.set(xlabel=label, ylabel="CDF", ylim=(0, 1.02), title=lettered(title, 45))
    add_legend(figure, lines)
    return figure


def _cdf_values(result: Evaluation) -> np.ndarray:
    own = result.cdf_values
    return _of_scored_frames(result.values, "objective") if own is None else own


def _of_scored_frames(values: Values, name: str) -> np.ndarray:
    return values[name][values.get("frame_feasible", ...)].ravel()


def _quantiles(seeds: Sequence[np.ndarray], metric: Metric) -> tuple[np.ndarray, np.ndarray]:
    """Points of a CDF. It ends below 1 if values are infinite, as for an infeasible schedule."""
    values = np.sort(np.concatenate([[], *seeds])) * metric.scale
    finite = np.flatnonzero(np.isfinite(values))
    picks = finite[np.linspace(0, len(finite) - 1, min(len(finite), _CDF_POINTS)).astype(int)]
    return values[picks], (picks + 1) / max(len(values), 1)


def _learning_curves(benchmark: Outcomes) -> Figure:
    """A line per method, in its style of the other plots, and per setting that it trained at."""
    metric, groups = _metric_of_curves(benchmark), defaultdict(list)
    scored, left_out = _scored_settings(benchmark), {}
    for method, curves in benchmark.curves.items():
        for curve in curves:
            if curve.metric == metric.name:
                groups[method, _trained_at(curve, benchmark, scored)].append(curve)
            else:
                left_out[method] = curve.metric
    places = {where for _, where in groups}
    shared = places.pop() if len(places) == 1 else ""
    pooled = {key: _over_seeds(curves, metric) for key, curves in groups.items()}
    figure, lines = _panels(benchmark, metric, 1), {}
    (axes,) = figure.axes
    _scale(benchmark, axes, "y", metric, np.vstack([points for _, points in pooled.values()]))
    unused, spare = list(benchmark.methods), itertools.count(len(benchmark.methods))
    for (method, where), (steps, points) in pooled.items():
        index = benchmark.methods.index(method) if method in unused else next(spare)
        unused = [each for each in unused if each != method]
        style, seeds = line_style(index, markevery=0.15), len(groups[method, where])
        label = [method, "" if shared else where, f"{seeds} seeds" * (seeds > 1)]
        (lines[", ".join(filter(None, label))],) = axes.plot(steps, points[:, 0], **style)
        axes.fill_between(steps, *points[:, 1:].T, color=style["color"], alpha=0.15, linewidth=0)
    steps = np.concatenate([steps for steps, _ in pooled.values()])
    if steps.min() > 0 and steps.max() > 30 * steps.min():
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=4)
    plain_ticks(axes.xaxis)
    title = lettered("on validation frames" + f" of {shared}" * bool(shared), 50)
    title += "\nshaded from the worst seed to the best" * any(x[1:] for x in groups.values())
    if any(curve.unproved_frames for curves in groups.values() for curve in curves):
        title += "\non some frames against a bound on the optimum"
    for method, other in left_out.items():
        title += "\n" + lettered(f"without a curve of {method} that shows the {other}", 50)
    axes.set(xlabel="env steps trained", title=title)
    add_legend(figure, lines)
    return figure


def _metric_of_curves(benchmark: Outcomes) -> Metric:
    """The main metric if a curve shows it. A run without an optimum has the objective instead."""
    names = [curve.metric for curves in benchmark.curves.values() for curve in curves]
    if benchmark.main_metric.name in names:
        return benchmark.main_metric
    units = {metric.name: metric for metric in benchmark.problem.all_metrics()}
    return units.get(names[0], Metric(names[0], names[0]))


def _scored_settings(benchmark: Outcomes) -> list[dict[str, Any]]:
    """Each setting in the terms of a curve's."""
    settings = (
        {**each.config.all_values, **each.comparison.wrap_keywords}
        | {"env": bare_id(each.config.env_id)}
        for each in benchmark.outcomes
    )
    return [{name: setting_value(value) for name, value in each.items()} for each in settings]


def _trained_at(curve: Curve, benchmark: Outcomes, scored: list[dict[str, Any]]) -> str:
    """What sets a curve's setting apart from any of `scored`. An axis may have a name for it."""
    labels = []
    for name, value in curve.setting.items():
        is_scored = [each.get(name) == value for each in scored]
        if value is not None and name != "episode_length" and not all(is_scored):
            names = benchmark.outcomes[is_scored.index(True)].names if any(is_scored) else {}
            labels.append(benchmark.value_text(name, value, names.get(name, "")))
    return ", ".join(labels)


def _over_seeds(curves: Sequence[Curve], metric: Metric) -> tuple[np.ndarray, np.ndarray]:
    """Steps, and at each the mean, the least and the most of the seeds.

    They are those that all seeds span, if any, or the mean would jump where one ends.
    """
    steps = np.unique(np.concatenate([curve.steps for curve in curves]))
    first, last = max(x.steps[0] for x in curves), min(x.steps[-1] for x in curves)
    steps = steps[(first <= steps) & (steps <= last)] if first <= last else steps
    values = np.ma.masked_invalid(
        [
            np.interp(steps, curve.steps, np.array(curve.values, float), math.nan, math.nan)
            for curve in curves
        ]
    )
    shown = _shown(metric, values)
    return steps, np.ma.stack([shown.mean(0), shown.min(0), shown.max(0)], 1).filled(math.nan)
