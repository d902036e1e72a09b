"""The learner for tasks: its forecast, its counterfactuals, its network, and that it learns."""

import copy
import re
import runpy
import warnings
from pathlib import Path
from typing import ClassVar

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_tasks import at_random, episode, play, wild_env

import mec_gym
from mec_gym import agents
from mec_gym.agents.learners.counterfactuals import Counterfactuals, TaskCounterfactuals
from mec_gym.agents.networks import new_network
from mec_gym.agents.networks.task_network import TaskDistribution
from mec_gym.agents.networks.task_view import Forecast, TaskView, arrived
from mec_gym.agents.runs.stored_settings import features_of
from mec_gym.agents.saved_policy import SavedPolicy
from mec_gym.agents.training import new_learner
from mec_gym.envs.registry import config_of
from mec_gym.envs.simulation import Simulation
from mec_gym.model.sharing import ServerModel
from mec_gym.problems import Tasks

ID, CROWDED = "MecTasks-v0", "MecTasksCrowded-v0"
OUTSIDE = agents.OutsideTrainingWarning


def shaped(observation, config):
    return torch.as_tensor(observation).view(-1, *config.problem.observation_shape(config))


def trained(env_id=ID, updates=12, tuning=None, **keywords):
    """A policy after a few updates at a high learning rate."""
    tuning = {"learning_rate": 0.01, "streams": 6} | (tuning or {})
    run = agents.new_settings(env_id, tuning=tuning, **keywords)
    learner = new_learner(run, run.env_config())
    learner.restart(range(6))
    logs = [learner.update(update / updates) for update in range(updates)]
    assert np.isfinite([list(each.values()) for each in logs]).all()
    return SavedPolicy(learner.network, run, "trained")


# The forecast


def one_task_each(env_id, seed):
    """An env just before the last task's slot. No user has two, and none will be dropped."""
    rng = np.random.default_rng(seed)
    env = gym.make(env_id, num_users=14, num_servers=2, task_deadline=6, episode_length=70)
    bits, slots = np.zeros((70, 14)), [4, *rng.integers(4, size=13)]
    bits[slots, np.arange(14)] = rng.uniform(1e6, 5e6, 14)
    env.reset(seed=0, options={"arrivals": bits})
    for _ in range(4):
        observation = env.step(rng.integers(1, 3, 14))[0]
    return env, shaped(observation, env.config)


def played_out(env, server):
    """The VMs of each later slot, and each user's cost in slots, if user 0 picks this server."""
    env, vms, costs = copy.deepcopy(env), [], 0
    for _ in range(60):
        vms.append(env.frame.vm_running.sum(1))
        costs = costs + env.step(server * np.eye(14, dtype=int)[0])[4]["cost"] / 0.1
    return np.transpose(vms), costs


@pytest.mark.parametrize("env_id", [ID, CROWDED])
@pytest.mark.parametrize("seed", range(4))
def test_the_forecast_has_the_vms_that_the_env_then_runs(env_id, seed):
    env, seen = one_task_each(env_id, seed)
    view = TaskView(seen, features_of(env.config.problem), ServerModel("equal"))  # serves both
    forecast, uploaded = Forecast(view), arrived(view.upload[:, :1])
    assert forecast._vms[0, :, :6, 0].tolist() == played_out(env, 0)[0][:, :6].tolist()
    forecast.add(view.work[:, :1] * torch.tensor([0, 1]), uploaded)
    for _ in range(12):
        forecast._iterate()
    assert forecast._vms[0, :, :, 0].tolist() == played_out(env, 2)[0][:, :12].tolist()


def test_the_forecast_tells_a_tasks_delay_and_how_many_others_it_delays():
    told, true = [], []
    for seed in range(15):
        env, seen = one_task_each(ID, seed)
        view = TaskView(seen, features_of(env.config.problem), env.config.server)
        inputs = Forecast(view).inputs(
            view.work[:, :1], arrived(view.upload[:, :1]), torch.zeros(1, 1, 2)
        )
        alone = played_out(env, 0)[1]
        for server in (1, 2):
            slots, delays = inputs[0, 0, server - 1, 1:3].sinh().round().tolist()
            costs = played_out(env, server)[1]
            told.append((slots + view.upload[0, 0].item(), delays))
            true.append((round(costs[0]), round((costs - alone)[1:].sum())))
    # It does not follow delays that cause further delays.
    assert (np.array(told) <= true).all() and np.mean(np.array(told) == true) > 0.9
    assert np.array(told)[:, 1].any()


