"""The network's planner: its futures, its search, and that it knows no more than it may."""

import gymnasium as gym
import numpy as np
import pytest
from network_reference import all_placements, as_sets

import mec_gym
from mec_gym import Frame, Method, baselines
from mec_gym.baselines import Foresight, forecast
from mec_gym.baselines.network import forecast as planner
from mec_gym.problems import NETWORK as PROBLEM
from mec_gym.scenarios import NETWORK, Choice, LogUniform, Sites, Tracks, Uniform
from mec_gym.scenarios.network.outlook import Outlook

ID = "MecNetwork-v0"
QUICK = Foresight(futures=32)


def begun(count=1, steps=2, **keywords):
    envs = gym.make_vec(ID, count, **keywords)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    for _ in range(steps):
        seen = envs.step(envs.action_space.sample())[0]
    return envs, seen


def slot_of(envs, seen, index=0):
    speed, cosine = planner._motion(envs.frame, seen, envs.config)
    return envs.frame[index].as_dict() | {"speed": speed[index], "cosine": cosine[index]}


def decisions(envs, steps, decide):
    seen, placements = envs.reset(seed=0)[0], []
    for _ in range(steps):
        placements.append(decide(envs.frame, seen))
        seen = envs.step(placements[-1])[0]
    return np.array(placements)


def test_two_episodes_that_agree_up_to_a_slot_get_the_same_decisions_up_to_it():
    """The tracks are as long and start alike. After `fork` slots of the episode they part."""
    times, sites, fork = np.arange(4000.0), Sites([[0, 0], [400, 0], [200, 350]]), 15
    rng = np.random.default_rng(0)
    paths = 200 + 250 * np.sin(times[:, None] * rng.uniform(0.01, 0.05, (6, 1, 2)))

    def on(paths):
        scenario = NETWORK.replace(sites=sites, mobility=Tracks([times] * 6, paths))
        return gym.make_vec(ID, 1, scenario=scenario, num_users=6)

    clock = on(np.broadcast_to(times[:, None] / 10, paths.shape))
    clock.reset(seed=0)
    is_later = times > 10 * clock.positions[0, :, :1] + fork + 1
    both = on(paths), on(np.where(is_later[..., None], 400 - paths, paths))
    first, second = (
        decisions(envs, 40, lambda *seen, envs=envs: forecast(*seen, envs.config)) for envs in both
    )
    assert np.array_equal(first[: fork + 1], second[: fork + 1])
    assert first[:fork].any() and not np.array_equal(first, second)


def test_a_decision_depends_on_its_slot_and_seed_alone():
    envs, seen = begun(6)
    together = forecast(envs.frame, seen, envs.config, 3)
    other = gym.make(ID).unwrapped.config
    for index in (4, 1):
        assert np.array_equal(forecast(envs.frame[index], seen[index], other, 3), together[index])


def test_the_futures_have_the_law_of_the_envs_own_later_slots():
    """Over many episodes, each field has the same spread, and the same pull to its mean."""
    envs, seen = begun(400, waypoint_radius=600)
    scenario, present, lag = PROBLEM.scenario_at(envs.config), envs.frame, 4
    ages = np.arange(8).clip(max=1) * lag
    drawn = [
        Outlook(scenario, 8, each, straight=1e6).futures(slot_of(envs, seen, each), ages)
        for each in range(400)
    ]
    for _ in range(lag):
        envs.step(envs.action_space.sample())
    for name in ("uplink_rate", "downlink_rate", "service_rate", "weight", "output_ratio"):
        now, real = (np.log(getattr(each, name)) for each in (present, envs.frame))
        ours = np.log([np.broadcast_to(each[name], (8, 3, 8)) for each in drawn])
        np.testing.assert_allclose(ours[:, 0], now, atol=1e-3)
        change, real_change = ours[:, 1:] - now[:, None], real - now
        assert change.std() == pytest.approx(real_change.std(), rel=0.1)
        pulls = [
            np.mean(x * (y - now.mean())) for x, y in ((change, now[:, None]), (real_change, now))
        ]
        assert pulls[0] == pytest.approx(pulls[1], rel=0.3) and pulls[0] < 0


def test_the_futures_move_each_user_along_its_true_heading():
    """Without shadowing, a link's next rate follows from the user's next position."""
    envs, seen = begun(20, shadowing_db=0, waypoint_radius=600)
    outlook, now = (
        Outlook(PROBLEM.scenario_at(envs.config), 2, 0, straight=1e6),
        envs.frame.uplink_rate,
    )
    slots = [slot_of(envs, seen, each) for each in range(20)]
    ours = np.array([outlook.futures(slot, np.arange(2))["uplink_rate"][1] for slot in slots])
    envs.step(envs.action_space.sample())
    real = envs.frame.uplink_rate
    assert np.median(np.abs(ours - real)) < 0.05 * np.median(np.abs(now - real))


