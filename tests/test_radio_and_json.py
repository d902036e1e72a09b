"""The radio as data, and scenarios as JSON."""

import dataclasses
import hashlib
import json

import numpy as np
import pytest
from scipy import stats
from test_network_scenario import EASTWARD, MELBOURNE
from test_network_scenario import draw as draw_network

from mec_gym.scenarios import (
    CELL,
    NETWORK,
    PAPER,
    Choice,
    Exponential,
    NetworkScenario,
    Normal,
    Radio,
    Sites,
    Tracks,
    Uniform,
    load_scenario,
    scenario_data,
    scenario_to_json,
)
from mec_gym.scenarios.noise import Noise, seed_keys
from mec_gym.scenarios.scenario import SCENARIO_FIELDS
from mec_gym.scenarios.trace import TraceLink

TRACE = TraceLink(np.array([1e6, 0, 3e6, 1 / 3, 5e6]), np.array([2, 3]), 2)


def draw(scenario, steps=6, users=3):
    if isinstance(scenario, NetworkScenario):
        return draw_network(steps, 2, scenario)
    noise = Noise.of_episodes(seed_keys([0]), np.zeros(1, np.int64), users).at(0, steps)
    values = enumerate(getattr(scenario, name) for name in SCENARIO_FIELDS)
    drawn = [each.draw(noise, at, {}) if hasattr(each, "draw") else each for at, each in values]
    return dict(zip(SCENARIO_FIELDS, drawn, strict=True))


@pytest.mark.parametrize(("coefficient", "bandwidth"), [(0, 5e6), (0.5, 1e8), (1, 2e5)])
def test_a_cell_follows_every_number_of_its_radio(coefficient, bandwidth):
    radio = Radio(
        bandwidth=bandwidth,
        nearest=100,
        farthest=100,
        uplink_power_dbm=-3,
        downlink_power_dbm=10,
        path_loss_at_1km_db=90,
        path_loss_per_decade_db=30,
        noise_figure_db=4,
        fading_coefficient=coefficient,
    )
    fields = draw(CELL.replace(radio=radio), 2, 20_000)
    for name, dbm in (("uplink_rate", -3), ("downlink_rate", 10)):
        mean_snr = 10 ** ((dbm - 60 + 170) / 10) / bandwidth
        gain = (2 ** (fields[name][:, 0] / bandwidth) - 1) / mean_snr
        assert stats.kstest(gain[1], "expon").pvalue > 0.001
        assert np.corrcoef(gain)[0, 1] == pytest.approx(coefficient**2, abs=0.025)


def test_users_fill_the_ring_from_nearest_to_farthest():
    def snr(nearest, farthest):
        scenario = CELL.replace(radio=Radio(nearest=nearest, farthest=farthest, bandwidth=1e6))
        rate = draw(scenario, 1, 5000)["downlink_rate"].ravel()
        return 2 ** (rate / 1e6) - 1

    metres = 10 * (snr(10, 10) / snr(50, 80)) ** (1 / 3.76)  # the fading is the same in both
    assert stats.kstest(metres**2, "uniform", (50**2, 80**2 - 50**2)).pvalue > 0.01


@pytest.mark.parametrize(("bandwidth", "least"), [(1e8, 1e5), (1e6, 1e5), (1e4, 1e3)])
def test_the_least_rate_stays_below_a_narrow_band(bandwidth, least):
    radio = Radio(bandwidth=bandwidth, path_loss_at_1km_db=300)
    assert (draw(CELL.replace(radio=radio))["uplink_rate"] == least).all()


def test_a_trace_in_one_direction_leaves_the_radio_to_the_other():
    radio = Radio(bandwidth=1e7)
    both = draw(CELL.replace(radio=radio))["downlink_rate"]
    for scenario in (
        CELL.replace(radio=radio, uplink_rate=TRACE),
        CELL.replace(radio=radio).replace(uplink_rate=TRACE),
        CELL.replace(uplink_rate=TRACE).replace(radio=radio),
    ):
        assert scenario.radio == radio and scenario.uplink_rate is TRACE
        assert np.array_equal(draw(scenario)["downlink_rate"], both)
    assert CELL.radio == Radio() and CELL.replace(uplink_rate=1, downlink_rate=1).radio is None


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: PAPER.replace(radio=Radio()), "radio would have no effect"),
        (lambda: CELL.replace(radio=Radio(), uplink_rate=1, downlink_rate=TRACE), "no effect"),
        (lambda: CELL.replace(radio=Radio(uplink_power_dbm=9), uplink_rate=1), "uplink_power_dbm"),
        (lambda: CELL.replace(radio=None), "must be a Radio"),
        (lambda: Radio(nearest=400), "nearest.*farthest"),
        (lambda: Radio(path_loss_at_1km_db=0, bandwidth=1), "signal-to-noise"),
        (lambda: Radio().replace(bandwith=1e7), "Did you mean 'bandwidth'"),
    ],
)
def test_a_radio_that_cannot_be_honoured_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(Radio)])
def test_each_number_of_a_radio_is_checked(name):
    for value in (np.nan, np.inf, -1000, 10**400, "20", True, None, [1, 2]):
        with pytest.raises(ValueError, match=name):
            Radio(**{name: value})


