"""The numbers of an explanation, which its text and its plots are made from."""

import math
from functools import cached_property

import numpy as np

from ...evaluation import Evaluation, Evaluator
from ...problems import Keyword
from .mistakes import (
    WORST,
    Finding,
    Mistakes,
    choice_shares,
    findings_of,
    frame_losses,
    loss_curve,
    mistakes_by_kind,
)
from .replay import UserRows, replayed


class Analysis:
    """A policy's actions beside its reference's, on the same episodes.

    Attributes:
        evaluation: the policy's results, as `evaluate` gives them.
        reference: the results of the optimum, the plan or the rule that it is compared with.
        actions, reference_actions: the policy's and the reference's, of shape (episodes, steps, K).
    """

    def __init__(
        self,
        evaluator: Evaluator,
        evaluation: Evaluation,
        reference: Evaluation,
        actions: np.ndarray,
    ) -> None:
        assert evaluator.best.actions is not None
        self.evaluation, self.reference = evaluation, reference
        self.config, self.seed = evaluator.config, evaluator.seed
        self.env_seeds = evaluator.env_seeds
        self.actions, self.reference_actions = actions, evaluator.best.actions
        self._advance = evaluator.advance

    @cached_property
    def rows(self) -> UserRows:
        """Each user's fields and bits under the policy, found by replaying the episodes."""
        return replayed(self.config, self.env_seeds, self.actions, self._advance)

    @property
    def is_sequential(self) -> bool:
        """Whether an action affects later frames. No single action is then called a mistake."""
        return not self.config.problem.independent_frames

    @cached_property
    def mistakes_per_frame(self) -> dict[str, float]:
        """The mean number of users with each kind of mistake. Empty on a sequential problem."""
        frames = self.evaluation.frames
        return {name: int(each.made.sum()) / frames for name, each in self.mistakes.items()}

    @property
    def worst_share(self) -> float:
        """The share of the whole loss that is in the worst 5% of the frames. NaN without a loss."""
        if self.is_sequential or not self.losses.any():
            return math.nan
        return float(loss_curve(self.losses)[math.ceil(WORST * self.losses.size) - 1])

    @cached_property
    def findings(self) -> list[Finding]:
        """The ranges in which the mistakes are concentrated, for the most frequent kind first."""
        if self.is_sequential:
            return []
        columns = {name: x for name, x in self.columns.items() if x.min() < x.max()}
        kinds = sorted(self.mistakes, key=self.mistakes_per_frame.__getitem__, reverse=True)
        return [each for kind in kinds for each in findings_of(kind, self.mistakes[kind], columns)]

    @cached_property
    def choice_shares(self) -> dict[str, list[float]]:
        """For each choice, its share of the policy's decisions and of the reference's."""
        actions = self.actions, self.reference_actions
        decisions = self.rows.can_act if self.config.problem.has_masks else ...
        return choice_shares(self.config.action, *(x[decisions].ravel() for x in actions))

    @cached_property
    def losses(self) -> np.ndarray:
        """How much worse than the reference each frame is, of shape (episodes, steps)."""
        return frame_losses(self.evaluation, self.reference)

    @cached_property
    def mistakes(self) -> dict[str, Mistakes]:
        """The policy's mistakes, by kind. There are none on a sequential problem."""
        if self.is_sequential:
            return {}
        actions = self.actions, self.reference_actions
        return mistakes_by_kind(self.config.action, *actions, self.losses)

    @cached_property
    def columns(self) -> dict[str, np.ndarray]:
        """The columns that are searched for ranges with many mistakes.

        They include the user's index, since a neural network may treat one user badly.
        """
        _, step, user = np.ogrid[tuple(map(slice, self.actions.shape))]
        return self.rows.fields | {"user": user, "step": step}

    def unit_of(self, field: str) -> tuple[str, float]:
        """The unit that a column is shown in, and the factor from SI units to that."""
        plain = Keyword(field, None, "", "m" if field == "distance" else "")
        return self.config.problem.base.settable.get(field, plain).shown_unit

    @property
    def reference_words(self) -> str:
        """What a sentence calls the reference."""
        kind, name = self.reference.basis.kind, self.reference.name
        if kind == "optimum" and not self.reference.unproved_frames:
            return "the optimum"
        return "the best schedule found" if kind == "optimum" else name

    @property
    def setting_words(self) -> str:
        """The env and the number of frames, for a heading."""
        config, episodes = self.config, len(self.env_seeds)
        frames = f"{self.evaluation.frames:,} frames in {episodes:,} episodes"
        return f"{config.env_id}, {config.num_users} users: {frames}"
