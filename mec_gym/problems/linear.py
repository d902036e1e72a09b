"""What a problem needs only if it is the paper's linear program."""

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
    """The optional members with which a problem states the paper's linear program.

    Attributes:
        planes, shared_planes: the features that show the planes of `program`, in their order.
        solved_action: the kind of action that `solve` takes. By default, `YesOrNo()`.
        is_linear: False if `program` and `solve` state another program, with other fields.
    """

    planes: tuple[str, ...] = ("weight", "airtime", "service_rate")
    shared_planes: tuple[str, str] = SHARED_FIELDS
    is_linear = True
    _allocation_type: type[Allocation] = Allocation

    def __init__(self) -> None:
        self._programs = ProgramCache()

    def program(self, fields: Fields, shape: tuple[int, ...]) -> Program:
        """The linear program's terms, for frames whose fields broadcast to `shape`."""
        raise NotImplementedError(f"The {self.name} problem defines no program")

    def solve(
        self, program: Program, rows: np.ndarray, schedules: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The bits (n, K) and outcomes (n, 5) of checked actions (n, K) on the given rows."""
        raise NotImplementedError(f"The {self.name} problem defines neither judge nor solve")

    def program_of(self, frame: Frame) -> Program:
        """The frame's program, with a row per frame of a batch. Do not change it."""
        return self._programs.get(frame, self._build_program)

    def _build_program(self, frame: Frame) -> Program:
        fields, server = self._fields_of(frame), server_of(frame)
        if not self.supports_sharing and server.keywords:
            names = " and ".join(server.keywords)
            raise ValueError(f"This frame sets {names}, but {self.why_no_sharing}.")
        return self.program(fields, frame.shape).under(server)

    @property
    def why_no_sharing(self) -> str:
        """Why it refuses `sharing` and `max_vms`, unless it has set `supports_sharing`."""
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
        """Bits (..., K) and outcomes (..., 5). The batch axes of frame and schedule broadcast."""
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
        """`allocate` by the linear program alone."""
        bits, outcomes = self.solve_frame(frame, schedule)
        columns = outcomes.tolist() if bits.ndim == 1 else np.moveaxis(outcomes, -1, 0)
        return self._allocation_type._of(bits, columns)

    def observe_program(self, program: Program) -> np.ndarray:
        """The features (frames, K, features) that follow from a program. The others are NaN."""
        planes, fields = (self.planes, self.shared_planes), (*self.frame_fields, *self.carried)
        return observe_program(tuple(self.features), *planes, fields, program)

    def facts(self, frame: Frame) -> dict[str, Any]:
        """What `mec-gym solve` reports about a frame besides its solution."""
        return {}
