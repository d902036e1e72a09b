import copy
import os
import pickle
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    IDS_WITH_VMS,
    ONE_SERVER_IDS,
    TASK_IDS,
    all_schedules,
    bit_limits,
    brief,
    highs,
    objective_of,
    wild_frame,
)

import mec_gym
from mec_gym import allocate_energy, baselines
from mec_gym.problems.features import BOUND

every_id = pytest.mark.parametrize("env_id", mec_gym.ENV_IDS)
one_server = pytest.mark.parametrize("env_id", ONE_SERVER_IDS)
pytestmark = pytest.mark.filterwarnings("ignore:No schedule can meet")


def started(env_id, seed=0, **keywords):
    env = gym.make(env_id, **keywords)
    env.reset(seed=seed)
    return env


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    ).stdout


@pytest.mark.slow
@every_id
def test_both_checkers_pass_without_a_warning(env_id):
    from stable_baselines3.common.env_checker import check_env as check_sb3

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id))
        check_sb3(gym.make(env_id))
    assert not hasattr(gym.make(env_id), "compute_reward")


@pytest.mark.slow
def test_a_fresh_process_makes_an_env_without_heavy_imports():
    code = (
        "import sys, gymnasium as gym\n"
        "env = gym.make('mec_gym:MecRate-v0', render_mode='rgb_array')\n"
        "env.reset(); env.step([1] * 10)\n"
        "from mec_gym import baselines, evaluate\n"
        "print({'torch', 'matplotlib'} & set(sys.modules))"
    )
    assert python(code) == "set()\n"


@pytest.mark.slow
def test_works_where_no_cache_can_be_written(tmp_path):
    # Files in place of the cache folders stop root too, unlike permissions.
    package = tmp_path / "mec_gym"
    shutil.copytree(
        Path(mec_gym.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for folder in [tmp_path, *(path.parent for path in package.rglob("__init__.py"))]:
        (folder / "__pycache__").touch()
    nowhere = dict.fromkeys(["XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(tmp_path / "__pycache__"))
    code = (
        "import mec_gym as m\n"
        "f = m.Frame(uplink_rate=1, downlink_rate=1, output_ratio=0, service_rate=1)\n"
        "print(m.__file__, m.allocate_rate(f, [1]).objective)"
    )
    assert (
        python(code, cwd=tmp_path, env=os.environ | nowhere) == f"{package / '__init__.py'} 0.5\n"
    )


@every_id
def test_step_types_and_truncation(env_id):
    env = started(env_id, num_users=np.arange(5)[4], episode_length=3, **brief(env_id))
    assert type(env.action_space.shape[0]) is type(getattr(env.action_space, "n", 4)) is int
    for step in range(3):
        _, reward, terminated, truncated, info = env.step(env.action_space.sample())
        assert type(reward) is float and terminated is False and truncated is (step == 2)
        assert {"objective", "bits", "feasible"} <= info.keys()
        assert "compute_time" in info or env_id in TASK_IDS


@pytest.mark.parametrize(
    "kind", [list, bool, np.int8, np.int64, np.float32, np.float16, ">f8", object]
)
def test_actions_of_any_type(kind):
    values = [1, -0.0, 1, 1]
    action = values if kind is list else np.array(values).astype(kind)
    rewards = [started("MecRate-v0", num_users=4).step(each)[1] for each in (action, [1, 0, 1, 1])]
    assert rewards[0] == rewards[1] > 0


@pytest.mark.parametrize("env_id", [x for x in ONE_SERVER_IDS if "Ratio" not in x])
@pytest.mark.parametrize(
    ("action", "message"),
    [
        ([1, 0], r"shape \(3,\)"),
        ([[1, 0, 1]], r"shape \(3,\)"),
        (1, r"shape \(3,\)"),
        ([1, 0.5, 0], r"action\[1\] is 0.5"),
        ([1, 0, -1], r"action\[2\] is -1"),
        ([np.nan, 0, 1], r"action\[0\] is nan"),
        ("101", "zeros and ones"),
        (None, "zeros and ones"),
        ([1, [0], 1], "different lengths"),
    ],
)
def test_a_wrong_action_changes_nothing(env_id, action, message):
    env, twin = started(env_id, num_users=3), started(env_id, num_users=3)
    with pytest.raises(ValueError, match=message):
        env.step(action)
    assert data_equivalence(env.step([1, 1, 0]), twin.step([1, 1, 0]), exact=True)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"num_users": 0}, "num_users"),
        ({"num_users": 2.5}, "num_users"),
        ({"num_users": 10**12}, "num_users must be between 1 and 1,000,000"),
        ({"degradation": -0.1}, "degradation"),
        ({"deadline": 0}, "deadline"),
        ({"episode_length": 0}, "episode_length"),
        ({"scenario": "cel"}, "Did you mean 'cell'"),
        ({"scenario": 3}, "scenario must be"),
        ({"num_user": 3}, "Did you mean 'num_users'"),
        ({"load": 1e6}, "MecQueue-v0 only"),
    ],
)
def test_wrong_keywords_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make("MecRate-v0", **keywords)


