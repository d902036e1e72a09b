"""The plot of a benchmark's learning curves."""

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..drawing.canvas import Plot
from ..envs.registry import bare_id
from ..evaluation.results import Curve
from ..evaluation.setting_values import setting_value
from ..problems.metrics import Metric
from ..tables import joined_with_and
from . import captions
from .outcomes import Outcomes
from .pages import Pages
from .style import line_style, plain_ticks
from .value_axes import set_value_axis, shown_values


def learning_curves(benchmark: Outcomes, pages: Pages) -> list[Plot]:
    """Plot a line for each method and training setting. A method keeps its style in all plots."""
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
    (axes,), lines, by_label = pages.panels(1), {}, {}
    everything = np.vstack([points for _, points in pooled.values()])
    set_value_axis(benchmark, pages, axes, "y", metric, everything)
    unused, spare = list(benchmark.methods), itertools.count(len(benchmark.methods))
    for (method, where), (steps, points) in pooled.items():
        index = benchmark.methods.index(method) if method in unused else next(spare)
        unused = [each for each in unused if each != method]
        style = line_style(index, markevery=0.15)
        label = f"{method}, {where}" if where and not shared else method
        (lines[label],) = axes.plot(steps, points[:, 0], **style)
        axes.fill_between(steps, *points[:, 1:].T, color=style["color"], alpha=0.15, linewidth=0)
        by_label[label] = groups[method, where]
    steps = np.concatenate([steps for steps, _ in pooled.values()])
    if steps.min() > 0 and steps.max() > 30 * steps.min():
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=4)
    plain_ticks(axes.xaxis)
    axes.set_xlabel("env steps trained")
    frames = f"validation frames of {shared}" if shared else "validation frames"
    what = f"{captions.quantity(benchmark, metric)} during training, on {frames}"
    caption = [captions.opening(benchmark, what), *_about_curves(by_label, left_out)]
    return pages.completed_figures(lines, [*caption, *captions.about_reference(benchmark, metric)])


def _about_curves(by_label: dict[str, list[Curve]], left_out: dict[str, str]) -> list[str]:
    """Caption sentences on the lines. `left_out` maps each method not drawn to its metric."""
    by_count = defaultdict(list)
    for label, curves in by_label.items():
        if len(curves) > 1:
            by_count[len(curves)].append(label)
    said = [
        f"For {joined_with_and(labels)}, a line is the mean of {count} seeds."
        for count, labels in by_count.items()
    ]
    if by_count:
        said.append("It is shaded from the worst seed to the best.")
    if any(curve.unproved_frames for curves in by_label.values() for curve in curves):
        said.append("On some validation frames a bound replaces the optimum.")
    for method, other in left_out.items():
        said.append(f"A curve of {method} is left out, as it shows the {other}.")
    return said


def _metric_of_curves(benchmark: Outcomes) -> Metric:
    """The metric to plot: the main one if any curve shows it, or else that of the first curve.

    The curve of a run on a problem without a known optimum shows the objective.
    """
    names = [curve.metric for curves in benchmark.curves.values() for curve in curves]
    if benchmark.main_metric.name in names:
        return benchmark.main_metric
    units = {metric.name: metric for metric in benchmark.problem.all_metrics()}
    return units.get(names[0], Metric(names[0], names[0]))


def _scored_settings(benchmark: Outcomes) -> list[dict[str, Any]]:
    """Each setting of the benchmark, in the same form as `Curve.setting`."""
    settings = (
        {**each.config.all_values, **each.comparison.wrap_keywords}
        | {"env": bare_id(each.config.env_id)}
        for each in benchmark.outcomes
    )
    return [{name: setting_value(value) for name, value in each.items()} for each in settings]


def _trained_at(curve: Curve, benchmark: Outcomes, scored: list[dict[str, Any]]) -> str:
    """A label with the keywords in which a curve's setting differs from any of `scored`.

    A value that has a name on an axis of the benchmark is shown by that name.
    """
    labels = []
    for name, value in curve.setting.items():
        is_scored = [each.get(name) == value for each in scored]
        if value is not None and name != "episode_length" and not all(is_scored):
            names = benchmark.outcomes[is_scored.index(True)].names if any(is_scored) else {}
            labels.append(benchmark.value_text(name, value, names.get(name, "")))
    return ", ".join(labels)


def _over_seeds(curves: Sequence[Curve], metric: Metric) -> tuple[np.ndarray, np.ndarray]:
    """The training steps, and at each the mean, the minimum and the maximum over the seeds.

    Only the steps that all curves cover are used, if there are any. Otherwise the mean would jump
    where one curve ends.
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
    shown = shown_values(metric, values)
    return steps, np.ma.stack([shown.mean(0), shown.min(0), shown.max(0)], 1).filled(math.nan)
