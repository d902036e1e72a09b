"""A user's problem or id wins over a built-in one of that name, unless the name is reserved."""

import subprocess
import sys
import warnings

import gymnasium as gym
import pytest

import mec_gym
from mec_gym import agents
from mec_gym.envs.registry import config_of, stored_config
from mec_gym.problems import BUILT_IN_PROBLEMS, RESERVED_PROBLEMS, Delay, Rate

LATER = [each for each in BUILT_IN_PROBLEMS if each not in RESERVED_PROBLEMS]
every_later_problem = pytest.mark.parametrize("built_in", LATER, ids=lambda each: each.name)
pytestmark = pytest.mark.usefixtures("own_ids")


def own_problem(base, name, env_id):
    return type("Own", (base,), {"name": name, "env_ids": {env_id: {"num_users": 3}}})()


@every_later_problem
@pytest.mark.parametrize("base", [Rate, Delay])
def test_a_users_problem_keeps_its_name_and_the_built_in_ids_keep_their_problem(built_in, base):
    env_id = next(iter(built_in.env_ids))
    mec_gym.register("Derived-v0", env_id, num_users=4)
    mec_gym.register_problem(own := own_problem(base, built_in.name, "Own-v0"))
    assert config_of("Own-v0").problem is own is mec_gym.problems.PROBLEMS[own.name]
    assert agents.pretrained(config_of("Own-v0")).settings.objective == base.name
    mec_gym.register("Later-v0", env_id)
    for each in (env_id, "Derived-v0", "Later-v0"):
        assert gym.make(each).unwrapped.config.problem is built_in
    assert mec_gym.evaluate("pretrained", env_id, episodes=2, episode_length=15).score > 0.95


@every_later_problem
@pytest.mark.parametrize("version", ["-v0", ""])
def test_a_users_id_wins_without_a_warning_and_no_suite_is_scored_on_it(built_in, version):
    built_in_id = next(iter(built_in.env_ids))
    env_id = built_in_id.removesuffix("-v0") + version
    with pytest.raises(ValueError, match="--env my_lab:"):  # the run of a user's earlier program
        stored_config(f"my_lab:{built_in_id}")
    assert config_of(f"warnings:{built_in_id}").env_id == built_in_id  # a module without that id
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        mec_gym.register(env_id, "MecRate-v0")
    assert stored_config(f"my_lab:{env_id}").objective == "rate"
    assert agents.new_settings(env_id).probes is not None
    for name, suite in mec_gym.report.SUITES.items():
        if any(setting.env == built_in_id for setting in suite.settings):
            with pytest.raises(ValueError, match=f"built-in {built_in_id}"):
                mec_gym.benchmark(suite=name)


def test_reserved_names_are_still_refused():
    with pytest.raises(ValueError, match="built-in problem"):
        mec_gym.register_problem(own_problem(Rate, "delay", "Own-v0"))
    with pytest.raises(ValueError, match="built-in id"):
        mec_gym.register("MecDelay-v0")


@pytest.mark.slow
def test_an_id_that_was_registered_before_the_import_stays():
    program = (
        "import gymnasium as gym; gym.register('MecDelayRatio-v0', 'mine:Env'); import mec_gym; "
        "assert gym.spec('MecDelayRatio-v0').entry_point == 'mine:Env'"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", program], check=True)
