"""The network's scenario against its laws, worked out by hand."""

import copy
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from mec_gym.scenarios import NETWORK, Choice, Radio, Sites, Tracks, Uniform, load_scenario
from mec_gym.scenarios.network import NetworkStream
from mec_gym.scenarios.network.layout import OutOfReachWarning
from mec_gym.scenarios.noise import Noise, seed_keys

MELBOURNE = np.array([[-37.8152, 144.9748], [-37.8152, 144.9526], [-37.8101, 144.9630]])
EASTWARD = Tracks([[100, 110]], [[[0, 7], [50, 7]]])


def started(scenario=NETWORK, seeds=(0,), **changes):
    unset = {"num_users": 8, "num_servers": 3, "degradation": 0.25, "start_cost": 4e7}
    scenario = scenario.replace(**changes)
    scenario = scenario.replace(**{k: v for k, v in unset.items() if getattr(scenario, k) is None})
    stream = NetworkStream(scenario)
    noise = Noise.of_episodes(seed_keys(seeds), np.zeros(len(seeds), np.int64), scenario.num_users)
    stream.start(noise)
    return stream, noise


def draw(steps, envs=1, scenario=NETWORK, **changes):
    stream, noise = started(scenario, range(envs), **changes)
    return stream.draw(noise.at(0, steps)) | {"sites": stream.sites}


def plain_snr_db(metres, dbm, bandwidth=20e6):
    loss = 128.1 + 37.6 * np.log10(np.maximum(metres, 20) / 1000)
    return dbm - loss - (-174 + 10 * math.log10(bandwidth) + 7)


def shadowing_db(fields):
    """Read back from a downlink so strong that its rate never meets the floor."""
    snr = 2 ** (fields["downlink_rate"] / 20e6) - 1
    return plain_snr_db(fields["distance"], 70) - 10 * np.log10(snr)


def haversine(a, b):
    (lat1, lon1), (lat2, lon2) = np.radians([a, b])
    h = math.sin((lat2 - lat1) / 2) ** 2
    h += math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    return 2 * 6371008.8 * math.asin(math.sqrt(h))


def test_the_lattice_is_a_triangle_for_3_and_a_ring_for_7():
    assert load_scenario("Network") is NETWORK
    assert pdist(started()[0].sites) == pytest.approx([400] * 3)
    radii = np.hypot(*started(num_servers=7)[0].sites.T)
    assert radii == pytest.approx([0] + [400] * 6, abs=1e-9)


@pytest.mark.parametrize("count", [2, 4, 5, 12, 19, 100, 1000])
def test_every_site_has_a_neighbour_at_the_spacing(count):
    sites = started(num_servers=count, site_spacing=150)[0].sites
    assert np.sort(cdist(sites, sites))[:, 1] == pytest.approx([150] * count)
    assert np.hypot(*sites.T).max() < 150 * (0.53 * math.sqrt(count) + 0.6)  # it fills a disc


def test_starts_are_uniform_around_a_uniformly_chosen_site():
    distance = draw(1, 500, site_spacing=2000)["distance"][0]
    assert stats.kstest((distance.min(1).ravel() / 250) ** 2, "uniform").pvalue > 0.01
    assert stats.chisquare(np.bincount(distance.argmin(1).ravel())).pvalue > 0.01


def test_users_keep_a_uniform_speed_and_never_pause():
    fields = draw(300, 100)
    position, velocity = fields["position"], fields["velocity"]
    assert not velocity[0].any()
    assert np.array_equal(velocity[1:], np.diff(position, axis=0))
    moved = np.linalg.norm(velocity[1:], axis=-1)
    speed = moved.max(0)
    assert stats.kstest(speed.ravel(), "uniform", (1, 14)).pvalue > 0.01
    assert 0.95 < np.isclose(moved, speed).mean() < 1  # a slot with a turn covers less ground
    apart = position[:, :, None] - fields["sites"][:, None]
    assert np.allclose(fields["distance"], np.linalg.norm(apart, axis=-1))


def test_a_user_turns_as_often_as_its_legs_are_long():
    moved = np.linalg.norm(draw(4000, 10, num_servers=1, speed=5)["velocity"][1:], axis=-1)
    mean_leg = 128 * 250 / (45 * math.pi)  # between two uniform points of a disc
    assert (moved < 5 - 1e-9).mean() == pytest.approx(5 / mean_leg, rel=0.03)


