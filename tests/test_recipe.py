"""Tuning, ranges and starting from stored weights."""

import dataclasses
import json
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors.torch import load_file

import mec_gym
from mec_gym import agents
from mec_gym.agents import recipes, training
from mec_gym.agents.learners.learner import EnvDraws
from mec_gym.agents.learners.muon import orthogonalise
from mec_gym.agents.learners.reinforce import advantages
from mec_gym.agents.ranges import Span
from mec_gym.agents.runs.trained_weights import start_weights
from mec_gym.agents.training import new_learner
from mec_gym.agents.tuning import Tuning, shown_name

TINY = {"hidden": "4,4", "streams": 8}
RANGES = {"num_users": "2:9", "degradation": "0:0.5", "scenario": "cell,paper"}
OTHER_VALUE = {
    **{"hidden": "4,4,4", "learning_rate": "0.1", "streams": "16", "samples": "3", "epochs": "2"},
    **{"logit_penalty": "1", "rollout_steps": "3", "minibatches": "1", "entropy_bonus": "0.5"},
    **{"network": "residual", "scale_free": "true", "optimizer": "muon", "greed": "2"},
    "weight_decay": "0.5",
}


@pytest.fixture(autouse=True)
def no_validation(monkeypatch):
    monkeypatch.setattr(training, "_validator", lambda *_: lambda: (0.0, 0))


def train(out, agent="reinforce", env="MecRateCell-v0", steps=24, resume=False, **options):
    settings = agents.new_settings(env, agent, 0, steps, episode_length=2, **options)
    agents.train(settings, out, resume=resume, episodes=1, baselines=[])
    return load_file(out / "weights.safetensors")


def same(one, other):
    return one.keys() == other.keys() and all(torch.equal(one[key], other[key]) for key in one)


