"""The wireless-powered problem: its allocation, its baselines and its env."""

import itertools
import math
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import frames_of
from scipy.optimize import brentq, minimize
from scipy.stats import kstest

import mec_gym
from mec_gym import Frame, agents, allocate_harvest, baselines
from mec_gym.problems import Harvest, Keyword, all_keywords
from mec_gym.problems.harvest.kernels import best_spectral_efficiency
from mec_gym.scenarios import CELL, HARVEST, Uniform, UnitWarning

ID = "MecHarvest-v0"
PUBLISHED = {
    "charge_power": 3,
    "harvest_efficiency": 0.7,
    "bandwidth": 2e6,
    "noise_power": 1e-10,
    "overhead": 1.1,
    "cycles_per_bit": 100,
    "energy_coefficient": 1e-26,
}
seeds = st.integers(0, 2**32)


def terms_of(frame):
    """Each user's local rate and SNR at a = 1, and B / v, from the equations in the manual."""
    x = PUBLISHED | {name: getattr(frame, name) for name in PUBLISHED.keys() & frame.as_dict()}
    energy = x["harvest_efficiency"] * x["charge_power"] * frame.channel_gain
    local = (energy / x["energy_coefficient"]) ** (1 / 3) / x["cycles_per_bit"]
    return local, energy * frame.channel_gain / x["noise_power"], x["bandwidth"] / x["overhead"]


def rates_of(frame, schedule, charge, uploads):
    local, snr, bandwidth = terms_of(frame)
    with np.errstate(all="ignore"):
        sent = np.where(uploads > 0, uploads * np.log1p(snr * charge / uploads), 0)
    return np.where(schedule, bandwidth * sent / math.log(2), local * charge ** (1 / 3))


def by_general_solver(frame, schedule):
    """SciPy's value. The variables are the roots of tau / a, so that tiny shares are found too."""

    def rate(roots):
        uploads = roots**2 * schedule
        charge = 1 / (1 + uploads.sum())
        return frame.weight @ rates_of(frame, schedule, charge, uploads * charge)

    start = np.clip(terms_of(frame)[1], 1e-20, 1) ** 0.25
    if not rate(start):
        return 0.0
    options = {"method": "SLSQP", "jac": "3-point", "tol": 1e-15, "options": {"maxiter": 500}}
    return rate(start * minimize(lambda x: -np.log(rate(start * x)), start**0, **options).x)


def drawn_frame(seed, num_users, decades, batch=()):
    """Other constants, and gains and weights that span so many decades. Some of them are 0."""
    rng, shape = np.random.default_rng(seed), (*batch, num_users)

    def spread(width):
        return 10 ** rng.uniform(-width / 2, width / 2, shape) * (rng.random(shape) > 0.1)

    constants = {name: x * 10 ** rng.uniform(-1, 1) for name, x in PUBLISHED.items()}
    constants["harvest_efficiency"] = rng.uniform(0.05, 1)
    gains = 10 ** rng.uniform(-7, -4) * spread(decades)
    return Frame(channel_gain=gains, weight=spread(min(decades, 4)), **constants)


def sets_for(seed, num_users):
    some = np.random.default_rng(seed).random(num_users) < 0.5
    return some, np.zeros(num_users, bool), np.ones(num_users, bool)


@given(seeds, st.integers(1, 6), st.sampled_from([0, 2, 6]))
def test_the_allocation_equals_a_general_solvers(seed, num_users, decades):
    frame = drawn_frame(seed, num_users, decades)
    for schedule in sets_for(seed, num_users):
        ours, theirs = allocate_harvest(frame, schedule), by_general_solver(frame, schedule)
        assert theirs * (1 - 1e-12) <= ours.objective <= theirs * (1 + 1e-5)


