import gc
import os
import sys
from types import SimpleNamespace

import gymnasium as gym
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from mec_gym.cli import main
from mec_gym.envs.registry import known_ids
from mec_gym.problems import PROBLEMS

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("EXAMPLES", 150)),
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run `mec-gym` in an empty folder. An error that would show a traceback fails the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert stop.value.code == code, out + err
        return SimpleNamespace(out=out, err=err)

    yield run
    for name, module in list(sys.modules.items()):  # the next test may have modules of these names
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """The folder of a short run, made once. Do not change it."""
    from mec_gym import agents

    folders = {}

    def folder(agent="reinforce", env="MecRateCell-v0", seed=0):
        if (agent, env, seed) not in folders:
            out = folders[agent, env, seed] = tmp_path_factory.mktemp("runs") / f"{agent}{seed}"
            settings = agents.new_settings(env, agent, seed, steps=1000, episode_length=20)
            agents.train(settings, out, episodes=2, baselines=[])
        return folders[agent, env, seed]

    return folder


@pytest.fixture
def own_ids():
    """Forget the ids and problems that a test registers."""
    ids, problems = dict(gym.registry), dict(PROBLEMS)
    yield
    for registry, before in ((gym.registry, ids), (PROBLEMS, problems)):
        for name in registry.keys() - before.keys():
            if registry is PROBLEMS or name in known_ids():
                del registry[name]
        registry.update(before)  # a test may have taken a built-in name


def pytest_collection_finish():
    """Fewer and shorter garbage collections, as the imports alone make a million objects."""

    # On its first example, Hypothesis may warn that nothing refers to its random generator,
    # because it cannot see frozen objects. That would fail a test that allows no warnings.
    @given(st.none())
    def first_example(_):
        pass

    first_example()
    gc.freeze()
    gc.set_threshold(20_000)
