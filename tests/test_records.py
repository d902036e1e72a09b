"""What runs, results and exports remember of where they came from."""

import csv
import json
import shutil
import subprocess
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from scipy.io import loadmat
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import mec_gym
from mec_gym import agents
from mec_gym.scenarios import CELL, NETWORK, Radio, Tracks, Uniform, load_scenario, scenario_to_json

pytestmark = pytest.mark.filterwarnings("ignore:.*Overriding environment")

LAB = """
import numpy as np
import mec_gym
from mec_gym.scenarios import CELL, Radio

def rent(frame, schedule):  # what a VM costs
    return mec_gym.allocate_rate(frame, schedule).objective - 1e6 * schedule.sum(-1)

def noisy(frame, schedule):
    return rent(frame, schedule) + np.random.default_rng().normal(size=len(schedule))

class Walls(Radio):
    def path_loss_db(self, metres):
        return super().path_loss_db(metres) + 3.0

class RushHour:
    def reset(self, rng, num_users):
        self.step = 0

    def sample(self, rng, num_users):
        self.step += 1
        rates = rng.uniform(1e7, 1e8, num_users) / (2 if self.step > 15 else 1)
        return mec_gym.Frame(uplink_rate=1e8, downlink_rate=rates, output_ratio=1, service_rate=1e7)

mec_gym.register("Rent-v0", utility=rent)
mec_gym.register("Noisy-v0", utility=noisy)
mec_gym.register("Narrow-v0", scenario=CELL.replace(radio=Radio(bandwidth=5e6)))
mec_gym.register("Walls-v0", scenario=CELL.replace(radio=Walls()))
mec_gym.register("Rush-v0", scenario=RushHour())
"""
SMALL = {"num_users": 4, "episode_length": 20}


class Stop(Exception):
    pass


def stop():
    raise Stop


def train(lab, env_id, out, seed=0, on_update=None, **keywords):
    """As a new process would, that imports the module `lab`."""
    mec_gym.problems.utility._named.clear()
    exec(lab, {"__name__": "lab"})
    settings = agents.new_settings(env_id, "reinforce", seed, steps=1, **SMALL, **keywords)
    agents.train(settings, out, resume=True, episodes=1, baselines=[], on_update=on_update)


@pytest.mark.slow
@pytest.mark.parametrize("finished", [False, True])
@pytest.mark.parametrize(
    ("env_id", "old", "new", "message"),
    [
        ("Rent-v0", "1e6 *", "1.01e6 *", "its utility has changed"),
        ("Narrow-v0", "5e6", "6e6", "its radio's bandwidth is 5000000.0, not 6000000.0"),
        ("Walls-v0", "3.0", "3.1", "its radio has changed.*uplink_rate and downlink_rate"),
        ("Rush-v0", "> 15", "> 16", "its sampler has changed, and gives another downlink_rate on"),
        ("Noisy-v0", "noisy)", "noisy, scenario='paper')", "scenario is cell, not paper"),
    ],
)
def test_an_edit_is_refused_and_a_comment_is_not(
    own_ids, tmp_path, env_id, old, new, message, finished
):
    if finished:
        train(LAB, env_id, tmp_path)
    else:
        with pytest.raises(Stop):
            train(LAB, env_id, tmp_path, on_update=stop)
    before = (tmp_path / "settings.json").read_bytes()
    with pytest.raises(ValueError, match=f"Cannot resume.*{message}"):
        train(LAB.replace(old, new), env_id, tmp_path)
    reworded = LAB.replace("what a VM costs", "rent").replace("rates", "speeds")
    train(reworded.replace("1e6 * schedule.sum(-1)", "(schedule / 1e-6).sum(-1)"), env_id, tmp_path)
    assert (tmp_path / "settings.json").read_bytes() == before


@pytest.mark.slow
def test_stored_settings_do_not_hide_an_edit(own_ids, tmp_path):
    train(LAB, "Rush-v0", tmp_path)
    exec(LAB.replace("1e7, 1e8", "2e7, 1e8"), {"__name__": "lab"})
    with pytest.raises(ValueError, match="sampler has changed"):
        agents.train(agents.load(tmp_path).settings, tmp_path, resume=True)


