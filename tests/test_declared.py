"""Users' problems that declare other features, fields, axes or choices than the built-in ones."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from reference import highs
from stable_baselines3 import PPO

import mec_gym
from mec_gym import Frame, agents, baselines
from mec_gym.agents.sweep import plan, run_sweep
from mec_gym.envs.sb3 import SB3VecEnv
from mec_gym.multi_agent import parallel_env
from mec_gym.problems import Delay, Energy, Feature, Keyword, Network, Queue, Rate, Step
from mec_gym.problems.keywords import SHARED

pytestmark = [
    pytest.mark.usefixtures("own_ids"),
    pytest.mark.filterwarnings("ignore:No schedule can meet"),
]
BASES = {Rate: "MecRateCell-v0", Energy: "MecEnergyCell-v0", Queue: "MecQueue-v0"}
BASES |= {Network: "MecNetwork-v0", Delay: "MecDelayCell-v0"}
OWN, SHORT = "Own-v0", {"episodes": 2, "episode_length": 5}
UPLINK = Feature("uplink_rate", 1e7)
CHANGES = {
    "added first": lambda features: (UPLINK, *features),
    "added last": lambda features: (*features, UPLINK),
    "first removed": lambda features: features[1:],
    "last removed": lambda features: features[:-1],
    "reversed": lambda features: features[::-1],
}
each_base = pytest.mark.parametrize("base", BASES, ids=lambda base: base.name)


def register(base, rivals=(), **members):
    """`OWN`, as a subclass with these members, on the scenario of the base's id."""
    keywords = {"scenario": gym.spec(BASES[base]).kwargs["scenario"], "num_users": 4}
    own = type("Own", (base,), {"name": "own", "env_ids": {OWN: keywords}, **members})
    gym.registry.pop(OWN, None)
    mec_gym.register_problem(own(), rivals)


def played(env_id, **keywords):
    """For some steps of two envs: each feature by name, the frames, the masks and the rewards."""
    env = gym.make_vec(env_id, 2, num_users=4, **keywords)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(4):
        seen, rewards, *_ = env.step(env.action_space.sample())
        assert seen in env.observation_space
        columns = seen.reshape(2, *env.config.problem.observation_shape(env.config)).T
        yield (
            dict(zip(env.feature_names, columns, strict=True)),
            env.frame,
            env.action_masks(),
            rewards,
        )


def trained(out, agent="set-ppo", steps=1, **options):
    tuning = {} if agent == "droo" else {"streams": 4, "hidden": (8, 8)}
    tuning |= options.pop("tuning", {})
    settings = agents.new_settings(OWN, agent, 0, steps, tuning=tuning, episode_length=5, **options)
    return agents.train(settings, out, episodes=2)


@pytest.mark.slow
@each_base
@pytest.mark.parametrize("change", CHANGES)
def test_a_subclass_with_other_features_steps_trains_and_is_scored(tmp_path, base, change):
    register(base, features=CHANGES[change](base.features))
    check_env(gym.make(OWN), skip_render_check=True)
    for (own, frames, _, rewards), usual in zip(played(OWN), played(BASES[base]), strict=True):
        if UPLINK.name in own:
            wanted = np.moveaxis(np.log10(frames.uplink_rate / 1e7), 0, -1)
            np.testing.assert_allclose(own.pop(UPLINK.name), wanted, atol=1e-5)
        assert all(np.array_equal(own[name], usual[0][name]) for name in own)
        assert np.array_equal(rewards, usual[3])
    result = trained(tmp_path)["set-ppo"]
    assert np.isfinite(result.metrics[result.main_metric].mean)
    assert np.isfinite(agents.runs.folder.RunFolder(tmp_path).curve()[-1].validation)
    assert mec_gym.evaluate(str(tmp_path), OWN, **SHORT).metrics["fairness"] == pytest.approx(
        result.metrics["fairness"], nan_ok=True
    )
    assert mec_gym.evaluate(str(tmp_path), OWN, num_users=6, **SHORT).frames == 10


