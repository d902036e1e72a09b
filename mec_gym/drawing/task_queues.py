"""The queues of the task problem after one slot, as text and as a figure."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .style import COLOURS, GREY, title_with_limit, users_shown

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_USERS_SHOWN, MAX_SERVERS_SHOWN = 100, 20
_INCHES = (8.0, 5.6)  # multiples of 16 pixels, as video encoders like
_BOTTOM, _HEIGHT = 0.155, 0.735  # fixed, so that the panels stand still from frame to frame
_SERVER_COLOURS = COLOURS[:-1]  # black marks drops
_LEAST_WORK_SHOWN = 4  # slots
_COLUMNS = 20  # of a queue in the text


@dataclass(frozen=True)
class TaskQueues:
    """What the picture shows. Times are in slots from now, and servers count from 1.

    Args:
        title: one line about the slot.
        horizon: the longest deadline.
        user, choice: for each task in the system, in the order of arrival, its user and its
            server, or 0 for local computing.
        begin, end: when the task uses its user's CPU or uplink. They are equal if it will not.
        is_late: whether the task cannot leave that queue in time.
        work: the slots that its server would need for it alone, if it is there. Otherwise NaN.
        dropped: (K,), each user's tasks that were dropped in the slot.
        vms: (M,), how many VMs each server runs next.
    """

    title: str
    horizon: int
    user: np.ndarray
    choice: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    is_late: np.ndarray
    work: np.ndarray
    dropped: np.ndarray
    vms: np.ndarray

    @property
    def users(self) -> np.ndarray:
        """The users to show. If there are too many, those with tasks are preferred."""
        tasks = np.bincount(self.user, minlength=len(self.dropped)) + self.dropped
        return users_shown(tasks, MAX_USERS_SHOWN)

    @property
    def heading(self) -> str:
        """The title, which says so if users are left out."""
        return title_with_limit(self.title, len(self.dropped), MAX_USERS_SHOWN)

    def queued(self, on_uplink: bool) -> np.ndarray:
        """The indices of the shown users' tasks that take time on their CPU, or on their uplink."""
        is_shown = np.isin(self.user, self.users) & (self.end > self.begin)
        return np.flatnonzero(is_shown & ((self.choice > 0) == on_uplink))

    def work_on(self, server: int) -> np.ndarray:
        """The work of each task that is at this server."""
        return self.work[(self.choice == server) & ~np.isnan(self.work)]

    def text(self) -> str:
        """The queues in plain characters."""
        return _as_text(self)

    def draw(self, figure: Figure) -> None:
        """Set the empty figure's size, and draw on it."""
        _draw(self, figure)


def _as_text(view: TaskQueues) -> str:
    slots_per_char = math.ceil(view.horizon / _COLUMNS)
    width = max(math.ceil(view.horizon / slots_per_char), len("uplink"))
    characters = np.full((2, len(view.users), width), " ")
    for on_uplink in (False, True):
        for task in view.queued(on_uplink):
            row, server = np.searchsorted(view.users, view.user[task]), view.choice[task]
            first, last = view.begin[task] // slots_per_char, (view.end[task] - 1) // slots_per_char
            mark = "#" if not server else str(server) if server < 10 else "+"
            characters[int(on_uplink), row, first : last + 1] = "!" if view.is_late[task] else mark
    lines = [view.heading, f"{'user':>7} |{'CPU':<{width}}|{'uplink':<{width}}|"]
    for row, user in enumerate(view.users):
        queues = "|".join("".join(each) for each in characters[:, row])
        drop_mark = " x" if view.dropped[user] > 0 else ""
        lines.append(f"{user:>7} |{queues}|{drop_mark}")
    for server, vms in enumerate(view.vms[:MAX_SERVERS_SHOWN], 1):
        work = view.work_on(server)
        lines.append(
            f"server {server}: {vms:,} VM(s), {len(work):,} task(s), {work.sum():.2f} slots of work"
        )
    if len(view.vms) > MAX_SERVERS_SHOWN:
        lines.append(f"and {len(view.vms) - MAX_SERVERS_SHOWN:,} more server(s)")
    lines.append(f"A character is {slots_per_char} slot(s).  # computing  1 sending to server 1")
    return "\n".join([*lines, "! will be dropped  x has just had a drop", ""])


