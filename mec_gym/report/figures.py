"""Plots of a benchmark. They draw the same results that its tables print."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..drawing.canvas import Plot
from ..evaluation.policy_results import Evaluation
from ..evaluation.results import Comparison
from ..model.checks import unknown
from ..problems import keyword_for_labels, value_label
from ..problems.metrics import Metric, Values
from ..problems.utility import is_relative
from . import captions
from .curve_figure import learning_curves
from .outcomes import Outcome, Outcomes, metric_label
from .pages import Pages
from .style import line_style, paper_style, plain_ticks
from .value_axes import set_value_axis, shown_values

CDF, CURVES, TRADE_OFF = "cdf", "learning_curves", "trade_off"
_MOST_CDFS, _CDF_POINTS = 12, 400
_FAR_OFF = 10  # times the largest optimum. A longer axis would draw the good CDFs as one line.
_BOUND: dict[str, Any] = {"color": "0.7", "linewidth": 2.5, "zorder": 1.5}


def saved_plots(benchmark: Outcomes) -> Iterator[tuple[str, list[Plot]]]:
    """Yield each plot to save: its file name without a suffix, and a figure for each page."""
    yield "scores", _figures(benchmark, None, may_split=True)
    names = []
    for metric in benchmark.metrics[1:] if len(benchmark) > 1 else ():
        if np.isfinite(_points(benchmark, benchmark.outcomes, metric)).any():
            names.append(metric.name)
    names.append(CDF)
    if benchmark.curves:
        names.append(CURVES)
    if benchmark.has_trade_off:
        names.append(TRADE_OFF)
    for name in names:
        yield name, _figures(benchmark, name, may_split=True)


def plot(benchmark: Outcomes, name: str | None = None) -> Plot:
    """Draw the figure that `Benchmark.plot` returns."""
    return _figures(benchmark, name, may_split=False)[0]


def plot_comparison(comparison: Comparison, name: str | None) -> Plot:
    """Draw the figure that `Comparison.plot` returns."""
    curves = {str(method): each for method, each in comparison.curves.items()}
    return plot(Outcomes([Outcome.of(comparison)], curves=curves), name)


def _figures(benchmark: Outcomes, name: str | None, may_split: bool) -> list[Plot]:
    units = (each.results[0].basis.units for each in benchmark if each.results)
    measured = next((each.results[0].ratios for each in benchmark if each.results), {})
    metrics = {key: unit for key, unit in next(units, {}).items() if key in measured}
    metrics = {key: unit for key, unit in metrics.items() if benchmark.is_comparable(unit)}
    metrics |= {metric.name: metric for metric in benchmark.metrics}
    others = {CDF: _cdf, CURVES: learning_curves}
    others |= {TRADE_OFF: _trade_off} if benchmark.problem.trade_off else {}
    if name not in (None, *metrics, *others):
        raise unknown("plot", name, [*metrics, *others])
    if name == CURVES and not benchmark.curves:
        raise ValueError("There are no learning curves. Pass yours as Method(..., curves=...).")
    pages = Pages(benchmark.formulas, may_split)
    with paper_style():
        if name in others:
            return others[name](benchmark, pages)
        draw = _lines if _numeric_axis(benchmark) else _by_setting
        metric = metrics[name or benchmark.main_metric.name]
        return (draw if len(benchmark) > 1 else _ranking)(benchmark, pages, metric)


def _points(benchmark: Outcomes, outcomes: list[Outcome], metric: Metric) -> np.ndarray:
    """The mean and the ends of its interval, of shape (methods, settings, 3). NaN if not run."""
    estimates = [
        [outcome.estimate(method, metric.name) for outcome in outcomes]
        for method in benchmark.methods
    ]
    return shown_values(metric, np.array(estimates, float))


def _bounds(benchmark: Outcomes, outcomes: Sequence[Outcome], metric: Metric) -> np.ndarray | None:
    """For a plot of the objective: at each setting, the value that no policy can beat.

    It is None where an optimal policy already draws that line.
    """
    if all(any(x.is_optimal for x in each.results) for each in benchmark if each.results):
        return None
    results = [outcome.comparison.results for outcome in outcomes]
    values = np.array([each[0].basis.bound if each else math.nan for each in results])
    is_known = metric.name == "objective" and np.isfinite(values).any()
    return values * metric.scale if is_known else None


def _bound_label(benchmark: Outcomes) -> str:
    results = benchmark.all_results
    is_bound = any(each.basis.kind == "bound" or each.unproved_frames for each in results)
    label = "bound" if is_bound else "optimum"
    return f"{label} (reference)" if label in benchmark.methods else label


def _legend_label(benchmark: Outcomes, method: str) -> str:
    missing = [method in outcome.not_run for outcome in benchmark.outcomes]
    if not any(missing):
        return method
    return f"{method} (not run)" if all(missing) else f"{method} (incomplete)"


def _caption(benchmark: Outcomes, metric: Metric, against: str) -> list[str]:
    opening = captions.opening(benchmark, f"{captions.quantity(benchmark, metric)} {against}")
    return [opening, *captions.about_means(benchmark, metric)]


def _ranking(benchmark: Outcomes, pages: Pages, metric: Metric) -> list[Plot]:
    """Plot a row per method, the best on top, with the table's number beside it."""
    (outcome,) = benchmark.outcomes
    means = np.array([outcome.estimate(method, metric.name).mean for method in benchmark.methods])
    order = np.argsort(-means if metric.higher_is_better else means, kind="stable")
    points, lines = _points(benchmark, [outcome], metric)[:, 0], {}
    labels = pages.wrapped_distinct(benchmark.methods, 28)
    heights = np.array([0.08 + 0.11 * (label.count("\n") + 1) for label in labels])
    for axes, rows in pages.rows(heights[order]):
        shown = order[rows]
        y, total = np.cumsum(heights[shown]) - heights[shown] / 2, heights[shown].sum()
        axes.hlines(y, points[shown, 1], points[shown, 2], color="black")
        axes.plot(points[shown, 0], y, "o", color=line_style(0)["color"], markersize=3.5)
        axes.set_yticks(y, [labels[index] for index in shown])
        axes.set_ylim(total, 0)
        numbers = axes.secondary_yaxis("right")
        numbers.set_ticks(y, [metric.number(mean) for mean in means[shown]])
        numbers.tick_params(length=0)
        if is_relative(metric):  # the x axis shows the optimality gap instead
            numbers.set_ylabel(pages.wrapped(metric.label, max(int(14 * total), 10)), fontsize=7)
        if (bounds := _bounds(benchmark, [outcome], metric)) is not None:
            lines[_bound_label(benchmark)] = axes.axvline(bounds[0], **_BOUND)
        set_value_axis(benchmark, pages, axes, "x", metric, points)
    return pages.completed_figures(lines, _caption(benchmark, metric, "of each policy"))


