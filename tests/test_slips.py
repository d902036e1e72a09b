"""Numbers in the wrong unit, by every way in, and a power that is given twice."""

import warnings

import gymnasium as gym
import pytest

import mec_gym
from mec_gym import Frame, agents
from mec_gym.envs.sb3 import SB3VecEnv
from mec_gym.multi_agent import parallel_env
from mec_gym.problems import Keyword
from mec_gym.scenarios import (
    BUILT_IN,
    CELL,
    NETWORK,
    PAPER,
    Choice,
    Exponential,
    LogUniform,
    Normal,
    Radio,
    Uniform,
    load_scenario,
    scenario_to_json,
)


def said(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [str(each.message) for each in caught]


def made(env_id, **keywords):
    return said(lambda: gym.make(env_id, **keywords).reset(seed=0))


KEYWORDS = [
    ("MecRate-v0", "deadline", 50, "seconds (s)", "50ms"),
    ("MecRate-v0", "degradation", 20, "plain ratios", "20%"),
    ("MecQueue-v0", "load", 12, "bit/s", "12bit/s"),
    ("MecQueue-v0", "task_bits", 200, "bit", "200bit"),
    ("MecNetwork-v0", "start_cost", 10, "bit/s", "10Mbps"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "name", "value", "unit", "stated"), KEYWORDS)
def test_a_keyword_warns_once_by_every_way_in(cli, own_ids, env_id, name, value, unit, stated):
    slip, short = {name: value}, {"episodes": 1, "episode_length": 2}
    for work in (
        lambda: gym.make(env_id, **slip).reset(seed=0),
        lambda: gym.make_vec(env_id, 3, **slip).reset(seed=0),
        lambda: SB3VecEnv(env_id, 2, **slip),
        lambda: parallel_env(env_id, **slip),
        lambda: gym.make(env_id).set_wrapper_attr(name, value),
        lambda: mec_gym.register("Slip-v0", env_id, **slip),
        lambda: mec_gym.evaluate("random", env_id, **slip, **short),
        lambda: agents.new_settings(env_id, **slip),
        lambda: agents.new_settings(env_id, ranges={name: [0.5 if name[0] == "d" else 1e6, value]}),
    ):
        (message,) = said(work)
        assert message.startswith(f"{name} is read in {unit},")
    flags = "evaluate", "--env", env_id, "--episodes", 1, "--episode-length", 2
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        flag = f"--{name.replace('_', '-')}"
        assert cli(*flags, flag, value).err.count(f"Warning: {name} is read in {unit}") == 1
        assert "is read in" not in cli(*flags, flag, stated).err


def test_solve_looks_at_its_flags(cli, tmp_path):
    (tmp_path / "u.csv").write_text(
        "uplink_rate,downlink_rate,output_ratio,service_rate\n1e7,1e7,1,1e7"
    )
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert "For 50 ms, write 0.05" in cli("solve", "u.csv", "--deadline", 50).err
        assert "Warning" not in cli("solve", "u.csv", "--deadline", "50s").err


@pytest.mark.parametrize(
    ("base", "name", "value", "unit"),
    [
        ("cell", "cpu_frequency", 1.2, "Hz"),
        ("cell", "cpu_frequency", 1200, "Hz"),
        ("cell", "service_rate", 15, "bit/s"),
        ("cell", "deadline", 35, "s"),
        ("cell", "task_bits", 150, "bit"),
        ("cell", "bandwidth", 5, "Hz"),
        ("cell", "farthest", 0.3, "m"),
        ("network", "bandwidth", 5, "Hz"),
        ("network", "site_spacing", 0.4, "m"),
        ("network", "waypoint_radius", 0.25, "m"),
        ("network", "service_rate", 15, "bit/s"),
        ("network", "start_cost", 10, "bit/s"),
    ],
)
def test_a_scenario_warns_once_as_an_object_as_json_and_as_a_file(
    tmp_path, base, name, value, unit
):
    env_id = "MecNetwork-v0" if base == "network" else "MecRateCell-v0"
    of_radio = {name: value} | ({"nearest": 0.2} if name == "farthest" else {})
    changes = {"radio": Radio(**of_radio)} if hasattr(Radio, name) else {name: value}
    scenario, path = BUILT_IN[base].replace(**changes), tmp_path / "my.toml"
    lines = [f"{key} = {each}" for key, each in of_radio.items()]
    path.write_text("\n".join([f"base = '{base}'", "[radio]" * hasattr(Radio, name), *lines]))
    for way in (scenario, scenario_to_json(scenario), path):
        (message,) = made(env_id, scenario=way)
        assert name in message and any(f"{x}{unit}{y}," in message for x, y in ("()", (" ", "")))


@pytest.mark.parametrize(
    "value",
    [Uniform(5, 50), LogUniform(5, 50), Normal(15, 2), Exponential(15), Choice([0, 15]), [15] * 10],
    ids=str,
)
def test_distributions_and_lists_warn(value):
    (message,) = made("MecRate-v0", scenario=PAPER.replace(service_rate=value))
    assert "service_rate is read in bit/s" in message


def test_a_sampler_warns_of_its_first_frames():
    class InMegabits:
        def sample(self, rng, num_users):
            rates = rng.uniform(1e7, 2e7, num_users)
            return Frame(uplink_rate=rates, downlink_rate=rates, output_ratio=1, service_rate=15)

    (message,) = made("MecRate-v0", scenario=InMegabits())
    assert "For 15 Mbit/s, write 1.5e+07" in message


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        *((env_id, {}) for env_id in mec_gym.ENV_IDS),
        ("MecRate-v0", {"deadline": 1, "degradation": 0}),
        ("MecQueue-v0", {"load": 1e5}),
        ("MecQueue-v0", {"load": 0}),
        ("MecNetwork-v0", {"start_cost": 0}),
        ("MecNetwork-v0", {"start_cost": 1e12}),
        ("MecNetwork-v0", {"scenario": NETWORK.replace(site_spacing=20, speed=Uniform(0, 40))}),
        ("MecRate-v0", {"scenario": CELL.replace(radio=Radio(bandwidth=180e3, nearest=1))}),
        ("MecRate-v0", {"scenario": PAPER.replace(uplink_rate=Uniform(0, 2.5e5))}),
        ("MecRate-v0", {"scenario": PAPER.replace(deadline=35), "deadline": 0.035}),
    ],
)
def test_legitimate_values_stay_quiet(env_id, keywords):
    assert made(env_id, **keywords) == []


