import json

import gymnasium as gym
import numpy as np
import pytest
from reference import values_to_pin

import mec_gym
from mec_gym.agents.training import env_seeds
from mec_gym.envs.registry import config_of
from mec_gym.evaluation import Evaluator
from mec_gym.evaluation.evaluator import MAX_FRAMES, MAX_SEED, VALIDATION_SEED
from mec_gym.evaluation.suites import SUITES, Setting, Suite, suite_env_seeds

# Per setting, its frames in all and the fingerprint of its first and last episode. A released
# suite never changes: if this fails, undo what changed the frames.
PINNED = {
    "rate": [
        (10000, -96.245866),
        (10000, -24.1105),
        (10000, 107.363079),
        (10000, -96.285695),
        (10000, -96.118658),
        (10000, -96.264606),
        (10000, -65.110408),
        (10000, -12.006165),
    ],
    "energy": [
        (10000, -99.805551),
        (10000, 87.010828),
        (10000, -133.4935),
        (10000, -100.019181),
        (10000, -99.602921),
        (10000, -99.72649),
        (10000, -110.961256),
        (10000, 115.216833),
    ],
    "delay": [
        (10000, -24.328477),
        (10000, 36.499923),
        (10000, -201.691389),
        (10000, -24.123056),
        (10000, -24.420846),
        (10000, -24.28598),
        (10000, -38.496209),
        (10000, 34.374543),
    ],
    "binary": [
        (10000, -99.805551),
        (10000, 87.010828),
        (10000, -133.4935),
        (10000, -99.981077),
        (10000, -110.961256),
        (10000, -24.328477),
        (10000, 36.499923),
        (10000, -201.691389),
        (10000, -24.365288),
        (10000, -38.496209),
    ],
    "ratio": [(10000, -45.874224), (10000, -24.328477), (10000, 36.499923)],
    "harvest": [
        (10000, 58.293441),
        (10000, 8.247618),
        (10000, -0.138861),
        (10000, -109.659015),
    ],
    "queue": [(120000, 27.274893), (120000, 13.629868), (120000, 26.118982), (120000, -89.97882)],
    "network": [(20000, 43.646122), (4000, 20.784266), (20000, 42.930944), (20000, 44.11883)],
    "tasks": [
        (5500, 3058.798751),
        (5500, 4560.392249),
        (5500, 3988.07709),
        (5500, -252.724003),
        (5500, 1701.230418),
        (5500, -261.481585),
    ],
}


def fingerprint(setting):
    """A sum over every field of every frame, in which each value has a weight of its own."""
    env, values = gym.make(setting.env, **setting.keywords), []
    seeds, idle = suite_env_seeds(setting.episodes), np.zeros(env.action_space.shape, int)
    for seed in (seeds[0], seeds[-1]):
        env.reset(seed=seed)
        truncated = False
        while not truncated:
            values += values_to_pin(env.unwrapped.frame)
            truncated = env.step(idle)[3]
    logs = np.log1p(np.concatenate(values))
    frames = setting.episodes * config_of(setting.env, **setting.keywords).episode_length
    return frames, float(logs @ np.cos(np.arange(len(logs))))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No schedule can meet")
@pytest.mark.parametrize("name", SUITES)
def test_the_frames_are_pinned(name):
    found = [fingerprint(setting) for setting in SUITES[name].settings]
    assert np.array(found) == pytest.approx(np.array(PINNED[name]), abs=1e-5)


def test_no_other_seed_reaches_a_suites_frames():
    config, first = config_of("MecRate-v0", episode_length=1), suite_env_seeds(1)[0]
    assert Evaluator(config, MAX_FRAMES, VALIDATION_SEED).env_seeds[-1] < first
    assert env_seeds(MAX_SEED, 2**32 - 1, 100_000)[-1] < first
    for score in (mec_gym.evaluate, mec_gym.benchmark):
        with pytest.raises(ValueError, match="seed"):
            score("all", seed=(first - 2**100) >> 32)


@pytest.mark.parametrize(
    "flag", ["--seed 0", "--episodes 50", "--num-users 10", "--env MecRate-v0", "--scenario cell"]
)
def test_a_suite_refuses_other_settings_by_name(cli, flag):
    assert flag.split()[0] in cli("benchmark", "--suite", "rate", *flag.split(), code=1).err
    with pytest.raises(ValueError, match="leave out seed, load"):
        mec_gym.benchmark(suite="queue", seed=0, load=1)


def test_a_suite_is_scored_on_its_own_frames_and_not_at_a_runs_keywords(cli, monkeypatch, trained):
    settings = tuple(Setting("MecRate-v0", {"num_users": users}, 1) for users in (3, 5))
    monkeypatch.setitem(SUITES, "rate", Suite("", settings))
    content = json.loads(cli("benchmark", trained(), "all", "--suite", "rate", "--json").out)
    env = gym.make("MecRate-v0", num_users=5)
    env.reset(seed=suite_env_seeds(1)[0])
    rate = np.mean([env.step(np.ones(5))[4]["objective"] for _ in range(200)])
    last = content["settings"][1]
    assert last["results"][1]["objective"] == pytest.approx(rate)
    assert (last["suite"], last["seed"], last["env_keywords"]) == ("rate", None, {"num_users": 5})
