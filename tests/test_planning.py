"""The learner for queues and networks: its features, its network, and that it learns."""

import json

import numpy as np
import pytest
import torch
from reference import brief

import mec_gym
from mec_gym import agents
from mec_gym.agents.networks.moves import Moves
from mec_gym.agents.networks.planning import MakeWayDistribution, PlanNetwork
from mec_gym.agents.networks.refinement import ChooseAgainDistribution, RefinementNetwork
from mec_gym.agents.networks.views import hosting, squash
from mec_gym.agents.runs.stored_settings import features_of
from mec_gym.agents.sweep import plan
from mec_gym.envs.registry import config_of
from mec_gym.envs.simulation import Simulation
from mec_gym.evaluation.evaluator import VALIDATION_SEED, Evaluator

QUEUE, NETWORK, TASKS = "MecQueue-v0", "MecNetwork-v0", "MecTasks-v0"
VIEWS = {QUEUE: "backlogs", NETWORK: "placements"}
SMALL = {"hidden": (16, 16, 16), "streams": 4, "tries": 4}


def random_actions(config, *shape, seed=0):
    shape = (*shape, config.num_users)
    drawn = np.random.default_rng(seed).integers(config.problem.choices(config), size=shape)
    return config.problem.checked_actions(config, drawn, "actions", shape)


def under_way(env_id, envs=6, **keywords):
    """A simulation after some random steps, a new network, and its view of the simulation."""
    config = config_of(env_id, **keywords)
    simulation = Simulation(config, envs)
    simulation.reset(range(envs))
    for step in range(5):
        simulation.step(random_actions(config, envs, seed=step))
    torch.manual_seed(0)
    network = PlanNetwork(features_of(config.problem), (16,) * 3, VIEWS[env_id], config.server)
    seen = torch.from_numpy(simulation.observations)
    return simulation, network, network.view(seen.unflatten(1, (config.num_users, -1)))


def logits(network, view):
    with torch.no_grad():
        return network.distribution(network.embed(view.outside()), view.inside()).logits


def test_the_gain_of_joining_or_leaving_is_the_one_that_the_program_gives():
    simulation, _, view = under_way(NETWORK, envs=40)
    frames = simulation.frames()
    hosted = frames.hosted > 0
    wanted = np.empty(hosted.shape)
    for user in range(frames.num_users):
        only = np.arange(frames.num_users) == user
        rates = [
            mec_gym.allocate_rate(frames, s).objective for s in (hosted | only, hosted & ~only)
        ]
        wanted[..., user] = (rates[0] - rates[1]) / 1e8
    wanted = squash(torch.from_numpy(wanted) * 8 / view.unit[:, None, None])
    # The view keeps who is idle as it is, so it is off where a change makes or ends an idle VM.
    assert ((view.inside()[..., 4] - wanted).abs() < 1e-3).float().mean() > 0.8


def test_a_queues_outcome_is_its_reward_less_drops_and_its_layers_hold_all_that_is_left():
    simulation, _, view = under_way(QUEUE, load=6e7, buffer_bits=6e5)
    tries = random_actions(simulation.config, 6, 3)
    preview, weight = simulation.preview(tries), simulation.frames().weight[:, None]
    drops = 10 * (weight * preview.details["dropped"].reshape(tries.shape)).sum(-1) / (8 * 6e5)
    assert drops.any()
    left = torch.from_numpy(view.carried(tries, preview)).float()
    outcome = view.outcome(None, left)
    np.testing.assert_allclose(outcome, preview.reward.reshape(6, 3) + drops, rtol=1e-4)
    held = view.basis(left).sum((1, 3, 4)) * view.unit[:, None]
    np.testing.assert_allclose(held, -outcome, rtol=1e-4)


