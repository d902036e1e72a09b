"""Each number of a scenario as a keyword, an axis and a --set."""

import csv
import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_util import make_vec_env

import mec_gym
from mec_gym import agents
from mec_gym.envs.single import MecEnv
from mec_gym.multi_agent import parallel_env
from mec_gym.problems.keywords import SCENARIO_NUMBERS
from mec_gym.scenarios import CELL, NETWORK, Radio, Sites, Uniform, UnitWarning

SHORT = {"episodes": 2, "episode_length": 3}
FLAGS = ("--episodes", 2, "--episode-length", 3)
RADIO = {
    "bandwidth": 5e6,
    "nearest": 250.0,
    "farthest": 600.0,
    "uplink_power_dbm": -3.0,
    "downlink_power_dbm": 10.0,
    "path_loss_at_1km_db": 120.0,
    "path_loss_per_decade_db": 30.0,
    "noise_figure_db": 3.0,
    "fading_coefficient": 0.2,
}
VALUES = RADIO | {
    "uplink_rate": 3e7,
    "downlink_rate": 3e7,
    "output_ratio": 0.2,
    "service_rate": 1e7,
    "weight": 3.0,
    "task_bits": 5e4,
    "cycles_per_bit": 50.0,
    "cpu_frequency": 2e9,
    "transmit_power": 0.3,
    "capacitance": 2e-28,
    "job_change_probability": 1.0,
    "server_speed": 3.0,
    "site_spacing": 100.0,
    "waypoint_radius": 30.0,
    "speed": 30.0,
    "shadowing_db": 2.0,
    "shadowing_distance": 5.0,
}
pytestmark = pytest.mark.filterwarnings(
    "ignore:The uplink's rate follows", "ignore:No schedule can"
)


def seen(env):
    first = env.reset(seed=0)[0]
    return [first.tolist(), *(env.step(np.ones(env.num_users))[0].tolist() for _ in range(2))]


@pytest.mark.parametrize("env_id", ["MecRateCell-v0", "MecEnergyCell-v0", "MecNetwork-v0"])
@pytest.mark.parametrize("name", SCENARIO_NUMBERS)
def test_a_number_changes_the_frames_as_in_a_file_or_is_refused(env_id, name, tmp_path):
    base, value = "network" if "Network" in env_id else "cell", VALUES[name]
    lines = [f'base = "{base}"', "[radio]" if name in RADIO else "", f"{name} = {value}"]
    if (name, base) == ("uplink_power_dbm", "cell"):
        lines.insert(1, f"transmit_power = {10**-0.3 / 1000}")
    (tmp_path / "own.toml").write_text("\n".join(lines))
    usual = seen(gym.make(env_id))
    try:
        from_file = seen(gym.make(env_id, scenario=tmp_path / "own.toml"))
    except ValueError:
        from_file = usual
    if from_file == usual:
        with pytest.raises(ValueError, match=f"{name} would have no effect"):
            gym.make(env_id, **{name: value})
    else:
        env = gym.make(env_id, **{name: value})
        assert seen(env) == from_file == seen(gym.make(env.spec))
        assert getattr(env, name) == value