@given(seeds, st.integers(1, 40), st.sampled_from([0, 2, 6, 12, 30]))
def test_the_shares_fill_the_frame_give_the_rates_and_cannot_be_improved(seed, num_users, decades):
    frame = drawn_frame(seed, num_users, decades)
    for schedule in sets_for(seed, num_users):
        found = allocate_harvest(frame, schedule)
        shares = np.r_[found.charge_share, found.upload_shares]
        assert shares.min() >= 0 and shares.sum() == pytest.approx(1, abs=1e-14)
        assert not found.upload_shares[~schedule].any()
        rates = rates_of(frame, schedule, found.charge_share, found.upload_shares)
        if np.isfinite(rates).all():  # g a / tau overflows where tau is next to 0
            np.testing.assert_allclose(found.bits, rates, rtol=1e-11, atol=1e-200)
        assert found.objective == pytest.approx(frame.weight @ found.bits, rel=1e-13)
        for index, factor in itertools.product(range(len(shares)), (0.999, 1.001)):
            moved = shares.copy()
            moved[index] *= factor
            moved /= moved.sum()
            other = frame.weight @ rates_of(frame, schedule, moved[0], moved[1:])
            assert not found.objective * (1 + 1e-13) < other < np.inf


@pytest.mark.parametrize("nats", [1e-3, 0.0099, 0.0101, 0.3, 1, 2.9, 3, 10, 39, 41, 500])
def test_each_branch_solves_the_equation_of_the_upload_share(nats):
    price = nats + math.expm1(-nats)
    assert best_spectral_efficiency(price) == pytest.approx(
        (nats, 1 / math.expm1(nats)), rel=1e-12, abs=0
    )


def test_one_sender_by_hand():
    """With g = 1, the best tau / a is 1 / (e - 1), and the rate B / (v e ln 2)."""
    frame = Frame(channel_gain=[1e-5], charge_power=1, harvest_efficiency=1, overhead=1)
    found = allocate_harvest(frame, [1])
    assert found.objective == pytest.approx(2e6 / math.e / math.log(2), rel=1e-14)
    assert found.upload_shares == pytest.approx([1 / math.e], rel=1e-11)
    assert allocate_harvest(frame, [0]).objective == pytest.approx(1e5, rel=1e-14)


def test_users_of_equal_weight_share_one_snr():
    gains = np.array([2e-6, 9e-6, 3e-5])
    snr = 2.1e10 * gains**2
    x = brentq(lambda x: (1 + x) * math.log1p(x) - x - snr.sum(), 1e-9, 1e9, xtol=1e-14)
    found = allocate_harvest(Frame(channel_gain=gains), [1, 1, 1])
    assert found.upload_shares / found.charge_share == pytest.approx(snr / x, rel=1e-10)


def test_a_batch_broadcasts_and_takes_constants_per_frame():
    frames = drawn_frame(0, 4, 2, (3,)).replace(charge_power=[1.0, 2.0, 0.0])
    schedules = np.random.default_rng(0).random((5, 1, 4)) < 0.5
    found = allocate_harvest(frames, schedules)
    assert found.upload_shares.shape == (5, 3, 4) and not found.objective[:, 2].any()
    for one, other in np.ndindex(5, 3):
        alone = allocate_harvest(frames[other], schedules[one, 0])
        for name, value in vars(alone).items():
            np.testing.assert_array_equal(getattr(found, name)[one, other], value)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"channel_gain": None}, "needs a frame with channel_gain"),
        ({"channel_gain": [-60, -50]}, "channel_gain must be finite and not negative"),
        ({"channel_gain": [1e200, 1]}, "SI units"),
        ({"noise_power": 0}, "noise_power must be finite and above 0"),
        ({"overhead": 1e-200}, "SI units"),
        ({"cycles_per_bit": [100, 0]}, "cycles_per_bit"),
        ({"harvest_efficiency": 70}, "between 0 and 1"),
        ({"capacitance": 1e-26}, "energy_coefficient"),
        ({"sharing": "equal"}, "no VMs"),
    ],
)
def test_a_bad_frame_is_refused(fields, cause):
    with pytest.raises(ValueError, match=cause):
        allocate_harvest(Frame(**{"channel_gain": [1e-6, 1e-5]} | fields), [0, 1])


# The baselines


