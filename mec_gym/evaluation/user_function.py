"""A user's function as a policy: how it is called, and whose `reset` starts its episodes."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial, wraps
from types import FunctionType, MethodType, ModuleType
from typing import Any

import gymnasium as gym

from ..files.modules import accepts, parameters_of
from .given_env import GivenEnv
from .layers import TEAMS, VECTORS, is_a
from .policies import Policy, each_user, wants_observation
from .reachable import variables_of

_Reset = tuple[Callable[[], Any] | None, tuple[str, ...]]  # a method to call, and notes

_NOT_RESET = (
    "It uses {name}, whose reset() was not called between episodes. If that reset() clears the "
    "policy's memory, pass a method of that object as the policy, or give your function an "
    "attribute named reset."
)
_NEEDS_ARGUMENTS = "Its object's reset() needs arguments, so it was not called between episodes."


def function_policy(source: Any, name: str, given: GivenEnv) -> Policy:
    """The policy that calls `source`, or else its `predict`, behind the given wrappers."""
    function = source if callable(source) else source.predict
    reset, notes = _reset_of(function)
    is_predict = getattr(function, "__name__", "") == "predict"
    decide = _without_state(function) if is_predict else function
    return Policy(
        name,
        each_user(decide) if given.takes == "user" else decide,
        given.takes,
        start_episodes=reset or (lambda: None),
        wants_masks="action_masks" in parameters_of(function),
        wants_observation=wants_observation(function),
        player=given.new_player() if given.new_player else None,
        notes=notes,
        source=source,
    )


def _without_state(predict: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a user's `predict` so that a result (action, None), as in SB3, gives the action."""

    @wraps(predict)
    def decide(*arguments: Any, **keywords: Any) -> Any:
        answer = predict(*arguments, **keywords)
        is_pair = isinstance(answer, tuple) and len(answer) == 2 and answer[1] is None
        return answer[0] if is_pair else answer

    return decide


def _reset_of(function: Any) -> _Reset:
    """Find the `reset` of the function or of the object that it is bound to.

    Returns that method or None, and notes on any `reset` that will not be called.
    """
    if callable(reset := getattr(function, "reset", None)):
        return reset, ()
    if isinstance(function, MethodType):
        return _reset_of_owner(function.__self__)
    if isinstance(function, partial):
        reset, notes = _reset_of(function.func)
        if reset:
            return reset, ()
        if function.args and _has_memory(function.args[0]):  # as in partial(Agent.act, agent)
            return _reset_of_owner(function.args[0])
        return None, notes + _notes_on(function.keywords)
    if wrapped := inspect.getattr_static(function, "__wrapped__", None):
        return _reset_of(wrapped)
    if not isinstance(function, FunctionType) or "reset" in function.__code__.co_names:
        return None, ()
    used = {
        name: value.__self__ if isinstance(value, MethodType) else value
        for name, value in variables_of(function).items()
    }
    if function.__name__ == "<lambda>" and len(used) == 1:  # as in lambda x: agent.act(x, True)
        return _reset_of_owner(*used.values())
    return None, _notes_on(used)


def _reset_of_owner(owner: Any) -> _Reset:
    if not _has_memory(owner):
        return None, ()
    return (owner.reset, ()) if accepts(owner.reset) else (None, (_NEEDS_ARGUMENTS,))


def _notes_on(variables: Mapping[str, Any]) -> tuple[str, ...]:
    """A note for each variable that has a `reset` method which will not be called.

    Any of them may be the agent, but resetting one could also empty a replay buffer or a log.
    """
    return tuple(_NOT_RESET.format(name=name) for name in variables if _has_memory(variables[name]))


def _has_memory(value: Any) -> bool:
    """Whether it has a `reset` method, and is not an env, which scoring leaves alone."""
    is_other = isinstance(value, type | ModuleType) or is_a(value, gym.Env, *VECTORS, *TEAMS)
    return not is_other and callable(getattr(value, "reset", None))
