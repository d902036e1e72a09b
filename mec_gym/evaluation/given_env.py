"""Read the env that a user passes for scoring: its settings, and the wrappers to play through."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import gymnasium as gym

from ..envs.registry import alike, bare_id, config_of, differences, keywords_for, known_ids
from ..envs.shared import SimulatedEnv
from ..envs.single import MecEnv
from ..envs.stray_settings import stray_settings
from ..extras import require_extra
from ..files.modules import imported, signature_of, takes_keyword, with_error_context
from ..problems import EnvConfig
from ..problems.keywords import ServerKeyword, is_scenario_number
from ..scenarios import BUILT_IN
from .copying import as_local_env
from .fitting import fitted_copy
from .layers import chains_of, has_empty_statistics, has_wrappers, layers_of, outline_of, team_of
from .player import Player, changes_settings, refusal
from .policies import check_takes
from .randomness import generators_restored, seed_generators

# From an env to a wrapped one, or the "module:name" of such a function.
Wrap = Callable[..., Any] | str | None


@dataclasses.dataclass(frozen=True)
class GivenEnv:
    """The setting to score on, and the wrappers that the user's own policies play through.

    Attributes:
        config: the setting.
        env: the user's env if it has wrappers that affect a policy, else None.
        takes, wrap: as in `evaluate`.
        new_player: builds the wrapped env for one policy. None if there are no wrappers.
        extras: the keywords for wrap and per_setting functions, and a scenario's given name.
    """

    config: EnvConfig
    env: Any = None
    takes: str = "observation"
    wrap: Wrap = None
    new_player: Callable[[], Player] | None = None
    extras: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def setting(self) -> dict[str, Any]:
        """All values that a `wrap` or a `per_setting` function can get as keyword arguments."""
        return {"env": self.config.env_id, **self.config.all_values, **self.extras}

    def played(self, takes: str, wrap: Wrap) -> "GivenEnv":
        """A copy with this `takes` and `wrap`. A `TimeLimit` in `wrap` shortens the episodes."""
        check_takes(takes)
        if wrap is None:
            build = None if self.env is None else partial(copy_player, self.env, self.config)
            return dataclasses.replace(self, takes=takes, wrap=None, new_player=build)
        function, setting = _function_of(wrap), self.setting
        further = _further_parameters(function)
        # A parameter that is named like a keyword of the env keeps its default, if it has one.
        wanted = {
            name: setting[name]
            for name, has_default in further.items()
            if name in (self.extras if has_default else setting)
        }
        lacking = [name for name in further if not further[name] and name not in wanted]
        who = f"wrap, which lacks the keyword {lacking[0]}," if lacking else "wrap"
        bound = with_error_context(who, partial(function, **wanted))
        build = partial(self._wrap_player, bound, takes == "user")
        try:
            ready = [build()]
        except ValueError:  # raised again for each policy that uses this wrap; others can still run
            ready = []
        cut = _time_limit_keywords(ready[0].layers, self.config.episode_length) if ready else {}
        config = self.config.replace(**cut) if cut else self.config

        def new_player() -> Player:
            return ready.pop() if ready else build()

        return GivenEnv(config, self.env, takes, wrap, new_player, self.extras)

    def _wrap_player(self, wrap: Callable[[Any], Any], by_user: bool) -> Player:
        config = self.config
        if self.env is not None:
            env = fitted_copy(self.env, config)
            if by_user and not team_of(layers_of(env)):
                raise ValueError(
                    'With takes="user", wrap gets a PettingZoo env, which cannot be combined with '
                    "the wrappers of this Gymnasium env. Pass either the wrapped env or wrap, not "
                    "both."
                )
        elif by_user:
            require_extra("pettingzoo")
            from ..envs.parallel import MecParallelEnv

            env = MecParallelEnv(config, "rgb_array")
        else:
            env = MecEnv("rgb_array", config)  # for wrappers that render
            if spec := gym.registry.get(bare_id(config.env_id)):
                env.spec = dataclasses.replace(spec, kwargs=spec.kwargs | {**config.given})
        with generators_restored():
            seed_generators(0)
            made = wrap(env)
        wrapped = as_local_env(made) if hasattr(made, "step") else None
        if wrapped is None or not isinstance(layers_of(wrapped)[-1], SimulatedEnv):
            raise ValueError(
                f"wrap must return an env that wraps the env it is given, but it returned {made!r}"
            )
        player = Player(
            wrapped, self.env, notes=_mixed_wrapper_notes(wrapped) + _mixed_wrapper_notes(self.env)
        )
        if names := differences(config, player.layers[-1].config):
            raise refusal(player.layers, changes_settings(names[0]))
        if blank := _empty_statistics_notes(player.layers):
            raise ValueError(blank[0])
        if self.env is None:  # closing a copy might close the original's files too
            player.close = made.close
        return player


def _function_of(wrap: Wrap) -> Callable[..., Any]:
    function = imported(wrap) if isinstance(wrap, str) else wrap
    if not callable(function):
        raise ValueError(f"wrap must be a function from an env to a wrapped one, got {function!r}")
    return function


def _further_parameters(function: Callable[..., Any]) -> dict[str, bool]:
    """Map each keyword parameter after the first, which is the env, to whether it has a default."""
    return {
        each.name: each.default is not each.empty
        for each in signature_of(function)[1:]
        if takes_keyword(each)
    }


def wrap_keywords(given: Iterable[str], wraps: Iterable[Wrap], envs: Iterable[Any]) -> list[str]:
    """Select the `given` keywords that are for the functions in `wraps`, and not for `envs`."""
    functions = [_function_of(wrap) for wrap in wraps if wrap is not None]
    asked = {name for function in functions for name in _further_parameters(function)}
    names = [name for name in given if name in asked]
    known = keywords_for(map(id_or_config, envs)) if names else {}
    for name in names:
        if is_scenario_number(known.get(name)):
            raise ValueError(
                f"{name} is both a parameter of wrap and a number of the scenario. Rename the "
                "parameter. A wrapper can read the scenario's value with "
                f"env.get_wrapper_attr({name!r})."
            )
    return [name for name in names if name not in known or isinstance(known[name], ServerKeyword)]


def id_or_config(env: Any) -> Any:
    """The config of an env. Anything else, such as an id, stays as it is."""
    return (
        getattr(layers_of(as_local_env(env))[-1], "config", None) if hasattr(env, "step") else env
    )


def read_call(
    env: Any, keywords: dict[str, Any], takes: str, wrap: Wrap, of_functions: Iterable[str]
) -> GivenEnv:
    """Build a `GivenEnv` from the arguments of `evaluate`.

    The keywords that `of_functions` names are for the user's functions, and not for the env.
    """
    extras = {name: keywords[name] for name in of_functions}
    given = read_env(env, {name: keywords[name] for name in keywords if name not in extras})
    return dataclasses.replace(given, extras=extras).played(takes, wrap)


def copy_player(env: Any, config: EnvConfig, overrules: bool = False) -> Player:
    """A player on a copy of a user's env."""
    notes = _mixed_wrapper_notes(env) + _empty_statistics_notes(layers_of(env))
    return Player(fitted_copy(env, config), env, overrules, notes)