def _draw(view: TaskQueues, figure: Figure) -> None:
    figure.set_size_inches(*_INCHES)
    figure.set_layout_engine("none")
    cpus = figure.add_axes((0.07, _BOTTOM, 0.27, _HEIGHT))
    uplinks = figure.add_axes((0.37, _BOTTOM, 0.27, _HEIGHT), sharey=cpus)
    servers = figure.add_axes((0.725, _BOTTOM, 0.26, _HEIGHT))
    colours = np.array([GREY, *np.resize(_SERVER_COLOURS, len(view.vms))])  # by choice
    for axes, on_uplink in ((cpus, False), (uplinks, True)):
        _draw_queues(axes, view, view.queued(on_uplink), colours)
        axes.set_title("uplinks" if on_uplink else "own CPUs", fontsize=10)
    users = view.users
    rows = np.flatnonzero(view.dropped[users])
    cpus.plot(np.full(len(rows), 0.96 * view.horizon), rows, "kx", ms=5)
    ticks = np.arange(0, len(users), math.ceil(len(users) / 10))
    cpus.set_yticks(ticks, map(str, users[ticks]))
    cpus.set(ylim=(len(users) - 0.4, -0.6), ylabel="user")
    uplinks.tick_params(labelleft=False)
    _draw_servers(servers, view, colours)
    figure.suptitle(view.heading, y=0.98, fontsize=10)
    spacing: dict[str, Any] = {"columnspacing": 1.2, "handletextpad": 0.4, "handlelength": 1.4}
    figure.legend(
        handles=_legend(), loc="lower center", ncols=4, frameon=False, fontsize=9, **spacing
    )


def _draw_queues(axes: Axes, view: TaskQueues, tasks: np.ndarray, colours: np.ndarray) -> None:
    for is_late in (False, True):
        own = tasks[view.is_late[tasks] == is_late]
        rows, colour = np.searchsorted(view.users, view.user[own]), colours[view.choice[own]]
        style = {"fc": "white", "ec": colour, "lw": 1} if is_late else {"color": colour, "ec": "w"}
        if len(own):
            axes.barh(rows, (view.end - view.begin)[own], 0.8, view.begin[own], **style)
    axes.set(xlim=(0, view.horizon), xlabel="slots from now")
    axes.locator_params(axis="x", integer=True, nbins=5)
    axes.tick_params(labelsize=8)


def _draw_servers(axes: Axes, view: TaskQueues, colours: np.ndarray) -> None:
    count = min(len(view.vms), MAX_SERVERS_SHOWN)
    works = [view.work_on(server) for server in range(1, count + 1)]
    # The scale changes only by doubling, so that bars of different slots can be compared.
    most = max(*(1.1 * each.sum() for each in works), _LEAST_WORK_SHOWN)
    top = 2 ** math.ceil(math.log2(min(most, 1e30)))
    for server, work in enumerate(works, 1):
        if len(work):
            axes.bar(server, work, 0.8, work.cumsum() - work, color=colours[server], ec="w", lw=0.6)
        axes.text(server, work.sum() + top / 100, f"{view.vms[server - 1]:,}", ha="center", size=8)
    axes.set(xlim=(0.4, count + 0.6), ylim=(0, top), xlabel="server", ylabel="work (slots)")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.tick_params(labelsize=8)
    title = title_with_limit("servers, and their VMs", len(view.vms), MAX_SERVERS_SHOWN)
    axes.set_title(title, fontsize=10 if count == len(view.vms) else 8)


def _legend() -> list[Artist]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    return [
        Patch(color=GREY, label="local task"),
        Patch(color=COLOURS[0], label="offloaded task, in its server's colour"),
        Patch(fc="white", ec=GREY, label="will be dropped"),
        Line2D([], [], color="k", marker="x", ls="", label="just dropped"),
    ]