def _numeric_axis(benchmark: Outcomes) -> str | None:
    """The numeric axis of the grid that has the most values, or None if no axis is numeric."""
    values = {
        axis: {outcome.values[axis] for outcome in benchmark.outcomes} for axis in benchmark.axes
    }
    numeric = [axis for axis in values if all(isinstance(x, int | float) for x in values[axis])]
    return max(numeric, key=lambda axis: len(values[axis]), default=None)


def _panels_along(
    benchmark: Outcomes, pages: Pages, along: str, share_y: bool = True
) -> list[tuple[Axes, list[Outcome]]]:
    """A panel for each setting of the other axes, with its outcomes sorted by the axis `along`."""
    by_title = defaultdict(list)
    for outcome in sorted(benchmark.outcomes, key=lambda outcome: outcome.values[along]):
        by_title[benchmark.setting_label(outcome, without=along)].append(outcome)
    panels = pages.panels(len(by_title), share_y)
    for axes, title in zip(panels, pages.wrapped_distinct(by_title, 45), strict=True):
        axes.set_title(title)
    return list(zip(panels, by_title.values(), strict=True))


def _lines(benchmark: Outcomes, pages: Pages, metric: Metric) -> list[Plot]:
    """Plot a line per method against one axis, in a panel per setting of the other axes."""
    along, lines = _numeric_axis(benchmark) or "", {}
    everything = _points(benchmark, benchmark.outcomes, metric)
    if (bounds := _bounds(benchmark, benchmark.outcomes, metric)) is not None:
        everything = np.vstack([everything, bounds[None, :, None].repeat(3, 2)])
    keyword = keyword_for_labels(benchmark.problem, along)
    for axes, outcomes in _panels_along(benchmark, pages, along):
        x = np.array([outcome.values[along] for outcome in outcomes]) * keyword.shown_unit[1]
        if x[0] > 0 and x[-1] >= 15 * x[0] and "dB" not in keyword.unit:
            axes.set_xscale("log")
        set_value_axis(benchmark, pages, axes, "y", metric, everything)
        for index, points in enumerate(_points(benchmark, outcomes, metric)):
            style, (mean, low, high) = line_style(index), points.T
            label = _legend_label(benchmark, benchmark.methods[index])
            (lines[label],) = axes.plot(x, mean, **style)
            bars = {"color": style["color"], "linewidth": 0.6, "zorder": 1.8}
            axes.vlines(x, low, high, **bars)
            axes.scatter(np.tile(x, 2), np.concatenate([low, high]), 16, marker="_", **bars)
        if (bounds := _bounds(benchmark, outcomes, metric)) is not None:
            (lines[_bound_label(benchmark)],) = axes.plot(x, bounds, **_BOUND)
        if len(x) <= 8:
            axes.set_xticks(x)
        plain_ticks(axes.xaxis)
        axes.set_xlabel(pages.wrapped(keyword.axis_label, 55))
    return pages.completed_figures(
        lines, _caption(benchmark, metric, f"against the {keyword.in_words}")
    )


