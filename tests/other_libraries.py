"""TorchRL, Minari and the recipes of the docs. `make test-clients` runs this file, by name."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import minari
import numpy as np
import pytest
import torch
from reference import brief
from test_docs import ROOT, run_page
from torchrl.envs import GymEnv, GymWrapper, check_env_specs

import mec_gym
from mec_gym import wrappers
from mec_gym.scenarios import CELL, NETWORK, load_scenario


def crowding(frame, schedule):
    return (frame.weight * schedule).sum(-1) - 0.1 * schedule.sum(-1) ** 2


mec_gym.register("Crowding-v0", base="MecRateCell-v0", utility=crowding)
IDS, LENGTH = [*mec_gym.ENV_IDS, "Crowding-v0"], 4
pytestmark = pytest.mark.filterwarnings(
    "ignore:No schedule can meet", "ignore:`.*` is set to None", "ignore:.*eval_env"
)


@pytest.fixture(autouse=True)
def own_data_sets(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path / "minari"))


def assert_replays(rollout, env, seed, resets=1):
    """One env's rollout, over several episodes, is what the plain env gives for its actions."""
    observation = env.reset(seed=seed)[0]
    for step in rollout:
        assert np.array_equal(step["observation"], observation)
        action, after = step["action"].numpy(), step["next"]
        action = action.argmax(-1) if action.ndim == 2 else action
        observation, reward, _, truncated, info = env.step(action)
        assert np.array_equal(after["observation"], observation)
        assert (after["truncated"].item(), after["terminated"].item()) == (truncated, False)
        assert after["reward"].item() == pytest.approx(reward, rel=1e-6)
        for name in info.keys() & set(after.keys()):
            np.testing.assert_allclose(after[name].numpy(), info[name], rtol=1e-6, err_msg=name)
        for _ in range(resets * truncated):
            observation = env.reset()[0]


@pytest.mark.parametrize("env_id", IDS)
def test_torchrl_takes_one_env(env_id):
    env = GymEnv(env_id, episode_length=LENGTH, **brief(env_id))
    check_env_specs(env)
    rollout = env.rollout(
        10, break_when_any_done=False, auto_reset=False, tensordict=env.reset(seed=5)
    )
    assert_replays(rollout, gym.make(env_id, episode_length=LENGTH, **brief(env_id)), 5)


@pytest.mark.parametrize("env_id", IDS)
def test_torchrl_takes_the_vector_env(env_id):
    env = GymWrapper(
        gym.make_vec(env_id, 3, autoreset_mode="SameStep", episode_length=LENGTH, **brief(env_id))
    )
    check_env_specs(env)
    rollout = env.rollout(
        10, break_when_any_done=False, auto_reset=False, tensordict=env.reset(seed=5)
    )
    assert "objective" in rollout["next"].keys()  # noqa: SIM118
    for index in range(3):  # after the automatic reset TorchRL makes one of its own
        assert_replays(
            rollout[index], gym.make(env_id, episode_length=LENGTH, **brief(env_id)), 5 + index, 2
        )


def test_torchrl_takes_servers_by_number():
    env = GymEnv("MecNetwork-v0", categorical_action_encoding=True)
    assert env.rollout(3)["action"].shape == torch.Size([3, 8])


def recorded(env):
    collector = minari.DataCollector(env, record_infos=True)
    for seed in range(2):
        collector.reset(seed=seed)
        for _ in range(LENGTH):
            collector.step(collector.action_space.sample())
    collector.create_dataset("mec/tried-v0")
    return minari.load_dataset("mec/tried-v0")


def assert_recovers(dataset):
    env = dataset.recover_environment()
    assert len(dataset) == 2
    for seed, episode in enumerate(dataset):
        assert np.array_equal(env.reset(seed=seed)[0], episode.observations[0])
        for step, action in enumerate(episode.actions):
            observation, reward, _, truncated, info = env.step(action)
            assert np.array_equal(observation, episode.observations[step + 1])
            assert (reward, truncated) == (episode.rewards[step], episode.truncations[step])
            assert info.keys() == episode.infos.keys()
            for name, value in info.items():
                assert np.array_equal(episode.infos[name][step + 1], value), name


@pytest.mark.parametrize("env_id", IDS)
def test_minari_records_and_recovers(env_id):
    assert_recovers(recorded(gym.make(env_id, episode_length=LENGTH, **brief(env_id))))


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        ("MecRate-v0", {"scenario": ROOT / "examples/factory.toml"}),
        ("MecNetwork-v0", {"scenario": ROOT / "examples/town/town.toml"}),
        ("MecNetwork-v0", {"scenario": load_scenario(ROOT / "examples/town/town.toml")}),
        ("MecNetworkLarge-v0", {"scenario": NETWORK.replace(speed=3.0)}),
        (
            "MecQueue-v0",
            {"scenario": CELL.replace(weight=np.arange(1, 9)), "load": np.float32(1e6)},
        ),
        ("MecEnergy-v0", {"utility": crowding, "num_users": np.int64(3)}),
        ("MecRate-v0", {"utility": lambda frame, schedule: schedule.sum(-1) % 3}),
    ],
)
def test_minari_stores_any_keyword(env_id, keywords):
    assert_recovers(recorded(gym.make(env_id, episode_length=LENGTH, **keywords)))


@pytest.mark.parametrize("env_id", ["MecEnergy-v0", "MecQueue-v0", "Crowding-v0"])
def test_minari_records_through_our_wrappers(env_id):
    env = wrappers.OptimumInfo(gym.make(env_id, num_users=4, max_episode_steps=LENGTH))
    assert_recovers(recorded(wrappers.PerUserObservation(wrappers.DiscreteActions(env))))


def test_a_data_set_opens_in_a_fresh_process():
    recorded(gym.make("MecRate-v0", episode_length=LENGTH, scenario=CELL.replace(weight=2)))
    check = (
        "import minari; data = minari.load_dataset('mec/tried-v0');"
        "assert (data.recover_environment().reset(seed=0)[0] == data[0].observations[0]).all()"
    )
    subprocess.run([sys.executable, "-c", check], check=True)


def test_the_recipes(cli, own_ids, monkeypatch):
    run_page(cli, ROOT / "docs/other-libraries.md", clients=True)
    # What CleanRL's ppo.py does with the recipe's id.
    monkeypatch.syspath_prepend(Path.cwd())
    env_id = "my_envs:MecDiscrete-v0"
    envs = gym.vector.SyncVectorEnv(
        [lambda: gym.wrappers.RecordEpisodeStatistics(gym.make(env_id))]
    )
    assert envs.single_action_space == gym.spaces.Discrete(64)
    everyone = mec_gym.evaluate(lambda seen: torch.tensor(63), gym.make(env_id), episodes=2)
    assert everyone.score == mec_gym.evaluate("offload_all", num_users=6, episodes=2).score


@pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL is tested using")
def test_the_mappo_recipe_trains_and_is_scored(capsys):
    recipe = runpy.run_path(str(ROOT / "examples/mappo.py"))
    recipe["main"](minutes=0.02, episodes=2)
    out, err = capsys.readouterr()
    assert "mean reward" in err and "hysteresis" in out
    assert re.search(r"mappo +-?\d+\.\d+ ", out)
