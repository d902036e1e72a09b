"""Sites, tracks and radios in files."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mec_gym.files.text import FileContentWarning
from mec_gym.scenarios import (
    CELL,
    NETWORK,
    Radio,
    Uniform,
    load_scenario,
    read_sites,
    read_tracks,
    scenario_to_json,
)
from mec_gym.scenarios.network import NETWORK_FIELDS, NetworkStream

pytestmark = pytest.mark.filterwarnings("error")


def write(folder, text, name="places.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def listed(tracks):
    return [
        np.column_stack([times - times[0], points]).tolist()
        for times, points in zip(tracks.times, tracks.positions, strict=True)
    ]


def seconds(folder, times, **options):
    text = "time;x;y\n" + "".join(f"{time};{row};500\n" for row, time in enumerate(times))
    (track,) = read_tracks(write(folder, text), max_gap=1e9, **options).times
    return (track - track[0]).tolist()


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("ID,LATITUDE,LONGITUDE,NAME\n1,-37.815,144.975,a b\n2,-37.5,145.25,c", {}),
        ("lng;lat\n144,975;-37,815\n145,25;-37,5", {}),
        ("Lat (deg)\tLong (deg)\n37.815 S\t144.975E\nS37.5\t145.25\u00b0", {}),
        ("lat|lon\n37\u00b048'54\"S|144\u00b058\u203230\u2033E\n-37\u00b030'|145\u00b0 15' E", {}),
        ("144.975 -37.815\n145.25 -37.5", {"latitude": 2, "longitude": 1}),
        ("N,E\n-37.815,144.975\n-37.5,145.25", {"latitude": "n", "longitude": "e"}),
    ],
)
def test_sites_in_degrees(tmp_path, text, options):
    sites = read_sites(write(tmp_path, text), **options)
    assert sites.degrees
    assert sites.positions == pytest.approx(np.array([[-37.815, 144.975], [-37.5, 145.25]]))


def test_sites_in_metres_from_several_files(tmp_path):
    write(tmp_path, "x (km),y_m\n-0.5,20\n,\n", "a.csv")
    write(tmp_path, "name,Y,X\nhill,7,0\nplanned,,\n", "b.csv")
    with pytest.warns(FileContentWarning, match="b.csv: 1 row.*row 3"):
        sites = read_sites(tmp_path / "*.csv")
    assert not sites.degrees and sites.positions.tolist() == [[-500, 20], [0, 7]]


def test_tracks_as_they_are_recorded(tmp_path):
    text = "t,car,x,y\n2,b,20,0\n0,b,0,0\n1,,,\n1,b,-,-\n2,b,30,10\n9,a,5,5\n10,a\n7,a,-5,5\n"
    with pytest.warns(FileContentWarning, match="3 row.*first row 4"):
        tracks = read_tracks(write(tmp_path, text), user="car")
    assert listed(tracks) == [[[0, 0, 0], [2, 25, 5]], [[0, -5, 5], [2, 5, 5]]]


def test_each_file_is_a_track_and_columns_go_by_position(tmp_path):
    write(tmp_path, "500 7 8\n1500 9 8\n", "b.txt")
    write(tmp_path, "# ms east north\n0 100 200\n", "a.txt")
    tracks = read_tracks(tmp_path / "?.txt", time=1, x=2, y=3, time_unit="ms")
    assert listed(tracks) == [[[0, 100, 200]], [[0, 7, 8], [1, 9, 8]]]


SPELLINGS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y-%m-%dT%H:%M:%S+01:00",
    "%Y/%m/%d %H:%M:%S,000",
    "%Y.%m.%d_%H.%M.%S",
    "%Y-%m-%d_%H-%M-%S",
    "%Y%m%dT%H%M%SZ",
    "%Y%m%d%H%M%S",
    "%d.%m.%Y %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%d-%b-%y %H:%M:%S",
    "%d/%b/%Y:%H:%M:%S +0000",
    "%a %b %d %H:%M:%S CET %Y",
    "%a, %d %b %Y %H:%M:%S GMT",
    "%B %d, %Y at %I:%M:%S %p",
    "%H:%M:%S",
    "%I:%M:%S %p",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("hour", [11, 23])
def test_dates_in_any_spelling(tmp_path, spelling, hour):
    start = datetime.datetime(2019, 12, 31, hour, 59, 50)
    times = [(start + datetime.timedelta(seconds=after)).strftime(spelling) for after in (0, 9, 25)]
    assert seconds(tmp_path, times) == [0, 9, 25]


@given(
    st.datetimes(datetime.datetime(1990, 1, 1), datetime.datetime(2060, 1, 1)),
    st.integers(1, 10**7),
    st.sampled_from([*SPELLINGS[:-2], "%d/%m/%y %H:%M:%S", "%y-%m-%d %H:%M:%S"]),
)
def test_a_date_is_read_right_or_asked_about(tmp_path, start, later, spelling):
    times = [start, start + datetime.timedelta(seconds=later)]
    try:
        assert seconds(tmp_path, [time.strftime(spelling) for time in times]) == pytest.approx(
            [0, later]
        )
    except ValueError as error:
        assert "date_order" in str(error)


@given(st.lists(st.integers(-12 * 4, 14 * 4), min_size=2, max_size=2), st.booleans())
def test_offsets_from_utc_count_with_their_sign(tmp_path, quarters, with_colon):
    start = datetime.datetime(2024, 11, 3, 5, 59, 50, tzinfo=datetime.timezone.utc)
    zones = [datetime.timezone(datetime.timedelta(minutes=15 * each)) for each in quarters]
    times = start.astimezone(zones[0]), (start + datetime.timedelta(0, 25)).astimezone(zones[1])
    texts = [each.isoformat() if with_colon else f"{each:%Y-%m-%d %H:%M:%S %z}" for each in times]
    assert seconds(tmp_path, texts) == [0, 25]


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        (["01/02/2024 10:00", "02/02/2024 10:00"], {"date_order": "dmy"}, 86400),
        (["01/02/2024 10:00", "02/02/2024 10:00"], {"date_order": "mdy"}, 31 * 86400),
        (["01/02/2024 10:00", "01/02/2024 10:01"], {}, 60),
        (["2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+02:00"], {}, 1),
        (["0 days 23:59:59", "1 days 00:00:00.5"], {}, 1.5),
        (["49:59.5", "50:01.0"], {}, 1.5),
        (["10:00", "10:02"], {"time_unit": "s"}, 2),
        (["10:00", "10:02"], {"time_unit": "min"}, 120),
        (["1700000000,5", "1700000002"], {}, 1.5),
        (["45831.25", "45831.5"], {"time_unit": "days"}, 6 * 3600),
        (["08:00:00", "21:00:00"], {}, 13 * 3600),
        (["-1e-1", "0.4"], {}, 0.5),
    ],
)
def test_times(tmp_path, times, options, expected):
    assert seconds(tmp_path, times, **options) == [0, expected]


def test_dates_in_a_workbook_or_in_a_column_of_their_own(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "Stamp", "x", "y"])
    for day in (1, 3):
        stamp = datetime.datetime(2024, 2, day, 8, 0, day)
        book.active.append([stamp.date(), stamp.time(), stamp, day, 500])
    book.save(tmp_path / "gps.xlsx")
    for column in ("Time", "Stamp"):
        tracks = read_tracks(tmp_path / "gps.xlsx", time=column, max_gap=1e9)
        assert listed(tracks) == [[[0, 1, 500], [2 * 86400 + 2, 3, 500]]]


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["01/02/2024 10:00", "02/02/2024 10:00"], {}, 'row 2.*date_order = "dmy" or "mdy"'),
        (["13/02/2024 10:00", "02/13/2024 10:00"], {}, "row 3.*not a date"),
        (["2023-02-28 10:00", "2023-02-29 10:00"], {}, "row 3.*not a date"),
        (["2024-02-01 10:00", "2024-02-01 10:61"], {}, "row 3.*not a valid time"),
        (["2024-02-01 10:00Z", "2024-02-01 10:01"], {}, "row 3.*zones"),
        (["2024-02-01 10:00", "10:01:00"], {}, "row 3.*some have none"),
        (["2024-02-01", "2024-02-01"], {}, "no time of day"),
        (["10:00", "10:02"], {}, "time_unit"),
        (["45831.33333", "45831.33356"], {}, 'time_unit = "days"'),
        (["1", "soon"], {}, "row 3.*not a number"),
        (["1", "2"], {"date_order": "dmy"}, "no effect"),
        (["10:00:00", "10:00:01"], {"time_unit": "ms"}, "no effect"),
    ],
)
def test_doubtful_times_are_refused(tmp_path, times, options, message):
    with pytest.raises(ValueError, match=message):
        seconds(tmp_path, times, **options)


TWO_CARS = "".join(f"{time},a,{time},0\n{time},b,{time},400\n" for time in range(4))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("t,lat,lon\n0,144.9,-37.8", {}, "row 2, column 'lat'.*swapped"),
        ("t,lat,lon\n0,512,748", {}, "row 2.*x and y"),
        ("t,x,y\n0,144.9,-37.8\n1,144.91,-37.8", {}, "places.csv.*degrees"),
        (f"t,car,x,y\n{TWO_CARS}", {}, "two places at once.*rows 2 and 3.*user ="),
        ("when,x,y\n0,1,2\n1,200,3", {}, "no column for time.*'when'"),
        ("t,a,b\n0,1,2", {}, "no columns for latitude and longitude, or for x and y"),
        ("a,b,c\n0,1,2", {}, "no columns for latitude"),
        ("5,1,2\n6,1,2", {}, "no header.*time = 1, x = 2, y = 3"),
        ("t,x,y\n0,1,2", {"x": "x", "latitude": "y"}, "not both"),
        ("t,x,y\n0,1,2", {"x": 3}, "same column"),
        ("t,lat,lon\n0,48,11\n900,49,12", {"x": "lon", "y": "lat"}, "'lon' is given as x"),
        ("t,x,y\n0,,", {}, "every row lacks"),
    ],
)
def test_nonsense_is_refused(tmp_path, text, options, message):
    with pytest.raises(ValueError, match=message):
        read_tracks(write(tmp_path, text), **options)


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        (f"t,vehicle_id,x,y\n{TWO_CARS}", "names 2 users", [[0, 1, 2, 3]] * 2),
        ("t,lat,lon\n0,48,11\n1,0,0\n2,48,11", "1 row.*left out", [[0, 2]]),
        ("t,x,y\n0,0,0\n1,5000,0", "jump.*5,000 m in 1 s between rows 2 and 3", [[0, 1]]),
        ("t,x,y\n0,0,0\n1,9,0\n2,9,0\n902,0,0", "pause.*900 s", [[0, 1, 2, 902]]),
        ("t,x,y\n1700000000000,0,0\n1700000002000,9,0", "ms since 1970", [[0, 2]]),
        ("Latitude,Longitude\n48,11\n48.001,11", "does not move", [[0], [0]]),
    ],
)
def test_oddities_are_reported(tmp_path, text, message, expected):
    with pytest.warns(FileContentWarning, match=message):
        assert [times.tolist() for times in read_tracks(write(tmp_path, text)).times] == expected


def test_two_spellings_of_a_user_are_reported(tmp_path):
    with pytest.warns(FileContentWarning, match="'bus' and 'BUS' are read as two"):
        read_tracks(write(tmp_path, "t,who,x,y\n0,bus,0,0\n1,BUS,9,0"), user="who")


def test_columns_given_against_their_headers_are_reported(tmp_path):
    with pytest.warns(FileContentWarning, match="swapped"):
        sites = read_sites(write(tmp_path, "lon,lat\n11,48"), latitude=1, longitude=2)
    assert sites.positions.tolist() == [[11, 48]]


def scenario(folder, text):
    return load_scenario(write(folder, text, "my.toml"))


def test_a_radio_in_a_file_equals_the_same_in_python(tmp_path):
    text = """base = "cell"
        [radio]
        bandwidth = "5 MHz"
        Nearest = 10
        farthest = "0.5 km"
        uplink_power_dbm = "-3 dBm"
        downlink_power_dbm = "10 W"
        path_loss_at_1km_db = "120 dB"
        path_loss_per_decade_db = 35
        noise_figure_db = 5
        fading_coefficient = "50%"
    """
    values = [5e6, 10, 500, -3, 40, 120, 35, 5, 0.5]
    radio = Radio(**dict(zip(vars(Radio()), values, strict=True)))
    assert scenario_to_json(scenario(tmp_path, text)) == scenario_to_json(CELL.replace(radio=radio))


def test_every_setting_of_the_network(tmp_path):
    settings = {
        "num_users": ("2", 2),
        "num_servers": ("2", 2),
        "degradation": ("'10%'", 0.1),
        "start_cost": ("'20 Mbit/s'", 2e7),
        "weight": ("[1, 2]", [1, 2]),
        "output_ratio": ("0.5", 0.5),
        "service_rate": ("{distribution='uniform', low=1, high=2, unit='Mbps'}", Uniform(1e6, 2e6)),
        "job_change_probability": ("0.5", 0.5),
        "server_speed": ("[1, 3]", [1, 3]),
        "site_spacing": ("'1 km'", 1000),
        "waypoint_radius": ("100", 100),
        "speed": ("'36 km/h'", 10),
        "shadowing_db": ("'4 dB'", 4),
        "shadowing_distance": ("'20 m'", 20),
        "radio": ("{bandwidth = 1e7}", Radio(bandwidth=1e7)),
        "sharing": ("'linear'", "linear"),
        "max_vms": ("2", 2),
    }
    assert {*settings, "sites", "mobility"} == set(NETWORK_FIELDS)
    text = "base = 'network'\n" + "".join(f"{key} = {each[0]}\n" for key, each in settings.items())
    same = NETWORK.replace(**{key: each[1] for key, each in settings.items()})
    assert scenario_to_json(scenario(tmp_path, text)) == scenario_to_json(same)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[radio]\nbandwidth = 1e7", 'line 1, radio: bandwidth would have no effect.*"cell"'),
        ("base='cell'\nuplink_rate=1e7\n[radio]\nuplink_power_dbm=20", "line 4.*no effect"),
        ("base='cell'\n[radio]\nbandwith=1e7", "Did you mean 'bandwidth'"),
        ("base='cell'\n[radio]\nbandwidth='5 m'", "line 3, bandwidth: unknown unit"),
        ("base='cell'\n[radio]\nbandwidth=[1e7]", "bandwidth must be a single number"),
        ("base='cell'\n[radio]\nnum_users=3", "num_users.*above the first"),
        ("base='network'\n[radio]\nfarthest=300", "line 3, farthest.*no effect"),
        ("base='network'\ndeadline=1", "line 2, deadline.*slot of 1 s"),
        ("base='network'\n[trace]\nfiles='a'", "line 2, trace.*from the radio"),
        ("base='network'\nsped=1", "Did you mean 'speed'"),
        ("base='network'\nsite_spacing=400\n[sites]\nfile='m.csv'", "site_spacing.*no effect"),
        ("base='network'\n[sites]\nnear=[1, 2]", "file is missing"),
        ("[sites]\nfile='m.csv'", 'sites.*base = "network"'),
        ("base='network'\nsites.file='d.csv'\nmobility.files='m.csv'", "degrees.*metres"),
    ],
)
def test_what_would_have_no_effect_is_refused_by_name(tmp_path, text, message):
    write(tmp_path, "t,x,y\n0,500,0", "m.csv")
    write(tmp_path, "lat,lon\n48,11", "d.csv")
    with pytest.raises(ValueError, match=f"my.toml.*{message}"):
        scenario(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "uplink_rate = 100",
        "deadline = 35",
        "service_rate = { distribution = 'uniform', low = 5, high = 50 }",
        "base = 'cell'\n[radio]\nbandwidth = 20",
    ],
)
def test_implausible_numbers_without_a_unit_warn(tmp_path, text):
    with pytest.warns(FileContentWarning, match=r"my.toml: line \d.*without a unit are read as"):
        scenario(tmp_path, text)


def test_the_example_town():
    town = load_scenario(Path(__file__).parents[1] / "examples/town/town.toml")
    sites = NetworkStream(town.replace(degradation=0.25, start_cost=4e7)).sites
    # From the station to the market: 0.0056 degrees east at 48 degrees north, and 0.0002 north.
    assert np.hypot(*(sites[1] - sites[0])) == pytest.approx(417.3, abs=0.5)
    assert len(sites) == 3 and len(town.mobility.times) == 4
