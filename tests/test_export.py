import gymnasium as gym
import numpy as np
import pytest
from reference import best_by_enumeration, brief
from scipy.io import loadmat

import mec_gym
from mec_gym import Frame
from mec_gym.envs.registry import config_of
from mec_gym.evaluation import Evaluator
from mec_gym.model.frame import PER_FRAME

SMALL = {"num_users": 4, "episode_length": 3}


@pytest.mark.parametrize("env_id", mec_gym.ENV_IDS)
def test_stepping_the_env_with_the_stored_actions_gives_the_stored_frames(env_id, tmp_path):
    mec_gym.export(tmp_path / "a.npz", env_id, episodes=2, seed=5, **SMALL, **brief(env_id))
    data, env = np.load(tmp_path / "a.npz"), gym.make(env_id, **SMALL, **brief(env_id))
    frames = Frame(**{name: data[name] for name in PER_FRAME if name in data})
    frames = frames.replace(sharing=data.get("sharing"))
    actions = data["plan" if "plan" in data else "optimal_schedule"]
    for episode, seed in enumerate(Evaluator(config_of(env_id), 2, seed=5).env_seeds):
        observation, _ = env.reset(seed=seed)
        for step in range(3):
            assert env.unwrapped.frame == frames[episode, step]
            assert (observation == data["observation"][episode, step]).all()
            observation, *_, info = env.step(actions[episode, step])
            assert info["objective"] == pytest.approx(data["objective"][episode, step])
    if "plan" in data:
        assert "optimum" not in data and data["bound"].shape == (2,)
        assert (data["bound"] >= data["objective"].mean(axis=1) * (1 - 1e-9)).all()
    else:
        problem = config_of(env_id).problem
        best = best_by_enumeration(problem, frames)
        assert data["optimum"] == pytest.approx(problem.allocate(frames, best).objective)


@pytest.mark.parametrize("env_id", ["MecEnergyCell-v0", "MecNetwork-v0"])
def test_mat_and_csv_hold_the_same_numbers(cli, env_id):
    for name in ("a.npz", "a.mat", "a.csv"):
        cli("export", "--env", env_id, "--episodes", 2, "--episode-length", 5, "--out", name)
    data, mat = np.load("a.npz"), loadmat("a.mat", squeeze_me=True)
    assert all(np.array_equal(data[name], mat[name]) for name in data)
    rows = np.genfromtxt("a.csv", delimiter=",", names=True)
    episode, step, user = (rows[name].astype(int) for name in ("episode", "step", "user"))
    server = [rows["server"].astype(int) - 1] if "plan" in data else []
    assert (rows["uplink_rate"] == data["uplink_rate"][(episode, step, *server, user)]).all()
    assert (rows["objective"] == data["objective"][episode, step]).all()
    action = "plan" if server else "optimal_schedule"
    assert (rows[action] == data[action][episode, step, user]).all()
    shape = config_of(env_id).problem.observation_shape(config_of(env_id))
    second = data["observation"].reshape(2, 5, *shape)[(episode, step, user, *server, 1)]
    assert (rows[f"observation_{data['feature_names'][1]}"] == second).all()
    assert len(rows) == data["uplink_rate"].size and set(rows["format_version"]) == {1}


def test_an_unproved_value_is_not_called_the_optimum(tmp_path):
    options = {"episodes": 1, "episode_length": 5, "num_users": 30}
    data = mec_gym.export(tmp_path / "a.npz", "MecEnergyCell-v0", time_limit=0, **options)
    assert not data["proved"].any() and np.isnan(data["optimum"]).all()

    def fewest(frame, schedule):
        return -1.0 - schedule.sum(-1)

    assert "optimum" not in mec_gym.export(tmp_path / "b.npz", utility=fewest, **options)
    small = mec_gym.export(tmp_path / "c.npz", utility=fewest, episodes=1, **SMALL)
    assert (small["optimum"] == -1).all() and not small["optimal_schedule"].any()


def test_refusals_come_before_the_work(cli, tmp_path):
    assert "at most 1 GB" in cli("export", "--out", "a.npz", "--episodes", 90_000, code=1).err
    assert ".npz, .mat, .csv" in cli("export", "--out", "a.h5", code=1).err
    assert not list(tmp_path.iterdir())
    (tmp_path / "a.csv").write_text("mine")
    assert "--overwrite" in cli("export", "--out", "a.csv", code=1).err
