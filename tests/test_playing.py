"""Users' own wrappers and subclasses: what is played, what is scored, and what is left alone."""

import copy
import csv
import json
import random
import subprocess
import sys
import threading
import warnings

import gymnasium as gym
import numpy as np
import pytest
import supersuit
import torch
from by_hand import EPISODES, played_by_hand, sensitive, sharpened
from gymnasium import spaces
from gymnasium import wrappers as standard
from pettingzoo.utils import parallel_to_aec
from stable_baselines3 import A2C
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

import mec_gym
from mec_gym import wrappers
from mec_gym.envs.single import MecEnv
from mec_gym.evaluation.scoring import ScoringNote
from mec_gym.multi_agent import parallel_env

ID, SMALL = "MecRateCell-v0", {"num_users": 4, "episode_length": 6}
varied = sensitive(spaces.MultiBinary(4))
ignores_notes = pytest.mark.filterwarnings("ignore::mec_gym.evaluation.scoring.ScoringNote")


def bare(**keywords):
    return gym.make(f"mec_gym:{ID}", **SMALL | keywords)


def scored(policy, env=ID, **keywords):
    keywords = SMALL | keywords if isinstance(env, str) else keywords
    return mec_gym.evaluate(policy, env, episodes=EPISODES, **keywords)


def objectives(policy, env=ID, **keywords):
    return scored(policy, env, **keywords).per_frame["objective"].tolist()


def stale(env):
    return standard.DelayObservation(env, 2)


class RareRepair(gym.ActionWrapper):
    def action(self, action):
        return action if action.any() else np.ones_like(action)


class OneByOne(gym.Wrapper):
    """Several steps make one frame."""

    def __init__(self, env):
        super().__init__(env)
        self.action_space, self.chosen = spaces.Discrete(2), []

    def reset(self, **options):
        self.seen, info = self.env.reset(**options)
        return self.seen, info

    def step(self, action):
        self.chosen.append(action)
        if len(self.chosen) < self.unwrapped.num_users:
            return self.seen + len(self.chosen), 0.0, False, False, {}
        self.seen, *rest = self.env.step(np.array(self.chosen))
        self.chosen = []
        return self.seen, *rest


class LookingAhead(gym.Wrapper):
    def step(self, action):
        options = [action, 1 - action]
        return self.env.step(max(options, key=lambda each: self.twin().step(each)[1]))

    def twin(self):
        twin = copy.deepcopy(self.unwrapped)
        vars(twin).pop("step", None)  # the hand's spy
        return twin


def reading_in_a_lambda(env):
    return standard.TransformObservation(env, lambda x: x + env.unwrapped.frame.weight[0], None)


def patched(env):
    step = env.step
    env.step = lambda action: step(1 - action)
    return env


OWN = {
    "rare rule": RareRepair,
    "several steps a frame": OneByOne,
    "frames past the end": lambda env: standard.MaxAndSkipObservation(env, 4),
    "look-ahead": LookingAhead,
    "lambda": reading_in_a_lambda,
    "patched method": patched,
    "reward": lambda env: standard.TransformReward(env, np.negative),
}


@ignores_notes
@pytest.mark.parametrize("name", OWN)
def test_a_wrapper_of_ones_own_is_played(name):
    wrap = OWN[name]
    policy = sensitive(wrap(bare()).action_space)
    expected = played_by_hand(policy, wrap, bare())
    assert objectives(policy, wrap=wrap) == objectives(policy, wrap(bare())) == expected


def test_a_rule_that_fires_on_one_action_counts():
    assert objectives(lambda seen: np.zeros(4), RareRepair(bare())) == objectives("offload_all")


class Contrary(MecEnv):
    def step(self, action):
        return super().step(1 - action)

    def action_masks(self):
        return np.array([True, False, False, True] * 2)


def test_a_subclass_is_played_with_its_own_step_and_masks():
    env = Contrary(objective="rate", scenario="cell", **SMALL)
    assert objectives(varied, env) == objectives(lambda seen: 1 - varied(seen))
    masked = objectives(lambda seen, action_masks: action_masks[1::2] * 1, env)
    assert masked == objectives(lambda seen: [1, 0, 1, 0])


def test_a_named_function_that_reads_the_original_env_sees_the_frame_that_is_played():
    global ORIGINAL
    ORIGINAL = bare()
    env = standard.TransformObservation(ORIGINAL, with_true_rates, None)
    ORIGINAL.reset(seed=5)
    before = ORIGINAL.unwrapped.frame
    found = objectives(varied, env)
    assert ORIGINAL.unwrapped.frame == before
    assert found == played_by_hand(varied, lambda _: env, ORIGINAL)


