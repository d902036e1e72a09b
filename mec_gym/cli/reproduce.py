"""`mec-gym reproduce`."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from .. import agents
from ..envs.config import configure
from ..files.writing import csv_text, json_text, refuse_existing, write_atomically
from ..scenarios import load_scenario
from ..tables import Table
from ..terminal import progress_bar, show
from . import options

FIGURES_FORMAT = 1


def reproduce(
    out: Annotated[Path, Option(help="A folder for the PNG, PDF and CSV files.")] = Path("figures"),
    scenario: Annotated[
        str, Option(help="The scenario: paper, paper-literal, cell or a TOML file.")
    ] = "paper",
    run: Annotated[
        list[Path] | None,
        Option(help="Add a curve for the training run in this folder. May be repeated."),
    ] = None,
    realisations: Annotated[
        int,
        Option(min=2, max=100_000, help="The number of random frames for each point of a curve."),
    ] = 500,
    seed: options.FrameSeed = 0,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Reproduce Figures 2 to 5 of the paper by Liang et al.

    The paper is "Multiuser Computation Offloading and Downloading for Edge Computing with
    Virtualization", arXiv:1811.07517.
    """
    from ..drawing.canvas import save  # Matplotlib is slow to import
    from ..report.paper import FIGURES, figure_points, paper_figure

    files = {
        figure: [out / f"figure{figure.number}.{kind}" for kind in ("csv", "png", "pdf")]
        for figure in FIGURES
    }
    refuse_existing([path for paths in files.values() for path in paths], overwrite)
    loaded = load_scenario(scenario)
    runs = _load_runs(run or [], loaded, FIGURES)

    points: dict[Any, list[Any]] = {figure: [] for figure in FIGURES}
    with progress_bar("Solving", sum(len(figure.values) for figure in FIGURES)) as bar:
        for figure in FIGURES:
            bar.describe(f"Figure {figure.number}")
            for at_one_x in figure_points(figure, loaded, realisations, seed, runs):
                points[figure] += at_one_x
                bar.advance()

    rows = {figure: [_row(figure, point) for point in points[figure]] for figure in FIGURES}
    for figure, (numbers, *pictures) in files.items():
        write_atomically(numbers, csv_text(rows[figure], FIGURES_FORMAT))
        for picture in pictures:
            save(paper_figure(figure, points[figure], Path(scenario).name), picture)
    if as_json:
        figures = {f"figure{figure.number}": rows[figure] for figure in FIGURES}
        about = {"format_version": FIGURES_FORMAT, "scenario": scenario, "seed": seed}
        sys.stdout.write(json_text(about | figures))
    else:
        tables = [_table(figure, points[figure]) for figure in FIGURES]
        show(*tables, f"Wrote figure2 to figure5 as PNG, PDF and CSV to {out}")


def _load_runs(paths: list[Path], scenario: Any, figures: Any) -> dict[str, Any]:
    drawn = dict.fromkeys(figure.problem.name for figure in figures)
    runs = {f"run {path}": agents.load(path) for path in paths}
    for policy in runs.values():
        objective = policy.settings.objective
        if objective not in drawn:
            shown = " and ".join(drawn)
            raise ValueError(f"{policy.name} is a {objective} run; the figures show {shown}")
        policy.as_policy(configure(objective, scenario))  # raises for an MLP of other num_users
    return runs


def _row(figure: Any, point: Any) -> dict[str, Any]:
    return {
        "curve": point.curve,
        figure.axis: point.x,
        **point.value._asdict(),
        "unit": figure.study.unit,
        "frames": point.frames,
        "infeasible_share": point.infeasible_share,
    }


def _table(figure: Any, points: list[Any]) -> Any:
    unit = figure.problem.objective
    curves = list(dict.fromkeys(point.curve for point in points))
    entries = {(point.x, point.curve): unit.number(point.value.mean) for point in points}
    rows = [
        [f"{x:g}", *(entries.get((x, curve), "-") for curve in curves)]
        for x in dict.fromkeys(point.x for point in points)
    ]
    return Table([f"Figure {figure.number}: {unit.label} by {figure.axis}", *curves], rows)
