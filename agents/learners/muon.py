"""Muon (Jordan and others, 2024): momentum, with each weight matrix's step made orthogonal.

PyTorch's own is newer than the oldest version that we support, and computes in bfloat16, which
most CPUs are slow at.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

_MOMENTUM = 0.95
_QUINTIC = (3.4445, -4.7750, 2.0315)  # the authors' Newton-Schulz coefficients


def orthogonalise(matrices: Tensor) -> Tensor:
    """Matrices (batch, rows, columns) with their singular values brought near 1."""
    if matrices.shape[1] > matrices.shape[2]:
        return orthogonalise(matrices.mT).mT
    result = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    first, third, fifth = _QUINTIC
    for _ in range(5):
        gram = result @ result.mT
        factor = torch.baddbmm(gram, gram, gram, beta=third, alpha=fifth)
        result = torch.baddbmm(result, factor, result, beta=first)
    return result


class Muon(torch.optim.Optimizer):
    """The Muon optimizer, whose steps have about the size of Adam's at the same `lr`.

    A vector of weights is treated as a matrix with a single row.
    """

    def __init__(self, params: Iterable[nn.Parameter], lr: float) -> None:
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        """Move the weights along their gradients."""
        for group in self.param_groups:
            by_shape: dict[torch.Size, list[tuple[Tensor, Tensor]]] = {}
            for weight in group["params"]:
                if weight.grad is not None:
                    state = self.state[weight]
                    if not state:
                        state["momentum"] = torch.zeros_like(weight)
                    ahead = weight.grad.lerp(
                        state["momentum"].lerp_(weight.grad, 1 - _MOMENTUM), _MOMENTUM
                    )
                    by_shape.setdefault(weight.shape, []).append((weight, torch.atleast_2d(ahead)))
            for shape, pairs in by_shape.items():
                steps = orthogonalise(torch.stack([ahead for _, ahead in pairs]))
                size = 0.2 * group["lr"] * max(shape) ** 0.5
                for (weight, _), step in zip(pairs, steps, strict=True):
                    weight.sub_(step.view_as(weight), alpha=size)