def with_true_rates(seen):
    return seen + ORIGINAL.unwrapped.frame.uplink_rate[0] / 1e6


def as_vector(env):
    return supersuit.pettingzoo_env_to_vec_env_v1(supersuit.frame_stack_v1(env, 2))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "outer",
    [
        lambda env: parallel_to_aec(supersuit.frame_stack_v1(env, 2)),
        as_vector,
        lambda env: supersuit.concat_vec_envs_v1(as_vector(env), 2, 0, "stable_baselines3"),
    ],
)
def test_pettingzoos_other_interfaces_are_played(outer):
    policy, env = sensitive(spaces.Discrete(2)), parallel_env(ID, **SMALL)
    expected = played_by_hand(policy, lambda env: supersuit.frame_stack_v1(env, 2), env)
    assert objectives(policy, outer(parallel_env(ID, **SMALL)), takes="user") == expected
    assert objectives(policy, wrap=outer, takes="user") == expected


@pytest.mark.parametrize("reset_info", [True, False])
def test_without_reset_info_supersuit_keeps_the_last_steps(reset_info):
    plain = parallel_env(ID, **SMALL)
    vector = supersuit.pettingzoo_env_to_vec_env_v1(
        parallel_env(ID, reset_info=reset_info, **SMALL)
    )
    plain.reset(seed=0), vector.reset(seed=0)
    while plain.agents:
        expected = plain.step(dict.fromkeys(plain.agents, 1))[4]["user_0"]
        found = vector.step(np.ones(4, int))[4][0]
    assert (found["objective"] == expected["objective"] > 0) != reset_info


def test_a_frame_policy_sees_the_truth_and_its_actions_are_wrapped():
    def rule(frame):
        return frame.uplink_rate > 2 * frame.uplink_rate.mean()

    with pytest.warns(ScoringNote, match="sees the true frame"):
        found = objectives(rule, wrap=lambda env: RareRepair(stale(env)), takes="frame")
    repaired = objectives(lambda frame: rule(frame) | ~rule(frame).any(), takes="frame")
    assert found == repaired != objectives(rule, takes="frame")


@pytest.mark.slow
@ignores_notes
def test_the_functions_and_the_commands_agree(cli):
    expected = scored(varied, wrap=stale).score
    assert expected != scored(varied).score
    options = {"episodes": EPISODES, **SMALL}
    for env, wrap in ((ID, stale), (ID, f"{__name__}:stale"), (stale(bare()), None)):
        compared = mec_gym.compare({"a": varied}, env, wrap=wrap, **options)
        benchmarked = mec_gym.benchmark({"a": varied}, env, wrap=wrap, **options)[0]
        assert compared["a"].score == benchmarked["a"].score == expected
    flags = "--episodes", EPISODES, "--num-users", 4, "--episode-length", 6, "--env", ID, "--json"
    for command in ("evaluate", "benchmark"):
        out = cli(command, f"{__name__}:varied", "--wrap", f"{__name__}:stale", *flags).out
        assert json.loads(out)["results"][0]["score"] == expected


@pytest.mark.slow
@ignores_notes
def test_wrap_is_called_afresh_for_each_policy_and_setting():
    sizes = []

    def wrap(env):
        sizes.append(env.unwrapped.num_users)
        return stale(env)

    policies = [lambda seen: seen[::5] > 0, lambda seen: seen[1::5] > 0, "greedy"]
    found = mec_gym.benchmark(policies, ID, wrap=wrap, num_users=[3, 5], episodes=1, jobs=2)
    assert sorted(sizes) == [3, 3, 5, 5]
    alone = mec_gym.evaluate(policies[1], ID, wrap=stale, num_users=5, episodes=1)
    assert found[1].results[1].score == alone.score


def test_a_note_is_a_line_an_entry_and_one_warning(cli):
    def wrap(env):
        return standard.ClipReward(env, 0, 0.1)

    for function in (mec_gym.compare, mec_gym.benchmark):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            policies = {"a": varied, "b": varied, "c": "greedy", "d": "pretrained"}
            found = function(policies, ID, wrap=wrap, episodes=1, **SMALL)
        assert [each.filename for each in caught] == [__file__] * 2
        rewards, baselines = (str(each.message) for each in caught)
        assert "pass it as utility" in rewards and "play the bare env" in baselines
        assert all(note in " ".join(str(found).split()) for note in (rewards, baselines))
    assert json.loads(json.dumps(found.to_dict()))["notes"] == [rewards, baselines]
    assert found[0]["c"].score == mec_gym.evaluate("greedy", ID, episodes=1, **SMALL).score
    printed = cli("evaluate", "greedy", "--wrap", f"{__name__}:stale", "--episodes", 1)
    assert (printed.out + printed.err).count("Baselines, stored runs") == 1


