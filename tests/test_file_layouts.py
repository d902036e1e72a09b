"""What is read is what the file says: comments, rules, no header, number formats, link traces."""

import gzip
import warnings
import zipfile

import numpy as np
import openpyxl
import pytest

from mec_gym.files.table import Table
from mec_gym.files.text import FileContentWarning
from mec_gym.scenarios import load_scenario, read_trace

pytestmark = pytest.mark.filterwarnings("error")


def write(folder, text, name="log.txt"):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def mbps(*arguments, **options):
    links = read_trace(*arguments, **options)
    return [(link.rates / 1e6).tolist() for link in links.values()]


ROWS = "0 100 900\n1 200 800\n"
COMMAS, TABS = ROWS.replace(" ", ","), ROWS.replace(" ", "\t")
HEADED = {
    **{f"mark {mark}": f"{mark} t up down\n{ROWS}" for mark in ["#", "##", "%", "//", ";", "!"]},
    "no space": f"#t up down\n{ROWS}",
    "labelled": f"# columns: t up down\n{ROWS}",
    "spaces above commas": f"# t up down\n{COMMAS}",
    "commas above spaces": f"# t,up,down\n{ROWS}",
    "spaces above tabs": f"# t up down\n{TABS}",
    "tabs": f"#\tt\tup\tdown\n{TABS}",
    "aligned by tabs": f"t\t\tup\tdown\n{TABS}",
    "a last column without a name": "t,up,down,\n0,100,900,5\n1,200,800,6",
    "zeek": f"#fields\tt\tup\tdown\n{TABS}",
    "commas": f"# t,up,down\n{COMMAS}",
    "comma after the mark": f"#,t,up,down\n{COMMAS}",
    "padded": "#  t   up  down \n   0  100   900 \n   1  200   800 \n",
    "row numbers": "# up down\n1 100 900\n2 200 800\n",
    "row numbers and commas": "#,up,down\n1,100,900\n2,200,800\n",
    "names with a mark": "id,up,down\n#1,100,900\n#2,200,800\n",
    "prose above": f"# up and down were measured\n# t up down\n{ROWS}",
    "prose below": f"# t up down\n# up and down were measured\n{ROWS}",
    "prose above a header": f"# up and down\nt,up,down\n{COMMAS}",
    "a title that names them": f"Rates of up and down\nt up down\n{ROWS}",
    "units in brackets": f"t (s) up (Mbps) down (Mbps)\n{ROWS}",
    "rows commented out": "t,up,down\n0,100,900\n# 5,1,1\n#6,1,1\n%7,1,1\n// a, b\n1,200,800",
    "comments between spaces": "t up down\n0 100 900 # fine\n# 5 1\n# 5 1 1\n1 200 800",
    "joined": "# t up down\n0 100 900\n# t up down\n1 200 800",
    "a rule": f"t,up,down\n---,---,---\n{COMMAS}",
    "rules": f"=========\nt up down\n- -- ----\n{ROWS}=========\n",
    "markdown": "| t | up | down |\n|---|:--:|--:|\n| 0 | 100 | 900 |\n| 1 | 200 | 800 |",
    "psql": " t | up | down\n---+----+-----\n 0 | 100 | 900\n 1 | 200 | 800",
}
BARE = {
    "spaces": ROWS,
    "commas": COMMAS,
    "commas and spaces": ROWS.replace(" ", ", "),
    "tabs and spaces": ROWS.replace("0 1", "0\t1"),
    "decimal commas": "0,5;100,0;900\n1,5;200;800,0\n",
    "decimal commas between spaces": "0,5 100,0 900\n1,5 200 800,0\n",
    "dates": "2024-05-01 10:00:00,100,900\n2024-05-01 10:00:01,200,800\n",
    "labels": "a,100,900\nb,200,800\n",
    "comments": f"# made on 1 May, 2024\n\n{ROWS}# end\n",
    "a long comment": "# licence\n" * 300 + ROWS,
    "a title": f"Run 3\n{COMMAS}",
}


