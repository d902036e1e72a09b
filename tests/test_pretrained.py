"""The policies that ship with the package."""

import json
import shutil
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import wild_server

import mec_gym
from mec_gym import agents, extras
from mec_gym.agents.networks import allowed_in, new_network
from mec_gym.agents.rebuild import rebuild
from mec_gym.agents.runs import trained_weights as shipped
from mec_gym.agents.runs.folder import RunFolder
from mec_gym.agents.saved_policy import SavedPolicy
from mec_gym.baselines import hysteresis, least_added_cost, minimum_deadline, user_classes
from mec_gym.envs.registry import config_of
from mec_gym.problems import ENERGY, ENERGY_BINARY, PROBLEMS
from mec_gym.scenarios import CELL, LogUniform

pytestmark = pytest.mark.filterwarnings("ignore:No schedule can meet")
OUTSIDE = agents.OutsideTrainingWarning
RULES = {"queue": "look_ahead", "network": "hysteresis", "tasks": "least_added_cost"}


def observation(env_id, **keywords):
    return gym.make(env_id, **keywords).reset(seed=0)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", shipped.shipped_problems())
def test_a_shipped_policy_is_small_and_at_home_on_its_ids(name):
    assert all(file.stat().st_size <= 1_000_000 for file in (shipped.FOLDER / name).rglob("*"))
    for env_id in PROBLEMS[name].env_ids:
        env = gym.make(env_id)
        with warnings.catch_warnings():
            warnings.simplefilter("error", OUTSIDE)
            policy, seen = agents.pretrained(env_id), env.reset(seed=0)[0]
            assert policy(seen) in env.action_space
            shaped = seen.reshape(PROBLEMS[name].observation_shape(config_of(env_id)))
            assert np.allclose(policy(np.stack([shaped, shaped]))[1], policy(seen), atol=1e-4)
        assert policy.settings.init_from is None  # so that its settings alone rebuild it
        assert list(policy.settings.features) == list(env.feature_names)
        # It reads those features as it was trained to, or it would not keep up with a good rule.
        rival = RULES.get(name, "optimal")
        results = mec_gym.compare([policy, rival], env_id, episodes=3, episode_length=40)
        own, rule = (each.metrics[each.main_metric].mean for each in results.results)
        margin = 0.02 if name == "delay_ratio" else 0.01
        assert own < 1.05 * rule if name == "queue" else own > rule - margin


@pytest.mark.slow
@pytest.mark.parametrize(
    ("env_id", "keywords", "least"),
    [
        ("MecRateCell-v0", {"num_users": 3, "degradation": 0.5}, 0.999),
        ("MecRateCell-v0", {"num_users": 100, "degradation": 0}, 0.999),
        ("MecRate-v0", {"num_users": 70, "deadline": 0.12}, 0.999),
        ("MecEnergyCell-v0", {"num_users": 20, "deadline": 0.08}, 0.995),
        ("MecEnergy-v0", {"num_users": 40, "degradation": 0.3}, 0.995),
        ("MecDelayCell-v0", {"num_users": 20, "energy_weight": 0.25}, 0.995),
        ("MecDelay-v0", {"num_users": 40, "degradation": 0.3, "energy_weight": 0.75}, 0.995),
        ("MecEnergyBinary-v0", {"num_users": 20, "degradation": 0.02}, 0.995),
        ("MecDelayBinary-v0", {"num_users": 40, "energy_weight": 0.25}, 0.995),
        ("MecDelayRatio-v0", {"num_users": 20, "degradation": 0.3}, 0.975),
    ],
)
def test_it_is_near_the_optimum_across_its_range(env_id, keywords, least):
    with warnings.catch_warnings():
        warnings.simplefilter("error", OUTSIDE)
        result = mec_gym.evaluate("pretrained", env_id, episodes=300, episode_length=1, **keywords)
    assert result.score >= least


@settings(max_examples=25)
@given(st.integers(1, 60), st.floats(0, 1), st.floats(0.012, 0.04), st.integers(0, 999))
def test_a_feasible_frame_gets_a_feasible_schedule_from_any_weights(users, d, deadline, seed):
    """A network that wants everybody is cut down to the most users that fit, and no further."""
    network = new_network(agents.new_settings("MecEnergy-v0", tuning={"network": "residual"}))
    torch.nn.init.constant_(network.head.bias, 1000.0)
    envs = gym.make_vec("MecEnergy-v0", 30, num_users=users, degradation=d, deadline=deadline)
    seen, frames = envs.reset(seed=seed)[0], envs.unwrapped.frame
    by_user = seen.reshape(30, users, -1)
    with torch.no_grad():
        schedules = network.act(torch.from_numpy(by_user), allowed_in(ENERGY, by_user)).numpy()
    possible = minimum_deadline(frames) <= deadline
    assert np.array_equal(mec_gym.allocate_energy(frames, schedules).feasible, possible)
    left_out = user_classes(frames).n1 & ~schedules
    one_more = schedules | (left_out & (left_out.cumsum(1) == 1))
    tighter = frames.replace(deadline=deadline * (1 - 1e-4))
    assert not (mec_gym.allocate_energy(tighter, one_more).feasible & left_out.any(1)).any()


