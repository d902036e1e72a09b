"""The envs that a run over ranges trains on."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..problems import EnvConfig
from .defaults import USUAL_USERS
from .env_keywords import scenarios_in
from .settings import Settings


class EnvDraws:
    """Settings drawn from a run's ranges, around its `config`. They depend on `restart` alone."""

    def __init__(self, settings: Settings, config: EnvConfig) -> None:
        self.ranges, self._config = settings.ranges, config
        self._streams = settings.tuning.streams
        self.restart([0])

    @cached_property
    def scenarios(self) -> Mapping[Any, Any]:
        """Those that the ranges choose among, loaded. Set it where their files are missing."""
        return scenarios_in(self.ranges)

    @property
    def varies(self) -> bool:
        """Whether the run has ranges."""
        return bool(self.ranges)

    def restart(self, seeds: Sequence[int]) -> None:
        """Start a round. Its env seeds follow on from the last of `seeds`."""
        self._rng, self._next_seed = np.random.default_rng(seeds[0]), seeds[-1] + 1

    def config(self, **fixed: Any) -> EnvConfig:
        """A fresh setting, in which the keywords in `fixed` are held."""
        drawn = {name: self.ranges[name].draw(self._rng) for name in sorted(self.ranges)}
        if "scenario" in drawn:
            drawn["scenario"] = self.scenarios[drawn["scenario"]]
        return self._config.replace(**drawn | fixed)

    def seeds(self, count: int) -> range:
        """`count` env seeds that the run has not used."""
        self._next_seed += count
        return range(self._next_seed - count, self._next_seed)

    def streams(self, config: EnvConfig) -> int:
        """How many envs of `config` make an update. Where K varies, more users mean fewer envs."""
        shrink = max(config.num_users / USUAL_USERS, 1) if "num_users" in self.ranges else 1
        return max(round(self._streams / shrink), 1)

    def draw(self, **fixed: Any) -> tuple[EnvConfig, range]:
        """`config`, and a seed for each of its `streams`."""
        config = self.config(**fixed)
        return config, self.seeds(self.streams(config))
