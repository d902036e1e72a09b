"""`Method`: what one row of a table stands for."""

from collections.abc import Callable, Iterable, Mapping
from types import EllipsisType
from typing import Any

from .given_env import Wrap
from .policies import check_takes


class Method:
    """A policy for each seed, with how they are played. It works wherever a policy does.

    Its seeds are pooled: `comparison.over_seeds()[name]` is their interquartile mean. In a mapping
    of policies, a plain list is a `Method` too.

    Args:
        policies: one policy as `evaluate` takes it, or a list with one for each seed. A seed that
            needs wrappers of its own may be a `Method` itself.
        takes, wrap: as in `evaluate`. Each replaces the call's, and `wrap=None` drops it.
            This `wrap` also applies to a baseline, a stored run or "pretrained".
        curves: a `LearningCurve`, or the path of a saved one, for each policy.
        deterministic: False samples an SB3 model's actions. By default it takes the likeliest.

    Raises:
        ValueError: for an empty list, or another number of curves than of policies.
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
            function: gets those of the setting's keywords that it names, and `env`, the id. It
                returns a policy, a list, a `Method`, or None where there is none, for a marked gap.
                A parameter that is no keyword of the env can be given in the call, and be an axis.
            **options: `takes`, `wrap`, `curves` and `deterministic`, as for a `Method`.
        """
        if not callable(function):
            raise ValueError(f"per_setting takes a function of keywords, got {function!r}")
        return cls(PerSetting(function), **options)

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"Method({self.policies!r}{options})"


class PerSetting:
    """Marks a function as one that makes policies, and is none itself."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


def listed(given: Any) -> list[Any]:
    """One policy or curve as a list of one. A PyTorch `Sequential` can be iterated, but is one."""
    is_one = isinstance(given, str) or callable(given)
    return [given] if is_one or not isinstance(given, Iterable) else list(given)


def check_curves(curves: list[Any] | None, policies: int) -> None:
    """Raise unless there is a curve for each policy, or none at all."""
    if curves is not None and len(curves) != policies:
        raise ValueError(
            f"curves must hold one curve for each policy, but there are {len(curves)} curve(s) "
            f"for {policies} polic{'y' if policies == 1 else 'ies'}"
        )
