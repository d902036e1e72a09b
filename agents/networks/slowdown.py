"""A server model's slowdown in PyTorch, for the inputs of a network."""

import numpy as np
import torch
from torch import Tensor

from ...model.sharing import INTERFERENCE, LINEAR, ServerModel

_LARGEST_LOG = 40.0  # replaces an infinite slowdown, with which a network cannot compute


class Slowdown:
    """The logarithm of `ServerModel.slowdown` for a batch of frames, also at fractional sizes.

    Args:
        server: the server model that the run trains on.
        degradation: the observed d, with the batch as its first axis.

    Attributes:
        growth: log(1 + d), in the shape of `degradation`.
    """

    def __init__(self, server: ServerModel, degradation: Tensor) -> None:
        self._server, self._degradation = server, degradation
        self.growth = degradation.log1p().float()

    def log(self, others: Tensor) -> Tensor:
        """The logarithm of the slowdown of a VM that runs beside this many others."""
        if self._server.sharing == INTERFERENCE:
            logs = others * aligned(self.growth, others)
        elif self._server.sharing == LINEAR:
            logs = (others * aligned(self._degradation, others)).log1p().float()
        else:
            logs = self._from_table(others.float())
        if self._server.max_vms is None:
            return logs
        return logs.where(others < self._server.max_vms - 0.5, _LARGEST_LOG)

    def of(self, vms: Tensor, largest_log: float = _LARGEST_LOG) -> Tensor:
        """The slowdown of this many VMs."""
        return self.log((vms - 1).clamp(min=0)).clamp(max=largest_log).exp()

    def most_vms(self, largest_log: Tensor) -> Tensor:
        """The most VMs with a log slowdown within `largest_log` (batch, 1), ignoring `max_vms`."""
        if self._server.sharing == INTERFERENCE:
            return (largest_log / self.growth).floor() + 1
        if self._server.sharing == LINEAR:
            return ((largest_log.double().exp() - 1) / self._degradation).floor().float() + 1
        table = self._table()
        past_the_end = (len(table) * (largest_log - table[-1]).exp()).floor()
        within = (table <= largest_log).sum(1, keepdim=True).float()
        return past_the_end.where(largest_log >= table[-1], within)

    def _table(self) -> Tensor:
        return torch.from_numpy(np.log(self._server.table).astype(np.float32))

    def _from_table(self, others: Tensor) -> Tensor:
        table = self._table()
        last = len(table) - 1
        inside = others.clamp(max=last)
        below = inside.floor().long()
        low, high = table[below], table[(below + 1).clamp(max=last)]
        return low + (high - low) * (inside - below) + ((others + 1) / (inside + 1)).log()


def aligned(per_frame: Tensor, other: Tensor) -> Tensor:
    """`per_frame` with trailing axes of length 1, so that it has as many axes as `other`."""
    return per_frame[(..., *[None] * (other.ndim - per_frame.ndim))]
