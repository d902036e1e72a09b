"""Play a policy through a user's wrappers, and record the results in the innermost env."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ..envs.registry import differences
from ..envs.simulation import Simulation
from ..envs.start import Start
from ..envs.wrappers import ScoreActions
from ..files.modules import with_error_context
from ..model.checks import as_array
from ..problems import Choices, EnvConfig, Step
from .drivers import driver_of
from .episodes import MOST_TIMES_KEPT, Advance, Record, Recording, joined
from .layers import is_a, layers_of, names_of
from .policies import Policy
from .randomness import generators_restored, seed_generators, short_seed

_OTHER_REWARDS = (
    "The wrappers change the rewards, but the score uses the problem's own objective. To score by "
    "a reward of your own, pass it as utility."
)
_ALL_ABOVE = (
    "Its outputs were always above 0, the threshold of ScoreActions, so every user offloaded in "
    "every frame. For probabilities, as from a sigmoid, subtract 0.5."
)
_NONE_ABOVE = (
    "Its outputs were never above 0, the threshold of ScoreActions, so no user ever offloaded. For "
    "log-probabilities, subtract log(0.5)."
)
# A wrapper counts as stuck after this many steps, plus 100 per user, without a step of the env.
_IDLE_STEPS = 10_000


class _Bottom(Recording):
    """The simulation below the wrappers, which always plays the episode that is to be scored.

    If a wrapper asks for anything else, such as another seed, `fault` describes what it did.
    """

    def expect(self, config: EnvConfig, seeds: tuple[int, ...], limits: list[Any]) -> None:
        """Start the first seed's episode. The wrappers must then reset it with one of `seeds`."""
        self._wanted, self._seeds, self._limits = config, seeds, limits
        self.under_way, self.fault, self.reward = False, "", 0.0
        self.reset(seeds)
        self.was_seeded = False

    def reset(self, seeds: Sequence[int | None] | None = None, start: Start | None = None) -> None:
        if not self.under_way:
            self.was_seeded = start is None and bool(seeds and seeds[0] in self._seeds)
            self._keep_settings()
            self.result: Record | None = None
            self.played = 0
            super().reset(range(self._seeds[0], self._seeds[0] + self.num_envs))
        elif self.result is None:
            self.end_early()
        else:  # a vector env resets automatically when an episode ends
            super().reset(seeds, start)

    def step(self, actions: np.ndarray) -> Step:
        step = super().step(actions)
        self.reward += step.reward[0]
        if self.result is None:
            if self._limits and any(limit._elapsed_steps != self.played for limit in self._limits):
                self.fault = (
                    "inside a TimeLimit does not step the env exactly once for each of its own "
                    "steps, so the TimeLimit does not count frames. Put the TimeLimit directly "
                    "around the bare env, inside the other wrappers, or set episode_length instead"
                )
            self.played += 1
            if self.truncated:
                self._keep_settings()
                self.result = self.record(slice(1))
        return step

    def end_early(self) -> None:
        self.fault = self.fault or (
            f"ends an episode early, after {self.played} of {self.config.episode_length} frames. "
            "For shorter episodes, set episode_length, or put a TimeLimit on the bare env"
        )

    def _keep_settings(self) -> None:
        if names := differences(self._wanted, self.next_config):
            self.fault = changes_settings(names[0])
        self.next_config = self._wanted

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy as a plain `Simulation`, so that a wrapper's look-ahead steps are not recorded."""
        unwanted = dict.fromkeys(("columns", "result", "_limits", "_actions"))
        return object.__new__, (Simulation,), vars(self) | unwanted


class _ThresholdMonitor:
    """Replaces the `action` of a `ScoreActions`, and notes which choices its threshold gives."""

    def __init__(self, layer: ScoreActions) -> None:
        self._action, self._any_yes, self._any_no = layer.action, False, False
        vars(layer)["action"] = self

    def __call__(self, scores: Any) -> np.ndarray:
        schedule = self._action(scores)
        self._any_yes = self._any_yes or bool(schedule.any())
        self._any_no = self._any_no or not schedule.all()
        return schedule

    def notes(self) -> list[str]:
        """A note, if all scores were on one side of the threshold."""
        if self._any_yes == self._any_no:
            return []
        return [_ALL_ABOVE if self._any_yes else _NONE_ABOVE]


