"""A measurement beside its peer and its target."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

from mec_gym.tables import duration

Unit = Callable[[float], str]


class Row(NamedTuple):
    what: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    met: str = ""


def at_least(what: str, ours: float, peer: float, target: float) -> Row:
    ratio, met = peer / ours, "yes" if peer / ours >= target else "NO"
    shown = f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.2f}"
    return Row(what, duration(ours), duration(peer), shown, f">= {round(target, 2):,}", met)


def at_most(what: str, ours: float, peer: float, target: float, unit: Unit = duration) -> Row:
    met = "yes" if ours / peer <= target else "NO"
    return Row(what, unit(ours), unit(peer), f"{ours / peer:.2f}", f"<= {target:g}", met)


def beside(what: str, ours: float, peer: float) -> Row:
    return Row(what, duration(ours), duration(peer), f"{peer / ours:.2f}")


def growth(
    what: str, sizes: Sequence[int], values: list[float], unit: Unit = duration
) -> list[Row]:
    return [
        at_most(f"{what} = {size:,} / a tenth of that", after, before, 15, unit)
        for size, (before, after) in zip(sizes[1:], pairwise(values), strict=True)
    ]


def mebibytes(size: float) -> str:
    return f"{size / 2**20:.1f} MiB"
