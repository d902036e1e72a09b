"""Sorting for kernels. Numba's own sorts allocate, which costs more than sorting ten users."""

import numpy as np

from .compiled import inner_kernel, subroutine

_SMALL = 24


@inner_kernel
def rank_descending(keys: np.ndarray, count: int, order: np.ndarray, needed: int) -> None:
    """Put the positions of the `needed` largest of keys[:count] first in `order`, largest first.

    Equal keys keep their order. No key may be NaN.
    """
    if count > _SMALL:
        for position in range(count):
            order[position] = position
        sort_positions(keys, order[:count], min(needed, count))
        return
    # For few keys, count the larger ones to get each rank. That has few branches to mispredict.
    taken = 0
    for position in range(count):
        key, rank = keys[position], 0
        for other in range(count):
            rank += keys[other] > key
        while (taken >> rank) & 1:  # an equal key already has this rank
            rank += 1
        taken |= 1 << rank
        order[rank] = position


@subroutine
def sort_positions(keys: np.ndarray, positions: np.ndarray, needed: int) -> None:
    """Move the `needed` of these positions with the largest keys to the front, largest first."""
    # The heap grows from the end, so that its largest come out at the front.
    heap, count = positions[::-1], len(positions)
    for node in range(count // 2 - 1, -1, -1):
        _sift_down(keys, heap, node, count)
    for size in range(count - 1, count - 1 - needed, -1):
        heap[0], heap[size] = heap[size], heap[0]
        _sift_down(keys, heap, 0, size)


@subroutine
def _sift_down(keys: np.ndarray, heap: np.ndarray, node: int, size: int) -> None:
    while 2 * node + 1 < size:
        child = 2 * node + 1
        if child + 1 < size:
            child += _precedes(keys, heap[child + 1], heap[child])
        if not _precedes(keys, heap[child], heap[node]):
            return
        heap[node], heap[child] = heap[child], heap[node]
        node = child


@subroutine
def _precedes(keys: np.ndarray, first: int, second: int) -> bool:
    return (keys[first] > keys[second]) | ((keys[first] == keys[second]) & (first < second))
