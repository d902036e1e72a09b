"""Results say what was run: the parameter table, results.json, method.md and the BibTeX."""

import contextlib
import json
import re

import gymnasium as gym
import numpy as np
import pytest
from own_problems import Updates, register
from reference import brief

import mec_gym
from mec_gym import Frame, Math, Method
from mec_gym.envs.registry import config_of
from mec_gym.evaluation import Comparison
from mec_gym.problems import PROBLEMS, Field, Keyword, Rate
from mec_gym.report.method_text import bibliography, method_text
from mec_gym.report.outcomes import Outcome, Outcomes
from mec_gym.report.parameter_table import parameter_table
from mec_gym.scenarios import (
    CELL,
    NETWORK,
    Choice,
    Exponential,
    LogUniform,
    Normal,
    Sites,
    Speeds,
    Uniform,
)
from mec_gym.tables.markdown import markdown_table

SHORT = {"episodes": 2, "episode_length": 3}
pytestmark = [pytest.mark.usefixtures("own_ids"), pytest.mark.filterwarnings("ignore")]


def unscored(env_id, **keywords):
    return Outcomes([Outcome(Comparison.at(config_of(env_id, **keywords), 2, 0, []), {})])


def values_in(results):
    """The table's values by their meaning."""
    rows = parameter_table(results).rows
    assert len({meaning for _, meaning, _ in rows}) == len(rows)
    return {meaning: value for _, meaning, value in rows}


def number_in(text, unit):
    """The SI value of a cell that holds one number."""
    number, _, shown = re.sub(r"\$(.*) \\times 10\^{(.*)}\$", r"\1e\2", text).partition(" ")
    prefix = shown.removesuffix(unit) if unit else shown
    return float(number) * {"": 1, "k": 1e3, "M": 1e6, "G": 1e9, "m": 1e-3, "µ": 1e-6}[prefix]


def own_id():
    fields = (*Updates.own_fields, Field("price", 2.0, unit="W", symbol="pi_0", meaning="a price"))
    return register(own_fields=fields, keywords=(Keyword("reach", 30.0, "How far.", "m"),))


@pytest.mark.parametrize("env_id", [*mec_gym.ENV_IDS, "own"])
def test_each_number_that_the_env_takes_is_in_the_table_and_no_other(env_id):
    env_id = own_id() if env_id == "own" else env_id
    usual, before = config_of(env_id), unscored(env_id)
    taken = set()
    for name, keyword in usual.problem.settable.items():
        if keyword.kind not in (int, float):
            continue
        value = usual.all_values.get(name)
        if keyword.kind is int:
            value = (value or 0) + 3
        else:
            value = 0.93217 * value if isinstance(value, int | float) and value else 0.93217
        try:
            after = unscored(env_id, **{name: value})
        except ValueError:  # the env refuses a number that would have no effect
            continue
        taken.add(name)
        meaning = keyword.meaning or name
        assert number_in(values_in(after)[meaning], keyword.unit) == pytest.approx(value, 1e-5, 0)
        assert values_in(after)[meaning] != values_in(before).get(meaning)
        assert after.to_dict()["parameters"][name] == value
    listed = before.to_dict()["parameters"].keys() & usual.problem.settable.keys()
    assert listed - {"scenario", "sharing"} == taken - {"max_vms"} and len(taken) >= 5


def test_every_built_in_number_has_a_meaning_and_a_symbol_of_its_own():
    for problem in PROBLEMS.values():
        rows = parameter_table(unscored(next(iter(problem.env_ids)))).rows
        symbols = [symbol for symbol, _, _ in rows if symbol]
        assert len(set(symbols)) == len(symbols) >= len(rows) - 7
        assert not [meaning for _, meaning, _ in rows if "_" in meaning]


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (Uniform(5e5, 2e7), "uniform, 0.5 to 20 Mbit/s"),
        (LogUniform(1e3, 1e4, redraw="episode"), "log-uniform, 1 to 10 kbit/s, per episode"),
        (Normal(2e9, 1e8), "normal truncated at 0, mean 2 and standard deviation 0.1 Gbit/s"),
        (Exponential(1.5e7), "exponential, mean 15 Mbit/s"),
        (Choice([1e6, 3e6]), "one of 1, 3 Mbit/s"),
        ([1e6, 2e6, 4e6], "a list: 1, 2, 4 Mbit/s"),
        (np.linspace(1e6, 9e6, 20), "a list: 20 values from 1 to 9 Mbit/s"),
    ],
)
def test_a_distribution_or_a_list_is_given_with_its_unit(value, text):
    results = unscored("MecRateCell-v0", scenario=CELL.replace(service_rate=value))
    assert values_in(results)["service rate of a VM that runs alone"] == text


