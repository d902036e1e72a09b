"""What public data sets get wrong or spell in their own way. The files here only imitate them."""

import datetime
import json
import re
import warnings

import gymnasium as gym
import numpy as np
import pytest

from mec_gym.files.text import FileContentWarning
from mec_gym.scenarios import NETWORK, Sites, load_scenario, read_sites, read_trace, read_tracks
from mec_gym.scenarios.network.globe import centroid

pytestmark = pytest.mark.filterwarnings("error")
PLT_HEADER = ["Geolife trajectory", "WGS 84", "Altitude is in Feet", "Reserved 3"]
PLT_HEADER += ["0,2,255,My Track,0,0,2,8421376", "0"]


@pytest.fixture
def write(tmp_path):
    def file(*lines, name="file.csv"):
        (tmp_path / name).write_text("\n".join(lines) + "\n")
        return tmp_path / name

    return file


def said(work):
    """What `work` returns, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return work(), [str(each.message) for each in caught]


def plt_rows(count):
    return [f"40.{row:05},116.3,0,492,39745.1,2008-10-24,02:09:{row:02}" for row in range(count)]


@pytest.mark.parametrize("lines", range(1, 7))
def test_a_plt_file_keeps_all_rows_under_a_header_of_any_length(write, lines):
    (points,) = read_tracks(write(*PLT_HEADER[:lines], *plt_rows(8), name="a.plt")).positions
    assert points[:, 0].tolist() == [float(f"40.{row:05}") for row in range(8)]


@pytest.mark.parametrize("wrong", ["400.166667,116.3", "-91,116.3", "40,999", "116.3,40"])
def test_a_lone_impossible_position_is_left_out(write, tmp_path, wrong):
    rows = plt_rows(20)
    write(*PLT_HEADER, *rows, name="a.plt")
    rows[4] = f"{wrong},{rows[4].split(',', 2)[2]}"
    write(*PLT_HEADER, *rows, name="b.plt")
    tracks, (message,) = said(lambda: read_tracks(tmp_path / "*.plt"))
    assert [len(each) for each in tracks.times] == [20, 19]
    assert (
        re.search(r"b\.plt, row 11, .* is not a l.* left out", message) and "metres" not in message
    )
    sites, (message,) = said(lambda: read_sites(write("lat,lon", "40,116", wrong, "41,116")))
    assert sites.positions.tolist() == [[40, 116], [41, 116]] and "row 3" in message


def test_so_are_up_to_one_in_a_hundred(write):
    path = write("lat,lon", *["400,116"] * 3, *["40,116"] * 297)
    with pytest.warns(FileContentWarning, match="3 such row.* of 300"):
        assert len(read_sites(path, min_spacing=0).positions) == 297


@pytest.mark.parametrize(
    ("rows", "hint"),
    [
        (["116,40"] * 5, "swapped"),
        (["116,40", "40,116"], "swapped"),
        (["4400,5500"] * 5, "in metres"),
        (["400,116"] * 3 + ["40,116"] * 50, "3 of 53 rows are like it, too many"),
    ],
)
def test_many_impossible_positions_are_refused(write, rows, hint):
    with pytest.raises(ValueError, match=hint):
        read_sites(write("lat,lon", *rows))


@pytest.mark.parametrize("degrees", [True, False])
def test_stray_sites_that_move_the_servers_get_a_warning_that_names_near(degrees):
    city = np.random.default_rng(0).normal(0, 0.08, (1000, 2)) + np.array([31.2, 121.5])
    strays = np.array([[22.5, 114.0], [39.9, 116.4], [30.6, 104.0], [29.5, 106.5], [23.1, 113.3]])
    scale = 1 if degrees else 1e5

    def servers(points, **options):
        scenario = NETWORK.replace(sites=Sites(scale * points, degrees, **options))
        return gym.make("MecNetwork-v0", scenario=scenario).reset(seed=0)[0]

    everything = np.vstack([city, strays])
    moved, messages = said(lambda: servers(everything))
    (message,) = set(messages)
    assert "5 of 1,005 sites lie far from the rest" in message
    near = json.loads(re.search(r"near = (\[.*\])", message)[1])
    assert np.array_equal(servers(everything, near=near), servers(city))
    assert np.array_equal(servers(everything, near=centroid(scale * everything, degrees)), moved)
    assert not np.array_equal(moved, servers(city))
    on_both_sides = city.mean(0) + np.array([[0, 1], [0, -1]])
    assert np.array_equal(servers(np.vstack([city, on_both_sides])), servers(city))


@pytest.mark.parametrize("cell", ["31.2/121.5", "31.2-121.5", "31.2 - 121.5", "31,2 / 121,5"])
def test_a_slash_or_a_dash_separates_a_point(write, cell):
    path = write("name;location", f"a;{cell}")
    sites = read_sites(path, point="location", point_order="lat lon")
    assert sites.positions.tolist() == [[31.2, 121.5]]
    with pytest.warns(FileContentWarning), pytest.raises(ValueError, match="Set point_order"):
        read_sites(path, point="location")


@pytest.mark.parametrize("cell", ["12.5/41.9", "12.5-41.9", "(12.5, 41.9)", "12.5 41.9"])
def test_outside_wkt_a_warning_says_which_order_was_taken(write, cell):
    path = write("name;location", "a;POINT(12.4 41.8)", f"b;{cell}")
    sites, (message,) = said(lambda: read_sites(path, point="location"))
    assert sites.positions[1].tolist() == [41.9, 12.5] and "longitude first" in message


def test_a_minus_sign_stays_one(write):
    def read(cell):
        path = write("name;location", f"a;{cell}")
        return read_sites(path, point="location", point_order="lat lon").positions.tolist()

    assert read("40.7 -74.0") == read("40.7/-74.0") == read("40.7--74.0") == [[40.7, -74]]
    with pytest.raises(ValueError, match="is not a point"):
        read("+40.7-074.0")


def geojson(write, crs, points):
    features = [{"geometry": {"type": "Point", "coordinates": each}} for each in points]
    return write(json.dumps({"crs": crs, "features": features}), name="sites.geojson")


@pytest.mark.parametrize("points", [[[10, 20], [300, 80]], [[5e5, 4e6], [501e3, 4e6]]])
@pytest.mark.parametrize(
    "crs",
    [
        {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}},
        {"type": "name", "properties": {"name": "EPSG:24326"}},
        {"type": "EPSG", "properties": {"code": 32633}},
        "EPSG:27700",
    ],
)
def test_a_geojson_crs_that_is_not_in_degrees_needs_keys(write, crs, points):
    with pytest.raises(ValueError, match=r'has the crs .* set x = "x" and y = "y"'):
        read_sites(geojson(write, crs, points))
    sites = read_sites(geojson(write, crs, points), x="x", y="y")
    assert sites.positions.tolist() == points and not sites.degrees


@pytest.mark.parametrize("name", ["urn:ogc:def:crs:OGC:1.3:CRS84", "EPSG:4326", "epsg::4490", None])
def test_a_geojson_crs_in_degrees_is_read(write, name):
    crs = name and {"type": "name", "properties": {"name": name}}
    sites = read_sites(geojson(write, crs, [[121.5, 31.2]]))
    assert sites.positions.tolist() == [[31.2, 121.5]] and sites.degrees


@pytest.mark.parametrize("columns", ["vehicle_x;vehicle_y", "x;y", "Easting;Northing"])
@pytest.mark.parametrize("read", [read_tracks, read_sites])
def test_the_hint_for_degrees_names_the_files_own_columns(write, columns, read):
    path = write(f"timestep_time;{columns}", "0;13.4011;52.5011", "10;13.4022;52.5022")
    with pytest.raises(ValueError, match="If they are in degrees") as error:
        said(lambda: read(path))
    keys = dict(re.findall(r'(\w+) = "(\w+)"', str(error.value)))
    assert np.ravel(read(path, **keys).positions)[:2].tolist() == [52.5011, 13.4011]


@pytest.mark.slow
@pytest.mark.parametrize("mark", ".,")
def test_a_long_file_keeps_the_milliseconds_of_a_time_in_digits(write, mark):
    start, rows = datetime.datetime(2024, 1, 5, 22), np.arange(90_000)
    times = (start + datetime.timedelta(milliseconds=123 * row) for row in rows.tolist())
    lines = [f"{time:%Y%m%d%H%M%S.%f}"[:-3] + ";100.5;200.5" for time in times]
    path = write("time;x;y", *(line.replace(".", mark) for line in lines))
    (seconds,) = read_tracks(path).times
    assert path.stat().st_size > 2 * 2**20
    assert np.abs(seconds - seconds[0] - 0.123 * rows).max() < 1e-6


@pytest.mark.parametrize("unit", [None, "bit/s", "kbit/s", "Mbit/s", "Gbit/s"])
def test_channel_gains_are_no_rates_in_any_unit(write, unit):
    path = write("h", "4e-6", "2.5e-5", "0", "1e-6")
    _, (message,) = said(lambda: read_trace(path, uplink="h", unit=unit))
    assert "channel gains" in message and "Give the unit" not in message


def test_so_they_are_by_every_other_way_in(write, cli):
    for line in (
        "uplink_rate = 4e-6",
        "uplink_rate = '4e-6 Mbit/s'",
        "downlink_rate = {distribution = 'exponential', mean = 4e-6, unit = 'Gbit/s'}",
    ):
        _, (message,) = said(lambda line=line: load_scenario(write(line, name="a.toml")))
        assert "channel gains" in message
    _, (message,) = said(lambda: gym.make("MecRate-v0", uplink_rate=4e-6))
    assert "channel gains" in message
    users = write("uplink_rate (Mbps),downlink_rate,service_rate,output_ratio", "4e-6,1e7,1e7,1")
    flags = "all", "--episodes", 1, "--episode-length", 1, "--set", "uplink_rate=4bit/s"
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        assert "channel gains" in cli("solve", users).err
        assert "channel gains" in cli("evaluate", *flags).err
    read_trace(write("up (kbit/s)", "0.3", "5.5"), uplink="up")  # as slow as LoRa, but real
