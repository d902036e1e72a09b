"""A fixed set of episodes that policies are scored on."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..baselines.catalogue import baselines_of, main_metric
from ..model.checks import one_of, whole_number
from ..problems import BUILT_IN_PROBLEMS, EnvConfig
from ..problems.metrics import ANY, FAIRNESS, Metric, Values, mean_of
from ..terminal import progress_bar
from .episodes import (
    Advance,
    Record,
    TimeLimit,
    play,
    play_reference,
    seconds_allowed,
    seconds_per_decision,
)
from .eval_mode import eval_mode
from .layers import outline_of
from .policies import Policy
from .policy_results import Evaluation, ScoringBasis
from .reference_checks import beaten_note, gains, not_reproducible_note
from .statistics import INTERVAL_METHODS, STUDENT, Ratio

MAX_SEED = 2**32 - 1
VALIDATION_SEED = MAX_SEED + 1  # for learning curves, so that final scores use other frames
MAX_FRAMES = 20_000_000
# Training seeds its envs with numbers below this one.
_FIRST_ENV_SEED = 2**100


def checked_seed(seed: Any) -> int:
    """Check a user's `seed` for scoring. The seed of the validation frames is not allowed."""
    return whole_number("seed", seed, 0, MAX_SEED)


class Evaluator:
    """A fixed set of episodes, with their reference found once. `evaluate` and `compare` use it.

    Args:
        config: the env's settings.
        episodes: the number of episodes. The default depends on the env's reference.
        seed: selects the episodes.
        time_limit: seconds for each of the reference's searches. None is no limit, and "auto" is
            the reference's default.
        interval_method: how confidence intervals are computed, "t" or "bootstrap".

    Attributes:
        keeps_actions: whether `play` also records the actions of each frame.
    """

    keeps_actions = False

    def __init__(
        self,
        config: EnvConfig,
        episodes: int | None = None,
        seed: int = 0,
        time_limit: TimeLimit = "auto",
        interval_method: str = STUDENT,
    ) -> None:
        self.interval_method = one_of("interval_method", interval_method, INTERVAL_METHODS)
        self.config, self.reference = config, baselines_of(config).reference
        self.time_limit = seconds_allowed(time_limit, config)
        self.seed = whole_number("seed", seed, 0, VALIDATION_SEED)
        episodes = self.reference.episodes if episodes is None else episodes
        self.episodes = whole_number("episodes", episodes, 1, MAX_FRAMES)
        self.frames = self.episodes * config.episode_length
        if self.frames > MAX_FRAMES:
            raise ValueError(
                f"episodes times episode_length must be at most {MAX_FRAMES:,}, got {self.frames:,}"
            )
        first = _FIRST_ENV_SEED + (self.seed << 32)
        self.env_seeds: Sequence[int] = range(first, first + self.episodes)
        self.advance: Advance = lambda frames: None

    @cached_property
    def best(self) -> Record:
        """The record of the reference on these episodes, which is computed on first use."""
        seeds, limit = self.env_seeds, self.time_limit
        reference, keeps = self.reference, self.keeps_actions
        return play_reference(reference, self.config, seeds, limit, self.advance, keeps)

    def use_as_reference(self, rule: Policy) -> None:
        """Measure against this rule in place of the env's reference. Call it before any scoring."""
        self.reference = replace(self.reference, name=rule.name, kind="rule", note="")
        record = self.play(rule, timed=False)
        never = np.zeros(record.values["objective"].shape, np.bool_)
        no_search = {"bound": np.full(never.shape, np.nan), "proved": never, "timed_out": never}
        self.best = replace(record, values=record.values | no_search)

    def evaluate(self, policy: Policy, timed: bool = True) -> Evaluation:
        """Score one policy. Without `timed`, its time per decision is not measured."""
        return self.score(policy, self.play(policy, timed))

    def play(self, policy: Policy, timed: bool = True) -> Record:
        """Play the policy on these episodes, and return the record of what happened.

        The reference is computed only if the policy is the reference itself.
        """
        with ExitStack() as stack:
            notes = stack.enter_context(eval_mode(policy.source)) if policy.runs_users_code else []
            if policy.is_reference:
                record = self.best
                self.advance(self.frames)
            else:
                player = policy.player.play if policy.player else play
                seeds, keeps = self.env_seeds, self.keeps_actions
                record = player(policy, self.config, seeds, self.advance, keeps)
            seconds = record.seconds if timed else math.nan
            if timed and math.isnan(seconds):
                seconds = seconds_per_decision(policy, self.config, self.env_seeds[0])
        return replace(record, seconds=seconds, notes=(*record.notes, *notes))

    def score(self, policy: Policy, record: Record) -> Evaluation:
        """Compute a policy's `Evaluation` from the record that `play` returned."""
        values, ratios = self._measure(record)
        main, best = self._basis.main, self.best.values
        note = self._not_reproducible_note or beaten_note(self.config, self.reference, values, best)
        layers = policy.player.layers if policy.player else []
        kind, objective = self.reference.kind, self.config.problem.objective
        is_exact = kind == "optimum" and (policy.is_oracle or policy.is_reference)
        return Evaluation(
            name=policy.name,
            objective=self.config.objective,
            frames=self.frames,
            infeasible_frames=int((~best.get("frame_feasible", np.True_)).sum()),
            unproved_frames=int(best["timed_out"].sum()),
            worst_percentile=_worst_percentile(main, values, ratios[main.name]),
            seconds_per_decision=record.seconds,
            ratios=ratios,
            reference_ratios=self._reference_ratios,
            yardstick=self._basis,
            values=values,
            cdf_values=record.cdf_values,
            notes=(*policy.notes, *record.notes, *filter(None, [note])),
            wrappers=outline_of([*filter(None, [policy.normaliser]), *layers]),
            weights_version=policy.weights_version,
            own_name=policy.own_name,
            is_baseline=policy.is_baseline,
            is_oracle=is_exact or (kind == "bound" and policy.is_reference),
            is_optimal=is_exact and not gains(objective, best["bound"], values["objective"]).any(),
        )

    def evaluate_all(self, policies: list[Policy], progress: bool = False) -> list[Evaluation]:
        """Score each policy in turn, with a progress bar if asked."""
        results = []
        with progress_bar("Scoring", self.frames * (len(policies) + 1), progress) as bar:
            self.advance = bar.advance
            for policy in policies:
                bar.describe(f"Scoring {policy.name}")
                results.append(self.evaluate(policy))
        self.advance = lambda frames: None
        return results

    def _measure(self, record: Record) -> tuple[Values, dict[str, Ratio]]:
        """The per-frame values and the metrics of a record. An unknown metric is an empty ratio."""
        values, ratios = self._known_metrics(record)
        nothing = Ratio(*np.zeros((2, len(self.env_seeds))))
        for name in (*self.unknown_metrics, FAIRNESS.name):
            ratios.setdefault(name, nothing)
        return values, ratios

    def _known_metrics(self, record: Record) -> tuple[Values, dict[str, Ratio]]:
        problem, best = self.config.problem, self.best.values
        own = {name: each for name, each in record.values.items() if name not in _OF_THE_SEARCH}
        values = own | problem.per_frame(own, best)
        ratios = {name: Ratio(*sums) for name, sums in problem.measure(values, best).items()}
        if record.fairness is not None:
            anyone_served = ~np.isnan(record.fairness)
            fairness = Ratio(np.where(anyone_served, record.fairness, 0.0), anyone_served)
            ratios.setdefault(FAIRNESS.name, fairness)
        return values, ratios

    @cached_property
    def _measured(self) -> set[str]:
        """The names of the metrics that are known."""
        return set(self._known_metrics(self.best)[1])

    @cached_property
    def unknown_metrics(self) -> list[str]:
        """The metrics inherited from a built-in problem that this problem's `judge` does not give.

        Raises:
            ValueError: if the problem declares a metric of its own that is never computed.
        """
        problem = self.config.problem
        missing = [
            each for each in problem.metrics if each.name not in (*self._measured, FAIRNESS.name)
        ]
        for metric in missing:
            if not any(metric in each.metrics for each in BUILT_IN_PROBLEMS):
                raise ValueError(
                    f"The {problem.name} problem declares the metric {metric.name!r}, but nothing "
                    f"gives it. Return it from judge, as in Step.of(objective, {metric.name}=...), "
                    'or from `measure`. The metric of the objective itself is named "objective".'
                )
        return [metric.name for metric in missing]

    @cached_property
    def _reference_ratios(self) -> dict[str, Ratio]:
        return self._measure(self.best)[1]

    @cached_property
    def _not_reproducible_note(self) -> str:
        return not_reproducible_note(self.config, self.reference, self.best.values)

    @cached_property
    def _basis(self) -> ScoringBasis:
        problem, reference, main = self.config.problem, self.reference, main_metric(self.config)
        is_bound, shown = reference.kind == "bound", problem.metrics
        units = {name: Metric(name, name, limits=ANY) for name in self._reference_ratios}
        units |= {each.name: each for each in (FAIRNESS, main, *problem.all_metrics())}
        return ScoringBasis(
            reference=reference.name,
            kind=reference.kind,
            note=reference.note,
            gap=_gap(float(self._reference_ratios["score"].over())) if is_bound else None,
            bound=self._mean_bound(),
            main=main,
            shown=shown if any(each.name == main.name for each in shown) else (*shown, main),
            units=units,
            metric_notes=tuple(self._metric_notes()),
            setting_notes=tuple(problem.setting_notes(self.config, self.frames)),
            interval_method=self.interval_method,
        )

    def _metric_notes(self) -> Iterator[str]:
        """A note on each metric that has no value for any policy."""
        if FAIRNESS.name not in self._measured:
            reason = self.config.problem.why_no_fairness or "judge gives no `bits` for each user"
            yield f"The fairness is left empty, as {reason}."
        if names := self.unknown_metrics:
            yield f"Left empty, as the problem's own judge does not give them: {', '.join(names)}."

    def _mean_bound(self) -> float:
        """The mean objective that no policy can beat, or NaN if none is known.

        With queues, the per-frame optimum is not a bound, since another policy has other backlogs.
        """
        best = self.best.values
        if self.reference.kind not in ("optimum", "bound"):
            return math.nan
        totals, frames = mean_of(best["bound"], best.get("frame_feasible"))
        if self.reference.kind == "bound" and "objective" in self._reference_ratios:
            return float(self._reference_ratios["objective"]._replace(numerators=totals).over())
        return float(Ratio(totals, frames).over())


_OF_THE_SEARCH = ("bound", "proved", "timed_out")


def _gap(score: float) -> float:
    """The optimality gap of the best plan found, which is 1 minus its score.

    The score of a plan that is proved optimal may differ from 1 by rounding, and then gives 0.
    """
    return 0.0 if math.isclose(score, 1, rel_tol=1e-12) else 1 - score


def _worst_percentile(metric: Metric, values: Values, ratio: Ratio) -> float:
    """The value that 99% of frames beat, or 99% of episodes if frames have no such metric."""
    with np.errstate(invalid="ignore", divide="ignore"):
        each = values.get(metric.name, ratio.numerators / ratio.denominators)
    each = each[np.isfinite(each)]
    return float(np.percentile(each, 1 if metric.higher_is_better else 99)) if len(each) else np.nan
