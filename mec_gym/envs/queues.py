"""The simulation with queues: work that is not served waits for the next frame."""

import math
from typing import Any

import numpy as np

from ..model.compiled import inner_kernel
from ..model.frame import Frame
from ..model.outcomes import REWARD
from ..model.program import DEADLINE, HIGH, VALUE
from ..scenarios.noise import ARRIVALS
from .config import EnvConfig, Traffic
from .observation import FEATURES, REFERENCES, scaled
from .simulation import Extras, Simulation

DROP_PENALTY = 10.0
# Inversion takes one step per task. Above this mean a corrected normal quantile takes over.
_LARGEST_INVERTED_MEAN = 500.0

_BACKLOG = FEATURES["queue"].index("backlog")
_BUFFER_FILL = FEATURES["queue"].index("buffer_fill")
_LOG_BACKLOG_REFERENCE = math.log10(REFERENCES["backlog"])


def new_simulation(config: EnvConfig, num_envs: int) -> Simulation:
    if config.traffic is None:
        return Simulation(config, num_envs)
    return QueueSimulation(config, num_envs, config.traffic)


class QueueSimulation(Simulation):
    def __init__(self, config: EnvConfig, num_envs: int, traffic: Traffic) -> None:
        super().__init__(config, num_envs)
        self._traffic = traffic
        constants = {
            "load_per_user": traffic.load / config.num_users,
            "buffer_bits": traffic.buffer_bits,
            "task_bits": traffic.task_bits,
        }
        self._constant_features = {
            FEATURES["queue"].index(name): scaled(
                math.log(value) if value else -math.inf, math.log10(REFERENCES[name])
            )
            for name, value in constants.items()
        }

    def reset(self, seeds: Any = None, frame: Any = None) -> None:
        super().reset(seeds, frame)
        given = 0.0 if frame is None or frame.backlog is None else frame.backlog
        self._show(np.full(self.block.shape[1:], given))

    def _check_start_frame(self, frame: Any) -> None:
        super()._check_start_frame(frame)
        if frame.backlog is not None and frame.backlog.max() > self._traffic.buffer_bits:
            raise ValueError(
                f"options['frame'] has a backlog above buffer_bits ({self._traffic.buffer_bits:g})"
            )

    def _draw_block(self, first: Frame | None = None) -> None:
        super()._draw_block(first)
        self._take_views()
        block, traffic = self.block, self._traffic
        for column, value in self._constant_features.items():
            self._features[..., column] = value
        tasks_per_second = traffic.load / (self.config.num_users * traffic.task_bits)
        uniforms = self._noise.at(self.elapsed, block.shape[0]).uniform(ARRIVALS)
        tasks = poisson_quantiles(
            uniforms.reshape(-1, block.shape[2]), tasks_per_second * block.program.shared[DEADLINE]
        )
        self._arrivals = (tasks * traffic.task_bits).reshape(block.shape)

    def _take_views(self) -> None:
        """Views into the block, through which `_show` changes its program and observations."""
        block = self.block
        block.fields["backlog"] = block.program.terms[HIGH].reshape(block.shape)
        self._features = block.observations.reshape(*block.shape, -1)

    def _advance(self, bits: np.ndarray, outcomes: np.ndarray) -> Extras:
        arrived = self._arrivals[self._cursor].copy()
        left, dropped, backlog = np.empty(bits.shape), np.empty(bits.shape), np.empty(bits.shape)
        terms, rows, buffer = self.block.program.terms, self._rows[self._cursor], self._traffic
        _queue_step(
            terms, rows, bits, arrived, buffer.buffer_bits, left, dropped, backlog, outcomes
        )
        super()._advance(bits, outcomes)
        self._show(backlog)
        return {"backlog": left, "arrived": arrived, "dropped": dropped}

    def _show(self, backlog: np.ndarray) -> None:
        """Put the backlog into the current frame and observation."""
        self.block.fields["backlog"][self._cursor] = backlog
        _backlog_features(backlog, self._traffic.buffer_bits, self._features[self._cursor])

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copying turns views into arrays of their own.
        self.__dict__.update(state)
        if self._block is not None:
            self._take_views()


@inner_kernel
def _queue_step(
    terms: np.ndarray,
    rows: np.ndarray,
    served: np.ndarray,
    arrived: np.ndarray,
    buffer_bits: float,
    left: np.ndarray,
    dropped: np.ndarray,
    backlog: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    num_users = served.shape[1]
    for env in range(len(rows)):
        cost = 0.0
        for user in range(num_users):
            waiting = terms[HIGH, rows[env], user] - served[env, user]
            offered = waiting + arrived[env, user]
            kept = min(offered, buffer_bits)
            left[env, user], dropped[env, user], backlog[env, user] = waiting, offered - kept, kept
            cost += terms[VALUE, rows[env], user] * (waiting + DROP_PENALTY * (offered - kept))
        outcomes[env, REWARD] = 0.0 - cost / (num_users * buffer_bits)


@inner_kernel
def _backlog_features(backlog: np.ndarray, buffer_bits: float, features: np.ndarray) -> None:
    for env in range(backlog.shape[0]):
        for user in range(backlog.shape[1]):
            bits = backlog[env, user]
            logarithm = np.log(np.float32(max(bits, 1e-30)))
            features[env, user, _BACKLOG] = scaled(logarithm, _LOG_BACKLOG_REFERENCE)
            features[env, user, _BUFFER_FILL] = bits / buffer_bits


def poisson_quantiles(uniforms: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Poisson counts from uniforms (frames, K), with one mean per frame."""
    counts = np.empty_like(uniforms)
    large = means > _LARGEST_INVERTED_MEAN
    _invert_poisson(uniforms, np.where(large, 0.0, means), counts)
    if large.any():
        from scipy.special import ndtri  # SciPy is slow to import

        z, mean = ndtri(uniforms[large]), means[large, None]
        correction = (z**2 - 1) / 6 - (z**3 + 2 * z) / (72 * np.sqrt(mean))  # Cornish-Fisher
        counts[large] = np.round(mean + np.sqrt(mean) * z + correction)
    return counts


@inner_kernel
def _invert_poisson(uniforms: np.ndarray, means: np.ndarray, counts: np.ndarray) -> None:
    for row in range(len(means)):
        mean = means[row]
        none = math.exp(-mean)
        one = none * mean
        for user in range(uniforms.shape[1]):
            uniform, below = uniforms[row, user], none + one
            # The common counts 0 and 1 take no branch.
            count, probability = int(uniform > none), one
            while uniform > below and probability > 0:
                count += 1
                probability *= mean / count
                below += probability
            counts[row, user] = count
