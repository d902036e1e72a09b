"""Compute and draw Figures 2 to 5 of the paper by Liang et al."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..drawing.canvas import Plot
from ..drawing.style import literal
from ..evaluation.episodes import play
from ..evaluation.evaluator import Evaluator, checked_seed
from ..evaluation.naming import as_policy
from ..evaluation.policies import Policy
from ..evaluation.statistics import Estimate, Ratio, estimate
from ..problems import ENERGY, RATE, EnvConfig, Problem
from ..problems.base import new_config
from ..scenarios import Scenario
from .style import line_style

NO_INTERFERENCE = "optimal at d = 0"
_DEGRADATIONS = tuple(step / 40 for step in range(13))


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
        """The problem that this figure is about."""
        return self.study.problem


class Point(NamedTuple):
    curve: str
    x: float
    value: Estimate  # bit/s or J
    frames: int  # the number averaged, which are those feasible for every curve at this x
    infeasible_share: float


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
        seeds = Evaluator(config, realisations, checked_seed(seed)).env_seeds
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
        if run.fits(config):  # an MLP works only for the number of users that it trained on
            yield curve, run.as_policy(config)


def paper_figure(figure: PaperFigure, points: Sequence[Point], scenario: str) -> Figure:
    """Draw each curve of `points` with its 95% interval. `scenario` is a name for the title."""
    can_fail, unit = figure.problem.has_infeasible_frames, figure.problem.objective
    along = figure.problem.keyword_named[figure.axis]
    drawing = Plot(figsize=(6.4, 6 if can_fail else 4.6), layout="constrained")
    ratios = [3, 1] if can_fail else [1]
    panels = drawing.subplots(len(ratios), sharex=True, height_ratios=ratios, squeeze=False)[:, 0]
    curves = dict.fromkeys(point.curve for point in points)
    # Curves often coincide, so their markers are hollow and differ in size.
    for index, (curve, size) in enumerate(zip(curves, cycle([10, 6, 7, 5, 4, 5]))):
        own = [point for point in points if point.curve == curve]
        x = [point.x * along.shown_unit[1] for point in own]
        mean, low, high = np.array([point.value for point in own]).T * unit.scale
        style = line_style(index, markersize=size)
        if curve == NO_INTERFERENCE:
            style = {"color": "black", "linestyle": "--"}
        panels[0].plot(x, mean, label=literal(curve), **style)
        panels[0].fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
        if can_fail:
            panels[1].plot(x, [100 * point.infeasible_share for point in own], **style)
    if not any(point.frames for point in points):
        panels[0].text(0.5, 0.5, "No frame is feasible", ha="center", transform=panels[0].transAxes)
        panels[0].set_yticks([])
    panels[0].set_ylabel(f"{figure.study.quantity} ({unit.label})")
    panels[0].set_title(f"Figure {figure.number}, scenario {literal(scenario, 30)}")
    panels[0].legend(fontsize=9)
    if can_fail:
        most = max(100 * point.infeasible_share for point in points)
        panels[1].set(ylabel="infeasible (%)", ylim=np.array([-0.12, 1.12]) * max(most, 1))
    panels[-1].set_xlabel(along.axis_label)
    for panel in panels:
        panel.grid(alpha=0.3)
    return drawing