@pytest.mark.parametrize("form", HEADED)
def test_comment_marks_and_rules_are_no_data(tmp_path, form):
    path = write(tmp_path, HEADED[form])
    assert mbps(path, "up", "down", "Mbps") == [[100, 200], [900, 800]]
    assert mbps(path, "up", unit="Mbps") == [[100, 200]]


@pytest.mark.parametrize("form", [*BARE, "mark #", "a rule", "rules", "spaces above commas"])
def test_columns_by_position(tmp_path, form):
    path = write(tmp_path, (HEADED | BARE)[form])
    assert mbps(path, 2, 3, "Mbps") == [[100, 200], [900, 800]]


@pytest.mark.parametrize(
    "header",
    [
        "t,up_mbps,down (Mbit/s)",
        "t,up,down\ns,Mbps,Mbps",
        "# t,up,down\n# s,Mbps,Mbps",
        "t,up (Mbit/s),down\n-,Mbps,[Mbps]\n---,---,---",
    ],
)
def test_units_are_found_by_name_and_by_position(tmp_path, header):
    path = write(tmp_path, f"{header}\n{COMMAS}")
    assert mbps(path, 2, 3) == mbps(path, "up", 3) == [[100, 200], [900, 800]]


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("t up down\n0 100 900\n1 800\n", "up", "row 3.*2 entries.*cannot be told"),
        ("t up down\n0 100 900 \n1  800 \n", "up", "row 3.*cannot be told"),
        (f"time stamp up down\n{ROWS}", "up", "row 2.*cannot be told"),
        ("t\t\tup\tdown\tnote\n0\t100\t900\n", "up", "row 2.*cannot be told"),
        ("t,up,down,note\n0,1,9,ok\n1,8,ok\n", "up", "row 3.*cannot be told"),
        ("0,100,900\n1,800\n2,100,900\n", 2, "row 2.*other rows have 3"),
        (f"# t up down\n{ROWS}# t down up\n{ROWS}", "up", "row 4.*order"),
        ("0,oops\n1,5\n2,6\n", 2, "row 1, column 2: 'oops'"),
        (ROWS, 4, "no column 4, only 3"),
        (ROWS, 0, "counted from 1"),
        (ROWS, True, "counted from 1"),
        ("1\n4\n4\n9\n", "1", "no header.*downlink = 1"),
        ("5 7\n0 1\n4 4\n", "1", "no header.*downlink = 1"),
        (ROWS, "down", "no header.*downlink = 3"),
        ('[{"up": 1}, {"up": 2}]', "up", "JSON is not read.*xlsx.*CSV"),
        ('{\n"up": [\n1,\n2\n]\n}', "up", "JSON is not read"),
        ('{"up": 1}\n{"up": 2}\n', 1, "JSON is not read"),
        ("[1, 2, 3]", 2, "JSON is not read"),
        ('<?xml version="1.0"?>\n<up>1</up>', "up", "XML is not read"),
        (gzip.compress(b"up\n1", mtime=0)[:-9], "up", "damaged gzip file"),
        (b"\x93NUMPY\x01\0", "up", "npy is not read"),
    ],
)
def test_what_cannot_be_told_is_refused(tmp_path, text, column, message):
    with pytest.raises(ValueError, match=message):
        read_trace(write(tmp_path, text), downlink=column, unit="Mbps")


@pytest.mark.parametrize(
    ("text", "column", "expected", "message"),
    [
        ("t up note\n0 100\n1 200 fine\n", "up", [100, 200], "fewer entries"),
        ("t,up\n0,100\n-,-\n--,--\n", "up", [100] * 3, "2 missing"),
        ("#N/A,7\n5,8\n", 1, [5, 5], "1 missing"),
        ("id,up\nAnn,100\n#2,200\n", "up", [100, 200], "read as data"),
        ("0,1,2\n7,8,9\n", 2, [8], "taken as the header"),
        ("".join(f"{row} 5\n" for row in range(60)), 1, [*range(60)], "look like times"),
    ],
)
def test_what_may_be_meant_otherwise_warns(tmp_path, text, column, expected, message):
    with pytest.warns(FileContentWarning, match=message):
        assert mbps(write(tmp_path, text), column, unit="Mbps") == [expected]


