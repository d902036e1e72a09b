"""Tables as people save them."""

import datetime
import warnings

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mec_gym import Frame
from mec_gym.files.numbers import parse_quantity
from mec_gym.files.sheets import MAX_TABLE_BYTES
from mec_gym.files.table import Table
from mec_gym.files.text import FileContentWarning
from mec_gym.files.users import read_users
from mec_gym.problems import RATE

HEADER = "user,uplink_rate (Mbit/s),downlink_rate (Mbit/s),output_ratio,service_rate"
CLEAN = f"{HEADER}\nZo\u00eb,120.5,1500,0.25,10000000\nBob,0,150,0.125,2e7\n"
EXPECTED = Frame(
    uplink_rate=[120.5e6, 0],
    downlink_rate=[1.5e9, 150e6],
    output_ratio=[0.25, 0.125],
    service_rate=[1e7, 2e7],
)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r").rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "german thousands": GERMAN.replace("1500", "1.500").replace("10000000", "10.000.000"),
    "english thousands": CLEAN.replace("1500", '"1,500"').replace("10000000", '"10,000,000"'),
    "capitals": CLEAN.replace(HEADER, HEADER.upper()),
    "spaces": CLEAN.replace("_", " ").replace(",", " , "),
    "brackets": CLEAN.replace("(Mbit/s)", "[Mbps]"),
    "suffix": CLEAN.replace(" (Mbit/s)", "_mbps"),
    "units in cells": CLEAN.replace("2e7", "20 Mbps").replace("0.25", "25%"),
    "row of units": CLEAN.replace(" (Mbit/s)", "").replace(
        "_rate\n", "_rate\n,Mbps,[Mbit/s],-,bit/s\n"
    ),
    "row of dashes for units": CLEAN.replace("_rate\n", "_rate\n,-,-,-,-\n"),
    "a user commented out": CLEAN.replace("Bob", "# Eve,1,1,1,1e7\nBob"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "title": f'"Users, lab 3; May\n\nsep=,\n{CLEAN}',
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "joined files": CLEAN.replace("\nBob", f"\n{HEADER}\nBob"),
    "reordered and extra": "\n".join(
        ",".join(["x", *line.split(",")[::-1]]) for line in CLEAN.split("\n")[:3]
    ),
}


def read(tmp_path, content, **options):
    path = tmp_path / "users.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_users(path, RATE.fields, **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]
)
def test_every_form_reads_as_the_clean_one(tmp_path, form, encoding):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        users = read(tmp_path, FORMS[form].encode(encoding))
    assert users.frame == EXPECTED and users.names == ["Zo\u00eb", "Bob"]
    assert len(caught) == (encoding == "cp1252")


def test_another_code_page_on_request(tmp_path):
    name = "\u0417\u043e\u044f"
    content = CLEAN.replace("Zo\u00eb", name).encode("cp1251")
    assert read(tmp_path, content, encoding="cp1251").names[0] == name


def test_a_stray_byte_leaves_the_rest_of_utf8_alone(tmp_path):
    content = CLEAN.replace("Bob", "D\u00f6t\u00f4?").encode().replace(b"?", b"\xe9")
    with pytest.warns(FileContentWarning, match="not Unicode"):
        assert read(tmp_path, content).names == ["Zo\u00eb", "D\u00f6t\u00f4\u00e9"]


