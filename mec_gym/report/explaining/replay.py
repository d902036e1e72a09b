"""Play a policy's recorded actions again, to get each user's fields and bits in each frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...drawing import Picture
from ...envs.simulation import Simulation
from ...evaluation.episodes import Advance, batches, envs_at_once, started
from ...evaluation.randomness import generators_restored
from ...model.frame import DEFAULTS, arrays_of
from ...problems import EnvConfig

MAX_NUMBERS = 100_000_000
# The columns of `Explanation.users` that are not fields of the frame.
OWN_COLUMNS = (
    *("episode", "step", "user", "action", "reference_action"),
    *("bits", "mistake", "frame_loss"),
)


@dataclass(frozen=True)
class UserRows:
    """Each user's fields and bits in each frame. All arrays broadcast to (episodes, steps, K).

    Attributes:
        can_act: False where a user had nothing to decide, as without a new task.
        bits: the bits that each user got, or None if the problem does not report them.
        fields: the frame's fields, by column name. A field that differs between servers has a
            column for each server.
    """

    can_act: np.ndarray
    bits: np.ndarray | None
    fields: dict[str, np.ndarray]


def check_size(config: EnvConfig, episodes: int) -> None:
    """Raise a ValueError if the table `Explanation.users` would exceed `MAX_NUMBERS` numbers."""
    fields = len(_fields_of(started(config, [0])))
    per_frame = config.links * fields + config.num_users * len(OWN_COLUMNS)
    per_episode = config.episode_length * per_frame
    if (numbers := per_episode * episodes) > MAX_NUMBERS:
        fitting = MAX_NUMBERS // per_episode
        advice = f"Set episodes to {fitting:,} or fewer." if fitting else "Lower episode_length."
        raise ValueError(
            f"The table of explain may have at most {MAX_NUMBERS:,} numbers, and this one would "
            f"have {numbers:,}. {advice}"
        )


@generators_restored()
def replayed(
    config: EnvConfig, seeds: Sequence[int], actions: np.ndarray, advance: Advance
) -> UserRows:
    """Replay these seeds' episodes with `actions` (episodes, steps, K), and record every user."""
    fields: dict[str, np.ndarray] = {}
    can_act, distances, first = np.empty(actions.shape, np.bool_), [], 0
    bits = None if config.problem.why_no_fairness else np.empty(actions.shape)
    for batch in batches(seeds, envs_at_once(config)):
        simulation, episodes = started(config, batch), slice(first, first + len(batch))
        distances.append(simulation.distances())
        everyone = np.ones_like(actions[episodes, 0])
        for step in range(config.episode_length):
            for name, values in _fields_of(simulation).items():
                if name not in fields:
                    fields[name] = np.empty((*actions.shape[:2], *values.shape[1:]))
                fields[name][episodes, step] = values
            can_act[episodes, step] = simulation.in_effect(everyone)
            details = simulation.step(actions[episodes, step].copy()).details
            if bits is not None and np.shape(details.get("bits", 0)) == everyone.shape:
                bits[episodes, step] = details["bits"]
            else:
                bits = None
            advance(len(batch))
        first += len(batch)
    columns = _columns_of(config, fields)
    if known := [each for each in distances if each is not None]:
        columns.setdefault("distance", np.concatenate(known)[:, None])
    return UserRows(can_act, bits, columns)


def picture_at(config: EnvConfig, seed: int, step: int, action: np.ndarray) -> Picture:
    """What `render` shows of an action at this step. The earlier steps must not affect it."""
    simulation = started(config, [seed])
    for _ in range(step):
        simulation.step(simulation.idle_actions())
    simulation.remembers = True
    simulation.step(action[None].copy())
    return config.problem.picture(config, simulation.decisions(0))


def _fields_of(simulation: Simulation) -> dict[str, np.ndarray]:
    """The current frames' fields, without the defaults of those that the problem does not use."""
    problem, fields = simulation.config.problem, arrays_of(simulation.frames())
    used = (*problem.frame_fields, *problem.carried)
    return {name: x for name, x in fields.items() if name in used or name not in DEFAULTS}


def _columns_of(config: EnvConfig, fields: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """From fields (episodes, steps, [servers,] [users]) to columns (episodes, steps, K or 1)."""
    columns, axes = {}, len(config.problem.axes)
    for name, values in fields.items():
        by_user = values if values.ndim == 2 + axes else values[..., None]
        by_server = by_user.reshape(*by_user.shape[:2], -1, by_user.shape[-1])
        is_state = axes > 1 and name in config.problem.carried
        if is_state or (axes > 1 and (by_server != by_server[:, :, :1]).any()):
            for server in range(by_server.shape[2]):
                columns[f"{name}_server_{server + 1}"] = by_server[:, :, server]
        else:
            columns[f"field_{name}" if name in OWN_COLUMNS else name] = by_server[:, :, 0]
    return columns
