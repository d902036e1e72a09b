"""What a Stable-Baselines3 model saw while it was trained."""

from typing import Any, NamedTuple

import numpy as np

from ..problems import EnvConfig
from . import trial
from .interface import Interface, Normalise
from .wrapped import WrapperError, read_wrappers

_ATTACH = (
    "Load it with its env wrapped as in training, as in {name}.load(path, "
    'env=VecNormalize.load("vecnormalize.pkl", venv)). If it was trained with norm_obs=False, '
    "VecNormalize(venv, norm_obs=False) says so."
)


class Training(NamedTuple):
    """How a model was trained.

    Attributes:
        interface: what it acts through.
        config: its env's, if that is known.
        doubt: why its env could not be checked, if so.
    """

    interface: Interface
    config: EnvConfig | None = None
    doubt: str = ""


def training_of(model: Any, config: EnvConfig, given: Interface, uses_masks: bool) -> Training:
    """From the model's own env, or for a loaded model from the env that it is to be scored on.

    Raises:
        ValueError: where the model would be shown other numbers than it was trained on.
    """
    name, env = type(model).__name__, getattr(model, "env", None)
    training = Training(given) if env is None else _read(name, env, config, uses_masks)
    own = training.interface
    has_normaliser = getattr(model, "_vec_normalize_env", None) is not None
    lacks_statistics = not has_normaliser and _was_normalised(model)
    if given.only_reshapes or given.changes == own.changes:
        interface = own
    elif lacks_statistics and own.only_reshapes:
        interface = given
    else:
        raise ValueError(
            f"The {name} model's own env stacks or normalises observations in another way than the "
            "env to score on, or with other statistics. Pass an id or a plain env to use the "
            "model's own, or call model.set_env first to use the other."
        )
    if lacks_statistics and not interface.normalises:
        raise ValueError(
            f"The {name} model was trained under VecNormalize, whose statistics a .zip does not "
            f"hold. {_ATTACH.format(name=name)}"
        )
    is_blank = any(isinstance(each, Normalise) and each.count < 1 for each in interface.changes)
    if is_blank and _was_normalised(model, unsure=True):
        raise ValueError(
            f"The {name} model's VecNormalize is a new one, without the statistics of its "
            f"training. {_ATTACH.format(name=name)}"
        )
    return training._replace(interface=interface)


def _read(name: str, env: Any, config: EnvConfig, uses_masks: bool) -> Training:
    matters = [trial.OBSERVATIONS, trial.ACTIONS, *[trial.MASKS] * uses_masks]
    try:
        wrapped = read_wrappers(env, matters, config)
    except WrapperError as error:
        raise WrapperError(
            f"Cannot score the {name} model as it was trained. {error}. Score a function that "
            "converts as the wrapper does and calls model.predict. To normalise or to stack "
            "frames, train under VecNormalize or VecFrameStack, which are honoured."
        ) from error.__cause__
    if not wrapped.envs:
        return Training(wrapped.interface, doubt="its SubprocVecEnv is closed")
    if (ours := wrapped.envs[0]) is None:
        return Training(wrapped.interface, doubt="its env is not one of ours, or a wrapper of one")
    return Training(wrapped.interface, ours.config)


def _was_normalised(model: Any, unsure: bool = False) -> bool:
    """Judged by the two observations that a model keeps: the last it saw, and an unscaled one.

    On-policy learners keep the second only under VecNormalize. Off-policy learners always do.
    """
    raw, seen = getattr(model, "_last_original_obs", None), getattr(model, "_last_obs", None)
    if not isinstance(raw, np.ndarray):
        return False
    is_on_policy = not hasattr(model, "replay_buffer")
    if not isinstance(seen, np.ndarray) or seen.shape != raw.shape:
        return is_on_policy or unsure
    if ((raw == seen) & (raw != 0)).any():  # scaling leaves no number as it was
        return False
    space = model.observation_space
    return is_on_policy or not all(map(space.contains, seen)) or _is_stretched(raw, seen)


def _is_stretched(raw: np.ndarray, seen: np.ndarray) -> bool:
    """Whether `seen` is `raw` standardised, rather than the frame after it.

    Standardising takes a constant feature to about 0, and stretches the others to about 1.
    """
    collapsed = np.abs(seen) < 0.01 * np.abs(raw)
    return bool(collapsed.mean() > 1 / 6 or np.mean(seen**2) > 4 * np.mean(raw**2))
