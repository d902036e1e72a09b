"""The plots of an explanation."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ...drawing.canvas import Plot
from ...drawing.style import COLOURS, GREY
from ...drawing.timeline import Timeline, draw_phases
from ...model.checks import unknown
from ...tables.maths import NO_FORMULAS
from ..pages import Pages
from ..style import paper_style, plain_ticks
from .analysis import Analysis
from .mistakes import EXTRA, WORST, Finding, loss_curve
from .replay import picture_at

MISTAKES, WORST_FRAME, CHOICES = "mistakes", "worst", "choices"
_MOST_FINDINGS, _BINS, _CURVE_POINTS = 5, 16, 400
_MOST_USERS, _MOST_FIELDS = 40, 2  # in the worst frame
_WRONG = COLOURS[3]
_BARS: tuple[dict[str, Any], ...] = (  # of the policy and of the reference
    {"color": COLOURS[0]},
    {"color": "0.8", "hatch": "////", "edgecolor": "0.3"},
)


def plot_names(analysis: Analysis) -> list[str]:
    """The names of the plots that can be drawn for this analysis, the default one first."""
    has_loss = not analysis.is_sequential and analysis.losses.any()
    return [MISTAKES, WORST_FRAME, CHOICES] if has_loss else [CHOICES]


def plot(analysis: Analysis, name: str | None) -> Plot:
    """Draw the figure that `Explanation.plot` returns."""
    drawings = {MISTAKES: _mistakes, WORST_FRAME: _worst_frame, CHOICES: _choices}
    possible = plot_names(analysis)
    name = possible[0] if name is None else name
    if name not in drawings:
        raise unknown("plot", name, drawings)
    if name not in possible:
        reason = "the policy loses in no frame"
        if analysis.is_sequential:
            reason = "an action affects later frames here, so no frame has a loss of its own"
        raise ValueError(f'There is no plot {name!r}, as {reason}. There is "{CHOICES}".')
    with paper_style():
        return drawings[name](analysis, Pages(NO_FORMULAS, may_split=False))[0]


def _field_label(analysis: Analysis, pages: Pages, field: str, width: int) -> str:
    unit, words = analysis.unit_of(field)[0], field.replace("_", " ")
    return pages.wrapped(f"{words} ({unit})" if unit else words, width)


def _mistakes(analysis: Analysis, pages: Pages) -> list[Plot]:
    """A panel for each finding, and one for how the loss is spread over the frames."""
    findings = analysis.findings[:_MOST_FINDINGS]
    *panels, last = pages.panels(len(findings) + 1, share_y=False)
    for axes, finding in zip(panels, findings, strict=True):
        _draw_finding(axes, analysis, finding)
        axes.set_xlabel(_field_label(analysis, pages, finding.field, 50))
    shares = loss_curve(analysis.losses)
    picks = np.unique(np.geomspace(1, len(shares), _CURVE_POINTS).round().astype(int))
    last.plot([0, *100 * picks / len(shares)], [0, *100 * shares[picks - 1]], color=COLOURS[0])
    last.axvline(100 * WORST, color=GREY, linestyle=":")
    last.set(xlabel="worst frames (% of all)", ylabel="share of the loss (%)")
    last.set(xlim=(0, 100), ylim=(0, 103))
    name, reference = analysis.evaluation.name, analysis.reference_words
    caption = [f"Where {name} loses against {reference} ({analysis.setting_words})."]
    if findings:
        caption.append(
            "A panel with a field shows the share of mistakes among the users who could have had "
            "that mistake, or among those that its axis names. The range in which they cluster is "
            "shaded."
        )
    caption.append(f"The dotted line marks the worst {WORST:.0%} of the frames.")
    return pages.completed_figures({}, caption)


def _draw_finding(axes: Axes, analysis: Analysis, finding: Finding) -> None:
    """Plot the share of mistakes in bins of the field, each with about as many users."""
    made, possible, same_decision = analysis.mistakes[finding.mistake]
    if finding.is_overlooked and same_decision is not None:
        possible = made | same_decision
    scale = analysis.unit_of(finding.field)[1]
    values = np.broadcast_to(analysis.columns[finding.field], made.shape)[possible]
    ends = np.clip([finding.low, finding.high], values.min(), values.max())
    edges = np.quantile(values, np.arange(_BINS) / _BINS, method="lower")
    edges = np.unique([*edges, ends[0], np.nextafter(ends[1], math.inf)])
    bins = np.searchsorted(edges, values, "right")
    counts = np.bincount(bins)
    x, wrong = (np.bincount(bins, each)[counts > 0] for each in (values, made[possible]))
    counts = counts[counts > 0]
    axes.plot(scale * x / counts, 100 * wrong / counts, "o-", color=_WRONG, markersize=3)
    axes.axvspan(*scale * ends, color="0.85", zorder=0.2)
    if 0 < 20 * values.min() < values.max() and np.median(values) < 0.25 * values.max():
        axes.set_xscale("log")
    plain_ticks(axes.xaxis)
    among = "scheduled" if finding.mistake == EXTRA else "left out"
    unit = f"% of those {among}" if finding.is_overlooked else "%"
    axes.set_ylabel(f"{finding.mistake} ({unit})")
    axes.set_ylim(bottom=0)


def _worst_frame(analysis: Analysis, pages: Pages) -> list[Plot]:
    """A row per user: under the policy, under the reference, and the fields of the findings."""
    config, losses = analysis.config, analysis.losses
    at = episode, step = divmod(int(losses.argmax()), config.episode_length)
    actions = analysis.actions[at], analysis.reference_actions[at]
    is_wrong = np.any([each.made[at] for each in analysis.mistakes.values()], axis=0)
    order = np.lexsort((actions[1] == 0, ~is_wrong))  # mistakes first, then scheduled users
    users, lines = np.sort(order[:_MOST_USERS]), dict[str, Any]()
    fields = [*dict.fromkeys(x.field for x in analysis.findings if x.field in analysis.rows.fields)]
    fields = fields[:_MOST_FIELDS]
    figure = pages.new_figure(1.0 + 0.125 * max(len(users), 8), columns=2)
    ratios = [5, 5, *[2] * len(fields)]
    panels = figure.subplots(1, len(ratios), sharey=True, width_ratios=ratios)
    panels[1].sharex(panels[0])
    rows, ends = np.arange(len(users)), []
    results = analysis.evaluation, analysis.reference
    for axes, action, result in zip(panels[:2], actions, results, strict=True):
        picture = picture_at(config, analysis.env_seeds[episode], step, action)
        if isinstance(picture, Timeline):
            lines |= {each.get_label(): each for each in draw_phases(axes, picture, users)}
            for row in rows[action[users] != 0]:  # a scheduled user may get no bits, and so no bar
                lines["scheduled"] = axes.axhspan(row - 0.45, row + 0.45, color="0.9", zorder=0.2)
        else:
            axes.barh(rows, action[users].astype(float), 0.7, color=COLOURS[0])
            axes.set_xlabel("action")
            axes.locator_params(axis="x", integer=config.choices is not None)
        ends.append(axes.get_xlim()[1])
        outcome = config.problem.describe(result.values["objective"][at])
        axes.set_title(pages.wrapped(f"{result.name}: {outcome}", 36))
    panels[0].set_xlim(0, max(ends))
    for axes, field in zip(panels[2:], fields, strict=True):
        values = np.broadcast_to(analysis.rows.fields[field], analysis.actions.shape)
        shown = values[at][users] * analysis.unit_of(field)[1]
        axes.barh(rows, shown, 0.7, color=[_WRONG if each else GREY for each in is_wrong[users]])
        axes.set_xlabel(_field_label(analysis, pages, field, 14))
        axes.locator_params(axis="x", nbins=2)
        plain_ticks(axes.xaxis)
        lines["user with a mistake"] = Patch(color=_WRONG)
    labels = [f"{user}*" if is_wrong[user] else str(user) for user in users]
    panels[0].set_yticks(rows, labels)
    panels[0].set(ylim=(len(users) - 0.4, -0.6), ylabel="user")
    for axes in panels:
        axes.grid(False, axis="y")
    caption = [
        f"The frame in which {results[0].name} loses most against {analysis.reference_words}: step "
        f"{step} of episode {episode} ({analysis.setting_words}).",
        "A star marks a user with a mistake.",
    ]
    if len(users) < config.num_users:
        caption.append(f"It shows {len(users)} of the users, those with a mistake first.")
    return pages.completed_figures(lines, caption)


def _choices(analysis: Analysis, pages: Pages) -> list[Plot]:
    """A pair of bars for each choice."""
    shares = analysis.choice_shares
    axes = pages.new_figure(min(0.6 + 0.3 * len(shares), 6.0)).add_subplot()
    rows, lines = np.arange(len(shares)), {}
    names = f"{analysis.evaluation.name}", f"{analysis.reference.name} (reference)"
    for index, (name, style) in enumerate(zip(names, _BARS, strict=True)):
        widths = [100 * each[index] for each in shares.values()]
        lines[name] = axes.barh(rows + 0.4 * index - 0.2, widths, 0.38, linewidth=0, **style)
    every = math.ceil(len(rows) / _MOST_USERS)
    axes.set_yticks(rows[::every], list(shares)[::every])
    axes.set(xlabel="share of the decisions (%)", ylim=(len(rows) - 0.4, -0.6))
    axes.grid(False, axis="y")
    caption = f"How often {names[0]} and {analysis.reference_words} make each choice"
    return pages.completed_figures(lines, [f"{caption} ({analysis.setting_words})."])
