import importlib
import json
from pathlib import Path

import pytest

import mec_gym
from mec_gym.evaluation.suites import SUITES, Setting, Suite

ROOT = Path(__file__).parents[1]


@pytest.fixture
def leaderboard(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("leaderboard")


def test_the_page_is_what_the_stored_results_give(leaderboard):
    files = [ROOT / "benchmarks" / "results" / f"{suite}.json" for suite in SUITES]
    results = {file.stem: json.loads(file.read_bytes()) for file in files if file.exists()}
    assert leaderboard.page(results) == (ROOT / "docs" / "leaderboard.md").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*was not run")
@pytest.mark.parametrize(
    ("suite", "env_id", "first", "second", "metric"),
    [
        ("queue", "MecQueue-v0", "exhaustive_queue", "max_weight", "cost"),
        ("network", "MecNetwork-v0", "nearest_server", "never_migrate", "score"),
    ],
)
def test_a_method_is_added_to_the_stored_rows(
    leaderboard, monkeypatch, tmp_path, suite, env_id, first, second, metric
):
    settings = [Setting(env_id, {"num_users": users, "episode_length": 6}, 2) for users in (3, 4)]
    monkeypatch.setitem(SUITES, suite, Suite("Small.", tuple(settings)))
    common = ["--suite", suite, "--root", str(tmp_path)]
    leaderboard.main([*common, "--only", first, "--most-seconds", "-1"])
    leaderboard.main([*common, "--only", first, second, "--missing"])
    page = (tmp_path / "docs" / "leaderboard.md").read_text("utf-8")
    rows = {line.split()[1]: line for line in reversed(page.splitlines()) if line[:2] == "| "}
    assert rows[first].count("not run") == 2 and f"- **{suite}**" in page
    for comparison in mec_gym.benchmark(second, suite=suite):
        result = comparison[second]
        assert result.basis.main.number(result.metrics[metric].mean) in rows[second]


def test_rows_that_were_paired_with_another_rule_keep_their_scores(
    leaderboard, monkeypatch, tmp_path
):
    setting = Setting("MecNetwork-v0", {"num_users": 3, "episode_length": 6}, 2)
    monkeypatch.setitem(SUITES, "network", Suite("Small.", (setting,)))
    for rule, method in (("hysteresis", "never_migrate"), ("myopic_network", "pretrained-v1")):
        monkeypatch.setitem(leaderboard.RULES_TO_BEAT, "network", rule)
        leaderboard.main(["--suite", "network", "--root", str(tmp_path), "--only", method])
    page = (tmp_path / "docs" / "leaderboard.md").read_text("utf-8")
    scores, differences = page.split("difference from myopic")
    assert "| never_migrate" in scores and "| never_migrate" not in differences
    assert "| pretrained-v1" in differences