def assert_is_the_optimum(frames):
    found = baselines.search_harvest(frames)
    best = allocate_harvest(frames, baselines.exhaustive_harvest(frames)).objective
    assert np.all(found.proved)
    np.testing.assert_allclose(found.objective, best, rtol=2e-12)
    np.testing.assert_array_equal(found.bound, found.objective)


@given(seeds, st.integers(1, 9), st.sampled_from([0, 0.01, 0.3, 2, 6, 30]))
def test_the_search_equals_enumeration(seed, num_users, decades):
    assert_is_the_optimum(drawn_frame(seed, num_users, decades, (8,)))


@pytest.mark.parametrize(("num_users", "count"), [(10, 300), (13, 12), (16, 3)])
def test_the_search_equals_enumeration_on_the_envs_frames(num_users, count):
    assert_is_the_optimum(frames_of(ID, count, num_users=num_users))


def test_the_search_tells_apart_two_sets_that_nearly_tie():
    def lead_of_offloading(gain):
        return np.diff(allocate_harvest(Frame(channel_gain=[gain]), [[0], [1]]).objective)[0]

    tie = brentq(lead_of_offloading, 1e-8, 1e-4, xtol=1e-20)
    frames = Frame(channel_gain=tie * np.array([[1 - 1e-10], [1 + 1e-10]]))
    assert baselines.optimal_harvest(frames).tolist() == [[False], [True]]


def similar_users(num_users, spread, count):
    rng = np.random.default_rng(0)
    gains = np.geomspace(5e-7, 3e-6, count)[:, None] * (1 + spread * rng.random((count, num_users)))
    return Frame(channel_gain=gains, weight=np.resize([1, 1.5], num_users))


@pytest.mark.parametrize("spread", [0, 1e-7, 1e-4, 0.03, 0.3])
def test_similar_users_need_branching_and_a_search_that_is_cut_short_gives_a_bound(
    spread, monkeypatch
):
    frames = similar_users(11, spread, 60)
    assert_is_the_optimum(frames)
    best, hasty = baselines.search_harvest(frames).objective, baselines.search_harvest(frames, 0)
    assert (hasty.objective <= best * (1 + 1e-12)).all() and (hasty.objective < best).any()
    assert (best <= hasty.bound * (1 + 1e-12)).all() and (hasty.bound < 1.2 * best).all()
    for nodes in range(2, 12):
        monkeypatch.setattr(baselines.search, "_WORK_PER_SLICE", 11 * nodes)
        cut_short = baselines.search_harvest(frames, baselines.search.WorkLimit(1e-9))
        assert (best <= cut_short.bound * (1 + 1e-12)).all()
    with pytest.warns(baselines.UnprovedWarning, match="search_harvest"):
        baselines.optimal_harvest(frames, 0)


@pytest.mark.parametrize(("num_users", "spread"), [(200, 0), (60, 0.03)])
def test_many_similar_users_are_proved_within_a_fixed_amount_of_work(num_users, spread):
    limit = baselines.search.WorkLimit(0.5)
    assert baselines.search_harvest(similar_users(num_users, spread, 10), limit).proved.all()


def test_a_thousand_users_are_proved_and_no_flip_is_better():
    frame = frames_of(ID, 1, num_users=1000)[0]
    found = baselines.search_harvest(frame)
    flipped = allocate_harvest(frame, found.schedule ^ np.eye(1000, dtype=bool)).objective
    assert found.proved and flipped.max() < found.objective


@pytest.mark.slow
def test_every_frame_of_the_suite_is_proved():
    results = mec_gym.benchmark("optimal", suite="harvest", jobs=1)
    assert [each.results[0].unproved_frames for each in results] == [0] * 4


