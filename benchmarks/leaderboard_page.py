"""The text of docs/leaderboard.md, from the stored rows of each suite."""

import math
import re
from dataclasses import replace
from typing import Any

from mec_gym.baselines import plan_in_hindsight
from mec_gym.envs.registry import config_of
from mec_gym.evaluation import Estimate
from mec_gym.problems.metrics import EXACT, SHARE, Metric
from mec_gym.report import SUITES
from mec_gym.report.tables import merged_notes
from mec_gym.tables import Table
from mec_gym.tables.markdown import escape, markdown_table

Stored = dict[str, Any]

_OPENING = """# Leaderboard

Every [baseline](baselines.md) and the pretrained policy on the [suites](benchmarking.md#suites).
`make leaderboard` writes this page from the results in `benchmarks/results/`, so do not edit it.

Each entry is a mean with its 95% confidence interval, and the best is in bold. Methods marked †
do not compete: they are exact solvers or know the future, and show what could be reached.
[Results](results.md) defines the metrics, and [Performance](performance.md#one-decision) has the
time that a decision takes. K is the number of users, M that of servers, d the slowdown per VM,
T the deadline and b the `energy_weight`.
"""
_REMARKS = {
    "rate": "The scores at T = 100 ms equal those at K = 10, where T is 35 ms. In this problem the "
    "best bits and times grow in proportion to T, so no schedule's rate depends on T. That setting "
    "only tests that a learned policy is not misled by the feature `deadline`.\n"
}
_ADDING = """## Add a method

Tune it on other frames, such as those of `mec-gym benchmark --seed 1`, and run a suite once.
In a clone, with your method named as for `benchmark`:

<!-- not run -->
```sh
make leaderboard ARGS="--suite rate --only my_lab:my_rule --takes frame"
```

That adds its row to `benchmarks/results/rate.json` and to this page, and keeps the other rows. Send
both in a pull request, with a link to code from which anyone can repeat the run.

| `ARGS` | what is scored |
|---|---|
| none | every baseline and every version of `pretrained`, on every suite |
| `--suite rate queue` | only these suites |
| `--missing` | only methods with no stored row, and `pretrained` if its weights have changed |
| `--most-seconds 600` | baselines that need up to this much CPU time per setting, and not 20 s |
| `--page` | nothing: the page is written from the stored rows |
"""


def page(results: dict[str, Stored]) -> str:
    """The text of the whole page. A suite without stored results gets a note."""
    rooms = "".join(_room(each) for each in results.values())
    parts = [_OPENING, "## Where there is room\n", rooms]
    for suite in SUITES:
        parts.append(f"## Suite `{suite}`\n\n{SUITES[suite].summary}\n")
        if suite in _REMARKS:
            parts.append(_REMARKS[suite])
        parts += _tables(results[suite]) if suite in results else ["It has not been scored yet.\n"]
    return "\n".join([*parts, _ADDING])


def _metric(stored: Stored) -> Metric:
    config = config_of(SUITES[stored["suite"]].settings[0].env)
    metric = config.problem.main_metric(config)
    return metric._replace(digits=5) if metric.limits == SHARE else metric


def _estimate(entry: dict[str, Any], key: str = "value") -> Estimate | None:
    return Estimate(*(math.nan if x is None else x for x in entry[key])) if key in entry else None


def _ranked(stored: Stored) -> dict[str, Any]:
    """The methods in the table's order: the oracles, and then the others by their mean score."""
    sign = -1 if _metric(stored).higher_is_better else 1

    def key(item: tuple[str, Any]) -> tuple[Any, ...]:
        means = [each.mean for each in map(_estimate, item[1]["cells"]) if each]
        return item[1]["competes"], -len(means), sign * sum(means)

    return dict(sorted(stored["methods"].items(), key=key))


def _tables(stored: Stored) -> list[str]:
    metric = _metric(stored)
    parts = _table(stored, metric, "value", metric.label)
    if stored["against"]:
        title = f"The difference from {stored['against']}, paired by episode"
        parts += _table(stored, metric, "difference", title)
    lines = merged_notes(stored["settings"], stored["notes"])
    for name, row in stored["methods"].items():
        reasons = [
            re.split(r", got |\. |\.$", entry.get("not_run", ""))[0] for entry in row["cells"]
        ]
        lines += [f"{name}, where not run: {why}." for why in dict.fromkeys(reasons) if why]
    if version := stored["methods"].get("pretrained", {}).get("weights_version"):
        lines.append(f"pretrained is version {version} of the weights.")
    return [*parts, "".join(f"- {escape(line)}\n" for line in lines)] if lines else parts


def _table(stored: Stored, metric: Metric, key: str, title: str) -> list[str]:
    methods, rule = _ranked(stored), stored["against"]
    if key != "value":
        methods = {name: row for name, row in methods.items() if row.get("against", rule) == rule}
    rows: dict[str, list[Any]] = {
        name: [name if row["competes"] else f"{name} †"] for name, row in methods.items()
    }
    competing = [row["competes"] for row in methods.values()]
    for index in range(len(stored["settings"])):
        estimates = [_estimate(row["cells"][index], key) for row in methods.values()]
        entries = metric.column(estimates, "" if key == "value" else "+", competing=competing)
        for name, entry in zip(methods, entries, strict=True):
            rows[name].append(entry)
    whole, parts = Table(["policy", *stored["settings"]], [*rows.values()]), []
    for number, block in enumerate(whole.blocks(4)):
        heading = title[0].upper() + title[1:] + (", continued:" if number else ":")
        parts.append(markdown_table(replace(block, title=heading)))
    return parts


def _room(stored: Stored) -> str:
    """A line on the best method, with its least and largest distance from the reference."""
    metric, leaders = _metric(stored), []
    for index, label in enumerate(stored["settings"]):
        entries = {name: _estimate(row["cells"][index]) for name, row in stored["methods"].items()}
        means = {name: each.mean for name, each in entries.items() if each}
        competing = [name for name in means if stored["methods"][name]["competes"]]
        if not competing:
            return ""
        leader = (max if metric.higher_is_better else min)(competing, key=means.__getitem__)
        reference = stored["reference" if metric.name == "score" else "against"]
        leaders.append((abs(means[leader] / means[reference] - 1), escape(label), leader))
    least, most = (f"{100 * gap:.2g}% ({label})" for gap, label, _ in (min(leaders), max(leaders)))
    names = " or ".join(f"`{name}`" for name in dict.fromkeys(each[2] for each in leaders))
    start = f"- **{stored['suite']}**: the best method at each setting ({names})"
    if metric.name != "score":
        return (
            f"{start} gains on `{reference}` between {least} and {most}. No optimum over an "
            "episode is known, so nobody knows how much is left.\n"
        )
    if max(leaders)[0] < 1 - EXACT:
        return f"{start} equals `{reference}`.\n"
    ending = ""
    if reference == plan_in_hindsight.__name__:
        ending = " That plan knows the future, so only part of this can be won."
    return f"{start} falls short of `{reference}` by between {least} and {most}.{ending}\n"
