"""`evaluate` and `compare`."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from .. import baselines
from ..baselines.search import TIME_LIMIT
from ..envs.config import EnvConfig
from ..envs.registry import config_of
from ..model.checks import whole_number
from ..model.frame import Frame
from ..terminal import progress_bar
from .episodes import Record, play, seconds_per_decision
from .metrics import frame_scores, one_shot_metrics, queue_metrics
from .policies import Policy, as_policy, usual_baselines
from .results import Comparison, Evaluation

MAX_SEED = 2**32 - 1
VALIDATION_SEED = MAX_SEED + 1  # for learning curves, so that final scores use other frames
MAX_FRAMES = 20_000_000
DEFAULT_EPISODES = {"rate": 50, "energy": 50, "queue": 200}
# Training seeds its envs with numbers below this one.
_FIRST_ENV_SEED = 2**100


class Evaluator:
    """A fixed set of episodes, with their optimum found once."""

    def __init__(
        self,
        config: EnvConfig,
        episodes: int | None = None,
        seed: int = 0,
        time_limit: float | None = TIME_LIMIT,
    ) -> None:
        episodes = DEFAULT_EPISODES[config.objective] if episodes is None else episodes
        self.config, self._time_limit = config, time_limit
        self.seed = whole_number("seed", seed, 0, VALIDATION_SEED)
        self.episodes = whole_number("episodes", episodes, 1, MAX_FRAMES)
        self.frames = self.episodes * config.episode_length
        if self.frames > MAX_FRAMES:
            raise ValueError(
                f"episodes times episode_length must be at most {MAX_FRAMES:,}, got {self.frames:,}"
            )
        first = _FIRST_ENV_SEED + (self.seed << 32)
        self.env_seeds = range(first, first + self.episodes)
        self._advance: Callable[[int], None] = lambda frames: None

    @cached_property
    def _reference(self) -> tuple[Record, int]:
        """The per-frame optimum's record, and the number of frames without a proof."""
        objective = self.config.objective
        if objective == "rate":
            return self._play(Policy("optimal_rate", baselines.optimal_rate, "frame", True)), 0
        search = baselines.search_energy if objective == "energy" else baselines.search_queue
        searches: list[list[Any]] = []

        def decide(frames: Frame) -> np.ndarray:
            result = search(frames, self._time_limit)
            searches[-1].append((result.bound, result.proved))
            return result.schedule

        record = self._play(Policy("optimum", decide, "frame", True, lambda: searches.append([])))
        bounds, proved = _by_episode(searches)
        if objective == "energy":
            record.values["objective"] = bounds
        return record, int((proved == 0).sum())

    def _play(self, policy: Policy) -> Record:
        return play(policy, self.config, self.env_seeds, self._advance)

    def evaluate(self, policy: Policy, timed: bool = True) -> Evaluation:
        record = self._play(policy)
        reference, unproved = self._reference
        values, best = record.values, reference.values
        if self.config.objective == "queue":
            ratios, reference_ratios = queue_metrics(values), queue_metrics(best)
            worst, infeasible = float(np.percentile(values["cost"], 99)), 0
        else:
            ratios, reference_ratios = one_shot_metrics(values, best), one_shot_metrics(best, best)
            scores = frame_scores(values, best)[best["frame_feasible"]]
            worst = float(np.percentile(scores, 1)) if len(scores) else np.nan
            infeasible = self.frames - len(scores)
        seed = self.env_seeds[0]
        return Evaluation(
            name=policy.name,
            objective=self.config.objective,
            frames=self.frames,
            infeasible_frames=infeasible,
            unproved_frames=unproved,
            worst_percentile=worst,
            seconds_per_decision=(
                seconds_per_decision(policy, self.config, seed, record) if timed else np.nan
            ),
            ratios=ratios,
            reference_ratios=reference_ratios,
        )

    def evaluate_all(self, policies: list[Policy], progress: bool = False) -> list[Evaluation]:
        results = []
        with progress_bar("Scoring", self.frames * (len(policies) + 1), progress) as bar:
            self._advance = bar.advance
            for policy in policies:
                bar.describe(f"Scoring {policy.name}")
                results.append(self.evaluate(policy))
        self._advance = lambda frames: None
        return results


def _by_episode(batches: list[list[Any]]) -> np.ndarray:
    """From (batch, step, quantity, episode) to (quantity, episode, step)."""
    return np.concatenate([np.array(steps) for steps in batches], axis=2).transpose(1, 2, 0)


def evaluate(
    policy: Any,
    env_id: str = "MecRateCell-v0",
    *,
    takes: str = "observation",
    episodes: int | None = None,
    seed: int = 0,
    time_limit: float | None = TIME_LIMIT,
    progress: bool = False,
    **keywords: Any,
) -> Evaluation:
    """Score one policy against the optimum. Further keywords are the env's.

    `policy` is a callable from one observation to an action, an SB3 model, a baseline's name, or,
    with `takes="frame"`, a callable from a `Frame`.
    """
    return compare(
        [policy],
        env_id,
        takes=takes,
        episodes=episodes,
        seed=seed,
        time_limit=time_limit,
        progress=progress,
        **keywords,
    ).results[0]


def compare(
    policies: Mapping[str, Any] | Iterable[Any] | None = None,
    env_id: str = "MecRateCell-v0",
    *,
    takes: str = "observation",
    episodes: int | None = None,
    seed: int = 0,
    time_limit: float | None = TIME_LIMIT,
    progress: bool = False,
    **keywords: Any,
) -> Comparison:
    """`evaluate` for several policies, by default the usual baselines. A mapping names them."""
    config = config_of(env_id, **keywords)
    evaluator = Evaluator(config, episodes, seed, time_limit)
    if isinstance(policies, Mapping):
        adapted = [
            dataclasses.replace(as_policy(policy, config, seed, takes), name=name)
            for name, policy in policies.items()
        ]
    else:
        given = usual_baselines(config) if policies is None else policies
        adapted = [as_policy(policy, config, seed, takes) for policy in given]
    results = evaluator.evaluate_all(adapted, progress)
    return Comparison(env_id, keywords, config.num_users, evaluator.episodes, seed, results)
