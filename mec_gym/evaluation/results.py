"""What `compare` returns: several policies on the same episodes, as tables and as JSON."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from rich.console import RenderableType

from ..extras import version_of
from ..files.writing import plain
from ..model.sharing import speeds_as_text
from ..problems import EnvConfig
from ..problems.parameters import stored_parameters, used_scenario
from ..scenarios.stored import distribution_to_text, scenario_contents
from ..tables import Table, p_value_text
from ..tables.html import html_of
from ..terminal import as_text
from .policy_results import (
    Evaluation,
    difference_of,
    estimate_of,
    flat,
    notes_to_warn_of,
    p_value_of,
    result_tables,
)
from .statistics import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RESULTS_FORMAT = 1
# Given as an import path, since this package must not import `report`.
_PLOT = "mec_gym.report.figures:plot_comparison"


class Curve(NamedTuple):
    """The learning curve of one training run, with the env id and keywords that it was scored on.

    `values` has the value of `metric` on the validation frames at each of the `steps`.
    """

    steps: list[int]
    values: list[float | None]
    metric: str
    setting: dict[str, Any]
    unproved_frames: int = 0  # frames on which a bound was used instead of the optimum


@dataclass(eq=False)
class Comparison:
    """Several policies on the same episodes. Print it, or index it by a policy's name or alias.

    Attributes:
        env_id, env_keywords, num_users: the setting, with the keywords that were given.
        episodes, seed: which episodes were played.
        results: an `Evaluation` per policy, in the order given.
        against: the policy or group that paired differences are taken from. None is the env's
            reference.
        seed_groups: the names of each method's policies, where it has several seeds.
        scenario: the contents of the scenario, as in results.json.
        gaps: the reason for each method that was not run. `not_run` is the preferred name for it.
        wrap_keywords: the keywords that were for a `wrap` or a `Method.per_setting` function.
        aliases: for other names of a policy or group, such as "greedy", the name in the tables.
        math_labels: the names of its policies that were given as `Math`.
    """

    env_id: str
    env_keywords: dict[str, Any]
    num_users: int
    episodes: int
    seed: int
    results: list[Evaluation]
    against: str | None = None
    seed_groups: dict[str, list[str]] = field(default_factory=dict)
    scenario: dict[str, Any] | None = field(default=None, repr=False)
    gaps: dict[str, str] = field(default_factory=dict)
    wrap_keywords: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, list[Curve]] = field(default_factory=dict, repr=False)
    config: EnvConfig | None = field(default=None, repr=False)
    aliases: dict[str, str] = field(default_factory=dict, repr=False)
    math_labels: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def at(
        cls,
        config: EnvConfig,
        episodes: int,
        seed: int,
        results: list[Evaluation],
        extras: Mapping[str, Any] | None = None,
    ) -> "Comparison":
        """Build the comparison for the setting `config` from its results.

        `extras` are the keywords that were for a `wrap` or a `Method.per_setting` function.
        """
        keywords = config.to_store(config.keywords)
        setting = str(config.env_id), keywords, config.num_users, episodes, seed
        own = {name: x for name, x in (extras or {}).items() if name != "scenario"}
        scenario = scenario_contents(used_scenario(config))
        return cls(*setting, results, scenario=scenario, wrap_keywords=own, config=config)

    def __getitem__(self, name: str) -> Evaluation:
        name = self.aliases.get(name, name)
        found = [result for result in self.results if result.name == name]
        if len(found) > 1:
            raise KeyError(
                f"{len(found)} policies are named {name!r}. Pass the policies as a dict with a "
                "different name for each."
            )
        if not found:
            raise KeyError(f"{name!r} is none of {[result.name for result in self.results]}")
        return found[0]

    def seeds_of(self, name: str) -> list[Evaluation]:
        """The results of a group's seeds, or of the one policy of this name."""
        name = self.aliases.get(name, name)
        return [self[each] for each in self.seed_groups.get(name, [name])]

    @property
    def against_results(self) -> list[Evaluation] | None:
        """The results of the policy or group that `against` names, or None if it names none."""
        return self.seeds_of(self.against) if self.against else None

    rival = against_results  # an older name, kept for compatibility

    @property
    def not_run(self) -> dict[str, str]:
        """For each method that could not be run at this setting, the reason."""
        return self.gaps

    def over_seeds(self) -> dict[str, Estimate]:
        """The interquartile mean of each group's score or cost."""
        return {
            group: estimate_of(self.seeds_of(group), self.results[0].main_metric)
            for group in self.seed_groups
        }

    def _group_difference(self, group: str) -> Estimate:
        return difference_of(
            self.seeds_of(group), self.against_results, self.results[0].main_metric
        )

    def _group_p_value(self, group: str) -> float:
        return p_value_of(self.seeds_of(group), self.against_results, self.results[0].main_metric)

    def rows(self) -> list[dict[str, Any]]:
        """A flat dict per policy, as `Evaluation.to_dict` gives it."""
        return [result.to_dict(self.against_results) for result in self.results]

    def seed_rows(self) -> list[dict[str, Any]]:
        """A flat dict per group of seeds, with keys such as `score_iqm` and `score_difference`.

        The key `seeds` gives the number of seeds.
        """
        return [
            {"policy": group, "seeds": len(self.seed_groups[group])}
            | flat(f"{self.results[0].main_metric}_iqm", value)
            | flat(f"{self.results[0].main_metric}_difference", self._group_difference(group))
            | {f"{self.results[0].main_metric}_difference_p": self._group_p_value(group)}
            for group, value in self.over_seeds().items()
        ]

    def plot(self, name: str | None = None) -> "Figure":
        """Plot the main metric as a Matplotlib figure.

        `name` selects another plot. It is the name of a metric, "cdf" or "learning_curves".
        """
        return pkgutil.resolve_name(_PLOT)(self, name)

    def to_dict(self) -> dict[str, Any]:
        """The content of results.json."""
        reference = self.results[0].basis.reference if self.results else None
        metric_notes = self.results[0].basis.metric_notes if self.results else ()
        optional = {
            "interval_method": self.results[0].basis.interval_method if self.results else "",
            "episode_length": self.config.episode_length if self.config else None,
            "parameters": stored_parameters(self.config) if self.config else None,
            "notes": [*metric_notes, *notes_to_warn_of(self.results)],
            **(self.config.server.stored_keywords if self.config else {}),
            "wrap_keywords": _plain_keywords(self.wrap_keywords),
            "not_run": [{"policy": name, "reason": why} for name, why in self.not_run.items()],
        }
        return {
            "format_version": RESULTS_FORMAT,
            "version": version_of(),
            "env": self.env_id,
            "env_keywords": _plain_keywords(self.env_keywords),
            "num_users": self.num_users,
            "episodes": self.episodes,
            "seed": self.seed,
            "differences_from": self.against or reference,
            "results": self.rows(),
            "over_seeds": self.seed_rows(),
            "wrappers": {each.name: list(each.wrappers) for each in self.results},
            "scenario": self.scenario,
        } | {key: value for key, value in optional.items() if value}

    def gap_notes(self) -> list[str]:
        """A sentence or two on each method that was not run."""
        return [f"{name} was not run. {why.rstrip('.')}." for name, why in self.not_run.items()]

    def tables(self, detailed: bool = False) -> list[RenderableType]:
        """The tables and notes to print.

        `detailed` adds paired differences and the worst percentile.
        """
        if not self.results:
            return [*self.gap_notes()]
        first, detailed = self.results[0], detailed or bool(self.against)
        parts: list[RenderableType] = [
            f"{self.env_id}, {self.num_users} users: {first.frames:,} frames in "
            f"{self.episodes:,} episodes, with 95% intervals",
            *result_tables(self.results, self.against_results, detailed, self.against),
        ]
        if self.seed_groups and first.infeasible_frames < first.frames:
            parts.append(self._seeds_table())
        return [*parts, *self.gap_notes()]

    def _seeds_table(self) -> Table:
        main, groups = self.results[0].basis.main, self.seed_groups
        columns: dict[str, Any] = {
            "over seeds": groups,
            "runs": [str(len(names)) for names in groups.values()],
            f"{main.label}, interquartile mean": map(main.table_value, self.over_seeds().values()),
        }
        if self.against:
            differences = map(self._group_difference, groups)
            columns[f"difference from {self.against}"] = [
                main.table_value(x, "+") for x in differences
            ]
            columns["p-value"] = [p_value_text(self._group_p_value(group)) for group in groups]
        return Table.of_columns(list(columns), *columns.values())

    def __str__(self) -> str:
        return as_text(self.tables())

    def _repr_html_(self) -> str:
        return html_of(self.tables())


def _plain_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    return {  # a scenario as a dict may contain whole traces
        name: "dict" if isinstance(value, dict) else plain(speeds_as_text(value), _as_text)
        for name, value in keywords.items()
    }


def _as_text(value: Any) -> str:
    """A distribution as the text that a keyword takes, and any other object by its class."""
    try:
        return distribution_to_text(value)
    except ValueError:
        return type(value).__name__
