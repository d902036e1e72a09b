"""A trained network as a policy, either from a user's run or pretrained."""

import dataclasses
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..evaluation.policies import Policy
from ..extras import has_extra, require_extra
from ..model.frame import Frame
from ..model.sharing import ServerModel
from ..problems import BUILT_IN_NAMED, PROBLEMS, EnvConfig, Problem, ancestors_of, is_built_in
from ..problems.base import masks_of
from ..scenarios import BUILT_IN
from .graph import Graph, UnusableGraphError
from .recipes import AGENT_NAMED
from .runs.folder import GRAPH, RunFolder
from .runs.stored_settings import Settings, resolved
from .runs.trained_weights import OutsideTrainingWarning, pretrained_problem, shipped_weights
from .trimming import trimmed

if TYPE_CHECKING:
    from .networks import Network

_ROUNDING = 1e-4  # the relative rounding error of an observation
_ADVICE = "It may do poorly here. To fine-tune it, pass --init-from pretrained."


class SavedPolicy:
    """A callable from an observation, or a batch of them, to the most likely allowed action.

    Args:
        source: a network, or the folder of a finished run. If the folder has an ONNX graph, the
            graph computes the actions.

    Attributes:
        settings: the settings of the run that trained it.
        name: its name in tables.
        choices: the number of actions of one user. A flat observation does not show the number of
            servers, so for another number set this to M + 1, or pass shape (K, M, features).
            It is None for a policy that picks offloading ratios.
    """

    def __init__(self, source: "Network | RunFolder", settings: Settings, name: str) -> None:
        self.settings, self.name, self.choices = settings, name, settings.choices
        self._usual_users = settings.num_users  # if 1, the shape (n, features) is a batch
        self._own_server = self._usual_server = settings.server_model
        self._decider = _decider_in(source, settings) if isinstance(source, RunFolder) else source

    @property
    def network(self) -> "Network":
        """The PyTorch module. Whoever reads it may change it, so from then on it decides."""
        if isinstance(self._decider, Graph):
            self._decider = _network_in(self._decider.folder, self.settings)
        return self._decider

    @network.setter
    def network(self, network: "Network") -> None:
        """The PyTorch module, which replaces the ONNX graph once it is read, as you may edit it."""
        self._decider = network

    def __call__(self, observation: ArrayLike) -> np.ndarray:
        """The action (..., K) for observations that are flat, or have the features last."""
        return self._act(self._shaped(observation), self._masking_problem(), self._usual_server)

    def best_of_candidates(self, frame: Frame, config: EnvConfig | None = None) -> np.ndarray:
        """The best of DROO's K candidate schedules on `config`, by default the run's env."""
        config = config or self.settings.env_config()
        problem, users = config.problem, frame.num_users
        self._refuse(self.settings.misfit(config, (users, len(problem.features))))
        seen = problem.observe_frame(frame, config).reshape(-1, users, len(problem.features))
        from .learners.droo import candidates_of

        allowed = masks_of(self._masking_problem(problem), seen)
        candidates, rows = candidates_of(self.network, seen, allowed), np.arange(len(seen))
        rewards = problem.try_on(config, frame.take(rows), candidates).reward
        return candidates[rows, rewards.reshape(len(rows), -1).argmax(axis=1)].reshape(frame.shape)

    def fits(self, config: EnvConfig) -> bool:
        """Whether the policy can run on this env."""
        return not self._misfit(config)

    def _misfit(self, config: EnvConfig) -> str:
        return self.settings.misfit(config)

    def as_policy(self, config: EnvConfig) -> Policy:
        """Wrap the network as a `Policy` for `evaluate`, after checking that the env fits."""
        self._refuse(self._misfit(config))
        problem = self._masking_problem(config.problem)
        shape = config.problem.observation_shape(config)

        def decide(observation: ArrayLike) -> np.ndarray:
            flat = np.array(observation, np.float32)
            return self._act(flat.reshape(*flat.shape[:-1], *shape), problem, config.server)

        def start_episodes() -> None:
            if isinstance(self._decider, Graph):
                self._decider.expect(shape)

        return Policy(self.name, decide, batched=True, start_episodes=start_episodes)

    def as_policies(self, config: EnvConfig) -> list[Policy]:
        """A `Policy` for each scoring mode, which is `as_policy` and DROO's best of candidates."""
        return [self.in_mode(mode, config) for mode in AGENT_NAMED[self.settings.agent].modes]

    def in_mode(self, mode: str, config: EnvConfig) -> Policy:
        """The `Policy` of `as_policies` whose name has the suffix `mode`."""
        policy = self.as_policy(config)
        decide = partial(self.best_of_candidates, config=config)
        return Policy(self.name + mode, decide, "frame") if mode else policy

    def _shaped(self, observation: ArrayLike) -> np.ndarray:
        """Checked observations, of shape (..., K, features) or (..., K, M, features)."""
        array, settings, choices = np.array(observation, np.float32), self.settings, self.choices
        shape, per_user = array.shape, settings.observation_shape[1:]
        is_whole = 1 < len(per_user) < array.ndim and shape[-1] == per_user[-1]
        if settings.picks_server and choices:  # one of the choices is to use no server
            per_user = (shape[-2] if is_whole else choices - 1, per_user[-1])
            choices = 1 + per_user[0]
        width = math.prod(per_user)
        has_user_axis = array.ndim > 1 and shape[-1] in (width, per_user[-1])
        if has_user_axis and array.size and (is_whole or self._usual_users > 1):
            array = array.reshape(*shape[: -1 - (len(per_user) if is_whole else 1)], -1)
        if not array.ndim or not array.size or array.shape[-1] % width:
            raise ValueError(
                f"{self.name} was trained for the {settings.objective} objective, with "
                f"{width} features per user, but the observation has shape {shape}"
            )
        if not np.isfinite(array).all():
            raise ValueError(f"The observation given to {self.name} is not finite")
        self._refuse(settings.size_misfit((array.shape[-1] // width, *per_user), choices))
        return array.reshape(*array.shape[:-1], -1, *per_user)

    def _act(self, seen: np.ndarray, masking: Problem | None, server: ServerModel) -> np.ndarray:
        axes = len(self.settings.observation_shape)
        batch = seen.reshape(-1, *seen.shape[-axes:])
        actions = self._decider.decide(batch, masks_of(masking, batch))
        if self._trims_by_another_model(server):
            actions = trimmed(actions, batch, self.settings, server)
        if self.choices is not None:
            is_binary = batch.shape[2] == 1 if self.settings.picks_server else self.choices == 2
            actions = actions.astype(np.int8 if is_binary else np.int64)
        return actions.reshape(*seen.shape[:-axes], -1)

    def _trims_by_another_model(self, server: ServerModel) -> bool:
        """Whether energy schedules must be trimmed for this server model.

        The residual network keeps them feasible, but only on the server model of its run.
        """
        if not self.settings.masked:
            return False
        inputs, is_residual = self.settings.inputs, self.settings.tuning.network == "residual"
        return is_residual and inputs.floors and bool(inputs.value) and server != self._own_server

    def _masking_problem(self, problem: Problem | None = None) -> Problem | None:
        """The problem whose masks the policy obeys, if it learned with any."""
        if not self.settings.masked:
            return None
        if (problem := problem or PROBLEMS.get(self.settings.objective)) is None:
            raise ValueError(
                f"{self.name} obeys the masks of the {self.settings.objective} problem. Import the "
                f"module that registers it, or pass --env {self.settings.env}."
            )
        return problem.base

    def _refuse(self, misfit: str) -> None:
        if misfit:
            raise ValueError(f"{self.name} {misfit}")


def _decider_in(folder: RunFolder, settings: Settings) -> "Network | Graph":
    """The run's graph, if it has one that can be run. Otherwise its PyTorch network."""
    if not (folder.path / GRAPH).exists() or (has_extra("train") and not has_extra("pretrained")):
        return _network_in(folder, settings)
    try:
        return Graph(folder)
    except UnusableGraphError as error:
        if not has_extra("train"):
            other_way = 'With the extra "train", PyTorch can run the policy instead.'
            raise ValueError(f"{error} {other_way}") from error
        warnings.warn(f"{error} PyTorch decides instead, which is slower.", stacklevel=4)
    return _network_in(folder, settings)


def _network_in(folder: RunFolder, settings: Settings) -> "Network":
    require_extra("train")
    from .networks import read_network

    return read_network(folder, settings)


def load_policy(run_directory: str | os.PathLike[str]) -> SavedPolicy:
    """The policy of the finished run in this folder. It needs no registered id."""
    folder = RunFolder(run_directory)
    return SavedPolicy(folder, folder.settings(), str(folder.path))


class PretrainedPolicy(SavedPolicy):
    """A shipped policy for the problem of `config`, or for its base class if the spaces fit.

    It warns outside the settings that it trained on.

    Attributes:
        version: the version of its weights. By default it is the newest.
    """

    def __init__(self, config: EnvConfig, version: int | None = None) -> None:
        shipped = shipped_weights(pretrained_problem(config), version)
        super().__init__(shipped.folder, shipped.folder.settings(), shipped.name)
        self.choices, self.version = config.choices, shipped.version
        self._trained_problem = BUILT_IN_NAMED[self.settings.objective]
        self._usual_users, self._usual_server = config.num_users, config.server
        if not is_built_in(config.problem.base):
            self._refuse(self._misfit(config))

    def _misfit(self, config: EnvConfig) -> str:
        if any(each.name == self.settings.objective for each in ancestors_of(config.problem.base)):
            return self.settings.spaces_misfit(config)
        return super()._misfit(config)

    def _masking_problem(self, problem: Problem | None = None) -> Problem | None:
        return super()._masking_problem(self._trained_problem)  # and never a subclass

    def __call__(self, observation: ArrayLike) -> np.ndarray:
        """The action (..., K) for observations that are flat, or have the features last."""
        seen = self._shaped(observation)
        self._warn(self._outside_observed(seen), set())
        return self._act(seen, self._masking_problem(), self._usual_server)

    def as_policy(self, config: EnvConfig) -> Policy:
        """Wrap the network as a `Policy` for `evaluate`, and warn if the env is unfamiliar."""
        policy, shape = super().as_policy(config), config.problem.observation_shape(config)
        said: set[str] = set()
        self._warn(self._outside_config(config), said)

        def decide(observation: ArrayLike) -> np.ndarray:
            # A scenario may draw the degradation or the deadline, which then only frames show.
            self._warn(self._outside_observed(np.reshape(observation, (-1, *shape))), said)
            return policy.decide(observation)

        drawn = self.settings.ranges.keys() - resolved(config).keys()
        checked = decide if drawn else policy.decide
        return dataclasses.replace(policy, decide=checked, weights_version=self.version)

    def warn_if_unfamiliar(self, config: EnvConfig) -> None:
        """Give an `OutsideTrainingWarning` if the policy never trained on an env like this."""
        self._warn(self._outside_config(config), set())

    def _outside_config(self, config: EnvConfig) -> Iterator[str]:
        if config.problem is not config.problem.base:
            yield f"the built-in {self.settings.objective} objective, and not on your utility"
        elif config.objective != self.settings.objective:
            yield f"the built-in {self.settings.objective} problem, and not on {config.objective}"
        names = self._trained("scenario")
        if not any(config.scenario is BUILT_IN.get(str(name)) for name in names):
            kind = "scenarios" if len(names) > 1 else "scenario"
            yield f"the {kind} {' and '.join(map(str, names))}, and this env has another"
        values, ranges = resolved(config), self.settings.ranges
        not_scalar = self.settings.resolved_keywords.keys() - values.keys() - {"scenario"}
        fixed = (not_scalar | self._trained_problem.field_named.keys()) - ranges.keys()
        for name in config.given.keys() & fixed:
            yield f"the default {name}, and this env has another"
        models = ranges["sharing"].ends if "sharing" in ranges else ()
        known = " and ".join(map(str, models))
        for name, value in config.server.keywords.items():
            if name == "sharing" and value in models:
                del values["degradation"]  # the trained range applies to the paper's model only
            else:
                model = f"the server models {known}" if models else "the paper's server model"
                yield f"{model}, and this env has {name} = {value}"
        for name, value in values.items():
            if name != "episode_length" and not isinstance(value, str):
                yield from self._outside(name, value, value)

    def _outside_observed(self, seen: np.ndarray) -> Iterator[str]:
        shown = self._trained_problem.keywords_shown(seen)
        fixed = self._own_server.fixed_degradation
        if fixed is not None and np.allclose(shown["degradation"], fixed, _ROUNDING):
            del shown["degradation"]  # this value represents the run's own server model
        for name, (low, high) in shown.items():
            yield from self._outside(name, low, high)

    def _trained(self, name: str) -> tuple[int | float | str, ...]:
        ranges, keywords = self.settings.ranges, self.settings.resolved_keywords
        return ranges[name].ends if name in ranges else (keywords.get(name, math.nan),)

    def _outside(self, name: str, low: float, high: float) -> Iterator[str]:
        ends = [float(end) for end in self._trained(name)]
        least, most = min(ends), max(ends)
        sides = []
        if low < least * (1 - _ROUNDING):
            sides.append("lower")
        if high > most * (1 + _ROUNDING):
            sides.append("higher")
        for side in sides:
            span = f"{name} from {least:g} to {most:g}" if least < most else f"{name} = {most:g}"
            yield f"{span}, and this env's is {side}"

    def _warn(self, reasons: Iterable[str], said: set[str]) -> None:
        for reason in reasons:
            if reason not in said:
                said.add(reason)
                message = (
                    f"The pretrained {self.settings.objective} policy was trained on {reason}."
                )
                warnings.warn(f"{message} {_ADVICE}", OutsideTrainingWarning, stacklevel=3)
