"""Infer from positions and times alone which column of a table identifies the moving users."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .columns import Key, distinct
from .entries import text_of
from .table import Table

JITTER = 50.0  # m, the position error that a GPS receiver may have
FASTEST = 350.0  # m/s
_MOST_TRACKS = 100_000  # a column with more distinct values is not a candidate
_ENOUGH_CHANGES = 2 * _MOST_TRACKS


class _Split(NamedTuple):
    metres: float  # the distance travelled within tracks, per row
    tracks: float  # the number of tracks, per row
    jump: float  # the mean distance in metres between consecutive rows of different tracks


def labels_in(table: Table, key: Key, most: float = math.inf) -> np.ndarray:
    """Encode a column's values as integers from 0. All are 0 if over `most` entries differ."""
    entries, codes = distinct(table.columns[key].blocks, most)
    if not entries:
        return np.zeros(len(table.row_numbers), np.int32)
    return distinct([np.fromiter(map(_value_of, entries), object)])[1][codes]


def labelled(table: Table, keys: Iterable[Key]) -> Iterator[tuple[Key, np.ndarray]]:
    """Yield the key and the labels of each column that has several values, which repeat."""
    most = min(len(table.row_numbers) // 2, _MOST_TRACKS)
    columns = ((key, labels_in(table, key, most)) for key in keys)
    return ((key, labels) for key, labels in columns if labels.any())


def _value_of(entry: Any) -> Any:
    """An entry's value, equal for its text and its number, since a long column mixes both."""
    text = text_of(entry).casefold()
    for kind in (int, float):
        try:
            return value if not math.isnan(value := kind(text)) else ""
        except (ValueError, OverflowError):
            pass
    return text


def find_user_column(
    columns: Iterable[tuple[Key, np.ndarray]], seconds: np.ndarray, places: np.ndarray, noise: float
) -> Key | None:
    """The column that best splits the rows into tracks, or None if they look like one track.

    The rows are sorted by time. A place is a complex number, in metres. A step of up to `noise`
    metres is not evidence for a split.
    """
    splits = {key: _split_by(labels, seconds, places, noise) for key, labels in columns}
    found = {key: split for key, split in splits.items() if split}
    # A finer split always shortens the distance travelled, so each track has a penalty of one jump.
    jump = max((split.jump for split in found.values()), default=0.0)
    return min(found, key=lambda key: found[key].metres + jump * found[key].tracks, default=None)


def in_order_of(labels: np.ndarray) -> np.ndarray:
    """The indices of a stable sort of these non-negative integers."""
    small = labels.astype(np.min_scalar_type(labels.max()))  # NumPy sorts 16 bits in linear time
    return np.argsort(small, kind="stable")


def _split_by(
    labels: np.ndarray, seconds: np.ndarray, places: np.ndarray, noise: float
) -> _Split | None:
    """Measure the split into one track per label. None if a single track fits the rows as well.

    Consider a row where the label changes. In a single track, it is nearest to the row just before.
    With several tracks, it is nearer to the last row that has its own label.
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

    # A label that stays in one place may name a bus stop, so only a jump is evidence of a user.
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
    return _Split(own_steps.sum() / len(labels), 1 - len(own_steps) / len(labels), mixed.mean())


def _travels(labels: np.ndarray, places: np.ndarray, step: float) -> bool:
    """Whether the sorted labels have several rows each, and move well beyond one step's length."""
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    counts = np.diff(starts, append=len(labels))
    away = np.abs(places - places[starts].repeat(counts)).sum() / (len(labels) - len(starts))
    return bool(away > 1.3 * step and np.median(counts) >= 3)


def column_changing_at(
    columns: Iterable[tuple[Key, np.ndarray]], before: np.ndarray, after: np.ndarray, at: np.ndarray
) -> Key | None:
    """The column that changes in all steps `at`, more often than by chance, or None.

    Of several such columns, it is the one with the fewest changes overall. The steps lead from the
    rows `before` to the rows `after`.
    """
    counts = {}
    for key, labels in columns:
        changes = labels[before] != labels[after]
        share = changes.mean()
        is_no_chance = changes.sum() <= 4 * at.sum() or share ** at.sum() < 0.02
        if changes[at].all() and share <= 0.5 and is_no_chance:
            counts[key] = changes.sum()
    return min(counts, key=counts.__getitem__, default=None)
