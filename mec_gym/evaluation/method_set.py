"""The methods that are scored at one setting, and which of them a name stands for.

`compare` and `benchmark` both resolve names here. A method is a row of a table: one policy, or one
for each seed.
"""

from collections.abc import Sequence
from typing import Any

from ..model.checks import unknown
from .naming import Named
from .policies import Policy


class MethodSet:
    """The policies of one setting, by method.

    Attributes:
        policies: all policies, in the order in which they were added.
        methods: the names of each method's policies. A method that is not run has none.
        not_run: for each method that cannot run at this setting, the reason.
        curves: pairs of a method's name and one of its learning curves.
    """

    def __init__(self) -> None:
        self.policies: list[Policy] = []
        self.methods: dict[str, list[str]] = {}
        self.not_run: dict[str, str] = {}
        self.curves: list[tuple[str, Any]] = []
        self._aliases: list[tuple[bool, str, str]] = []  # has options, the alias, the method

    def add(self, name: str, method: Named, members: Sequence[tuple[Named, Policy]]) -> None:
        """Add a method under this name. `members` is the result of `method.policies`."""
        for member, policy in members:
            self.policies.append(policy)
            self.methods.setdefault(name, []).append(policy.name)
            self.curves += [(name, curve) for curve in member.curves or ()]
        aliases = members[0][1].aliases if len(members) == 1 else ()
        for alias in filter(None, (method.text, *aliases)):
            self._aliases.append((bool(method.options), alias, name))

    def mark_not_run(self, method: str, reason: object) -> None:
        """Note that a method cannot run, and why."""
        self.methods[method], self.not_run[method] = [], str(reason)

    @property
    def names(self) -> list[str]:
        """The names of the methods and of their policies."""
        return list(dict.fromkeys([*self.methods, *(policy.name for policy in self.policies)]))

    @property
    def aliases(self) -> dict[str, str]:
        """The method that each alias stands for. A name in `names` is never an alias.

        If two methods share an alias, it goes to the one without options of its own, or else to the
        first.
        """
        taken, found = set(self.names), dict[str, str]()
        for _, alias, method in sorted(self._aliases, key=lambda each: each[0]):
            if alias not in taken:
                found.setdefault(alias, method)
        return found


def method_to_compare_with(against: Any, method_sets: Sequence[MethodSet]) -> str | None:
    """The name of the method or policy that `against` stands for at these settings.

    Raises:
        ValueError: unless that is one method or policy, which runs at one setting or more.
    """
    if against is None:
        return None
    names = {name: name for method_set in method_sets for name in method_set.names}
    known = {alias: name for each in method_sets for alias, name in each.aliases.items()} | names
    name = known.get(against, known.get(str(against).rstrip("/")))
    if name is None:
        raise unknown("--against policy", against, map(str, names))
    if all(name in method_set.not_run for method_set in method_sets):
        raise ValueError(
            f"against names {name}, which runs at no setting, so nothing can be compared with it. "
            f"{method_sets[0].not_run[name]}"
        )
    if any([policy.name for policy in each.policies].count(name) > 1 for each in method_sets):
        raise ValueError(
            f"against names {name}, but two policies have that name. Pass the policies as a dict "
            "with a different name for each."
        )
    return name
