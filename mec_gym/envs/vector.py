"""The native vector env: one call steps the whole batch in compiled code."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..model.checks import unknown, whole_number
from ..model.frame import Frame
from ..problems.steps import Step
from .config import EnvConfig, configure
from .registry import with_step_limit
from .shards import new_batch
from .shared import METADATA, SimulatedEnv, checked_seed
from .simulation import MAX_BATCH_USERS
from .start import read_options

_MODES = {"nextstep": AutoresetMode.NEXT_STEP, "samestep": AutoresetMode.SAME_STEP}


class MecVectorEnv(SimulatedEnv, VectorEnv):
    """A Gymnasium vector env that steps a whole batch of envs in one call.

    After `reset(seed=s)`, env i is the single env with seed s + i. All episodes end together.

    Make one with `gym.make_vec(id, num_envs, **keywords)`. Each keyword is an attribute too, and
    setting it takes effect for all envs at the next reset, an automatic one included.

    Args:
        num_envs: how many envs step together.
        autoreset_mode: "NextStep" or "SameStep", as in Gymnasium.
        render_mode: None, "rgb_array", "human" or "ansi".
        config: an `EnvConfig`, in place of keywords.
        max_episode_steps: Gymnasium's name for the step at which episodes are cut.
        **keywords: the same keywords as for the single env, such as `num_users`.
    """

    metadata = METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    _rows = slice(None)

    def __init__(
        self,
        num_envs: int = 1,
        autoreset_mode: str | AutoresetMode = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        config: EnvConfig | None = None,
        *,
        max_episode_steps: int | None = None,
        **keywords: Any,
    ) -> None:
        keywords = with_step_limit(keywords, max_episode_steps)
        config = configure(**keywords) if config is None else config.replace(**keywords)
        self.num_envs = whole_number("num_envs", num_envs, 1, MAX_BATCH_USERS)
        self._simulation = new_batch(config, self.num_envs)
        self.metadata = METADATA | {"autoreset_mode": _autoreset_mode(autoreset_mode)}
        self.single_action_space = config.problem.action_space(config)
        self.single_observation_space = config.problem.observation_space(config)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.render_mode = render_mode

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """When an env whose episode is over starts the next."""
        return self.metadata["autoreset_mode"]

    @property
    def frame(self) -> Frame:
        """The current frames, with a leading axis of envs, on which the next actions are judged."""
        return self._simulation.frames()

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode in every env. `seed` is the first env's, or a list with one for each.

        `options={"frame": frame}` starts all envs on one frame, or with a batch of frames each env
        on its own. The same applies to the task problem's `{"arrivals": bits}`.
        """
        seeds = self._seeds(seed)
        fresh = seeds is None or all(each is None for each in seeds)
        first = self._seeds(self._first_seed()) if fresh else seeds
        self._simulation.reset(first, read_options(self.config, self.num_envs, options))
        super().reset(seed=seeds[0] if seeds else None)
        self._generator_used = self.np_random
        return self._observe(), self._reset_info()

    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Act in every env, with actions (num_envs, K). Returns Gymnasium's five values."""
        simulation, count = self._simulation, self.num_envs
        config = simulation.config
        checked = config.problem.checked_actions(
            config, actions, "actions", (count, config.num_users)
        )
        terminated, truncated = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
        if simulation.truncated:
            simulation.reset()
            return self._observe(), np.zeros(count), terminated, truncated, self._reset_info()

        step = simulation.step(checked)
        info = self._info(step)
        if simulation.truncated:
            truncated[:] = True
            if self.autoreset_mode == AutoresetMode.SAME_STEP:
                final = np.fromiter(simulation.observations.copy(), object, count)
                simulation.reset()
                info = self._with_masks({"final_obs": final, "final_info": info})
                info |= self._reset_info()
        return self._observe(), step.reward.copy(), terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """The action masks, with a row per env and in it a flag for each user and choice.

        A row says for each user in turn whether its action may be 0, may be 1, and so on.
        """
        return self._simulation.action_masks()

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute for all envs. A list must contain the same value once for each env."""
        if isinstance(values, list | tuple):
            if len(values) != self.num_envs or any(each != values[0] for each in values):
                raise ValueError(f"The envs are one batch: {name} must be the same for all of them")
            values = values[0]
        self.set_wrapper_attr(name, values)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """What each env would give for this attribute if it were a single env."""
        value = getattr(self, f"single_{name}" if name.endswith("_space") else name)
        is_per_env = name in ("frame", *self.config.problem.per_env)
        return tuple(value[env] if is_per_env else value for env in range(self.num_envs))

    def render(self) -> tuple[Any, ...] | None:
        """A picture or text per env. In `human` mode the window shows env 0."""
        if self.render_mode in (None, "human"):
            return self._renderer.render(self._simulation, 0)
        return tuple(self._renderer.render(self._simulation, env) for env in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        """Close the window of `render_mode="human"`."""
        if hasattr(self, "_renderer"):  # Gymnasium 1.2 closes an env whose __init__ raised
            self._renderer.close()

    def _observe(self) -> np.ndarray:
        if self.render_mode == "human":
            self.render()
        return self._simulation.take_observations()

    def _info(self, step: Step) -> dict[str, Any]:
        return self._with_masks(self._simulation.config.problem.info_of(step))

    def _reset_info(self) -> dict[str, Any]:
        return self._info(self._blank_step(self.num_envs))

    def _with_masks(self, info: dict[str, Any]) -> dict[str, Any]:
        masks = np.ones((len(info), self.num_envs), np.bool_)
        return info | {f"_{key}": mask for key, mask in zip(info, masks, strict=True)}

    def _seeds(self, seed: Any) -> list[int | None] | None:
        if not isinstance(seed, Sequence | np.ndarray):
            first = checked_seed(seed)
            return None if first is None else list(range(first, first + self.num_envs))
        if len(seed) != self.num_envs:
            raise ValueError(f"seed must list {self.num_envs} seeds, one per env, got {len(seed)}")
        return [checked_seed(each) for each in seed]


def _autoreset_mode(mode: str | AutoresetMode) -> AutoresetMode:
    name = mode.value if isinstance(mode, AutoresetMode) else str(mode)
    key = name.lower().replace("_", "").replace("-", "")
    if key not in _MODES:
        raise unknown("autoreset_mode", name, ["NextStep", "SameStep"])
    return _MODES[key]
