"""A large batch of envs as several simulations that step side by side on threads."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from ..model.frame import Frame, arrays_of, shape_of
from ..model.threads import run_tasks
from ..problems import EnvConfig
from ..problems.steps import Decision, Step
from ..scenarios import Sampler
from .simulation import Simulation, check_batch_size
from .start import Start

# Users per shard. A shard takes the GIL between any two of its kernels, and on a virtual machine a
# thread that had to wait for it is slow to wake. Larger shards wait less, but miss the cache.
_SHARD_SIZE = 80_000
_OUTCOMES, _SEEN = range(2)  # dict keys that cannot clash with the names of a step's details

Result = TypeVar("Result")
Arrays = dict[Any, np.ndarray]


def new_batch(config: EnvConfig, num_envs: int) -> "Simulation | Shards":
    """One simulation, or shards if there is enough work. Both give the same results."""
    check_batch_size(config, num_envs)
    users = num_envs * config.links
    count = min(2 * round(users / (2 * _SHARD_SIZE)), num_envs)  # even, to balance two threads
    if count < 2 or _calls_users_code(config):
        return Simulation(config, num_envs)
    return Shards(config, num_envs, count)


def _calls_users_code(config: EnvConfig) -> bool:
    """Whether the env calls a user's sampler or utility.

    Such code may not be thread-safe, and is documented to get whole batches.
    """
    return isinstance(config.scenario, Sampler) or config.problem.base is not config.problem


class Shards:
    """A batch split into several simulations, with the methods of `Simulation` for a vector env.

    Each shard draws the frames, solves the steps and computes the observations of its own envs.
    """

    def __init__(self, config: EnvConfig, num_envs: int, count: int) -> None:
        edges = [num_envs * shard // count for shard in range(count + 1)]
        self.num_envs, self.next_config, self.remembers = num_envs, config, False
        self._envs = [slice(start, stop) for start, stop in pairwise(edges)]
        self._shards = [Simulation(config, envs.stop - envs.start) for envs in self._envs]
        self._warns = True
        self._layout: dict[Any, tuple[Any, Any]] = {}  # the shapes and types of a step's arrays
        self._seen: np.ndarray | None = None  # the joined observations, until they are taken

    @property
    def config(self) -> EnvConfig:
        return self._shards[0].config

    @property
    def truncated(self) -> bool:
        return self._shards[0].truncated

    def reset(self, seeds: Sequence[int | None] | None = None, start: Start | None = None) -> None:
        shape = self.config.problem.frame_shape(self.config)

        def reset(shard: Simulation, envs: slice) -> None:
            shard.next_config = self.next_config
            own_seeds = None if seeds is None else seeds[envs]
            shard.reset(own_seeds, None if start is None else start.of_envs(envs, shape))

        self._each(reset)
        self._seen = None

    def step(self, actions: np.ndarray) -> Step:
        have_allocations: list[bool] = []

        def step(shard: Simulation, envs: slice) -> Arrays:
            shard.warns, shard.remembers = self._warns, self.remembers
            result = shard.step(actions[envs])
            have_allocations.append(result.has_allocation)
            if not shard.warns:
                self._warns = False
            return {_OUTCOMES: result.outcomes, _SEEN: shard.observations, **result.details}

        # Allocated here once their layout is known, as a worker's memory would be paged in anew.
        details = self._joined(step, {name: np.empty(*each) for name, each in self._layout.items()})
        self._layout = {name: (each.shape, each.dtype) for name, each in details.items()}
        self._seen = details.pop(_SEEN)
        return Step(details.pop(_OUTCOMES), details, {}, all(have_allocations))

    def idle_step(self) -> Step:
        return self._shards[0].idle_step()

    @property
    def observations(self) -> np.ndarray:
        if self._seen is None:
            self._seen = self._joined(lambda shard, envs: {_SEEN: shard.observations}, {})[_SEEN]
        return self._seen

    def take_observations(self) -> np.ndarray:
        seen, self._seen = self.observations, None
        return seen

    def frames(self) -> Frame:
        arrays = self._joined(lambda shard, envs: arrays_of(shard.frames()), {})
        block = self._shards[0].block
        return Frame._unchecked(arrays, shape_of(arrays), block.config, block.program.server)

    def attributes(self, env: int | slice) -> dict[str, np.ndarray]:
        parts = [shard.attributes(env) for shard in self._shards]
        per_env = self.config.problem.per_env
        return parts[0] | {name: np.concatenate([part[name] for part in parts]) for name in per_env}

    def action_masks(self) -> np.ndarray:
        return np.concatenate(self._each(lambda shard, envs: shard.action_masks()))

    def decisions(self, env: int) -> list[Decision]:
        pairs = zip(self._shards, self._envs, strict=True)
        return next(shard.decisions(env - envs.start) for shard, envs in pairs if env < envs.stop)

    def _joined(self, task: Callable[[Simulation, slice], Arrays], joined: Arrays) -> Arrays:
        """Run `task` on each shard, and join the resulting arrays along the axis of envs.

        Each shard copies its own part, while that is still in its cache. `joined` may contain
        preallocated arrays for the whole batch.
        """

        def copy(shard: Simulation, envs: slice) -> None:
            for name, part in task(shard, envs).items():
                if name not in joined:  # where two threads get here, `setdefault` picks one
                    joined.setdefault(name, np.empty((self.num_envs, *part.shape[1:]), part.dtype))
                joined[name][envs] = part

        self._each(copy)
        return joined

    def _each(self, task: Callable[[Simulation, slice], Result]) -> list[Result]:
        arguments = list(zip(self._shards, self._envs, strict=True))
        if _calls_users_code(self.config) or _calls_users_code(self.next_config):
            return [task(*each) for each in arguments]
        return run_tasks(task, arguments)
