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
        _heap_select(keys, count, order, min(needed, count))
        return
    # Counting has hardly a branch to mispredict.
    taken = 0
    for position in range(count):
        key, rank = keys[position], 0
        for other in range(count):
            rank += keys[other] > key
        while (taken >> rank) & 1:  # by an equal key
            rank += 1
        taken |= 1 << rank
        order[rank] = position


@subroutine
def start_ranking(keys: np.ndarray, count: int, order: np.ndarray) -> None:
    """Prepare `next_ranked`, for a caller who does not yet know how many keys it needs."""
    rank_descending(keys, count, order, 0)


@subroutine
def next_ranked(keys: np.ndarray, count: int, order: np.ndarray, rank: int) -> int:
    """Settle order[rank] and return it. Call it for the ranks 0, 1, 2, ... in turn."""
    if count > _SMALL:
        _pop(keys, order[count - 1 :: -1], count - 1 - rank)
    return order[rank]


@subroutine
def _heap_select(keys: np.ndarray, count: int, order: np.ndarray, needed: int) -> None:
    # The heap grows from the end of order[:count], so that its largest come out at the front.
    heap = order[count - 1 :: -1]
    for node in range(count):
        heap[node] = node
    for node in range(count // 2 - 1, -1, -1):
        _sift_down(keys, heap, node, count)
    for size in range(count - 1, count - 1 - needed, -1):
        _pop(keys, heap, size)


@subroutine
def _pop(keys: np.ndarray, heap: np.ndarray, size: int) -> None:
    """Move the largest to heap[size], and leave a heap of `size` nodes before it."""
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
