"""`Field`, and that registering a problem changes nothing else."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec
from hypothesis import given, settings
from hypothesis import strategies as st
from own_problems import BASES, SHORT, Updates, drawn, register
from scipy import stats
from stable_baselines3.common.env_util import make_vec_env

import mec_gym
from mec_gym import Frame
from mec_gym.agents.settings import new_settings
from mec_gym.multi_agent import parallel_env
from mec_gym.problems import Feature, Field, Keyword, Network, Rate, Step
from mec_gym.scenarios import CELL, PAPER, Uniform, load_scenario, scenario_to_json

pytestmark = pytest.mark.usefixtures("own_ids")
SUCCESS, ANY = Updates.own_fields[0], Uniform(0, 1)


def test_draws_follow_their_distribution_and_are_independent():
    env_id = register(own_fields=(SUCCESS, Field("other", ANY)), fields=("weight",))
    success, other, weight = (
        drawn(env_id, name, 20, 50, scenario="cell") for name in ("success", "other", "weight")
    )
    assert stats.kstest(success.ravel(), stats.uniform(0.2, 0.7).cdf).pvalue > 0.01
    pairs = [(success, other), (success, weight), (success[1:], success[:-1])]
    pairs += [(success[:, 1:], success[:, :-1]), (success[..., 1:], success[..., :-1])]
    assert all(abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 0.06 for a, b in pairs)


@settings(max_examples=15)
@given(
    st.lists(st.from_regex(r"x_[a-z]{1,6}", fullmatch=True), max_size=3, unique=True),
    st.integers(0, 3),
    st.integers(0, 2**40),
)
def test_draws_depend_on_the_seed_and_the_name_alone(others, place, seed):
    alone = drawn(register(), "success", seed=seed)
    fields = [Field(name, ANY) for name in others]
    fields.insert(place, SUCCESS)
    env_id = register(own_fields=tuple(fields))
    assert np.array_equal(drawn(env_id, "success", seed=seed), alone)
    # With so many envs, a block holds one step.
    assert np.array_equal(drawn(env_id, "success", 5, 2100, seed)[:, :3], alone)
    assert np.array_equal(drawn(env_id, "success", 5, 1, seed + 2)[:, 0], alone[:, 2])


@pytest.mark.filterwarnings("ignore:No schedule can meet")
@pytest.mark.parametrize("base", BASES, ids=lambda base: base.name)
def test_a_subclass_adds_fields_and_keeps_the_frames_of_its_base(base):
    fields = (SUCCESS, Field("price", ANY, per_frame=True))
    features = (*base.features, Feature("success"), Feature("price"))
    env_id = register(base, own_fields=fields, features=features)
    own, usual = (
        gym.make_vec(each, 2, num_users=4, bandwidth=1e7) for each in (env_id, BASES[base])
    )
    for env in (own, usual):
        env.reset(seed=0)
    seen, wanted = (env.step(np.ones((2, 4)))[:2] for env in (own, usual))
    frames, users = own.frame, seen[0].reshape(2, *own.config.problem.observation_shape(own.config))
    assert frames.replace(success=None, price=None) == usual.frame
    assert np.array_equal(seen[1], wanted[1])
    assert np.array_equal(users[..., :-2].reshape(2, -1), wanted[0])
    success, price = np.moveaxis(frames.success, -1, 1), frames.price[:, None]
    assert np.allclose(users[..., -2], success) and np.allclose(users[..., -1], price)
    if base is Network:  # the same at every server
        assert (frames.success == frames.success[:, :1]).all() and frames.price.shape == (2, 3)


@pytest.mark.parametrize(
    ("field", "shape", "is_kept"),
    [
        (Field("x", ANY), (5, 3, 4), False),
        (Field("x", ANY, redraw="episode"), (5, 3, 4), True),
        (Field("x", Uniform(0, 1, redraw="episode")), (5, 3, 4), True),
        (Field("x", Uniform(0, 1, redraw="frame"), redraw="episode"), (5, 3, 4), False),
        (Field("x", ANY, per_frame=True), (5, 3), False),
        (Field("x", ANY, per_frame=True, redraw="episode"), (5, 3), True),
    ],
)
def test_a_field_may_last_for_the_episode_or_be_shared(field, shape, is_kept):
    values = drawn(register(own_fields=(SUCCESS, field)), "x")
    assert values.shape == shape and len(np.unique(values)) == values[: 1 if is_kept else 5].size


def test_it_is_a_keyword_that_takes_a_number_or_a_distribution():
    env_id, narrow = register(), Uniform(0.4, 0.5)
    assert (drawn(env_id, "success", success=0.3) == 0.3).all()
    values = drawn(env_id, "success", success=narrow)
    assert 0.4 < values.min() < values.max() < 0.5
    env = gym.make(env_id, success=narrow)
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert twin.success == narrow and np.array_equal(twin.reset(seed=0)[0], env.reset(seed=0)[0])
    env.set_wrapper_attr("success", 0.25)
    assert env.reset()[0].tolist() == [0.25] * 4
    stored = mec_gym.compare(["all"], env_id, success=narrow, **SHORT).to_dict()["env_keywords"]
    assert gym.make(env_id, **json.loads(json.dumps(stored))).success == narrow
    along = mec_gym.benchmark("all", env_id, success=[narrow, ANY], **SHORT)
    assert "low = 0.4, high = 0.5" in str(along)


def test_a_keyword_that_is_no_field_keeps_its_distribution():
    register(name="other", own_fields=(Field("noise", ANY),))
    keywords = (Keyword("noise", None, "", kind=object),)
    env_id = register(keywords=keywords, env_ids={"Own-v0": {"noise": ANY}})
    mec_gym.register("Narrow-v0", env_id, noise=Uniform(0, 0.5))
    assert gym.make(gym.make(env_id).spec).noise == ANY
    assert gym.make("Narrow-v0").noise == Uniform(0, 0.5)
    with pytest.raises(ValueError, match="A run stores its noise"):
        new_settings(env=env_id, noise=Uniform(0, 0.5))


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1, "not negative"),
        (np.nan, "finite"),
        (1.5, "between 0 and 1"),
        (Uniform(0.5, 2), "between 0 and 1"),
        ([0.1] * 4, "belongs in a scenario"),
        ("high", "a number or a distribution"),
        (object(), "numeric"),
    ],
)
def test_a_bad_value_is_named(value, message):
    with pytest.raises(ValueError, match=f"success.*{message}"):
        gym.make(register(own_fields=(Field("success", 0.5, most=1),)), success=value)
    with pytest.raises(ValueError, match="success"):
        Field("success", value, most=1)


def test_a_bad_field_is_refused():
    for make in (lambda: Field("a b", 1), lambda: Field("_a", 1), lambda: Field(3, 1)):
        with pytest.raises(ValueError, match="identifier"):
            make()
    with pytest.raises(ValueError, match="Unknown redraw"):
        Field("a", 1, redraw="never")
    with pytest.raises(ValueError, match="own must be a dict"):
        CELL.replace(own=[1])


@pytest.mark.filterwarnings("error")
def test_it_is_a_key_of_a_scenario_file(tmp_path):
    fields = (SUCCESS, Field("wait", 1.0, unit="s", per_frame=True), Field("speed", 2.0))
    env_id, file = register(own_fields=fields), tmp_path / "lab.toml"
    file.write_text(
        'Success = [0.1, 0.2, 0.3, "40 %"]\nspeed = 500\n'
        'wait = { distribution = "uniform", low = 5, high = 6, unit = "ms" }\n'
    )
    as_json = json.loads(json.dumps(scenario_to_json(load_scenario(file))))
    for scenario in (file, as_json):
        assert drawn(env_id, "success", scenario=scenario)[3, 1].tolist() == [0.1, 0.2, 0.3, 0.4]
        assert np.allclose(drawn(env_id, "wait", scenario=scenario), 0.0055, atol=0.0005)
        assert (drawn(env_id, "speed", scenario=scenario) == 500).all()
    assert (drawn(env_id, "success", scenario=file, success=0.5) == 0.5).all()  # a keyword wins
    assert (drawn(env_id, "success", scenario=CELL.replace(success=0.7)) == 0.7).all()
    assert "own" not in scenario_to_json(CELL)
    with pytest.raises(ValueError, match="success lists 4 users, but num_users is 5"):
        gym.make(env_id, scenario=file, num_users=5)
    for line, message in (("wait = [1, 2, 3, 4]", "never per user"), ("sucess = 1", "'success'")):
        file.write_text(f"\n{line}\n")
        with pytest.raises(ValueError, match=f"line 2.*{message}"):
            gym.make(env_id, scenario=file)


def test_a_scenario_with_a_field_is_refused_by_other_problems(tmp_path):
    register()
    (file := tmp_path / "lab.toml").write_text("success = 0.5\n")
    for scenario in (file, load_scenario(file), PAPER.replace(success=0.5)):
        with pytest.raises(ValueError, match="success"):
            gym.make("MecRate-v0", scenario=scenario)


def test_a_sampler_may_give_it_or_leave_it_to_be_drawn():
    class Sampler:
        def __init__(self, chance):
            self.chance = chance

        def sample(self, rng, num_users):
            success = np.full(num_users, 0.125) if rng.random() < self.chance else None
            return Frame(weight=np.ones(num_users), success=success)

    env_id = register()
    assert (drawn(env_id, "success", scenario=Sampler(1)) == 0.125).all()
    assert (drawn(env_id, "success", scenario=Sampler(1), success=0.5) == 0.5).all()
    assert np.array_equal(drawn(env_id, "success", scenario=Sampler(0)), drawn(env_id, "success"))
    with pytest.raises(ValueError, match="success in every frame, or in none"):
        drawn(env_id, "success", scenario=Sampler(0.5))


def test_it_is_a_column_of_an_export(tmp_path):
    env_id = register(own_fields=(SUCCESS, Field("price", ANY, per_frame=True)))
    arrays = mec_gym.export(tmp_path / "x.csv", env_id, success=Uniform(0, 0.5), **SHORT)
    table = pd.read_csv(tmp_path / "x.csv", dtype=str)
    assert table["success"].map(float).tolist() == arrays["success"].ravel().tolist()
    assert table["price"].map(float).tolist() == arrays["price"].repeat(4).tolist()
    assert not {"weight", "deadline", "uplink_rate"} & set(table)
    about = json.loads(Path(tmp_path / "x.csv.json").read_text())
    env = gym.make(about["env"], **json.loads(about["env_keywords"]))
    env.reset(seed=int(about["env_seeds"][1]))
    assert np.array_equal(env.frame.success, arrays["success"][1, 0])


def test_two_problems_may_use_one_name_in_both_ways():
    def judge(self, config, block, rows, state, actions):
        frames = block.frames_at(rows, state).replace(either=2.0)
        return Step.of(actions.sum(-1), senders=frames.either.ndim)

    ids = {
        per_frame: register(
            name=f"shared{per_frame}".lower(),
            own_fields=(SUCCESS, Field("either", ANY, per_frame=per_frame)),
            judge=judge,
        )
        for per_frame in (False, True)
    }
    for per_frame, env_id in ids.items():
        assert drawn(env_id, "either", envs=4).shape == (5, 4, 4)[: 2 if per_frame else 3]
        result = mec_gym.evaluate("optimal", env_id, **SHORT)
        assert result.metrics["senders"].mean == (1 if per_frame else 2)
        env = gym.make(env_id)
        env.reset(options={"frame": Frame(success=[0.5] * 4, either=3)})
        assert env.frame.either.tolist() == (3 if per_frame else [3] * 4)
    with pytest.raises(ValueError, match="never per user"):
        env.reset(options={"frame": Frame(either=[1, 2, 3, 4])})
    assert Frame(success=np.ones((2, 4)), either=[1, 2])[1].either == 2


def gamma_problem(name="gamma"):
    return register(Rate, keywords=(*Rate.keywords, Keyword(name, 0.5, "", "bit/s")))


@pytest.mark.parametrize(
    ("name", "wrapper"),
    [
        ("gamma", gym.wrappers.NormalizeReward),
        ("epsilon", gym.wrappers.NormalizeObservation),
        ("delay", lambda env: gym.wrappers.DelayObservation(env, 2)),
        ("stack_size", lambda env: gym.wrappers.FrameStackObservation(env, 2)),
    ],
)
def test_a_keyword_and_an_attribute_of_a_wrapper_do_not_meet(name, wrapper):
    env_id = gamma_problem(name)
    for each in ("MecRate-v0", env_id):
        env = wrapper(gym.make(each))
        own = getattr(env, name)
        env.reset(seed=0)
        env.step(env.action_space.sample())
        assert getattr(env, name) == own != 0.5
        assert getattr(env.unwrapped, name, None) == (0.5 if each == env_id else None)
        scored = mec_gym.compare(["all"], env, **SHORT)
        assert name not in scored.env_keywords and getattr(env, name) == own


def test_an_own_keyword_is_still_taken_from_a_monitor():
    envs = make_vec_env(gamma_problem(), 2)
    envs.set_attr("gamma", 0.25)
    envs.reset()
    assert envs.envs[1].unwrapped.gamma == 0.25


def test_a_registered_keyword_means_nothing_on_other_envs():
    env_id = gamma_problem()
    for env in (gym.make("MecRate-v0"), gym.make_vec("MecRate-v0", 2), parallel_env("MecRate-v0")):
        env.gamma = env.gammas = 0.9
        assert env.gamma == 0.9
    seen = []

    def wrap(env, gamma):
        seen.append(gamma)
        return env

    def nobody(observation):
        return np.zeros(4)

    options = {"wrap": wrap, "num_users": 4, **SHORT}
    results = mec_gym.benchmark([nobody, "all"], "MecRate-v0", gamma=[1, 2], **options)
    assert set(seen) == {1, 2} and "gamma = 2" in str(results) and "Mbit/s" not in str(results)
    for env in (env_id, gym.make(env_id)):  # where it is a keyword, it stays one
        assert mec_gym.compare([nobody], env, gamma=3, **options).config["gamma"] == 3


def test_a_field_of_another_problem_does_not_rename_a_plane():
    features = (Feature("success", 1.0), *Rate.features[1:])
    register(name="other")
    own = gym.make(register(Rate, features=features)).reset(seed=0)[0]
    assert np.array_equal(own, gym.make(BASES[Rate], num_users=4).reset(seed=0)[0])