@pytest.mark.parametrize("still", [{"speed": 0}, {"num_servers": 1, "waypoint_radius": 0}])
def test_users_who_cannot_move_keep_their_links(still):
    rates = draw(5, **still)["uplink_rate"]
    assert np.isfinite(rates).all() and (rates == rates[0]).all()


@pytest.mark.parametrize("bandwidth", [20e6, 5e6])
def test_rates_are_shannons(bandwidth):
    radio = Radio(bandwidth=bandwidth)
    fields = draw(20, 50, shadowing_db=0, site_spacing=3000, radio=radio)
    assert fields["distance"].min() < 20 and fields["uplink_rate"].min() == 1e5
    for name, dbm in (("uplink_rate", 20), ("downlink_rate", 30)):
        snr = 10 ** (plain_snr_db(fields["distance"], dbm, bandwidth) / 10)
        assert np.allclose(fields[name], np.maximum(bandwidth * np.log2(1 + snr), 1e5), 1e-4)


@pytest.mark.parametrize(("spread", "distance", "speed"), [(8, 50, 10), (3, 20, 2)])
def test_shadowing_has_its_spread_and_correlation(spread, distance, speed):
    settings = {"shadowing_db": spread, "shadowing_distance": distance, "speed": speed}
    fields = draw(40, 400, radio=Radio(downlink_power_dbm=70), **settings)
    shadow = shadowing_db(fields)
    for step in (0, -1):
        assert stats.kstest(shadow[step].ravel(), "norm", (0, spread)).pvalue > 0.001

    def correlation(a, b):
        return np.corrcoef(a.ravel(), b.ravel())[0, 1]

    for lag in (1, 5):
        expected = math.exp(-speed * lag / distance)
        assert correlation(shadow[:-lag], shadow[lag:]) == pytest.approx(expected, abs=0.015)
    assert abs(correlation(shadow[:, :, 0], shadow[:, :, 1])) < 0.04  # two sites
    assert abs(correlation(shadow[..., :-1], shadow[..., 1:])) < 0.04  # two users
    uplink = 20e6 * np.log2(1 + 10 ** ((plain_snr_db(fields["distance"], 20) - shadow) / 10))
    assert np.allclose(fields["uplink_rate"], np.maximum(uplink, 1e5), 1e-4)


@pytest.mark.parametrize("chance", [0, 0.05, 0.5, 1])
def test_a_job_is_replaced_as_a_whole(chance):
    fields = draw(200, 100, job_change_probability=chance)
    changed = np.diff(fields["weight"], axis=0) != 0
    assert changed.mean() == pytest.approx(chance, rel=0.04)
    for name in ("output_ratio", "service_rate"):
        assert ((np.diff(fields[name], axis=0) != 0) == changed).all()
    assert stats.kstest(fields["weight"][-1].ravel(), "uniform", (0.5, 1.5)).pvalue > 0.001
    ratios = np.log10(fields["output_ratio"][-1].ravel())
    assert stats.kstest(ratios, "uniform", (-1.5, 2)).pvalue > 0.001


def test_each_server_keeps_a_log_uniform_speed():
    factor = draw(3, 500, service_rate=1e7)["service_rate"] / 1e7
    assert (factor == factor[:1, :, :, :1]).all()
    octaves = np.log2(factor[0, :, :, 0])
    assert stats.kstest(octaves.ravel(), "uniform", (-1, 2)).pvalue > 0.01
    assert abs(np.corrcoef(octaves.T)[0, 1]) < 0.12


