"""Find the SB3 models of one method that were trained on the same episodes.

A vector env with the seed s gives env i the seed s + i. So with 16 envs each, the seeds 0 and 1
have 15 env seeds in common.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ..envs.shared import SimulatedEnv
from ..envs.simulation import Simulation
from ..scenarios.noise import seed_keys
from .copying import as_local_env
from .layers import chains_of

_SHARED = (
    "These models were trained on some of the same episodes, so they are not independent, and the "
    "interval over seeds may be too narrow. Env i of a vector env gets seed + i: use seeds that "
    "differ by at least the number of envs, such as 0, 1000 and 2000."
)


def shared_seed_notes(models: Sequence[Any]) -> list[tuple[str, ...]]:
    """For each model, a note if it shares an env seed with another. A model may be None."""
    keys = [_env_keys(model) if len(models) > 1 else set() for model in models]
    uses = Counter(key for own in keys for key in own)
    return [(_SHARED,) if any(uses[key] > 1 for key in own) else () for own in keys]


def _env_keys(model: Any) -> set[int]:
    """The random keys of the env seeds that the model was trained on, as far as they are known."""
    if not hasattr(model, "_last_episode_starts"):  # it is not an SB3 algorithm
        return set()
    if model.seed is not None:  # the model's seed replaces the env's
        # Loading a model with another env changes `n_envs`, but not this array.
        starts = model._last_episode_starts
        count = model.n_envs if starts is None else len(starts)
        return set(seed_keys(range(model.seed, model.seed + count)).tolist())
    if model.env is None or model._last_obs is None:  # it was not trained on this env
        return set()
    try:
        bottoms = [chain[-1] for chain in chains_of(as_local_env(model.env))]
    except ValueError:  # its envs run in other processes, and cannot be copied
        return set()
    simulations = [each._simulation for each in bottoms if isinstance(each, SimulatedEnv)]
    keys = [each._keys for each in simulations if isinstance(each, Simulation)]
    return {key for each in keys if each is not None for key in each.tolist()}
