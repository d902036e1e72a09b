"""Learning where an action shapes later frames. See docs/planning-agents.md."""

from collections.abc import Iterable

_LINK = {"weight", "airtime", "service_rate", "degradation"}
_READ = {
    "buffer_fill": _LINK | {"deadline", "backlog", "load_per_user", "buffer_bits", "task_bits"},
    "hosted": _LINK | {"start_cost", "distance", "speed", "approach"},
}


def marker(feature_names: Iterable[str]) -> str | None:
    """The feature that shows what carries over, if a view reads exactly these features.

    A problem with further features gets None, since a view would leave them unread.
    """
    names = set(feature_names)
    return next((name for name, others in _READ.items() if names == others | {name}), None)