def test_two_tasks_of_a_user_reach_the_forecast_in_their_own_slots():
    env = gym.make(ID, num_users=2, num_servers=1, episode_length=20)
    bits = np.zeros((20, 2))
    bits[0, 0], bits[1, 0], bits[2, 1] = 5e6, 4e6, 2.8e6  # uploads of 4, 3 and 2 slots
    env.reset(seed=0, options={"arrivals": bits})
    seen = shaped([env.step([1, 0])[0] for _ in range(2)][-1], env.config)
    work, waits = TaskView(seen, features_of(Tasks()), env.config.server).known_tasks()
    np.testing.assert_allclose(work[0, 0] * 4.18e9 / 297, [4e6, 0, 5e6, 0], atol=20)
    assert waits[0, 0, ::2].tolist() == [5, 2]


# The counterfactuals


def followed(kind, seed, **tuning):
    """Counterfactuals of slot 6 in an episode of random actions, and the plain simulator's tasks.

    Those are listed for the played episode, and then for each changed choice.
    """
    env = wild_env(np.random.default_rng(seed), (4,), arrival_slots=12, arrival_probability=0.7)
    frames, actions, *_ = episode(env, at_random(seed), seed)
    simulation = Simulation(config := env.unwrapped.config, 1)
    simulation.reset([seed])
    has_task = frames[6].task_bits[0] > 0
    others = (actions[6] + has_task) % config.choices
    tries = np.stack([actions[6], others], 1)[None]
    for slot, action in enumerate(actions):
        if slot == 6:
            counterfactuals = kind(simulation, tries, agents.new_settings(ID, tuning=tuning).tuning)
        block, rows, _ = simulation.judge_inputs()
        step = simulation.step(action[None])
        if slot >= 6:
            counterfactuals.follow(block, rows, action[None], step)
    changed = {}
    for user in np.flatnonzero(has_task):
        other = np.array(actions)
        other[6, user] = others[user]
        changed[user] = play(frames, other)
    return counterfactuals, frames[0], play(frames, actions), changed, tries[0]


def scaled(gains):
    return gains / np.sqrt(np.sum(np.square(gains)) + 1e-12)


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_a_counterfactual_gains_what_the_plain_simulator_saves(seed):
    counterfactuals, frame, played, changed, _ = followed(Counterfactuals, seed, gae_lambda=1)
    gains = np.zeros(4)
    for user, tasks in changed.items():
        gains[user] = round(
            sum(x.cost(frame) - y.cost(frame) for x, y in zip(played, tasks, strict=True)), 9
        )
    advantages = counterfactuals.results(None, None)[0][0].numpy()
    if gains.any():
        np.testing.assert_allclose(scaled(advantages[:, 1]), scaled(gains), atol=1e-4)
    assert np.array_equal(advantages[:, 0], -advantages[:, 1])


@pytest.mark.parametrize("seed", range(10))
def test_a_gain_adds_up_the_task_the_critic_and_the_other_users(seed, monkeypatch):
    monkeypatch.setattr("mec_gym.agents.learners.counterfactuals._REMOVAL_WEIGHT", 0)
    counterfactuals, frame, played, changed, tries = followed(
        TaskCounterfactuals, seed, gae_lambda=1
    )
    unit = frame.slot[0] * counterfactuals._deadline / 10
    gains, others, costs = np.zeros((3, 4))
    for user, tasks in changed.items():
        for task, other in zip(played, tasks, strict=True):
            if task.user != user:
                others[user] += task.cost(frame) - other.cost(frame)
            elif task.arrival == 6:
                costs[user], gains[user] = task.cost(frame), task.cost(frame) - other.cost(frame)

    def dislikes_a_busy_uplink(contexts, waits):
        return -3 * waits[..., 1]

    advantages, data = counterfactuals.results(dislikes_a_busy_uplink, torch.ones(1, 4, 2))
    waits = counterfactuals._played_waits[0, :, 1].numpy()
    other_waits = waits.copy()
    other_waits[counterfactuals._users] = counterfactuals._waits[:, 1]
    removed = np.subtract(*(tries > 0).T, dtype=int)
    assert ((waits - other_waits) * removed >= 0).all()
    assert (waits == other_waits)[removed == 0].all()
    wanted = (gains + others) / unit + 3 * (waits - other_waits)
    if abs(wanted).max() > 1e-6:
        np.testing.assert_allclose(scaled(advantages[0, :, 1].numpy()), scaled(wanted), atol=1e-4)
    external_cost = others @ removed / max(abs(removed).sum(), 1)
    targets = -3 * waits - (costs + external_cost / 2 * (tries[:, 0] > 0)) / unit
    np.testing.assert_allclose(data.targets[0], targets, 1e-4, 1e-4)