@pytest.mark.parametrize(
    "scenario",
    [
        PAPER,
        CELL.replace(radio=Radio(bandwidth=1e7, downlink_power_dbm=-1.5), uplink_rate=TRACE),
        CELL.replace(
            num_users=np.int64(3),
            weight=[1, 2, 1 / 3],
            output_ratio=Choice(np.array([0.1, 2]), redraw="episode"),
            task_bits=Normal(np.float32(1e5), 1e4),
            degradation=Exponential(0.1),
            cpu_frequency=None,
        ),
        NETWORK,
        NETWORK.replace(server_speed=[1, 2], start_cost=Uniform(0, 1e8), mobility=EASTWARD),
        NETWORK.replace(
            num_servers=2,
            sites=Sites(MELBOURNE, True, near=MELBOURNE[0]),
            mobility=Tracks([[0.1, 70, 30], [5]], [MELBOURNE, MELBOURNE[:1]], True),
            radio=Radio(nearest=5),
        ),
    ],
)
def test_a_scenario_comes_back_from_json_with_the_same_frames(scenario):
    data = scenario_to_json(scenario)
    stored = json.loads(json.dumps(data, allow_nan=False))
    again = load_scenario(stored)
    assert stored == data == scenario_to_json(again) and data["format_version"] == 1
    np.testing.assert_equal(draw(again), draw(scenario))
    assert list(scenario_data(again)) == list(scenario_data(scenario))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "newer format 2"),
        ({"kind": "radio"}, "Unknown kind"),
        ({"wieght": 1}, "Did you mean 'weight'"),
        ({"weight": -1}, "weight"),
        ({"weight": {"low": 1}}, "weight: Unknown kind"),
        ({"weight": {"kind": "uniform", "low": 1}}, "weight: .* lacks redraw, high"),
        ({"weight": scenario_to_json(NETWORK)["radio"]}, "weight must be numeric"),
        (
            {"uplink_rate": {"kind": "trace", "rates": [1], "lengths": [2], "frames_per_row": 1}},
            "uplink_rate: lengths",
        ),
    ],
)
def test_damaged_json_is_refused_by_name(change, message):
    with pytest.raises(ValueError, match=message):
        load_scenario(scenario_to_json(CELL) | change)


def test_code_is_not_written_as_json():
    class Mine(Uniform):
        pass

    with pytest.raises(ValueError, match="weight is a Mine"):
        scenario_to_json(CELL.replace(weight=Mine(1, 2)))
    with pytest.raises(ValueError, match="scenario_to_json"):
        load_scenario(dataclasses.asdict(PAPER))


def test_the_data_behind_a_scenario_tells_any_change_of_its_files():
    def digest(scenario):
        return hashlib.sha256(b"".join(scenario_data(scenario))).hexdigest()

    # Stored runs hold a digest of the rates alone.
    assert digest(CELL.replace(uplink_rate=TRACE)) == hashlib.sha256(TRACE.rates.data).hexdigest()
    rows = [[0, 0], [9, 9]]
    changes = [
        {},
        {"sites": Sites(rows)},
        {"sites": Sites(rows, True)},
        {"sites": Sites(rows[::-1])},
        {"mobility": Tracks([[0, 1]], [rows])},
        {"mobility": Tracks([[0, 2]], [rows])},
        {"mobility": Tracks([[0, 1]], [rows[::-1]])},
        {"mobility": Tracks([[0], [1]], [rows[:1], rows[1:]])},
    ]
    assert len({digest(NETWORK.replace(**change)) for change in changes}) == len(changes)