@pytest.mark.parametrize("text", ["0,1,2\n7,8,9\n", ",0,1\n0,7,8\n", "t,1,2\n0,8,9\n"])
def test_numbered_columns_stay_a_header(tmp_path, text):
    assert mbps(write(tmp_path, text), "1", unit="Mbps") == [[8]]


@pytest.mark.parametrize(
    ("cells", "warns"),
    [
        ("52000 48000", True),
        ("0.5 80", True),
        ("300000 900000", True),
        ("20 30 5e7", True),
        ("20Mbps 30", True),
        ("5e13 6e13", True),
        ("0 0 0 2e4 5e6 3e7", False),
        ("0 0", False),
        ("52kbit/s 0", False),
    ],
)
def test_implausible_rates_without_a_unit_warn(tmp_path, cells, warns):
    path = write(tmp_path, "\n".join(["DL", *cells.split()]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        read_trace(path, downlink="DL")
    assert ["read as bit/s" in str(each.message) for each in caught] == [True] * warns
    read_trace(path, downlink="DL", unit="bit/s")


def test_patterns(tmp_path):
    folder = tmp_path / "run[1]"
    for name, rate in [("b.csv", 2), ("a.csv", 1), ("d[1].txt", 3), ("d1.txt", 4), ("~$a.csv", 5)]:
        write(folder, f"up_mbps\n{rate}\n", name)
    (folder / "c.csv").mkdir()
    assert mbps(folder / "*.csv", "up") == mbps(tmp_path / "**/[ab].csv", "up") == [[1, 2]]
    assert mbps([folder / "d[1].txt", folder / "d[0-9].txt"], "up") == [[3, 4]]
    scenario = write(folder, "[trace]\nfiles = ['*.csv']\nuplink = 1", "s.toml")
    assert load_scenario(scenario).uplink_rate.rates.tolist() == [1e6, 2e6]
    with pytest.raises(ValueError, match=r"\*.tsv: no file matches"):
        read_trace(folder / "*.tsv")


def test_mahimahi_counts_packets_in_whole_seconds(tmp_path):
    up = write(tmp_path, "0\n0\n999\n2000\n2500\n3000\n", "a.up")
    down = write(tmp_path, "5\n1000\n1001\n2999\n", "a.down")
    expected = [[0.036, 0, 0.024], [0.012, 0.024, 0.012]]
    assert mbps(uplink_files=up, downlink_files=[down], format="mahimahi") == expected
    assert mbps(tmp_path / "a.*", format="mahimahi") == expected
    text = "[trace]\nformat = 'mahimahi'\nuplink_files = '*.up'\ndownlink_files = ['a.down']"
    scenario = load_scenario(write(tmp_path, text, "s.toml"))
    assert scenario.downlink_rate.rates.tolist() == [12e3, 24e3, 12e3]
    # Mahimahi's own example of a constant link: a packet in every millisecond.
    assert mbps(downlink_files=write(tmp_path, "1\n"), format="mahimahi") == [[12]]
    for options in ({}, {"downlink": 1}, {"downlink": "5"}):
        with warnings.catch_warnings(), pytest.raises(ValueError, match='format = "mahimahi"'):
            warnings.simplefilter("ignore")
            read_trace(down, **options)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("5\n4\n", {}, "row 2.*never fall"),
        ("1\n2.5\n", {}, "row 2.*whole milliseconds"),
        ("1700000000000\n", {}, "count from 0"),
        ("0\n0\n", {}, "above 0"),
        ("5,1\n6,2\n", {}, "one number per line"),
        ("1\n", {"unit": "Mbps"}, "no unit"),
        ("1\n", {"format": "mahi"}, "Did you mean 'mahimahi'"),
        ("1\n", {"uplink": 1}, "uplink_files"),
    ],
)
def test_mistakes_with_mahimahi_are_named(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_trace(downlink_files=write(tmp_path, text), **{"format": "mahimahi"} | options)


def test_separate_tables_are_paired_and_cut(tmp_path):
    for name, text in [("u1", "3\n1\n2"), ("u2", "4"), ("d1", "9\n8"), ("d2", "7")]:
        write(tmp_path, text, name)
    options = {"uplink": 1, "downlink": 1, "unit": "Mbps", "uplink_files": tmp_path / "u*"}
    with pytest.warns(FileContentWarning, match="cut to 2"):
        assert mbps(**options, downlink_files=tmp_path / "d*") == [[3, 1, 4], [9, 8, 7]]
    with pytest.raises(ValueError, match="uplink has 2 and the downlink 1"):
        read_trace(**options, downlink_files=tmp_path / "d1")


def workbook(folder, rows, number_format=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    if number_format:
        book.active.cell(len(rows), 1).number_format = number_format
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize(
    ("header", "stored", "number_format", "expected"),
    [
        ("a (%)", 0.8, "0%", 0.8),
        ("a (%)", 0.8049, "#,##0.0 %;[Red]-0%", 0.8049),
        ("a (%)", 80, "0.00", 0.8),
        ("a%", 80, "General", 0.8),
        ("a", 0.8, "0.00%", 0.8),
        ("a", 80, '0"%"', 0.8),
        ("a", 80, r"0.0\%", 0.8),
        ("a (%)", 80, '0" %"', 0.8),
        ("a", 2, '0.0"x"', 2),
        ("b", 120, '0 "Mbit/s"', 1.2e8),
        ("b", 120, r"General\ \M\b\p\s", 1.2e8),
        ("b", 1.2e8, '0.0,," Mbps"', 1.2e8),
        ("b", 1.2e8, '0.0,,"M"', 1.2e8),
        ("b (Mbit/s)", 1.2e8, "#,##0.0,,", 1.2e8),
        ("b (Mbit/s)", 1.2e5, "0,", 1.2e8),
        ("b (kbit/s)", 1.2e5, "#,##0_);(#,##0)", 1.2e8),
        ("b (kbit/s)", 1.2e5, "0.00E+00", 1.2e8),
        ("b", 120, '[>=1000]0.0," Gbps";0" Mbps"', 1.2e8),
        ("b", 1200, '[>=1000]0.0," Gbps";0" Mbps"', 1.2e9),
    ],
)
def test_a_cell_means_what_the_sheet_shows(tmp_path, header, stored, number_format, expected):
    path = workbook(tmp_path, [[header], [stored]], number_format)
    table = Table(path, {"a": "ratio", "b": "rate"}, [])
    assert table.numbers(header[0]) == pytest.approx([expected], rel=1e-14)


def test_a_row_of_units_below_names_that_end_like_a_unit(tmp_path):
    wanted = {"output_ratio": "ratio", "task_bits": "size"}
    for path in (
        workbook(tmp_path, [["Output ratio", "Task bits"], ["%", "kbit"], [0.8, 5]], "0%"),
        write(tmp_path, "Output ratio,task_bits\n%,kbit\n80,5\n"),
    ):
        table = Table(path, wanted, list(wanted))
        assert np.concatenate([table.numbers(name) for name in wanted]).tolist() == [0.8, 5000]


def test_a_worksheet_without_a_header(tmp_path):
    path = workbook(tmp_path, [["Drive"], [], [0, 100, 900], [1, 200, 800]])
    assert mbps(path, 2, 3, "Mbps") == [[100, 200], [900, 800]]


def with_result(path, result):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in members.items():
            for empty in (b"<v />", b"<v/>", b"<v></v>"):
                data = data.replace(empty, b"<v>%d</v>" % result)
            archive.writestr(name, data)
    return path


def test_formulas_need_their_results(tmp_path):
    rows = [["t", "up"], [0, 100], ["=A2+1", "=B2*2"], [2, 300]]
    message = "row 3, column 'up': the formula in B3.*never calculated.*save"
    with pytest.raises(ValueError, match=message):
        read_trace(workbook(tmp_path, rows), "up")
    with pytest.raises(ValueError, match=message):  # XlsxWriter stores 0 for each result
        read_trace(with_result(workbook(tmp_path, rows), 0), "up")
    assert mbps(with_result(workbook(tmp_path, rows), 200), "up", unit="Mbps") == [[100, 200, 300]]
    rows[2][1] = 5  # a formula in a column that is not read does no harm
    assert mbps(workbook(tmp_path, rows), "up", unit="Mbps") == [[100, 5, 300]]
