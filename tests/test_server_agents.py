"""Training and pretrained policies under other server models."""

import json
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from own_problems import SHORT
from reference import wild_server

import mec_gym
from mec_gym import agents, allocate_energy, baselines
from mec_gym.agents import OutsideTrainingWarning
from mec_gym.agents.networks.slowdown import Slowdown
from mec_gym.model.sharing import ServerModel
from mec_gym.scenarios import Speeds

CURVE = Speeds([10, 6, 6, 6, 6, 2])
RATE, ENERGY = "MecRateCell-v0", "MecEnergyCell-v0"
MODELS = [{"sharing": "equal"}, {"sharing": CURVE}, {"sharing": "linear", "max_vms": 4}]


def train(out, env=RATE, agent="reinforce", steps=500, **keywords):
    settings = agents.new_settings(env, agent, 0, steps=steps, episode_length=10, **keywords)
    agents.train(settings, out, episodes=1, baselines=[])
    return agents.load(out)


def play(policy, env_id, **keywords):
    envs = gym.make_vec(env_id, 300, **keywords)
    observations, _ = envs.reset(seed=0)
    return envs.frame, policy(observations)


@given(st.integers(0, 2**32), st.sampled_from([0.01, 0.3]))
def test_the_networks_slowdown_is_the_envs(seed, degradation):
    rng, sizes = np.random.default_rng(seed), np.arange(1, 21)
    server = ServerModel.of(**wild_server(rng, 10))
    ours = Slowdown(server, torch.tensor([[degradation]], dtype=torch.float64))
    true = server.slowdown(degradation, sizes)
    found = ours.of(torch.tensor(sizes[None]).float())[0].numpy()
    assert found == pytest.approx(np.minimum(true, np.exp(40)), rel=1e-5)
    limit = rng.uniform(0, 3)
    uncapped = ServerModel(server.sharing).slowdown(degradation, np.arange(1, 3000))
    assert ours.most_vms(torch.tensor([[limit]])).item() == (np.log(uncapped) <= limit).sum()


@pytest.mark.filterwarnings("ignore:.*degradation from")
@pytest.mark.parametrize("keywords", [*MODELS, {"max_vms": 5}])
def test_a_pretrained_policy_warns(keywords):
    with pytest.warns(OutsideTrainingWarning, match="the paper's server model"):
        agents.pretrained(RATE, **keywords)
    with pytest.warns(OutsideTrainingWarning, match="the paper's server model"):
        mec_gym.evaluate("pretrained", RATE, **keywords, **SHORT)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("keywords", [*MODELS, {"sharing": Speeds([1, 1, 1, 0.2])}])
def test_pretrained_energy_schedules_stay_feasible_and_useful(keywords):
    frames, schedules = play(agents.pretrained(ENERGY, **keywords), ENERGY, **keywords)
    possible = allocate_energy(frames, baselines.optimal_energy(frames)).feasible
    assert possible.mean() > 0.5 and allocate_energy(frames, schedules).feasible[possible].all()
    result = mec_gym.evaluate("pretrained", ENERGY, **keywords, episodes=10, episode_length=20)
    assert result.score > 0.7


@pytest.mark.filterwarnings("ignore")
def test_users_who_save_the_least_are_removed_first():
    links = {"uplink_rate": 1e9, "downlink_rate": 1e9, "output_ratio": 0.1, "service_rate": 5e7}
    tasks = {"task_bits": 1e5, "cycles_per_bit": 100, "cpu_frequency": [1.5e9, 1e9, 2e9, 2e8]}
    env = gym.make(ENERGY, num_users=4)
    seen, _ = env.reset(options={"frame": mec_gym.Frame(**links, **tasks, degradation=0.01)})
    assert agents.pretrained(ENERGY)(seen).all()
    assert agents.pretrained(ENERGY, max_vms=3)(seen).tolist() == [1, 0, 1, 1]
    assert agents.pretrained(ENERGY, max_vms=1)(seen).tolist() == [0, 0, 0, 1]  # it must offload


@pytest.mark.slow
def test_a_run_keeps_its_curve_when_the_file_is_gone(cli, tmp_path):
    (tmp_path / "m.csv").write_text("vms,speed\n1,1\n2,0.5\n3,0.5\n")
    flags = ("--agent", "reinforce", "--steps", 500, "--episodes", 2, "--episode-length", 4)
    cli("train", *flags, "--sharing", "m.csv", "--max-vms", 5, "--out", "run")
    (tmp_path / "m.csv").unlink()
    stored = json.loads(cli("evaluate", "run", "--json", "--episodes", 2).out)
    assert (stored["sharing"], stored["max_vms"]) == ("Speeds([1.0, 0.5, 0.5])", 5)


@pytest.mark.slow
def test_a_sweep_over_the_models_is_matched_to_a_benchmarks_axis(cli):
    models = ("--sharing", "interference,equal,Speeds([1, 0.5]),Speeds([1, 0.4])")
    short = ("--env", RATE, "--degradation", 0.3, "--episodes", 2, "--episode-length", 4)
    cli(
        "sweep", "--agent", "reinforce", "--seeds", 0, "--steps", 200, *models, *short, "--out", "g"
    )
    result = json.loads(cli("benchmark", "g", *models, *short, "--json").out)
    assert len(result["settings"]) == 4
    for setting in result["settings"]:
        assert sum("reinforce" in each["policy"] for each in setting["results"]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("env_id", ["MecDelayCell-v0", "MecQueue-v0", "MecNetwork-v0"])
def test_each_problems_own_network_trains_under_a_capped_curve(tmp_path, env_id):
    agent = agents.pretrained(env_id).settings.agent
    keywords = {"sharing": CURVE, "max_vms": 3, "init_from": "pretrained"}
    policy = train(tmp_path / "run", env_id, agent, 100, **keywords)
    assert all(each.isfinite().all() for each in policy.network.parameters())


@pytest.mark.slow
def test_a_runs_graph_decides_as_its_network_does(tmp_path):
    keywords = {"sharing": CURVE, "max_vms": 4}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        policy = train(tmp_path / "run", ENERGY, init_from="pretrained", **keywords)
        frames, by_network = play(policy, ENERGY, **keywords)
        agents.export(tmp_path / "run")
        _, by_graph = play(agents.load(tmp_path / "run"), ENERGY, **keywords)
    assert (by_graph == by_network).all(axis=-1).mean() > 0.99
    possible = allocate_energy(frames, baselines.optimal_energy(frames)).feasible
    assert allocate_energy(frames, by_network).feasible[possible].all()
