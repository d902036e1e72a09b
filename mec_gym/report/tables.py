"""A benchmark's tables, for the terminal, for Markdown and for LaTeX."""

from collections import defaultdict
from collections.abc import Sequence

from rich.console import RenderableType

from ..evaluation.policy_results import INFEASIBLE_NOTE, notes
from ..extras import version_of
from ..problems.metrics import Metric
from ..tables import Table, TableValue, duration, joined_with_and, p_value_text
from .outcomes import DIFFERENCE, Outcome, Outcomes


def _column(
    benchmark: Outcomes, outcome: Outcome, metric: Metric, intervals: bool = True
) -> list[TableValue]:
    estimates = [
        None if method in outcome.not_run else outcome.estimate(method, metric.name)
        for method in benchmark.methods
    ]
    competing = [method not in benchmark.oracles for method in benchmark.methods]
    sign = "+" if metric.name.endswith(DIFFERENCE) else ""
    return metric.column(estimates, sign, intervals, competing)


def _table(
    benchmark: Outcomes,
    what: str,
    header: Sequence[str],
    columns: list[list[TableValue]],
    said: list[str],
) -> Table:
    title = f"{benchmark.title}: {what} (mec-gym {version_of()}).".removeprefix(": ")
    names = map(benchmark.label, benchmark.methods)
    return Table.of_columns(
        ["policy", *header], names, *columns, title=title, notes=said, formulas=benchmark.formulas
    )


def _over_episodes(benchmark: Outcomes) -> str:
    return f"over {benchmark.episodes_text}, with {benchmark.intervals_text}"


def _p_values(benchmark: Outcomes, outcome: Outcome) -> list[TableValue]:
    name = benchmark.main_metric.name
    return [TableValue(p_value_text(outcome.p_value(method, name))) for method in benchmark.methods]


def _about_p_values(benchmark: Outcomes) -> str:
    said = "The p-values are two-sided, by a paired t-test over the episodes"
    has_seeds = any(each.seed_groups for each in benchmark)
    return f"{said}, or with seeds by Welch's t-test." if has_seeds else f"{said}."


def _about_bold(benchmark: Outcomes) -> list[str]:
    if not benchmark.oracles:
        return []
    return [f"Bold marks the best result, leaving out {joined_with_and(benchmark.oracles)}."]


def _times(benchmark: Outcomes, outcome: Outcome) -> list[TableValue]:
    return [TableValue(duration(outcome.seconds(method))) for method in benchmark.methods]


def metric_table(benchmark: Outcomes, metric: Metric, with_notes: bool = True) -> Table:
    """The table of one metric, with a row per method and a column per setting."""
    return _table(
        benchmark,
        f"{benchmark.metric_label(metric)} {_over_episodes(benchmark)}",
        [benchmark.setting_label(outcome) for outcome in benchmark.outcomes],
        [_column(benchmark, outcome, metric) for outcome in benchmark.outcomes],
        [*_about_bold(benchmark), *all_notes(benchmark)] if with_notes else [],
    )


def p_value_table(benchmark: Outcomes, difference: Metric) -> Table:
    """The p-values of the differences, with a row per method and a column per setting."""
    return _table(
        benchmark,
        f"p-values of the {benchmark.metric_label(difference)}",
        [benchmark.setting_label(outcome) for outcome in benchmark.outcomes],
        [_p_values(benchmark, outcome) for outcome in benchmark.outcomes],
        [_about_p_values(benchmark)],
    )


def main_table(benchmark: Outcomes) -> Table:
    """The table for a paper: the main metric by setting, or with one setting all metrics."""
    if len(benchmark) > 1:
        return metric_table(benchmark, benchmark.main_metric)
    (outcome,) = benchmark.outcomes
    metrics, with_interval = benchmark.metrics, (benchmark.main_metric, benchmark.difference)
    columns = [_column(benchmark, outcome, metric, metric in with_interval) for metric in metrics]
    header, said = [metric.label for metric in metrics], _about_bold(benchmark)
    if benchmark.difference:
        place = metrics.index(benchmark.difference) + 1
        header.insert(place, "p-value")
        columns.insert(place, _p_values(benchmark, outcome))
        said.append(_about_p_values(benchmark))
    return _table(
        benchmark,
        f"means {_over_episodes(benchmark)}",
        [*header, "time per decision"],
        [*columns, _times(benchmark, outcome)],
        [*said, *all_notes(benchmark)],
    )


def all_tables(benchmark: Outcomes) -> list[Table]:
    """`main_table`, and with several settings one for each other metric, p-values and times."""
    main = main_table(benchmark)
    if len(benchmark) == 1:
        return [main]
    others = [metric_table(benchmark, metric, False) for metric in benchmark.metrics[1:]]
    if benchmark.difference:
        others.insert(1, p_value_table(benchmark, benchmark.difference))
    times = [_times(benchmark, outcome) for outcome in benchmark.outcomes]
    return [main, *others, _table(benchmark, "time per decision", main.header[1:], times, [])]


def merged_notes(labels: Sequence[str], by_setting: Sequence[Sequence[str]]) -> list[str]:
    """Merge the notes of the settings with these labels, so that each note appears once.

    A note that applies to only some of the settings names them.
    """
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


def setting_notes(benchmark: Outcomes) -> list[str]:
    """The notes on the results of all settings, and on the methods that were not run."""
    by_setting = [
        (notes(outcome.comparison.results) if outcome.comparison.results else [])
        + outcome.comparison.gap_notes()
        for outcome in benchmark.outcomes
    ]
    return merged_notes([benchmark.setting_label(each) for each in benchmark.outcomes], by_setting)


def all_notes(benchmark: Outcomes) -> list[str]:
    """All notes that go below a benchmark's tables."""
    seeds = "Over seeds, a value is the interquartile mean, and its interval allows for the seeds."
    if any(each.seed_groups for each in benchmark):
        return [seeds, *setting_notes(benchmark)]
    return setting_notes(benchmark)


def terminal_tables(benchmark: Outcomes, width: int = 400) -> list[RenderableType]:
    """What `benchmark` prints. Tables are cut into blocks that fit `width` characters."""
    first = benchmark.outcomes[0]
    if len(benchmark) == 1:
        return first.comparison.tables(detailed=True)
    parts: list[RenderableType] = []
    for metric in filter(None, (benchmark.main_metric, benchmark.difference)):
        table = metric_table(benchmark, metric)
        names, *columns = zip(table.header, *table.rows, strict=True)
        room = width - max(len(str(name)) for name in names[1:])
        widest = max(len(str(value)) for column in columns for value in column)
        parts += [table.title, *table.blocks(max(room // (widest + 2), 1))]
    return [*parts, *all_notes(benchmark)]