@given(seeds, st.integers(1, 8))
def test_the_rules_follow_their_descriptions(seed, num_users):
    frame, flips = drawn_frame(seed, num_users, 2), np.eye(num_users, dtype=bool)

    def rate(schedules):
        return allocate_harvest(frame, schedules).objective

    schedule = np.zeros(num_users, bool)
    while (rates := rate(schedule ^ flips)).max() > rate(schedule) * (1 + 1e-13):
        schedule = schedule ^ flips[rates.argmax()]
    np.testing.assert_array_equal(baselines.coordinate_descent(frame), schedule)
    ranks = np.argsort(np.argsort(-frame.weight * frame.channel_gain**2, kind="stable"))
    prefixes = ranks < np.arange(num_users + 1)[:, None]
    np.testing.assert_array_equal(baselines.best_prefix(frame), prefixes[rate(prefixes).argmax()])


@pytest.mark.parametrize("rule", [baselines.coordinate_descent, baselines.best_prefix])
def test_a_rule_refuses_too_many_users(rule):
    with pytest.raises(ValueError, match="optimal_harvest"):
        rule(Frame(channel_gain=np.full(1001, 1e-6)))


# The env


def test_a_step_is_the_allocation_at_the_published_constants():
    env = gym.make(ID)
    observation, _ = env.reset(seed=0)
    frame, action = env.unwrapped.frame, np.resize([1, 1, 0], 10)
    assert {name: np.unique(getattr(frame, name)).item() for name in PUBLISHED} == PUBLISHED
    assert frame.weight.tolist() == [1, 1.5] * 5
    local, snr, _ = terms_of(frame)
    shown = [frame.weight, frame.channel_gain / 1e-6, local / 1e5, snr, [2] * 10, [1.1] * 10]
    np.testing.assert_allclose(observation.reshape(10, -1).T, np.log10(shown).clip(-6), atol=1e-5)
    _, reward, _, _, info = env.step(action)
    alone = allocate_harvest(Frame(channel_gain=frame.channel_gain, weight=frame.weight), action)
    assert info.keys() == vars(alone).keys() and reward == alone.objective / 1e7
    for name, value in vars(alone).items():
        np.testing.assert_array_equal(info[name], value)


@pytest.mark.parametrize("keywords", [{}, {"nearest": 1, "farthest": 4, "num_users": 4}])
def test_gains_are_path_loss_times_rayleigh_fading_that_is_drawn_anew(keywords):
    env = gym.make_vec(ID, 4000, **keywords)
    env.reset(seed=0)
    gains = env.frame.channel_gain
    metres = np.linspace(keywords.get("nearest", 2.5), keywords.get("farthest", 5.2), len(gains.T))
    fading = gains / (3 * (3e8 / (4 * np.pi * 915e6 * metres)) ** 2.8)
    assert kstest(fading.ravel(), "expon").pvalue > 0.01
    assert fading.mean(0) == pytest.approx(1, abs=0.06)
    env.step(np.zeros(gains.shape))
    assert abs(np.corrcoef(fading.ravel(), env.frame.channel_gain.ravel())[0, 1]) < 0.03


@pytest.mark.parametrize(("name", "value"), [*PUBLISHED.items(), ("channel_gain", 1e-5)])
@pytest.mark.slow
def test_each_constant_is_a_keyword_and_a_flag(cli, name, value):
    frame = frames_of(ID, 1, **{name: 1.25 * value})[0]
    assert np.all(getattr(frame, name) == 1.25 * value)
    flags = [("--set", f"{name}={1.25 * value}")]
    if name not in ("bandwidth", "cycles_per_bit"):  # the numbers of a scenario have no flag
        flags.append(("--" + name.replace("_", "-"), 1.25 * value))
        for command in ("evaluate", "benchmark", "train", "sweep --out s", "export --out x.npz"):
            refusal = cli(*command.split(), "--env", "MecRate-v0", *flags[1], code=1).err
            assert f"{name} is a keyword of {ID} only" in " ".join(refusal.split())
    for flag in flags:
        cli("export", "--out", "x.npz", "--env", ID, *flag, "--episodes", 1, "--overwrite")
        assert np.all(np.load("x.npz")[name] == 1.25 * value)
    assert "capacitance" not in np.load("x.npz")


