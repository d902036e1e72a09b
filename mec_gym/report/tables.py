"""A benchmark's tables, for the terminal, for Markdown and for LaTeX."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich.console import RenderableType

from ..evaluation.statistics import Estimate
from ..evaluation.tables import INFEASIBLE_NOTE, duration, notes
from ..problems.metrics import Metric
from ..terminal import table
from .grid import Cell, Grid
from .labels import DIFFERENCE, metric_label

if TYPE_CHECKING:
    from .outcomes import Benchmark, Outcome

NOT_RUN = "not run"


def cells_of(metric: Metric, estimates: Sequence[Estimate | None]) -> list[Cell]:
    """A column. None is a gap, and all that show the best number count as best."""
    sign = "+" * metric.name.endswith(DIFFERENCE)
    means = [each.mean for each in estimates if each and math.isfinite(each.mean)]
    best = (max if metric.higher_is_better else min)(means, default=math.nan)
    cells = []
    for each in estimates:
        text, _, ends = metric.interval(each, sign).partition(" ") if each else (NOT_RUN, "", "")
        cells.append(Cell(text, ends, len(means) > 0 and text == metric.number(best, sign)))
    return cells


def _column(benchmark: "Benchmark", outcome: "Outcome", metric: Metric) -> list[Cell]:
    estimates = [
        None if method in outcome.gaps else outcome.estimate(method, metric.name)
        for method in benchmark.methods
    ]
    return cells_of(metric, estimates)


def _times(benchmark: "Benchmark", outcome: "Outcome") -> list[Cell]:
    return [Cell(duration(outcome.seconds(method))) for method in benchmark.methods]


def _grid(
    benchmark: "Benchmark", what: str, header: list[str], columns: list[list[Cell]], said: list[str]
) -> Grid:
    counts = sorted({comparison.episodes for comparison in benchmark})
    episodes = f"{counts[0]:,}" + f" to {counts[-1]:,}" * (len(counts) > 1)
    title = f"{benchmark.title}: {what.format(episodes=episodes)}.".removeprefix(": ")
    rows = zip(benchmark.methods, *columns, strict=True)
    return Grid(title, header, {benchmark.label(method): cells for method, *cells in rows}, said)


def metric_grid(benchmark: "Benchmark", metric: Metric, with_notes: bool = True) -> Grid:
    """A row per method and a column per setting."""
    label = metric_label(benchmark.problem, metric).replace("{", "{{").replace("}", "}}")
    return _grid(
        benchmark,
        label + " over {episodes} episodes, with 95% intervals",
        [benchmark.setting_label(outcome) for outcome in benchmark.outcomes],
        [_column(benchmark, outcome, metric) for outcome in benchmark.outcomes],
        all_notes(benchmark) if with_notes else [],
    )


def main_grid(benchmark: "Benchmark") -> Grid:
    """The table for a paper: of the main metric, or with one setting of all the problem's."""
    if len(benchmark) > 1:
        return metric_grid(benchmark, benchmark.main_metric)
    (outcome,) = benchmark.outcomes
    metrics, with_interval = benchmark.metrics, (benchmark.main_metric, benchmark.difference)
    columns = [_column(benchmark, outcome, metric) for metric in metrics]
    for metric, column in zip(metrics, columns, strict=True):
        if metric not in with_interval:
            column[:] = [cell._replace(interval="") for cell in column]
    header = [metric.label for metric in metrics]
    return _grid(
        benchmark,
        "means over {episodes} episodes, with 95% intervals",
        [*header, "time per decision"],
        [*columns, _times(benchmark, outcome)],
        all_notes(benchmark),
    )


def all_grids(benchmark: "Benchmark") -> list[Grid]:
    """`main_grid`, and with several settings one for each other metric and one of times."""
    main = main_grid(benchmark)
    if len(benchmark) == 1:
        return [main]
    others = [metric_grid(benchmark, metric, False) for metric in benchmark.metrics[1:]]
    times = [_times(benchmark, outcome) for outcome in benchmark.outcomes]
    return [main, *others, _grid(benchmark, "time per decision", main.header, times, [])]


def merged_notes(labels: Sequence[str], by_setting: Sequence[Sequence[str]]) -> list[str]:
    """The notes of settings with these labels, each once. One that holds for some names them."""
    settings: dict[str, list[str]] = defaultdict(list)
    for label, said in zip(labels, by_setting, strict=True):
        for note in said:
            settings[note].append(label)
    return [
        note
        if len(where) == len(labels) or note.startswith(INFEASIBLE_NOTE)
        else f"At {'; '.join(where)}: {note}"
        for note, where in settings.items()
    ]


def all_notes(benchmark: "Benchmark") -> list[str]:
    """What a reader must know to read a benchmark's tables right."""
    by_setting = [
        (notes(outcome.comparison.results) if outcome.comparison.results else [])
        + [f"{name} was not run. {why.rstrip('.')}." for name, why in outcome.gaps.items()]
        for outcome in benchmark.outcomes
    ]
    said = merged_notes([benchmark.setting_label(each) for each in benchmark.outcomes], by_setting)
    seeds = "Over seeds, a value is the interquartile mean, and its interval allows for the seeds."
    return [seeds] * any(each.seed_groups for each in benchmark) + said


def terminal_tables(benchmark: "Benchmark", width: int = 400) -> list[RenderableType]:
    """What `benchmark` prints. Tables are cut into blocks that fit `width` characters."""
    first = benchmark.outcomes[0]
    if len(benchmark) == 1:
        return first.comparison.tables(detailed=True)
    parts: list[RenderableType] = []
    for metric in filter(None, (benchmark.main_metric, benchmark.difference)):
        grid = metric_grid(benchmark, metric)
        texts = [f"{cell.text} {cell.interval}" for row in grid.rows.values() for cell in row]
        room = width - max(map(len, grid.rows))
        parts.append(grid.title)
        for block in grid.blocks(max(room // (max(map(len, texts + grid.header)) + 2), 1)):
            rows = [
                [name, *(f"{cell.text} {cell.interval}".strip() for cell in cells)]
                for name, cells in block.rows.items()
            ]
            parts.append(table([block.corner, *block.header], rows))
    return [*parts, *all_notes(benchmark)]
