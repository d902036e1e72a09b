"""A wrapper that scores each step against the optimum."""

from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from .. import baselines
from ..baselines.search import TIME_LIMIT
from ..model.allocation import allocate_rate
from .metrics import share_of_optimum


class OptimumInfo(gym.Wrapper, RecordConstructorArgs):
    """Adds `optimum`, `optimal_schedule`, `optimum_proved` and `score` to each step's `info`.

    If `optimum_proved` is False, `optimum` is a bound and the schedule is the best one found. On
    the queue env the optimum is the frame's own: the most weighted bits served.
    """

    def __init__(self, env: gym.Env, time_limit: float | None = TIME_LIMIT) -> None:
        RecordConstructorArgs.__init__(self, time_limit=time_limit)
        gym.Wrapper.__init__(self, env)
        self._time_limit = time_limit

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        frame, objective = self.get_wrapper_attr("frame"), self.get_wrapper_attr("objective")
        observation, reward, terminated, truncated, info = self.env.step(action)
        if objective == "rate":
            schedule = baselines.optimal_rate(frame)
            optimum, proved = allocate_rate(frame, schedule).objective, True
        else:
            search = baselines.search_energy if objective == "energy" else baselines.search_queue
            result = search(frame, self._time_limit)
            schedule, optimum, proved = result.schedule, result.bound, result.proved
        score = float(share_of_optimum(info["objective"], optimum))
        found = {"optimum": optimum, "optimal_schedule": schedule, "optimum_proved": proved}
        return observation, reward, terminated, truncated, info | found | {"score": score}