@each_base
def test_any_one_feature_can_be_left_out_or_rescaled(base):
    usual = list(played(BASES[base]))
    for feature in base.features:
        others = tuple(each for each in base.features if each != feature)
        tenth = [feature._replace(reference=feature.reference / 10)] if feature.reference else []
        for features in (others, (*others, *tenth)):
            register(base, features=features)
            for (own, _, masks, _), (wanted, _, usual_masks, _) in zip(
                played(OWN), usual, strict=True
            ):
                if feature.name in own:
                    within = np.abs(wanted[feature.name]) < 5
                    shift = (own.pop(feature.name) - wanted[feature.name])[within]
                    np.testing.assert_allclose(shift, 1, atol=1e-5)
                assert all(np.array_equal(own[name], wanted[name]) for name in own)
                assert (masks >= usual_masks).all()  # no mask hides what the base allows
                assert np.array_equal(masks, usual_masks) or not feature.reference


@each_base
def test_with_its_features_reordered_a_problem_keeps_what_suits_its_base(base):
    register(base, features=base.features[::-1])
    own, usual = (agents.new_settings(each, num_users=4) for each in (OWN, BASES[base]))
    assert (own.tuning, own.inputs, own.steps) == (usual.tuning, usual.inputs, usual.steps)
    assert bool(own.tuning.tries) == bool(base.carried)
    assert all(
        np.array_equal(a[2], b[2]) for a, b in zip(played(OWN), played(BASES[base]), strict=True)
    )


def test_a_feature_is_not_taken_for_a_term_by_its_name():
    register(Energy, features=(*Energy.features, Feature("weight", 1.0)))
    assert agents.new_settings(OWN).inputs == agents.new_settings("MecEnergy-v0").inputs
    tasks = {"fields": (*Rate.fields, "task_bits")}
    register(Rate, features=(*Rate.features, Feature("task_bits", 1e5)), **tasks)
    assert agents.new_settings(OWN).inputs.supply is None
    seen, frames, *_ = next(played(OWN))
    np.testing.assert_allclose(seen["task_bits"].T, np.log10(frames.task_bits / 1e5), atol=1e-5)


@each_base
@pytest.mark.parametrize(
    "feature", [Feature("mood"), Feature("mood", 2.0), Feature("cpu_frequency", 1e9)]
)
@pytest.mark.parametrize("at", [0, 2, 99])
def test_a_feature_that_nothing_fills_is_an_error(base, feature, at):
    features = [each for each in base.features if each.name != feature.name]
    features.insert(at, feature._replace(name="mood") if base in (Energy, Delay) else feature)
    register(base, features=tuple(features))
    for env in (gym.make(OWN), gym.make_vec(OWN, 2), parallel_env(OWN)):
        with pytest.raises(ValueError, match=r"Nothing fills the feature '(mood|cpu_frequency)'"):
            env.reset(seed=0)


def test_mistakes_in_a_declaration_are_named():
    register(Rate, features=(*Rate.features, Feature("uplink_rate")))
    with pytest.raises(ValueError, match=r"'uplink_rate' cannot show .* needs a reference"):
        gym.make(OWN).reset()
    register(Rate, fields=(*Rate.fields, "unheard_of"))
    with pytest.raises(ValueError, match="needs a scenario with unheard_of"):
        gym.make(OWN)
    with pytest.raises(ValueError, match="'weight' twice"):
        register(Rate, features=(*Rate.features, Rate.features[0]))
    with pytest.raises(ValueError, match="cannot be named 'shape'"):
        register(Rate, carried=("shape",))
    with pytest.raises(TypeError, match="wieght"):
        Frame(uplink_rate=1, downlink_rate=1, output_ratio=1, service_rate=1, wieght=2)