@pytest.mark.parametrize("env_id", [QUEUE, NETWORK])
def test_the_order_of_users_and_servers_does_not_matter(env_id):
    simulation, network, view = under_way(env_id)
    users, servers = torch.randperm(8), torch.arange(view.servers).roll(1)
    seen = torch.from_numpy(simulation.observations).view(6, 8, view.servers, -1)
    shuffled = network.view(seen[:, users][:, :, servers])
    wanted = logits(network, view)[:, 1:][:, servers][..., users]
    assert wanted.std() > 1e-3
    np.testing.assert_allclose(logits(network, shuffled)[:, 1:], wanted, atol=1e-4)


def handovers():
    """Two servers. Users 0 and 1 are on the first, and user 2 has no VM."""
    torch.manual_seed(0)
    return torch.randn(1, 2, 3, 2) / 2, torch.tensor([[[1.0, 1, 0], [0, 0, 0]]])


@pytest.mark.parametrize("kind", [MakeWayDistribution, ChooseAgainDistribution])
def test_draws_come_as_often_as_their_log_probs_say(kind):
    chances = kind(*handovers())
    draws, counts = chances.sample(100_000).unique(dim=1, return_counts=True)
    assert (draws[..., 3:] == 1).any()
    np.testing.assert_allclose(counts / 100_000, chances.log_probs(draws)[0].exp(), atol=4e-3)


@pytest.mark.parametrize(
    ("first", "placed"), [([1, 1, 0], [1, 1, 0]), ([1, 1, 1], [0, 1, 1]), ([1, 2, 1], [1, 2, 1])]
)
def test_a_user_makes_way_only_if_its_server_has_gained_users(first, placed):
    wishes = torch.tensor([[1.0 if own == server else -1.0 for own in first] for server in (1, 2)])
    willing = torch.tensor([1.0, -1, 1]).expand(2, 3)
    chances = MakeWayDistribution(torch.stack([wishes, willing], -1)[None], handovers()[1])
    assert chances.actions(chances.best()).tolist() == [[placed]]


def drafted(envs, **keywords):
    """A simulation, a new `RefinementNetwork`, its prices, and the moves from the running VMs."""
    simulation, _, view = under_way(NETWORK, envs, **keywords)
    features, server = features_of(simulation.config.problem), simulation.config.server
    network = RefinementNetwork(features, (16,) * 3, server).requires_grad_(False)
    network.critic.weight *= 10
    prices, _ = network.run_critic(view, network.outside(view))
    return simulation, network, prices, Moves(view, prices, view.seen["hosted"])


def test_a_move_gains_what_the_env_and_the_critic_say():
    """With links so good that nobody is idle, the closed forms are exact."""
    simulation, _, prices, moves = drafted(
        20, bandwidth=1e11, uplink_power_dbm=100, downlink_power_dbm=100
    )
    hosts = (np.arange(1, 4) @ simulation.frames().hosted).astype(int)

    def gain(placements):
        both = np.stack([placements, hosts], 1)
        worths = simulation.rewards(both) + prices.values(torch.from_numpy(both)).numpy()
        return worths[:, 0] - worths[:, 1]

    trades, partners, envs = moves._swaps().numpy(), moves._partners().numpy(), np.arange(20)
    for server, user in np.ndindex(3, 8):
        moved, away = hosts.copy(), hosts[:, user] != server + 1
        moved[:, user] = server + 1
        joins = (moves._adds - moves._at_home)[:, server, user].numpy()
        np.testing.assert_allclose(joins[away], gain(moved)[away], atol=1e-4)
        partner = partners[:, server, user]
        possible = away & (hosts[:, user] > 0) & (hosts == server + 1).any(1)
        assert np.array_equal(trades[:, server, user] > -100, possible)
        assert (hosts[envs, partner] == server + 1)[possible].all()
        moved[envs, partner] = hosts[:, user]
        np.testing.assert_allclose(trades[possible, server, user], gain(moved)[possible], atol=1e-4)


