"""A wrapper that scores each step against the optimum."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from ..baselines.catalogue import baselines_of
from ..baselines.search import TIME_LIMIT
from .policy_results import ScoringNote
from .reference_checks import false_optimum_note, gains


class OptimumInfo(gym.Wrapper, RecordConstructorArgs):
    """Adds `optimum`, `optimal_schedule`, `optimum_proved` and `score` to each step's `info`.

    If `optimum_proved` is False, `optimum` is a bound and the schedule is the best one found. On
    the queue env the optimum is that of the single frame: the most weighted bits that can be
    served. With a `utility` it adds `regret` too, and `score` is None unless the optimum is
    positive.

    Args:
        env: any env with an optimum per frame, so not a network env or a task env.
        time_limit: seconds for the search on each frame, or None for no limit.
    """

    def __init__(self, env: gym.Env, time_limit: float | None = TIME_LIMIT) -> None:
        RecordConstructorArgs.__init__(self, time_limit=time_limit)
        gym.Wrapper.__init__(self, env)
        self._time_limit = time_limit
        self._take_settings()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the env. `info` has the same keys as after a step, with zeros as values."""
        observation, info = self.env.reset(seed=seed, options=options)
        self._take_settings()
        nobody = np.zeros(self._config.num_users, np.bool_)
        return observation, info | self._entries(0.0, 0.0, nobody, False) | {"score": 0.0}

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        """Step the env, and add the optimum of the frame that was acted on to `info`."""
        frame = self.get_wrapper_attr("frame")
        observation, reward, terminated, truncated, info = self.env.step(action)
        found = self._reference.search(frame, self._time_limit)
        earned, bound = np.array([info["objective"]]), np.array([found.bound])
        if gains(self._config.problem.objective, earned, bound).any():
            note = false_optimum_note(self._reference)
            warnings.warn(f"The agent: {note}", ScoringNote, stacklevel=2)
        entries = self._entries(info["objective"], found.bound, found.schedule, found.proved)
        return observation, reward, terminated, truncated, info | entries

    def _take_settings(self) -> None:
        self._config = self.get_wrapper_attr("config")
        reference = baselines_of(self._config).reference
        if "optimum" not in reference.kind:
            raise ValueError(
                "OptimumInfo needs an optimum for each frame, and this env has none. "
                f"mec_gym.evaluate scores whole episodes, against {reference.name}."
            )
        self._reference = reference

    def _entries(
        self, objective: float, optimum: float, schedule: np.ndarray, proved: bool
    ) -> dict[str, Any]:
        standing = self._config.problem.standing(np.float64(objective), np.float64(optimum))
        found = {"optimum": optimum, "optimal_schedule": schedule, "optimum_proved": proved}
        return found | {name: None if np.isnan(x) else float(x) for name, x in standing.items()}
