"""Fingerprints of a user's own env, computed by playing a few probe frames.

They change when an edit of the user's code changes the env's behaviour, and not with a new comment.
"""

import warnings
from collections import defaultdict

import numpy as np

from ...envs.registry import is_built_in_id
from ...envs.simulation import Simulation
from ...evaluation.randomness import generators_restored, seed_generators
from ...model.frame import arrays_of
from ...problems import EnvConfig
from ...scenarios import Sampler

# A few summary statistics of each quantity, by names such as "radio's uplink_rate". A quantity that
# is not reproducible has an empty list.
Probes = dict[str, list[float]]

_EPISODES, _MOST_STEPS, _MOST_LINKS = 4, 200, 20_000
_TOLERANCE = 1e-6  # other processors round float32 differently
_OUTCOMES = ("'s observation", "'s reward")


def probes_of(config: EnvConfig) -> Probes | None:
    """The env's fingerprint, or None if it has no user code or raises an error.

    Training will report such an error.
    """
    if is_built_in_id(config.env_id) and config.problem is config.problem.base:
        return None
    try:
        first, second = _played(config), _played(config)
    except Exception:
        return None
    # Compare exactly, since noise near the tolerance would pass now and fail on resuming.
    return {name: sums if sums == second[name] else [] for name, sums in first.items()}


def changes(before: Probes | None, now: Probes | None) -> list[str]:
    """Describe how two fingerprints differ, with a phrase for each part of the env that changed.

    If the frames differ, the observations and rewards differ as a result, and are not mentioned.
    """
    if before is None or now is None:
        return []
    names = [name for name in now if name not in before or not _agree(before[name], now[name])]
    names = [name for name in names if not name.endswith(_OUTCOMES)] or names
    by_source = defaultdict(list)
    for name in names:
        source, _, quantity = name.partition("'s ")
        by_source[source].append(quantity)
    return [
        f"{source} has changed, and gives another {' and '.join(quantities)} on probe frames"
        for source, quantities in by_source.items()
    ]


def _agree(one: list[float], other: list[float]) -> bool:
    return not (one and other) or np.allclose(one, other, rtol=0, atol=_TOLERANCE * one[0])


@generators_restored()
def _played(config: EnvConfig) -> Probes:
    seed_generators(0)
    problem, seen = config.problem, defaultdict(list)
    rng = np.random.RandomState(0)  # its numbers are the same in every NumPy release
    simulation = Simulation(config, _EPISODES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they come again in training
        simulation.reset(range(_EPISODES))
        for _ in range(min(config.episode_length, _MOST_STEPS, _MOST_LINKS // config.links + 2)):
            frames, shape = arrays_of(simulation.frames()), (_EPISODES, config.num_users)
            for name in problem.frame_fields:
                seen[f"{_source_of(config, name)}'s {name}"].append(np.array(frames[name]))
            seen["problem's observation"].append(simulation.observations.copy())
            takes_part = rng.rand(*shape) < rng.rand(_EPISODES, 1)  # sets of every size
            picks = rng.randint(1, config.choices, shape) if config.choices else rng.rand(*shape)
            actions = takes_part * picks
            step = simulation.step(problem.checked_actions(config, actions, "action", shape))
            judge = "problem" if problem is problem.base else "utility"
            seen[f"{judge}'s reward"].append(step.reward.copy())
    return {name: _sums(np.ravel(values)) for name, values in seen.items()}


def _source_of(config: EnvConfig, field: str) -> str:
    if isinstance(config.scenario, Sampler):
        return "sampler"
    is_link = field in ("uplink_rate", "downlink_rate")
    return "radio" if is_link and config.scenario.radio else "scenario"


def _sums(values: np.ndarray) -> list[float]:
    """Three means: of magnitudes, one sensitive to order and sign, and one to small values."""
    values = np.where(np.isfinite(values), values, 0.0).astype(float)
    weights, sizes = np.sin(np.arange(len(values))) + 0.5, np.abs(values)
    return [float(x) for x in (sizes.mean(), (weights * values).mean(), np.sqrt(sizes).mean() ** 2)]
