"""Score every method on the suites, store the rows, and write docs/leaderboard.md from them."""

import argparse
import json
import platform
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from leaderboard_page import page

from mec_gym import report
from mec_gym.agents.runs.trained_weights import has_pretrained, shipped_versions
from mec_gym.baselines.catalogue import baselines_of, short_name
from mec_gym.envs.registry import config_of
from mec_gym.evaluation.episodes import started
from mec_gym.evaluation.naming import as_policy
from mec_gym.evaluation.policies import PRETRAINED, Policy
from mec_gym.evaluation.policy_results import notes
from mec_gym.files.writing import json_text, write_atomically
from mec_gym.problems import EnvConfig
from mec_gym.report.outcomes import DIFFERENCE, Outcome

FORMAT = 1
ROOT = Path(__file__).parents[1]
# Where no optimum over an episode is known, the rule that a method has to beat.
RULES_TO_BEAT = {"queue": "look_ahead", "network": "forecast", "tasks": "least_added_cost"}


@dataclass
class WithinBudget:
    """A baseline that is not run at a setting where it would take too long."""

    name: str
    suite: str
    most_seconds: float

    def as_policy(self, config: EnvConfig) -> Policy:
        policy = as_policy(self.name, config, seed=0)
        trial = as_policy(self.name, config, seed=0, time_limit=1)
        settings = report.SUITES[self.suite].settings
        episodes = next(each.episodes or 0 for each in settings if each.env == config.env_id)
        frames = episodes * config.episode_length
        for batch in (1, 10, 100):  # a batch is cheaper per frame, but a slow one takes long
            # The first call may compile or import.
            tried = min(_seconds_to_decide(trial, config, batch) for _ in range(2))
            if tried > 0.03:
                break
        fits = tried / batch * frames <= self.most_seconds
        return policy if fits else Policy(self.name, self._refuse, batched=True)

    def _refuse(self, observations: Any) -> NoReturn:
        raise ValueError(f"It would take more than {self.most_seconds:g} s per setting")


def _seconds_to_decide(policy: Policy, config: EnvConfig, batch: int) -> float:
    simulation, began = started(config, range(batch)), time.process_time()
    policy.act(simulation, batched=True)
    return time.process_time() - began


def score(suite: str, stored: dict[str, Any], options: argparse.Namespace) -> dict[str, Any]:
    """The suite's stored rows, after scoring the methods that `options` name."""
    ids = [setting.env for setting in report.SUITES[suite].settings]
    configs = list({each.objective: each for each in map(config_of, ids)}.values())
    baseline_set, rows = baselines_of(configs[0]), stored.get("methods", {})
    baselines = {each.name: each for each in baseline_set.baselines}
    reference, shipped = baseline_set.reference.name, _shipped(configs)
    if len(configs) > 1:  # then "greedy" names the baseline of each problem
        baselines = {short_name(name, configs[0].problem): x for name, x in baselines.items()}
        reference = short_name(reference, configs[0].problem)
    names = options.only or [*baselines, *shipped]
    if options.missing:
        current = [n for n in rows if rows[n].get("weights") == shipped.get(n, {}).get("weights")]
        names = [name for name in names if name not in current]
    if not names:
        return stored
    against = RULES_TO_BEAT.get(suite)
    if rows and stored["against"] != against:  # the rows that stay are paired with the old rule
        rows = {name: {"against": stored["against"]} | row for name, row in rows.items()}
    policies: dict[str, Any] = {
        name: WithinBudget(name, suite, options.most_seconds) if name in baselines else name
        for name in names
    }
    policies |= {name: name for name in (reference, against) if name}
    result = report.benchmark(
        policies,
        suite=suite,
        against=against,
        takes=options.takes,
        jobs=options.jobs,
        progress=True,
    )
    kind, metric = baseline_set.reference.kind, result.main_metric.name
    for method in result.methods:
        is_oracle = method in baselines and baselines[method].is_oracle and kind == "optimum"
        rows[method] = {
            "competes": not is_oracle and (method, kind) != (reference, "bound"),
            "machine": _machine(),
            "cells": [_entry(outcome, method, metric) for outcome in result.outcomes],
        } | shipped.get(method, {})
    return {
        "format_version": FORMAT,
        "suite": suite,
        "reference": reference,
        "against": against,
        "settings": [result.setting_label(outcome) for outcome in result.outcomes],
        "notes": [notes([each[reference]]) for each in result],
        "methods": rows,
    }


def _entry(outcome: Outcome, method: str, metric: str) -> dict[str, Any]:
    if method in outcome.not_run:
        return {"not_run": outcome.not_run[method]}
    entry = {"value": outcome.estimate(method, metric), "seconds": [outcome.seconds(method)]}
    if outcome.against:
        entry["difference"] = outcome.estimate(method, metric + DIFFERENCE)
    return {key: [float(f"{number:.8g}") for number in each] for key, each in entry.items()}


def _shipped(configs: list[EnvConfig]) -> dict[str, dict[str, Any]]:
    """The name of each version of the pretrained policies, and what its row says of the weights."""
    by_problem = [shipped_versions(x.objective) if has_pretrained(x) else [] for x in configs]
    versions = list(zip(*by_problem, strict=True))
    rows = {}
    for version, folders in enumerate(versions, 1):
        name = PRETRAINED if version == len(versions) else f"{PRETRAINED}-v{version}"
        checksums = " ".join(folder.weights_sha256()[:16] for folder in folders)
        rows[name] = {"weights": checksums, "weights_version": version}
    return rows


def _machine() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    named = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(named, platform.processor() or platform.machine())


def _compact(content: dict[str, Any]) -> str:
    """JSON with a line per method, so that a diff shows which methods have changed."""
    plain = json.loads(json_text(content))
    rows = [f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in plain.pop("methods").items()]
    return json.dumps(plain)[:-1] + ', "methods": {\n' + ",\n".join(rows) + "\n}}\n"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--suite", nargs="+", choices=list(report.SUITES), help="score only these suites")
    add("--only", nargs="+", metavar="POLICY", help="score only these, named as for benchmark")
    add("--missing", action="store_true", help="reuse stored rows, unless their weights changed")
    add("--page", action="store_true", help="score nothing, and only write the page")
    add("--takes", default="observation", help="what a module:function is called with")
    add("--most-seconds", type=float, default=20, help="CPU time for a baseline at one setting")
    add("--jobs", type=int, help="processes; by default one per core")
    add("--root", type=Path, default=ROOT, help="the clone whose rows and page to write")
    options = parser.parse_args(arguments)
    results = {}
    for suite in report.SUITES:
        file = options.root / "benchmarks" / "results" / f"{suite}.json"
        if not options.page and suite in (options.suite or report.SUITES):
            stored = json.loads(file.read_bytes()) if file.exists() else {}
            write_atomically(file, _compact(score(suite, stored, options)))
        if file.exists():
            results[suite] = json.loads(file.read_bytes())
    write_atomically(options.root / "docs" / "leaderboard.md", page(results))


if __name__ == "__main__":
    main()
