"""From whatever a user names as a policy to a `Policy`, for every function and command."""

import math
import os
import pkgutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from gymnasium import spaces

from .. import baselines
from ..baselines.catalogue import rivals_of
from ..files.modules import imported, parameters_of
from ..problems import EnvConfig
from .episodes import TimeLimit, seconds_allowed
from .given_env import GivenEnv
from .layers import spaces_of
from .policies import Policy, each_user
from .sb3_model import is_sb3_model, model_policy

# Named by path, since they live in layers above this one.
_PRETRAINED, _RUNS_AT = "mec_gym.agents:pretrained", "mec_gym.report.contestants:runs_at"
_PICKLES = (".zip", ".pkl", ".pickle", ".pt", ".pth", ".ckpt")
_BARE = "Baselines, stored runs and pretrained policies play the bare env, without the wrappers."
_TRUE_VIEW = "This policy sees the true {what}, so the wrappers act on its actions alone."


@dataclass(frozen=True, eq=False)
class Named:
    """A policy as the user named it, before it meets an env.

    Attributes:
        kind: "runs" are those at a path, and "stored" is whatever has `as_policy(config)`.
        source: a baseline's name, the runs, or the object.
        label: what the user calls it, if anything.
        text: the name or path that it was given by, if it was.
    """

    kind: Literal["baseline", "pretrained", "runs", "stored", "model", "function"]
    source: Any
    label: str | None = None
    text: str = ""

    @property
    def name(self) -> str:
        """What it is called if it has no label."""
        return self.text or getattr(self.source, "__name__", type(self.source).__name__)

    @property
    def is_own(self) -> bool:
        """Whether it is the user's code, to which `takes` and wrappers apply."""
        return self.kind in ("model", "function")

    def on(self, given: GivenEnv, seed: int, time_limit: TimeLimit = "auto") -> Policy:
        """The policy for this env. `seed` is for the baselines that draw at random."""
        source, name, config = self.source, self.name, given.config
        if self.kind == "model":
            policy = _checked(model_policy(source, name, given), config)
        elif self.kind == "function":
            policy = _checked(_of_function(source, name, given), config)
        elif self.kind == "baseline":
            policy = _of_baseline(source, config, seed, time_limit)
        else:
            policy = self._of_stored(config)
        notes = (_BARE,) if given.new_player and not self.is_own else policy.notes
        return replace(policy, name=policy.name if self.label is None else self.label, notes=notes)

    def _of_stored(self, config: EnvConfig) -> Policy:
        stored = self.source
        if self.kind == "pretrained":
            stored = pkgutil.resolve_name(_PRETRAINED)(config)
        elif self.kind == "runs":
            if len(stored) > 1:
                raise ValueError(
                    f"{self.text} holds {len(stored)} runs. Name one, or use benchmark."
                )
            stored = stored[0].policy
        return stored if isinstance(stored, Policy) else stored.as_policy(config)


def named(policy: Any, label: str | None = None) -> Named:
    """Read a policy as `evaluate` takes it. A path wins over a name."""
    if isinstance(policy, str | os.PathLike):
        text = os.fspath(policy)
        if not os.path.isdir(text):
            _refuse_pickle(text)
        may_be_path = os.path.isdir(text) or os.path.dirname(text)
        if may_be_path and (runs := pkgutil.resolve_name(_RUNS_AT)(text, label)):
            return Named("runs", runs, label, text)
        if ":" in text:
            return replace(named(imported(text), text if label is None else label), text=text)
        return Named(
            "pretrained" if text.lower() == "pretrained" else "baseline", text, label, text
        )
    name = getattr(policy, "__name__", "")
    if name and policy is getattr(baselines, name, None):
        return Named("baseline", name, label, name)
    if isinstance(policy, Policy) or hasattr(policy, "as_policy"):
        return Named("stored", policy, label)
    if is_sb3_model(model := getattr(policy, "__self__", None) if name == "predict" else policy):
        return Named("model", model, label)
    if not callable(policy):
        raise ValueError(
            f"policy must be a callable, an SB3 model or a baseline's name, got {policy!r}"
        )
    return Named("function", policy, label)


def all_named(policies: Any) -> list[Named]:
    """Read one policy, a list, or a mapping from labels to policies."""
    if isinstance(policies, Mapping):
        return [named(policy, label) for label, policy in policies.items()]
    is_one = isinstance(policies, str) or callable(policies) or not isinstance(policies, Iterable)
    return [named(policy) for policy in ([policies] if is_one else policies)]


def as_policy(policy: Any, config: EnvConfig, seed: int, time_limit: TimeLimit = "auto") -> Policy:
    """`named(policy)` on a bare env."""
    return named(policy).on(GivenEnv(config), seed, time_limit)


def usual_baselines(config: EnvConfig) -> list[str]:
    """The names of the baselines that a comparison shows unless told otherwise."""
    each = rivals_of(config).baselines
    return [baseline.name for baseline in each if config.num_users <= baseline.usual_up_to]


def _of_baseline(name: str, config: EnvConfig, seed: int, time_limit: TimeLimit) -> Policy:
    rivals = rivals_of(config)
    baseline = rivals.named(name, config.problem)
    is_reference = baseline.name == rivals.reference.name
    decide = baseline.on(config, seed, seconds_allowed(time_limit, config))
    return Policy(baseline.name, decide, "frame", batched=True, is_reference=is_reference)


def _of_function(function: Any, name: str, given: GivenEnv) -> Policy:
    reset, by_user = getattr(function, "reset", None), given.takes == "user"
    return Policy(
        name,
        each_user(function) if by_user else function,
        given.takes,
        start_episodes=reset if callable(reset) else lambda: None,
        wants_masks="action_masks" in parameters_of(function),
        player=given.new_player and given.new_player(),
    )


def _checked(policy: Policy, config: EnvConfig) -> Policy:
    """With notes on how its wrappers apply to what it takes. Raises if they cannot."""
    if (player := policy.player) is None:
        return policy
    notes, team = policy.notes + player.notes, player.driver.team
    if policy.takes == "frame" or (team and policy.takes != "user"):
        notes += (_TRUE_VIEW.format(what="frame" if policy.takes == "frame" else "state"),)
    elif policy.takes == "user" and not team:
        seen, taken = spaces_of(player.driver.env)
        shape = config.problem.observation_shape(config)
        is_per_user = isinstance(taken, spaces.MultiBinary | spaces.MultiDiscrete)
        if not is_per_user or seen.shape not in (shape, (math.prod(shape),)):
            raise ValueError(
                'With takes="user" each user sees its own part and picks its own action, which the '
                "spaces of these wrappers do not allow. Wrap the PettingZoo env."
            )
    return replace(policy, notes=notes)


def _refuse_pickle(name: str) -> None:
    """Raise if `name` is a saved model, and show the module that would load it."""
    if not name.lower().endswith(_PICKLES):
        return
    if name.lower().endswith(".zip"):
        lines = "from stable_baselines3 import PPO  # or the class that saved it"
        lines += f"\n    model = PPO.load({name!r})"
    else:
        lines = "from my_code import load  # returns a function from observation to action"
        lines += f"\n    model = load({name!r})"
    raise ValueError(
        f"mec-gym does not open {name}, because loading it unpickles, which can run any code. If "
        f"you trust the file, put these two lines in my_model.py:\n\n    {lines}\n\n"
        "and name my_model:model as the policy."
    )
