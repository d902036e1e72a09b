"""Play a user's PyTorch networks in eval mode, and leave them as they were.

In training mode dropout is on, and each forward pass changes the statistics of batch norm.
"""

import dis
import inspect
import math
import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import Any

from .reachable import reachable_from

# The forward hook adds to the time per decision. So it is removed after this many calls, unless it
# has found a network to switch.
_IDLE_CALLS = 1000
_SWITCHED = (
    "Its PyTorch network was in training mode. It was scored in eval mode, in which dropout is off "
    "and batch norm is frozen, and then restored to training mode."
)
_TRACED = (
    "Its PyTorch network was traced or exported in training mode, so it was scored with dropout or "
    "batch norm as in training. Call eval() before you trace it."
)
_FIXED_IN_TRAINING = re.compile(r"dropout[\w.]*\([^()]*True\)|batch_norm[\w.]*\([^()]*True,")
_IMPORTED_LATE = (
    "It first imported PyTorch during scoring, which is too late to seed PyTorch or to put a "
    "network in eval mode. Import torch at the top of the file."
)


@contextmanager
def eval_mode(policy: Any) -> Iterator[list[str]]:
    """A context in which the PyTorch networks of `policy` are in eval mode.

    Networks are found in two ways: among the objects that `policy` refers to, and by a forward
    hook. Both are needed: a hook does not see `network.act(x)`, and a network may be made on first
    use. The context yields a list, which contains the notes for the results once the block has
    ended.
    """
    notes: list[str] = []
    if (torch := sys.modules.get("torch")) is None:
        yield notes
        if sys.modules.get("torch"):
            notes.append(_IMPORTED_LATE)
        return
    networks = _Networks(torch)
    try:
        for network in reachable_from(policy, torch.nn.Module):
            networks.switch(network)
        yield notes
    finally:
        networks.restore()
    notes += sorted(networks.notes)


class _Networks:
    """The PyTorch modules found so far, with their original modes and buffers.

    It sets the attribute `training` directly. `eval()` would call the module's `train` method,
    which an agent often overrides with its learning step.
    """

    def __init__(self, torch: Any) -> None:
        self._torch, self._thread = torch, threading.get_ident()
        self._modes: dict[int, tuple[Any, bool]] = {}
        self._buffers: list[tuple[Any, str, Any, Any]] = []
        self.notes: set[str] = set()
        self._idle_calls_left = float(_IDLE_CALLS)
        self._hook = torch.nn.modules.module.register_module_forward_pre_hook(self._before_call)

    def _before_call(self, module: Any, inputs: Any) -> None:
        """The global forward pre-hook. It ignores other threads, since they may be training."""
        if self._torch.compiler.is_compiling() or threading.get_ident() != self._thread:
            return
        if getattr(module, "training", False) or id(module) not in self._modes:
            self.switch(module)
            self._idle_calls_left = math.inf
        self._idle_calls_left -= 1
        if not self._idle_calls_left:
            self._hook.remove()

    def switch(self, network: Any) -> None:
        """Put a module and its submodules in eval mode."""
        modules = list(network.modules())
        # Save all modes before changing any: a compiled module shares its mode with the original.
        for module in modules:
            if id(module) not in self._modes:
                self._remember(module)
        for module in modules:
            if getattr(module, "training", False):  # a frozen TorchScript has no mode
                module.training = False
                if self._depends_on_mode(module):
                    self.notes.add(_SWITCHED)

    def _remember(self, module: Any) -> None:
        self._modes[id(module)] = module, getattr(module, "training", False)
        for name, buffer in module.named_buffers(recurse=False):
            if not self._torch.nn.parameter.is_lazy(buffer):
                self._buffers.append((module, name, buffer, buffer.detach().clone()))
        if _FIXED_IN_TRAINING.search(self._graph_code(module)):
            self.notes.add(_TRACED)

    def restore(self) -> None:
        """Give each module its mode and its buffers back."""
        self._hook.remove()
        for module, was_training in reversed(self._modes.values()):  # some share one mode
            if hasattr(module, "training"):
                module.training = was_training
        for module, name, buffer, values in self._buffers:
            setattr(module, name, buffer)
            # Writing to a buffer would make a backward pass that is still to come fail.
            is_plain = buffer.layout == self._torch.strided and not buffer.is_meta
            if is_plain and not buffer.equal(values):
                buffer.data = values

    def _graph_code(self, module: Any) -> str:
        """The code of a scripted, traced or exported module. Empty for any other."""
        if isinstance(module, self._torch.jit.ScriptModule | self._torch.fx.GraphModule):
            with suppress(AttributeError, RuntimeError):  # it has no `forward`
                return module.code
        return ""

    def _depends_on_mode(self, module: Any) -> bool:
        """Whether the module behaves differently in training mode. A plain MLP does not."""
        if code := self._graph_code(module):
            return "training" in code
        if isinstance(module, self._torch.nn.RNNBase):
            return module.dropout > 0
        own = (cls for cls in type(module).__mro__ if cls is not self._torch.nn.Module)
        return any(map(_reads_training, own))


@lru_cache(256)
def _reads_training(cls: type) -> bool:
    """Whether a method that this class defines reads an attribute `training`."""
    methods = (inspect.unwrap(each) for each in vars(cls).values() if inspect.isfunction(each))
    steps = (x for each in methods if inspect.isfunction(each) for x in dis.get_instructions(each))
    return any(step.opname == "LOAD_ATTR" and step.argval == "training" for step in steps)
