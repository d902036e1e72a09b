"""How a problem's steps become the pictures that `render` and `mec-gym solve` show."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..drawing.timeline import Timeline, build_timeline
from ..drawing.user_table import UserTable
from ..model.allocation import Allocation
from ..model.frame import Frame, arrays_of, server_of
from .declarations import Declarations
from .steps import Decision


class Drawing(Declarations, ABC):
    """The methods of `Problem` that draw it. The docstring of `Problem` describes `trail`."""

    trail = 1

    @abstractmethod
    def allocate(self, frame: Frame, schedule: ArrayLike) -> Allocation:
        """The result of an action on a frame."""

    def describe(self, value: float) -> str:
        """Format a value of the objective with its unit, for the title of a picture."""
        unit = self.objective
        return "infeasible" if np.isinf(value) else f"{value * unit.scale:.5g} {unit.label}"

    def _title(self, num_users: int, action: np.ndarray | None, objective: float) -> str:
        if action is None:
            return f"{num_users:,} users, no schedule yet"
        outcome = self.describe(objective)
        if np.isfinite(objective):
            outcome = f"{self.quantity} {outcome}"
        return f"{np.count_nonzero(action):,} of {num_users:,} users scheduled: {outcome}"

    def timeline(
        self, frame: Frame, schedule: np.ndarray | None, names: Sequence[str] | None = None
    ) -> Timeline:
        """Return a timeline (a Gantt chart) of when each user uploads, computes and downloads.

        With `schedule=None`, it shows a frame for which no decision has been made yet. `names` are
        the users' labels.
        """
        chosen = np.zeros(frame.shape, np.bool_) if schedule is None else schedule
        allocation = self.allocate(frame, chosen)
        title = self._title(frame.num_users, schedule, allocation.objective)
        if (server := server_of(frame)).is_over_limit(np.count_nonzero(chosen)):
            title += f", over max_vms = {server.max_vms:,}"
        return build_timeline(title, frame, chosen > 0, allocation, names)

    def _user_table(self, decision: Decision) -> UserTable:
        """A table of each user's action, fields and details. It works for any problem."""
        frame, action, step = decision.frame, decision.action, decision.step
        assert step is not None
        users, fields = frame.num_users, arrays_of(frame)
        shown = self.field_named if self.has_program else self.frame_fields
        numbers = {name: fields[name] for name in (*shown, *self.carried)}
        numbers |= {name: np.asarray(values[0]) for name, values in step.details.items()}
        numbers = {name: x for name, x in numbers.items() if x.dtype.kind in "biuf"}
        columns = {"action": np.zeros(users) if action is None else action}
        columns |= {name: x for name, x in numbers.items() if x.shape == (users,)}
        totals = {name: float(x) for name, x in numbers.items() if not x.ndim}
        return UserTable(self._title(users, action, step.objective[0]), columns, totals)
