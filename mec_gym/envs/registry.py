"""The env ids, and Gymnasium's specs. A change to an id's frames or rewards needs a new version."""

import dataclasses
import os
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from ..files.modules import import_for
from ..files.plausible import stated
from ..files.writing import plain, plain_scalar
from ..model.checks import unknown, whole_number
from ..model.sharing import speeds_as_text
from ..problems import (
    BUILT_IN_PROBLEMS,
    RESERVED_PROBLEMS,
    BuiltInName,
    EnvConfig,
    Keyword,
    Problem,
    known_keywords,
    problem_named,
)
from ..problems.keywords import EPISODE_LENGTH, IdDefault
from ..problems.utility import UtilityName
from ..scenarios import scenario_to_json
from ..scenarios.stored import distribution_to_text
from .config import configure

ENTRY_POINT = "mec_gym.envs.single:MecEnv"
ENV_IDS = tuple(env_id for problem in BUILT_IN_PROBLEMS for env_id in problem.env_ids)
DEFAULT_ENV = "MecRateCell-v0"
_RESERVED_IDS = {env_id for problem in RESERVED_PROBLEMS for env_id in problem.env_ids}
_built_in_specs: dict[str, EnvSpec] = {}


def register(id: str, base: str = DEFAULT_ENV, utility: Any = None, **keywords: Any) -> None:
    """Give your own setting an env id, which then works wherever a built-in one does.

    Args:
        id: the new id, such as "Crowded-v0". On the command line it is `--env module:Crowded-v0`.
        base: the id to start from.
        utility: your own objective, on a rate, energy or delay base. It is called as
            `utility(frame, schedule)` on batches of shape (n, K), and returns n finite numbers.
            They are the reward and the objective, which is maximised.
        **keywords: the env's keywords that differ from those of `base`.

    Raises:
        ValueError: for a reserved id, an unknown base, or a keyword that the base refuses.
    """
    given = _keywords_of(_spec_of(base)) | keywords
    if utility is not None:
        given["utility"] = utility
    config = configure(**given)  # so that a mistake raises now, and not at first use
    if isinstance(path := given.get("scenario"), str | os.PathLike) and os.path.isfile(path):
        given["scenario"] = os.path.abspath(path)
    _register(id, config.to_store(given), config.problem)


def register_ids(problem: Problem) -> None:
    """Register the problem's `env_ids` with Gymnasium."""
    for env_id, keywords in problem.env_ids.items():
        _register(env_id, {"objective": problem.name, **keywords}, problem)


def register_built_in_ids() -> None:
    """Register `ENV_IDS`, except for unreserved ids that a user has registered already."""
    taken = {spec.id for spec in gym.registry.values()}
    for problem in BUILT_IN_PROBLEMS:
        for env_id, keywords in problem.env_ids.items():
            if env_id in _RESERVED_IDS or not taken & {env_id, _unversioned(env_id)}:
                _register(env_id, {"objective": problem.name, **keywords}, problem)
                _built_in_specs[env_id] = gym.registry[env_id]


def is_built_in_id(env_id: str | None) -> bool:
    """Whether the id is one of `ENV_IDS`, and no user has registered it for another env."""
    name = bare_id(env_id)
    return name in _built_in_specs and gym.registry.get(name) is _built_in_specs[name]


def _is_replaceable_id(env_id: str) -> bool:
    """Whether the id is built in, but not reserved, so that a user's own id may replace it."""
    return is_built_in_id(env_id) and bare_id(env_id) not in _RESERVED_IDS


def keep_built_in_problem(name: str) -> None:
    """Bind existing ids to the built-in problem of this name, before a user's problem takes it."""
    for spec in gym.registry.values():
        if _is_ours(spec) and spec.kwargs.get("objective") == name:
            spec.kwargs["objective"] = BuiltInName(name)


def _unversioned(env_id: str) -> str:
    return env_id.rpartition("-v")[0]


def _register(env_id: str, keywords: dict[str, Any], problem: Problem) -> None:
    if env_id in _RESERVED_IDS and env_id in gym.registry:
        raise ValueError(
            f"{env_id} is a built-in id and cannot be registered again. Choose another."
        )
    for built_in in filter(_is_replaceable_id, ENV_IDS):
        if env_id in (built_in, _unversioned(built_in)):  # Gymnasium would warn, or refuse
            del gym.registry[built_in]
    kwargs = storable(keywords, problem)
    if isinstance(kwargs.get("degradation"), int | float):  # `gym.make` mixes these with the user's
        kwargs["degradation"] = IdDefault(kwargs["degradation"])
    gym.register(
        env_id,
        entry_point=ENTRY_POINT,
        vector_entry_point="mec_gym.envs.vector:MecVectorEnv",
        kwargs=kwargs,
        # The env checks order and actions itself. Unwrapped, `env.action_masks()` just works.
        order_enforce=False,
        disable_env_checker=True,
    )


def bare_id(env_id: str | None) -> str:
    """The id without its module, as Gymnasium's registry has it."""
    return str(env_id).rpartition(":")[2]