class Steady:
    def __init__(self, rate):
        self.rate = rate

    def sample(self, rng, num_users):
        rates = np.full(num_users, self.rate)
        return Frame(uplink_rate=rates, downlink_rate=1e8, output_ratio=0.1, service_rate=1e7)


def test_what_is_no_number_is_named():
    def fair(frame, schedule):
        return schedule.sum(-1)

    def shown(env_id="MecRateCell-v0", **keywords):
        return values_in(unscored(env_id, **keywords))

    slowdown, degradation = "slowdown of each of n VMs", "degradation for each further VM"
    assert shown(sharing="linear")[slowdown] == "linear, $1 + d (n - 1)$"
    measured = shown(sharing=Speeds([1, 0.8]))
    assert measured[slowdown].endswith("speeds 1, 0.8") and degradation not in measured
    assert shown(utility=fair)["utility"] == "fair" and shown()["scenario"] == "cell"
    sampled = shown(scenario=Steady(3e7), deadline=0.02)
    assert sampled["scenario"] == "Steady (rate = 30000000.0)" and "bandwidth" not in sampled
    assert sampled["uplink rate"] == sampled[degradation] == "drawn by the scenario"
    assert sampled["length of a frame"] == "20 ms"
    assert "distance of the last user" not in shown("MecHarvest-v0", channel_gain=1e-6)
    assert shown("MecQueue-v0")["weight of a user"].endswith("per episode")
    network = shown("MecNetwork-v0", scenario=NETWORK.replace(sites=Sites(100 * np.eye(4, 2))))
    assert network["weight of a user"].endswith("per job") and "4 given" in str(network)
    assert network["speed of a user"] == "uniform, 1 to 15 m/s, per episode"
    speeds = shown("MecTasks-v0", server_speed=Uniform(1, 2))["speed factor of a server"]
    assert speeds.endswith("per episode")


def test_a_users_fields_are_listed_as_they_are_drawn():
    fields = (*Updates.own_fields, Field("luck", Uniform(0, 1), redraw="episode"))
    env_id = register(own_fields=fields, fields=("deadline",))
    results = unscored(env_id, scenario=CELL.replace(deadline=0.02, success=0.3), success=0.4)
    shown = values_in(results)
    assert (shown["luck"], shown["length of a frame"]) == ("uniform, 0 to 1, per episode", "20 ms")
    assert results.to_dict()["scenario"]["own"] == {"success": 0.4} and shown["success"] == "0.4"


def test_a_users_symbols_are_formulas_and_its_words_stay_text():
    text = markdown_table(parameter_table(unscored(own_id())))
    assert r"| $\pi_0$ | a price | 2 W |" in text and "| reach | 30 m |" in text
    assert "scenario" not in text
    field = Field("cost", 1, symbol="$x|y$", meaning="in $ or $")
    text = markdown_table(parameter_table(unscored(register(own_fields=(field,)))))
    assert r"| \$x\|y\$ | in \$ or \$ |" in text


@pytest.mark.parametrize(
    "value", [{(0, 1): 2}, {3}, np.array(2.0), np.array([1j]), [[1], [2, 3]], (), np, len, np.nan]
)
def test_a_users_keyword_may_hold_anything(value):
    keywords = (
        Keyword("odd", value, "", kind=object),
        Keyword("weight", "x", "", in_scenario=True),
    )
    results = unscored(register(keywords=keywords))
    assert (
        values_in(results)["odd"]
        and "odd" in json.loads(json.dumps(results.to_dict()))["parameters"]
    )