def changes_settings(name: str) -> str:
    """The text for `refusal` when a wrapper changes the env's keyword of this name."""
    return f"changes the env's settings: {name}. Pass that as a keyword of the call instead"


def refusal(layers: list[Any], fault: str) -> ValueError:
    """The error for a wrapper that would make a policy play other episodes than the reference."""
    return ValueError(f"Cannot score on this env ({names_of(layers)}): a wrapper {fault}.")


class Player:
    """A wrapped env that is used only to play one policy, with its running statistics frozen.

    Args:
        env: a copy from `fitted_copy`, or the env that `wrap` returned.
        original: the env that it is a copy of.
        overrules: what to do if a wrapper changes the seed or the settings, or ends an episode
            early. True ignores the change, as is right for a model's training env. False raises an
            error.
        notes: what a reader of the score must know.
    """

    def __init__(
        self, env: Any, original: Any = None, overrules: bool = False, notes: Sequence[str] = ()
    ) -> None:
        self.layers, self.notes, self._overrules = layers_of(env), tuple(notes), overrules
        self._original = None if original is None else layers_of(original)[-1]
        self.driver = driver_of(self.layers)
        self.close: Callable[[], Any] = lambda: None
        for layer in self.layers:
            if "_update_running_mean" in vars(layer):
                layer.update_running_mean = False
            elif is_a(layer, "VecNormalize"):  # its reward scaling is only for training
                layer.training = layer.norm_reward = False
            elif is_a(layer, "Monitor"):
                layer.allow_early_resets = True

    def play(
        self,
        policy: Policy,
        config: EnvConfig,
        seeds: Sequence[int],
        advance: Advance,
        keeps_actions: bool = False,
    ) -> Record:
        """Play the policy on the episodes of these seeds, one by one, and return the record."""
        seconds: list[float] = []
        records: list[Any] = []
        steps, rewards_differ = 0, False
        has_threshold = config.is_yes_or_no and policy.source is not None
        monitors = [
            _ThresholdMonitor(x) for x in self.layers if has_threshold and is_a(x, ScoreActions)
        ]
        with generators_restored(), self._recording(config) as bottom:
            bottom.keeps_actions = keeps_actions
            for seed in seeds:
                rewards = self._episode(policy, bottom, config, seed, seconds, advance)
                difference = abs(np.sum(rewards, dtype=float) - bottom.reward)
                # The tolerance allows for rewards that were rounded to float32.
                rewards_differ |= not difference <= 1e-6 * (abs(bottom.reward) + len(rewards))
                records.append(bottom.result)
                steps += len(rewards)
                del seconds[MOST_TIMES_KEPT:]
        per_frame = np.median(seconds or [0]) * steps / (len(seeds) * config.episode_length)
        notes = [note for monitor in monitors for note in monitor.notes()]
        if rewards_differ:
            notes.append(_OTHER_REWARDS)
        return replace(joined(records, float(per_frame)), notes=tuple(notes))

    @contextmanager
    def _recording(self, config: EnvConfig) -> Iterator[_Bottom]:
        env = self.layers[-1]
        bottom = env._simulation = _Bottom(config, env._simulation.num_envs)
        bottom.remembers = env.render_mode is not None
        for layer in self.layers if self._overrules else ():
            if isinstance(layer, gym.Env):
                vars(layer)["step"] = partial(_ending_with, bottom, layer.step)
        # A copy shares classes and named functions, which may read the original's frame.
        original = self._original or env
        own, original._simulation = original._simulation, bottom
        try:
            yield bottom
        finally:
            original._simulation = own
            self.close()

    def _episode(
        self,
        policy: Policy,
        bottom: _Bottom,
        config: EnvConfig,
        seed: int,
        seconds: list[float],
        advance: Advance,
    ) -> list[Any]:
        """Play one episode, and return the rewards that the outermost wrapper gave.

        The time of each decision is appended to `seconds`.
        """
        observation = with_error_context("Resetting the wrapped env", self._reset)(
            bottom, config, seed
        )
        policy.start_episodes()
        masks = with_error_context("Asking the wrapped env for masks", self.driver.masks)
        who = f"Policy {policy.name!r} returned a bad action, or a wrapper is at fault. A step"
        step = with_error_context(who, partial(self._step, policy, config))
        rewards: list[Any] = []
        counted = idle = 0
        while True:
            if bottom.fault and not self._overrules:
                raise refusal(self.layers, bottom.fault)
            if bottom.played > counted:
                advance(bottom.played - counted)
                counted, idle = bottom.played, 0
            elif (idle := idle + 1) > _IDLE_STEPS + 100 * config.num_users:
                raise refusal(
                    self.layers,
                    f"took {idle:,} steps without stepping the env inside it. Check that its "
                    "step() calls that env's step()",
                )
            if bottom.result is not None:
                return rewards
            seen, extras = self._shown(policy, bottom, observation)
            if policy.wants_masks:
                extras["action_masks"] = masks()
            began = time.perf_counter()
            action = policy.decide(seen, **extras)
            seconds.append(time.perf_counter() - began)
            if not hasattr(seen, "detach"):  # a wrapper that returns tensors also takes tensors
                action = as_array(action)
            observation, reward, over = step(action)
            rewards.append(reward)
            if over and bottom.result is None:
                bottom.end_early()

    def _reset(self, bottom: _Bottom, config: EnvConfig, seed: int) -> Any:
        short = short_seed(seed)
        seed_generators(short)
        for layer in self.layers:  # a wrapper may sample actions
            if isinstance(layer, gym.Env) and layer.action_space._np_random is None:
                layer.action_space.seed(short)
        limits = [layer for layer in self.layers if isinstance(layer, gym.wrappers.TimeLimit)]
        bottom.expect(config, (seed, short), limits)
        try:
            observation = self.driver.reset(seed)
        except (ValueError, OverflowError, RuntimeError):  # np.random.seed takes only 32 bits
            observation = self.driver.reset(short)
        if not bottom.was_seeded:
            bottom.fault = (
                "changes the seed or the first frame. Its reset() must pass seed and options on "
                "unchanged"
            )
        bottom.under_way, bottom.reward = True, 0.0
        return observation

    def _shown(self, policy: Policy, bottom: _Bottom, observation: Any) -> tuple[Any, dict]:
        if team := self.driver.team:
            if policy.takes == "user":
                return observation, {"agents": self.driver.agents}
            observation = team.state()
        return policy.shown(observation, bottom, 0)

    def _step(self, policy: Policy, config: EnvConfig, action: Any) -> tuple[Any, Any, bool]:
        """Step the wrapped env, converting the action to the form that its action space needs.

        As on the bare env, an action may be one integer or have an entry per user.
        """
        driver, kind, users = self.driver, config.action, config.num_users
        space = driver.action_space
        if driver.team:
            action = action if policy.takes == "user" else policy.joint_action(action, config)
        elif isinstance(space, spaces.Discrete) and isinstance(kind, Choices):
            if np.shape(action) == (users,) and space.n == kind.count(users):
                digits = config.problem.checked_actions(config, action, "action", (users,))
                action = kind.number_of(digits)
        elif space.shape == (users,):
            is_scores = isinstance(space, spaces.Box)
            action = action if is_scores else policy.joint_action(action, config)
            action = np.array(action) if isinstance(action, list | tuple) else action
        return driver.step(action)


def _ending_with(bottom: Simulation, step: Callable[[Any], Any], action: Any) -> tuple[Any, ...]:
    observation, reward, _, _, info = step(action)
    return observation, reward, False, bottom.truncated, info