class Steady:
    def sample(self, rng, num_users):
        return gym.make("MecRate-v0", num_users=num_users).frame


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        ("MecRate-v0", {"bandwidth": 1e7}, "bandwidth would have no effect: no link"),
        ("MecRateCell-v0", {"uplink_power_dbm": 20, "uplink_rate": 1e7}, "uplink_power_dbm would"),
        ("MecRate-v0", {"scenario": Steady(), "weight": 1}, "your Steady draws"),
        ("MecRateCell-v0", {"bandwith": 1e7}, "Did you mean 'bandwidth'"),
        ("MecRateCell-v0", {"bandwidth": 0}, "bandwidth must be between"),
        ("MecRateCell-v0", {"uplink_power_dbm": np.nan}, "uplink_power_dbm must be .*finite"),
        ("MecRateCell-v0", {"weight": Uniform(1, 2)}, "weight must be numeric"),
        (
            "MecNetwork-v0",
            {"scenario": NETWORK.replace(sites=Sites([[0, 0], [0, 300], [300, 0]]))}
            | {"site_spacing": 400},
            "site_spacing would have no effect",
        ),
    ],
)
def test_refusals_name_the_cause(env_id, keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(env_id, **keywords)


def test_the_queues_task_bits_stay_its_own():
    env = gym.make("MecQueue-v0", task_bits=1e5, load=1e8)
    env.reset(seed=0)
    assert env.config.scenario is CELL and not (env.step([0] * 8)[4]["arrived"] % 1e5).any()


def test_the_uplinks_power_sets_the_energys_unless_that_is_given():
    assert gym.make("MecEnergyCell-v0", uplink_power_dbm=10).transmit_power == pytest.approx(0.01)
    with pytest.warns(UnitWarning, match="one quantity"):
        env = gym.make("MecEnergyCell-v0", uplink_power_dbm=10, transmit_power=0.5)
    assert env.transmit_power == 0.5
    with pytest.warns(UnitWarning, match="For 20 MHz, write 2e"):
        gym.make("MecRateCell-v0", bandwidth=20)


def test_a_running_env_takes_them_at_the_next_reset():
    wanted, env = seen(gym.make("MecRateCell-v0", bandwidth=5e6)), gym.make("MecRateCell-v0")
    assert env.bandwidth == 20e6
    env.bandwidth, env.weights = 5e6, "my own"
    assert seen(env) == seen(pickle.loads(pickle.dumps(env))) == wanted
    env.bandwidth = None
    assert seen(env) == seen(gym.make("MecRateCell-v0"))
    with pytest.raises(ValueError, match="speed would have no effect"):
        env.set_wrapper_attr("speed", 3)
    vector, team = make_vec_env("MecRateCell-v0", 1, seed=0), parallel_env()
    vector.set_attr("bandwidth", 5e6)
    team.bandwidth = 5e6
    team.reset(seed=0)
    assert vector.reset()[0].tolist() == team.state().tolist() == wanted[0]


def test_a_subclass_keeps_attributes_of_those_names():
    class Own(MecEnv):
        def __init__(self):
            super().__init__(objective="rate", scenario="cell")
            self.speed, self.weight = 1, 2

    env = Own()
    assert (env.speed, env.weight) == (1, 2) and seen(env) == seen(gym.make("MecRateCell-v0"))
    env.set_wrapper_attr("bandwidth", 5e6)
    assert seen(env) == seen(gym.make("MecRateCell-v0", bandwidth=5e6))


def test_an_axis_has_its_unit_and_its_column(cli):
    flags = "--set", "bandwidth=5MHz,10MHz", "--set", "Uplink-Power-dBm=10mW"
    rows = list(
        csv.DictReader(cli("benchmark", "all", *flags, *FLAGS, "--csv", "-").out.split("\n"))
    )
    assert [(float(row["bandwidth"]), float(row["uplink_power_dbm"])) for row in rows] == [
        (5e6, 10),
        (1e7, 10),
    ]
    radio = Radio(bandwidth=1e7, uplink_power_dbm=10)
    alone = mec_gym.evaluate("all", scenario=CELL.replace(radio=radio), **SHORT)
    assert float(rows[1]["objective"]) == alone.metrics["objective"].mean
    for name, values, label in [
        ("bandwidth", [5e6, 1e7], "bandwidth (MHz)"),
        ("uplink_power_dbm", [-5, 20], "uplink power (dBm)"),
    ]:
        results = mec_gym.benchmark("all", **{name: values}, **SHORT)
        assert results.plot().axes[0].get_xlabel() == label


def test_set_reaches_every_command(cli):
    narrow = "--set", "bandwidth=5MHz"
    cli("train", "--agent", "reinforce", "--steps", 100, "--out", "run", *narrow, *FLAGS)
    assert agents.load("run").settings.env_config().scenario.radio.bandwidth == 5e6
    assert json.loads(cli("evaluate", "run", "all", "--json", *FLAGS).out)["env_keywords"] == {
        "bandwidth": 5e6,
        "episode_length": 3,
    }
    cli("evaluate", "run", "all", "--scenario", "paper", *FLAGS)  # which has no bandwidth
    cli("export", "--out", "frames.npz", *narrow, *FLAGS)
    assert json.loads(str(np.load("frames.npz")["env_keywords"]))["bandwidth"] == 5e6
    both = "--set", "bandwidth=5MHz,10MHz"
    cli("sweep", "--agent", "reinforce", "--seeds", 0, "--steps", 100, "--jobs", 1, *both, *FLAGS)
    settings = json.loads(cli("benchmark", "sweep", "all", *both, "--json", *FLAGS).out)["settings"]
    runs = [each["results"][0]["policy"] for each in settings]
    assert [agents.load(run).settings.env_keywords["bandwidth"] for run in runs] == [5e6, 1e7]
    users = Path(__file__).parents[1] / "examples/users.csv"
    by_set, by_flag = ("--set", "deadline=50ms"), ("--deadline", "50ms")
    assert cli("solve", users, *by_set).out == cli("solve", users, *by_flag).out


def test_set_reaches_a_users_problem(cli, own_ids):
    Path("priced.py").write_text(
        "import mec_gym\nfrom mec_gym.problems import Keyword, Rate\n"
        "class Priced(Rate):\n"
        "    name, env_ids = 'priced', {'Priced-v0': {}}\n"
        "    keywords = (*Rate.keywords, Keyword('V', 1.0, 'A price.', 's'),"
        " Keyword('speed', 1, 'Gears.', kind=int))\n"
        "mec_gym.register_problem(Priced())\n"
    )
    flags = "--env", "priced:Priced-v0", "--set", "V=2ms,3ms", "--set", "speed=4", "--json"
    settings = json.loads(cli("benchmark", "all", *flags, *FLAGS).out)["settings"]
    found = [(each["env_keywords"]["V"], each["env_keywords"]["speed"]) for each in settings]
    assert found == [(0.002, 4), (0.003, 4)]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("evaluate --set bandwidth", "NAME=VALUE"),
        ("evaluate --set bandwidth=5MHz,10MHz", "one value of --set bandwidth"),
        ("train --set speed=1,5", "one value of speed"),
        ("benchmark --set bandwidth=5,10MHz", "Is it 5MHz,10MHz"),
        ("benchmark --set bandwidth=5kg", "unknown unit"),
        ("benchmark --set lag=1", "'lag'"),
        ("benchmark --set seed=1", "not for seed"),
        ("benchmark --suite rate --set weight=1", "leave out --set weight"),
        ("benchmark --num-users 3 --set num_users=4", "given twice"),
        ("train --set agent=droo", "Unknown keyword 'agent'"),
        ("sweep --set steps=1", "Unknown keyword 'steps'"),
        ("solve users.csv --set weight=1", "'weight'"),
        ("train --range uplink_power_dbm=-5:20", "log scale"),
    ],
)
def test_bad_uses_of_set(cli, words, message):
    assert message in " ".join(cli(*words.split(), code=1).err.split())


