"""One frame's parameters, or a batch of them."""

from __future__ import annotations

import dataclasses
import reprlib
from collections.abc import Mapping
from types import EllipsisType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .checks import MAX_USERS, as_schedule, quantities
from .sharing import PAPER_SERVER, SERVER_KEYWORDS, ServerModel, refuse_degradation

RATE_FIELDS = ("uplink_rate", "downlink_rate", "output_ratio", "service_rate", "weight")
TASK_FIELDS = ("task_bits", "cycles_per_bit", "cpu_frequency", "transmit_power", "capacitance")
USER_FIELDS = (*RATE_FIELDS, *TASK_FIELDS, "backlog", "hosted", "distance")
SHARED_FIELDS = ("degradation", "deadline")  # every frame has these
FRAME_FIELDS = (*USER_FIELDS, *SHARED_FIELDS, "start_cost")
DEFAULTS = {
    "weight": 1.0,
    "degradation": 0.1,
    "deadline": 0.035,
    "transmit_power": 0.1,
    "capacitance": 1e-28,
}
_NEVER_NONE = (*RATE_FIELDS, *DEFAULTS)
# Whether each field is one number per frame, and not per user. Problems add their own.
PER_FRAME = {name: name not in USER_FIELDS for name in FRAME_FIELDS}
_AMBIGUOUS: set[str] = set()  # per frame in one problem, and per user in another
_UPPER_LIMITS: dict[str, float] = {}  # of the fields that have one
_BUILT_IN = frozenset(FRAME_FIELDS)
_PREDECLARED: set[str] = set()  # until a problem declares the name, with `declare_field`


def predeclare_field(name: str, per_frame: bool) -> None:
    """Let `Frame` accept a built-in problem's field, without reserving its name.

    A user's problem may have another field of that name. The first problem to declare the name
    decides whether it is one number per frame.
    """
    if name not in PER_FRAME:
        PER_FRAME[name] = per_frame
        _PREDECLARED.add(name)


