"""A run's network as an ONNX graph, which runs faster than PyTorch and does not need it."""

import hashlib
import json
import os
from collections.abc import Iterator
from functools import cached_property, lru_cache, partial
from types import ModuleType
from typing import Any

import numpy as np

from ..extras import require_extra
from ..model.checks import check_version
from .runs.folder import GRAPH, WEIGHTS, RunFolder

GRAPH_FORMAT = 1
INPUTS = ("observations", "masks")  # the second only for a run that obeys masks
AXES = ("batch", "users", "servers")  # the observations' leading axes, whose sizes may vary
# The checksum in a graph's metadata is computed on its file with these zeros in place of the
# checksum.
CHECKSUM, NO_CHECKSUM = "graph_sha256", "0" * 64
_QUIET = 4  # a log level; otherwise ONNX Runtime prints its errors besides raising them
_GRAPHS_KEPT, _SIZES_KEPT = 6, 4
_REPEATS_WORTH_A_SESSION = 500  # making a session takes as long as about 200 decisions
_SAMPLE_BYTES = 64

Sizes = tuple[int, ...]  # along `AXES`


class UnusableGraphError(ValueError):
    """The graph cannot be run, though the weights may be undamaged."""


class Graph:
    """The exported policy of a run. It can be copied and pickled.

    Raises:
        UnusableGraphError: if its file is damaged, or ONNX Runtime cannot be imported.
    """

    def __init__(self, folder: RunFolder) -> None:
        require_extra("pretrained")
        folder.check_finished()
        self.folder, self._model = folder, folder.read_bytes(GRAPH)
        _onnxruntime()  # so that a failed import is not reported as damage
        try:
            notes = self._sessions.for_any_size.get_modelmeta().custom_metadata_map
            version, weights = int(notes["format_version"]), notes["weights_sha256"]
        except Exception as error:  # ONNX Runtime's errors share no other base class
            raise self._damaged(f"cannot be read ({error})") from None
        check_version(f"{GRAPH} in {folder.path}", version, GRAPH_FORMAT)
        if CHECKSUM in notes:
            blank = self._model.replace(notes[CHECKSUM].encode(), NO_CHECKSUM.encode())
            if hashlib.sha256(blank).hexdigest() != notes[CHECKSUM]:
                raise self._damaged("does not match its checksum")
        if weights != folder.weights_sha256():
            raise folder.damaged(
                f"{GRAPH} was not made from this {WEIGHTS}. If the weights are the right ones, "
                f"delete {GRAPH}."
            )
        if CHECKSUM not in notes and _has_damaged_tensor(self._model, folder.read_bytes(WEIGHTS)):
            raise self._damaged(f"contains other numbers than {WEIGHTS}")

    def decide(self, seen: np.ndarray, allowed: np.ndarray | None) -> np.ndarray:
        """The most likely allowed actions for a batch of observations, as in `Network.decide`."""
        sessions = self._sessions
        session = sessions.for_one(seen.shape[:-1]) if len(seen) == 1 else sessions.for_any_size
        given = (seen,) if allowed is None else (seen, allowed)
        return session.run(None, dict(zip(INPUTS, given, strict=False)))[0]

    def expect(self, shape: tuple[int, ...]) -> None:
        """Prepare for many observations of this shape, so that even the first is fast."""
        self._sessions.expect((1, *shape[:-1]))

    @cached_property
    def _sessions(self) -> "_Sessions":
        return _sessions_of(self._model)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_sessions"}

    def _damaged(self, fault: str) -> UnusableGraphError:
        return UnusableGraphError(
            f"{self.folder.path / GRAPH} is damaged: it {fault}. Restore that file, or write it "
            "again with mec_gym.agents.export."
        )


class _Sessions:
    """The ONNX Runtime sessions of one graph: one for any size, and others for frequent sizes.

    For a single observation, inferring the shapes may take as long as the computation itself. A
    session for a fixed size saves that time, but it is slow to create, and switching among many
    such sessions is slow too.
    """

    def __init__(self, model: bytes) -> None:
        self.for_any_size = _new_session(model, ())
        self._for_size = lru_cache(_SIZES_KEPT)(partial(_new_session, model))
        self._last: Sizes = ()
        self._repeats = 0

    def for_one(self, sizes: Sizes) -> Any:
        """The session for a batch of one observation."""
        self._repeats = self._repeats + 1 if sizes == self._last else 0
        self._last = sizes
        if self._repeats < _REPEATS_WORTH_A_SESSION:
            return self.for_any_size
        return self._for_size(sizes)

    def expect(self, sizes: Sizes) -> None:
        """Use a fixed-size session for these sizes from the next call on."""
        self._last, self._repeats = sizes, _REPEATS_WORTH_A_SESSION


_sessions_of = lru_cache(_GRAPHS_KEPT)(_Sessions)


def _onnxruntime() -> ModuleType:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # or it would send usage data
    try:
        import onnxruntime
    except Exception as error:
        raise UnusableGraphError(
            f"ONNX Runtime is installed, but cannot be imported ({type(error).__name__}: {error}). "
            "Install it again. On Windows it also needs the Microsoft Visual C++ Redistributable."
        ) from error
    if os.environ["ORT_DISABLE_TELEMETRY"] == "1":
        onnxruntime.disable_telemetry_events()  # its older back end on Windows ignores the variable
    return onnxruntime


def _new_session(model: bytes, sizes: Sizes) -> Any:
    onnxruntime = _onnxruntime()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, _QUIET
    options.enable_cpu_mem_arena = bool(sizes)  # an arena would keep a large batch's memory
    options.enable_mem_reuse = not sizes  # at a fixed size, it costs more time than it saves
    for axis, size in zip(AXES, sizes, strict=False):
        options.add_free_dimension_override_by_name(axis, size)
    slower = ["MatMulAddFusion"]  # it turns two operations into three
    return onnxruntime.InferenceSession(
        model, options, ["CPUExecutionProvider"], disabled_optimizers=slower
    )


def _has_damaged_tensor(model: bytes, weights: bytes) -> bool:
    """Whether the graph contains only a part of some tensor. For graphs without a checksum.

    A graph contains each tensor that it uses byte for byte, as it is or transposed. Damage outside
    the tensors seldom leaves a graph that loads.
    """
    for tensor in _tensors_in(weights):
        forms = tensor.tobytes(), tensor.T.tobytes()
        ends = [end for form in forms for end in (form[:_SAMPLE_BYTES], form[-_SAMPLE_BYTES:])]
        # A sequence of equal numbers, such as zeros, may belong to any tensor.
        is_used = any(len(set(end)) > _SAMPLE_BYTES / 4 and end in model for end in ends)
        if is_used and not any(form in model for form in forms):
            return True
    return False


def _tensors_in(weights: bytes) -> Iterator[np.ndarray]:
    """The float32 tensors of a .safetensors file. The `pretrained` extra lacks that library."""
    start = 8 + int.from_bytes(weights[:8], "little")
    for entry in json.loads(weights[8:start]).values():
        if entry.get("dtype") == "F32":
            first, end = (start + offset for offset in entry["data_offsets"])
            yield np.frombuffer(weights[first:end], "<f4").reshape(entry["shape"])