def _empty_statistics_notes(layers: list[Any]) -> list[str]:
    return [
        f"The statistics of {type(layer).__name__} have seen no data, and scoring keeps them "
        "frozen. Pass the env that was trained on, or load its statistics."
        for layer in layers
        if has_empty_statistics(layer)
    ]


def _mixed_wrapper_notes(env: Any) -> list[str]:
    kinds = [] if env is None else [outline_of(chain) for chain in chains_of(env)]
    note = "The envs of the vector env differ in their wrappers. Those of the first were played."
    return [note] if any(kind != kinds[0] for kind in kinds) else []


def read_env(env: Any, keywords: dict[str, Any]) -> GivenEnv:
    """Read an id, or an env of Gymnasium, SB3 or PettingZoo, changed by `keywords`."""
    if not hasattr(env, "step"):
        return GivenEnv(config_of(env, **keywords))
    chains, configs = chains_of(env := as_local_env(env)), []
    for chain in chains:
        if not isinstance(bottom := chain[-1], SimulatedEnv):
            if vars(bottom).get("closed"):
                raise ValueError(
                    "This vector env is closed, so its settings cannot be read. Pass its id "
                    "instead."
                )
            raise ValueError(f"{type(bottom).__name__} is not a mec-gym env, or a wrapper of one.")
        # Include keywords that SB3's `set_attr` put on a wrapper, which apply from the next reset.
        own: dict[str, Any] = {}
        for layer in chain:
            own |= stray_settings(layer, bottom.config)
        own |= _time_limit_keywords(chain, own.get("episode_length", bottom.config.episode_length))
        configs.append(bottom.config.replace(**own | keywords))
        if names := differences(configs[0], configs[-1]):
            raise ValueError(
                f"The envs of this vector env differ in {names[0]}. Pass one of them, or say "
                f"which to score on with {names[0]}=."
            )
    ours = chains[0][-1]
    config = dataclasses.replace(configs[0], env_id=_id_of(ours))
    config = dataclasses.replace(config, keywords=_keywords(ours, config) | keywords)
    return GivenEnv(config, env if has_wrappers(env) else None)


def _time_limit_keywords(layers: list[Any], length: int) -> dict[str, int]:
    """The keyword `episode_length`, if a `TimeLimit` ends episodes before `length` steps."""
    limits = [
        each._max_episode_steps for each in layers if isinstance(each, gym.wrappers.TimeLimit)
    ]
    return {"episode_length": min(limits)} if limits and min(limits) < length else {}


def _id_of(env: SimulatedEnv) -> str:
    """The id that the env was made from, or else the first id of its problem."""
    if env.spec is not None and env.spec.id in known_ids():
        return env.spec.id
    return env.config.env_id or next(iter(env.config.problem.base.env_ids), type(env).__name__)


def _keywords(env: SimulatedEnv, config: EnvConfig) -> dict[str, Any]:
    """The keywords in which the config differs from its id."""
    spec = gym.registry.get(bare_id(config.env_id))
    usual = spec.kwargs if spec else {}
    given = {name: config[name] for name in usual.keys() & config.values.keys()} | {**config.given}
    if "scenario" in given and not isinstance(given["scenario"], str):
        named = [name for name, each in BUILT_IN.items() if each is given["scenario"]]
        stated = env.spec.kwargs.get("scenario") if env.spec else None
        if named or (isinstance(stated, str) and config.loaded is env.config.loaded):
            given["scenario"] = named[0] if named else stated
    return {name: value for name, value in given.items() if not alike(value, usual.get(name))}
