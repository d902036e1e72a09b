"""The files of `benchmark --out`."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

from ..agents.runs.locks import LOCK, acquired, remove
from ..evaluation.results import RESULTS_FORMAT
from ..files.writing import check_folder, csv_text, json_text, refuse_existing, replace_files
from ..problems import PROBLEMS
from ..problems.metrics import FAIRNESS
from ..tables.latex import latex_table
from ..tables.markdown import markdown_table
from .outcomes import Outcomes
from .tables import all_tables, metric_table

_PICTURES = ("png", "pdf")
_TEXTS = ("results.csv", "results.json", "table.md", "table.tex", "differences.tex")


@contextlib.contextmanager
def only_writer(folder: Path) -> Iterator[None]:
    """Be the only benchmark that writes to `folder`, or raise an OSError at once."""
    check_folder(folder)
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = acquired(folder / LOCK, "another benchmark or a training is writing there")
    try:
        yield
    finally:
        lock.release()
        remove(folder / LOCK)
        for each in new:
            with contextlib.suppress(OSError):  # only if nothing was written
                each.rmdir()


def result_files(folder: Path, several_settings: bool) -> list[Path]:
    """Those that a benchmark of any problem may write."""
    metrics = {each.name for problem in PROBLEMS.values() for each in (*problem.metrics, FAIRNESS)}
    return [folder / name for name in _names(sorted(metrics) if several_settings else [])]


def _names(metrics: list[str]) -> list[str]:
    stems = ["scores", "cdf", "learning_curves", "trade_off", *metrics]
    return [*_TEXTS, *(f"{stem}.{suffix}" for stem in stems for suffix in _PICTURES)]


def write_folder(benchmark: Outcomes, folder: Path, overwrite: bool) -> None:
    """Write the numbers, the tables and the plots, or nothing. No file of earlier results stays."""
    from ..drawing.canvas import file_content
    from .figures import figures  # Matplotlib is slow to import

    plotted = [metric.name for metric in benchmark.metrics[1:]] if len(benchmark) > 1 else []
    refuse_existing([folder / name for name in _names(plotted)], overwrite)
    contents: dict[str, bytes | str] = {**number_files(benchmark), **table_files(benchmark)}
    for stem, figure in figures(benchmark):
        contents |= {f"{stem}.{kind}": file_content(figure, kind, dpi=300) for kind in _PICTURES}
    replace_files(folder, contents, outdated=_names(_plotted_before(folder)))


def number_files(benchmark: Outcomes) -> dict[str, str]:
    """The text of results.json and results.csv, by name."""
    return {
        "results.json": json_text(benchmark.to_dict()),
        "results.csv": csv_text(benchmark.rows(), RESULTS_FORMAT),
    }


def table_files(benchmark: Outcomes) -> dict[str, str]:
    """The text of the tables in Markdown and LaTeX, by name."""
    tables = all_tables(benchmark)
    texts = {"table.md": "\n".join(map(markdown_table, tables))}
    texts["table.tex"] = latex_table(tables[0])
    if benchmark.difference and len(benchmark) > 1:
        texts["differences.tex"] = latex_table(metric_table(benchmark, benchmark.difference))
    return texts


def _plotted_before(folder: Path) -> list[str]:
    """The metrics of the results in `folder`, if they are of several settings and so have plots."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        settings = json.loads((folder / "results.json").read_bytes())["settings"]
        keys = {key for setting in settings for row in setting["results"] for key in row}
        return [key[:-4] for key in keys if key.endswith("_low") and key.isidentifier()]
    return []
