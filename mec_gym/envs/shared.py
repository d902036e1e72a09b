"""What the single env and the vector env have in common: keywords, seeds and rendering."""

import dataclasses
import difflib
import warnings
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from ..model.checks import unknown, whole_number
from ..problems import EnvConfig, known_keywords
from ..problems.keywords import SCENARIO_NUMBERS, ServerKeyword, is_scenario_number
from ..problems.steps import Step
from ..scenarios import load_scenario
from .registry import storable
from .shards import Shards
from .simulation import Simulation

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 4}
MAX_ENV_SEED = 2**128
_FIXED = ("config", "objective", "feature_names")


class Renderer:
    """Renders an env's last step.

    It imports Matplotlib only on first use, since SB3 asks for `rgb_array` even if it never
    renders.
    """

    def __init__(self, mode: str | None) -> None:
        if mode is not None and mode not in METADATA["render_modes"]:
            raise unknown("render_mode", mode, METADATA["render_modes"])
        self.mode = mode
        self._window: Any = None

    def render(self, simulation: Simulation | Shards, env: int) -> Any:
        """One env's last step as text or as pixels, or None after showing it in a window."""
        if self.mode is None:
            warnings.warn(
                "render() needs a render_mode, as in gym.make(..., render_mode='ansi')",
                stacklevel=3,
            )
            return None
        picture = simulation.config.problem.picture(simulation.config, simulation.decisions(env))
        if self.mode == "ansi":
            return picture.text()
        from ..drawing.canvas import Window, image_of

        if self.mode == "rgb_array":
            return image_of(picture)
        self._window = self._window or Window()
        self._window.show(picture, 1 / METADATA["render_fps"])
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            self._window.close()
            self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_window": None}


class SimulatedEnv:
    """A base class that makes an env's keywords its attributes.

    Setting one takes effect at the next reset.
    """

    _simulation: Simulation | Shards
    _rows: int | slice  # the rows of the simulation's batch that this env exposes
    _renderer: Renderer
    np_random: np.random.Generator
    np_random_seed: int
    _spec: EnvSpec | None = None
    _generator_used: np.random.Generator | None = None
    _idle: Step | None = None

    @property
    def config(self) -> EnvConfig:
        """The env's settings, with the changes that wait for the next reset."""
        return self._simulation.next_config

    @property
    def objective(self) -> str:
        """The problem's name. With a `utility`, it is the name of the base problem."""
        return self.config.objective

    @property
    def feature_names(self) -> tuple[str, ...]:
        """The features of each user, in the observation's order."""
        return self.config.problem.feature_names

    @property
    def render_mode(self) -> str | None:
        """The render mode, which is None, "human", "rgb_array" or "ansi"."""
        return self._renderer.mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self._renderer = Renderer(mode)
        self._simulation.remembers = mode is not None

    @property
    def spec(self) -> EnvSpec | None:
        """What `gym.make` needs to build this env again."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec is not None:
            kwargs = storable(self.config.to_store(spec.kwargs), self.config.problem)
            spec = dataclasses.replace(spec, kwargs=kwargs)
        self._spec = spec

    def __getattr__(self, name: str) -> Any:
        # No properties, since one class serves all problems, and each has keywords of its own.
        if not name.startswith("_") and "_simulation" in vars(self):
            if name in self.config.problem.attribute_names:
                return self._simulation.attributes(self._rows)[name]
            if name in self.config.all_values:
                return self.config[name]
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __setattr__(self, name: str, value: Any) -> None:
        if name.startswith("_") or not self._is_setting(name) or self._is_of_subclass(name):
            super().__setattr__(name, value)
        else:
            self._change(name, value)

    def _change(self, name: str, value: Any) -> None:
        if name in _FIXED or name in self.config.problem.attribute_names:
            raise ValueError(f"{name} cannot be set on an env. Make a new one with gym.make.")
        self._simulation.next_config = _changed(self.config, name, value)
        if self._spec is not None:
            # The spec has no degradation while the server model has none, but the config keeps it.
            kept = {key: x for key, x in self.config.given.items() if key == "degradation"}
            kwargs = kept | self._spec.kwargs | {name: value}
            self.spec = dataclasses.replace(self._spec, kwargs=kwargs)

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        """Set a keyword, such as "degradation", from the next reset on; or any other attribute.

        Raises:
            ValueError: for a bad value, another env's keyword, or one that changes the spaces.
        """
        if self._is_setting(name) and name not in vars(self):
            self._change(name, value)
            return True
        if settable := force or hasattr(self, name):
            setattr(self, name, value)
        return settable

    def _is_setting(self, name: str) -> bool:
        """Whether the name is a setting, or so close to a keyword that it is probably a typo."""
        if "_simulation" not in vars(self):
            return False
        # A scenario's numbers are such common words that `weights` may well be the user's own.
        declared = [*known_keywords().keys() - SCENARIO_NUMBERS.keys(), *self.config.values]
        is_near = bool(difflib.get_close_matches(name, declared, 1, cutoff=0.88))
        return is_near or name in (*SCENARIO_NUMBERS, *_FIXED, *self.config.problem.attribute_names)

    def _is_of_subclass(self, name: str) -> bool:
        """Whether a user's subclass may use this name, such as `speed`, for its own attribute."""
        keyword = self.config.problem.settable.get(name)
        is_free = is_scenario_number(keyword) or isinstance(keyword, ServerKeyword)
        return is_free and not type(self).__module__.startswith("mec_gym.")

    def _first_seed(self) -> int | None:
        """The seed for a reset without one, or None to continue with the next episode.

        If `np_random` is new, the seed comes from it, so that the episode can be reproduced.
        """
        generator = self.np_random
        if generator is self._generator_used:
            return None
        is_users_own = self.np_random_seed < 0
        return int(generator.integers(2**63)) if is_users_own else self.np_random_seed

    def _blank_step(self, count: int) -> Step:
        """A step of `count` envs in which nothing happened, for the `info` of a reset."""
        idle = self._idle = self._idle or self._simulation.idle_step()
        return idle.blank(count)


def _changed(config: EnvConfig, name: str, value: Any) -> EnvConfig:
    fixed, changes = config.sizes, {name: value}
    if name == "scenario":  # if the scenario does not set a size such as K, keep the env's
        changes[name] = scenario = load_scenario(value, config.problem.field_named.values())
        changes |= {each: config[each] for each in fixed if getattr(scenario, each, None) is None}
    changed = config.replace(**changes)
    for each in fixed:
        if changed[each] != config[each]:
            raise ValueError(
                f"Setting {name} would change {each} from {config[each]} to {changed[each]}, and "
                f"so the env's spaces. Make a new env with gym.make(..., {name}=...)."
            )
    return changed


def checked_seed(seed: Any) -> int | None:
    """The seed as a Python int, or None."""
    return None if seed is None else whole_number("seed", seed, 0, MAX_ENV_SEED)
