"""Tell from the positions and the times alone which column of a table names the movers."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .cells import text_of
from .columns import Key, distinct
from .table import Table

JITTER = 50.0  # m, by which a receiver may be off
FASTEST = 350.0  # m/s
_MOST_MOVERS = 100_000  # in a column that nobody has named
_ENOUGH_CHANGES = 2 * _MOST_MOVERS


class _Parting(NamedTuple):
    metres: float  # travelled, per row
    movers: float  # per row
    leap: float  # the mean metres between two rows of different movers


def labels_in(table: Table, key: Key, most: float = math.inf) -> np.ndarray:
    """A number from 0 for each row's value in a column. All are 0 if over `most` cells differ."""
    cells, codes = distinct(table.columns[key].blocks, most)
    if not cells:
        return np.zeros(len(table.row_numbers), np.int32)
    return distinct([np.fromiter(map(_value_of, cells), object)])[1][codes]


def labelled(table: Table, keys: Iterable[Key]) -> Iterator[tuple[Key, np.ndarray]]:
    """Those of these columns whose values differ and repeat, each with its labels."""
    most = min(len(table.row_numbers) // 2, _MOST_MOVERS)
    columns = ((key, labels_in(table, key, most)) for key in keys)
    return ((key, labels) for key, labels in columns if labels.any())


def _value_of(cell: Any) -> Any:
    """The same for a cell as text and as a number, since a long column comes in both."""
    text = text_of(cell).casefold()
    for kind in (int, float):
        try:
            return value if not math.isnan(value := kind(text)) else ""
        except (ValueError, OverflowError):
            pass
    return text


def column_of_movers(
    columns: Iterable[tuple[Key, np.ndarray]], seconds: np.ndarray, places: np.ndarray, noise: float
) -> Key | None:
    """The one of `columns` that best parts the rows into movers, if they are more than one.

    The rows are in the order of time. A place is a complex number, in metres. A step of up to
    `noise` metres shows nothing.
    """
    partings = {key: _parted(labels, seconds, places, noise) for key, labels in columns}
    found = {key: parting for key, parting in partings.items() if parting}
    # Finer parts are shorter, so each one has to save a leap.
    leap = max((parting.leap for parting in found.values()), default=0.0)
    return min(found, key=lambda key: found[key].metres + leap * found[key].movers, default=None)


def in_order_of(labels: np.ndarray) -> np.ndarray:
    """The indices that sort these whole numbers, with equal ones left in their order."""
    small = labels.astype(np.min_scalar_type(labels.max()))  # NumPy sorts 16 bits in linear time
    return np.argsort(small, kind="stable")


def _parted(
    labels: np.ndarray, seconds: np.ndarray, places: np.ndarray, noise: float
) -> _Parting | None:
    """What comes of taking each label for a mover. None if one mover explains as much.

    Where the label changes, a single mover is nearest to the row just before. One of several
    movers is nearer to its own last row.
    """
    changes = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    if len(changes) > _ENOUGH_CHANGES:
        changes, end = changes[:_ENOUGH_CHANGES], changes[_ENOUGH_CHANGES]
        labels, seconds, places = labels[:end], seconds[:end], places[:end]
    order = in_order_of(labels)
    own_labels, own_places = labels[order], places[order]
    own_steps = np.abs(np.diff(own_places))
    follows, own_times = np.diff(own_labels) == 0, np.diff(seconds[order])
    if not len(changes) or not follows.any():
        return None
    own = np.full(len(labels), np.nan)
    own[order[1:]] = np.where(follows, own_steps, np.nan)
    own, own_steps, own_times = own[changes], own_steps[follows], own_times[follows]
    mixed, elapsed = np.abs(places[changes] - places[changes - 1]), np.diff(seconds)[changes - 1]

    # A label that stays in one place may be the name of a stop, so only a jump speaks for it.
    if _travels(own_labels, own_places, own_steps.mean()) and own_times.any():
        some = np.flatnonzero(own_times)[:: len(own_times) // 50_000 + 1]
        step, speed = np.quantile([own_steps[some], own_steps[some] / own_times[some]], 0.99, 1)
        own = np.where(np.isnan(own), np.minimum(mixed, min(step, JITTER) + speed * elapsed), own)
    else:
        own = np.fmax(own, np.minimum(mixed, JITTER + FASTEST * elapsed))
    saved = np.where(mixed > noise, mixed, np.minimum(mixed, own)) - own
    beyond_chance = max(4 * np.linalg.norm(saved), mixed.sum() / 10)
    beyond_a_glitch = max(own_steps.max(), mixed.sum() / 2)
    if saved.sum() <= min(beyond_chance, beyond_a_glitch):
        return None
    return _Parting(own_steps.sum() / len(labels), 1 - len(own_steps) / len(labels), mixed.mean())


def _travels(labels: np.ndarray, places: np.ndarray, step: float) -> bool:
    """Whether labels, which are sorted, have several rows and get well over a step away."""
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    counts = np.diff(starts, append=len(labels))
    away = np.abs(places - places[starts].repeat(counts)).sum() / (len(labels) - len(starts))
    return bool(away > 1.3 * step and np.median(counts) >= 3)


def column_changing_at(
    columns: Iterable[tuple[Key, np.ndarray]], before: np.ndarray, after: np.ndarray, at: np.ndarray
) -> Key | None:
    """The one of `columns` that changes in all steps `at`, beyond chance, and least often else.

    The steps lead from the rows `before` to the rows `after`.
    """
    counts = {}
    for key, labels in columns:
        changes = labels[before] != labels[after]
        share = changes.mean()
        is_no_chance = changes.sum() <= 4 * at.sum() or share ** at.sum() < 0.02
        if changes[at].all() and share <= 0.5 and is_no_chance:
            counts[key] = changes.sum()
    return min(counts, key=counts.__getitem__, default=None)
