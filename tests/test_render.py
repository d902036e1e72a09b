import copy

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from reference import bit_limits, frames_of

import mec_gym
from mec_gym import baselines
from mec_gym.drawing.style import COLOURS
from mec_gym.problems import ENERGY

pytestmark = pytest.mark.filterwarnings("ignore:No schedule can meet")


def test_phases_follow_each_other_within_the_deadline():
    frames = frames_of("MecEnergy-v0", 20, deadline=0.025)
    for index, schedule in enumerate(baselines.optimal_energy(frames)):
        timeline = ENERGY.timeline(frames[index], schedule)
        starts = {name: phase.start for name, phase in timeline.phases.items()}
        ends = {name: phase.start + phase.length for name, phase in timeline.phases.items()}
        for name in ("upload", "download"):
            assert starts[name][1:] == pytest.approx(ends[name][:-1])
        assert starts["compute"] == pytest.approx(ends["upload"][-1])
        assert ends["compute"].max() == pytest.approx(starts["download"][0])
        assert max(end.max() for end in ends.values()) <= 0.025 * (1 + 1e-9)
        at_least = (timeline.bits == bit_limits("energy", frames[index])[0]) & schedule
        assert ends["local"][at_least] == pytest.approx(0.025)


@pytest.mark.slow
@pytest.mark.parametrize("num_users", [1, 100, 300])
@pytest.mark.parametrize(
    "env_id", ["MecRateCell-v0", "MecEnergyCell-v0", "MecQueue-v0", "MecDelayCell-v0"]
)
def test_pictures_keep_their_size_and_show_the_vms(env_id, num_users):
    keywords = {"load": 1e9} if "Queue" in env_id else {}
    env = gym.make(env_id, num_users=num_users, render_mode="rgb_array", **keywords)
    env.reset(seed=0)
    first = env.render()
    for _ in range(2):
        env.step(getattr(baselines, f"optimal_{env.objective}")(env.frame))
    second = env.render()
    assert first.shape == second.shape and second.dtype == np.uint8
    colour = np.round(np.multiply(to_rgb(COLOURS[1]), 255))
    before, after = ((image == colour).all(axis=-1).sum() for image in (first, second))
    assert after > before + 100


def test_text_shows_the_last_step():
    frame = mec_gym.Frame(
        uplink_rate=[1e7, 1e7], downlink_rate=1e7, output_ratio=1, service_rate=1e7, backlog=1e6
    )
    env = gym.make("MecQueue-v0", num_users=2, render_mode="ansi")
    env.reset(options={"frame": frame})
    env.step([1, 0])
    lines = env.render().splitlines()
    assert lines[1].startswith("0*" + "U" * 20) and "D" * 20 + "|" in lines[1]
    assert "queue [#####     ]" in lines[2] and "U" not in lines[2]


def test_human_mode_without_a_display_prints(capsys):
    env = gym.make("MecRate-v0", render_mode="human")
    env.reset()
    copy.deepcopy(env).step(np.ones(10))
    env.close()
    assert "10 of 10 users scheduled" in capsys.readouterr().out


@pytest.mark.slow
def test_record_video(tmp_path):
    from moviepy import VideoFileClip

    env = gym.make("MecQueue-v0", render_mode="rgb_array", episode_length=3)
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(3):
        env.step(np.ones(8))
    env.close()
    with VideoFileClip(next(tmp_path.glob("videos/*.mp4"))) as clip:
        assert clip.n_frames == 4
