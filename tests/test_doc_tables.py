"""Hold the manual's tables of keywords, features and metrics against the code."""

import ast
import json
import re

import gymnasium as gym
import pytest
from reference import TASK_IDS, brief
from test_docs import ROOT

import mec_gym
from mec_gym.envs.registry import config_of
from mec_gym.evaluation.suites import SUITES
from mec_gym.problems import PROBLEMS, all_keywords, ancestors_of
from mec_gym.report import method_text

FIRST_ID = {name: next(iter(problem.env_ids)) for name, problem in PROBLEMS.items()}
# The tables of keywords and features cover a problem under the name of its base.
BASE = {name: (ancestors_of(each) or [each])[0].name for name, each in PROBLEMS.items()}
OWN_PAGES = {"network": "network.md", "harvest": "harvest.md", "tasks": "tasks.md"}
OWN_TABLES = ("harvest", "tasks")
IN_SHARED_TABLES = {name: env_id for name, env_id in FIRST_ID.items() if name not in OWN_TABLES}


def table(page, *header):
    """The rows of the table whose header starts with these words, each as a list of entries."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    lines = text[text.index(f"| {' | '.join(header)} |") :].partition("\n\n")[0].splitlines()
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "---" not in line]


def names(text):
    return re.findall(r"`(.*?)`", text)


def test_the_tables_of_keywords_have_each_one_with_its_defaults():
    (_, _, *problems), *rows = table("envs.md", "keyword", "meaning")
    assert set(problems) == {BASE[name] for name in IN_SHARED_TABLES}
    for keyword, _, *defaults in rows:
        for problem, env_id in IN_SHARED_TABLES.items():
            values, default = config_of(env_id).values, defaults[problems.index(BASE[problem])]
            assert values.get(*names(keyword)) == (None if default == "-" else float(default))
    further = [name for row in table("envs.md", "on", "keywords") for name in names(row[1])]
    listed = further + [name for row in rows for name in names(row[0])]
    own = {names(row[0])[0] for x in OWN_TABLES for row in table(OWN_PAGES[x], "keyword")[1:]}
    assert sorted([*listed, *own - {*listed}]) == sorted([*all_keywords(), "render_mode"])


@pytest.mark.parametrize("problem", OWN_TABLES)
def test_a_problems_own_table_has_its_defaults(problem):
    config = config_of(FIRST_ID[problem])
    for keyword, _, default in table(OWN_PAGES[problem], "keyword")[1:-2]:
        assert config[names(keyword)[0]] == float(default)


def count(frame, schedule):
    return schedule.sum(-1) + 1.0


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "env_id", [each for each in mec_gym.ENV_IDS if config_of(each).objective not in OWN_TABLES]
)
def test_a_keyword_is_taken_just_where_its_table_says(env_id):
    config = config_of(env_id)
    network = config.objective == "network"
    words = {
        "every problem above",
        "the network" if network else "one server",
        BASE[config.objective],
    }
    words.add(f"`{config['scenario']}`")
    values = {"scenario": config["scenario"], "render_mode": "ansi", "utility": count}
    values |= {"farthest": 200, "task_bits": 1e5, "sharing": "equal"}
    for where, keywords in table("envs.md", "on", "keywords")[1:]:
        for name in names(keywords):
            keyword = {name: values.get(name, 1)}
            if words & set(re.split(", | and ", where)):
                gym.make(env_id, **keyword)
            else:
                with pytest.raises(ValueError, match=name):
                    gym.make(env_id, **keyword)


@pytest.mark.parametrize("problem", FIRST_ID)
def test_features_are_listed_in_their_order_and_explained(problem):
    page, heading = (
        (OWN_PAGES[problem], "The env") if problem in OWN_PAGES else ("envs.md", BASE[problem])
    )
    section = (ROOT / "docs" / page).read_text("utf-8").partition(f"## {heading.capitalize()}\n")[2]
    listed = names(re.search(r"\*\*Features:\*\*([^.]*)", section)[1])
    assert tuple(listed) == PROBLEMS[problem].feature_names
    rows = table("envs.md", "feature") + table(page, "feature")
    assert set(listed) <= {name for row in rows for name in names(row[0])}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The pretrained tasks policy was trained on slot")
def test_the_tables_of_metrics_have_just_what_results_hold():
    settings = {name: (env_id, {}) for name, env_id in FIRST_ID.items()}
    for label, users in (("up to 16 users", 3), ("past 16 users", 17)):
        settings[f"a utility {label}"] = ("MecRate-v0", {"utility": count, "num_users": users})
    stated = {
        label: names(metrics)
        for labels, metrics, _ in table("results.md", "problem", "metrics")[1:]
        for label in labels.split(", ")
    }
    assert stated.keys() == settings.keys()
    keys = set()
    for label, (env_id, keywords) in settings.items():
        policies = {"seeds": ["all_local" if env_id in TASK_IDS else "all", "random"]}
        policies |= {} if keywords else {"ours": "pretrained"}
        keywords = keywords | brief(env_id)
        results = mec_gym.benchmark(policies, env_id, episodes=2, episode_length=3, **keywords)
        result = results[0].results[0]
        assert stated[label][0] == result.main_metric
        assert sorted(stated[label]) == sorted(result.metrics), label
        keys |= {key for row in results[0].rows() + results[0].seed_rows() for key in row}
    suffixes = re.findall(r"_(?:low|high|difference_p|difference|iqm)\b", " ".join(keys))
    stems = {re.sub(r"(_low|_high|_difference_p|_difference|_iqm)+$", "", key) for key in keys} - {
        "policy"
    }
    explained = [name for row in table("results.md", "key", "meaning") for name in names(row[0])]
    assert sorted(explained) == sorted(stems | {f"*{suffix}" for suffix in suffixes})


def test_each_page_that_the_source_points_to_exists():
    folders = ("mec_gym", "agents", "baselines")
    source = " ".join(x.read_text("utf-8") for each in folders for x in (ROOT / each).rglob("*.py"))
    pages = set(re.findall(r"docs/[\w-]+\.md", source))
    assert pages and not [page for page in pages if not (ROOT / page).exists()]


def test_each_system_model_names_an_env_that_runs():
    text = (ROOT / "docs/which-env.md").read_text("utf-8")
    rows = [names(each) for each in re.findall(r"(?m)\| (`Mec.*) \|$", text)]
    assert {row[0] for row in rows} == set(mec_gym.ENV_IDS)
    for env_id, *assignments in rows:
        pairs = (each.split("=") for each in assignments)
        env = gym.make(env_id, **{name: ast.literal_eval(value) for name, value in pairs})
        assert env.reset(seed=0)[0] in env.observation_space


def stored_means(env_id):
    """The leaderboard's main metric at the id's defaults, for each method that competes."""
    for name, suite in SUITES.items():
        for index, setting in enumerate(suite.settings):
            config = config_of(setting.env, **setting.keywords)
            if setting.env == env_id and config.values == config_of(env_id).values:
                rows = json.loads((ROOT / f"benchmarks/results/{name}.json").read_bytes())[
                    "methods"
                ]
                entries = {x: row["cells"][index] for x, row in rows.items() if row["competes"]}
                return {x: entry["value"][0] for x, entry in entries.items() if "value" in entry}
    raise AssertionError(f"No suite has the defaults of {env_id}")


def test_the_readme_has_every_id_with_the_gaps_of_the_leaderboard():
    _, *rows = table("../README.md", "id", "the question")
    assert sorted(names(row[0])[0] for row in rows) == sorted(mec_gym.ENV_IDS)
    for env_id, _, reference, *gaps in rows:
        means = stored_means(*names(env_id))
        rules = [mean for name, mean in means.items() if not name.startswith("pretrained")]
        if reference == "a heuristic":
            assert f"costs {100 * (1 - means['pretrained'] / min(rules)):.2g}% less" in gaps[1]
        else:
            assert gaps == [f"{100 * (1 - x):.2g}%" for x in (max(rules), means["pretrained"])]


def test_the_readme_cites_the_paper_as_results_do():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert re.search("(?s)```bibtex\n(.*?)\n```", readme)[1] == method_text._THE_PAPER