@pytest.mark.parametrize("noise", [1e-10, 1e-8, 1e-6, 1e-4, 1])
def test_a_random_reward_is_never_held_against_a_run(own_ids, noise):
    rng = np.random.default_rng(0)
    mec_gym.register("Dice-v0", utility=lambda frame, schedule: rng.normal(1, noise, len(schedule)))
    probes = agents.new_settings("Dice-v0").probes
    assert probes["utility's reward"] == [] and probes["problem's observation"] != []


def test_probing_leaves_the_global_generator_alone(own_ids):
    mec_gym.register("Dice-v0", utility=lambda frame, schedule: np.random.rand(len(schedule)))  # noqa: NPY002
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    assert agents.new_settings("Dice-v0").probes == agents.new_settings("Dice-v0").probes
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def test_a_scenario_file_is_judged_by_what_it_holds(tmp_path):
    path, runs = tmp_path / "my.toml", tmp_path / "runs"
    path.write_text("base = 'cell'\n[radio]\nbandwidth = 5e6")
    train("", "MecRateCell-v0", runs / "0", scenario=path)
    path.write_text("# narrow\nbase = 'cell'\nradio.bandwidth = '5 MHz'")
    for seed in (0, 1):
        train("", "MecRateCell-v0", runs / str(seed), seed, scenario=path)
    (pooled,) = mec_gym.benchmark([runs], episodes=2)[0].over_seeds()
    assert pooled == "reinforce"
    path.write_text("base = 'cell'\nradio.bandwidth = '6 MHz'")
    with pytest.raises(ValueError, match=r"radio's bandwidth is 5000000.0, not 6000000.0"):
        train("", "MecRateCell-v0", runs / "0", scenario=path)


@pytest.mark.slow
def test_runs_of_two_utilities_are_not_pooled_as_seeds(own_ids, tmp_path):
    for seed, price in enumerate(["1e6 *", "1e6 *", "2e6 *"]):
        train(LAB.replace("1e6 *", price), "Rent-v0", tmp_path / str(seed), seed)
    (names,) = mec_gym.benchmark([tmp_path], episodes=2)[0].seed_groups.values()
    assert [Path(name).name for name in names] == ["0", "1"]


def everyone(observation):
    return np.ones(4, int)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mec_gym.evaluation.scoring.ScoringNote")
def test_results_say_what_made_them(tmp_path):
    (tmp_path / "my.toml").write_text("base = 'cell'\nradio.bandwidth = '7 MHz'")
    mec_gym.benchmark(
        {"mine": everyone, "rule": "greedy"},
        scenario=tmp_path / "my.toml",
        wrap=lambda env: gym.wrappers.RecordEpisodeStatistics(
            gym.wrappers.DelayObservation(env, 2)
        ),
        episodes=2,
        **SMALL,
    ).save(tmp_path / "out")
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert results["version"] == mec_gym.__version__
    assert results["wrappers"] == {"mine": ["DelayObservation(delay=2)"], "rule": []}
    assert load_scenario(results["scenario"]).radio == Radio(bandwidth=7e6)
    rows = csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines())
    assert [(row["version"], row["wrappers"]) for row in rows] == [
        (mec_gym.__version__, "DelayObservation(delay=2)"),
        (mec_gym.__version__, ""),
    ]


def test_a_models_own_wrappers_are_recorded():
    env = VecNormalize(DummyVecEnv([lambda: gym.make("MecRateCell-v0", **SMALL)]))
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1).learn(8)
    assert mec_gym.evaluate(model, episodes=1, **SMALL).wrappers == ("VecNormalize",)


def test_long_data_and_own_classes_are_recorded_in_short():
    def recorded(env_id, scenario):
        return mec_gym.compare(
            ["random"], env_id, scenario=scenario, episodes=1, episode_length=1
        ).to_dict()["scenario"]

    times = np.arange(5000.0)
    one, other = (
        recorded(
            "MecNetwork-v0",
            NETWORK.replace(mobility=Tracks([times], [np.c_[times % 90, 0 * times + north]])),
        )
        for north in (500, 501)
    )
    assert len(json.dumps(one)) < 2000 and one["mobility"]["positions"]["numbers"] == 10_000
    assert one["mobility"]["positions"] != other["mobility"]["positions"]

    class Even:
        def __init__(self):
            self.rate, self.cache = 3e7, {}

        def sample(self, rng, num_users):
            rates = np.full(num_users, self.rate)
            return mec_gym.Frame(
                uplink_rate=rates, downlink_rate=1e7, output_ratio=1, service_rate=1e7
            )

    assert recorded("MecRate-v0", Even()) == {
        "kind": f"{__name__}:{Even.__qualname__}",
        "rate": 3e7,
    }