def test_a_counterfactual_rollout_starts_one_move_from_the_current_placement():
    simulation, _, _, moves = drafted(20)
    changes = hosting(moves.sample(50), 3) - torch.tensor(simulation.frames().hosted)[:, :, None]
    started, stopped = ((changes == sign).sum((1, 3)) for sign in (1, -1))
    kinds = {*zip(started.flatten().tolist(), stopped.flatten().tolist(), strict=True)}
    assert kinds == {(1, 0), (0, 1), (1, 1), (1, 2)}


def test_the_pretrained_placement_follows_the_order_of_users_and_servers():
    simulation = under_way(NETWORK, 30)[0]
    policy, seen = agents.pretrained(NETWORK), simulation.observations.reshape(30, 8, 3, -1)
    users, renamed = np.random.default_rng(0).permutation(8), np.array([0, 2, 3, 1])
    assert np.array_equal(policy(seen[:, users][:, :, [2, 0, 1]]), renamed[policy(seen)][:, users])


EXTREMES = [
    (QUEUE, {"load": 0, "num_users": 1}),
    (QUEUE, {"load": 1e15, "task_bits": 1, "buffer_bits": 1}),
    (QUEUE, {"degradation": 1e3, "num_users": 60, "deadline": 1e-6}),
    (NETWORK, {"start_cost": 0, "degradation": 0, "num_servers": 1, "num_users": 1}),
    (NETWORK, {"start_cost": 1e18, "degradation": 1e3, "num_users": 60}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("env_id", "keywords"), EXTREMES)
def test_extreme_settings_train_to_finite_weights(env_id, keywords, tmp_path):
    settings = agents.new_settings(env_id, steps=64, tuning=SMALL, episode_length=3, **keywords)
    agents.train(settings, tmp_path / "run", episodes=1, baselines=[])
    assert all(each.isfinite().all() for each in agents.load(tmp_path / "run").network.parameters())


@pytest.mark.slow
def test_it_learns_to_pay_for_starts_that_no_single_slot_repays(tmp_path):
    keywords = {"num_users": 3, "num_servers": 2, "start_cost": 1e8, "episode_length": 40}
    tuning = {"hidden": (16,) * 3, "streams": 32, "learning_rate": 0.02}
    settings = agents.new_settings(NETWORK, steps=64 * 8 * 25, tuning=tuning, **keywords)
    agents.train(settings, tmp_path / "run", episodes=1, baselines=[])
    learned, myopic = (
        mec_gym.evaluate(policy, NETWORK, episodes=20, **keywords).metrics["score"].mean
        for policy in (agents.load(tmp_path / "run"), "myopic_network")
    )
    assert learned > max(0.7, 2 * myopic)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "ranges"),
    [
        (QUEUE, {"num_users": (2, 9), "load": (1e7, 3e7)}),
        (NETWORK, {"num_servers": (1, 4)}),
        (TASKS, {"num_users": (2, 9), "num_servers": (1, 3)}),
    ],
)
def test_a_run_over_ranges_resumes_to_the_same_weights(env_id, ranges, tmp_path):
    given = {"tuning": SMALL | {"rollout_steps": 2}, "ranges": ranges, "episode_length": 3}
    settings, left = agents.new_settings(env_id, steps=192, **given | brief(env_id)), [1]

    def stop():
        if not left:
            raise KeyboardInterrupt
        left.pop()

    agents.train(settings, tmp_path / "whole", episodes=1, baselines=[])
    with pytest.raises(KeyboardInterrupt):
        agents.train(settings, tmp_path / "broken", on_update=stop)
    agents.train(settings, tmp_path / "broken", resume=True, episodes=1, baselines=[])
    whole, broken = (tmp_path / name / "weights.safetensors" for name in ("whole", "broken"))
    assert whole.read_bytes() == broken.read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["set-ppo", "ppo"])