def test_the_other_users_gains_by_hand():
    """Users 0 and 1 share a slow server. Each would end a slot sooner without the other."""
    config = config_of(ID, num_users=3, num_servers=2, server_frequency=1e10, episode_length=20)
    bits = np.zeros((20, 3))
    bits[0] = 2.5e6  # 2 slots of upload, and then 1 slot alone or 2 together
    simulation = Simulation(config, 1)
    simulation.reset([0], (None, config.problem.fields_from_options(config, 1, {"arrivals": bits})))
    tries = np.array([[[1, 0], [1, 1], [0, 1]]])  # user 0 would leave, and user 2 would join
    tuning = agents.new_settings(ID, tuning={"gae_lambda": 0.9}).tuning
    counterfactuals = TaskCounterfactuals(simulation, tries, tuning)
    for _ in range(10):
        block, rows, _ = simulation.judge_inputs()
        counterfactuals.follow(block, rows, tries[..., 0], simulation.step(tries[..., 0]))

    # User 1 would save slot 3. Users 0 and 1 would both need slot 4 as well.
    saved, lost = 0.1 * 0.81**3, 0.2 * 0.81**4
    removal, addition = 1 + 0.7 / 4, 1 - 0.7 / 4
    restored = 0.2 * (removal * (0.1 - saved) + addition * (0.2 - lost)) / 2
    gains, external_cost = counterfactuals._gains_of_others()
    wanted = [removal * (saved + restored), -addition * (lost + restored)]
    assert gains[1:] == pytest.approx(wanted) and gains[0] == 0
    assert external_cost == pytest.approx((wanted[0] - wanted[1]) / 2)


# The network


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_any_weights_obey_the_masks_and_treat_a_batch_like_single_envs(seed):
    env = wild_env(np.random.default_rng(seed), users=(1, 7, 40), arrival_slots=6)
    config = env.unwrapped.config
    seen = shaped(np.array(episode(env, at_random(seed), seed)[2][:6]), config).numpy()
    allowed = config.problem.allowed(seen)
    allowed[..., 2:] &= np.random.default_rng(seed).random(allowed[..., 2:].shape) < 0.5
    torch.manual_seed(seed)
    network = new_network(agents.new_settings(ID))
    actions = network.decide(seen, allowed)
    assert np.take_along_axis(allowed, actions[..., None], 2).all()
    assert np.array_equal(actions[-1:], network.decide(seen[-1:], allowed[-1:]))


def test_equal_tasks_are_spread_over_equal_servers():
    env = gym.make(ID, num_users=15, cpu_frequency=1e8)
    bits = np.zeros((110, 15))
    bits[0] = 4e6  # a server finishes three of these in one slot
    seen, policy = env.reset(seed=0, options={"arrivals": bits})[0], agents.pretrained(ID)
    assert np.bincount(policy(seen), minlength=6).tolist() == [0, 3, 3, 3, 3, 3]
    assert policy.network  # which decides from here on
    assert np.bincount(policy(seen), minlength=6).tolist() == [0, 3, 3, 3, 3, 3]


def test_played_choices_and_further_tries_are_samples_of_one_distribution():
    env = gym.make(ID, num_users=1, num_servers=4, arrival_probability=1)
    seen = shaped(env.reset(seed=0)[0], env.config).expand(4000, -1, -1, -1)
    allowed = torch.tensor([True, True, False, True, True]).expand(4000, 1, -1)
    torch.manual_seed(0)
    network = new_network(agents.new_settings(ID)).requires_grad_(False)
    network.head.bias -= 0.5
    decisions = network.decide_in_rounds(network.view(seen), allowed, samples=True)
    wanted = decisions.logits[0, 0, 0].exp() * allowed[0, 0]
    tries = TaskDistribution(decisions.logits[:, 0, 0], allowed[:, 0]).sample(1)
    for choices in (decisions.choices, tries):
        shares = choices.flatten().bincount() / 4000
        np.testing.assert_allclose(shares, wanted / wanted.sum(), atol=0.02)


# Learning


