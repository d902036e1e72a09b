"""Tracks and sites as cities publish them: unnamed columns, pauses, crowds and distances."""

import datetime
import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mec_gym.files.text import FileContentWarning
from mec_gym.scenarios import (
    NETWORK,
    Sites,
    Tracks,
    load_scenario,
    read_sites,
    read_tracks,
    scenario_to_json,
)
from mec_gym.scenarios.network.layout import lay_out


@pytest.fixture(autouse=True)
def other_warnings_fail(request):
    """Unlike a mark on the module, this leaves a test's own `filterwarnings` in force."""
    warnings.simplefilter("error")
    for mark in request.node.iter_markers("filterwarnings"):
        warnings.filterwarnings("ignore", mark.args[0].removeprefix("ignore:"))


def write(folder, header, rows, name="places.csv"):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    (folder / name).write_text("\n".join(lines) + "\n")
    return folder / name


def durations(tracks):
    return [(times - times[0]).tolist() for times in tracks.times]


def fleet(movers, step, rows, speed=10.0, city=5000.0, in_turn=False, seed=0):
    """Rows of (time, speed, busy, cell, mover, x, y), by time. Only `mover` tells them apart."""
    rng, table = np.random.default_rng(seed), []
    for mover in range(movers):
        times = np.round(rng.uniform(0.7, 1.3, rows).cumsum() * step + rng.uniform(0, step))
        speeds = speed * (1 + 0.4 * np.sin(times / 40))
        turns = np.exp(1j * rng.normal(0, 0.08 * step**0.5, rows).cumsum())
        places = (speeds * step * turns).cumsum() + complex(*rng.uniform(0, city, 2))
        places += rng.normal(0, 3, rows) + 3j * rng.normal(0, 1, rows)
        times += in_turn * mover * (rows + 1) * step
        for time, v, z in zip(times, speeds, places.round(1), strict=True):
            cell = f"c{z.real // 500}_{z.imag // 500}"
            table.append((time, round(v), time // 600 % 2, cell, 700 + mover, z.real, z.imag))
    return sorted(table)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["TaxiID", "uid", "MMSI", "Kennung"])
@pytest.mark.parametrize(
    "movers",
    [
        {"movers": 8, "step": 10, "rows": 100},
        {"movers": 8, "step": 600, "rows": 30},  # so sparse that no jump is impossible
        {"movers": 2, "step": 30, "rows": 40, "speed": 1.4, "city": 600},
        {"movers": 50, "step": 30, "rows": 6},
        {"movers": 8, "step": 60, "rows": 3},
        {"movers": 5, "step": 1, "rows": 30, "speed": 3, "city": 200, "in_turn": True},
        {"movers": 8, "step": 10, "rows": 50, "in_turn": True},
        {"movers": 10, "step": 1, "rows": 100, "speed": 1, "city": 20},
    ],
    ids=str,
)
@pytest.mark.parametrize("by_mover", [False, True])
def test_the_column_of_the_movers_is_named(tmp_path, name, movers, by_mover):
    rows = sorted(fleet(**movers), key=lambda row: by_mover * row[4])
    path = write(tmp_path, f"time,speed,busy,cell,{name},x,y", rows)
    with pytest.raises(ValueError, match=f'user = "{name}"'):
        read_tracks(path)
    assert len(read_tracks(path, user=name).times) == movers["movers"]


def test_movers_in_a_file_without_a_header_or_beside_row_numbers(tmp_path):
    rows = [(at, row[4], row[0], *row[5:]) for at, row in enumerate(fleet(8, 60, 20))]
    with pytest.raises(ValueError, match="user = 2"):
        read_tracks(write(tmp_path, "", rows), time=3, x=4, y=5)
    with pytest.raises(ValueError, match='user = "cab"'):
        read_tracks(write(tmp_path, "id,cab,time,x,y", rows))


@pytest.mark.parametrize("step", [1, 10, 900])
@pytest.mark.parametrize("speed", [0, 1.4, 15, 200])
@pytest.mark.parametrize("rows", [8, 300])
@pytest.mark.filterwarnings("ignore:.*(jump|pause)\\(s\\)")
def test_one_mover_stays_one_whatever_else_it_logs(tmp_path, step, speed, rows):
    for seed in range(3):
        table = fleet(1, step, rows, speed, seed=seed)
        assert len(read_tracks(write(tmp_path, "time,speed,busy,cell,kind,x,y", table)).times) == 1


def test_a_phone_with_two_sources_of_positions_is_one_mover(tmp_path):
    rows = [(2 * at, 48 + at / 1e5 + (at % 4 == 0) * 3e-4, 11, at % 4 == 0) for at in range(80)]
    assert len(read_tracks(write(tmp_path, "t,lat,lon,network", rows)).times) == 1


def test_the_pages_of_one_log_may_come_in_any_order(tmp_path):
    rows = [(at, page, 9 * at, 500) for page in (2, 1, 0) for at in range(9 * page, 9 * page + 9)]
    assert durations(read_tracks(write(tmp_path, "t,page,x,y", rows))) == [list(range(27))]


def test_a_bus_is_not_parted_by_its_stops(tmp_path):
    rows = [(60 * at, f"stop{at % 5}", 400 * (at % 5), 90 * (at % 5) ** 2) for at in range(60)]
    assert len(read_tracks(write(tmp_path, "time,stop,x,y", rows)).times) == 1


@pytest.mark.filterwarnings("ignore:.*jump")
def test_a_file_can_be_declared_one_track(tmp_path):
    path = write(tmp_path, "time,speed,busy,cell,user,x,y", fleet(2, 600, 30))
    assert len(read_tracks(path, user=False).times) == 1


def test_movers_who_take_turns_after_a_pause_are_named_in_its_warning(tmp_path):
    rows = [(9000 * cab + at, cab, 900 * cab + at, 5) for cab in (1, 2, 3) for at in range(9)]
    with pytest.warns(FileContentWarning, match='max_gap.*user = "cab"'):
        read_tracks(write(tmp_path, "time,cab,x,y", rows))


def two_days(first, second, clock):
    """Ten seconds from 09:00 on one day, and from 08:00 on the next."""
    days = ((first, 9), (second, 8))
    moments = [(day, datetime.time(hour, 0, at)) for day, hour in days for at in (0, 5, 10)]
    return [(day, clock(time), 100 + 3 * at, 500) for at, (day, time) in enumerate(moments)]


CLOCKS = [
    str,
    lambda time: time.strftime("%I:%M:%S %p"),
    lambda time: 3600 * time.hour + time.second,
]
TWO_DAYS = [[0, 5, 10, 82800, 82805, 82810]]


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize(
    "days",
    [("2024-02-28", "2024-02-29"), ("31.01.2024", "01.02.2024"), (20231231, 20240101)],
)
@pytest.mark.filterwarnings("ignore:.*pause\\(s\\)")
def test_a_column_of_dates_is_used_under_any_name(tmp_path, days, clock):
    path = write(tmp_path, "Datum,time,x,y", two_days(*days, clock))
    with pytest.warns(FileContentWarning, match='date = "Datum"'):
        assert durations(read_tracks(path)) == TWO_DAYS
    assert durations(read_tracks(path, date="Datum")) == TWO_DAYS
    assert (
        durations(read_tracks(write(tmp_path, "date,time,x,y", two_days(*days, clock)))) == TWO_DAYS
    )


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("days", [(1, 2), ("Mon", "Tue"), (161219, 171219)])
@pytest.mark.filterwarnings("ignore:.*pause\\(s\\)")
def test_any_other_column_of_days_is_named(tmp_path, days, clock):
    rows = [(*row, user) for user in "ab" for row in two_days(*days, clock)]
    path = write(tmp_path, "tag,time,x,y,who", rows)
    with pytest.raises(ValueError, match=r'row 5, column .tag.*date = "tag"'):
        read_tracks(path, user="who")
    assert len(read_tracks(path, user="who", date=False).times) == 2
    if days[0] != "Mon":
        tracks = read_tracks(path, user="who", date="tag", date_order="dmy")
        assert durations(tracks) == 2 * TWO_DAYS


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.filterwarnings("ignore:.*pause\\(s\\)")
def test_seconds_that_start_anew_each_day(tmp_path, order):
    rows = [(f"2024-05-0{day}", at, at, 500) for day in (1, 2) for at in (0, 10)][::order]
    assert durations(read_tracks(write(tmp_path, "date,t,x,y", rows))) == [[0, 10, 86400, 86410]]


def test_a_column_of_days_is_named_in_an_untidy_week(tmp_path):
    hours = {1: 8, 2: 9, 3: 10, 4: 11, 5: 12, 6: 13, 7: 7}
    rows = [(day, f"{hours[day]}:00:{at:02}", at, 500) for day in hours for at in range(60)]
    rows[3], rows[4] = rows[4], rows[3]
    with pytest.raises(ValueError, match='date = "tag"'):
        read_tracks(write(tmp_path, "tag,time,x,y", rows))


@pytest.mark.filterwarnings("ignore:.*pause\\(s\\)")
def test_days_that_only_a_header_tells_of_and_days_of_two_months(tmp_path):
    rows = [(day, f"08:0{at}:00", at, 500) for at, day in enumerate([31, 31, 1, 1])]
    path = write(tmp_path, "Day,time,x,y", rows)
    with pytest.warns(FileContentWarning, match='is not used. Set date = "Day"'):
        read_tracks(path)
    with pytest.raises(ValueError, match="days of two months"):
        read_tracks(path, date="Day")


def test_dates_that_are_not_those_of_the_times_change_nothing(tmp_path):
    through_midnight = [("2024-05-01", 0, 0, 500), ("2024-05-02", 10, 9, 500)]
    assert durations(read_tracks(write(tmp_path, "date,t,x,y", through_midnight))) == [[0, 10]]
    born = [
        (day, f"08:00:0{at}", at, 500, day) for day in ("01/02/90", "02/01/91") for at in (0, 1)
    ]
    tracks = read_tracks(write(tmp_path, "born,time,x,y,who", born), user="who")
    assert durations(tracks) == [[0, 1]] * 2
    path = write(tmp_path, "day,t,x,y", [(1, 1700000000, 0, 500), (2, 1700000001, 5, 500)])
    with pytest.warns(FileContentWarning, match="'day' is not used"):
        read_tracks(path, date="day")


def timed(folder, times, **options):
    rows = [(time, at, 500) for at, time in enumerate(times)]
    return durations(read_tracks(write(folder, "time,x,y", rows), **options))[0]


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ([125951, 130009], [0, 18]),
        (["095958.50", "095959.50", "100000.50"], [0, 1, 2]),
        (["000058", "000059", "000100"], [0, 1, 2]),
        ([235940, 235950, 0, 10, 20, 30, 40, 50, 100], list(range(0, 90, 10))),
        ([235950, 235955, 0, 5], [0, 5, 10, 15]),
        (["080000", "080100"], [0, 60]),
        ([81500, 81530, 81600, 81630], [0, 30, 60, 90]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*pause\\(s\\)")
def test_the_digits_of_a_clock(tmp_path, times, expected):
    with pytest.warns(FileContentWarning, match='read as hours.*time_unit = "hhmmss"'):
        assert timed(tmp_path, times) == expected
    assert timed(tmp_path, times, time_unit="HHMMSS") == expected


@pytest.mark.parametrize(
    ("times", "unit"),
    [([125951000, 130009000], "hhmmssfff"), ([240229235951, 240301000009], "yymmddhhmmss")],
)
def test_more_digits_of_a_clock(tmp_path, times, unit):
    with pytest.warns(FileContentWarning, match=f'time_unit = "{unit}"'):
        assert timed(tmp_path, times) == [0, 18]
    assert timed(tmp_path, times, time_unit=unit) == [0, 18]


def test_digits_that_may_be_a_clocks_are_asked_about(tmp_path):
    minutes = [100 * (at // 60) + at % 60 for at in range(770, 790)]
    after_midnight = [100 * (at // 6) + 10 * (at % 6) for at in range(3, 30)]
    for times in ([120000, 120100, 120200], minutes, after_midnight):
        with pytest.warns(FileContentWarning, match="read as seconds.*time_unit"):
            assert timed(tmp_path, times, max_gap=1e9)[-1] == times[-1] - times[0]
    assert timed(tmp_path, minutes, time_unit="hhmm") == list(range(0, 1200, 60))
    assert timed(tmp_path, [125951, 130009], time_unit="s", max_gap=1e9) == [0, 4058]
    with pytest.raises(ValueError, match=r"row 3.*not a time in the format hhmmss"):
        timed(tmp_path, [125951, 125961], time_unit="hhmmss")


@pytest.mark.slow
@given(
    st.sampled_from([0, 10_000, 43_200, 10**5]) | st.integers(0, 2 * 10**9),
    st.sampled_from([1, 2, 5, 10, 30, 50, 100, 300, 1000, 3600, 10_000, 40_000, 10**5, 10**7]),
    st.integers(2, 5) | st.integers(2, 99),
)
@pytest.mark.filterwarnings("ignore:.*read as seconds")
def test_evenly_counted_seconds_stay_seconds(tmp_path, start, step, rows):
    times = range(start, start + step * rows, step)
    assert timed(tmp_path, times, max_gap=1e9) == [time - start for time in times]


@pytest.mark.parametrize("middle", [(116.4, 39.9), (-0.1, 51.5), (-37.8, 145), (286, 40.7)])
@pytest.mark.parametrize("width", [0.01, 0.7, 8])
@pytest.mark.parametrize("without_a_fix", [0, 1])
def test_degrees_given_as_metres_are_called_degrees(tmp_path, middle, width, without_a_fix):
    points = middle + np.random.default_rng(0).uniform(-width / 2, width / 2, (30, 2))
    points[:without_a_fix] = 0
    path = write(tmp_path, "t,x,y", [(at, *point) for at, point in enumerate(points)])
    for read in (read_tracks, read_sites, lambda _: Sites(points)):
        with pytest.raises((ValueError, FileContentWarning), match="degrees"):
            read(path)


def test_a_room_or_a_field_in_metres_is_not(tmp_path):
    for low, high in ((0, 12), (-5, 5), (30, 90)):
        points = np.random.default_rng(0).uniform(low, high, (30, 2))
        read_tracks(write(tmp_path, "t,x,y", [(at, *point) for at, point in enumerate(points)]))


def test_a_long_pause_is_always_warned_of_or_cut(tmp_path):
    for times in ([0, 36_000], [0, 3700, 7400, 11_100]):
        with pytest.warns(FileContentWarning, match="pause.*max_gap"):
            timed(tmp_path, times)
    assert timed(tmp_path, [0, 3000, 6000]) == [0, 3000, 6000]
    times = {"a": [0, 10, 610, 36_000, 36_005], "b": [7], "c": [0, 9000, 9000, 20_000, 20_001]}
    rows = [(time, user, time % 1000, 500) for user in times for time in times[user]]
    path = write(tmp_path, "t,who,x,y", rows)
    with pytest.warns(FileContentWarning, match="3 row.*alone between two pauses"):
        tracks = read_tracks(path, user="who", max_gap="10 min")
    assert durations(tracks) == [[0, 10, 610], [0, 5], [0], [0, 1]]
    assert tracks.positions[1].tolist() == [[0, 500], [5, 500]]


@pytest.mark.parametrize("start", [0, 1_700_000_000])
def test_a_step_of_just_max_gap_is_no_pause(tmp_path, start):
    rows = [(f"{start + 0.4 * at:.1f}", at, 500) for at in range(30)]
    assert len(read_tracks(write(tmp_path, "t,x,y", rows), max_gap=0.4).times[0]) == 30


def stretches(tracks, sites):
    routes = lay_out(NETWORK.replace(sites=Sites(sites), mobility=tracks), len(sites))[1]
    rows = np.column_stack([routes.seconds, routes.points])
    return [each.round(6).tolist() for each in np.split(rows, routes.starts[1:-1])]


def test_within_keeps_the_stretches_near_a_site():
    drive = [[-1000, 60], [0, 60], [2000, 60]]  # at 10 m/s, with no row near the last two sites
    tracks = Tracks([[0, 100, 300], [0], [0]], [drive, [[0, 99]], [[0, 101]]], within=100)
    assert stretches(tracks, [[0, 0], [1000, 0], [1100, 0]]) == [
        [[0, -80, 60], [8, 0, 60], [16, 80, 60]],
        [[0, 920, 60], [26, 1180, 60]],
        [[0, 0, 99]],
    ]


@pytest.mark.slow
@given(st.integers(0, 10**6), st.sampled_from([30, 150, 900]))
@pytest.mark.filterwarnings("ignore:Users on these tracks")
def test_within_keeps_all_the_time_that_is_spent_near(seed, within):
    rng = np.random.default_rng(seed)
    sites, points = rng.uniform(0, 1000, (4, 2)), rng.uniform(0, 1000, (2, 12, 2))
    points[:, 3], points[0, 5] = points[:, 2], sites[0]
    times, fine = np.arange(12) * 1000.0, np.arange(0, 11_000, 0.5) + 0.25

    def gaps(places):
        return np.linalg.norm(places[:, None] - sites, axis=2).min(1)

    places = [np.stack([np.interp(fine, times, x) for x in track.T], 1) for track in points]
    expected = sum((gaps(each) <= within).sum() / 2 for each in places)
    kept = stretches(Tracks([times, times], points, within=within), sites)
    assert sum(each[-1][0] for each in kept) == pytest.approx(expected, abs=len(kept) + 2)
    assert gaps(np.concatenate(kept)[:, 1:]).max() <= within + 1e-5


def test_within_follows_the_sites_in_use_from_a_file_and_from_json(tmp_path):
    write(tmp_path, "lat,lon", [(48, 11), (48, 11.01), (48, 11.03)], "masts.csv")
    write(tmp_path, "t,lat,lon", [(10 * at, 48.0005, 10.99 + at / 1000) for at in range(50)])
    (tmp_path / "city.toml").write_text(
        "base = 'network'\nsites = {file = 'masts.csv', near = [48, 11], min_spacing = '0.1 km'}\n"
        "mobility = {files = 'places.csv', within = 200, max_gap = 60, user = false}"
    )
    stored = json.loads(json.dumps(scenario_to_json(load_scenario(tmp_path / "city.toml"))))
    for servers in (1, 3):
        seen = []
        for scenario in (str(tmp_path / "city.toml"), stored):
            env = gym.make("MecNetwork-v0", scenario=scenario, num_servers=servers)
            env.reset(seed=0)
            frames = [(env.step([0] * 8), env.unwrapped.frame)[1] for _ in range(100)]
            seen.append(np.array([frame.distance for frame in frames]))
        assert (seen[0] == seen[1]).all() and 190 < seen[0].min(1).max() <= 200
        assert len(np.unique(seen[0].argmin(1))) == servers
    assert (
        "within"
        not in scenario_to_json(NETWORK.replace(mobility=Tracks([[0]], [[[0, 0]]])))["mobility"]
    )


def test_sites_on_one_roof_are_warned_of_or_thinned_before_they_are_chosen(tmp_path):
    north = [0, 0, 10, 28, 300, 320, 700, 5000]  # metres
    path = write(tmp_path, "lat,lon", [(48 + each / 111_195, 11) for each in north])
    with pytest.warns(FileContentWarning, match="6 of 8 sites are within 50 m.*min_spacing"):
        read_sites(path)
    assert len(read_sites(path, min_spacing=0).positions) == 8
    sites = read_sites(path, near=[48, 11], min_spacing=100)
    placed, _ = lay_out(NETWORK.replace(sites=sites), 3)
    assert placed[:, 1] - placed[0, 1] == pytest.approx([0, 300, 700], abs=0.01)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=1), st.integers(1, 5))
def test_thinning_keeps_each_site_that_is_far_enough_from_those_before(tmp_path, cells, spacing):
    kept = []
    for cell in 100 * np.array(cells):
        if all(np.hypot(*(cell - other)) >= 100 * spacing for other in kept):
            kept.append(cell.tolist())
    path = write(tmp_path, "x,y", 100 * np.array(cells))
    assert read_sites(path, min_spacing=100 * spacing).positions.tolist() == kept


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_gap": 0}, "max_gap must be finite and above 0"),
        ({"max_gap": "5 m"}, "max_gap: unknown unit"),
        ({"max_gap": 1}, "no two rows of a track are within max_gap"),
        ({"within": -1}, "within must be"),
        ({"within": True}, "within must be numeric"),
        ({"within": 50}, "No track stays within = 50 m.*nearest row is 500 m"),
        ({"point_order": "lat lon"}, "point_order needs"),
    ],
)
def test_bad_limits_are_refused_by_name(tmp_path, options, message):
    path = write(tmp_path, "t,x,y", [(0, 0, 500), (10, 30, 500)])
    with pytest.raises(ValueError, match=message), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stretches(read_tracks(path, **options), [[0, 0]])


def test_sites_around_the_middle_of_nowhere_suggest_a_town():
    towns = [[0, 0], [300, 0], [0, 300], [90_000, 0], [90_400, 0], [90_000, 900]]
    positions = [*towns, [45_000, 0], [52_000, 9000]]
    with pytest.warns(UserWarning, match=r"spread over 45 km.*near = \[0, 0\]"):
        lay_out(NETWORK.replace(sites=Sites(positions)), 3)
    lay_out(NETWORK.replace(sites=Sites(positions, near=[0, 0])), 3)
