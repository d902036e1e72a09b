import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import mec_gym
from mec_gym.tables import Table

SHORT = {"episodes": 3, "episode_length": 4}
NAMES = ["_a_ & 5% | $x$", r"[b] \bf #1 ^~{} <i>", "*c*--d", "=Zoë αβ 中"]
pytestmark = pytest.mark.filterwarnings("ignore:No installed font")


@pytest.fixture(scope="module")
def result():
    policies = dict(zip(NAMES, ["optimal", "greedy", "all", "random"], strict=True))
    return mec_gym.benchmark(policies, num_users=[8, 4, 12], **SHORT)


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    result.save(folder := tmp_path_factory.mktemp("out"))
    return folder


@pytest.mark.slow
def test_names_stay_text_in_markdown_and_csv(folder):
    tokens = MarkdownIt().enable("table").parse((folder / "table.md").read_text("utf-8"))
    cells = [token.children for token in tokens if token.type == "inline"]
    assert set(NAMES) <= {each[0].content for each in cells if len(each) == 1}
    rows = list(csv.DictReader((folder / "results.csv").read_text("utf-8").splitlines()))
    assert [row["policy"] for row in rows[:4]] == [*NAMES[:3], f"'{NAMES[3]}"]


def test_the_best_is_bold_and_each_value_has_its_interval(result, folder):
    text = (folder / "table.tex").read_text("utf-8")
    for comparison in result:
        for each in comparison.results:
            best = each.name == NAMES[1]  # the first is an oracle
            assert (rf"\textbf{{{each.score:.4f}}}" in text) == best
            assert "[{:.4f}, {:.4f}]".format(*each.interval) in text


def test_the_plot_shows_the_tables_numbers_as_gaps_on_a_log_axis(result):
    figure = result.plot()
    (axes,) = figure.axes
    assert axes.get_yscale() == "symlog" and figure.get_figwidth() == 3.5
    for name, line in zip(NAMES, axes.lines, strict=True):
        gaps = {each.num_users: 1 - each[name].score for each in result}
        assert line.get_xydata() == pytest.approx(np.array(sorted(gaps.items())))
    assert [text.get_text() for text in figure.legends[0].get_texts()][:3] == NAMES[:3]
    assert len({(line.get_marker(), line.get_linestyle()) for line in axes.lines}) == 4


def test_pdfs_embed_truetype_fonts(folder):
    content = (folder / "scores.pdf").read_bytes()
    assert b"/FontFile2" in content and b"/Type3" not in content


def test_overwriting_leaves_no_stale_file_and_spares_others(folder, tmp_path):
    shutil.copytree(folder, out := tmp_path / "out")
    (out / "mine.png").touch()
    one = mec_gym.benchmark("hysteresis", "MecNetwork-v0", **SHORT)
    with pytest.raises(FileExistsError):
        one.save(out)
    one.save(out, overwrite=True)
    names = "cdf.pdf cdf.png cdf.tex mec-gym.bib method.md mine.png results.csv results.json "
    names += "scores.pdf scores.png scores.tex settings.md settings.tex table.md table.tex"
    assert sorted(file.name for file in out.iterdir()) == names.split()
    for name in ("table.md", "table.tex"):
        text = Path(out / name).read_text()
        assert re.search(r"no online policy can reach 1\.\s+The best plan found is [\d.]+", text)


@given(st.integers(1, 12), st.integers(1, 12))
def test_blocks_hold_each_column_once_beside_the_names(columns, most):
    numbers = [str(number) for number in range(columns)]
    blocks = list(Table(["policy", *numbers], [["mine", *numbers]]).blocks(most))
    assert all(block.rows[0][0] == "mine" and len(block.header) <= 1 + most for block in blocks)
    assert [label for block in blocks for label in block.header[1:]] == numbers
    assert [cell for block in blocks for cell in block.rows[0][1:]] == numbers