def test_a_batch_has_its_slots_reward_and_a_limited_number_of_tasks():
    assert agents.new_settings(ID).tuning.streams == 600 / 50
    keywords = {"num_users": 200, "arrival_probability": 1, "episode_length": 11}
    run = agents.new_settings(ID, tuning={"streams": 1, "rollout_steps": 1}, **keywords)
    learner = new_learner(run, run.env_config())
    learner.restart([0])
    (batch,) = learner._groups[0].roll_out()
    env = gym.make(ID, **keywords)
    env.reset(seed=0)
    assert batch.reward == pytest.approx(env.step(np.zeros(200, int))[1])  # no task ends so soon
    assert len(batch.draws) == pytest.approx(2 * 48, abs=30)  # of 400 in its two envs


@pytest.mark.slow
def test_it_learns_in_seconds_what_beats_a_random_server():
    sizes = {"num_users": 20, "num_servers": 2, "episode_length": 50}
    policy = trained(updates=30, **sizes)
    own, rule = mec_gym.compare([policy, "least_added_cost"], ID, episodes=4, **sizes).results
    assert own.score > rule.score - 0.03


@pytest.mark.slow
def test_the_critic_learns_that_busy_queues_cost_later_tasks():
    policy = trained(updates=20, num_users=10, arrival_probability=0.5)
    waits, context = torch.tensor([[0.0, 0], [6, 0], [0, 6]]), torch.tensor([10, 0.5, 3, 2])
    idle, *busy = policy.network.critic(context.expand(3, -1), waits).tolist()
    assert idle > max(busy) + 3


@pytest.mark.slow
def test_it_learns_the_reward_of_a_subclass_and_not_the_built_in_cost(own_ids):
    class DearServers(Tasks):
        name = "dear_servers"
        env_ids: ClassVar = {"DearServers-v0": {"scenario": "tasks", "num_users": 6}}

        def judge(self, config, block, rows, state, actions):
            step = super().judge(config, block, rows, state, actions)
            return step.valued_at(reward=-1.0 * (actions > 0).sum(1))

    mec_gym.register_problem(DearServers())
    result = mec_gym.evaluate(trained("DearServers-v0", updates=6), "DearServers-v0", episodes=2)
    assert result.metrics["offloaded_share"].mean == 0


@pytest.mark.parametrize(
    "keywords",
    [
        {"num_users": 1, "num_servers": 1},
        {"num_users": 3, "arrival_probability": 0},
        {"num_users": 120, "arrival_probability": 1, "episode_length": 11},
        {"num_users": 3, "task_deadline": 0.1, "server_frequency": 1e7, "uplink_rate": 1e3},
    ],
)
@pytest.mark.filterwarnings("ignore::mec_gym.files.plausible.UnitWarning")
def test_extreme_settings_train_to_finite_weights(keywords):
    policy = trained(updates=2, tuning={"streams": 1, "rollout_steps": 2}, **keywords)
    assert all(each.isfinite().all() for each in policy.network.parameters())


@pytest.mark.slow
def test_the_dqn_recipe_trains_and_is_scored(capsys):
    recipe = runpy.run_path(str(Path(__file__).parents[1] / "examples/shared_dqn.py"))
    recipe["main"](minutes=0.01, episodes=1)
    out, err = capsys.readouterr()
    assert "mean reward" in err and "least_added_cost" in out
    assert re.search(r"shared_dqn +\d+\.\d+ ", out)


# The pretrained policy


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"arrival_probability": 0.6, "num_servers": 2}, None),
        ({"sharing": "interference", "degradation": 0.3}, None),
        ({"sharing": "interference", "degradation": 1}, "degradation from 0.02 to 0.5"),
        ({"sharing": "linear", "degradation": 0.3}, "server models equal and interference"),
        ({"arrival_probability": 1}, "arrival_probability from 0.05 to 0.9"),
        ({"server_speed": [1, 1, 1, 1, 2]}, "default server_speed"),
        ({"drop_penalty": 5}, "drop_penalty = 2"),
    ],
)
def test_it_warns_only_about_what_it_has_not_trained_on(keywords, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OUTSIDE)
        agents.pretrained(ID).as_policy(config_of(ID, **keywords))
    assert [message in str(each.message) for each in caught] == ([True] if message else [])


def test_an_observation_alone_shows_the_arrival_probability():
    with pytest.warns(OUTSIDE, match="arrival_probability from .* is higher"):
        agents.pretrained(ID)(gym.make(ID, arrival_probability=1).reset(seed=0)[0])
