"""One frame as a timeline: who does what when. The two renderers draw this."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..model.allocation import Allocation, allocate
from ..model.frame import Frame
from ..model.program import link_times, slowdown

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
    backlog: np.ndarray | None  # before service
    buffer_bits: float | None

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


def describe_objective(objective: str, value: float) -> str:
    if value == np.inf:
        return "infeasible"
    scale, unit = {"rate": (1e-6, "Mbit/s"), "energy": (1e3, "mJ"), "queue": (1e-6, "Mbit")}[
        objective
    ]
    return f"{value * scale:.5g} {unit}"


def build_timeline(
    objective: str,
    frame: Frame,
    schedule: np.ndarray | None,
    names: Sequence[str] | None = None,
    buffer_bits: float | None = None,
) -> Timeline:
    """With `schedule=None`, a frame that awaits its decision."""
    chosen = np.zeros(frame.shape, np.bool_) if schedule is None else schedule
    allocation = allocate(objective, frame, chosen)
    outcome = describe_objective(objective, allocation.objective)
    if allocation.feasible:
        outcome = f"weighted {'service' if objective == 'queue' else objective} {outcome}"
    title = f"{chosen.sum():,} of {frame.num_users:,} users scheduled: {outcome}"
    return Timeline(
        title=f"{frame.num_users:,} users, no schedule yet" if schedule is None else title,
        names=names or [str(user) for user in range(frame.num_users)],
        schedule=chosen,
        bits=allocation.bits,
        phases=_phases(objective, frame, allocation, int(chosen.sum())),
        deadline=float(frame.deadline),
        backlog=frame.backlog if objective == "queue" else None,
        buffer_bits=buffer_bits,
    )


def _phases(objective: str, frame: Frame, allocation: Allocation, size: int) -> dict[str, Phase]:
    bits, fields = allocation.bits, frame.as_dict()
    with np.errstate(all="ignore"):
        links = np.vectorize(link_times)(frame.uplink_rate, frame.downlink_rate, frame.output_ratio)
        per_bit = (*links, slowdown(frame.degradation.item(), size) / frame.service_rate)
        upload, download, compute = (np.where(bits > 0, bits * time, 0.0) for time in per_bit)
        downloads_start = upload.sum() + allocation.compute_time
        phases = {
            "upload": Phase(upload.cumsum() - upload, upload),
            "compute": Phase(np.full_like(bits, upload.sum()), compute),
            "download": Phase(downloads_start + download.cumsum() - download, download),
        }
        if objective == "energy":
            cycles = fields["cycles_per_bit"] * (fields["task_bits"] - bits)  # (6)
            local = np.where(cycles > 0, cycles / fields["cpu_frequency"], 0.0)
            phases["local"] = Phase(np.zeros_like(bits), local)
    return phases