@settings(max_examples=25)
@given(st.integers(1, 40), st.floats(0, 1), st.floats(0.012, 0.06), st.integers(0, 999))
def test_whole_tasks_meet_the_deadline_with_any_weights_on_any_server(users, d, deadline, seed):
    keywords = {"num_users": users, "deadline": deadline, "degradation": d}
    if seed % 2:
        keywords |= {"degradation": None} | wild_server(np.random.default_rng(seed), users)
    config = config_of("MecEnergyBinary-v0", **keywords)
    run = agents.new_settings("MecEnergyBinary-v0", tuning={"network": "residual"})
    torch.nn.init.constant_((network := new_network(run)).head.bias, 1000.0)
    envs = gym.make_vec("MecEnergyBinary-v0", 30, **keywords)
    seen, frames = envs.reset(seed=seed)[0], envs.frame
    schedules = SavedPolicy(network, run, "eager").as_policy(config).decide(seen)
    info = envs.step(schedules)[4]
    assert np.array_equal(info["feasible"], info["frame_feasible"])
    if not config.server.keywords:  # then it keeps as many of its best users as fit
        with torch.no_grad():
            logits = network(torch.from_numpy(seen)).numpy()
        left_out = ENERGY_BINARY.allowed(seen.reshape(30, users, -1))[..., 1] & (schedules == 0)
        one_more = schedules | np.eye(users, dtype=int)[np.where(left_out, logits, 0).argmax(1)]
        tighter = frames.replace(deadline=deadline * (1 - 1e-4))
        assert not (ENERGY_BINARY.allocate(tighter, one_more).feasible & left_out.any(1)).any()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"num_users": 200}, "num_users from 2 to 128, and this env's is higher"),
        ({"degradation": 0.9}, "degradation from 0 to 0.6"),
        ({"deadline": 1e-4}, "deadline from .* is lower"),
        ({"scenario": CELL.replace(degradation=LogUniform(1, 2))}, "degradation from"),
    ],
)
def test_it_warns_outside_its_range_however_it_is_called(keywords, message):
    with pytest.warns(OUTSIDE, match=message):
        agents.pretrained("MecRate-v0")(observation("MecRate-v0", **keywords))
    with pytest.warns(OUTSIDE) as caught:
        mec_gym.evaluate("pretrained", "MecRate-v0", episodes=1, episode_length=3, **keywords)
    assert sum(message.split()[0] in str(each.message) for each in caught) == 1


def test_it_warns_about_a_users_utility_or_scenario():
    with pytest.warns(OUTSIDE, match="your utility"):
        agents.pretrained("MecRate-v0", utility=lambda frame, schedule: schedule.sum(-1))
    with pytest.warns(OUTSIDE, match="scenarios cell and paper"):
        agents.pretrained("MecRate-v0", scenario=CELL.replace(weight=7))


def test_units_do_not_matter_to_it():
    seen = observation("MecRateCell-v0", num_users=30).reshape(30, 5)
    # Weights times 100, bits counted in tens, and a longer frame: the same optimum.
    rescaled = seen + np.float32([2, 1, -1, 0, 0.5])
    assert np.array_equal(agents.pretrained()(rescaled), agents.pretrained()(seen))


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"pip install .*\[train\]"):
        agents.pretrained("MecRate-v0")
    assert agents.has_pretrained(config_of("MecRate-v0"))


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["reinforce", "set-ppo"])
def test_training_goes_on_from_it(tmp_path, agent):
    options = {"init_from": "pretrained", "tuning": {"streams": 8}, "episode_length": 5}
    start = agents.new_settings("MecEnergyCell-v0", agent, steps=24, **options)
    assert agents.train(start, tmp_path, episodes=20, baselines=[])[agent].score > 0.99


@pytest.mark.slow
@pytest.mark.skipif(not extras.has_extra("export"), reason="needs a recent PyTorch")
def test_rebuilding_trains_from_the_stored_settings(tmp_path):
    copy = shutil.copytree(shipped.FOLDER / "rate", tmp_path / "rate")
    stored = json.loads((copy / "settings.json").read_text())
    stored["tuning"] |= {"streams": 8, "hidden": [4]}
    stored |= {"steps": 16, "env_keywords": {"episode_length": 1}}
    (copy / "settings.json").write_text(json.dumps(stored))
    assert rebuild(copy, tmp_path / "first") and not rebuild(copy, tmp_path / "second")
    assert RunFolder(copy).settings().ranges == agents.pretrained().settings.ranges
    assert agents.load(copy).settings.tuning.hidden == (4,)  # and its graph is of the new weights