def labels_of(**axes):
    results = mec_gym.benchmark("all", **SHORT, **axes)
    return [results.setting_label(each) for each in results.outcomes], results


def test_scenarios_are_named_or_labelled_by_what_differs():
    narrow, light = CELL.replace(radio=Radio(bandwidth=5e6)), CELL.replace(weight=Uniform(1, 3))
    labels, results = labels_of(scenario={"urban": narrow, "rural": "cell"})
    assert labels == ["scenario = urban", "scenario = rural"]
    assert [row["scenario"] for row in results.rows()] == ["urban", "rural"]
    assert results[0]["offload_all"].score == mec_gym.evaluate("all", bandwidth=5e6, **SHORT).score
    assert labels_of(scenario=[narrow, CELL])[0] == ["bandwidth = 5 MHz", "scenario = cell"]
    assert labels_of(scenario=["cell", light])[0] == ["scenario = cell", "weight = Uniform(1,3)"]
    assert labels_of(scenario=[light, light.replace()])[0] == ["scenario #1", "scenario #2"]


def rent(frame, schedule):
    return schedule.sum(-1) * 1.0


def test_no_axis_has_a_blank_or_a_repeated_label():
    envs = [gym.make("MecRateCell-v0", num_users=users) for users in (3, 4)]
    assert labels_of(env_id=envs)[0] == ["K = 3", "K = 4"]
    assert labels_of(bandwidth=[None, 5e6])[0] == ["bandwidth = 20 MHz", "bandwidth = 5 MHz"]
    assert labels_of(weight=[None, 2])[0] == ["weight = None", "weight = 2"]
    labels, _ = labels_of(utility=[rent, lambda f, s: rent(f, s), lambda f, s: 2 * rent(f, s)])
    assert len(set(labels)) == 3 and all(labels) and "rent" in labels[0]
