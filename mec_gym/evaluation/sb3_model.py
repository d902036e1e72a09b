"""A Stable-Baselines3 model as a policy, behind the wrappers that it was trained with."""

import copy
import math
from itertools import count, dropwhile
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from ..envs.per_user import user_observation_space
from ..envs.shared import SimulatedEnv
from ..envs.single import MecEnv
from ..envs.wrappers import PerUserObservation, discrete_masks
from ..files.modules import accepts, parameters_of
from ..problems import EnvConfig
from ..problems.features import features_text, label_of
from .copying import USE_WRAP, as_local_env, copy_of, vector_like
from .drivers import stacked
from .fitting import check_statistics, own_spaces
from .given_env import GivenEnv, copy_player
from .layers import (
    classes,
    has_empty_statistics,
    has_wrappers,
    is_a,
    is_plain,
    layers_of,
    names_of,
    spaces_of,
    statistics_of,
    team_of,
)
from .player import Player
from .policies import Policy
from .randomness import seed_generators

_LOADED = (
    "A loaded model does not record which wrappers it was trained with. This one was scored "
    "{where}. If it was trained under VecNormalize or another wrapper, pass that as wrap."
)
_CENTRAL = 'This model decides for all users, so takes="user" and the given wrappers do not apply.'
_UNSEEN = (
    "The model's env is closed or is not a mec-gym env, so the model was scored without its "
    "wrappers. If they changed the observations or the actions, pass them as wrap."
)
_HOW_TO_ADD_STATISTICS = (
    'Pass wrap=lambda env: VecNormalize.load("vecnormalize.pkl", DummyVecEnv([lambda: env])), or '
    "load the model with such an env as env=. If it was trained with norm_obs=False, load it with "
    "env=VecNormalize(venv, norm_obs=False)."
)


def is_sb3_model(policy: Any) -> bool:
    """Whether it is an SB3 model or the `policy` of one, or has their spaces and `predict`."""
    has_parts = all(hasattr(policy, x) for x in ("predict", "action_space", "observation_space"))
    return has_parts and accepts(policy.predict, "observation", "state", deterministic=True)


def model_policy(model: Any, name: str, given: GivenEnv, deterministic: bool = True) -> Policy:
    """Build the `Policy` of an SB3 model, with the given wrappers or else those of its own env."""
    config, env, space = given.config, getattr(model, "env", None), model.action_space
    # Even with takes="user", a comparison may include models that decide for all users.
    is_joint = space.shape not in ((), (1,)) or space == _joint_space_like(space, config)
    is_one_users = not is_joint or model.observation_space == user_observation_space(config)
    per_user = given.takes == "user" and is_one_users
    new_player = given.new_player if per_user or given.takes != "user" else None
    env = env if env is None or new_player else as_local_env(env)
    bottom = None if env is None else layers_of(env)[-1]
    trained_on = bottom.config if isinstance(bottom, SimulatedEnv) else None
    if trained_on:
        _check_features(model, own_spaces(trained_on)[0], own_spaces(config)[0])
    if new_player:
        player, normaliser, notes = _as_given(model, new_player())
    else:
        player, normaliser, notes = _as_trained(env, config, per_user)
    layers = [*(player.layers if player else ()), *filter(None, [normaliser])]
    _check_normalised(model, layers)
    if not new_player:
        notes += _loaded_model_notes(model, layers)
        if given.new_player:
            notes.append(_CENTRAL)
    actor = _Actor(model, config, player, normaliser, per_user, bool(trained_on), deterministic)
    return Policy(
        name,
        actor,
        "user" if per_user else "observation",
        batched=player is None,
        start_episodes=actor.forget,
        wants_masks="action_masks" in parameters_of(model.predict),
        player=player,
        normaliser=normaliser,
        notes=tuple(notes),
        source=model,
    )


def _as_given(model: Any, player: Player) -> tuple[Player | None, Any, list]:
    """The player, the `VecNormalize` and the notes for a model behind wrappers that the user gave.

    The model's own `VecNormalize` is applied last, unless those wrappers include one.
    """
    brings = any(is_a(layer, "VecNormalize") and statistics_of(layer) for layer in player.layers)
    return player, None if brings else getattr(model, "_vec_normalize_env", None), []


