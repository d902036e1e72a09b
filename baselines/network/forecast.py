"""Model predictive control for the network, with no learning. docs/baselines.md describes it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...model.checks import check_size, whole_number
from ...model.compiled import kernel, subroutine
from ...model.frame import Frame, arrays_of, server_of
from ...model.sharing import PAPER_SERVER, ServerModel
from ...problems import NETWORK, RATE, EnvConfig
from ...problems.network import network_shape
from ...problems.network.kernels import APPROACH, SPEED, motion_of
from ...scenarios.network.outlook import Outlook, Slot
from ...scenarios.radio import number_between
from .best_slot import NOWHERE, hosts_of, make_best_move, row_of_change
from .servers import Servers, offloading_sums, servers_in, start_costs

MAX_FORECAST_USERS, MAX_FORECAST_LINKS, MAX_FUTURES = 1_000, 10_000, 4_096
_FUTURES_FOR_HORIZON = 64
_TINY = 1e-30
_RANGES = {"horizon": (0, 1e6), "reach": (0, 1e6), "straight": (1e-3, 1e9)} | dict.fromkeys(
    ("growth", "crowding", "salvage"), (0, 1)
)


class Foresight(NamedTuple):
    """The parameters with which `forecast` looks ahead.

    A placement is valued over a planning horizon of `horizon * x ** growth / (K / M) ** crowding`
    slots, and at most the episode's length. The cost ratio x is the start cost divided by how much
    a user's rate changes in one slot. All defaults but that of `futures` were chosen by
    benchmarks/tune_forecast.py.

    Attributes:
        horizon: the planning horizon in slots, at x = 1 and one user per server.
        growth: the exponent with which the planning horizon grows with x.
        crowding: the exponent with which the planning horizon shrinks with the users per server,
            K / M. Among more users, a better one for a server appears sooner.
        reach: how far ahead the sampled futures lie on average, as a share of the planning horizon.
        salvage: the terminal value of a running VM after the planning horizon, as a share of the
            start cost.
        straight: the expected distance in metres that a user moves before it turns.
        futures: the number of sampled futures. The run time grows in proportion.
    """

    horizon: float = 2.19
    growth: float = 0.448
    crowding: float = 0.179
    reach: float = 0.644
    salvage: float = 0.226
    straight: float = 252.0
    futures: int = 192


def forecast(
    frame: Frame,
    observation: ArrayLike,
    config: EnvConfig,
    seed: int | np.random.Generator = 0,
    foresight: Foresight | None = None,
) -> np.ndarray:
    """Model predictive control: the placement that earns most if it is kept, minus start costs.

    Earnings are averaged over sampled futures. The method knows the scenario's model, and of the
    episode only the present slot. Its local search starts from the running VMs, and moves one or
    two users at a time.

    Args:
        frame: the env's frame, of shape (..., M, K). K is at most 1,000, and M times K at most
            10,000.
        observation: the env's observation, for the users' speeds and headings, which a frame lacks.
        config: `env.unwrapped.config`, for the scenario.
        seed: the seed for sampling futures. The same number and slot give the same placement.
        foresight: the method's parameters. None gives the tuned defaults.

    Returns:
        The placement, integers from 0 to M of shape (..., K).
    """
    _check_sizes(frame, config)
    foresight, batch = _checked(Foresight() if foresight is None else foresight), frame.shape[:-2]
    seed = int(seed.integers(2**63)) if isinstance(seed, np.random.Generator) else seed
    outlook = Outlook(NETWORK.scenario_at(config), foresight.futures, seed, foresight.straight)
    speed, cosine = _motion(frame, observation, config)
    fields = arrays_of(frame) | {"speed": speed, "cosine": cosine}
    costs = start_costs(frame) - foresight.salvage * fields["start_cost"][..., None]
    placements = hosts_of(frame)
    for index in np.ndindex(batch):
        slot = {name: values[index] for name, values in fields.items()}
        slots_ahead = min(_horizon(outlook, slot, foresight), config.episode_length)
        futures = _servers_after(outlook, slot, _ages(foresight, slots_ahead), server_of(frame))
        weights = np.full(foresight.futures, slots_ahead / (foresight.futures - 1))
        weights[0] = 1.0
        _search(futures, weights, costs[index], placements[index])
    return placements + 1


def _check_sizes(frame: Frame, config: EnvConfig) -> None:
    shape = network_shape(frame, "hosted", "start_cost", "distance")
    if not isinstance(config, EnvConfig) or config.problem.frame_shape(config) != shape:
        raise ValueError(f"config must be env.unwrapped.config, of an env with frames of {shape}")
    check_size("forecast", shape[1], MAX_FORECAST_USERS, "hysteresis")
    if config.links > MAX_FORECAST_LINKS:
        raise ValueError(
            f"forecast handles at most {MAX_FORECAST_LINKS:,} servers times users, got "
            f"{config.links:,}. Use hysteresis."
        )


def _checked(foresight: Foresight) -> Foresight:
    if not isinstance(foresight, Foresight):
        raise ValueError(f"foresight must be a Foresight(...), got {foresight!r}")
    for name, (low, high) in _RANGES.items():
        number_between(name, getattr(foresight, name), low, high)
    whole_number("futures", foresight.futures, 2, MAX_FUTURES)
    return foresight


def _motion(frame: Frame, observation: ArrayLike, config: EnvConfig) -> tuple[np.ndarray, ...]:
    columns = [config.problem.column_of(feature) for feature in (SPEED, APPROACH)]
    if None in columns:
        raise ValueError("forecast needs the features speed and approach in the observation")
    seen = np.asarray(observation)
    shape = (*frame.shape[:-2], *config.problem.observation_shape(config))
    if seen.size != np.prod(shape) or not np.isfinite(seen).all():
        raise ValueError(
            f"observation must be the env's own, with finite features of shape {shape}"
        )
    pairs = seen.reshape(shape).swapaxes(-2, -3)
    return motion_of(*(pairs[..., column] for column in columns))


def _horizon(outlook: Outlook, slot: Slot, foresight: Foresight) -> float:
    """The planning horizon in slots, which grows with the start cost over the change in rate.

    An expensive start needs longer to pay off, and slowly changing rates allow it that time.
    """
    ages = np.arange(min(foresight.futures, _FUTURES_FOR_HORIZON)).clip(max=1)
    gain, time, _ = _servers_after(outlook, slot, ages, PAPER_SERVER)  # no slowdown is read
    alone, (servers, users) = gain / (1 + time), slot["distance"].shape
    at_best = alone[:, alone[0].argmax(axis=0), np.arange(users)]
    change = np.abs(at_best[1:] - at_best[0]).mean()
    cost_ratio = slot["start_cost"].mean() / (change + _TINY)
    return (
        foresight.horizon * cost_ratio**foresight.growth / (users / servers) ** foresight.crowding
    )


def _ages(foresight: Foresight, slots_ahead: float) -> np.ndarray:
    """How many slots ahead each future lies. The first is the present, at 0.

    The others are evenly spaced quantiles of a geometric distribution, which amounts to a discount.
    """
    quantiles = (np.arange(foresight.futures - 1) + 0.5) / (foresight.futures - 1)
    decay = np.log1p(1 / (foresight.reach * slots_ahead + _TINY))
    return np.r_[0, 1 + np.floor(-np.log(quantiles) / decay)]


def _servers_after(outlook: Outlook, slot: Slot, ages: np.ndarray, server: ServerModel) -> Servers:
    """The servers in sampled futures that lie `ages` slots ahead, with axes (futures, M, ...)."""
    shape = (len(ages), *slot["distance"].shape)
    servers = servers_in(RATE.program(outlook.futures(slot, ages), shape).under(server))
    return Servers(*(each.reshape(*shape[:2], -1) for each in servers))


@kernel
def _search(futures: Servers, weights: np.ndarray, costs: np.ndarray, place: np.ndarray) -> None:
    """Local search: make the best move until none helps.

    After a move, `changes` is computed again only for the servers that the move involved.
    """
    servers, users = costs.shape
    present = futures.gain[0], futures.time[0], futures.slow[0], costs
    changes, members = np.empty((users + servers, users + 1)), np.empty(users + 1, np.int64)
    totals, options = np.empty((servers, 4)), np.empty((2, users))
    targets = np.empty(users, np.int64)
    # A VM adds at most what it would earn alone, so most never pay on a distant server.
    alone = -costs
    for future in range(len(weights)):
        alone += weights[future] * futures.gain[future] / (1 + futures.time[future])
    stale = np.ones(servers + 1, np.bool_)  # the last is for NOWHERE
    for _ in range(4 * users):
        for server in range(servers):
            if stale[server]:
                _fill_changes(
                    futures, weights, costs, alone[server], place, server, members, changes
                )
        before = place.copy()
        if not make_best_move(present, changes, place, totals, options, targets):
            return
        stale[:] = False
        for user in range(users):
            if place[user] != before[user]:
                stale[place[user]] = stale[before[user]] = True


@subroutine
def _fill_changes(
    futures: Servers,
    weights: np.ndarray,
    costs: np.ndarray,
    alone: np.ndarray,
    place: np.ndarray,
    server: int,
    members: np.ndarray,
    changes: np.ndarray,
) -> None:
    """What the server gains if any of its users leaves, any other joins, or both."""
    unchanged = 0.0
    for leaving in range(NOWHERE, len(place)):
        if leaving != NOWHERE and place[leaving] != server:
            continue
        staying = 0
        for user in range(len(place)):
            members[staying] = user
            staying += place[user] == server and user != leaving
        row = changes[row_of_change(changes, server, leaving)]
        for joining in range(NOWHERE, len(place)):
            if joining != NOWHERE and (place[joining] == server or alone[joining] <= 0):
                row[joining] = -np.inf
                continue
            members[staying] = joining
            value = _set_value(
                futures, weights, costs, server, members[: staying + (joining != NOWHERE)]
            )
            if leaving == NOWHERE and joining == NOWHERE:
                unchanged = value
            row[joining] = value - unchanged


@subroutine
def _set_value(
    futures: Servers, weights: np.ndarray, costs: np.ndarray, server: int, members: np.ndarray
) -> float:
    """The weighted sum of a set's rates in the futures, minus its users' costs.

    Each rate is that of the env's own linear program.
    """
    value, size = 0.0, len(members)
    for future in range(len(weights)):
        slow = futures.slow[future, server, size]
        gain, time = futures.gain[future, server], futures.time[future, server]
        total_gain, total_time = offloading_sums(gain, time, members, size, slow)
        value += weights[future] * total_gain / (slow + total_time)
    for user in members:
        value -= costs[server, user]
    return value
