"""A plot axis that shows a metric, in the metric's unit or as the optimality gap."""

import numpy as np
from matplotlib.axes import Axes

from ..problems.metrics import Metric
from ..problems.utility import is_relative
from .figure_text import FigureText
from .outcomes import Outcomes
from .style import gap_scale


def shown_values(metric: Metric, values: np.ndarray) -> np.ndarray:
    """The values to plot, in the metric's unit. A score or a regret becomes the optimality gap."""
    if is_relative(metric):
        values = np.maximum((values - metric.best) * (-1 if metric.higher_is_better else 1), 0)
    return values * metric.scale


def _axis_label(benchmark: Outcomes, metric: Metric) -> str:
    """The axis label for the values that `shown_values` returns."""
    label = benchmark.metric_label(metric)
    if is_relative(metric) and metric.higher_is_better:
        return f"gap: {metric.best:g} \u2212 {label}"
    return label


def set_value_axis(
    benchmark: Outcomes,
    figure_text: FigureText,
    axes: Axes,
    along: str,
    metric: Metric,
    shown: np.ndarray,
) -> None:
    """Scale and label the axis "x" or "y". `shown` (..., 3) has means and their intervals' ends."""
    means = shown[..., 0][np.isfinite(shown[..., 0])]
    if along == "y" and means.size and (room := np.ptp(means) / 2) > 1e-6 * abs(means[0]):
        # Intervals from few episodes would squeeze all lines into one.
        shown = np.clip(shown, means.min() - room, means.max() + room)
        low, high = np.nanmin(shown), np.nanmax(shown)
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    if is_relative(metric):
        gap_scale(axes, along, shown)
    getattr(axes, f"set_{along}label")(figure_text.wrapped(_axis_label(benchmark, metric), 34))
    if not means.size:
        axes.text(0.5, 0.5, "nothing to score", ha="center", transform=axes.transAxes)