class Curriculum(gym.Wrapper):
    def reset(self, **options):
        self.unwrapped.degradation += 0.01
        return self.env.reset(**options)


class FixedSeed(gym.Wrapper):
    def reset(self, seed=None, options=None):
        return self.env.reset(seed=7)


class GivingUp(gym.Wrapper):
    def step(self, action):
        observation, reward, _, truncated, info = self.env.step(action)
        return observation, reward, action.sum() < 2, truncated, info


FAULTS = {
    Curriculum: "changes the env's settings: degradation",
    FixedSeed: "changes the seed",
    GivingUp: "ends an episode early",
}


@pytest.mark.parametrize("wrap", FAULTS)
def test_other_episodes_are_refused_unless_they_are_a_part_of_training(wrap):
    for env, keywords in ((ID, {"wrap": wrap}), (wrap(bare()), {})):
        with pytest.raises(ValueError, match=f"{wrap.__name__}.*a wrapper {FAULTS[wrap]}"):
            scored(varied, env, **keywords)
    model = sharpened(A2C("MlpPolicy", bare(), seed=0))
    expected = objectives(model)
    model.set_env(wrap(bare()))
    assert objectives(model) == expected


class Stuck(gym.Wrapper):
    def step(self, action):
        return self.observation_space.sample(), 0.0, False, False, {}


