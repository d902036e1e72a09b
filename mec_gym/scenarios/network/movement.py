"""How users move: between random waypoints, or along recorded tracks. A slot lasts 1 s."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...model.compiled import inner_kernel, kernel
from ..distributions import Shared
from ..noise import (
    FIRST_TRACK,
    TRACK_TIME,
    WAYPOINT_ANGLE,
    WAYPOINT_RADIUS,
    WAYPOINT_SITE,
    Noise,
    uniform_at,
)

_MOST_LEGS_PER_SLOT = 100  # or a user would turn forever among waypoints that coincide


class RandomWaypoints:
    """One episode of users who head straight for one random point after another, with no pause."""

    def __init__(self, sites: np.ndarray, radius: float, speeds: np.ndarray, noise: Noise) -> None:
        self._sites, self._radius = np.array(sites), radius
        self._speeds = np.full(noise.streams.shape, speeds).ravel()
        self._here, self._goal = np.empty((2, noise.streams.size, 2))
        self._legs = np.zeros(noise.streams.size, np.int64)

    def advance(self, noise: Noise) -> np.ndarray:
        """Positions and velocities of the next slots: (2, steps, envs * users, 2)."""
        out = np.empty((2, noise.steps, noise.streams.size, 2))
        state = self._here, self._goal, self._legs
        streams = noise.streams.ravel()
        _walk(streams, noise.first_step, self._sites, self._radius, self._speeds, *state, out)
        return out


@inner_kernel
def _waypoint(stream: np.uint64, leg: int, sites: np.ndarray, radius: float) -> tuple[float, float]:
    site = min(int(uniform_at(stream, leg, WAYPOINT_SITE) * len(sites)), len(sites) - 1)
    metres = radius * math.sqrt(uniform_at(stream, leg, WAYPOINT_RADIUS))
    angle = 2 * math.pi * uniform_at(stream, leg, WAYPOINT_ANGLE)
    return sites[site, 0] + metres * math.cos(angle), sites[site, 1] + metres * math.sin(angle)


@inner_kernel
def _walk(
    streams: np.ndarray,
    first_step: int,
    sites: np.ndarray,
    radius: float,
    speeds: np.ndarray,
    here: np.ndarray,
    goal: np.ndarray,
    legs: np.ndarray,
    out: np.ndarray,
) -> None:
    for step in range(out.shape[1]):
        for user in range(len(streams)):
            left = speeds[user]
            if first_step + step == 0:  # the start is waypoint 0
                goal[user, 0], goal[user, 1] = _waypoint(streams[user], 0, sites, radius)
                here[user, 0], here[user, 1], left = goal[user, 0], goal[user, 1], 0.0
            x, y = here[user, 0], here[user, 1]
            for _ in range(_MOST_LEGS_PER_SLOT):
                east, north = goal[user, 0] - x, goal[user, 1] - y
                ahead = math.sqrt(east * east + north * north)
                if ahead > left:
                    x, y = x + east * (left / ahead), y + north * (left / ahead)
                    break
                x, y, left = goal[user, 0], goal[user, 1], left - ahead
                legs[user] += 1
                goal[user, 0], goal[user, 1] = _waypoint(streams[user], legs[user], sites, radius)
            out[0, step, user, 0], out[1, step, user, 0] = x, x - here[user, 0]
            out[0, step, user, 1], out[1, step, user, 1] = y, y - here[user, 1]
            here[user, 0], here[user, 1] = x, y


@dataclass(frozen=True, eq=False)
class Routes(Shared):
    """Tracks in metres, joined end to end. Each one's clock starts at 0."""

    seconds: np.ndarray  # (rows,)
    points: np.ndarray  # (rows, 2)
    starts: np.ndarray  # (tracks + 1,): track i is the rows from starts[i] to starts[i + 1]

    @classmethod
    def of(cls, times: Sequence[np.ndarray], points: np.ndarray) -> "Routes":
        """Build routes from each track's sorted `times`, and the `points` (rows, 2) of them all."""
        starts = np.cumsum([0, *map(len, times)], dtype=np.int64)
        return cls(np.concatenate([track - track[0] for track in times]), points, starts)

    def follow(self, tracks: np.ndarray, shares: np.ndarray, first: int, steps: int) -> np.ndarray:
        """Positions and velocities (2, steps, users, 2) from slot `first` on.

        `tracks` gives each user's track. `shares` (0 to 1) gives the fraction of that track's
        duration that had passed at slot 0.
        """
        return _follow(self.seconds, self.points, self.starts, tracks, shares, first, steps)

    def samples(self) -> np.ndarray:
        """Positions (tracks, samples, 2) at evenly spread times of each track."""
        count = len(self.starts) - 1
        each = min(max(100_000 // count, 4), 2000)
        shares = np.tile((np.arange(each) + 0.5) / each, count)
        tracks = np.arange(count, dtype=np.int64).repeat(each)
        return self.follow(tracks, shares, 0, 1)[0].reshape(count, each, 2)


class AlongRoutes:
    """One episode of users who are assigned the routes in turn, each from a random time."""

    def __init__(self, routes: Routes, noise: Noise) -> None:
        count, num_users = len(routes.starts) - 1, noise.streams.shape[1]
        # With more tracks than users, a random first track lets the episodes cover them all.
        choices = float(count if count > num_users else 0)
        first = noise.per_frame().uniform(FIRST_TRACK, 0.0, choices).astype(np.int64)
        self._routes = routes
        self._tracks = ((first + np.arange(num_users)) % count).ravel()
        self._shares = noise.uniform(TRACK_TIME).ravel()

    def advance(self, noise: Noise) -> np.ndarray:
        """Positions and velocities of the next slots: (2, steps, envs * users, 2)."""
        return self._routes.follow(self._tracks, self._shares, noise.first_step, noise.steps)


@inner_kernel
def _locate(seconds: np.ndarray, points: np.ndarray, time: float) -> tuple[float, float, float]:
    """The laps completed and the position on one track at `time`."""
    low, high = 0, len(seconds) - 1
    if high == 0:
        return 0.0, points[0, 0], points[0, 1]
    laps, time = divmod(time, seconds[high])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if seconds[middle] <= time else (low, middle)
    share = (time - seconds[low]) / (seconds[high] - seconds[low])
    x = points[low, 0] + share * (points[high, 0] - points[low, 0])
    return laps, x, points[low, 1] + share * (points[high, 1] - points[low, 1])


@kernel
def _follow(
    seconds: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
    tracks: np.ndarray,
    shares: np.ndarray,
    first_step: int,
    steps: int,
) -> np.ndarray:
    out = np.empty((2, steps, len(tracks), 2))
    for user in range(len(tracks)):
        begin, end = starts[tracks[user]], starts[tracks[user] + 1]
        clock, track = seconds[begin:end], points[begin:end]
        offset = shares[user] * clock[-1]
        old_laps, old_x, old_y = _locate(clock, track, offset + max(first_step - 1, 0))
        for step in range(steps):
            laps, x, y = _locate(clock, track, offset + (first_step + step))
            out[0, step, user, 0], out[0, step, user, 1] = x, y
            # The jump from the track's end back to its start does not count as movement.
            out[1, step, user, 0] = x - old_x + (laps - old_laps) * (track[-1, 0] - track[0, 0])
            out[1, step, user, 1] = y - old_y + (laps - old_laps) * (track[-1, 1] - track[0, 1])
            old_laps, old_x, old_y = laps, x, y
    return out