def stop_after_a_checkpoint(monkeypatch, *arguments, **options):
    write = training.RunFolder.write_tensors

    def write_and_stop(*arguments):
        write(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(training.RunFolder, "write_tensors", write_and_stop)
        train(*arguments, **options)


@pytest.mark.parametrize("agent", agents.AGENTS)
def test_every_accepted_name_changes_the_weights(agent):
    used = recipes.AGENT_NAMED[agent].plain.tuning
    small = TINY | {"rollout_steps": 2, "minibatches": 2}

    def weights(**changes):
        tuning = {name: value for name, value in small.items() if name in used} | changes
        settings = agents.new_settings(agent=agent, tuning=tuning, num_users=3)
        learner = new_learner(settings, settings.env_config())
        learner.restart(range(settings.tuning.streams))
        for progress in (0.1, 0.2):
            learner.update(progress)
        return learner.network.state_dict()

    usual = weights()
    assert same(usual, weights())
    for name in used:
        needs = {"network": "residual"} if name == "scale_free" else {}
        changed = weights(**needs, **{name: OTHER_VALUE[name]})
        assert not same(weights(**needs) if needs else usual, changed), name
    for name in Tuning.model_fields.keys() - set(used):
        with pytest.raises(ValueError, match=f"{agent} does not use {shown_name(name)}"):
            agents.new_settings(agent=agent, tuning={name: 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tuning": {"lerning_rate": 1e-3}}, "Did you mean 'learning_rate'"),
        ({"tuning": {"learning_rate": "nan"}}, "learning_rate cannot be 'nan'"),
        ({"tuning": {"learning_rate": 0}}, "learning_rate cannot be 0"),
        ({"tuning": {"epochs": True}}, "epochs cannot be True"),
        ({"tuning": {"epochs": "1.5"}}, "epochs cannot be"),
        ({"tuning": {"hidden": "64,,64"}}, "hidden cannot be"),
        ({"tuning": {"samples": 1}}, "at least 2"),
        ({"tuning": {"minibatches": 5000}}, "at most streams times"),
        ({"tuning": {"streams": 100_000, "samples": 1000}}, "at most 20,000,000"),
        ({"tuning": {"scale_free": True}}, "no effect unless"),
        ({"tuning": {"network": "residual", "hidden": (8, 4)}}, "equal widths"),
        ({"ranges": {"num_users": "9:3"}}, "must rise"),
        ({"ranges": {"num_users": "5"}}, "set num_users itself"),
        ({"ranges": {"num_users": "0:5"}}, "range of num_users"),
        ({"ranges": {"num_users": "2.5:5"}}, "whole number"),
        ({"ranges": {"num_users": (3, 5000)}}, "at most 2,000 users"),
        ({"ranges": {"deadline": "0:1"}}, "range of deadline"),
        ({"ranges": {"deadline": "1Mbps:2Mbps"}}, "range of deadline"),
        ({"ranges": {"load": "1:2"}}, "'load'"),
        ({"ranges": {"scenario": "cell,celll"}}, "celll"),
        ({"ranges": RANGES, "agent": "droo"}, "one setting"),
        ({"ranges": {"task_bits": "1e5:1e9"}, "env": "MecQueue-v0"}, "at least one task"),
        ({"utility": lambda frame, schedule: 0}, "mec_gym.register"),
    ],
)
def test_bad_requests_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        agents.new_settings(**options)


def test_text_means_what_values_do():
    text = {"tuning": {"Learning-Rate": " 1e-4", "hidden": "8, 8"}}
    text["ranges"] = {"deadline": "25ms:0.12", "num-users": "3,5", "scenario": "Cell,paper"}
    values = {"tuning": {"learning_rate": np.float64(1e-4), "hidden": [8, 8]}}
    values["ranges"] = {"num_users": [3, 5], "deadline": (0.025, 0.12)}
    values["ranges"]["scenario"] = ("cell", "paper")
    assert agents.new_settings(**text) == agents.new_settings(**values)


def test_only_runs_that_differ_in_the_seed_share_an_identity(trained):
    usual = agents.new_settings().identity()
    for options in ({"seed": 4}, {"degradation": 0.1, "num_users": 10, "scenario": "cell"}):
        assert agents.new_settings(**options).identity() == usual
    others = [{"steps": 5}, {"tuning": {"epochs": 2}}, {"ranges": RANGES}, {"deadline": 1}]
    others += [{"init_from": trained()}, {"init_from": trained(seed=1)}, {"agent": "ppo"}, {}]
    identities = {json.dumps(agents.new_settings(**options).identity()) for options in others}
    assert len(identities) == len(others)


def test_on_resume_stored_values_win_over_new_defaults(tmp_path, monkeypatch):
    whole = train(tmp_path / "whole", tuning=TINY)
    stop_after_a_checkpoint(monkeypatch, tmp_path / "run", tuning=TINY)
    agent = recipes.AGENT_NAMED["reinforce"]
    changed = recipes.Recipe(agent.plain.learner, 999, agent.plain.tuning | {"learning_rate": 0.5})
    monkeypatch.setitem(recipes.AGENT_NAMED, "reinforce", dataclasses.replace(agent, plain=changed))
    for options, message in [
        ({"tuning": {"hidden": "4"}}, "hidden is 4,4, not 4"),
        ({"steps": 25}, "steps is 24, not 25"),
        ({"ranges": {"num_users": "2:9"}}, "num_users_range is not set, not 2:9"),
        ({"init_from": tmp_path / "whole"}, "init_from is not set, not whole"),
    ]:
        with pytest.raises(ValueError, match=message):
            train(tmp_path / "run", resume=True, **options)
    assert same(train(tmp_path / "run", steps=None, resume=True), whole)


@given(st.integers(1, 50), st.integers(1, 50), st.integers(0, 99))
def test_a_span_stays_within_its_ends(low, more, seed):
    rng = np.random.default_rng(seed)
    whole = Span(low=low, high=low + more).draw(rng)
    assert isinstance(whole, int) and low <= whole <= low + more
    assert 0 <= Span(low=0.0, peak=low / 1e4, high=float(low)).draw(rng) <= low


def test_a_range_of_scenarios_goes_with_a_number_that_they_all_have():
    settings = agents.new_settings(ranges={"scenario": "cell,cell"}, bandwidth=1e7)
    assert settings.ranges["scenario"].ends == ("cell",)


def test_draws_cover_their_ranges_on_a_log_scale():
    settings = agents.new_settings(ranges=RANGES | {"deadline": "1ms:100ms"})
    draws = EnvDraws(settings, settings.env_config())
    configs = [draws.config() for _ in range(600)]
    assert {config.num_users for config in configs} == set(range(2, 10))
    assert np.median([config["deadline"] for config in configs]) == pytest.approx(0.01, rel=0.3)
    assert 10 < sum(config["degradation"] == 0 for config in configs) < 60
    assert sorted(Counter(id(config.scenario) for config in configs).values())[-2] > 250


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["reinforce", "set-ppo"])
def test_a_run_over_ranges_uses_them_and_resumes(tmp_path, monkeypatch, agent):
    options = {"agent": agent, "env": "MecEnergy-v0", "tuning": TINY, "ranges": RANGES}
    options["steps"] = 24 if agent == "reinforce" else 1500
    whole = train(tmp_path / "whole", **options)
    stop_after_a_checkpoint(monkeypatch, tmp_path / "run", **options)
    assert same(train(tmp_path / "run", resume=True, **options), whole)
    options["ranges"] = RANGES | {"degradation": "0:0.6"}
    other = train(tmp_path / "other", **options)
    assert not torch.equal(other["head.weight"], whole["head.weight"])


@pytest.mark.parametrize("agent", agents.AGENTS)
def test_a_run_starts_from_the_weights_of_another_and_then_stands_alone(
    tmp_path, monkeypatch, trained, agent
):
    source = shutil.copytree(trained(agent), tmp_path / "source")
    # Not from the copy: load_file keeps its file open, and Windows then cannot delete it.
    before = load_file(trained(agent) / "weights.safetensors")
    tuning = {"learning_rate": 1e-6} | ({} if agent == "droo" else {"streams": 8})
    options = {"agent": agent, "tuning": tuning, "scenario": "paper"}
    usual, gentle = (agents.new_settings(agent=agent, init_from=each) for each in (None, source))
    assert gentle.tuning.learning_rate <= usual.tuning.learning_rate / 10
    stop_after_a_checkpoint(monkeypatch, tmp_path / "run", init_from=source, **options)
    shutil.rmtree(source)
    after = train(tmp_path / "run", resume=True, **options)
    assert not same(before, after)
    torch.testing.assert_close(after, before, atol=1e-4, rtol=0)


