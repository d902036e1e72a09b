"""An env's keywords, checked and with their defaults filled in."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..model.checks import unknown
from ..scenarios import load_scenario

if TYPE_CHECKING:
    from .base import Problem


class UnknownKeywordError(ValueError, TypeError):
    """An env does not take a keyword. TorchRL tries some, and goes on only after a TypeError."""


@dataclass(frozen=True)
class EnvConfig:
    """All that decides what an env simulates. `config["load"]` is any keyword's value.

    Attributes:
        problem: the `Problem`.
        scenario: the scenario, loaded.
        num_users, episode_length: those two keywords.
        given: the keywords that the id or the user set, as they gave them.
        values: every keyword's value. One that the scenario draws is a distribution.
        env_id: the id that this came from, or None.
    """

    problem: "Problem"
    scenario: Any
    num_users: int
    episode_length: int
    given: Mapping[str, Any]
    values: Mapping[str, Any]
    env_id: str | None = None

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    @property
    def objective(self) -> str:
        """The name of the problem whose observation the env has."""
        return self.problem.base.name

    def replace(self, **changes: Any) -> "EnvConfig":
        """The config with these keywords changed. The scenario is not read again."""
        loaded = None if "scenario" in changes else self.scenario
        return new_config(self.problem.base, {**self.given, **changes}, self.env_id, loaded)


def new_config(
    problem: "Problem", keywords: Mapping[str, Any], env_id: str | None = None, scenario: Any = None
) -> EnvConfig:
    """Keywords win over the scenario, and the scenario over the problem's defaults."""
    declared = {keyword.name: keyword for keyword in problem.keywords}
    for name in keywords.keys() - declared.keys():
        raise _refusal(problem, name)
    given = {name: value for name, value in keywords.items() if value is not None}
    if scenario is None:
        scenario = load_scenario(given.get("scenario", declared["scenario"].default))
    values = {name: keyword.default for name, keyword in declared.items()}
    for name, keyword in declared.items():
        if name in given:
            values[name] = keyword.checked(given[name])
        elif keyword.in_scenario and (own := getattr(scenario, name, None)) is not None:
            values[name] = keyword.checked(own) if keyword.kind is int else own
    posed = problem.posed_with(values)
    config = EnvConfig(
        posed, scenario, values["num_users"], values["episode_length"], given, values, env_id
    )
    posed.new_stream(config)  # refuses a scenario that does not fit
    return config


def _refusal(problem: "Problem", name: str) -> UnknownKeywordError:
    from . import PROBLEMS

    owners = [each for each in PROBLEMS.values() if name in {key.name for key in each.keywords}]
    ids = ", ".join(env_id for each in owners for env_id in each.env_ids)
    if name in problem.refused:
        reason = f"{problem.refused[name]}."
    elif owners:
        reason = f"{name} is a keyword of {ids} only."
    else:
        reason = str(unknown("keyword", name, [keyword.name for keyword in problem.keywords]))
    return UnknownKeywordError(f"The env got an unexpected keyword argument {name!r}: {reason}")