def known_ids() -> list[str]:
    """The built-in ids, and those that users have registered in this process."""
    return [env_id for env_id, spec in gym.registry.items() if _is_ours(spec)]


def config_of(env_id: str | EnvConfig, **keywords: Any) -> EnvConfig:
    """What `gym.make(env_id, **keywords)` would simulate. "module:Id" imports the module."""
    if isinstance(env_id, EnvConfig):
        return env_id.replace(**keywords)
    config = configure(**_keywords_of(_spec_of(env_id)) | keywords)
    name = bare_id(env_id) if _is_replaceable_id(env_id) else env_id.removeprefix("mec_gym:")
    return dataclasses.replace(config, env_id=name, keywords=keywords)


def keywords_for(envs: Iterable[Any]) -> dict[str, Keyword]:
    """The built-in keywords, and those of the `envs` that are ids or configs, by name."""
    problems = []
    for env in envs:
        if isinstance(env, EnvConfig):
            problems.append(env.problem)
        elif isinstance(env, str):  # finding its spec imports its module
            problems.append(problem_named(_spec_of(env).kwargs.get("objective", "")))
    return known_keywords(*problems)


def stored_config(env_id: str, **keywords: Any) -> EnvConfig:
    """`config_of` for an id that was read from a file, and so must not import anything."""
    module, _, name = env_id.rpartition(":")
    was_users_own = module and _is_replaceable_id(name)  # built-in ids are stored without module
    if name not in known_ids() or was_users_own:
        raise ValueError(
            f"The env {name} is not a built-in one, and a stored run never imports a module. Pass "
            f"--env {module or 'MODULE'}:{name}, or in Python import the module that registers it."
        )
    return dataclasses.replace(config_of(name, **stated(keywords)), env_id=env_id)


def _spec_of(env_id: Any) -> EnvSpec:
    if not isinstance(env_id, str):
        raise unknown("env id", env_id, known_ids())
    module, _, name = env_id.rpartition(":")
    if module not in ("", "mec_gym"):
        import_for(f"the env {name}", module)
    if name not in gym.registry:
        hint = "" if module else f" For an id of your own, name its module: my_lab:{name}."
        raise ValueError(f"{unknown('env id', name, known_ids())}{hint}")
    spec = gym.registry[name]
    if not _is_ours(spec):
        raise ValueError(f"{name} is not a mec-gym env: its entry point is not {ENTRY_POINT}")
    if spec.additional_wrappers:
        names = ", ".join(wrapper.name for wrapper in spec.additional_wrappers)
        raise ValueError(f"{name} is registered with {names}, which only gym.make can apply")
    return spec


def _is_ours(spec: EnvSpec) -> bool:
    point = spec.entry_point
    if isinstance(point, type):
        point = f"{point.__module__}:{point.__name__}"
    return point == ENTRY_POINT


def _keywords_of(spec: EnvSpec) -> dict[str, Any]:
    keywords = {name: value for name, value in spec.kwargs.items() if name != "render_mode"}
    return with_step_limit(keywords, spec.max_episode_steps)


def storable(keywords: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """Keywords that build the same env, as far as possible in JSON's types: Minari stores them."""
    drawn = problem.keywords_with_distributions
    return {name: _storable(name, value, name in drawn) for name, value in keywords.items()}


def _storable(name: str, value: Any, takes_distribution: bool) -> Any:
    with suppress(ValueError):  # it is not a scenario, or contains a user's own class
        return scenario_to_json(value)
    if takes_distribution:  # no other keyword turns the text back into a distribution
        with suppress(ValueError):
            return distribution_to_text(value)
    if name == "utility" and callable(value):
        return UtilityName.of(value)
    return speeds_as_text(value) if (scalar := plain_scalar(value)) is None else scalar


def with_step_limit(keywords: dict[str, Any], max_episode_steps: int | None) -> dict[str, Any]:
    """The keywords, with episodes cut as Gymnasium's `max_episode_steps` asks."""
    if max_episode_steps in (None, -1):
        return keywords
    limit = whole_number("max_episode_steps", max_episode_steps, 1, int(EPISODE_LENGTH.most))
    length = EPISODE_LENGTH.checked(keywords.get("episode_length", limit))
    return keywords | {"episode_length": min(length, limit)}


def differences(one: EnvConfig, other: EnvConfig) -> list[str]:
    """The settings in which two configs differ."""
    ones, others = (
        {"objective": each.objective, **each.values, "scenario": each.loaded}
        for each in (one, other)
    )
    return [name for name in ones | others if not alike(ones.get(name), others.get(name))]


def alike(one: Any, other: Any) -> bool:
    """Whether two values of a keyword are the same."""
    return one is other or _content(one) == _content(other)


def _content(value: Any) -> Any:
    """A form of the value that == compares by content, also between different processes."""
    stored = _storable("", value, takes_distribution=True)
    return plain(stored, lambda own: getattr(own, "__qualname__", type(own).__qualname__))