def test_starting_weights_can_travel_and_must_fit(tmp_path, trained):
    source = shutil.copytree(trained(), tmp_path / "source")
    for options, message in [
        ({"agent": "ppo"}, "Use reinforce"),
        ({"env": "MecEnergy-v0"}, "rate objective"),
        ({"tuning": {"hidden": "8"}}, "weights of init_from have hidden"),
    ]:
        with pytest.raises(ValueError, match=message):
            agents.new_settings(init_from=source, **options)
    settings = agents.new_settings(agent="reinforce", steps=1, init_from=source, episode_length=2)
    start = start_weights(settings)
    shutil.copy(trained(seed=1) / "weights.safetensors", source)
    with pytest.raises(ValueError, match="no longer"):
        agents.train(settings, tmp_path / "run")
    agents.train(settings, tmp_path / "run", episodes=1, baselines=[], start=start)
    near = agents.load(tmp_path / "run").network.state_dict()
    torch.testing.assert_close(near, agents.load(trained()).network.state_dict(), atol=1e-3, rtol=0)


LAB = """
import mec_gym
from mec_gym.problems import Rate

class Toy(Rate):
    name, env_ids = "recipe-toy", {"RecipeToy-v0": {}}

mec_gym.register("RecipeNobody-v0", "MecEnergy-v0", lambda f, s: 9.0 - s.sum(-1), deadline=0.015)
mec_gym.register_problem(Toy())
"""
OPEN = """
import sys, numpy, pytest
from mec_gym import agents
nobody, toy = agents.load("nobody"), agents.load("toy")
assert nobody(numpy.ones(30)).shape == toy(numpy.ones(15)).shape == (3,)
with pytest.raises(ValueError, match="--env recipe_lab:RecipeNobody-v0"):
    nobody.settings.env_config()
assert nobody.settings.identity()["deadline"] == 0.015 and "recipe_lab" not in sys.modules
"""


@pytest.mark.slow
def test_runs_on_a_users_id_or_problem_train_and_open_without_its_module(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("recipe_lab.py").write_text(LAB)
    options = {"tuning": TINY | {"learning_rate": 0.1, "network": "residual"}, "num_users": 3}
    try:
        train(tmp_path / "nobody", env="recipe_lab:RecipeNobody-v0", steps=200, **options)
        train(tmp_path / "toy", env="recipe_lab:RecipeToy-v0", **options)
        # The utility asks for what the energy masks would forbid.
        result = mec_gym.evaluate(agents.load("nobody"), "RecipeNobody-v0", num_users=3, episodes=1)
        assert result.score == 1
    finally:
        mec_gym.problems.PROBLEMS.pop("recipe-toy", None)
        for name in ("RecipeNobody-v0", "RecipeToy-v0"):
            gym.registry.pop(name, None)
    subprocess.run([sys.executable, "-c", OPEN], check=True)


def test_greedy_advantages_ignore_each_frames_scale():
    rewards = torch.tensor([[1.0, 2, 3], [1000, 2000, 3000], [5, 5, 5]], dtype=torch.float64)
    by_hand = np.exp([-2.0, 0, 2]) / np.exp([-2.0, 0, 2]).mean() - 1
    np.testing.assert_allclose(advantages(rewards, 2), [by_hand, by_hand, [0, 0, 0]], atol=1e-3)


@pytest.mark.parametrize("shape", [(6, 20), (20, 6), (1, 9)])
def test_orthogonalising_keeps_the_singular_vectors(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalise(matrix[None])[0] @ right.T
    torch.testing.assert_close(values, values.diag().diag(), atol=1e-4, rtol=0)
    assert ((values.diag() - 1).abs() < 0.35).all()


@pytest.mark.parametrize(
    ("env_id", "agent", "users", "wanted"),
    [
        ("MecRate-v0", "set-ppo", 10, {"steps": 6_000_000, "streams": 256, "samples": 8}),
        ("MecRate-v0", "set-ppo", 40, {"steps": 1_500_000, "streams": 64}),
        ("MecEnergy-v0", "reinforce", 20, {"steps": 800_000, "streams": 128, "samples": 32}),
        ("MecRate-v0", "droo", 40, {"steps": 300_000, "streams": 10}),
        ("MecQueue-v0", "set-ppo", 8, {"streams": 192, "discount": 0.97, "entropy_bonus": 0.2}),
        ("MecNetwork-v0", "set-ppo", 8, {"streams": 64, "discount": 0.99, "entropy_bonus": 1}),
    ],
)
def test_the_defaults_are_those_of_the_docs(env_id, agent, users, wanted):
    identity = agents.new_settings(env_id, agent, num_users=users).identity()
    assert {name: identity[name] for name in wanted} == wanted