def test_copies_of_an_unseeded_env_differ():
    env = gym.make("MecRate-v0")
    assert copy.deepcopy(env).reset()[0].tolist() != env.reset()[0].tolist()


def test_step_before_reset():
    with pytest.raises(gym.error.ResetNeeded, match="reset"):
        gym.make("MecRate-v0").step([1] * 10)


@every_id
def test_frames_depend_on_the_seed_alone(env_id):
    # No task arrives near an episode's end.
    busy, idle = started(env_id), started(env_id, episode_length=31 if env_id in TASK_IDS else 7)
    for _ in range(20):
        forget = dict.fromkeys(busy.config.problem.carried)
        assert busy.frame.replace(**forget) == idle.frame.replace(**forget)
        busy.step(np.ones(busy.num_users))
        idle.step(np.zeros(busy.num_users))
    assert (
        busy.reset()[0].tolist()
        == idle.reset()[0].tolist()
        != started(env_id).reset(seed=0)[0].tolist()
    )


@every_id
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_carries_on_from_the_same_state(env_id, duplicate):
    keywords = {"sharing": "interference", "degradation": 1e-3} if env_id in IDS_WITH_VMS else {}
    env = started(env_id, num_users=600, **keywords)  # blocks of a few steps
    action = np.arange(600) % 3 == 0
    for _ in range(5):
        env.step(action)
    twin = duplicate(env)
    ahead = [twin.step(action) for _ in range(30)], twin.reset()
    assert data_equivalence(
        ([env.step(action) for _ in range(30)][-1], env.reset()),
        (ahead[0][-1], ahead[1]),
        exact=True,
    )


@pytest.mark.slow
@one_server
@given(st.integers(0, 2**32), st.sampled_from([1, 12]))
def test_any_start_frame_is_observed_within_the_space(env_id, seed, decades):
    frame = wild_frame(np.random.default_rng(seed), 5, decades)
    frame = frame.replace(backlog=frame.backlog.clip(max=2e6))
    if env_id not in IDS_WITH_VMS:
        frame = mec_gym.Frame(channel_gain=frame.uplink_rate * 1e-13, weight=frame.weight)
    env = gym.make(env_id, num_users=5, episode_length=2)
    observation, _ = env.reset(seed=0, options={"frame": frame})
    assert observation in env.observation_space and observation.dtype == np.float32
    link = "uplink_rate" if env_id in IDS_WITH_VMS else "channel_gain"
    assert np.array_equal(getattr(env.frame, link), getattr(frame, link))
    observation, reward, *_ = env.step(np.ones(5))
    assert observation in env.observation_space and np.isfinite(reward)


