"""One frame as a timeline: who does what when, as text and as a figure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..model.allocation import Allocation
from ..model.frame import Frame, server_of
from ..model.program import link_times
from .style import COLOURS, GREY, literal, title_with_limit, users_shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_ROWS = 100
_COLUMNS = 60
_QUEUE_COLUMNS = 10
# Later phases draw over earlier ones, so the short ones come last.
_MARKS = {"local": ".", "compute": "=", "upload": "U", "download": "D"}
_PHASES = {
    "upload": (COLOURS[0], "upload"),
    "compute": (COLOURS[1], "VM computes"),
    "download": (COLOURS[2], "download"),
    "local": (GREY, "local computing"),
}
_SERVED, _WAITING = COLOURS[5], COLOURS[4]


class Phase(NamedTuple):
    start: np.ndarray  # s, per user
    length: np.ndarray


@dataclass(frozen=True)
class Timeline:
    title: str
    names: Sequence[str]
    schedule: np.ndarray
    bits: np.ndarray
    phases: dict[str, Phase]  # upload, compute, download, and perhaps local
    deadline: float
    backlog: np.ndarray | None = None  # before service
    buffer_bits: float | None = None
    deadline_name: str = "deadline"

    @property
    def shown(self) -> np.ndarray:
        """The users that get a row. If there are too many, the scheduled ones are preferred."""
        return users_shown(self.schedule, MAX_ROWS)

    @property
    def end(self) -> float:
        """The end of the time axis. Late work is shown, up to twice the deadline."""
        latest = max(float((phase.start + phase.length).max()) for phase in self.phases.values())
        return min(max(latest, self.deadline), 2 * self.deadline) or 1e-3  # if there is no work

    @property
    def heading(self) -> str:
        return title_with_limit(self.title, len(self.names), MAX_ROWS)

    def text(self) -> str:
        """The timeline in plain characters."""
        return _as_text(self)

    def draw(self, figure: Figure) -> None:
        """Set the empty figure's size, and draw on it."""
        _draw(self, figure)


def build_timeline(
    title: str,
    frame: Frame,
    schedule: np.ndarray,
    allocation: Allocation,
    names: Sequence[str] | None,
) -> Timeline:
    """The timeline of a schedule: sequential uploads, VMs in parallel, sequential downloads."""
    bits, slow = allocation.bits, server_of(frame).slowdown(frame.degradation, schedule.sum())
    with np.errstate(all="ignore"):
        links = np.vectorize(link_times)(frame.uplink_rate, frame.downlink_rate, frame.output_ratio)
        per_bit = (*links, slow / frame.service_rate)
        upload, download, compute = (np.where(bits > 0, bits * time, 0.0) for time in per_bit)
    downloads_start = upload.sum() + allocation.compute_time
    phases = {
        "upload": Phase(_starts_in_turn(upload), upload),
        "compute": Phase(np.full_like(bits, upload.sum()), compute),
        "download": Phase(downloads_start + _starts_in_turn(download), download),
    }
    names = names or [str(user) for user in range(frame.num_users)]
    return Timeline(title, names, schedule, bits, phases, float(frame.deadline))


def _starts_in_turn(lengths: np.ndarray) -> np.ndarray:
    return np.r_[0.0, lengths[:-1].cumsum()]


def with_local_computing(timeline: Timeline, frame: Frame) -> Timeline:
    """Add the local computing of the bits that are not offloaded, as in the paper's Eq. (6)."""
    fields = frame.as_dict()
    cycles = fields["cycles_per_bit"] * (fields["task_bits"] - timeline.bits)
    with np.errstate(all="ignore"):
        seconds = np.where(cycles > 0, cycles / fields["cpu_frequency"], 0.0)
    local = Phase(np.zeros_like(seconds), seconds)
    return replace(timeline, phases=timeline.phases | {"local": local})


