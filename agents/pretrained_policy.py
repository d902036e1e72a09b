"""The policies that ship with the package, and their warnings."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from ..evaluation.policies import Policy
from ..problems import EnvConfig
from ..problems.features import BOUND
from ..scenarios import BUILT_IN
from .env_keywords import resolved
from .saved_policy import SavedPolicy, load_policy
from .shipped import PRETRAINED, OutsideTrainingWarning, shipped_folder

_ROUNDING = 1e-4  # of an observation, relative
_ADVICE = "It may do poorly here. To train it further, pass --init-from pretrained."


class PretrainedPolicy(SavedPolicy):
    """A shipped policy for the problem of `config`. It warns outside the settings it trained on."""

    def __init__(self, config: EnvConfig) -> None:
        loaded = load_policy(shipped_folder(config.objective))
        super().__init__(loaded.network, loaded.settings, PRETRAINED)
        self.choices = config.choices

    def __call__(self, observation: ArrayLike) -> np.ndarray:
        """The action (..., K) for observations that are flat, or have the features last."""
        flat, choices = self._flatten(observation)
        self._warn(self._outside_observed(flat, choices), set())
        return self._act(flat, choices, self._masking_problem())

    def as_policy(self, config: EnvConfig) -> Policy:
        """For `evaluate`, after checking that the env fits and warning if it is unfamiliar."""
        policy, choices = super().as_policy(config), config.choices
        said: set[str] = set()
        self._warn(self._outside_config(config), said)

        def decide(observation: ArrayLike) -> np.ndarray:
            # A scenario may draw d or T, which then shows in the frames alone.
            self._warn(self._outside_observed(np.asarray(observation), choices), said)
            return policy.decide(observation)

        drawn = self.settings.ranges.keys() - resolved(config).keys()
        return dataclasses.replace(policy, decide=decide) if drawn else policy

    def warn_if_unfamiliar(self, config: EnvConfig) -> None:
        """Give an `OutsideTrainingWarning` if the policy never trained on an env like this."""
        self._warn(self._outside_config(config), set())

    def _outside_config(self, config: EnvConfig) -> Iterator[str]:
        if config.problem is not config.problem.base:
            yield f"the built-in {config.objective} objective, and not on your utility"
        names = self._trained("scenario")
        if not any(config.scenario is BUILT_IN.get(str(name)) for name in names):
            kind = "scenarios" if len(names) > 1 else "scenario"
            yield f"the {kind} {' and '.join(map(str, names))}, and this env has another"
        for name, value in resolved(config).items():
            if name != "episode_length" and not isinstance(value, str):
                yield from self._outside(name, value, value)

    def _outside_observed(self, flat: np.ndarray, choices: int) -> Iterator[str]:
        features, keywords = self.settings.features, self.settings.resolved_keywords
        by_server = len(self.settings.observation_shape) > 2
        pairs = flat.reshape(-1, flat.shape[-1] // len(features), len(features))
        num_users = pairs.shape[1] // (choices - 1 if by_server else 1)
        yield from self._outside("num_users", num_users, num_users)
        if by_server:
            yield from self._outside("num_servers", choices - 1, choices - 1)
        for column, (feature, reference) in enumerate(features.items()):
            name = feature.removesuffix("_per_user")
            if reference and name in keywords:
                scale = reference * (1 if name == feature else num_users)
                ends = pairs[:, 0, column].min(), pairs[:, 0, column].max()
                low, high = (scale * 10 ** float(end) if end > -BOUND else 0.0 for end in ends)
                yield from self._outside(name, low, high)

    def _trained(self, name: str) -> tuple[int | float | str, ...]:
        ranges, keywords = self.settings.ranges, self.settings.resolved_keywords
        return ranges[name].ends if name in ranges else (keywords.get(name, math.nan),)

    def _outside(self, name: str, low: float, high: float) -> Iterator[str]:
        ends = [float(end) for end in self._trained(name)]
        least, most = min(ends), max(ends)
        span = f"{name} from {least:g} to {most:g}" if least < most else f"{name} = {most:g}"
        if low < least * (1 - _ROUNDING):
            yield f"{span}, and this env's is lower"
        if high > most * (1 + _ROUNDING):
            yield f"{span}, and this env's is higher"

    def _warn(self, reasons: Iterable[str], said: set[str]) -> None:
        for reason in reasons:
            if reason not in said:
                said.add(reason)
                message = (
                    f"The pretrained {self.settings.objective} policy was trained on {reason}."
                )
                warnings.warn(f"{message} {_ADVICE}", OutsideTrainingWarning, stacklevel=3)