def _trade_off(benchmark: Outcomes, pages: Pages) -> list[Plot]:
    """Plot one metric against another, with a line per method as the trade-off's weight varies."""
    assert benchmark.problem.trade_off is not None
    along, *names = benchmark.problem.trade_off
    if not benchmark.has_trade_off:
        raise ValueError(f"A trade-off needs a benchmark over several values of {along}.")
    across, up = ({each.name: each for each in benchmark.metrics}[name] for name in names)
    lines = {}
    for axes, outcomes in _panels_along(benchmark, pages, along, share_y=False):
        x, y = (_points(benchmark, outcomes, metric) for metric in (across, up))
        for index, method in enumerate(benchmark.methods):
            label, style = _legend_label(benchmark, method), line_style(index)
            (lines[label],) = axes.plot(x[index, :, 0], y[index, :, 0], **style)
        means = x[..., 0][np.isfinite(x[..., 0])]
        if means.size and 0 < 5 * means.min() <= means.max():
            axes.set_xscale("log")
            is_wide = means.max() > 100 * means.min()
            axes.locator_params(axis="x", **{"numticks": 4} if is_wide else {"subs": (1, 2, 5)})
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # the error bars must not widen them
        for line, (mean_x, *ends_x), (mean_y, *ends_y) in zip(
            axes.lines, x.swapaxes(1, 2), y.swapaxes(1, 2), strict=True
        ):
            axes.hlines(mean_y, *ends_x, color=line.get_color(), linewidth=0.5)
            axes.vlines(mean_x, *ends_y, color=line.get_color(), linewidth=0.5)
        plain_ticks(axes.xaxis)
        axes.set_xlabel(pages.wrapped(f"mean {across.label}", 55))
        axes.set_ylabel(pages.wrapped(f"mean {up.label}", 34))
    unit, scale = keyword_for_labels(benchmark.problem, along).shown_unit
    values = sorted({outcome.values[along] * scale for outcome in benchmark.outcomes})
    numbers = f"{', '.join(f'{value:g}' for value in values)} {unit}".strip()
    direction = "right to left" if np.nansum(np.diff(x[..., 0])) < 0 else "left to right"
    points = f"From {direction}, {value_label(benchmark.problem, along, numbers)}."
    opening, *about_means = _caption(benchmark, up, f"against the {across.label}")
    return pages.completed_figures(lines, [opening, points, *about_means])