def declare_field(name: str, per_frame: bool, most: float | None = None) -> None:
    """Let `Frame` accept a further field, or raise if it uses the name for something else.

    `most` is the field's upper limit, if it has one.
    """
    is_in_use = hasattr(Frame, name) and name != "slowdown"  # users' fields may have this name
    if is_in_use or (name in _BUILT_IN and PER_FRAME[name] != per_frame):
        raise ValueError(f"A field cannot be named {name!r}, as that is in use. Choose another.")
    if name in _PREDECLARED:
        _PREDECLARED.remove(name)
        PER_FRAME[name] = per_frame
    if PER_FRAME.setdefault(name, per_frame) != per_frame:
        _AMBIGUOUS.add(name)
    if most is not None:
        _UPPER_LIMITS[name] = most


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Frame:
    """One frame's numbers, in SI units, as in the paper's section II. Immutable.

    Per-user fields are scalars or of shape (..., K), and read back with the full shape. Leading
    axes are a batch. `degradation`, `deadline` and `start_cost` are scalars or of shape (...).
    A frame of the network has shape (..., M, K): a row for each of M servers. A field that is left
    out and has no default is None. The problems with VMs need the first four.

    Args:
        uplink_rate, downlink_rate: the user's links, in bit/s.
        output_ratio: bits of result per bit offloaded.
        service_rate: the speed of the user's VM when it runs alone, in bit/s.
        weight: how much the user counts in the objective.
        degradation: d, where each further VM slows all of them by the factor 1 + d. The default is
            0.1. It cannot be given with a `sharing` that has no d. The frame then has the d that
            observations show for that model.
        deadline: T, the frame's length in seconds.
        task_bits, cycles_per_bit, cpu_frequency: for energy and delay, the task in bits, the CPU
            cycles that a bit takes, and the user's own CPU in Hz.
        transmit_power, capacitance: for energy and delay, the user's transmit power in W, and its
            CPU's effective switched capacitance kappa in J s^2.
        backlog: for the queue problem, the bits that wait in the user's buffer.
        hosted: for the network, 1 where the server ran the user's VM in the last slot, else 0.
        distance: for the network, metres from the server's site to the user.
        start_cost: for the network, the cost of starting a VM, in weighted bit/s.
        sharing: how VMs slow each other, for the whole batch: "interference" (the default),
            "linear", "equal", a `Speeds`, or the path of a table of speeds.
        max_vms: the maximum number of VMs on a server. With more scheduled, it computes nothing.
        **own: further fields that a problem declares, such as the delay problem's `energy_weight`
            or the harvest problem's `channel_gain`.

    Raises:
        ValueError: naming a field that is negative, not finite or of the wrong shape.
    """

    # Slots are not in `vars`, so `vars` contains only the fields. For a problem with its own
    # `judge`, `_config` is the setting of the env that drew the frame, and `_played` its step.
    __slots__ = ("__dict__", "__weakref__", "_config", "_played", "_server", "_shape")

    uplink_rate: np.ndarray  # 1/a, bit/s
    downlink_rate: np.ndarray  # 1/b, bit/s
    output_ratio: np.ndarray  # gamma, result bits per input bit
    service_rate: np.ndarray  # r, bit/s of a VM that runs alone
    weight: np.ndarray  # omega
    degradation: np.ndarray  # d
    deadline: np.ndarray  # T, s
    task_bits: np.ndarray | None  # L, bit
    cycles_per_bit: np.ndarray | None  # c
    cpu_frequency: np.ndarray | None  # f, Hz
    transmit_power: np.ndarray  # p, W
    capacitance: np.ndarray  # kappa
    backlog: np.ndarray | None  # bit
    hosted: np.ndarray | None
    distance: np.ndarray | None  # m
    start_cost: np.ndarray | None  # weighted bit/s

    def __init__(
        self,
        *,
        uplink_rate: ArrayLike | EllipsisType = ...,
        downlink_rate: ArrayLike | EllipsisType = ...,
        output_ratio: ArrayLike | EllipsisType = ...,
        service_rate: ArrayLike | EllipsisType = ...,
        weight: ArrayLike = DEFAULTS["weight"],
        degradation: ArrayLike | EllipsisType = ...,
        deadline: ArrayLike = DEFAULTS["deadline"],
        task_bits: ArrayLike | None = None,
        cycles_per_bit: ArrayLike | None = None,
        cpu_frequency: ArrayLike | None = None,
        transmit_power: ArrayLike = DEFAULTS["transmit_power"],
        capacitance: ArrayLike = DEFAULTS["capacitance"],
        backlog: ArrayLike | None = None,
        hosted: ArrayLike | None = None,
        distance: ArrayLike | None = None,
        start_cost: ArrayLike | None = None,
        sharing: Any = None,
        max_vms: Any = None,
        **own: ArrayLike | None,
    ) -> None:
        given = dict(locals(), **own)
        names = [name for name in (*FRAME_FIELDS, *SERVER_KEYWORDS, *own) if given[name] is not ...]
        fields = {name: given[name] for name in names}
        self._check_and_store(fields, {}, _take_server(fields, PAPER_SERVER))

    def _check_and_store(
        self, given: dict[str, Any], kinds: Mapping[str, bool], server: ServerModel
    ) -> None:
        """Validate the given fields and store them.

        For fields whose names are ambiguous, `kinds` says whether they are one number per frame.
        """
        if unexpected := given.keys() - PER_FRAME.keys():
            name = next(iter(unexpected))
            raise TypeError(f"Frame got an unexpected keyword argument {name!r}")
        if server.fixed_degradation is not None:
            given["degradation"] = server.fixed_degradation
        if given.get("hosted") is not None:
            given["hosted"] = as_schedule(given["hosted"], "hosted").astype(np.float64)
        arrays = {
            name: quantities(name, value, positive=name == "deadline")
            for name, value in given.items()
            if value is not None or name in _NEVER_NONE
        }
        for name in arrays.keys() & _UPPER_LIMITS.keys():
            if (top := arrays[name].max(initial=0)) > _UPPER_LIMITS[name]:
                raise ValueError(
                    f"{name} must be between 0 and {_UPPER_LIMITS[name]:g}, got {top:g}"
                )
        per_frame = {**_which_are_per_frame(arrays), **kinds}
        shape = _common_shape(arrays, per_frame)
        for name in arrays.keys() & _AMBIGUOUS:  # so that the shape shows which kind each is
            arrays[name] = np.full(shape[:-1] if per_frame[name] else shape, arrays[name])
        self._store(arrays, shape, None, server)

    @classmethod
    def _unchecked(
        cls,
        arrays: Mapping[str, np.ndarray],
        shape: tuple[int, ...],
        config: Any = None,
        server: ServerModel = PAPER_SERVER,
    ) -> Frame:
        """Make a frame without checks or copies, from valid arrays that nobody will change."""
        frame = object.__new__(cls)
        frame._store(arrays, shape, config, server)
        return frame

    def _store(
        self,
        arrays: Mapping[str, np.ndarray],
        shape: tuple[int, ...],
        config: Any,
        server: ServerModel,
    ) -> None:
        own = [name for name in arrays if name not in _BUILT_IN and name in PER_FRAME]
        fields = vars(self)
        for name in (*FRAME_FIELDS, *own):
            value = arrays.get(name, DEFAULTS.get(name))
            if value is not None:
                is_ambiguous = name in _AMBIGUOUS
                per_frame = np.ndim(value) < len(shape) if is_ambiguous else PER_FRAME[name]
                value = _read_only(value, shape[:-1] if per_frame else shape)
            fields[name] = value
        object.__setattr__(self, "_shape", shape)
        object.__setattr__(self, "_config", config)
        object.__setattr__(self, "_server", server)
        object.__setattr__(self, "_played", None)

    def _remember(self, problem: Any, action: np.ndarray, step: Any) -> None:
        """Store the result of the env's step on this frame, so that its picture can show it."""
        object.__setattr__(self, "_played", (problem, action, step))

    def __getattr__(self, name: str) -> Any:
        if name in SERVER_KEYWORDS:  # not properties, so that a user's field of this name wins
            return getattr(self._server, name)
        if name in PER_FRAME:  # a field of another problem
            return None
        raise AttributeError(f"'Frame' object has no attribute {name!r}")

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape (..., K) of each per-user field, and of a schedule."""
        return self._shape

    @property
    def num_users(self) -> int:
        """The number of users, K."""
        return self.shape[-1]

    def slowdown(self, vms: ArrayLike) -> Any:
        """How many times slower each VM is while `vms` of them run. Infinite above `max_vms`.

        Args:
            vms: a whole number, or an array of them that broadcasts with the batch axes.
        """
        counts = quantities("vms", vms)
        if (counts % 1).any() or (counts > 1e15).any():
            raise ValueError(f"vms must be whole numbers up to 1e15, got {reprlib.repr(vms)}")
        return self._server.slowdown(self.degradation, counts.astype(np.int64))[()]

    def as_dict(self) -> dict[str, Any]:
        """Return the keyword arguments from which `Frame` builds this frame again.

        `sharing` and `max_vms` are left out at their defaults, and `degradation` under a model
        that has none.
        """
        keywords = self._server.keywords | arrays_of(self)
        if self._server.fixed_degradation is not None:
            del keywords["degradation"]
        return keywords

    def replace(self, **changes: Any) -> Frame:
        """A new frame with these fields changed. None removes an optional one."""
        fields, frame = arrays_of(self), object.__new__(Frame)
        kinds = {name: self._is_per_frame(name) for name in fields.keys() & _AMBIGUOUS}
        server = _take_server(changes, self._server)
        frame._check_and_store({**fields, **changes}, kinds, server)
        object.__setattr__(frame, "_config", self._config)
        return frame

    def _is_per_frame(self, name: str) -> bool:
        return np.ndim(getattr(self, name)) < len(self.shape)

    def fields_as(self, per_frame: Mapping[str, bool]) -> dict[str, np.ndarray]:
        """Return the frame's arrays in the shapes that a problem expects.

        `per_frame` says which fields the problem takes as one number per frame. That matters only
        for a name that is per frame in one problem and per user in another.
        """
        fields = arrays_of(self)
        for name in _AMBIGUOUS & fields.keys() & per_frame.keys():
            value, is_shared = fields[name], self._is_per_frame(name)
            if is_shared and not per_frame[name]:
                fields[name] = np.full(self.shape, value[..., None])
            elif per_frame[name] and not is_shared:
                if (value != value[..., :1]).any():
                    raise ValueError(f"{name} is one number per frame, never per user")
                fields[name] = value[..., 0]
        return fields

    def require(self, names: tuple[str, ...], purpose: str) -> None:
        """Raise a ValueError if the frame lacks one of the fields. `purpose` names the problem."""
        missing = [name for name in names if vars(self).get(name) is None]
        if missing:
            raise ValueError(f"The {purpose} problem needs a frame with {', '.join(missing)}")

    def __getitem__(self, index: Any) -> Frame:
        """Index the batch axes."""
        if len(self.shape) == 1:
            raise TypeError("This frame has no batch axes to index")
        users = (*index, slice(None)) if isinstance(index, tuple) else (index, slice(None))
        arrays = {
            name: value[users if value.ndim == len(self.shape) else index]
            for name, value in arrays_of(self).items()
        }
        return Frame._unchecked(arrays, shape_of(arrays), self._config, self._server)

    def take(self, rows: np.ndarray, axes: int = 1) -> Frame:
        """The frames at these positions of the flattened batch, as a batch of shape (n, K).

        With `axes=2` one frame has the shape (M, K), as on the network, and the batch (n, M, K).
        """
        arrays, batch_axes = {}, len(self.shape) - axes
        for name, value in arrays_of(self).items():
            arrays[name] = value.reshape(-1, *value.shape[batch_axes:]).take(rows, axis=0)
        return Frame._unchecked(arrays, shape_of(arrays), self._config, self._server)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Frame):
            return NotImplemented
        mine, theirs = arrays_of(self), arrays_of(other)
        if self._server != other._server or mine.keys() != theirs.keys():
            return False
        return all(np.array_equal(mine[name], theirs[name]) for name in mine)

    def __reduce__(self) -> tuple[Any, ...]:
        return Frame._unchecked, (arrays_of(self), self.shape, None, self._server)


def check_is_frame(frame: Any) -> None:
    """Raise a TypeError if `frame` is not a `Frame`, but for example an observation."""
    if not isinstance(frame, Frame):
        raise TypeError(
            f"Expected a Frame, such as env.unwrapped.frame, got {type(frame).__name__}"
        )


def arrays_of(frame: Frame) -> dict[str, np.ndarray]:
    """The fields that the frame has, by name."""
    return {name: value for name, value in vars(frame).items() if value is not None}


def server_of(frame: Frame) -> ServerModel:
    """The frame's `sharing` and `max_vms`, even if a user's field has one of those names."""
    return frame._server


def _take_server(given: dict[str, Any], before: ServerModel) -> ServerModel:
    """Remove `sharing` and `max_vms` from `given`, and return `before` updated with them.

    If a user's problem has declared one of the two names as a field, it stays in `given`.
    """
    ours = [name for name in SERVER_KEYWORDS if name in given and name not in PER_FRAME]
    changes = {name: given.pop(name) for name in ours}
    server = ServerModel.of(**before.keywords | changes) if changes else before
    if "degradation" in given:
        refuse_degradation(server.sharing)
    return server


def shape_of(arrays: Mapping[str, np.ndarray]) -> tuple[int, ...]:
    """The shape of the frame that has these arrays, which came from `arrays_of`."""
    return arrays["weight"].shape  # every frame has it, for each user


def _which_are_per_frame(arrays: Mapping[str, np.ndarray]) -> dict[str, bool]:
    """Whether each array is per frame. For an ambiguous name, its number of axes decides."""
    kinds = {name: PER_FRAME[name] for name in arrays}
    ambiguous = [name for name in arrays if name in _AMBIGUOUS and arrays[name].ndim]
    if ambiguous:
        axes = max(arrays[name].ndim for name in arrays if name in ambiguous or not kinds[name])
        kinds |= {name: arrays[name].ndim < axes for name in ambiguous}
    return kinds


def _read_only(value: Any, shape: tuple[int, ...]) -> Any:
    if not shape:
        return np.float64(value)
    if getattr(value, "shape", None) != shape:
        value = np.full(shape, value)
    view = value.view()
    view.flags.writeable = False
    return view


def _common_shape(
    arrays: Mapping[str, np.ndarray], per_frame: Mapping[str, bool]
) -> tuple[int, ...]:
    shape: tuple[int, ...] = ()
    for name, array in arrays.items():
        if per_frame[name] or not array.ndim:
            continue
        if not 1 <= array.shape[-1] <= MAX_USERS:
            raise ValueError(f"{name} must have 1 to {MAX_USERS:,} users, got {array.shape[-1]:,}")
        merged = _broadcast(shape, array.shape)
        if merged is None or (shape and shape[-1] != array.shape[-1]):
            earlier = next(other for other in arrays if arrays[other].ndim)
            raise ValueError(f"{name} has shape {array.shape}, but {earlier} has shape {shape}")
        shape = merged
    shape = shape or (1,)
    for name in arrays:
        if per_frame[name] and _broadcast(shape[:-1], arrays[name].shape) != shape[:-1]:
            raise ValueError(
                f"{name} is one number per frame, never per user: it must be a scalar or have "
                f"the batch shape {shape[:-1]}, got {arrays[name].shape}"
            )
    return shape


def _broadcast(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[int, ...] | None:
    try:
        return np.broadcast_shapes(first, second)
    except ValueError:
        return None
