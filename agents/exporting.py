"""Write a run's network as an ONNX graph, by tracing the PyTorch module."""

import hashlib
import logging
import os
import warnings
from typing import Any

import torch
from onnx import ModelProto, helper
from onnx_ir.passes import common as passes
from onnxscript import opset18, optimizer
from torch import Tensor, nn

from ..files.writing import write_atomically
from .graph import AXES, CHECKSUM, GRAPH_FORMAT, INPUTS, NO_CHECKSUM
from .networks import Network, read_network
from .recipes import SET_AGENTS
from .runs.folder import GRAPH, RunFolder
from .runs.stored_settings import Settings

op: Any = opset18  # typed as Any, because mypy cannot solve its type variables
_TRACED_SIZES = (3, 37, 5)  # along `AXES`; the tracer would treat equal sizes as one axis
_MERGING_PASSES = (
    passes.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
    passes.DeduplicateInitializersPass(size_limit=2**20),
    passes.CommonSubexpressionEliminationPass(),
)


class _Acting(nn.Module):
    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, observations: Tensor, masks: Tensor | None = None) -> Tensor:
        return self.network.act(observations, masks)


def export_graph(run_directory: str | os.PathLike[str]) -> None:
    """Write the graph of a finished run into its folder, replacing any older graph."""
    folder = RunFolder(run_directory)
    settings = folder.settings()
    model = _traced(read_network(folder, settings), settings)
    graph = model.graph
    for part in (graph, *graph.node, *graph.value_info, *graph.input, *graph.output):
        del part.metadata_props[:]  # stack traces, with this machine's paths
    for weight in graph.initializer:
        del weight.metadata_props[:]
    del graph.value_info[:]
    notes = {"format_version": str(GRAPH_FORMAT), "weights_sha256": folder.weights_sha256()}
    helper.set_model_props(model, notes | {CHECKSUM: NO_CHECKSUM})
    checksum = hashlib.sha256(model.SerializeToString()).hexdigest()
    helper.set_model_props(model, notes | {CHECKSUM: checksum})
    write_atomically(folder.path / GRAPH, model.SerializeToString())


def _traced(network: Network, settings: Settings) -> ModelProto:
    free = 1  # the number of leading `AXES` that may have any size
    if settings.agent in SET_AGENTS:
        free = 3 if settings.picks_server else 2
    shape = (*_TRACED_SIZES[:free], *settings.observation_shape[free - 1 :])
    examples, axes = [torch.zeros(shape)], [dict(enumerate(AXES[:free]))]
    if settings.masked:
        choices = 1 + shape[2] if free > 2 else settings.choices
        assert choices is not None
        examples.append(torch.ones(*shape[:2], choices, dtype=torch.bool))
        axes.append(dict(enumerate((*AXES[:2], "choices")[:free])))
    aten = torch.ops.aten
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # they are about the exporter's internals
            program = torch.onnx.export(
                _Acting(network).eval(),
                tuple(examples),
                input_names=INPUTS[: len(examples)],
                output_names=["actions"],
                dynamic_shapes=axes,
                opset_version=op.version,
                custom_translation_table={
                    aten.sort.stable: _stable_sort,
                    aten.searchsorted.Tensor: _count_up_to,
                    aten.cumprod.default: _running_product,
                },
                optimize=False,  # it would simplify a guard such as x + 1e-9 to x
                verbose=False,
            )
    finally:
        logger.setLevel(level)
    assert program is not None
    optimizer.fold_constants(program.model, onnx_shape_inference=True)
    optimizer.remove_unused_nodes(program.model)
    # A layer that is used in several rounds would be stored once for each.
    for each in _MERGING_PASSES:
        each(program.model)
    return program.model_proto


# Operators that the exporter lacks. Each supports only the ways in which our networks use it.


def _stable_sort(values: Any, stable: bool = True, dim: int = -1, descending: bool = False) -> Any:
    """A stable sort by TopK, which ONNX defines to keep equal values in their order."""
    size = op.Gather(op.Shape(values), op.Constant(value_ints=[dim]))
    return op.TopK(values, size, axis=dim, largest=descending)


def _count_up_to(ordered: Any, values: Any, right: bool = False) -> Any:
    """`searchsorted` from the right: a value's rank in both arrays minus its rank in `values`."""
    assert right

    def places(each: Any) -> Any:
        return _stable_sort(_stable_sort(each)[1])[1]

    both = places(op.Concat(ordered, values, axis=-1))
    end, last = op.Shape(both, start=-1), op.Constant(value_ints=[-1])
    return op.Sub(op.Slice(both, op.Shape(ordered, start=-1), end, last), places(values))


def _running_product(values: Any, dim: int) -> Any:
    return op.Exp(op.CumSum(op.Log(values), op.Constant(value_int=dim)))