def test_what_observe_fills_stays_and_the_frame_fills_the_rest():
    def observe(self, config, block, step, state):
        users = block.observations[step].reshape(-1, config.num_users, 7).copy()
        users[..., 5] = 0.25
        return users.reshape(len(users), -1)

    register(Rate, features=(*Rate.features, UPLINK, Feature("output_ratio", 1.0)), observe=observe)
    seen, frames, *_ = next(played(OWN))
    assert (seen["uplink_rate"] == 0.25).all()
    np.testing.assert_allclose(seen["output_ratio"].T, np.log10(frames.output_ratio), atol=1e-5)
    for keywords in ({}, {"utility": lambda frame, schedule: schedule.sum(-1)}):
        env = gym.make(OWN, **keywords)
        seen = env.reset(seed=0)[0]
        assert np.array_equal(env.config.problem.observe_frame(env.frame, env.config), seen)
        assert seen[5] == 0.25
    assert mec_gym.evaluate("all", OWN, **keywords, **SHORT).score == 1


def test_planes_may_be_listed_in_their_order_under_other_names():
    register(Rate, features=(Feature("worth", 1.0), *Rate.features[1:]))
    assert np.array_equal(next(played(OWN))[0]["worth"], next(played(BASES[Rate]))[0]["weight"])


@pytest.mark.parametrize("listed", [baselines.offload_all, baselines.random_schedule])
def test_a_listed_naive_baseline_stands_once(tmp_path, listed):
    register(Rate, [listed, baselines.greedy_rate])
    names = [result.name for result in trained(tmp_path).results]
    assert names[2] == listed.__name__ and len(names) == len(set(names)) == 8
    assert mec_gym.evaluate("all", OWN, **SHORT).name == "offload_all"


def test_a_start_cost_does_not_make_a_network():
    cost = Keyword("start_cost", 3.0, "The price of a start.")
    register(Rate, keywords=(*SHARED, cost), fields=(*Rate.fields, "start_cost"))
    assert next(played(OWN, start_cost=5))[1].start_cost.tolist() == [5, 5]
    own, usual = (
        mec_gym.compare(["all", "random"], each, num_users=4, **SHORT)
        for each in (OWN, BASES[Rate])
    )
    for result, wanted in zip(own.results, usual.results, strict=True):
        assert result.metrics["objective"] == wanted.metrics["objective"]


@pytest.mark.slow
@each_base
@pytest.mark.parametrize(
    "change", [lambda f: f[::-1], lambda f: (f[0]._replace(reference=7), *f[1:])]
)
def test_a_stored_policy_is_checked_against_its_features(tmp_path, base, change):
    register(base)
    trained(run := tmp_path / "run")
    for name, policy in (("set", agents.SetPolicy), ("mlp", "MlpPolicy")):
        PPO(policy, SB3VecEnv(OWN, 2), n_steps=32).save(tmp_path / name)
    live = PPO("MlpPolicy", SB3VecEnv(OWN, 2), n_steps=32)
    register(base, features=change(base.features))
    assert not agents.load(run).fits(gym.make(OWN).config)
    for use in (
        lambda: mec_gym.evaluate(str(run), OWN, **SHORT),
        lambda: agents.new_settings(OWN, init_from=run),
        lambda: agents.train(agents.new_settings(OWN, episode_length=5), run, resume=True),
        lambda: mec_gym.evaluate(PPO.load(tmp_path / "set"), OWN, **SHORT),
        lambda: mec_gym.evaluate(PPO.load(tmp_path / "mlp"), OWN, **SHORT),
        lambda: mec_gym.evaluate(live, OWN, **SHORT),
    ):
        with pytest.raises(ValueError, match=f"features.*{base.features[1].name}"):
            use()


def boosted(self, config, block, rows, state, actions):
    """Choice 2 triples the uplink, at a price."""
    frames = block.frames_at(rows, state)
    faster = frames.replace(uplink_rate=frames.uplink_rate * np.where(actions == 2, 3, 1))
    bits, outcomes = self.solve_frame(faster, actions > 0)
    state = {name: 0.5 * (values + (actions == 2)) for name, values in state.items()}
    step = Step(outcomes, {"bits": bits}, state)
    net = step.objective - frames.boost_price * (actions == 2).sum(-1)
    return step.valued_at(net, net / 1e8)


