"""From the names on a command line to policies: baselines, runs, and users' own functions."""

import dataclasses
import importlib
import os
import sys
import traceback
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .. import agents
from ..agents.run_folder import RunFolder
from ..envs.registry import config_of
from ..evaluation.policies import Policy, as_policy, check_takes, usual_baselines
from .options import DEFAULT_ENV


class Contestants:
    """Without `env`, the env is that of the first run, changed by `keywords`."""

    def __init__(
        self, names: Sequence[str], env: str | None, keywords: dict[str, Any], takes: str, seed: int
    ) -> None:
        check_takes(takes)
        wanted = keywords | {"env": env}
        names = list(dict.fromkeys(each for name in names for each in _runs_within(name, wanted)))
        self.runs = {name: agents.load(name) for name in names if _is_run(name)}
        first = next((run.settings for run in self.runs.values()), None)
        self.env = env or (first.env if first else DEFAULT_ENV)
        self.keywords = (first.env_keywords if first and first.env == self.env else {}) | keywords
        self.config = config_of(self.env, **self.keywords)

        self.policies: list[Policy] = []
        self.groups: dict[str, list[str]] = defaultdict(list)  # runs that differ in seed only
        labels = self._group_labels()
        for name in names:
            if name in self.runs:
                self.runs[name].name = name
                for policy in self.runs[name].as_policies(self.config):
                    self.groups[labels[name] + policy.name.removeprefix(name)].append(policy.name)
                    self.policies.append(policy)
            elif ":" in name:
                self.policies.append(_own_policy(name, self.config, seed, takes))
            else:
                self.policies.append(as_policy(name, self.config, seed))
        if all(name in self.runs or ":" in name for name in names):
            usual = usual_baselines(self.config)
            self.policies += [as_policy(name, self.config, seed) for name in usual]

    def _group_labels(self) -> dict[str, str]:
        """The agent, and whatever else sets its runs apart from that agent's others."""
        recipes = {name: run.settings.request() | {"seed": None} for name, run in self.runs.items()}
        labels = {}
        for name, recipe in recipes.items():
            agent = self.runs[name].settings.agent
            peers = [recipes[peer] for peer in recipes if self.runs[peer].settings.agent == agent]
            differing = [
                key for key in recipe if any(peer.get(key) != recipe[key] for peer in peers)
            ]
            labels[name] = " ".join([agent, *(f"{key}={recipe[key]}" for key in differing)])
        return labels


def _is_run(name: str) -> bool:
    """A folder that only shares its name with a baseline, such as random/, is not meant."""
    return RunFolder(name).started or (":" not in name and (os.sep in name or "/" in name))


def _runs_within(name: str, wanted: dict[str, Any]) -> list[str]:
    """A folder of runs, such as a sweep's, stands for its runs. `wanted` picks among its envs."""
    if RunFolder(name).started:
        return [name.rstrip("/")]
    folders = [RunFolder(path) for path in sorted(Path(name).glob("[!.]*"))]
    runs = {str(folder.path): folder.settings().request() for folder in folders if folder.started}
    for key in ("env", "num_users", "degradation"):
        found = {request.get(key) for request in runs.values()}
        if len(found) > 1:
            if wanted.get(key) not in found:
                options = ", ".join(sorted(map(str, found - {None})))
                flag = "--" + key.replace("_", "-")
                raise ValueError(f"{name} holds runs with {key} {options}. Pick one with {flag}.")
            runs = {path: each for path, each in runs.items() if each.get(key) == wanted.get(key)}
    return list(runs) or [name]


def _own_policy(name: str, config: Any, seed: int, takes: str) -> Policy:
    """`module:function` or `file.py:function`, looked for in the current folder too."""
    module_name, _, attribute = name.rpartition(":")
    folder = Path.cwd()
    if module_name.endswith(".py"):
        folder, module_name = Path(module_name).absolute().parent, Path(module_name).stem
    sys.path.insert(0, str(folder))
    module = _blaming(name, importlib.import_module)(module_name)
    if not hasattr(module, attribute):
        raise ValueError(f"Policy {name!r}: the module {module_name} has no {attribute!r}")
    policy = as_policy(getattr(module, attribute), config, seed, takes)
    return dataclasses.replace(policy, name=name, decide=_blaming(name, policy.decide))


def _blaming(name: str, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Report a failure of the user's code in one line."""

    def call(argument: Any) -> Any:
        try:
            return function(argument)
        except Exception as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            place = (
                "" if last.filename.startswith("<") else f" ({last.filename}, line {last.lineno})"
            )
            wants_frame = isinstance(error, AttributeError) and "ndarray" in str(error)
            hint = " If it takes a Frame, pass --takes frame." * wants_frame
            raise ValueError(
                f"Policy {name!r} failed with {type(error).__name__}: {error}{place}.{hint}"
            ) from error

    return call
