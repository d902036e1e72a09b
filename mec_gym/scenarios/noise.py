"""Random numbers addressed by (seed, episode, user, step, channel).

Each user of each episode has a SplitMix64 stream (Steele, Lea and Flood, OOPSLA 2014) that can be
read at any position. So frames do not depend on block size, batch size, threads, the other users
or NumPy's version, and a batch is filled by one SIMD loop.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.compiled import inner_kernel, kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_CHANNELS_PER_STEP = 64

# A channel numbers the draws within a step. Those below 32 are reserved for a scenario's fields.
PLACE, TRACE_FILE, TRACE_OFFSET, ARRIVALS = range(32, 36)
SPEED, WAYPOINT_SITE, WAYPOINT_RADIUS, WAYPOINT_ANGLE, FIRST_TRACK, TRACK_TIME = range(48, 54)
SHADOWING, JOB_CHANGE, SERVER_SPEED, START_COST = range(54, 58)


@inner_kernel
def _mix(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def _user_streams(keys: np.ndarray, episodes: np.ndarray, num_users: int) -> np.ndarray:
    streams = np.empty((len(keys), num_users), np.uint64)
    for env in range(len(keys)):
        episode_key = _mix(keys[env] + np.uint64(episodes[env]) * _GOLDEN)
        for user in range(num_users):
            streams[env, user] = _mix(episode_key + np.uint64(user + 1) * _GOLDEN)
    return streams


@kernel
def _site_streams(streams: np.ndarray, num_sites: int) -> np.ndarray:
    envs, users = streams.shape
    out = np.empty((envs, num_sites * users), np.uint64)
    for env in range(envs):
        for site in range(num_sites):
            salt = _mix(np.uint64(site + 1) * _GOLDEN)
            for user in range(users):
                out[env, site * users + user] = _mix(streams[env, user] ^ salt)
    return out


@inner_kernel
def _offset(step: int, channel: int) -> np.uint64:
    return np.uint64((step + 1) * _CHANNELS_PER_STEP + channel) * _GOLDEN


@inner_kernel
def _fraction(word: np.uint64) -> float:
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@inner_kernel
def uniform_at(stream: np.uint64, step: int, channel: int) -> float:
    """One number in (0, 1) of one stream, for kernels that cannot tell how many they will need."""
    return _fraction(_mix(stream + _offset(step, channel)))


@inner_kernel
def _fill_uniform(
    streams: np.ndarray, first_step: int, channel: int, low: float, width: float, out: np.ndarray
) -> None:
    for step in range(len(out)):
        offset, row = _offset(first_step + step, channel), out[step]
        for index in range(len(streams)):
            row[index] = low + width * _fraction(_mix(streams[index] + offset))


@inner_kernel
def _fill_pairs(streams: np.ndarray, first_step: int, channel: int, out: np.ndarray) -> None:
    for step in range(out.shape[1]):
        offset, uniforms, angles = _offset(first_step + step, channel), out[0, step], out[1, step]
        for index in range(len(streams)):
            word = _mix(streams[index] + offset)
            uniforms[index] = np.float32(np.uint32(word) | np.uint32(1)) * np.float32(2.0**-32)
            angles[index] = np.float32(np.uint32(word >> np.uint64(32))) * np.float32(np.pi / 2**32)


def seed_keys(seeds: Sequence[int]) -> np.ndarray:
    """A 64-bit key for each seed, so that neighbouring seeds give unrelated frames."""
    digests = (hashlib.blake2b(b"%d" % seed, digest_size=8).digest() for seed in seeds)
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64)


@dataclass(frozen=True)
class Noise:
    """The random numbers of `steps` consecutive frames of a batch of envs."""

    streams: np.ndarray  # (envs, users)
    first_step: int = -1  # step -1 is for what is drawn once per episode
    steps: int = 1
    # For replaying a file in order: each env's (seed + episode) * episode_length, modulo 2^64.
    first_frames: np.ndarray | None = None

    @classmethod
    def of_episodes(
        cls,
        keys: np.ndarray,
        episodes: np.ndarray,
        num_users: int,
        first_frames: np.ndarray | None = None,
    ) -> "Noise":
        """The noise of each env's episode, given its key (`seed_keys`) and the episode's number."""
        return cls(_user_streams(keys, episodes, num_users), first_frames=first_frames)

    def at(self, first_step: int, steps: int) -> "Noise":
        """The same streams, read at `steps` frames from `first_step` on."""
        return Noise(self.streams, first_step, steps, self.first_frames)

    def once(self) -> "Noise":
        """The noise for a draw that is made once and stays the same through the episode."""
        return Noise(self.streams)

    def per_frame(self) -> "Noise":
        """The noise for a draw that all users of a frame share."""
        return Noise(self.streams[:, :1].copy(), self.first_step, self.steps)

    def named(self, name: str) -> "Noise":
        """Separate streams derived from `name`, so that draws from them affect no other draws."""
        salt = int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little")
        return Noise(self.streams ^ np.uint64(salt), self.first_step, self.steps, self.first_frames)

    def per_site(self, num_sites: int) -> "Noise":
        """A stream for each site and user, as if there were num_sites * users users."""
        return Noise(_site_streams(self.streams, num_sites), self.first_step, self.steps)

    def uniform(self, channel: int, low: float = 0.0, high: float = 1.0) -> np.ndarray:
        """Uniform draws from `low` (excluded) to `high`, of shape (steps, envs, users)."""
        out = np.empty((self.steps, self.streams.size))
        _fill_uniform(self.streams.ravel(), self.first_step, channel, low, high - low, out)
        return out.reshape(self.steps, *self.streams.shape)

    def uniform_and_angle(self, channel: int) -> np.ndarray:
        """A number in (0, 1] and one in [0, pi] per draw: float32, (2, steps, envs * users)."""
        out = np.empty((2, self.steps, self.streams.size), np.float32)
        _fill_pairs(self.streams.ravel(), self.first_step, channel, out)
        return out

    def normal(self, channel: int) -> np.ndarray:
        """Standard normal draws by Box and Muller's method: float32, (steps, envs * users)."""
        radius, angle = self.uniform_and_angle(channel)
        np.log(radius, out=radius)
        radius *= np.float32(-2)
        return np.multiply(np.sqrt(radius, out=radius), np.cos(angle, out=angle), out=radius)