def _as_trained(env: Any, config: EnvConfig, per_user: bool) -> tuple[Player | None, Any, list]:
    """The player, the `VecNormalize` and the notes for a model behind the wrappers of its own env.

    The player is None if no wrapper needs one. The `VecNormalize` is the outermost wrapper, or
    None.
    """
    if env is None:
        return None, None, []
    top: Any = next(dropwhile(is_plain, layers_of(env)), None)
    normaliser, notes = None, []
    if type(top) in classes("VecNormalize"):
        # With frozen statistics it is a pure function. Applying it separately allows batching.
        env, normaliser = top.venv, top
    layers = layers_of(env)
    if not isinstance(layers[-1], SimulatedEnv) or per_user != bool(team_of(layers)):
        # The envs inside the vector wrappers cannot be played, so bare envs are used instead.
        hidden = next(layer for layer in layers if not is_a(layer, "VecEnvWrapper"))
        unplayed = [layer for layer in layers_of(hidden) if not is_plain(layer)]
        is_one_users_env = per_user and len(unplayed) == 1 and isinstance(unplayed[0], gym.Env)
        notes = [] if is_one_users_env else [_UNSEEN]
        if all(map(is_plain, layers[: layers.index(hidden)])):
            return None, normaliser, notes
        if per_user or not is_a(hidden, "VecEnv"):
            raise ValueError(f"Cannot play the model's env with this value of takes. {USE_WRAP}")
        view = PerUserObservation if (hidden.observation_space.shape or ())[1:] else lambda env: env
        substitute = vector_like(hidden, [lambda: view(MecEnv(config=config))] * hidden.num_envs)
        substitute.observation_space, substitute.action_space = spaces_of(hidden)
        env = copy_of(env, {id(hidden): substitute})
    player = copy_player(env, config, overrules=True) if has_wrappers(env) else None
    return player, normaliser, notes


def _loaded_model_notes(model: Any, layers: list[Any]) -> list[str]:
    """A note if the model was loaded from a file, and may lack the wrappers of its training.

    Loading clears `_last_obs`. Nothing then shows whether an off-policy model was normalised.
    """
    is_loaded = getattr(model, "env", None) is None or (
        model.num_timesteps and model._last_obs is None
    )
    may_lack = not layers or (hasattr(model, "replay_buffer") and not model._vec_normalize_env)
    names = names_of((layer for layer in layers if not is_plain(layer)), " and ")
    where = f"behind {names} alone" if names else "on the bare env"
    return [_LOADED.format(where=where)] if is_loaded and may_lack else []


class _Actor:
    """Calls a model's `predict` on the observations of a player's env or of the bare env.

    A loaded model may take the observation in another shape, or have the action space of one of
    mec-gym's wrappers. This class converts both.
    """

    def __init__(
        self,
        model: Any,
        config: EnvConfig,
        player: Player | None,
        normaliser: Any,
        per_user: bool,
        is_known: bool,
        deterministic: bool,
    ) -> None:
        own: Any = own_spaces(config)
        if per_user:
            own = user_observation_space(config), config.action.user_space()
        shown, taken = own
        if player and per_user == bool(player.driver.team):  # both per user, or both central
            shown, taken = spaces_of(player.driver.env)
        self._shape, self._normaliser, self._config = shown.shape, normaliser, config
        if normaliser is not None:
            check_statistics(normaliser, shown, config)
        space = model.observation_space
        _check_features(model, space, shown)
        sees = space.shape == shown.shape or _size(space) == _size(shown) == _size(own[0])
        if shown == own[0]:
            if sees and not is_known:  # an earlier release's file has no label, only bounds
                sees = np.array_equal(space.low.ravel(), own[0].low)
                sees &= per_user or np.array_equal(space.high.ravel(), own[0].high)  # they show K
            if sum(size > 1 for size in space.shape or ()) > 1 and not per_user:
                shown = PerUserObservation(MecEnv(config=config)).observation_space
        self._model = _fitted(model, config, shown, taken, sees)
        self._converts = self._model.action_space != taken
        if player:
            player.driver.masks_per_user = self._converts
        self._state: Any = None
        self._deterministic, self._seeds = deterministic, count()
        self._seeds_itself = (
            not deterministic and player is None
        )  # keeps scores as in past releases
        if not deterministic:  # DQN explores with its space's generator
            self._model = copy.copy(self._model)
            self._model.action_space = copy.deepcopy(self._model.action_space)
            self._model.action_space.seed(0)

    def forget(self) -> None:
        """Clear a recurrent model's state, and seed a sampling model so that its score repeats."""
        self._state = None
        if self._seeds_itself:
            seed_generators(next(self._seeds))

    def __call__(self, seen: Any, agents: Any = None, **masks: np.ndarray) -> np.ndarray:
        model, space = self._model, self._model.action_space
        if self._shape is None:  # a dict
            batch, rows = stacked(seen if agents else [seen]), (len(agents),) if agents else ()
        else:
            rows = np.shape(seen)[: np.ndim(seen) - len(self._shape)]
            batch = np.reshape(seen, (-1, *model.observation_space.shape))
        if self._normaliser is not None:
            batch = self._normaliser.normalize_obs(batch)
        by_number = self._converts and isinstance(space, spaces.Discrete)
        if masks:
            flags = masks["action_masks"].reshape(math.prod(rows), -1)
            masks["action_masks"] = discrete_masks(flags, self._config) if by_number else flags
        actions, self._state = model.predict(
            batch, self._state, deterministic=self._deterministic, **masks
        )
        if by_number:
            actions = self._config.action.numbered(actions, self._config.num_users)
        elif self._converts and isinstance(space, spaces.Box):
            actions = self._config.action.of_scores(actions, self._config.num_users)
        return actions.reshape((*rows, *actions.shape[1:]))[()]


