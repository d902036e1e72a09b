"""The timeline as a picture."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from .style import COLOURS, GREY, literal
from .timeline import Timeline

_PHASES = {
    "upload": (COLOURS[0], "upload"),
    "compute": (COLOURS[1], "VM computes"),
    "download": (COLOURS[2], "download"),
    "local": (GREY, "local computing"),
}
_SERVED, _WAITING = COLOURS[5], COLOURS[4]


def _inches(timeline: Timeline) -> tuple[float, float]:
    # Multiples of 16 pixels, as video encoders like.
    rows = len(timeline.shown)
    return 8.8, 0.16 * round(max(min(1.6 + 0.26 * rows, 6.0), 1.6 + 0.11 * rows) / 0.16)


def draw_timeline(timeline: Timeline, figure: Figure) -> None:
    figure.set_size_inches(*_inches(timeline))
    if timeline.backlog is None:
        handles = _draw_phases(figure.add_subplot(), timeline)
    else:
        left, right = figure.subplots(1, 2, width_ratios=[3, 1], sharey=True)
        handles = _draw_phases(left, timeline) + _draw_queues(right, timeline, timeline.backlog)
    figure.suptitle(timeline.heading)
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)


def _draw_phases(axes: Axes, timeline: Timeline) -> list[Any]:
    users, end = timeline.shown, timeline.end * 1.02
    rows, shares_row = np.arange(len(users)), "local" in timeline.phases
    handles: list[Any] = []
    for name, phase in timeline.phases.items():
        colour, label = _PHASES[name]
        offset, height = (
            (0.3, 0.18) if name == "local" else (-0.1, 0.55) if shares_row else (0, 0.7)
        )
        start, length = phase.start[users], np.minimum(phase.length[users], end)
        busy = length > 0
        axes.barh(rows[busy] + offset, length[busy] * 1e3, height, start[busy] * 1e3, color=colour)
        handles.append(Patch(color=colour, label=label))
    handles.append(
        axes.axvline(timeline.deadline * 1e3, color=COLOURS[3], ls="--", label="deadline")
    )
    size = 9 if len(users) <= 25 else 6.5
    axes.set_yticks(rows, [literal(timeline.names[user], 24) for user in users], fontsize=size)
    for text, scheduled in zip(axes.get_yticklabels(), timeline.schedule[users], strict=True):
        text.set(color="black" if scheduled else GREY, fontweight="bold" if scheduled else "normal")
    axes.set(xlim=(0, end * 1e3), ylim=(len(users) - 0.4, -0.6), xlabel="time (ms)")
    axes.set_ylabel("user (scheduled in bold)" if len(users) > 3 else "user")
    return handles


def _draw_queues(axes: Axes, timeline: Timeline, backlog: np.ndarray) -> list[Any]:
    users = timeline.shown
    rows, served = np.arange(len(users)), timeline.bits[users] / 1e6
    waiting = backlog[users] / 1e6 - served
    axes.barh(rows, waiting, 0.7, color=_WAITING)
    axes.barh(rows, served, 0.7, waiting, color=_SERVED)
    axes.set(xlim=(0, (timeline.buffer_bits or backlog.max() or 1) / 1e6), xlabel="queue (Mbit)")
    return [Patch(color=_WAITING, label="waits"), Patch(color=_SERVED, label="served")]