def register_boost(**members):
    register(
        Rate,
        keywords=(*SHARED, Keyword("boost_price", 1e6, "What a boost costs.", "bit/s")),
        fields=(*Rate.fields, "boost_price"),
        choices=lambda self, config: 3,
        judge=boosted,
        **members,
    )


def test_own_fields_and_choices_reach_frames_observations_and_spaces():
    features = (*Rate.features, Feature("heat"), Feature("boost_price", 1e5))
    register_boost(carried=("heat",), features=features)
    check_env(env := gym.make(OWN), skip_render_check=True)
    assert env.action_space == gym.spaces.MultiDiscrete([3] * 4)
    start = (env.reset(seed=0), env.frame)[1].replace(heat=[0.5, 0, 0, 1], boost_price=2e6)
    env.reset(options={"frame": start})
    assert env.frame == start and env.action_masks().tolist() == [True] * 12
    seen, _, _, _, info = env.step([2, 1, 0, 2])
    faster = start.replace(uplink_rate=start.uplink_rate * [3, 1, 1, 3])
    assert info["objective"] == pytest.approx(highs("rate", faster, [1, 1, 0, 1]) - 4e6)
    np.testing.assert_allclose(seen.reshape(4, 7)[:, 5:].T, [[0.75, 0, 0, 1], [1] * 4], atol=1e-6)
    with pytest.raises(ValueError, match="choice from 1 to 2"):
        env.step([3, 0, 0, 0])
    assert parallel_env(OWN).action_space("user_0").n == 3
    assert next(played(BASES[Rate]))[1].heat is None


@pytest.mark.slow
@pytest.mark.parametrize("carried", [(), ("heat",)])
@pytest.mark.parametrize("agent", ["set-ppo", "ppo"])
def test_more_choices_than_two_are_learned(tmp_path, agent, carried):
    register_boost(carried=carried)
    tuning = {"streams": 16, "rollout_steps": 4, "minibatches": 2, "learning_rate": 0.02}
    results = trained(tmp_path, agent, 10_000, tuning=tuning, boost_price=1e8)
    means = {each.name: each.metrics["objective"].mean for each in results.results}
    assert results[agent].main_metric == ("objective" if carried else "score")
    assert "optimal" not in means if carried else means["optimal"] == max(means.values())
    assert means[agent] > 0.8 * means["offload_all"] > 0 > means["random_schedule"]
    assert agents.load(tmp_path)(gym.make(OWN).reset(seed=0)[0]).shape == (4,)
    with pytest.raises(ValueError, match="Use set-ppo"):
        agents.new_settings(OWN, "reinforce")


@pytest.mark.slow
def test_a_problem_with_own_fields_travels_to_workers(tmp_path):
    register_boost(carried=("heat",), features=(*Rate.features, Feature("heat")))
    tuning = {"streams": [2], "hidden": [(4,)]}
    cells = plan([OWN], ["set-ppo"], [3], [None], [0], 1, tuning=tuning, episode_length=3)
    run_sweep(cells, tmp_path, episodes=1, jobs=2)
    assert (cells[0].status, cells[0].error) == ("done", None)


@pytest.mark.slow
@pytest.mark.parametrize("agent", ["set-ppo", "ppo"])
def test_users_may_have_other_choices_than_the_servers_on_their_axis(tmp_path, agent):
    def judge(self, config, block, rows, state, actions):
        nearest = baselines.nearest_server(block.frames_at(rows, state))
        return Network.judge(self, config, block, rows, state, actions * nearest)

    register(Network, choices=lambda self, config: 2, judge=judge)
    results = trained(tmp_path, agent)
    usual = mec_gym.evaluate("nearest_server", BASES[Network], num_users=4, **SHORT)
    assert results["offload_all"].metrics["objective"] == usual.metrics["objective"]
    with pytest.raises(ValueError, match=r"cannot run with 2 choices and \(2, 9\)"):
        mec_gym.evaluate(str(tmp_path), OWN, num_servers=2, **SHORT)
    with pytest.raises(ValueError, match=r"num_servers cannot have a range|one setting"):
        agents.new_settings(OWN, agent, ranges={"num_servers": (2, 3)})