def test_axes_list_their_values():
    by_depth = Method.per_setting(lambda depth: "all")
    scenarios = {Math(r"$\alpha$"): "cell", "flat": "paper"}
    results = mec_gym.benchmark(
        [by_depth, "all"], deadline=[0.02, 0.01], depth=[1, 2], scenario=scenarios, **SHORT
    )
    shown = values_in(results)
    assert (shown["length of a frame"], shown["depth"]) == ("10, 20 ms", "1, 2")
    assert shown["weight of a user"] == "uniform, 0.5 to 2; 1"
    assert r"| $\alpha$; flat |" in markdown_table(parameter_table(results))


@pytest.mark.parametrize("env_id", mec_gym.ENV_IDS)
def test_the_stored_scenario_has_the_values_that_were_used(env_id):
    keywords = {"num_users": 3} | brief(env_id)
    for name, value in (("degradation", 0.07), ("deadline", 0.5)):
        with contextlib.suppress(ValueError):
            config_of(env_id, **{name: value})
            keywords[name] = value
    content = json.loads(json.dumps(unscored(env_id, **keywords).to_dict()))
    assert content["episode_length"] == config_of(env_id, **keywords).episode_length
    for name in keywords.keys() & content["scenario"].keys():
        assert content["scenario"][name] == keywords[name]
    if config_of(env_id).objective == "rate":
        assert unscored(env_id).to_dict()["scenario"]["degradation"] == 0.1
    first, again = (
        gym.make(env_id, **keywords, **x) for x in ({}, {"scenario": content["scenario"]})
    )
    assert np.array_equal(first.reset(seed=1)[0], again.reset(seed=1)[0])


def test_a_label_keeps_the_policys_own_name():
    def mine(observation):
        return [1] * 10

    policies = {"Rule": "greedy", "Shipped": "pretrained", "Ours": [mine, mine]}
    for results in (mec_gym.compare(policies, **SHORT), mec_gym.benchmark(policies, **SHORT)[0]):
        names = [row["own_name"] for row in results.to_dict()["results"]]
        assert names == ["greedy_rate", "pretrained", "mine", "mine"]


def test_the_method_says_what_was_run():
    policies = {"Rule": "greedy", "Shipped": "pretrained", "Ours": ["all", "random"]}
    results = mec_gym.benchmark(policies, against="Rule", seed=7, num_users=[3, 4], **SHORT)
    for words in (
        f"MecRateCell-v0 of mec-gym {mec_gym.__version__}",
        "2 settings, which differ in num_users",
        "2 episodes of 3 steps, drawn with seed 7",
        "Rule (the baseline greedy_rate), Shipped (mec-gym's pretrained policy, version 1)",
        "For Ours we report the interquartile mean of 2 seeds",
        *("Tukey and McLaughlin", "1 + 7 g / n", "Differences are from Rule", "Welch"),
    ):
        assert words in method_text(results)
    text = method_text(mec_gym.benchmark("all", interval_method="bootstrap", **SHORT))
    assert "1,999 resamples of the episodes, by SciPy" in text and "paired t-test" in text
    assert "Welch" not in text and "Student" not in text


def test_the_bibliography_has_the_source_of_each_problem():
    def keys(env_id):
        return re.findall(r"@\w+{(\w+),", bibliography(unscored(env_id)))

    paper = ["mecgym", "liang2018multiuser"]
    assert keys("MecDelayRatio-v0") == keys("MecNetwork-v0") == keys(register(Rate)) == paper
    assert keys("MecHarvest-v0") == ["mecgym", "huang2020droo"]
    assert keys("MecTasks-v0") == ["mecgym", "tang2020offloading"]
    assert keys("MecTasksCrowded-v0") == ["mecgym", "tang2020offloading", paper[1]]
    assert keys(register()) == keys(register(bibtex=["another meaning"])) == ["mecgym"]
    assert keys(register(bibtex="@misc{mine, title={x}}")) == ["mecgym", "mine"]