class Generating(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.noise = (random.random() for _ in range(100))


@pytest.mark.parametrize(
    ("message", "wrap"),
    [
        ("inside a TimeLimit.*exactly once", lambda env: standard.TimeLimit(OneByOne(env), 100)),
        ("count frames", lambda env: standard.TimeLimit(standard.MaxAndSkipObservation(env, 2), 3)),
        ("NormalizeObservation have seen no data", standard.NormalizeObservation),
        ("VecNormalize have seen no data", lambda env: VecNormalize(DummyVecEnv([lambda: env]))),
        ("steps without stepping the env", Stuck),
        ("must return an env", lambda env: None),
        ("must return an env", lambda env: gym.make("CartPole-v1")),
        ("wrap.*ZeroDivisionError", lambda env: 1 / 0),
        ("wrap must be a function", 3),
    ],
)
def test_a_wrap_that_cannot_be_played_is_refused_with_the_cause(message, wrap):
    def policy(seen):
        return 1 if "TimeLimit" in message else [1] * 4

    with pytest.raises(ValueError, match=message):
        scored(policy, wrap=wrap)


def test_statistics_without_data_get_a_note_in_a_given_env():
    env = standard.NormalizeObservation(bare())
    with pytest.warns(ScoringNote, match="seen no data.*env that was trained on"):
        scored(varied, env)
    assert env.update_running_mean and env.obs_rms.count < 1


def test_a_time_limit_in_wrap_sets_the_length_for_all():
    def short(env):
        return standard.TimeLimit(env, 4)

    assert objectives(varied, wrap=short) == objectives(varied, episode_length=4)
    with pytest.raises(ValueError, match="suite fixes its frames"):
        mec_gym.benchmark(varied, suite="rate", wrap=short)


def test_an_env_that_cannot_be_copied_is_refused_and_works_in_wrap():
    with pytest.raises(ValueError, match=r"Generating.*cannot be copied whole.*as wrap"):
        scored(varied, Generating(bare()))
    assert objectives(varied, wrap=Generating) == objectives(varied)


class Widened(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = spaces.Box(-np.inf, np.inf, (2 * env.observation_space.shape[0],))

    def observation(self, observation):
        return np.tile(observation, 2)


@pytest.mark.parametrize(
    "wrap",
    [RareRepair, stale, lambda env: RareRepair(standard.FrameStackObservation(stale(env), 2))],
)
def test_keywords_move_an_envs_wrappers_to_another_size(wrap):
    policy = sensitive(spaces.MultiBinary(7))
    expected = played_by_hand(policy, wrap, bare(num_users=7, degradation=0.3))
    assert objectives(policy, wrap(bare()), num_users=7, degradation=0.3) == expected


def test_a_wrapper_with_spaces_of_its_own_and_no_arguments_stays_at_its_size():
    env = Widened(bare())
    assert objectives(varied, env, deadline=1) == objectives(varied, wrap=Widened, deadline=1)
    with pytest.raises(ValueError, match=r"Widened.*recorded no arguments.*as wrap"):
        scored(varied, env, num_users=7)


class Logging(gym.Wrapper):
    def __init__(self, env, file):
        super().__init__(env)
        self.file, self.rows, self.lock, self.steps = file, csv.writer(file), threading.RLock(), []

    def step(self, action):
        with self.lock:
            self.steps.append(action)
            self.rows.writerow(action)
            print(action, file=self.file, flush=True)
        return self.env.step(action)


def test_a_given_env_and_its_logs_stay_as_they_are(tmp_path):
    with (tmp_path / "own.csv").open("w") as file:
        env = Logging(Monitor(stale(bare()), str(tmp_path / "log")), file)
        env.reset(seed=1)
        for _ in range(2):
            env.step(np.ones(4))
        twin, files = copy.deepcopy(env.unwrapped), logs(tmp_path)
        assert objectives(varied, env) == objectives(varied, wrap=stale)
        assert (len(env.steps), logs(tmp_path)) == (2, files)
        assert env.step(np.ones(4))[1] == twin.step(np.ones(4))[1]


def logs(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    "kind", [gym.vector.AsyncVectorEnv, gym.vector.SyncVectorEnv, SubprocVecEnv, DummyVecEnv]
)
def test_factories_are_not_run_again(kind, tmp_path):
    env = kind([lambda: Monitor(stale(bare()), str(tmp_path / "log"))])
    env.reset()
    for _ in range(20):
        env.step(np.ones((1, 4), int))
    files = logs(tmp_path)
    assert objectives(varied, env) == objectives(varied, wrap=stale)
    assert logs(tmp_path) == files and files["log.monitor.csv"].count("\n") > 3
    env.step(np.ones((1, 4), int))
    env.close()


@pytest.mark.slow
def test_a_scripts_own_class_comes_back_from_a_spawned_worker(tmp_path):
    (script := tmp_path / "study.py").write_text(
        "import gymnasium as gym, mec_gym\n"
        "class Inverted(gym.ActionWrapper):\n"
        "    def action(self, action):\n"
        "        return 1 - action\n"
        "def make():\n"
        "    return Inverted(gym.make('mec_gym:MecRateCell-v0', num_users=2))\n"
        "if __name__ == '__main__':\n"
        "    env = gym.vector.AsyncVectorEnv([make], context='spawn')\n"
        "    print(mec_gym.evaluate(lambda seen: [0, 0], env, episodes=2).score)\n"
        "    env.close()\n"
    )
    printed = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (
        float(printed.stdout) == mec_gym.evaluate("offload_all", ID, num_users=2, episodes=2).score
    )


def draws():
    return np.random.random(), random.random(), torch.rand(1).item()  # noqa: NPY002


def noisy(env):
    return standard.TransformObservation(env, lambda seen: seen + sum(draws()), None)


@pytest.mark.parametrize("function", [mec_gym.evaluate, mec_gym.compare, mec_gym.benchmark])
@pytest.mark.parametrize("wrap", [None, noisy])
@ignores_notes
def test_the_global_generators_go_on_as_if_nothing_was_scored(function, wrap):
    def after(scoring):
        np.random.seed(3), random.seed(3), torch.manual_seed(3)  # noqa: NPY002
        if scoring:
            function(lambda seen: seen[::5] > sum(draws()), ID, wrap=wrap, episodes=1, **SMALL)
        return draws()

    assert after(True) == after(False)


def test_a_wrapper_that_draws_from_them_scores_the_same_twice():
    first = objectives(varied, wrap=noisy)
    draws()
    assert objectives(varied, noisy(bare())) == first != objectives(varied)


def test_the_time_is_the_policys_own_per_frame(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def taking(seconds, function):
        return lambda seen: now.append(now.pop() + seconds) or function(seen)

    def wrap(env):
        return OneByOne(standard.TransformObservation(env, taking(100, np.copy), None))

    assert scored(taking(1, lambda seen: 1), wrap=wrap).seconds_per_decision == 4


def test_an_export_holds_the_bare_env(tmp_path):
    with pytest.warns(UserWarning, match="without RareRepair"):
        mec_gym.export(tmp_path / "a.npz", RareRepair(bare()), episodes=1)
    with pytest.raises(ValueError, match="without PerUserObservation"):
        mec_gym.export(tmp_path / "b.npz", wrappers.PerUserObservation(bare()), episodes=1)
