"""Write the folder of results, for `mec-gym benchmark --out` and `Benchmark.save`."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

from ..agents.runs.locks import LOCK, acquired, remove
from ..evaluation.results import RESULTS_FORMAT
from ..files.writing import check_folder, csv_text, json_text, refuse_existing
from ..problems import PROBLEMS
from ..problems.metrics import FAIRNESS
from ..tables.latex import latex_table
from ..tables.markdown import markdown_table
from ..terminal import progress_bar
from .file_names import PAPER_FILES, RESULT_FILES, marked, plot_files, replaceable, write_files
from .method_text import bibliography, method_text
from .outcomes import Outcomes
from .parameter_table import parameter_table
from .tables import all_tables, metric_table, p_value_table

_PLOTS = ("scores", "cdf", "learning_curves", "trade_off")  # besides one for each further metric


@contextlib.contextmanager
def only_writer(folder: Path) -> Iterator[None]:
    """Lock `folder` for writing. If it is locked already, raise an OSError without waiting."""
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
    """The paths in `folder` that a benchmark of any problem may write."""
    metrics = {each.name for problem in PROBLEMS.values() for each in (*problem.metrics, FAIRNESS)}
    return replaceable(folder, _names(folder, sorted(metrics) if several_settings else []))


def _names(folder: Path, metrics: list[str]) -> list[str]:
    return [*RESULT_FILES, *PAPER_FILES, *plot_files(folder, [*_PLOTS, *metrics])]


def write_folder(
    benchmark: Outcomes, folder: Path, overwrite: bool, progress: bool = False
) -> None:
    """Write the numbers, the tables and the plots, and delete the files of earlier results.

    If one file cannot be written, the folder stays as it was.
    """
    from .figures import saved_plots  # Matplotlib is slow to import
    from .pages import figure_files

    plotted = [metric.name for metric in benchmark.metrics[1:]] if len(benchmark) > 1 else []
    refuse_existing(replaceable(folder, _names(folder, plotted)), overwrite)
    contents: dict[str, bytes | str] = {**number_files(benchmark), **table_files(benchmark)}
    contents |= _paper_files(benchmark)
    with progress_bar("Drawing the plots", len(_PLOTS) + len(plotted), progress) as bar:
        for stem, figures in saved_plots(benchmark):
            contents |= figure_files(stem, figures, benchmark.formulas)
            bar.advance()
    write_files(folder, contents, _names(folder, _plotted_before(folder)), overwrite)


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


def _paper_files(benchmark: Outcomes) -> dict[str, str]:
    """The text of `PAPER_FILES`, by name."""
    parameters = parameter_table(benchmark)
    texts = {
        "settings.tex": latex_table(parameters),
        "settings.md": markdown_table(parameters),
        "method.md": method_text(benchmark),
        "mec-gym.bib": bibliography(benchmark),
    }
    if benchmark.difference and len(benchmark) > 1:
        texts["p_values.tex"] = latex_table(p_value_table(benchmark, benchmark.difference))
    return {name: marked(name, text) for name, text in texts.items()}


def _plotted_before(folder: Path) -> list[str]:
    """The metrics of the results in `folder`, if they are of several settings and so have plots."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        settings = json.loads((folder / "results.json").read_bytes())["settings"]
        keys = {key for setting in settings for row in setting["results"] for key in row}
        return [key[:-4] for key in keys if key.endswith("_low") and key.isidentifier()]
    return []