def test_lists_and_redraws_are_honoured():
    fields = draw(
        50,
        20,
        service_rate=[1e6, 3e6],
        server_speed=[1, 2, 4, 8],
        speed=[0, 3],
        weight=Uniform(1, 2, redraw="frame"),
        output_ratio=Uniform(1, 2, redraw="episode"),
        degradation=Uniform(0.1, 0.2),
        start_cost=Choice([1e7, 1e8], redraw="frame"),
    )
    assert (fields["service_rate"] == np.outer([1, 2, 4, 8], [1e6, 3e6])).all()
    assert np.linalg.norm(fields["velocity"], axis=-1).max((0, 1)) == pytest.approx([0, 3])
    distinct = {name: len(np.unique(value)) for name, value in fields.items()}
    assert (distinct["weight"], distinct["output_ratio"]) == (50 * 20 * 2, 20 * 2)
    assert (distinct["degradation"], len(np.unique(fields["start_cost"][:, 0]))) == (20, 2)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    blocks=st.lists(st.integers(1, 30), min_size=1, max_size=5),
    servers=st.integers(1, 7),
    users=st.integers(1, 9),
    mobility=st.sampled_from([None, EASTWARD]),
)
def test_frames_depend_on_the_seed_alone(blocks, servers, users, mobility):
    scenario = NETWORK.replace(num_servers=servers, num_users=users, mobility=mobility)
    stream, noise = started(scenario, seeds=[4, 5, 6])
    whole = stream.draw(noise.at(0, sum(blocks)))
    stream, noise = started(scenario, seeds=[5])
    first = 0
    for steps in blocks:
        copies = [stream, copy.deepcopy(stream), pickle.loads(pickle.dumps(stream))]
        for each in copies:
            for name, part in each.draw(noise.at(first, steps)).items():
                expected = whole[name]
                if expected.size > 1:
                    expected = expected[first : first + steps, 1:2]
                assert part.dtype == np.float64 and np.array_equal(part, expected), name
                part[...] = np.nan  # the caller may do as it likes with them
        stream, first = copies[steps % 3], first + steps


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"deadline": 0.1}, "no deadline"),
        ({"task_bits": 1e5}, "task_bits.*energy"),
        ({"uplink_rate": 1e8}, "uplink_rate.*radio"),
        ({"shadowing": 3}, "Did you mean 'shadowing_db'"),
        ({"radio": Radio(farthest=500)}, "farthest"),
        ({"radio": Radio(fading_coefficient=0)}, "fading_coefficient"),
        ({"radio": {"bandwidth": 1e7}}, "must be a Radio"),
        ({"job_change_probability": 1.5}, "job_change_probability"),
        ({"shadowing_distance": 0}, "shadowing_distance"),
        ({"site_spacing": math.nan}, "site_spacing"),
        ({"start_cost": [1, 2]}, "start_cost"),
        ({"weight": None}, "weight"),
        ({"speed": Uniform(1, 2, redraw="frame")}, "speed lasts"),
        ({"speed": [1, 2], "weight": [1, 2, 3]}, "speed lists 2 users"),
        ({"server_speed": [1, 2], "num_servers": 3}, "server_speed lists 2 servers"),
        ({"num_servers": 10**6}, "num_servers"),
        ({"sites": [[0, 0]]}, "Sites"),
        ({"sites": Sites([[0, 0]]), "site_spacing": 100}, "site_spacing"),
        ({"mobility": EASTWARD, "speed": [1, 2]}, "speed would"),
        ({"mobility": EASTWARD, "waypoint_radius": 9}, "waypoint_radius"),
        ({"mobility": EASTWARD, "sites": Sites(MELBOURNE, True)}, "degrees.*metres"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(changes, message):
    with pytest.raises(ValueError, match=message):
        NETWORK.replace(**changes)


def test_the_sites_nearest_to_a_point_or_to_the_centroid_are_used():
    row = [[x, 5.0] for x in (900, 0, 300, 600, 1200)]
    assert started(sites=Sites(row))[0].sites[:, 0].tolist() == [900, 300, 600]
    fields = draw(100, sites=Sites(row, near=(0, 0)), num_servers=2)
    assert fields["sites"].tolist() == [[0, 5], [300, 5]]
    assert fields["distance"].min(2).max() < math.hypot(150, 250)
    with pytest.raises(ValueError, match="num_servers is 7, but there are only 5"):
        started(sites=Sites(row), num_servers=7)


@pytest.mark.parametrize(
    "places", [MELBOURNE, np.array([[-16.8, 179.995], [-16.8, -179.995], [-16.79, 180.0]])]
)
def test_degrees_share_one_plane_that_keeps_distances(places):
    user = places[0] + [0.001, 0.002]
    fields = draw(1, sites=Sites(places, True), mobility=Tracks([[0]], [[user]], True))
    assert pdist(fields["sites"]) == pytest.approx(pdist(places, haversine), rel=1e-6)
    expected = [haversine(user, site) for site in places]
    assert fields["distance"][0, 0, :, 0] == pytest.approx(expected, rel=1e-6)
    east, north = fields["position"][0, 0, 0] - fields["sites"][0]
    assert north == pytest.approx(111.2, abs=0.1) and east > 170


def test_tracks_are_interpolated_and_wrap_around_without_a_speed():
    fields = draw(35, 50, mobility=EASTWARD, sites=Sites([[0, 0]]), num_servers=1)
    x = fields["position"][..., 0]
    assert stats.kstest(x[0].ravel(), "uniform", (0, 50)).pvalue > 0.01
    assert np.allclose(x, (x[0] + 5 * np.arange(35)[:, None, None]) % 50)
    assert np.allclose(fields["velocity"][1:], [5, 0]) and not fields["velocity"][0].any()


@pytest.mark.parametrize(("users", "firsts"), [(2, {0, 1, 2}), (7, {0})])
def test_users_take_the_tracks_in_turn(users, firsts):
    tracks = Tracks([[0]] * 3, [[[0, 0]], [[10, 0]], [[20, 0]]])
    taken = draw(1, 30, mobility=tracks, num_users=users)["position"][0, ..., 0] / 10
    assert (taken == (taken[:, :1] + np.arange(users)) % 3).all() and set(taken[:, 0]) == firsts


def test_an_untidy_track_reads_as_a_tidy_one():
    times = [[9, 2, 2, np.nan, 5, 0], [], [1]]
    rows = [[[90, 0], [10, 0], [30, 4], [1, 1], [np.nan, 3], [0, 0]], [], [[np.nan, np.nan]]]
    tracks = Tracks(times, rows)
    assert [track.tolist() for track in tracks.times] == [[0, 2, 9]]
    assert tracks.positions[0].tolist() == [[0, 0], [20, 2], [90, 0]]


def test_the_lattice_comes_to_tracks_that_have_no_sites():
    far_off = Tracks([[0, 1, 2]], [[[5e5, 4e6], [5e5 + 9, 4e6], [5e5 + 20, 4e6]]])
    assert started(mobility=far_off)[0].sites.mean(0) == pytest.approx([5e5 + 9, 4e6])
    assert draw(5, mobility=Tracks([[0, 99, 200]], [MELBOURNE], True))["distance"].max() < 1500


CORK = np.array([[51.89, -8.47], [51.891, -8.471], [51.892, -8.469]])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Sites(MELBOURNE[:, ::-1], True), "swapped"),
        (lambda: Tracks([[0, 1, 2]], [MELBOURNE[:, ::-1]], True), "swapped"),
        (lambda: Sites(MELBOURNE), "in degrees"),
        (lambda: Sites([[500, 800]], True), "in metres"),
        (lambda: Sites([[0, np.nan]]), "not finite"),
        (lambda: Sites([]), "at least one"),
        (lambda: Sites([1, 2, 3]), "shape"),
        (lambda: Sites(CORK, True, near=[1, 2, 3]), "near"),
        (lambda: Tracks([0, 1], [[0, 0], [1, 1]]), "one array for each track"),
        (lambda: Tracks([[0, 1]], [[[0, 0]]]), "2 times, but 1 positions"),
        (lambda: Tracks([[np.nan]], [[[0, 0]]]), "no row"),
        (lambda: started(sites=Sites(CORK, True, near=CORK[0, ::-1])), "near.*swapped"),
        (lambda: on(Sites(CORK, True), CORK[:, ::-1]), "far from every site.*swapped"),
        (lambda: on(Sites(CORK, True), MELBOURNE), "far from every site.*same place"),
        (lambda: on(Sites([[0, 0], [9, 0], [0, 9], [8e3, 0]]), [[8e3, 0]]), r"near = \[8000, 0\]"),
    ],
)
def test_places_that_make_no_sense_get_a_message(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def on(sites, rows):
    return started(sites=sites, mobility=Tracks([range(len(rows))], [rows], sites.degrees))


def test_a_track_that_never_comes_within_reach_gets_a_warning():
    tracks = Tracks([[0], [0]], [[[0, 0]], [[9000, 0]]])
    with pytest.warns(OutOfReachWarning, match="1 of 2 tracks"):
        started(sites=Sites([[0, 0]]), num_servers=1, mobility=tracks)
