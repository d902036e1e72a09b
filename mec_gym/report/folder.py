"""The files of `benchmark --out`."""

import contextlib
import json
from pathlib import Path

from ..evaluation.results import RESULTS_FORMAT
from ..files.writing import csv_text, json_text, refuse_existing, write_atomically
from ..problems import PROBLEMS
from ..problems.metrics import FAIRNESS
from ..tables.latex import latex_table
from ..tables.markdown import markdown_table
from .outcomes import Outcomes
from .tables import all_tables, metric_table

_PICTURES = ("png", "pdf")
_TEXTS = ("results.csv", "results.json", "table.md", "table.tex", "differences.tex")


def check_out(folder: Path, overwrite: bool, several_settings: bool) -> None:
    """Before the work, and so for any problem: raise unless `folder` can take the results."""
    metrics = {each.name for problem in PROBLEMS.values() for each in (*problem.metrics, FAIRNESS)}
    refuse_existing([folder / name for name in _names([*metrics] * several_settings)], overwrite)


def _names(metrics: list[str]) -> list[str]:
    stems = ["scores", "cdf", "learning_curves", "trade_off", *metrics]
    return [*_TEXTS, *(f"{stem}.{suffix}" for stem in stems for suffix in _PICTURES)]


def write_folder(benchmark: Outcomes, folder: Path, overwrite: bool) -> None:
    """Write the numbers, the tables and the plots. No file of earlier results stays."""
    from ..drawing.canvas import save
    from .figures import figures  # Matplotlib is slow to import

    plotted = [metric.name for metric in benchmark.metrics[1:]] if len(benchmark) > 1 else []
    refuse_existing([folder / name for name in _names(plotted)], overwrite)
    for name in _names(_plotted_before(folder)):
        (folder / name).unlink(missing_ok=True)
    write_atomically(folder / "results.json", json_text(benchmark.to_dict()))
    write_atomically(folder / "results.csv", csv_text(benchmark.rows(), RESULTS_FORMAT))
    tables = all_tables(benchmark)
    write_atomically(folder / "table.md", "\n".join(map(markdown_table, tables)))
    write_atomically(folder / "table.tex", latex_table(tables[0]))
    if benchmark.difference and len(benchmark) > 1:
        differences = metric_table(benchmark, benchmark.difference)
        write_atomically(folder / "differences.tex", latex_table(differences))
    for stem, figure in figures(benchmark):
        for suffix in _PICTURES:
            save(figure, folder / f"{stem}.{suffix}", dpi=300)


def _plotted_before(folder: Path) -> list[str]:
    """The metrics of the results in `folder`, if they are of several settings and so have plots."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        settings = json.loads((folder / "results.json").read_bytes())["settings"]
        keys = {key for setting in settings for row in setting["results"] for key in row}
        return [key[:-4] for key in keys if key.endswith("_low") and key.isidentifier()]
    return []