def about_export(path):
    if path.suffix == ".csv":
        return json.loads(path.with_name("a.csv.json").read_text())
    return np.load(path) if path.suffix == ".npz" else loadmat(path, squeeze_me=True)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".csv"])
@pytest.mark.parametrize(
    "way", ["keywords", "file", "object", "env", "MecDelayRatio-v0", "MecNetwork-v0", "tasks"]
)
def test_an_export_can_be_replayed(tmp_path, way, suffix):
    narrow, path = CELL.replace(radio=Radio(bandwidth=5e6)), tmp_path / f"a{suffix}"
    (tmp_path / "my.toml").write_text("base = 'cell'\nradio.bandwidth = 5e6")
    env_id, keywords = {
        "keywords": ("MecRate-v0", {"scenario": "cell", "degradation": np.float64(0.3)}),
        "file": ("MecRate-v0", {"scenario": tmp_path / "my.toml"}),
        "object": ("MecRate-v0", {"scenario": narrow}),
        "env": (gym.make("MecEnergyCell-v0", scenario=scenario_to_json(narrow), deadline=0.05), {}),
        "tasks": (
            "MecTasks-v0",
            {"slot": 0.5, "task_bits": Uniform(1e6, 2e6), "server_speed": np.arange(1, 6)},
        ),
    }.get(way, (way, {}))
    arrays = mec_gym.export(
        path, env_id, episodes=3, seed=7, num_users=4, episode_length=3, **keywords
    )
    (tmp_path / "my.toml").unlink()
    data = about_export(path)
    assert str(data["version"]) == mec_gym.__version__ and len(data["env_seeds"]) == 3
    env = gym.make(str(data["env"]), **json.loads(str(data["env_keywords"])))
    for episode, seed in enumerate(data["env_seeds"]):
        observation, _ = env.reset(seed=int(seed))
        for step, action in enumerate(arrays.get("plan", arrays.get("optimal_schedule"))[episode]):
            assert (observation == arrays["observation"][episode, step]).all()
            observation, *_, truncated, _ = env.step(action)
        assert truncated


def test_an_export_says_what_it_cannot_hold_and_keeps_other_files(tmp_path):
    class Walls(Radio):
        pass

    with pytest.warns(UserWarning, match="env_keywords cannot store your Scenario"):
        mec_gym.export(tmp_path / "a.npz", scenario=CELL.replace(radio=Walls()), episodes=1)
    (tmp_path / "a.csv.json").write_text("mine")
    with pytest.raises(FileExistsError, match=r"a\.csv\.json"), warnings.catch_warnings():
        mec_gym.export(tmp_path / "a.csv", episodes=1)


@pytest.mark.skipif(not shutil.which("octave"), reason="Octave is not installed")
def test_the_documented_matlab_lines_give_a_row_per_user(tmp_path):
    page = (Path(__file__).parents[1] / "docs/export.md").read_text(encoding="utf-8")
    single, network = (part.partition("```")[0] for part in page.split("```matlab\n")[1:])
    for code, env_id, name, shape in (
        (single, "MecEnergyCell-v0", "frames.mat", (4, -1)),
        (network, "MecNetwork-v0", "network.mat", (4, 3, -1)),
    ):
        arrays = mec_gym.export(tmp_path / name, env_id, episodes=2, num_users=4, episode_length=3)
        script = f"{code}\nsave('-v7', 'seen.mat', 'seen')"
        subprocess.run(["octave", "--no-gui", "--eval", script], cwd=tmp_path, check=True)
        expected = arrays["observation"][0, 0].reshape(shape)
        assert np.array_equal(loadmat(tmp_path / "seen.mat")["seen"], expected)