def test_the_search_ends_where_a_fresh_search_finds_no_move(monkeypatch):
    """It keeps each server's changes between moves, and none of those may be out of date."""
    search, ends = planner._search, []

    def twice(futures, weights, costs, place):
        search(futures, weights, costs, place)
        search(futures, weights, costs, again := place.copy())
        ends.append(np.array_equal(again, place))

    monkeypatch.setattr(planner, "_search", twice)
    envs, seen = begun(60, num_users=12, start_cost=5e6)
    forecast(envs.frame, seen, envs.config, 0, QUICK)
    assert ends == [True] * 60


@pytest.mark.parametrize("index", range(5))
def test_no_single_move_improves_its_placement_by_the_envs_own_allocation(index):
    envs, seen = begun(
        5, num_users=5, scenario=NETWORK.replace(degradation=Uniform(0, 1, redraw="frame"))
    )
    frame, slot, looks = envs.frame[index], slot_of(envs, seen, index), QUICK
    outlook = Outlook(PROBLEM.scenario_at(envs.config), looks.futures, 0, looks.straight)
    ahead = planner._horizon(outlook, slot, looks)
    futures = outlook.futures(slot, planner._ages(looks, ahead))
    futures = Frame(**futures)
    placements = all_placements(3, 5)
    sets = as_sets(placements, 3)
    rates = mec_gym.allocate_rate(futures, sets[:, None]).objective.sum(-1)
    prices = (1 - frame.hosted - looks.salvage) * 4e7
    worths = rates[:, 0] + ahead * rates[:, 1:].mean(1) - (sets * prices).sum((1, 2))
    changed = (placements != forecast(frame, seen[index], envs.config, 0, looks)).sum(1)
    assert worths[changed == 0] >= worths[changed == 1].max()
    assert worths[changed == 0] >= 0.97 * worths.max()


def test_where_nothing_changes_it_pays_for_a_start_that_only_the_whole_episode_repays():
    still = {"speed": 0, "job_change_probability": 0, "start_cost": 1e9}
    results = mec_gym.compare(["forecast", "hysteresis"], ID, episodes=2, **still)
    assert results["forecast"].score > 0.9 and results["hysteresis"].score == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*sees the true frame")
def test_it_beats_hysteresis_and_scores_the_same_behind_a_wrapper():
    policies = {
        "bare": "forecast",
        "wrapped": Method(forecast, wrap=gym.Wrapper),
        "rule": "hysteresis",
    }
    results = mec_gym.compare(policies, ID, episodes=4, episode_length=100)
    assert results["wrapped"].score == results["bare"].score > results["rule"].score + 0.015


def test_a_users_own_planner_gets_the_observation_too():
    config = gym.make(ID, episode_length=10).unwrapped.config

    def mine(frame, observation):
        return forecast(frame, observation, config)

    results = mec_gym.compare([mine, "forecast"], ID, takes="frame", episodes=2, episode_length=10)
    assert results["mine"].score == results["forecast"].score


@pytest.mark.filterwarnings("ignore:.*implausibly")
@pytest.mark.parametrize(
    "changes",
    [
        {"start_cost": 0, "degradation": 0, "num_users": 1, "num_servers": 1},
        {"start_cost": 1e18, "degradation": 1e3},
        {
            "start_cost": LogUniform(1e6, 1e8, redraw="frame"),
            "weight": Choice([0, 1], redraw="frame"),
        },
        {"service_rate": 0},
        {"server_speed": [0, 1, 2], "service_rate": [1e7, 2e7], "shadowing_db": 0},
        {"site_spacing": 1e6, "waypoint_radius": 1e6, "speed": 1e5},
    ],
)
def test_it_plans_any_scenario_without_a_numerical_warning(changes):
    envs = gym.make_vec(ID, 2, scenario=NETWORK.replace(**changes))
    with np.errstate(invalid="raise", divide="raise"):
        placements = decisions(envs, 4, lambda *seen: forecast(*seen, envs.config, 0, QUICK))
    assert all(each in envs.action_space for each in placements)


def test_a_problem_of_ones_own_may_list_it(own_ids):
    class Same(mec_gym.problems.Network):
        name, env_ids = "same", {"Same-v0": {"scenario": "network", "num_users": 3}}

    mec_gym.register_problem(Same(), [baselines.myopic_network, forecast])
    results = mec_gym.compare(["forecast", "myopic_network"], "Same-v0", episodes=2)
    assert results["forecast"].differences["objective"].mean > 0


def test_what_it_cannot_plan_is_refused():
    envs, seen = begun()
    for arguments, message in [
        ((seen, gym.make(ID, num_users=3).unwrapped.config), "config must be"),
        ((seen[:, 1:], envs.config), "observation must be"),
        ((seen, envs.config, -1), "seed"),
        ((seen, envs.config, 0, Foresight(futures=1)), "futures"),
        ((seen, envs.config, 0, Foresight(reach=-1)), "reach"),
        ((seen, envs.config, 0, {"reach": 1}), "must be a Foresight"),
    ]:
        with pytest.raises(ValueError, match=message):
            baselines.forecast(envs.frame, *arguments)
    envs, seen = begun(num_users=200, num_servers=100)
    with pytest.raises(ValueError, match="at most 10,000 servers times users"):
        forecast(envs.frame, seen, envs.config)