def test_weights_come_from_a_number_a_list_or_a_scenario(tmp_path):
    assert frames_of(ID, 1, weight=2, num_users=2).weight.tolist() == [[2, 2]]
    assert frames_of(ID, 1, weight=np.array([3, 0]), num_users=2).weight.tolist() == [[3, 0]]
    file = tmp_path / "own.toml"
    file.write_text('base = "harvest"\nweight = [2, 1]\nchannel_gain = [1e-6, 2e-6]\n')
    frame = frames_of(ID, 1, scenario=file)[0]
    assert frame.weight.tolist() == [2, 1] and frame.channel_gain.tolist() == [1e-6, 2e-6]
    drawn = frames_of(ID, 1, scenario=HARVEST.replace(channel_gain=Uniform(1e-6, 2e-6)))
    assert np.ptp(drawn.channel_gain) > 0 and drawn.channel_gain == pytest.approx(1.5e-6, rel=0.34)


class Static:
    def sample(self, rng, num_users):
        return Frame(channel_gain=np.full(num_users, 1e-5), weight=2)


def test_a_sampler_and_a_first_frame_need_only_gains_and_weights():
    frame, action = Static().sample(None, 10), np.arange(10) < 3
    expected = allocate_harvest(frame.replace(charge_power=1), action).objective
    for scenario, options in ((Static(), None), (None, {"frame": frame})):
        env = gym.make(ID, scenario=scenario, charge_power=1)
        env.reset(seed=0, options=options)
        assert env.step(action)[4]["objective"] == expected
    with pytest.raises(ValueError, match="channel_gain"):
        env.reset(options={"frame": Frame(weight=np.ones(10))})


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        *(({name: 1}, f"'{name}'.*no VMs") for name in ("degradation", "max_vms", "service_rate")),
        ({"sharing": "equal"}, "'sharing'.*no VMs"),
        ({"deadline": 1}, "'deadline'.*length"),
        ({"capacitance": 1e-26}, "'capacitance'.*energy_coefficient"),
        ({"task_bits": 1e5}, "task_bits would have no effect"),
        ({"fading_coefficient": 0.5}, "fading_coefficient would have no effect"),
        ({"scenario": "cell"}, "uplink_rate.*no effect"),
        ({"scenario": "network"}, "one server"),
        ({"scenario": HARVEST.replace(degradation=0.1)}, "degradation.*no VMs"),
        ({"scenario": HARVEST.replace(max_vms=2)}, "max_vms"),
        ({"nearest": 6}, "must not be above farthest"),
        ({"nearest": 3, "channel_gain": 1e-6}, "nearest would have no effect"),
        ({"farthest": 6, "scenario": Static()}, "farthest would have no effect"),
        ({"channel_gain": -50}, "channel_gain must be finite and not negative"),
        ({"channel_gain": 50}, "channel_gain must be between 0 and 1"),
        ({"harvest_efficiency": 70}, "between 0 and 1"),
        ({"cycles_per_bit": 0}, "cycles_per_bit must be above 0"),
        ({"weight": [1, 2]}, "weight lists 2 users, but num_users is 10"),
    ],
)
def test_what_would_have_no_effect_or_no_meaning_is_refused_by_name(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make(ID, **keywords).reset()


def test_its_scenario_is_refused_by_the_other_problems():
    with pytest.raises(ValueError, match="needs a scenario with uplink_rate"):
        gym.make("MecRate-v0", scenario="harvest")


@pytest.mark.parametrize(
    ("name", "slip", "meant"),
    [
        ("charge_power", 3000, 30),
        ("noise_power", 70, 1e-13),
        ("bandwidth", 2, 1e5),
        ("overhead", 10, 1),
        ("energy_coefficient", 26, 1e-28),
        ("nearest", 0.002, 1),
        ("farthest", 5200, 3),
    ],
)
def test_an_implausible_number_gets_a_warning(name, slip, meant):
    with pytest.warns(UnitWarning, match=name):
        gym.make(ID, **{name: slip})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        gym.make(ID, **{name: meant})


def test_the_picture_shows_the_shares():
    env = gym.make(ID, render_mode="ansi")
    env.reset(seed=0)
    info, text = env.step(np.ones(10))[4], env.render()
    assert f"charge_share {info['charge_share']:.4g}" in text
    assert f"{info['upload_shares'][1]:.4g}" in text


def test_a_subclass_builds_on_its_judge(own_ids):
    class Taxed(Harvest):
        name, env_ids = "taxed", {"Taxed-v0": {"num_users": 4}}

        def judge(self, config, block, rows, state, actions):
            step = super().judge(config, block, rows, state, actions)
            return step.valued_at(step.objective * 0.8 ** actions.sum(-1))

    mec_gym.register_problem(Taxed())
    mec_gym.check_problem("Taxed-v0")
    result = mec_gym.compare(None, "Taxed-v0", episodes=2, episode_length=20)
    assert result["optimal"].score == 1 > result["optimal_harvest"].score


def test_the_pretrained_policy_warns_of_other_gains():
    with pytest.warns(agents.OutsideTrainingWarning, match="channel_gain"):
        agents.pretrained(ID, channel_gain=Uniform(1e-6, 2e-6))


def test_droo_has_weight_decay_by_default_only_here():
    decays = [agents.new_settings(each, "droo").tuning.weight_decay for each in (ID, "MecRate-v0")]
    assert decays == [1e-4, 0] and not agents.new_settings(ID).tuning.weight_decay


@pytest.mark.slow
def test_droo_learns_its_own_problem(tmp_path):
    result = agents.train(agents.new_settings(ID, "droo", steps=30_000), tmp_path, episodes=5)
    assert result["droo (best of candidates)"].score > 0.999


# Programs that were written before this problem, and use the names of its keywords


def test_its_keywords_stay_free_on_other_envs(own_ids):
    env = gym.make("MecRateCell-v0")
    env.overhead = env.charge_powers = "mine"
    assert env.overhead == "mine" and all_keywords()["bandwidth"].default is None
    seen = []

    def wrap(env, noise_power):
        seen.append(noise_power)
        return env

    mec_gym.evaluate(lambda seen: np.ones(10), wrap=wrap, noise_power="low", episodes=1)
    assert set(seen) == {"low"}
    own = Keyword("overhead", 5, "Mine.")
    members = {"name": "own", "env_ids": {}, "keywords": (own,)}
    mec_gym.register_problem(type("Own", (mec_gym.problems.Rate,), members)())
    assert all_keywords()["overhead"] is own
    with pytest.raises(ValueError, match="Unknown scenario field 'bandwidth'"):
        CELL.replace(bandwidth=1e6)


OWN_FIELDS = """
import gymnasium as gym, numpy as np, mec_gym
from mec_gym import Frame
from mec_gym.problems import Field, Rate

class Own(Rate):
    name, env_ids = "own", {"Own-v0": {}}
    own_fields = (Field("noise_power", 2.0), Field("channel_gain", 7.0, per_frame=True))

mec_gym.register_problem(Own())
frame = Frame(weight=np.ones((2, 3)), noise_power=[1, 2, 3], channel_gain=5, harvest_efficiency=70)
assert frame.noise_power.shape == (2, 3) and frame.channel_gain.shape == (2,)
frame = Frame(channel_gain=1e-5, weight=[1, 1], noise_power=1e-9)
assert mec_gym.allocate_harvest(frame, [0, 1]).upload_shares.shape == (2,)
for env_id in ("MecHarvest-v0", "Own-v0"):
    mec_gym.check_problem(env_id)
frame = Frame(channel_gain=[1e-6, 1e-5], weight=[1, 1], noise_power=1e-9)
print(mec_gym.allocate_harvest(frame, [0, 1]).objective)
"""


@pytest.mark.slow
def test_a_users_field_of_one_of_its_names_keeps_its_shape():
    run = subprocess.run([sys.executable, "-c", OWN_FIELDS], capture_output=True, text=True)
    expected = allocate_harvest(Frame(channel_gain=[1e-6, 1e-5], noise_power=1e-9), [0, 1])
    assert run.stdout.strip() == str(expected.objective), run.stderr
