"""The members that a problem needs only if it is based on the paper's linear program."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..model.allocation import Allocation, pair_up
from ..model.frame import SHARED_FIELDS, Frame, check_is_frame, server_of
from ..model.program import Fields, Program, ProgramCache
from .declarations import Declarations
from .features import observe_program

_FIRST_ROW = np.zeros(1, np.int64)


class LinearProgram(Declarations):
    """The optional methods with which a `Problem` defines and solves the paper's linear program.

    The docstring of `Problem` describes the attributes.
    """

    planes: tuple[str, ...] = ("weight", "airtime", "service_rate")
    shared_planes: tuple[str, str] = SHARED_FIELDS
    is_linear = True
    _allocation_type: type[Allocation] = Allocation

    def __init__(self) -> None:
        self._programs = ProgramCache()

    def program(self, fields: Fields, shape: tuple[int, ...]) -> Program:
        """Build the linear program's coefficients, for frames whose fields broadcast to `shape`.

        The result has one row per frame. Define this and `solve` to use the linear program of
        docs/model.md with other coefficients, in place of writing `judge`.
        """
        raise NotImplementedError(f"The {self.name} problem defines no program")

    def solve(
        self, program: Program, rows: np.ndarray, schedules: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve the resource allocation for validated actions (n, K), action i on row `rows[i]`.

        Returns:
            The offloaded bits (n, K), and the outcomes (n, 5) with the columns of `Step.outcomes`.
        """
        raise NotImplementedError(f"The {self.name} problem defines neither judge nor solve")

    def program_of(self, frame: Frame) -> Program:
        """Return the frame's `Program`, with one row per frame of a batch.

        It is cached, so do not change it.
        """
        return self._programs.get(frame, self._build_program)

    def _build_program(self, frame: Frame) -> Program:
        fields, server = self._fields_of(frame), server_of(frame)
        if not self.supports_sharing and server.keywords:
            names = " and ".join(server.keywords)
            raise ValueError(f"This frame sets {names}, but {self.why_no_sharing}.")
        return self.program(fields, frame.shape).under(server)

    @property
    def why_no_sharing(self) -> str:
        """The reason given when the problem refuses the keywords `sharing` and `max_vms`."""
        own = "a solve of its own" if self.has_program else "no linear program"
        return (
            f"the {self.name} problem has {own}. If it follows the server model, set "
            "supports_sharing = True in its class"
        )

    def _fields_of(self, frame: Frame) -> dict[str, np.ndarray]:
        """The frame's fields with the problem's defaults. Raises if one is missing."""
        check_is_frame(frame)
        defaults, needed = self.field_defaults, (*self.frame_fields, *self.carried)
        frame.require(tuple(name for name in needed if name not in defaults), self.name)
        return defaults | frame.fields_as(self.per_frame_fields)

    def solve_frame(self, frame: Frame, schedule: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Run `solve` on a frame, and return the bits (..., K) and the outcomes (..., 5).

        The batch axes of the frame and of the schedule broadcast.
        """
        program = self.program_of(frame)
        schedules = self.solved_action.checked(schedule, "schedule", None)
        if schedules.ndim == 1 and schedules.shape == frame.shape:
            bits, outcomes = self.solve(program, _FIRST_ROW, schedules[None])
            return bits[0], outcomes[0]
        rows, schedules = pair_up(frame.shape, schedules)
        batch = schedules.shape[:-1]
        bits, outcomes = self.solve(program, rows, schedules.reshape(-1, frame.num_users))
        return bits.reshape(schedules.shape), outcomes.reshape(*batch, outcomes.shape[-1])

    def _allocate_program(self, frame: Frame, schedule: ArrayLike) -> Allocation:
        """The allocation that the linear program gives, ignoring the problem's own `judge`."""
        bits, outcomes = self.solve_frame(frame, schedule)
        columns = outcomes.tolist() if bits.ndim == 1 else np.moveaxis(outcomes, -1, 0)
        return self._allocation_type._of(bits, columns)

    def observe_program(self, program: Program) -> np.ndarray:
        """Return the observations (frames, K, features) that a program's coefficients give.

        The features that are not in `planes` or `shared_planes` are NaN.
        """
        planes, fields = (self.planes, self.shared_planes), (*self.frame_fields, *self.carried)
        return observe_program(tuple(self.features), *planes, fields, program)

    def facts(self, frame: Frame) -> dict[str, Any]:
        """Return further values about a frame, by name, which `mec-gym solve` reports."""
        return {}