def _by_setting(benchmark: Outcomes, pages: Pages, metric: Metric) -> list[Plot]:
    """Plot a row per setting, for settings without a numeric axis, such as those of a suite."""
    points, count = _points(benchmark, benchmark.outcomes, metric), len(benchmark.methods)
    labels = pages.wrapped_distinct(map(benchmark.setting_label, benchmark.outcomes), 24)
    tallest = max(0.055 * count, 0.3, *(0.12 * (label.count("\n") + 1.5) for label in labels))
    bounds, lines = _bounds(benchmark, benchmark.outcomes, metric), dict[str, Any]()
    for axes, rows in pages.rows(np.full(len(labels), tallest)):
        for index, method in enumerate(benchmark.methods):
            style, y = line_style(index, linestyle=""), rows + 0.85 * ((index + 0.5) / count - 0.5)
            mean, low, high = points[index, rows].T
            (lines[_legend_label(benchmark, method)],) = axes.plot(mean, y, **style)
            axes.hlines(y, low, high, color=style["color"])
        if bounds is not None:
            line = axes.vlines(bounds[rows], rows - 0.45, rows + 0.45, **_BOUND)
            lines[_bound_label(benchmark)] = line
        axes.set_yticks(rows, [labels[row] for row in rows])
        axes.set_yticks(rows + 0.5, minor=True)
        axes.grid(False, axis="y")
        axes.grid(True, axis="y", which="minor", color="0.6")
        axes.tick_params(axis="y", which="both", length=0)
        axes.set_ylim(rows[-1] + 0.5, rows[0] - 0.5)
        set_value_axis(benchmark, pages, axes, "x", metric, points)
    return pages.completed_figures(lines, _caption(benchmark, metric, "at each setting"))


def _cdf(benchmark: Outcomes, pages: Pages) -> list[Plot]:
    """The CDF of the objective or the problem's `cdf_metric`, over all seeds, for each setting."""
    count, lines = min(len(benchmark), _MOST_CDFS), {}
    shown = [benchmark.outcomes[round(n)] for n in np.linspace(0, len(benchmark) - 1, count)]
    titles = pages.wrapped_distinct(map(benchmark.setting_label, shown), 45)
    for axes, outcome, title in zip(pages.panels(count), shown, titles, strict=True):
        problem = outcome.config.problem
        metric = problem.cdf_metric or problem.objective
        for index, method in enumerate(benchmark.methods):
            seeds = [_cdf_values(result) for result in outcome.results_of(method)]
            style = line_style(index, markevery=(0.03 * index % 0.15, 0.15))
            label = _legend_label(benchmark, method)
            (lines[label],) = axes.plot(*_quantiles(seeds, metric), **style)
        first = [each.values for each in outcome.comparison.results[:1] if "optimum" in each.values]
        if first and metric.name == "objective":
            optima, shares = _quantiles([_of_scored_frames(first[0], "optimum")], metric)
            if _bounds(benchmark, [outcome], metric) is not None:
                (lines[_bound_label(benchmark)],) = axes.plot(optima, shares, **_BOUND)
            is_far_off = 0 < _FAR_OFF * optima.max(initial=0) < axes.get_xlim()[1]
            if is_far_off and not metric.higher_is_better:
                axes.set_xlim(optima.min(initial=0), 2 * optima.max())
        label = (
            metric.label if problem.cdf_metric else f"{metric_label(problem, metric)}, per frame"
        )
        axes.set(xlabel=pages.wrapped(label, 55), ylabel="CDF", ylim=(0, 1.02), title=title)
    return pages.completed_figures(lines, _cdf_caption(benchmark, count))


def _cdf_caption(benchmark: Outcomes, count: int) -> list[str]:
    problem = benchmark.problem
    what = problem.cdf_metric.label if problem.cdf_metric else f"{problem.quantity} of a frame"
    what = f"the cumulative distribution function (CDF) of the {what}"
    said = [captions.opening(benchmark, f"{what}, over {benchmark.episodes_text}")]
    for seeds, methods in captions.methods_by_seeds(benchmark).items():
        said.append(f"For {methods}, a line pools the values of {seeds} seeds.")
    results = benchmark.all_results
    if any(np.isinf(_cdf_values(result)).any() for result in results):
        said.append("A line ends below 1 by the share that was infeasible or dropped.")
    if count < len(benchmark):
        said.append(f"It shows {count} of the {len(benchmark):,} settings.")
    return said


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