def test_a_keyword_of_another_meaning_is_left_alone():
    assert said(lambda: Keyword("load", 0.5, "The share of time in use.").check_units(0.7)) == []
    assert len(said(lambda: Keyword("load", 1e6, "The traffic.", "bit/s").check_units(0.7))) == 1


def test_a_unit_in_a_file_ends_the_doubt(tmp_path):
    (tmp_path / "my.toml").write_text("deadline = '50 s'\nservice_rate = '15 bit/s'")
    assert made("MecRate-v0", scenario=load_scenario(tmp_path / "my.toml")) == []
    (tmp_path / "my.toml").write_text("base = 'network'\nstart_cost = 100000")
    assert made("MecNetwork-v0", scenario=tmp_path / "my.toml") == []


@pytest.mark.parametrize(
    ("dbm", "watts", "warns"),
    [
        (30, 0.1, True),
        (20, 1, True),
        (20, Uniform(0.05, 0.1), True),
        (23, 0.2, False),
        (30, 1, False),
    ],
)
def test_two_powers_that_disagree_warn_where_both_are_used(dbm, watts, warns):
    scenario = CELL.replace(radio=Radio(uplink_power_dbm=dbm), transmit_power=watts)
    messages = made("MecEnergyCell-v0", scenario=scenario)
    assert len(messages) == warns
    assert all(f"set transmit_power = {10 ** (dbm / 10 - 3):g}," in each for each in messages)
    assert made("MecRateCell-v0", scenario=scenario) == []
    assert made("MecEnergyCell-v0", scenario=scenario.replace(uplink_rate=1e8)) == []


def test_two_powers_in_a_file(tmp_path):
    (tmp_path / "my.toml").write_text("base = 'cell'\n[radio]\nuplink_power_dbm = '1 W'")
    (message,) = made("MecEnergyCell-v0", scenario=tmp_path / "my.toml")
    assert "transmit_power = 1," in message
