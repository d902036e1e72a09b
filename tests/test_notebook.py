"""Run the example notebook in a real kernel."""

from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_notebook_learns_and_draws_a_figure(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")  # a notebook has a backend of its own
    notebook = nbformat.read(ROOT / "examples/quickstart.ipynb", as_version=4)
    check = 'assert results[2]["fastest_five"].score < 0.9 < results[2]["learned"].score'
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    nbclient.execute(notebook, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) == 1
    assert [output for output in outputs if output.get("name") == "stderr"] == []
