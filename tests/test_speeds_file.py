"""`read_speeds`, and the fit of the formulas to a curve."""

import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mec_gym.files.text import FileContentWarning
from mec_gym.scenarios import Speeds, read_speeds

SEVERAL = "gpu,batch size,vms,speed\nA,8,1,10\nA,8,2,8\nA,16,1,6\nA,16,2,3\nB,8,1,9\nB,8,2,9\n"


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", **keywords):
        (tmp_path / "m.csv").write_bytes(text.encode(encoding))
        return read_speeds(tmp_path / "m.csv", **keywords).slowdowns.tolist()

    return read_text


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("vms,speed\n1,10\n2,8\n3,5\n", {}),
        ("vms,time\n3,4\n1,2\n2,2.5\n", {}),
        ("vms,total\n1,10\n2,16\n3,15\n", {}),
        ("VMs;Speed\r\n1;1,0\r\n2;0,8\r\n3;0,5\r\n", {"encoding": "utf-16"}),
        ("vms\ttime (ms)\n1\t2\n2\t2.5\n3\t4\n", {}),
        ("vms,time\n1,800 ms\n2,1 s\n3,1.6 s\n", {}),
        ("vms,speed (images/s)\n1,10\n2,8\n3,5\n", {}),
        ("vms,speed\n1,100%\n2,80%\n3,50%\n", {}),
        ("jobs,e2e,speed\n1,2,1\n2,2.5,1\n3,4,1\n", {"count": "Jobs", "time": "e2e"}),
        ("1,10\n2,16\n3,15\n", {"count": 1, "total": 2}),
        ("vms,speed\n1,9\n1,10\n1,10.5\n2,8\n3,4.5\n3,5.5\n", {}),
    ],
)
def test_any_spelling_of_one_curve_reads_the_same(read, text, keywords):
    assert read(text, **keywords) == pytest.approx([1, 1.25, 2])


def test_a_workbook_reads_too(tmp_path):
    book = openpyxl.Workbook()
    for row in (["vms", "time"], [1, 2], [2, 3]):
        book.active.append(row)
    book.save(tmp_path / "m.xlsx")
    assert read_speeds(tmp_path / "m.xlsx").slowdowns == pytest.approx([1, 1.5])


def test_gaps_are_linear_in_the_slowdown(read):
    assert read("vms,time\n1,1\n2,2\n5,8\n") == pytest.approx([1, 2, 4, 6, 8])


@pytest.mark.parametrize("batch", [8, 8.0, "8"])
def test_where_picks_rows(read, batch):
    assert read(SEVERAL, where={"GPU": "a", "Batch size": batch}) == pytest.approx([1, 1.25])


def test_a_bad_value_in_a_row_that_is_not_picked_does_no_harm(read):
    assert read(SEVERAL + "C,8,1,\n", where={"gpu": "B"}) == [1, 1]


def test_a_rise_is_flattened_and_a_large_one_warns(read):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read("vms,speed\n1,10\n2,5\n3,5.4\n4,4\n") == pytest.approx([1, 2, 2, 2.5])
    with pytest.warns(FileContentWarning, match="at 2 jobs each is 12% faster"):
        assert read("vms,speed\n1,10\n2,11.2\n3,5\n") == pytest.approx([1, 1, 2])


@pytest.mark.parametrize("column", ["speed", "time", "total"])
def test_last_zeros_end_the_curve(read, column):
    with pytest.warns(FileContentWarning, match="set max_vms = 2"):
        assert len(read(f"vms,{column}\n1,4\n2,4\n3,0\n4,0\n")) == 2


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("vms,speed\n1,1\n2,-0.5\n", {}, "3.*speed.*negative"),
        ("vms,speed\n1,1\n2,\n3,0.5\n", {}, "3.*speed.*missing"),
        ("vms,speed\n1,1\n2,fast\n", {}, "3.*speed.*fast"),
        ("vms,speed\n1,1\n2,inf\n", {}, "3.*speed"),
        ("vms,speed\n1,1\n2.5,0.5\n", {}, "3.*whole number"),
        ("vms,speed\n1,1\n10001,0.5\n", {}, "from 1 to 10,000"),
        ("vms,speed\n2,1\n3,0.5\n", {}, "no row for one job"),
        ("vms,speed\n1,1\n1,2\n", {}, "at least two job counts"),
        ("vms,speed\n1,1\n2,0\n", {}, "max_vms = 1"),
        ("vms,speed\n1,1\n2,0\n3,0.5\n", {}, "at 2 job.* is 0"),
        ("vms,speed\n1,1\n2,0.5\n2,0.63\n", {}, "several curves.*where"),
        (SEVERAL, {}, "several curves.*where"),
        (SEVERAL, {"where": {"gpu": "C"}}, "where matches no row with 'C'.*'A', 'B'"),
        (SEVERAL, {"where": {"gpu": "B", "batch size": 16}}, "match the rest, it has '8'"),
        (SEVERAL, {"where": {"model": 1}}, "model"),
        (SEVERAL, {"where": "gpu"}, "where must be a dict"),
        ("vms,speed,time\n1,1,1\n2,1,1\n", {}, "columns for speed and time"),
        ("vms,fps\n1,1\n2,1\n", {}, "no column speed, time or total.*fps"),
        ("vms,a,b\n1,1,1\n", {"speed": "a", "time": "b"}, "only one of"),
        ("n,speed\n1,1\n2,1\n", {}, "no column vms .*count of read_speeds.*'n'"),
        ("1,1\n2,1\n", {}, "no header"),
        ("vms,speed,format_version\n1,1,2\n2,1,2\n", {}, "[Uu]pgrade"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(read, text, keywords, message):
    with pytest.raises(ValueError, match=message):
        read(text, **keywords)


@pytest.mark.parametrize("degradation", [0, 0.01, 0.4, 3])
def test_a_formula_fits_its_own_curve(degradation):
    others = np.arange(9)
    curves = {"interference": (1 + degradation) ** others, "linear": 1 + degradation * others}
    for formula, slowdowns in curves.items():
        assert Speeds(5 / slowdowns).fit(formula) == pytest.approx((degradation, 0), abs=1e-9)


@given(st.lists(st.floats(0, 2), min_size=1, max_size=12))
def test_no_d_has_a_smaller_worst_error_than_the_fit(steps):
    slowdowns, others = np.cumsum([1, *steps]), np.arange(len(steps) + 1)
    for formula, of in (
        ("interference", lambda d: (1 + d) ** others),
        ("linear", lambda d: 1 + d * others),
    ):
        degradation, worst = Speeds(1 / slowdowns).fit(formula)
        assert np.abs(of(degradation) / slowdowns - 1).max() == pytest.approx(worst, abs=1e-12)
        errors = np.abs(of(np.linspace(0, 2, 2001)[:, None]) / slowdowns - 1).max(axis=1)
        assert worst <= errors.min() + 1e-9