def test_xlsx_with_a_title_and_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("data")
    for row in (
        ["Lab"],
        [],
        HEADER.split(","),
        ["Ann", 120.5, "1500", 0.25, 1e7],
        [],
        [7, 0, 150, 0.125, 2e7],
    ):
        sheet.append(row)
    book.save(tmp_path / "users.xlsx")
    users = read_users(tmp_path / "users.xlsx", RATE.fields)
    assert users.frame == EXPECTED and users.names == ["Ann", "7"]
    for wrong in (datetime.date(2024, 5, 1), True):
        sheet["D6"] = wrong
        book.save(tmp_path / "users.xlsx")
        with pytest.raises(ValueError, match="row 6, column 'output_ratio'"):
            read_users(tmp_path / "users.xlsx", RATE.fields)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (b"\x89PNG\0\x01binary", "not a text file"),
        (b"PK\x03\x04broken", "xlsx"),
        (
            CLEAN.replace("service_rate", "servce_rate"),
            "row 1: no column for service_rate.*'servce_rate'",
        ),
        (CLEAN.replace("user,", "Output Ratio,"), "columns 1 .* and 4 .* both give output_ratio"),
        (CLEAN.replace("0.125", ""), "row 3, column 'output_ratio': .*missing"),
        (CLEAN.replace("0.125", "-1"), "row 3, column 'output_ratio': .*negative"),
        (CLEAN.replace("0.125", "1_0"), "row 3, column 'output_ratio'"),
        (CLEAN.replace("0.125", "fast"), "row 3, column 'output_ratio': 'fast' is not a number"),
        (CLEAN.replace("0.125", "0,125"), "row 3, column 6: .*6 entries"),
        (CLEAN.replace(",2e7", ""), "row 3, column 'service_rate': .*4 entries"),
        (CLEAN.replace("Zo", '"Zo'), "row 2, column 1: .*quote"),
        (CLEAN.replace("(Mbit/s)", "(MBPS)"), "row 1, column 'uplink_rate.*ambiguous"),
        (CLEAN.replace("(Mbit/s)", "(GHz)"), "row 1, column 'uplink_rate.*unknown unit"),
        (f'{HEADER}\nAnn,"1,500",1,1,1e7', "row 2, column 'uplink_rate.*1500 or 1.500"),
        (
            f"{HEADER.replace(',', ';')}\nAnn;1.500;1;1;1e7",
            "row 2, column 'uplink_rate.*1500 or 1.500",
        ),
        (f"{HEADER},deadline\nAnn,1,1,1,1e7,1\nBob,1,1,1,1e7,2", "row 3, column 'deadline'.*same"),
        (CLEAN + "Total,1,1,1,1e7", "row 4, column 'user'.*summary"),
    ],
)
def test_wrong_or_ambiguous_files_say_where(tmp_path, content, message):
    with pytest.raises(ValueError, match=f"users.csv.*{message}"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(" (Mbit/s)", "", 1), "look like Mbit/s"),
        (CLEAN.replace(HEADER, HEADER.upper().replace("MBIT/S", "MBPS", 1)), "read as bits"),
        (CLEAN.replace("user", "wieght"), "meant to be weight"),
        (CLEAN.replace("service_rate", "service_rate,note"), "2 row.*fewer entries"),
    ],
)
def test_suspicious_files_warn(tmp_path, content, message):
    with pytest.warns(FileContentWarning, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("footer", [["Total"], ["AVERAGE:"], ["Grand total", "Max", "Min"]])
@pytest.mark.parametrize("rows", [1, 20])
def test_a_summary_is_never_read_as_data(tmp_path, suffix, footer, rows):
    def table(lines):
        path = tmp_path / f"log{suffix}"
        if suffix == ".csv":
            path.write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
        else:
            book = openpyxl.Workbook()
            for line in lines:
                book.active.append(line)
            book.save(path)
        return Table(path, {"a": "ratio"}, ["a"])

    data = [["kind", "time", "a"], *(["mean", f"t{row}", 2] for row in range(rows))]
    assert table(data).numbers("a").tolist() == [2] * rows
    with pytest.raises(ValueError, match=f"row {rows + 2}, column 'time'.*summary"):
        table(data + [["", label, 2 * rows] for label in footer])


def test_limits(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_TABLE_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 1,024 MiB"):
        read_users(tmp_path / "huge.csv", RATE.fields)
    (tmp_path / "long.csv").write_text("a\n1\n2\n3\n")
    with pytest.raises(ValueError, match="limit of 2 rows"):
        Table(tmp_path / "long.csv", {"a": "ratio"}, ["a"], max_rows=2)


@pytest.mark.parametrize(
    ("text", "dimension", "expected"),
    [
        ("2 Mbps", "rate", 2e6),
        ("2 Mb/s", "rate", 2e6),
        ("2 MB/s", "rate", 16e6),
        ("2 MBps", "rate", 16e6),
        ("2kbit/s", "rate", 2e3),
        ("2 Kbps", "rate", 2e3),
        ("2 kB", "size", 16e3),
        ("2 KiB", "size", 16384),
        ("1,5 GHz", "frequency", 1.5e9),
        ("35 ms", "time", 0.035),
        ("100 mW", "power", 0.1),
        ("800 cycles/byte", "cycles", 100),
    ],
)
def test_units(text, dimension, expected):
    assert parse_quantity(text, dimension) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "dimension"),
    [("1 KB", "size"), ("1 mb", "size"), ("1 mb/s", "rate"), ("1 MBPS", "rate")],
)
def test_doubtful_units_are_refused(text, dimension):
    with pytest.raises(ValueError, match="ambiguous"):
        parse_quantity(text, dimension)


@given(
    st.integers(0, len(CLEAN)), st.integers(0, 9), st.text('019.,;"\n\t -eE#(\0\u00e9', max_size=4)
)
@pytest.mark.filterwarnings("ignore")
def test_any_damage_gives_a_frame_or_a_message(tmp_path, start, length, insert):
    try:
        users = read(tmp_path, CLEAN[:start] + insert + CLEAN[start + length :])
    except ValueError as error:
        assert "users.csv" in str(error)
    else:
        assert users.frame.num_users == len(users.names)


@pytest.mark.filterwarnings("ignore")
def test_solve_says_which_unit_it_took(cli, tmp_path):
    (tmp_path / "users.csv").write_text(CLEAN.replace("2e7", "3e7"), encoding="utf-8")
    result = cli("solve", str(tmp_path / "users.csv"))
    assert "read as: service_rate in bit/s." in result.out
