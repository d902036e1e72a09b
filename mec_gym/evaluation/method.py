"""`Method`: the policies that make up one row of a results table."""

from collections.abc import Callable, Iterable, Mapping
from types import EllipsisType
from typing import Any

from .given_env import Wrap
from .policies import check_takes


class Method:
    """One policy for each training seed, and how to play them. It works wherever a policy does.

    Its seeds are pooled: `comparison.over_seeds()[name]` is their interquartile mean. In a mapping
    of policies, a plain list is a `Method` too.

    Args:
        policies: one policy as `evaluate` takes it, or a list with one for each seed. A seed that
            needs wrappers of its own may be a `Method` itself.
        takes, wrap: as in `evaluate`. Each replaces the argument of the same name in the call, and
            `wrap=None` turns the call's `wrap` off. Unlike the call's `wrap`, this one also applies
            to a baseline, a stored run or "pretrained".
        curves: a `LearningCurve`, or the path of a saved one, for each policy.
        deterministic: False samples an SB3 model's actions. By default it takes the likeliest.

    Raises:
        ValueError: for an empty list, or if the numbers of curves and of policies differ.
    """

    def __init__(
        self,
        policies: Any,
        *,
        takes: str | None = None,
        wrap: Wrap | EllipsisType = ...,
        curves: Any = None,
        deterministic: bool | None = None,
    ) -> None:
        if isinstance(policies, Mapping):
            raise ValueError("A Method takes a list with a policy for each seed, not a mapping")
        self.policies = policies if isinstance(policies, PerSetting) else listed(policies)
        self.curves = None if curves is None else listed(curves)
        if isinstance(self.policies, list):
            if not self.policies:
                raise ValueError("A method needs at least one policy, but its list is empty")
            check_curves(self.curves, len(self.policies))
        if takes is not None:
            check_takes(takes)
        if deterministic not in (True, False, None):
            raise ValueError(f"deterministic must be True or False, got {deterministic!r}")
        self.options: dict[str, Any] = {} if takes is None else {"takes": takes}
        self.options |= {} if wrap is ... else {"wrap": wrap}
        self.options |= {} if deterministic is None else {"deterministic": deterministic}

    @classmethod
    def per_setting(cls, function: Callable[..., Any], **options: Any) -> "Method":
        """A method with other policies at each setting, such as a model for each number of users.

        Args:
            function: is called with those of the setting's keywords that it has parameters for.
                A parameter `env` gets the env id. It returns a policy, a list, a `Method`, or None
                if there is no policy for the setting, which is then marked as not run. A parameter
                that is not a keyword of the env can be given in the call, and can be an axis.
            **options: `takes`, `wrap`, `curves` and `deterministic`, as for a `Method`.
        """
        if not callable(function):
            raise ValueError(f"per_setting takes a function of keywords, got {function!r}")
        return cls(PerSetting(function), **options)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"Method({self.policies!r}{options})"


class PerSetting:
    """Marks a function that returns the policies for a setting, and is not a policy itself."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


def listed(given: Any) -> list[Any]:
    """Turn one policy or curve, or an iterable of them, into a list.

    A callable counts as one policy even if it is iterable, like a PyTorch `Sequential`.
    """
    is_one = isinstance(given, str) or callable(given)
    return [given] if is_one or not isinstance(given, Iterable) else list(given)


def check_curves(curves: list[Any] | None, policies: int) -> None:
    """Raise unless there is a curve for each policy, or none at all."""
    if curves is not None and len(curves) != policies:
        raise ValueError(
            f"curves must contain one curve for each policy, but there are {len(curves)} curve(s) "
            f"for {policies} polic{'y' if policies == 1 else 'ies'}"
        )
