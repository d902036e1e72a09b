"""Figures and tables as a reviewer sees them in a two-column paper."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from latex import compiled, needs_latex
from matplotlib.text import Text

import mec_gym
from mec_gym import Math, Method
from mec_gym.problems.metrics import SCORE
from mec_gym.report import figure_text, figures
from mec_gym.report.file_names import plot_files
from mec_gym.report.tables import all_tables
from mec_gym.tables import duration
from mec_gym.tables.latex import latex_table
from mec_gym.tables.markdown import markdown_table

SHORT = {"episodes": 3, "episode_length": 4}
FORMULA, PLAIN = Math(r"Ours_1 & $N_\alpha = 4$"), "Costs $5 or $6"


@pytest.fixture(scope="module")
def results():
    policies = {FORMULA: ["all", "random", "greedy"], PLAIN: "greedy", "Optimal": "optimal"}
    return mec_gym.benchmark(policies, against=PLAIN, bandwidth=np.arange(1, 6) * 5e6, **SHORT)


def legend_of(figure):
    return figure.legends[0].get_texts()


def test_a_figure_has_a_caption_and_no_title(results):
    for stem, (figure,) in figures.saved_plots(results):
        titles = [axes.get_title() for axes in figure.axes]
        assert not figure.get_suptitle() and any(titles) == (stem == "cdf")
        assert not any("seeds" in text.get_text() for text in figure.findobj(Text))
        for words in ("MecRateCell-v0, K = 10", "3 episodes", "3 seeds", mec_gym.__version__):
            assert words in figure.caption


@pytest.mark.parametrize("name", ["objective", "cdf"])
def test_the_optimum_is_drawn_once(results, name):
    assert len(legend_of(results.plot(name))) == 3
    assert not results[0].plot("objective").legends
    noisy = Method("optimal", wrap=lambda env: env)  # wrappers may change what it does
    assert legend_of(mec_gym.compare([noisy], **SHORT).plot(name))[-1].get_text() == "optimum"


def test_only_a_label_that_is_marked_is_typeset(results):
    for figure in (results.plot(), results[0].plot()):
        texts = {x.get_text(): x.get_parse_math() for x in figure.findobj(Text)}
        assert texts[FORMULA] is True and texts[PLAIN] is False
    compared = mec_gym.compare({FORMULA: "all"}, **SHORT)
    assert legend_of(compared.plot("cdf"))[0].get_parse_math() and compared[str(FORMULA)]
    table = all_tables(results)[0]
    assert r"Ours\_1 \& $N_\alpha = 4$, 3 seeds" in latex_table(table)
    assert r"Ours_1 \& $N_\alpha = 4$, 3 seeds" in markdown_table(table)
    assert all(r"Costs \$5 or \$6" in text(table) for text in (latex_table, markdown_table))
    assert results.to_dict()["settings"][0]["over_seeds"][0]["policy"] == FORMULA


def test_other_signs_beside_a_formula_stay_text():
    label = Math("$|x|$")
    results = mec_gym.benchmark({label: "all"}, scenario={"$1": "cell", "b": "paper"}, **SHORT)
    assert r"| $\vert{}x\vert{}$ |" in markdown_table(all_tables(results)[0])
    assert (
        figure_text.FigureText(results.formulas).wrapped(f"{label} for $1", 30) == r"$|x|$ for \$1"
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((text, "between two dollar signs") for text in ("N=4", "$a$ and $b", "$$", 4)),
        *((text, "cannot draw") for text in (r"$\frac{1$", r"$\input{secret}$")),
        *((text, "raw string") for text in ("$\alpha$", "$\u03b1$")),
    ],
)
def test_a_bad_formula_is_refused_at_once(text, cause):
    with pytest.raises(ValueError, match=cause):
        Math(text)


def test_bold_leaves_out_oracles_and_a_difference_of_zero(results):
    scores, differences, *_ = all_tables(results)
    bold = [[cell.best for cell in cells] for _, cells in scores.named_rows()]
    assert (
        bold == [[False] * 5, [True] * 5, [False] * 5] and "leaving out Optimal" in scores.notes[0]
    )
    assert not any(cell.best for _, cells in differences.named_rows() for cell in cells)
    assert [x.best for x in SCORE.column([(0, 0, 0), (0.1, 0, 1)], "+")] == [False, True]
    network = mec_gym.compare(["plan_in_hindsight", "hysteresis"], "MecNetwork-v0", **SHORT)
    assert [cells[0].best for _, cells in network.tables()[1].named_rows()] == [False, True]
    exact = mec_gym.compare({"a": "dinkelbach", "b": Method("optimal", wrap=lambda x: x)}, **SHORT)
    assert [cells[1].best for _, cells in exact.tables()[1].named_rows()] == [False, True]


@given(st.lists(st.floats(0.999, 1), min_size=3, max_size=3).map(sorted))
def test_a_cell_has_one_number_of_digits(values):
    low, mean, high = values
    numbers = re.findall(r"[\d.]+", str(SCORE.cell((mean, low, high))))
    assert len({len(number) for number in numbers}) == 1
    assert all(
        float(text) < 1 for text, x in zip(numbers, (mean, low, high), strict=True) if x < 0.99999
    )


def test_five_settings_are_one_block_and_tables_have_plain_words(results):
    for table in all_tables(results):
        text = latex_table(table)
        assert text.count(r"\toprule") == 1 and not re.search(r"& +\\\\", text)
        assert f"mec-gym {mec_gym.__version__}" in text and "less that" not in text
    assert r"\multicolumn{5}{c}{bandwidth}" in text and "& 25 MHz" in text
    single = mec_gym.benchmark(["greedy", "all"], against="all", **SHORT)
    assert all_tables(single)[0].header[2:4] == ["difference from offload_all", "p-value"]
    assert duration(7.7e-6) == "7.7 \u00b5s"


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["numbers", "texts"])
def test_many_settings_keep_to_the_stated_sizes_and_lose_none(axes):
    keywords = {"num_users": [2, 3, 4, 5], "deadline": [0.01, 0.02, 0.03], "depth": [1, 2, 3]}
    if axes == "texts":
        keywords = {"depth": [f"level {number}" for number in range(36)]}
    policies = [Method.per_setting(lambda depth: "all"), "random"]
    results = mec_gym.benchmark(policies, episodes=1, episode_length=1, **keywords)
    _, pages = next(figures.saved_plots(results))
    assert len(pages) == 2 and "Part 2 of 2" in pages[1].caption
    assert all(page.get_figwidth() <= 7 and page.get_figheight() < 7.5 for page in pages)
    for shown in (pages, [results.plot()]):
        points = [axes.lines[0].get_xydata() for page in shown for axes in page.axes]
        assert len(np.vstack(points)) == 36 and shown[0].get_figwidth() <= 7


def test_further_pages_are_earlier_results_too(tmp_path):
    for name in ("scores-part2.pdf", "mine-part2.pdf"):
        (tmp_path / name).touch()
    names = {Path(name).stem for name in plot_files(tmp_path, ["scores", "table"])}
    assert names == {"scores", "scores-part2", "table", "table-figure"}


@pytest.mark.parametrize("same", ["\u672c\u6587" * 20, "x" * 300])
def test_long_labels_stay_apart_and_a_missing_font_is_named(same, monkeypatch):
    monkeypatch.setattr(
        figure_text, "_font_with", lambda x: figure_text.FONT if x.isascii() else None
    )
    labels = [f"{same}1{same}", f"{same}2{same}", f"{same}3", f"{same}4", "\u4e2d"]
    comparison = mec_gym.compare(dict.fromkeys(labels, "all"), **SHORT)
    with pytest.warns(UserWarning, match="install the font WenQuanYi"):
        ranking, cdf = comparison.plot(), comparison.plot("cdf")
    for texts in (ranking.axes[0].get_yticklabels(), legend_of(cdf)[:5]):
        shown = [text.get_text() for text in texts]
        assert len(set(shown)) == 5 and max(text.count("\n") for text in shown) == 3
        assert [text[-1] for text in shown[2:4]] == ["3", "4"]


@pytest.mark.slow
def test_a_users_own_file_of_the_same_name_stays(tmp_path, monkeypatch):
    every = figures.saved_plots
    monkeypatch.setattr(figures, "saved_plots", lambda results: [next(every(results))])
    for name in ("settings.tex", "cdf.tex"):
        (tmp_path / name).write_text("mine")
    results = mec_gym.benchmark("all", **SHORT)
    with pytest.warns(UserWarning, match="settings.tex is your own file"):
        results.save(tmp_path)
    caption, method = tmp_path / "scores.tex", tmp_path / "method.md"
    caption.write_text(edited := caption.read_text().partition("\n")[2])
    method.write_text(method.read_text() + "old")
    with pytest.warns(UserWarning, match="is your own file"):
        results.save(tmp_path, overwrite=True)
    assert caption.read_text() == edited and not method.read_text().endswith("old")
    assert (tmp_path / "settings.tex").read_text() == (tmp_path / "cdf.tex").read_text() == "mine"


@needs_latex
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No installed font")
def test_hard_names_and_wide_tables_fit_a_column(results, tmp_path, monkeypatch):
    every = figures.saved_plots
    monkeypatch.setattr(figures, "saved_plots", lambda results: [next(every(results))])
    results.save(tmp_path / "five")
    names = ["_a_ & 5% | $x$", r"[b] \bf #1 ^~{} <i>", "*c*--d", "=Zoë αβ" + "\u4e2d" * 4]
    names += ["runs/" + "WM" * 10, "best_prefix_by_transmission"]
    axes = {"energy_weight": [0.1, 0.5, 0.9], "num_users": [2, 3], "scenario": ["cell", "paper"]}
    paths = {"scenario": {"data/scenarios/" * 6: "cell", "b": "paper"}}
    for folder, count, keywords in (("one", 6, {}), ("two", 1, paths), ("twelve", 2, axes)):
        policies = dict.fromkeys(names[:count], ("all", "random")) | {"x": "all"}
        wide = mec_gym.benchmark(policies, "MecDelay-v0", against="x", **keywords, **SHORT)
        wide.save(tmp_path / folder)
    assert r"\begin{figure*}" in (tmp_path / "twelve/scores.tex").read_text()
    for document_class in ("IEEEtran", "article"):
        text = compiled(tmp_path, "five", "one", "two", "twelve", document_class=document_class)
        assert "Costs $5 or $6" in text and "*c*--d" in text and "5% | $x$" in text