def test_a_wrong_start_frame_changes_nothing():
    env, rate_frame = started("MecEnergy-v0"), started("MecRate-v0").frame
    before = env.frame
    for frame, message in (
        (rate_frame, "task_bits"),
        (started("MecEnergy-v0", num_users=2).frame, "num_users"),
        (1, "Frame"),
    ):
        with pytest.raises(ValueError, match=message):
            env.reset(seed=5, options={"frame": frame})
    assert env.frame == before


def test_rate_observation_and_reward_by_hand():
    frame = mec_gym.Frame(
        uplink_rate=[2e7, 0],
        downlink_rate=1e7,
        output_ratio=0.5,
        service_rate=1e9,
        weight=0.1,
        degradation=0,
    )
    env = gym.make("MecRate-v0", num_users=2)
    observation, _ = env.reset(options={"frame": frame})
    assert observation == pytest.approx([-1, 1, 2, -BOUND, 0, -1, BOUND, 2, -BOUND, 0], abs=1e-5)
    assert env.step([1, 1])[1] == pytest.approx(highs("rate", frame, [1, 1]) / 1e8)


def energy_reward(frame, action):
    env = gym.make("MecEnergy-v0", num_users=frame.num_users)
    env.reset(options={"frame": frame})
    return env.step(action)[1]


def test_energy_reward_is_the_saving_over_least_offloading():
    frame = started("MecEnergy-v0", deadline=0.025).frame
    best, low = baselines.optimal_energy(frame), bit_limits("energy", frame)[0]
    saving = 1 - highs("energy", frame, best) / objective_of("energy", frame, low)
    assert energy_reward(frame, best) == pytest.approx(saving)
    assert energy_reward(frame.replace(weight=0), best) == 0


def test_infeasible_schedules_earn_more_as_they_come_closer():
    frame = mec_gym.Frame(
        uplink_rate=1e8, downlink_rate=1e8, output_ratio=0, service_rate=1e7, degradation=1,
        task_bits=[4.5e5, 4.5e5, 1e3, 1e3, 1e3], cycles_per_bit=100, cpu_frequency=1e9,
    )  # fmt: skip
    ladder = ["00111", "10111", "11111", "11110", "11100", "11000"]
    rewards = [energy_reward(frame, [int(bit) for bit in action]) for action in ladder]
    assert -1 <= rewards[0] < rewards[1] < rewards[2] < rewards[3] < rewards[4] < 0 <= rewards[5]


def test_infeasible_frames_warn_once_and_go_on():
    env = started("MecEnergy-v0", scenario="paper-literal")
    least = baselines.minimum_deadline(env.frame)
    with pytest.warns(UserWarning, match=f"T_min is {least * 1e3:.4g} ms") as caught:
        steps = [env.step(np.ones(10)) for _ in range(5)]
    assert len(caught) == 1
    assert all(step[1] == 0 and step[4]["frame_feasible"] is False for step in steps)


@given(st.integers(0, 2**32))
def test_masks_follow_the_classes_and_never_hide_the_optimum(seed):
    frame = wild_frame(np.random.default_rng(seed), 6)
    env = gym.make("MecEnergy-v0", num_users=6)
    env.reset(options={"frame": frame})
    masks, classes, schedules = env.action_masks(), baselines.user_classes(frame), all_schedules(6)
    assert np.array_equal(masks[::2], classes.n0 | classes.n1)
    assert np.array_equal(masks[1::2], ~classes.n0)
    allowed = masks[2 * np.arange(6) + schedules].all(axis=1)
    energies = allocate_energy(frame, schedules).objective
    assert energies[allowed].min() == pytest.approx(energies.min(), rel=1e-12)


def test_a_hundred_thousand_users_and_endless_episodes():
    env = started("MecRateCell-v0", num_users=100_000, episode_length=10**12)
    assert env.step(baselines.optimal_rate(env.frame))[1] > 0.5