def test_the_learning_curve_of_a_large_network_is_against_a_tight_bound(agent, tmp_path):
    large = "MecNetworkLarge-v0"
    settings = agents.new_settings(large, agent, steps=1, tuning={"streams": 2}, episode_length=40)
    agents.train(settings, tmp_path / "run", episodes=1, baselines=[])
    (point,) = json.loads((tmp_path / "run" / "curve.json").read_text())["points"]
    patient = Evaluator(settings.env_config(), 4, VALIDATION_SEED, time_limit=None)
    wanted = patient.evaluate(agents.load(tmp_path / "run").as_policy(patient.config), timed=False)
    assert point["validation"] == pytest.approx(wanted.score)


@pytest.mark.parametrize("servers", [1, 3])
def test_the_mlp_places_users_as_its_sb3_model_does(servers):
    from mec_gym.agents.learners.ppo import Ppo
    from mec_gym.agents.networks import new_network

    settings = agents.new_settings(NETWORK, "ppo", tuning={"streams": 2}, num_servers=servers)
    learner, stored = Ppo(settings, settings.env_config()), new_network(settings)
    stored.load_state_dict(learner.network.state_dict())
    seen = under_way(NETWORK, num_servers=servers)[0].observations
    wanted = learner.trainable.predict(seen, deterministic=True)[0]
    assert len(np.unique(wanted)) == servers + 1
    np.testing.assert_array_equal(stored.act(torch.from_numpy(seen), None), wanted)


@pytest.mark.parametrize(
    ("env_id", "agent", "tuning", "message"),
    [
        (NETWORK, "reinforce", {}, "single frames"),
        (NETWORK, "droo", {}, "single frames"),
        (NETWORK, "set-ppo", {"tries": 0}, "sampled_actions of 2 or more"),
        (QUEUE, "set-ppo", {"tries": 1}, "mean of all"),
        (QUEUE, "set-ppo", {"samples": 4}, "does not use samples"),
        (QUEUE, "set-ppo", {"tries": 0, "optimizer": "muon"}, "does not use optimizer"),
        (QUEUE, "set-ppo", {"tries": 1000, "streams": 50_000}, "at most"),
    ],
)
def test_what_cannot_be_honoured_is_refused(env_id, agent, tuning, message):
    with pytest.raises(ValueError, match=message):
        agents.new_settings(env_id, agent, tuning=tuning)


def test_sampled_actions_and_tries_mean_the_same_and_are_stored_as_tries():
    new, old = (agents.new_settings(QUEUE, tuning={key: 4}) for key in ("Sampled-Actions", "tries"))
    assert new == old and new.model_dump()["tuning"]["tries"] == 4
    assert "sampled_actions" not in new.model_dump_json()
    new_runs, old_runs = (
        plan([QUEUE], ["set-ppo"], [None], [None], [0], tuning={key: [2, 4]})
        for key in ("sampled_actions", "tries")
    )
    assert [run.settings.tuning.tries for run in new_runs] == [2, 4]
    assert [(x.name, x.settings) for x in new_runs] == [(x.name, x.settings) for x in old_runs]


@pytest.mark.parametrize("command", ["train", "sweep"])
def test_giving_both_sampled_actions_and_tries_is_refused(cli, command):
    both = "--tune", "sampled_actions=4", "--tune", "tries=4"
    refused = cli(command, "--env", QUEUE, "--steps", 1, "--out", "out", *both, code=1)
    assert "both sampled_actions and tries" in refused.err


def test_messages_and_help_show_the_name_sampled_actions(cli):
    assert "sampled_actions  " in cli("train", "--help").out
    stored, asked = (agents.new_settings(QUEUE, tuning={"tries": count}) for count in (2, 4))
    assert stored.differences(asked) == ["sampled_actions is 2, not 4"]
    with pytest.raises(ValueError, match="Did you mean 'sampled_actions'"):
        agents.new_settings(QUEUE, tuning={"sampled_action": 4})
    with pytest.raises(ValueError, match=r"sampled_actions \(given as tries\) cannot be -1"):
        agents.new_settings(QUEUE, tuning={"tries": -1})
