"""The numbers behind Figures 2 to 5 of the paper."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..problems import ENERGY, RATE, EnvConfig, Problem
from ..problems.base import new_config
from ..scenarios import Scenario
from .episodes import play
from .evaluator import Evaluator
from .naming import as_policy
from .policies import Policy
from .statistics import Estimate, Ratio, estimate

NO_INTERFERENCE = "optimal at d = 0"


class Study(NamedTuple):
    """One of the paper's two problems, and the curves that it draws for it."""

    problem: Problem
    quantity: str
    unit: str
    curves: dict[str, str]  # from a label to a baseline


_RATE = Study(
    RATE,
    "sum offloading rate",
    "bit/s",
    {
        "optimal (Algorithm 1)": "dinkelbach",
        "LP relaxation": "lp_relaxation",
        "greedy": "greedy_rate",
        "all-offloading": "offload_all",
        NO_INTERFERENCE: "optimal_rate",
    },
)
_ENERGY = Study(
    ENERGY,
    "sum energy",
    "J",
    {
        "optimal": "optimal_energy",
        "Algorithm 2": "greedy_energy",
        "all-offloading": "offload_all",
        NO_INTERFERENCE: "optimal_energy",
    },
)


@dataclass(frozen=True, eq=False)
class PaperFigure:
    """A figure of the paper: a study along one axis."""

    number: int
    study: Study
    axis: str  # the env keyword that varies
    values: tuple[float, ...]

    @property
    def problem(self) -> Problem:
        """The study's."""
        return self.study.problem


class Point(NamedTuple):
    curve: str
    x: float
    value: Estimate  # bit/s or J
    frames: int  # feasible for every curve at this x, and so averaged
    infeasible_share: float


_DEGRADATIONS = tuple(step / 40 for step in range(13))
FIGURES = (
    PaperFigure(2, _RATE, "num_users", tuple(range(4, 13))),
    PaperFigure(3, _RATE, "degradation", _DEGRADATIONS),
    PaperFigure(4, _ENERGY, "deadline", tuple(step / 400 for step in range(10, 25))),
    PaperFigure(5, _ENERGY, "degradation", _DEGRADATIONS),
)


def figure_points(
    figure: PaperFigure,
    scenario: Any,
    realisations: int,
    seed: int,
    runs: Mapping[str, Any],
) -> Iterator[list[Point]]:
    """The points at each x in turn. A realisation is the first frame of an episode of its own."""
    values = figure.values
    if figure.axis == "num_users" and isinstance(scenario, Scenario) and scenario.lists_users:
        warnings.warn("The scenario lists its users, so Figure 2 has one value of K.", stacklevel=2)
        values = (scenario.num_users or 0,)
    for x in values:
        keywords: dict[str, Any] = {figure.axis: x, "scenario": scenario, "episode_length": 1}
        config = new_config(figure.problem, keywords)
        seeds = Evaluator(config, realisations, seed).env_seeds
        ideal = config.replace(degradation=0.0)
        results = {
            curve: play(policy, ideal if curve == NO_INTERFERENCE else config, seeds).values
            for curve, policy in _policies(figure, config, runs)
        }
        common = np.all([each["feasible"][:, 0] for each in results.values()], axis=0)
        yield [
            Point(
                curve,
                x,
                estimate(Ratio(np.where(common, each["objective"][:, 0], 0.0), common)),
                int(common.sum()),
                1 - float(each["feasible"].mean()),
            )
            for curve, each in results.items()
        ]


def _policies(
    figure: PaperFigure, config: EnvConfig, runs: Mapping[str, Any]
) -> Iterator[tuple[str, Policy]]:
    for curve, name in figure.study.curves.items():
        yield curve, as_policy(name, config, seed=0)
    for curve, run in runs.items():
        if run.fits(config):  # an MLP has its own K only
            yield curve, run.as_policy(config)
