import json
import shutil
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mec_gym
from mec_gym import agents, baselines
from mec_gym.agents import training
from mec_gym.agents.learners.droo import quantise
from mec_gym.agents.networks import new_network

WEIGHTS = "weights.safetensors"


def train(
    out, env="MecRateCell-v0", agent="reinforce", seed=0, steps=1000, resume=False, **keywords
):
    settings = agents.new_settings(env, agent, seed, steps, episode_length=20, **keywords)
    return agents.train(settings, out, episodes=20, baselines=["offload_all"], resume=resume)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("agent", "env", "steps", "least"),
    [
        ("set-ppo", "MecRateCell-v0", 300_000, 0.96),
        ("set-ppo", "MecEnergyCell-v0", 300_000, 0.85),
        ("ppo", "MecRateCell-v0", 500_000, 0.9),
        ("reinforce", "MecRateCell-v0", 60_000, 0.98),
        ("reinforce", "MecEnergyCell-v0", 60_000, 0.9),
        ("droo", "MecRateCell-v0", 15_000, 0.9),
    ],
)
def test_agents_learn(tmp_path, agent, env, steps, least):
    comparison = train(tmp_path, env, agent, steps=steps)
    assert comparison[agent].score > least > comparison["offload_all"].score
    if agent == "droo":
        assert comparison["droo (best of candidates)"].score > comparison[agent].score


@pytest.mark.slow
def test_set_ppo_learns_the_queue(tmp_path):
    comparison = train(tmp_path, "MecQueue-v0", "set-ppo", steps=100_000)
    assert comparison["set-ppo"].difference_from(comparison["offload_all"])["cost"].high < 0


def test_a_run_folder(trained):
    run = trained("set-ppo")
    names = {"settings.json", WEIGHTS, "curve.json", "scores.json", "tensorboard"}
    assert {path.name for path in run.iterdir()} == names
    settings = json.loads((run / "settings.json").read_text())
    assert (settings["format_version"], settings["seed"]) == (3, 0)
    assert settings["versions"]["gymnasium"] == gym.__version__
    tags = EventAccumulator(str(run / "tensorboard")).Reload().Tags()["scalars"]
    assert {"train/reward", "validation/share_of_optimum"} <= set(tags)
    stored = json.loads((run / "scores.json").read_text())["results"][0]["score"]
    assert mec_gym.evaluate(agents.load(run), episodes=2, episode_length=20).score == stored


@pytest.mark.slow
@pytest.mark.parametrize("agent", agents.AGENTS)
def test_a_resumed_run_ends_with_the_weights_of_an_unbroken_one(tmp_path, monkeypatch, agent):
    options = {"env": "MecEnergy-v0", "agent": agent, "steps": 40_000 if "ppo" in agent else 700}
    train(tmp_path / "whole", **options)
    write = training.RunFolder.write_tensors

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training.RunFolder, "write_tensors", write_and_stop)
        train(tmp_path / "broken", **options)
    with pytest.raises(ValueError, match="--resume"):
        agents.load(tmp_path / "broken")
    with pytest.raises(ValueError, match="seed is 0, not 1"):
        train(tmp_path / "broken", seed=1, resume=True, **options)
    train(tmp_path / "broken", resume=True, **options)
    train(tmp_path / "other", seed=1, **options)
    whole, broken, other = (
        (tmp_path / name / WEIGHTS).read_bytes() for name in ("whole", "broken", "other")
    )
    assert whole == broken != other


@pytest.mark.parametrize("changed", ["mine.toml", "drive.csv"])
def test_a_run_is_not_resumed_on_a_changed_scenario(tmp_path, changed):
    (tmp_path / "mine.toml").write_text("trace.files = 'drive.csv'\nweight = 1")
    (tmp_path / "drive.csv").write_text("uplink_rate,downlink_rate\n1e8,100000000")
    options = {"steps": 1, "scenario": tmp_path / "mine.toml", "resume": True}
    train(tmp_path / "run", **options)
    train(tmp_path / "run", num_users=10, **options)
    (tmp_path / changed).write_text((tmp_path / changed).read_text() + "0")
    with pytest.raises(ValueError, match="scenario_sha256"):
        train(tmp_path / "run", **options)


@pytest.mark.parametrize("name", ["plain", "residual"])
def test_the_set_networks_are_equivariant(name):
    torch.manual_seed(0)
    network = new_network(agents.new_settings(agent="reinforce", tuning={"network": name}))
    users, order = torch.randn(3, 7, 5), torch.tensor([3, 0, 6, 1, 5, 2, 4])
    users[..., 3:] = users[:, :1, 3:]  # d and T are a frame's
    logits = network(users.flatten(1))
    torch.testing.assert_close(network(users[:, order].flatten(1)), logits[:, order])
    users[:, 1:, :3] += 1
    assert (network(users.flatten(1))[:, 0] != logits[:, 0]).all()  # a user sees the others