def _as_text(timeline: Timeline) -> str:
    seconds_per_column = timeline.end / _COLUMNS
    deadline_column = min(round(timeline.deadline / seconds_per_column), _COLUMNS)
    name_width = max(len(timeline.names[user]) for user in timeline.shown)
    lines = [timeline.heading]
    for user in timeline.shown:
        characters = [" "] * (_COLUMNS + 1)
        for name in filter(timeline.phases.__contains__, _MARKS):
            start, length = (values[user] / seconds_per_column for values in timeline.phases[name])
            if length > 0 and start <= _COLUMNS:
                first = min(math.floor(start), _COLUMNS - 1)
                last = max(round(min(start + length, _COLUMNS)), first + 1)
                characters[first:last] = _MARKS[name] * (last - first)
        characters[deadline_column] = "|"
        mark = "*" if timeline.schedule[user] else " "
        line = f"{timeline.names[user]:>{name_width}}{mark}{''.join(characters)}"
        line += f"{timeline.bits[user] / 1e3:8.1f} kbit"
        if timeline.backlog is not None and timeline.buffer_bits:
            filled = math.ceil(_QUEUE_COLUMNS * timeline.backlog[user] / timeline.buffer_bits)
            line += f"  queue [{'#' * filled:<{_QUEUE_COLUMNS}}]"
            line += f"{timeline.backlog[user] / 1e3:8.1f} kbit"
        lines.append(line)
    legend = "  ".join(f"{_MARKS[name]} {name}" for name in timeline.phases)
    limit = f"{timeline.deadline_name} {timeline.deadline * 1e3:g} ms"
    return "\n".join([*lines, f"* scheduled  {legend}  | {limit}\n"])


def figure_inches(rows: int) -> tuple[float, float]:
    """The size of a figure with this many rows, in multiples of 16 pixels for video encoders."""
    return 8.8, 0.16 * round(max(min(1.6 + 0.26 * rows, 6.0), 1.6 + 0.11 * rows) / 0.16)


def _draw(timeline: Timeline, figure: Figure) -> None:
    figure.set_size_inches(*figure_inches(len(timeline.shown)))
    if timeline.backlog is None:
        handles = _draw_with_names(figure.add_subplot(), timeline)
    else:
        left, right = figure.subplots(1, 2, width_ratios=[3, 1], sharey=True)
        handles = _draw_with_names(left, timeline) + _draw_queues(right, timeline, timeline.backlog)
    figure.suptitle(timeline.heading)
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)


def draw_phases(axes: Axes, timeline: Timeline, users: np.ndarray) -> list[Any]:
    """Draw a row for each of these users along the time. Returns the handles for a legend."""
    from matplotlib.patches import Patch

    end = timeline.end * 1.02
    rows, shares_row = np.arange(len(users)), "local" in timeline.phases
    handles: list[Any] = []
    for name, phase in timeline.phases.items():
        colour, label = _PHASES[name]
        offset, height = (
            (0.3, 0.18) if name == "local" else (-0.1, 0.55) if shares_row else (0, 0.7)
        )
        start, length = phase.start[users], np.minimum(phase.length[users], end)
        busy = (length > 0) & (start < end)
        axes.barh(rows[busy] + offset, length[busy] * 1e3, height, start[busy] * 1e3, color=colour)
        handles.append(Patch(color=colour, label=label))
    limit = timeline.deadline * 1e3
    handles.append(axes.axvline(limit, color=COLOURS[3], ls="--", label=timeline.deadline_name))
    axes.set(xlim=(0, end * 1e3), xlabel="time (ms)")
    return handles


def _draw_with_names(axes: Axes, timeline: Timeline) -> list[Any]:
    users = timeline.shown
    handles, rows = draw_phases(axes, timeline, users), np.arange(len(users))
    size = 9 if len(users) <= 25 else 6.5
    axes.set_yticks(rows, [literal(timeline.names[user], 24) for user in users], fontsize=size)
    for text, scheduled in zip(axes.get_yticklabels(), timeline.schedule[users], strict=True):
        text.set(color="black" if scheduled else GREY, fontweight="bold" if scheduled else "normal")
    axes.set_ylim(len(users) - 0.4, -0.6)
    axes.set_ylabel("user (scheduled in bold)" if len(users) > 3 else "user")
    return handles


def _draw_queues(axes: Axes, timeline: Timeline, backlog: np.ndarray) -> list[Any]:
    from matplotlib.patches import Patch

    users = timeline.shown
    rows, served = np.arange(len(users)), timeline.bits[users] / 1e6
    waiting = backlog[users] / 1e6 - served
    axes.barh(rows, waiting, 0.7, color=_WAITING)
    axes.barh(rows, served, 0.7, waiting, color=_SERVED)
    axes.set(xlim=(0, (timeline.buffer_bits or backlog.max() or 1) / 1e6), xlabel="queue (Mbit)")
    return [Patch(color=_WAITING, label="waits"), Patch(color=_SERVED, label="served")]