def _check_features(model: Any, trained_on: spaces.Space, shown: spaces.Space) -> None:
    """Refuse a model if the labels of these two observation spaces show other features."""
    trained, given = label_of(trained_on), label_of(shown)
    if trained and given and trained[0] != given[0]:
        raise ValueError(
            f"The {type(model).__name__} model was trained on {features_text(trained[0])}, in that "
            f"order, but this env has other features: {features_text(given[0])}"
        )


def _fitted(model: Any, config: EnvConfig, shown: Any, taken: Any, sees: bool) -> Any:
    """The object to call `predict` on: the model, or its policy rebuilt for another size of env."""
    space, acts = model.observation_space, model.action_space
    fitting = acts if acts == taken else _joint_space_like(acts, config)
    if sees and fitting == acts:
        return model
    policy, env = getattr(model, "policy", model), _described(config)
    hints = " If it was trained through wrappers, pass them as wrap, or load it with env= wrapped."
    if space.shape == user_observation_space(config).shape:
        hints += ' If it decides for one user, pass takes="user".'
    if fitting is not None and hasattr(policy, "for_spaces"):
        try:
            return policy.for_spaces(shown, fitting)
        except ValueError as error:
            hints += f" {error}"
    if sees:
        fault = f"acts in {acts}, but {env} takes {taken}"
    elif space.shape == shown.shape:
        fault = f"takes observations with other bounds than {env}, so it expects other features"
    else:
        fault = f"takes observations of shape {space.shape}, but {env} gives {shown.shape}"
        hints = " For a model at each size of env, use Method.per_setting." + hints
    raise ValueError(f"The {type(model).__name__} model {fault}.{hints}")


def _size(space: spaces.Space) -> int:
    return math.prod(space.shape or ())


def _described(config: EnvConfig) -> str:
    return f"the {config.objective} env with {config.num_users} users"


def _joint_space_like(space: spaces.Space, config: EnvConfig) -> spaces.Space | None:
    """The action space of the same type as `space` for this env, or None if there is none.

    It is the space that mec-gym's action wrappers give.
    """
    kind, users = config.action, config.num_users
    if isinstance(space, spaces.MultiDiscrete):
        return spaces.MultiDiscrete([kind.choices] * users) if kind.choices else None
    if isinstance(space, spaces.Discrete):
        return spaces.Discrete(actions) if (actions := kind.count(users)) else None
    if isinstance(space, spaces.Box):
        # Any bounds around 0 will do for scores, as in the space that ClipAction gives.
        scores, around_0 = kind.score_space(users), (space.low < 0).all() and (space.high > 0).all()
        return space if around_0 and space.shape == scores.shape else scores
    own = config.problem.action_space(config)
    return own if type(space) is type(own) else None


def _check_normalised(model: Any, layers: list[Any]) -> None:
    """Refuse a model that was trained under VecNormalize, and would now go without statistics."""
    name = type(model).__name__
    is_new = any(is_a(layer, "VecNormalize") and has_empty_statistics(layer) for layer in layers)
    if is_new and _was_normalised(model, unsure=True):
        raise ValueError(
            f"The {name} model's VecNormalize is a new one, without the statistics of its "
            f"training. {_HOW_TO_ADD_STATISTICS}"
        )
    has_some = getattr(model, "_vec_normalize_env", None) or any(map(statistics_of, layers))
    if not has_some and _was_normalised(model):
        raise ValueError(
            f"The {name} model was trained under VecNormalize, whose statistics a .zip does not "
            f"contain. {_HOW_TO_ADD_STATISTICS}"
        )


def _was_normalised(model: Any, unsure: bool = False) -> bool:
    """Guess whether the model was trained under VecNormalize.

    The guess uses the two observations that a model keeps: the last one it saw, and an unscaled
    one. On-policy learners keep the second only under VecNormalize. Off-policy learners always do.
    If the two cannot be compared, the answer for an off-policy learner is `unsure`.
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
    return is_on_policy or not all(map(space.contains, seen)) or _is_standardised(raw, seen)


def _is_standardised(raw: np.ndarray, seen: np.ndarray) -> bool:
    """Whether `seen` is `raw` standardised, rather than the frame after it.

    Standardising takes a constant feature to about 0, and scales the others to a size of about 1.
    """
    collapsed = np.abs(seen) < 0.01 * np.abs(raw)
    return bool(collapsed.mean() > 1 / 6 or np.mean(seen**2) > 4 * np.mean(raw**2))
