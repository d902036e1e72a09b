"""Compare a policy's actions with a reference's: its losses, its mistakes, and where they are."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ...evaluation import Evaluation
from ...problems import ActionKind, Servers, YesOrNo

EXTRA, MISSED, OTHER_CHOICE = "extra", "missed", "other choice"
TOO_LARGE, TOO_SMALL = "share too large", "share too small"
SHARE_TOLERANCE = 0.05  # offloading ratios that differ by at most this count as equal
WORST = 0.05  # the share of the frames that count as the worst ones
_ROUNDING = 1e-9
_SAMPLE = 4000  # the most mistakes, and the most other users, that are sampled to find a range
# Kuiper's statistic, times the square root of the effective sample size, exceeds this by chance
# about once in 1,000 times.
_CRITICAL_VALUE = 2.3
_LEAST_SEPARATION = 0.2
_MOST_FINDINGS = 2  # for one kind of mistake
_LEAST_SHARE_LEFT = 0.1  # of the mistakes, for a second search
_OWN_RULE = 0.9  # a range that also contains this share of the right decisions is the policy's rule
_OPEN_END = 0.01  # with less than this share of the users beyond an end, a range is open there
_SHARE_BINS, _MOST_UNSEEN_CHOICES = 4, 20


class Finding(NamedTuple):
    """A range of one field in which the mistakes of one kind are concentrated.

    Attributes:
        mistake: the kind, such as "extra" or "missed".
        field: the name of a column of `Explanation.users`.
        low, high: the ends of the range in SI units, both included. An open end is infinite.
        share_of_mistakes: the share of those mistakes that lie in the range.
        share_of_others: the share of the other users that lie in the range. These are the users
            for whom the policy could have made that mistake, and did not.
        is_overlooked: if true, the others are instead the users for whom the policy rightly makes
            the same decision. The field is then one that the policy should take into account.
    """

    mistake: str
    field: str
    low: float
    high: float
    share_of_mistakes: float
    share_of_others: float
    is_overlooked: bool = False


class Mistakes(NamedTuple):
    """Masks (episodes, steps, K) for one kind of mistake.

    Attributes:
        made: where the policy made it.
        possible: where it could have been made, given the reference's action.
        same_decision: where the policy rightly made the same decision. None if that cannot be said.
    """

    made: np.ndarray
    possible: np.ndarray
    same_decision: np.ndarray | None


def frame_losses(result: Evaluation, reference: Evaluation) -> np.ndarray:
    """How much worse than the reference each frame is, (episodes, steps). It is never negative.

    It is in the main metric if that has a value per frame, and otherwise in the objective.
    """
    metric = result.basis.main
    if metric.name not in result.values or math.isnan(result.ratios[metric.name].over()):
        metric = result.basis.units["objective"]
    ours, theirs = result.values[metric.name], reference.values[metric.name]
    with np.errstate(invalid="ignore"):
        losses = theirs - ours if metric.higher_is_better else ours - theirs
        same = np.isclose(result.values["objective"], reference.values["objective"], _ROUNDING, 0)
    return np.where((losses > 0) & ~same, losses, 0.0)


def loss_curve(losses: np.ndarray) -> np.ndarray:
    """The share of the whole loss in the worst 1, 2, 3, ... frames. There must be a loss."""
    ordered = np.sort(losses, axis=None)[::-1]
    if np.isinf(ordered[0]):  # if some actions are infeasible, only their losses count
        ordered = np.isinf(ordered)
    return ordered.cumsum() / ordered.sum()


def mistakes_by_kind(
    kind: ActionKind, actions: np.ndarray, reference: np.ndarray, losses: np.ndarray
) -> dict[str, Mistakes]:
    """The masks of each kind of mistake, by the kind's name.

    An action that differs from the reference's is a mistake only in a frame that has a loss.
    """
    acts, should_act = actions != 0, reference != 0
    both = acts & should_act
    masks = {EXTRA: (acts, ~should_act), MISSED: (~acts, should_act)}
    if kind.choices is None:
        masks[TOO_LARGE] = actions > reference + SHARE_TOLERANCE, both
        masks[TOO_SMALL] = actions < reference - SHARE_TOLERANCE, both
    elif kind.choices > 2:
        masks[OTHER_CHOICE] = actions != reference, both
    has_loss, same_decision = losses[..., None] > 0, {EXTRA: both, MISSED: ~acts & ~should_act}
    return {
        name: Mistakes(differs & possible & has_loss, possible, same_decision.get(name))
        for name, (differs, possible) in masks.items()
    }


def findings_of(name: str, mistakes: Mistakes, columns: Mapping[str, np.ndarray]) -> list[Finding]:
    """Find the range of a field that best separates the mistakes from the other users.

    A second range is then searched for among the mistakes outside the first. If the first range
    only repeats the policy's own rule, the field that the policy overlooks is added.
    """
    made, others, same_decision = (
        mistakes.made,
        mistakes.possible & ~mistakes.made,
        mistakes.same_decision,
    )

    def finding(field: str, low: float, high: float, compared: np.ndarray) -> Finding:
        inside = _inside(columns[field], low, high)
        shares = [float((each & inside).sum() / each.sum()) for each in (made, compared)]
        return Finding(name, field, low, high, shares[0], shares[1], compared is same_decision)

    left, others_left, findings = made, others, list[Finding]()
    while len(findings) < _MOST_FINDINGS and left.sum() > _LEAST_SHARE_LEFT * made.sum():
        if (best := max(_ranges(left, others_left, columns), default=None)) is None:
            break
        _, field, low, high = best
        found = finding(field, low, high, others)
        if findings and not _adds_to(findings[0], found):
            break
        findings.append(found)
        outside = ~_inside(columns[field], low, high)
        left, others_left = left & outside, others_left & outside
    if findings and same_decision is not None and same_decision.any():
        first = findings[0]
        is_own_rule = (
            finding(first.field, first.low, first.high, same_decision).share_of_others > _OWN_RULE
        )
        if is_own_rule and (best := max(_ranges(made, same_decision, columns), default=None)):
            findings.append(finding(*best[1:], same_decision))
    return findings


def _adds_to(first: Finding, second: Finding) -> bool:
    """Whether the second range stands out among all users too, and does not overlap the first."""
    overlaps = first.field == second.field and second.low <= first.high and first.low <= second.high
    return not overlaps and second.share_of_mistakes >= 1.5 * second.share_of_others


def _inside(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (low <= values) & (values <= high)


def _ranges(
    made: np.ndarray, others: np.ndarray, columns: Mapping[str, np.ndarray]
) -> Iterator[tuple[float, str, float, float]]:
    """For each field that separates the two significantly: the statistic, name and range."""
    if not others.any():
        return
    rng = np.random.default_rng(0)
    samples = [_sample_of(mask, rng) for mask in (made, others)]
    significant = _CRITICAL_VALUE * math.sqrt(sum(1 / len(sample[0]) for sample in samples))
    for field, column in columns.items():
        values = np.broadcast_to(column, made.shape)
        wrong, right = (np.sort(values[sample]) for sample in samples)
        separation, first, last = _best_range(wrong, right)
        if separation >= max(significant, _LEAST_SEPARATION):
            # The sample may lack the outermost mistakes.
            low = wrong[first] if first else values[made].min()
            high = wrong[last] if last < len(wrong) - 1 else values[made].max()
            is_open_below = max(np.mean(wrong < low), np.mean(right < low)) < _OPEN_END
            is_open_above = max(np.mean(wrong > high), np.mean(right > high)) < _OPEN_END
            low, high = -math.inf if is_open_below else low, math.inf if is_open_above else high
            yield separation, field, float(low), float(high)


def _sample_of(mask: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """The indices of at most `_SAMPLE` of its true entries."""
    flat = np.flatnonzero(mask)
    if len(flat) > _SAMPLE:
        flat = rng.choice(flat, _SAMPLE, replace=False, shuffle=False)
    return np.unravel_index(flat, mask.shape)


def _best_range(wrong: np.ndarray, right: np.ndarray) -> tuple[float, int, int]:
    """Kuiper's statistic of two sorted samples, and the indices in `wrong` of the range behind it.

    That is the largest share of `wrong` minus the share of `right` that any range contains.
    """
    # Among equal values the best start is the first, and the best end the last.
    ranks = np.arange(len(wrong) + 1) / len(wrong)
    below = ranks[:-1] - np.searchsorted(right, wrong, "left") / len(right)
    up_to = ranks[1:] - np.searchsorted(right, wrong, "right") / len(right)
    gains = up_to - np.minimum.accumulate(below)
    last = int(gains.argmax())
    return float(gains[last]), int(below[: last + 1].argmin()), last


def choice_shares(kind: ActionKind, *decisions: np.ndarray) -> dict[str, list[float]]:
    """By the name of each choice, its share in each of these flat arrays of actions."""
    if kind.choices is None:
        decisions = tuple(np.ceil(each * _SHARE_BINS) for each in decisions)
    usual = range(_SHARE_BINS + 1 if kind.choices is None else kind.choices)
    counts = [
        dict(zip(*np.unique(x.astype(int), return_counts=True), strict=True)) for x in decisions
    ]
    return {
        _choice_name(kind, choice): [
            int(count.get(choice, 0)) / max(len(each), 1)
            for count, each in zip(counts, decisions, strict=True)
        ]
        for choice in sorted({*usual[:_MOST_UNSEEN_CHOICES]}.union(*counts))
    }


def _choice_name(kind: ActionKind, choice: int) -> str:
    if kind.choices is None and choice:
        return f"{(choice - 1) / _SHARE_BINS:g} to {choice / _SHARE_BINS:g}"
    if isinstance(kind, Servers):
        return f"server {choice}" if choice else "no server"
    if isinstance(kind, YesOrNo):
        return "scheduled" if choice else "not scheduled"
    return str(choice)
