"""One frame as a timeline: who does what when. The two renderers draw this."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..model.allocation import Allocation
from ..model.frame import Frame
from ..model.program import link_times, slowdown
from .timeline_text import timeline_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_ROWS = 100


class Phase(NamedTuple):
    start: np.ndarray  # s, per user
    length: np.ndarray


@dataclass(frozen=True)
class Timeline:
    title: str
    names: Sequence[str]
    schedule: np.ndarray
    bits: np.ndarray
    phases: dict[str, Phase]  # upload, compute, download, and local for energy
    deadline: float
    backlog: np.ndarray | None = None  # before service
    buffer_bits: float | None = None

    @property
    def shown(self) -> np.ndarray:
        """The users that get a row: all of them, or in a crowd the scheduled ones first."""
        return np.sort(np.argsort(~self.schedule, kind="stable")[:MAX_ROWS])

    @property
    def end(self) -> float:
        """The time axis shows work that misses the deadline, but not far beyond it."""
        latest = max(float((phase.start + phase.length).max()) for phase in self.phases.values())
        return min(max(latest, self.deadline), 2 * self.deadline)

    @property
    def heading(self) -> str:
        return self.title + (f" ({MAX_ROWS} shown)" if len(self.names) > MAX_ROWS else "")

    def text(self) -> str:
        """The timeline in plain characters."""
        return timeline_text(self)

    def draw(self, figure: "Figure") -> None:
        """Set the empty figure's size, and draw on it."""
        from .timeline_figure import draw_timeline

        draw_timeline(self, figure)


def build_timeline(
    title: str,
    frame: Frame,
    schedule: np.ndarray,
    allocation: Allocation,
    names: Sequence[str] | None,
) -> Timeline:
    """Uploads in turn, then the VMs side by side, then downloads in turn."""
    bits, slow = allocation.bits, slowdown(frame.degradation.item(), int(schedule.sum()))
    with np.errstate(all="ignore"):
        links = np.vectorize(link_times)(frame.uplink_rate, frame.downlink_rate, frame.output_ratio)
        per_bit = (*links, slow / frame.service_rate)
        upload, download, compute = (np.where(bits > 0, bits * time, 0.0) for time in per_bit)
    downloads_start = upload.sum() + allocation.compute_time
    phases = {
        "upload": Phase(upload.cumsum() - upload, upload),
        "compute": Phase(np.full_like(bits, upload.sum()), compute),
        "download": Phase(downloads_start + download.cumsum() - download, download),
    }
    names = names or [str(user) for user in range(frame.num_users)]
    return Timeline(title, names, schedule, bits, phases, float(frame.deadline))
