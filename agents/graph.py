"""A run's network as an ONNX graph, which decides sooner than PyTorch, and without it."""

import os
from functools import lru_cache
from typing import Any

import numpy as np

from ..extras import require_extra
from ..model.checks import check_version
from .runs.folder import GRAPH, WEIGHTS, RunFolder

GRAPH_FORMAT = 1
INPUTS = ("observations", "masks")  # the second only for a run that obeys masks
AXES = ("batch", "users", "servers")  # the leading ones of the observations, where they are free
_QUIET = 4  # it would print its errors besides raising them
_SIZES_KEPT = 16


class Graph:
    """The exported policy of a run. It holds no session, so that it can be copied and pickled."""

    def __init__(self, folder: RunFolder) -> None:
        require_extra("pretrained")
        folder.check_finished()
        self.folder, self._model = folder, folder.read_bytes(GRAPH)
        try:
            notes = _session(self._model, ()).get_modelmeta().custom_metadata_map
            version, weights = int(notes["format_version"]), notes["weights_sha256"]
        except Exception as error:  # ONNX Runtime's errors share no other base class
            raise folder.damaged(f"{GRAPH} cannot be read ({error}). Delete it.") from None
        check_version(f"{GRAPH} in {folder.path}", version, GRAPH_FORMAT)
        if weights != folder.weights_sha256():
            raise folder.damaged(f"{GRAPH} was not made from this {WEIGHTS}. Delete it.")

    def decide(self, seen: np.ndarray, allowed: np.ndarray | None) -> np.ndarray:
        """As `Network.decide`."""
        # For one observation, working out the shapes would take as long as all else.
        session = _session(self._model, seen.shape[:-1] if len(seen) == 1 else ())
        given = (seen,) if allowed is None else (seen, allowed)
        return session.run(None, dict(zip(INPUTS, given, strict=False)))[0]


@lru_cache(_SIZES_KEPT)
def _session(model: bytes, sizes: tuple[int, ...]) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # or it would report to its makers
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, _QUIET
    options.enable_cpu_mem_arena = bool(sizes)  # which would hold on to a large batch's memory
    options.enable_mem_reuse = not sizes  # a plan for it costs more than it saves there
    for axis, size in zip(AXES, sizes, strict=False):
        options.add_free_dimension_override_by_name(axis, size)
    slower = ["MatMulAddFusion"]  # it makes three operations of two
    return onnxruntime.InferenceSession(
        model, options, ["CPUExecutionProvider"], disabled_optimizers=slower
    )
