import pytest

from mec_gym.cli.options import split_list
from mec_gym.files.numbers import parse_quantity


def read(text, dimension, **options):
    parse = int if dimension is None else lambda each: parse_quantity(each, dimension)
    return split_list("--flag", [text], parse, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "dimension", "values"),
    [
        ("5,10,20,10,", None, [5, 10, 20]),
        ("10,100", None, [10, 100]),
        ("0,0.2", "ratio", [0, 0.2]),
        ("0, 2", "ratio", [0, 2]),
        ("0,10%,20%", "ratio", [0, 0.1, 0.2]),
        ("20ms,0.1", "time", [0.02, 0.1]),
        ("1e7,2e7", "rate", [1e7, 2e7]),
        ("12Mbps, 20 Mbit/s", "rate", [12e6, 20e6]),
    ],
)
def test_lists(text, dimension, values):
    assert read(text, dimension) == pytest.approx(values)


@pytest.mark.parametrize(
    ("text", "dimension", "value"),
    [("0,2", "ratio", 0.2), ("20,000,000", "rate", 2e7), ("3,5 ms", "time", 0.0035)],
)
def test_one_quantity_with_commas_stays_one(text, dimension, value):
    with pytest.warns(UserWarning, match="one value.*For a list"):
        assert read(text, dimension) == pytest.approx([value])


def test_a_caller_may_split_it_all_the_same():
    assert read("0,2", "ratio", keep_whole=False) == [0, 2]


@pytest.mark.parametrize(
    ("text", "dimension", "message"),
    [
        ("200,000", "size", "may mean 200000 or 200.000"),
        ("1,000", None, "whole numbers"),
        ("12,20,28Mbps", "rate", "12Mbps,20Mbps,28Mbps"),
        ("5,ten", None, "whole numbers.*'ten'"),
        (",", "time", "not a number"),
    ],
)
def test_doubtful_lists_are_refused(text, dimension, message):
    with pytest.raises(ValueError, match=message):
        read(text, dimension)