@pytest.mark.parametrize("num_users", [1, 3, 50])
def test_a_saved_set_policy_runs_at_any_size_and_obeys_the_masks(trained, num_users):
    policy = agents.load(trained("set-ppo", "MecEnergy-v0"))
    env = gym.make("MecEnergy-v0", num_users=num_users, deadline=0.015)
    forced = 0
    for seed in range(40):
        # A network that wants nobody, or everybody, would break the masks.
        torch.nn.init.constant_(policy.network.head.bias, (-100, 100)[seed % 2])
        observation, _ = env.reset(seed=seed)
        action = policy(observation)
        assert action in env.action_space
        assert env.action_masks()[2 * np.arange(num_users) + action].all()
        assert np.array_equal(policy(observation.reshape(num_users, -1)).ravel(), action)
        forced += (action != seed % 2).sum()
    assert forced


def test_order_preserving_quantisation():
    logits = torch.tensor([[0.2, 0.4, 0.7, 0.9]]).logit()
    assert quantise(logits, 4).int().tolist() == [
        [[0, 0, 1, 1], [0, 1, 1, 1], [0, 0, 0, 1], [1, 1, 1, 1]]
    ]


def baseline_calls(function, *arguments):
    """A function of each file in baselines/ that a call reaches, however it imported them."""
    files, home = {}, Path(baselines.__file__).resolve().parent

    def note(frame, event, _):
        files.setdefault(frame.f_code.co_filename, frame.f_code.co_name)

    sys.setprofile(note)
    try:
        function(*arguments)
    finally:
        sys.setprofile(None)
    return {name for file, name in files.items() if Path(file).resolve().is_relative_to(home)}


@pytest.mark.slow
@pytest.mark.parametrize("agent", agents.AGENTS)
def test_no_oracle_shapes_the_weights(tmp_path, monkeypatch, trained, agent):
    """The learning curve is the one use of an optimum, and other values in it change nothing."""
    expected, learn, reached = (trained(agent) / WEIGHTS).read_bytes(), training._learn, []
    assert baseline_calls(lambda: mec_gym.evaluate(agents.load(trained(agent)), episodes=1))
    monkeypatch.setattr(training, "_validator", lambda *_: lambda: (-1.0, 0))
    monkeypatch.setattr(training, "_learn", lambda *a: reached.append(baseline_calls(learn, *a)))
    train(tmp_path, agent=agent)
    assert reached == [set()]
    assert json.loads((tmp_path / "curve.json").read_text())["points"][-1]["validation"] == -1
    assert (tmp_path / WEIGHTS).read_bytes() == expected


def test_runs_that_do_not_fit_say_so(trained):
    mlp = agents.load(trained("ppo"))
    with pytest.raises(ValueError, match="MLP for 10 users"):
        mec_gym.evaluate(mlp, num_users=5)
    with pytest.raises(ValueError, match="MLP for 10 users"):
        mlp(np.zeros(25))
    with pytest.raises(ValueError, match="rate objective"):
        mec_gym.evaluate(mlp, "MecEnergy-v0")


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (WEIGHTS, lambda data: data[:-100], "damaged"),
        (WEIGHTS, lambda data: data[:-1] + bytes([data[-1] ^ 1]), "damaged.*checksum"),
        (WEIGHTS, lambda data: b"", "damaged"),
        ("settings.json", lambda data: data[:50], "damaged"),
        ("settings.json", lambda data: b"[]", "damaged"),
        ("settings.json", lambda data: data.replace(b'"reinforce"', b"3"), "damaged.*agent"),
        ("settings.json", lambda data: data.replace(b'"reinforce"', b'"ppo"'), "damaged.*fit"),
        (
            "settings.json",
            lambda data: data.replace(b'version": 3', b'version": 4'),
            "newer format 4",
        ),
    ],
)
def test_damaged_runs_say_so(tmp_path, trained, name, change, message):
    run = shutil.copytree(trained(), tmp_path / "run")
    (run / name).write_bytes(change((run / name).read_bytes()))
    with pytest.raises(ValueError, match=message):
        agents.load(run)


def test_a_stored_run_of_format_1_keeps_its_score():
    run = Path(__file__).parent / "data" / "run-format-1"
    stored = json.loads((run / "scores.json").read_text())
    result = mec_gym.evaluate(agents.load(run), stored["env"], episodes=stored["episodes"])
    assert result.score == pytest.approx(stored["results"][0]["score"], abs=1e-4)
