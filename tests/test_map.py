"""What the network's render() shows."""

import gymnasium as gym
import numpy as np
import pytest

from mec_gym.drawing.canvas import figure_of
from mec_gym.scenarios import NETWORK, Sites, Tracks

CORNERS = Sites([[0, 0], [600, 0], [0, 600]])


def picture(env):
    simulation = env.unwrapped._simulation
    return simulation.config.problem.picture(simulation.config, simulation.decisions(0))


def test_the_text_says_who_is_served_where_and_what_started():
    standing = Tracks([[0]] * 4, [[[100, 100]], [[500, 100]], [[100, 500]], [[500, 500]]])
    scenario = NETWORK.replace(sites=CORNERS, mobility=standing, num_users=4)
    env = gym.make("MecNetwork-v0", scenario=scenario, render_mode="ansi")
    env.reset(seed=0)
    assert "no placement yet" in env.render()
    env.step([1, 1, 3, 2])
    reward = env.step([1, 2, 3, 0])[1]
    lines = env.render().splitlines()
    assert lines[0] == f"3 of 4 users have a VM, 1 just started: net rate {reward * 100:.1f} Mbit/s"
    assert lines[-4:] == [
        "server 1: user 0",
        "server 2: user 1*",
        "server 3: user 2",
        "no VM: user 3",
    ]
    rows = [line.strip("|").split() for line in lines if line.startswith("|")]
    assert [row for row in rows if row] == [["[3]"], ["3", "o"], ["1", "2*"], ["[1]", "[2]"]]


def test_the_map_stands_still_and_shows_the_slot_that_was_decided():
    env = gym.make("MecNetworkLarge-v0", render_mode="rgb_array")
    env.reset(seed=0)
    frames = set()
    for placement in (np.arange(30) % 8, np.zeros(30, int)):
        positions, sites = env.unwrapped.positions, env.unwrapped.sites
        env.step(placement)
        figure = figure_of(picture(env))
        (axes,) = figure.axes
        frames.add((axes.get_xlim(), axes.get_ylim(), axes.get_position().bounds))
        links = [each for each in axes.collections if hasattr(each, "get_segments")][-1]
        expected = [(positions[k], sites[m - 1]) for k, m in enumerate(placement) if m]
        assert np.array_equal(links.get_segments(), expected)
    assert len(frames) == 1 and env.render().shape == (672, 640, 3)


def test_a_trail_has_no_jump_and_a_far_user_stays_at_the_edge():
    tracks = Tracks([[0, 8], [0, 1000]], [[[0, 9], [80, 9]], [[0, 0], [2900, 0]]])
    scenario = NETWORK.replace(sites=CORNERS, mobility=tracks, num_users=20)
    env = gym.make("MecNetwork-v0", scenario=scenario, render_mode="ansi")
    env.reset(seed=0)
    for _ in range(30):
        env.step([0] * 20)
    view = picture(env)
    moves = np.diff(view.trails()[:, ::2, 0], axis=0)
    assert moves[~np.isnan(moves)] == pytest.approx(10) and not np.isnan(moves).all()
    places, beyond = view.places()
    assert beyond.any() and (places < view.limits[1]).all() and "beyond" in env.render()


@pytest.mark.parametrize(("servers", "users"), [(1, 1), (60, 1200)])
def test_any_size_can_be_drawn(servers, users):
    still = NETWORK.replace(waypoint_radius=0)
    sizes = {"num_servers": servers, "num_users": users}
    env = gym.make_vec("MecNetwork-v0", 1, scenario=still, render_mode="rgb_array", **sizes)
    env.reset(seed=0)
    env.step(np.arange(1, users + 1)[None] % (servers + 1))
    assert env.render()[0].shape == (672, 640, 3)
    assert len(picture(env).text()) < 10_000
