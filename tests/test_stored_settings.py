"""Runs that version 0.1.0 stored, in format 1."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from mec_gym import agents

# Each folder is a run stopped halfway. Beside it are the weights that 0.1.0 resumed it to.
UNFINISHED = Path(__file__).parent / "data" / "unfinished-format-1"


@pytest.mark.parametrize("name", sorted(path.stem for path in UNFINISHED.glob("*.safetensors")))
def test_an_unfinished_run_of_format_1_resumes_to_the_same_weights(tmp_path, name):
    run = shutil.copytree(UNFINISHED / name, tmp_path / "run")
    before = (run / "settings.json").read_bytes()
    agent, env = name.split("_")
    # Its steps and tuning are not today's defaults, and win over them.
    settings = agents.new_settings(env, agent, 3, num_users=4, episode_length=10)
    agents.train(settings, run, resume=True, episodes=2, baselines=[])
    expected = load_file(UNFINISHED / f"{name}.safetensors")
    torch.testing.assert_close(load_file(run / "weights.safetensors"), expected, atol=2e-5, rtol=0)
    assert (run / "settings.json").read_bytes() == before


def test_a_run_of_format_1_is_pooled_with_a_new_one_like_it():
    stored = json.loads((UNFINISHED.parent / "run-format-1" / "settings.json").read_text())
    old = agents.Settings.model_validate(stored)
    assert (stored["format_version"], old.format_version) == (1, 3)
    tuning = {"hidden": "16,16"}
    new = agents.new_settings("MecEnergyCell-v0", "reinforce", 5, 30_000, tuning=tuning)
    assert old.identity() == new.identity() and old.features == new.features
