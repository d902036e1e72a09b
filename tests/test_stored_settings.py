"""Runs that earlier releases stored, in formats 1 and 2."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import mec_gym
from mec_gym import agents

# Each folder is a run stopped halfway. Beside it are the weights that its release ended on.
DATA = Path(__file__).parent / "data"
ENDS = sorted(DATA.glob("unfinished-format-*/*.safetensors"))


def torch_draws_as_in_the_releases():
    """Older versions draw other choices among many from the same seed."""
    generator = torch.Generator().manual_seed(0)
    drawn = torch.multinomial(torch.ones(6, 4), 1, generator=generator)
    return drawn.ravel().tolist() == [2, 2, 3, 0, 1, 2]


@pytest.mark.slow
@pytest.mark.parametrize("end", ENDS, ids=lambda end: f"{end.parent.name}/{end.stem}")
def test_an_unfinished_run_resumes_to_the_same_weights(tmp_path, end):
    run = shutil.copytree(end.with_suffix(""), tmp_path / "run")
    before = (run / "settings.json").read_bytes()
    agent, env = end.stem.split("_")
    # Its steps and tuning are not today's defaults, and win over them.
    settings = agents.new_settings(env, agent, 3, num_users=4, episode_length=10)
    agents.train(settings, run, resume=True, episodes=2, baselines=[])
    assert (run / "settings.json").read_bytes() == before
    if end.stem == "ppo_MecNetwork-v0" and not torch_draws_as_in_the_releases():
        pytest.skip("the run resumed, but this version of torch draws other servers")
    # In this run another processor's rounding grows to 1.5e-4. Other random numbers give 7e-3.
    most = 5e-4 if end.stem == "ppo_MecNetwork-v0" else 2e-5
    expected = load_file(end)
    torch.testing.assert_close(load_file(run / "weights.safetensors"), expected, atol=most, rtol=0)


def test_a_run_of_format_1_is_pooled_with_a_new_one_like_it():
    stored = json.loads((DATA / "run-format-1" / "settings.json").read_text())
    old = agents.Settings.model_validate(stored)
    assert (stored["format_version"], old.format_version) == (1, 3)
    tuning = {"hidden": "16,16"}
    new = agents.new_settings("MecEnergyCell-v0", "reinforce", 5, 30_000, tuning=tuning)
    assert old.identity() == new.identity() and old.features == new.features


@pytest.mark.parametrize("env_id", mec_gym.ENV_IDS)
def test_a_run_of_format_2_gets_the_network_that_a_new_one_would(env_id):
    old, new = agents.pretrained(env_id).settings, agents.new_settings(env_id)
    assert (old.picks_server, old.inputs.view) == (new.picks_server, new.inputs.view)
    assert old.inputs == new.inputs or old.tuning.tries
