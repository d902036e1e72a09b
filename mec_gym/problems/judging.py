"""The checks and the error messages around a problem's own `judge`."""

import inspect
import traceback
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import numpy as np

from ..model.allocation import REWARD
from .declarations import Declarations
from .steps import Block, State, Step

Judge = TypeVar("Judge", bound=Callable[..., Step])

_PROGRAM_JUDGES: set[Callable[..., Step]] = set()
_WITHOUT_CHECKS: set[Callable[..., Step]] = set()
_judging: ContextVar[tuple[Declarations, ...]] = ContextVar("judging", default=())


def solves_the_program(judge: Judge) -> Judge:
    """Mark a built-in `judge` whose objective is that of the linear program's allocation."""
    _PROGRAM_JUDGES.add(judge)
    return judge


def is_program_judge(judge: Callable[..., Step]) -> bool:
    """Whether this exact function was marked with `solves_the_program`."""
    return judge in _PROGRAM_JUDGES


def without_checks(judge: Judge) -> Judge:
    """Mark a built-in `judge` that returns a complete step, so that it skips `with_checks`.

    The checks would add about 10% to its running time.
    """
    _WITHOUT_CHECKS.add(judge)
    return judge


def is_judging(problem: Declarations) -> bool:
    """Whether this thread is currently inside the problem's own `judge`."""
    return any(each is problem for each in _judging.get())


def with_checks(judge: Callable[..., Step]) -> Callable[..., Step]:
    """Wrap `judge` so that the defaults of `Step.of` are filled in and errors name their line."""
    if judge in _WITHOUT_CHECKS:
        return judge

    @wraps(judge)
    def wrapper(self: Declarations, *arguments: Any, **keywords: Any) -> Step:
        return call_judge(judge, self, *arguments, **keywords)

    return wrapper


def call_judge(
    judge: Callable[..., Step],
    problem: Declarations,
    config: Any,
    block: Block,
    rows: np.ndarray,
    state: State,
    actions: np.ndarray,
    *more: Any,
    **keywords: Any,
) -> Step:
    """Call `judge`, then check and complete its step.

    This is the body of the wrapper in `with_checks`. It is a module-level function so that worker
    processes can import it.
    """
    token = _judging.set((*_judging.get(), problem))
    try:
        step = judge(problem, config, block, rows, state, actions, *more, **keywords)
    except JudgeError:
        raise
    except Exception as error:
        if judge.__module__.startswith("mec_gym."):
            raise
        raise JudgeError.of(error, judge) from error
    finally:
        _judging.reset(token)
    if not isinstance(step, Step):
        raise JudgeError(
            f"{judge.__qualname__} must return a Step, as Step.of(objective) gives it, "
            f"got {type(step).__name__}"
        )
    if not step.has_allocation:
        _complete(step, judge.__qualname__, problem, len(rows), state)
    if state.keys() - step.state.keys():
        step.state = state | step.state
    return step


def _complete(step: Step, who: str, problem: Declarations, count: int, state: State) -> None:
    """Check a step from `Step.of`, and give it its default reward."""
    if len(step.outcomes) != count:
        raise JudgeError(
            f"{who} must give one objective for each of its {count:,} action(s), got "
            f"{len(step.outcomes):,}. It is called on batches, so sum over users with sum(-1)."
        )
    is_cost = not problem.objective.higher_is_better
    if (step.objective == (-np.inf if is_cost else np.inf)).any():
        raise JudgeError(f"{who} gave an objective that is infinitely good")
    if not step.has_reward:
        step.outcomes[:, REWARD] = 0.0 - step.objective if is_cost else step.objective
        step.has_reward = True
    if not np.isfinite(step.reward).all():
        raise JudgeError(
            f"{who} gave a reward that is not finite. Where an action is infeasible and its "
            "objective infinite, pass a finite penalty as Step.of(objective, reward=...)."
        )
    for name, values in step.state.items():
        if name not in state or np.shape(values) != state[name].shape:
            wanted = {each: state[each].shape for each in state}
            raise JudgeError(
                f"{who} gave the state {name!r} with shape {np.shape(values)}, but the names in "
                f"`carried` and their shapes are {wanted}"
            )


class JudgeError(ValueError):
    """A problem's own `judge` has failed. The message says where."""

    @classmethod
    def of(cls, error: Exception, judge: Callable[..., Step]) -> "JudgeError":
        """The error to raise in place of `error`. It also has `error`'s type, so `except` works."""
        calls = traceback.extract_tb(error.__traceback__)
        own_file = getattr(inspect.unwrap(judge), "__code__", judge.__code__).co_filename
        last = ([call for call in calls if call.filename == own_file] or calls)[-1]
        kind = type(error)
        message = (
            f"{judge.__qualname__} failed with {kind.__name__}: {error} "
            f"({last.filename}, line {last.lineno})."
        )
        with suppress(TypeError):  # not every class can be combined with another
            both: Any = type(cls.__name__, (cls, kind), {"__init__": ValueError.__init__})
            combined = both(message)
            vars(combined).update(vars(error))
            return combined
        return cls(message)

    def __str__(self) -> str:
        return str(self.args[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return JudgeError, self.args
