"""Results in a notebook: figures, HTML and completion."""

from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import mec_gym
from mec_gym.report.style import line_style

SHORT = {"episodes": 3, "episode_length": 5}
NASTY = '<img src=x onerror="alert(1)"> & $\\frac$'


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.fixture(scope="module")
def by_users():
    return mec_gym.benchmark({NASTY: "greedy", "all": "all"}, num_users=[4, 8], **SHORT)


@pytest.mark.slow
def test_every_plot_is_a_figure_that_draws_outside_our_style(by_users):
    for results in (by_users, by_users[0]):
        for name in (None, "objective", "infeasible_share", "cdf"):
            figure = results.plot(name)
            assert isinstance(figure, Figure) and figure._repr_png_().startswith(b"\x89PNG")
        with pytest.raises(ValueError, match="Did you mean 'objective'"):
            results.plot("objectve")
        with pytest.raises(ValueError, match="curves="):
            results.plot("learning_curves")


def test_any_names_that_compare_takes_can_be_plotted():
    for policies, names in [
        ({1: "all", 2: ["all"] * 2}, ["1", "2"]),
        (["all"] * 2, ["offload_all", "offload_all'"]),
    ]:
        assert legend_of(mec_gym.compare(policies, **SHORT).plot("cdf"))[:2] == names


def test_a_plot_of_the_objective_shows_the_optimum_or_the_bound(by_users):
    figure = by_users.plot("objective")
    best = [mec_gym.evaluate("optimal", num_users=k, **SHORT).metrics["objective"] for k in (4, 8)]
    assert legend_of(figure)[-1] == "optimum"
    assert figure.axes[0].lines[-1].get_ydata() == pytest.approx([x.mean / 1e6 for x in best])
    comparison = mec_gym.compare(["hysteresis"], "MecNetwork-v0", **SHORT)
    figure, (result,) = comparison.plot("objective"), comparison.results
    bound = result.metrics["objective"].mean / result.score / 1e6
    assert legend_of(figure) == ["bound"] and bound < figure.axes[0].get_xlim()[1]
    assert figure.axes[0].lines[-1].get_xdata() == pytest.approx([bound] * 2)


def test_the_cdf_pools_seeds_and_counts_infeasible_schedules():
    seeds = [lambda frame: np.zeros(10), mec_gym.baselines.greedy_energy]
    comparison = mec_gym.compare({"Ours": seeds}, "MecEnergy-v0", takes="frame", **SHORT)
    energies = np.concatenate([each.per_frame["objective"] for each in comparison.results]) * 1e3
    figure = comparison.plot("cdf")
    x, y = figure.axes[0].lines[0].get_data()
    assert y == pytest.approx([np.mean(energies <= each) for each in x]) and y[-1] < 1
    assert legend_of(figure) == ["Ours", "optimum"]


def test_lines_differ_in_colour_and_in_grey():
    styles = [line_style(index) for index in range(77)]
    for keys in (("color", "marker"), ("marker", "linestyle", "fillstyle")):
        assert len({tuple(style[key] for key in keys) for style in styles}) == len(styles)


def test_wide_intervals_neither_cover_nor_squeeze_the_lines():
    results = mec_gym.benchmark(["greedy", "all"], num_users=[4, 8], episodes=2, episode_length=2)
    (few,) = results.plot("objective").axes
    assert not any(isinstance(each, PolyCollection) for each in few.collections)
    ends = [[each["greedy"].metrics["objective"][1:]] for each in results]
    bars = np.array(few.collections[0].get_segments())[..., 1]
    assert 1e6 * bars == pytest.approx(np.squeeze(ends))
    assert np.ptp([line.get_ydata() for line in few.lines]) > 0.3 * np.ptp(few.get_ylim())


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_html_keeps_names_as_text(by_users):
    for results in (by_users, by_users[0], by_users[0][NASTY]):
        page = Page(results._repr_html_())
        assert "table" in page.tags and "img" not in page.tags and NASTY in page.texts
        assert f"{by_users[0][NASTY].score:.4f}" in " ".join(page.texts)


def test_dir_lists_the_public_names_alone():
    listed = set(dir(mec_gym))
    assert listed >= {*mec_gym.__all__, "evaluate", "wrappers", "agents"}
    for name in listed - set(mec_gym.__all__) - {"__version__"}:
        assert getattr(mec_gym, name).__name__ == f"mec_gym.{name}"
