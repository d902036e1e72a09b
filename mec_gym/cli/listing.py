"""`mec-gym list`."""

import inspect
import shutil
import sys
import textwrap
from collections.abc import Iterator
from typing import Annotated

from typer import Argument, Option

from ..agents.recipes import AGENT_NAMED
from ..agents.runs.trained_weights import shipped_problems, shipped_versions
from ..baselines.catalogue import baselines_of
from ..envs.registry import config_of, is_built_in_id, known_ids
from ..evaluation.policies import PRETRAINED
from ..evaluation.suites import SUITES
from ..files.modules import import_for
from ..files.writing import printable
from ..model.checks import one_of
from ..problems import EnvConfig
from ..scenarios import BUILT_IN

Section = tuple[str, dict[str, str]]  # a heading, and a line per name

_SCENARIOS = {
    "paper": "The paper's uniform distributions, with energy units that make deadlines feasible.",
    "paper-literal": "The paper's numbers as printed, with which no energy frame is feasible.",
    "cell": "Users spread over a radio cell, with path loss and fading.",
    "network": "Users who move among several sites, each with a server.",
    "harvest": "The users of the DROO paper, for MecHarvest-v0. A .mat file or a table replays "
    "your own channel gains.",
    "tasks": "The users and tasks of Tang and Wong, for MecTasks-v0 and MecTasksCrowded-v0.",
}


def list_names(
    what: Annotated[
        str | None, Argument(help="List only one of: envs, baselines, agents, scenarios, suites.")
    ] = None,
    env: Annotated[
        str | None,
        Option(
            metavar="MODULE:",
            help="Also list the ids that your module registers, as in my_lab:. With an id, "
            "as in my_lab:Rent-v0 or MecQueue-v0, list only that env's baselines.",
        ),
    ] = None,
) -> None:
    """List the env ids, baselines, agents, scenarios and suites."""
    module, _, name = (env or "").rpartition(":")
    if module and not name:
        import_for("its envs", module)
    chosen = [config_of(env)] if env and name else []
    prefix = f"{module}:" if module else ""
    configs = {
        each if is_built_in_id(each) else prefix + each: config_of(each) for each in known_ids()
    }
    kinds = {
        "envs": _envs(configs),
        "baselines": _baselines(chosen or list(configs.values())),
        "agents": _agents(),
        "scenarios": _scenarios(),
        "suites": _suites(),
    }
    wanted = (
        kinds.values() if what is None else [kinds[one_of("kind of thing to list", what, kinds)]]
    )
    print("\n\n".join(_text(*section) for sections in wanted for section in sections))


def _text(heading: str, lines: dict[str, str]) -> str:
    """Format a section. Its lines wrap on a terminal, but not in a file or a pipe."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 1000
    indent = " " * (max(map(len, lines)) + 4)
    rows = [
        textwrap.fill(
            printable(line) or "-",
            max(width, len(indent) + 20),
            initial_indent=f"  {printable(name)}".ljust(len(indent)),
            subsequent_indent=indent,
        )
        for name, line in lines.items()
    ]
    return "\n".join([f"{heading}:", *rows])


def _envs(configs: dict[str, EnvConfig]) -> Iterator[Section]:
    lines = {}
    for name, config in configs.items():
        facts = [f"{size} {key.removeprefix('num_')}" for key, size in config.sizes.items()]
        if isinstance(config["scenario"], str):
            facts.append(f"scenario {config['scenario']}")
        lines[name] = f"{config.problem.summary} ({', '.join(facts)})"
    yield "Envs, for --env", lines


def _baselines(configs: list[EnvConfig]) -> Iterator[Section]:
    by_problem: dict[str, dict[str, str]] = {}
    for config in configs:
        for each in baselines_of(config).baselines:
            line = " ".join((inspect.getdoc(each.function) or "").split("\n\n")[0].split())
            if not each.usual_up_to:
                line += " (Runs only if named.)"
            by_problem.setdefault(config.problem.name, {})[each.name] = line
    for problem, lines in by_problem.items():
        yield f"Baselines for {problem}, to name as a policy", lines


def _agents() -> Iterator[Section]:
    yield "Agents, for train --agent", {name: each.summary for name, each in AGENT_NAMED.items()}
    if problems := ", ".join(shipped_problems()):
        line = f"Ships with mec-gym, and needs no training: one each for {problems}."
        newest = [f"{name} v{len(shipped_versions(name))}" for name in shipped_problems()]
        fixed = (
            "A fixed version, whose weights never change. Later versions end in -v2 and so on. "
            f"The newest: {', '.join(newest)}."
        )
        yield "Trained policies, to name as a policy", {PRETRAINED: line, f"{PRETRAINED}-v1": fixed}


def _scenarios() -> Iterator[Section]:
    yield "Scenarios, for --scenario", {name: _SCENARIOS[name] for name in BUILT_IN}


def _suites() -> Iterator[Section]:
    yield "Suites, for benchmark --suite", {name: each.summary for name, each in SUITES.items()}
