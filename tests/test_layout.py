"""How the code is cut into files, and the paths in it that users rely on."""

import graphlib
import pkgutil
import subprocess
import sys

import grimp
import pytest

import mec_gym
from mec_gym.agents import sweep
from mec_gym.envs.registry import config_of
from mec_gym.problems import Keyword, Metric, Network
from mec_gym.problems.keywords import DrawnKeyword

# Import paths that a release has named: in its docs, in an `__all__`, or in files that users store.
RELEASED = {
    "mec_gym.agents.set_policy": "SetPolicy MaskableSetPolicy",
    "mec_gym.agents.settings": "AGENTS Settings new_settings",
    "mec_gym.agents.sweep": "MAX_CELLS MAX_RUNS Cell SweepRun plan run_sweep",
    "mec_gym.baselines.catalogue": "Reference",
    "mec_gym.cli.options": "DEFAULT_ENV",
    "mec_gym.envs.config": "EnvConfig configure",
    "mec_gym.envs.sb3": "SB3VecEnv",
    "mec_gym.envs.single": "MecEnv",
    "mec_gym.envs.vector": "MecVectorEnv",
    "mec_gym.envs.wrappers": "DiscreteActions MultiDiscreteActions PerUserObservation ScoreActions",
    "mec_gym.evaluation": "Comparison Estimate Evaluation Evaluator compare evaluate",
    "mec_gym.evaluation.optimum_info": "OptimumInfo",
    "mec_gym.multi_agent": "parallel_env",
    "mec_gym.problems": "PROBLEMS Block EnvConfig Feature Keyword Metric Problem Step",
    "mec_gym.problems.keywords": "SHARED",
    "mec_gym.report": "SUITES Benchmark benchmark export",
    "mec_gym.scenarios.network": "MAX_SERVERS NETWORK_FIELDS NetworkStream Sites Tracks",
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_paths_stay(module):
    for name in RELEASED[module].split():
        assert pkgutil.resolve_name(f"{module}:{name}") is not None


@pytest.mark.filterwarnings("ignore:.*was not run")
def test_released_names_give_what_their_new_ones_do():
    assert sweep.Cell is sweep.SweepRun and sweep.MAX_CELLS == sweep.MAX_RUNS
    results = mec_gym.benchmark(["all", "exhaustive"], against="all", num_users=[2, 21], episodes=1)
    comparison, outcome = results[1], results.outcomes[1]
    assert comparison.rival == comparison.against_results == [comparison["all"]]
    assert comparison.gaps == comparison.not_run == outcome.gaps == outcome.not_run != {}
    assert comparison["all"].yardstick is comparison["all"].basis
    assert Metric("x", "x").cell((2, 1, 3), "+") == Metric("x", "x").table_value((2, 1, 3), "+")


@pytest.mark.parametrize("base", [Keyword, DrawnKeyword])
@pytest.mark.parametrize("called", ["check_units", "look_over"])
@pytest.mark.parametrize("overridden", ["check_units", "look_over"])
def test_the_check_of_units_is_called_and_overridden_under_either_name(base, called, overridden):
    seen = []

    def check(self, value):
        seen.append(value)
        getattr(super(own, self), overridden)(value)

    own = type("Own", (base,), {overridden: check})
    with pytest.warns(UserWarning, match="load"):
        getattr(own("load", 1e6, "The traffic.", "bit/s"), called)(0.7)
    assert seen == [0.7]


def test_a_network_that_overrides_the_released_name_of_its_scenario_draws_from_that():
    class Free(Network):
        def law(self, config):
            return super().law(config).replace(start_cost=0)

    stream = Free().new_stream(config_of("MecNetwork-v0"))
    assert stream._scenario.start_cost == 0


def test_no_modules_import_each_other_in_a_circle():
    """`lint-imports` compares siblings, and so misses a file that imports its own package."""
    graph = grimp.build_graph("mec_gym", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "mec_gym.agents.recipes" in imports["mec_gym.agents.settings"]
    graphlib.TopologicalSorter(imports).prepare()  # raises with the circle


@pytest.mark.slow
def test_settings_and_sweeps_are_planned_without_torch():
    code = (
        "import sys; from mec_gym.agents.sweep import plan; "
        "plan(['MecQueue-v0'], ['set-ppo'], [3], [None], [0], init_from='pretrained'); "
        "sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