@pytest.mark.parametrize(
    ("env_id", "keywords", "message"),
    [
        ("MecQueue-v0", {"load": 2e8}, "load from .* is higher"),
        ("MecQueue-v0", {"buffer_bits": 3e5}, "buffer_bits from .* is lower"),
        ("MecNetwork-v0", {"start_cost": 1e12}, "start_cost from .* is higher"),
        ("MecNetwork-v0", {"num_servers": 40}, "num_servers from .* is higher"),
    ],
)
def test_an_observation_alone_shows_a_problems_own_keywords(env_id, keywords, message):
    shape = config_of(env_id, **keywords).problem.observation_shape(config_of(env_id, **keywords))
    with pytest.warns(OUTSIDE, match=message):
        agents.pretrained(env_id)(observation(env_id, **keywords).reshape(shape))


# A new checksum needs a new version, with the old files in a folder such as v1.
CHECKSUMS = {
    "rate": ["a7194dd9"],
    "energy": ["23028b0a"],
    "delay": ["b14a87ba"],
    "energy_binary": ["2defcfc5"],
    "delay_binary": ["b867d615"],
    "delay_ratio": ["dfdd42f0"],
    "harvest": ["e750ea43"],
    "queue": ["3114dbfa"],
    "network": ["53efa51c", "cb959e96"],
    "tasks": ["db364253"],
}


@pytest.mark.parametrize("name", shipped.shipped_problems())
def test_a_version_of_the_weights_never_changes(name):
    assert [each.weights_sha256()[:8] for each in shipped.shipped_versions(name)] == CHECKSUMS[name]


def test_results_give_the_version_and_keep_the_label(cli):
    arguments = "benchmark pretrained PRETRAINED-v1 hysteresis --env MecNetwork-v0 --episodes 1"
    rows = json.loads(cli(*arguments.split(), "--episode-length", 30, "--json").out)["results"]
    versions = {row["policy"]: row.get("weights_version") for row in rows}
    assert versions == {"pretrained": 2, "pretrained-v1": 1, "hysteresis": None}
    assert rows[0]["objective"] != rows[1]["objective"]
    assert "newest version is 1" in cli("benchmark", "pretrained-v2", code=1).err


def test_a_run_that_began_from_older_weights_resumes_by_the_same_command(tmp_path, monkeypatch):
    def asked():
        tuning = {"streams": 2, "rollout_steps": 2}
        options = {"init_from": "pretrained", "tuning": tuning, "episode_length": 3}
        return agents.new_settings("MecNetwork-v0", steps=8, **options)

    with monkeypatch.context() as then:
        then.setattr(
            shipped, "shipped_versions", lambda _: [RunFolder(shipped.FOLDER / "network/v1")]
        )
        RunFolder(tmp_path).create(began := asked())
    agents.train(asked(), tmp_path, resume=True, episodes=1, baselines=[])
    assert agents.load(tmp_path).settings.init_from == began.init_from != asked().init_from
    assert began.tuning.discount == 0.95 < asked().tuning.discount  # each learner has its own


def pretrained_and_rule(env_id, rule, count, **keywords):
    """Their total rewards in the first 60 steps of `count` envs."""
    totals = []
    for policy in (agents.pretrained(config_of(env_id, **keywords)), None):
        envs = gym.make_vec(env_id, count, **keywords)
        seen, total = envs.reset(seed=0)[0], 0.0
        for _ in range(60):
            seen, rewards, *_ = envs.step(policy(seen) if policy else rule(envs.frame))
            total += rewards.sum()
        totals.append(total)
    return totals


@pytest.mark.slow
@pytest.mark.parametrize("start_cost", [0, 2e6, 4e7, 2e8])
def test_on_the_network_it_keeps_up_with_hysteresis_at_any_start_cost(start_cost):
    own, rule = pretrained_and_rule("MecNetwork-v0", hysteresis, 20, start_cost=start_cost)
    assert own > 0.997 * rule


@pytest.mark.slow
@pytest.mark.parametrize(
    ("users", "servers", "probability"), [(8, 1, 0.3), (35, 3, 0.45), (130, 7, 0.3)]
)
def test_on_tasks_it_keeps_up_with_the_best_rule_at_any_size(users, servers, probability):
    keywords = {"num_users": users, "num_servers": servers, "arrival_probability": probability}
    own, rule = pretrained_and_rule(
        "MecTasks-v0", least_added_cost, 400 // users, episode_length=60, **keywords
    )
    assert -own < 1.01 * -rule


@pytest.mark.filterwarnings("ignore:The pretrained")
@pytest.mark.parametrize("name", shipped.shipped_problems())
def test_a_batch_of_lone_users_is_no_frame_of_many(name):
    envs = gym.make_vec(env_id := next(iter(PROBLEMS[name].env_ids)), 4, num_users=1)
    policy, seen = agents.pretrained(env_id, num_users=1), envs.reset(seed=0)[0]
    assert policy(seen) in envs.action_space and policy(seen * 1e4).shape == (4, 1)
