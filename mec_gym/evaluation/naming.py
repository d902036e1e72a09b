"""Turn whatever a user passes as a policy into a `Policy`, for every function and command."""

import math
import os
import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from gymnasium import spaces

from .. import baselines
from ..baselines.catalogue import baselines_of
from ..files.modules import imported, signature_of, with_error_context
from ..model.checks import about, unknown
from ..problems import EnvConfig
from ..tables.maths import Math
from .episodes import TimeLimit, seconds_allowed
from .given_env import GivenEnv
from .layers import spaces_of
from .method import Method, PerSetting, check_curves, listed
from .policies import Policy, is_pretrained, version_in, wants_observation
from .sb3_model import is_sb3_model, model_policy
from .shared_seeds import shared_seed_notes
from .user_function import function_policy

# Given as import paths, since this package must not import the packages that they are in.
_PRETRAINED, _RUNS_AT = "mec_gym.agents:pretrained", "mec_gym.report.runs:runs_at"
_PICKLES = (".zip", ".pkl", ".pickle", ".pt", ".pth", ".ckpt")
_BARE = "Baselines, stored runs and pretrained policies play the bare env, without the wrappers."
NO_POLICY = "It has no policy for this setting."
_TRUE_VIEW = "This policy sees the true {what}, so the wrappers act on its actions alone."


@dataclass(frozen=True, eq=False)
class Named:
    """A policy or a method as the user gave it, before it is set up for an env.

    Attributes:
        kind: what `source` is. "stored" is any object with `as_policy(config)`. The last three
            kinds stand for any number of `members`: "runs" for the runs at a path, "seeds" for a
            list of `Named`, and "per_setting" for a function of the setting.
        source: a baseline's name, or the object.
        label: the name that the user chose for it, or None.
        text: the name or path that it was given by, or "" if it was given as an object.
        options, curves: the options and learning curves of its `Method`.
    """

    kind: Literal[
        "baseline", "pretrained", "stored", "model", "function", "runs", "seeds", "per_setting"
    ]
    source: Any
    label: str | None = None
    text: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)
    curves: list[Any] | None = None

    @property
    def name(self) -> str:
        """What it is called if it has no label."""
        if self.kind == "seeds" and not self.text:
            return self.source[0].name
        if self.kind == "runs":
            return self.text.replace(os.sep, "/")  # so that results are the same on Windows
        return self.text or getattr(self.source, "__name__", type(self.source).__name__)

    @property
    def title(self) -> str:
        """Its label, or else its name."""
        return self.name if self.label is None else self.label

    @property
    def is_own(self) -> bool:
        """Whether it is the user's code, to which the call's `takes` and wrappers apply."""
        return self.kind in ("model", "function")

    def parts(self) -> list["Named"]:
        """This entry and all entries nested in it, as far as they are known without a setting."""
        inner = self.source if self.kind == "seeds" else ()
        return [self, *(part for each in inner for part in each.parts())]

    def members(self, given: GivenEnv) -> list["Named"]:
        """Its single policies at this setting, one for each seed.

        The list is empty if it has no policy for this setting, and so is not run.
        """
        if self.kind == "runs":
            self._check_seeds_of_one_recipe()
            found = [Named("stored", run, run.name, curves=run.curves) for run in self.source]
        elif self.kind in ("seeds", "per_setting"):
            inner = self.source if self.kind == "seeds" else self._made_for(given.setting)
            found = [member for each in inner for member in each.members(given)]
            found = [
                replace(each, label=f"{self.title} #{number}" if len(found) > 1 else self.title)
                for number, each in enumerate(found, 1)
            ]
        else:
            return [self]
        if found and self.curves is not None:
            check_curves(self.curves, len(found))
            found = [replace(x, curves=[y]) for x, y in zip(found, self.curves, strict=True)]
        return [replace(each, options={**self.options, **each.options}) for each in found]

    def _check_seeds_of_one_recipe(self) -> None:
        first, *others = runs = self.source
        is_seed_twice = others and len({run.settings.seed for run in runs}) < len(runs)
        if is_seed_twice or any(map(first.differing, others)):
            raise ValueError(
                f"{self.text} contains {len(runs)} runs that differ in more than their seed. Name "
                "one of them, or give the folder itself to benchmark."
            )

    def _made_for(self, setting: Mapping[str, Any]) -> list["Named"]:
        wanted: dict[str, Any] = {}
        for each in signature_of(self.source):
            if each.kind is each.VAR_KEYWORD:
                wanted |= setting
            elif each.name in setting:
                wanted[each.name] = setting[each.name]
            elif each.default is each.empty:
                raise unknown(f"keyword in the function of {self.title}:", each.name, setting)
        made = with_error_context(f"The function of {self.title}", self.source)(**wanted)
        return [] if made is None else [named(made)]

    def only_member(self, given: GivenEnv) -> "Named":
        """Return its only policy at this setting. Raises a ValueError if it has none or several."""
        if len(members := self.members(given)) > 1:
            what = "runs" if self.kind == "runs" else "policies"
            raise ValueError(
                f"{self.title} contains {len(members)} {what}. Name one, or use compare or "
                "benchmark."
            )
        if not members:
            raise ValueError(f"{self.title} was not run. {NO_POLICY}")
        return members[0]

    def policies(
        self, given: GivenEnv, seed: int, time_limit: TimeLimit
    ) -> list[tuple["Named", Policy]]:
        """Each of its `members` with its policy for this env."""
        members, found = self.members(given), []
        models = [each.source if each.kind == "model" else None for each in members]
        for member, notes in zip(members, shared_seed_notes(models), strict=True):
            policy = member.on(given, seed, time_limit)
            found.append((member, replace(policy, notes=policy.notes + notes)))
        return found

    def on(self, given: GivenEnv, seed: int, time_limit: TimeLimit = "auto") -> Policy:
        """Build the `Policy` of a single member for this env. `seed` is for random baselines."""
        source, name, config = self.source, self.name, given.config
        deterministic, given = self.options.get("deterministic", True), self._as_played(given)
        if self.kind == "model":
            policy = _checked(model_policy(source, name, given, deterministic), config)
        elif self.kind == "function":
            policy = _checked(function_policy(source, name, given), config)
        elif self.options.get("wrap") is not None:
            policy = _checked(
                _with_wrappers(self._mec_gym_policy(config, seed, time_limit), given), config
            )
        else:
            policy = self._mec_gym_policy(config, seed, time_limit)
            policy = replace(policy, notes=(_BARE,)) if given.new_player else policy
        # For a baseline or a stored policy, "user" only means that `wrap` gets the PettingZoo env.
        is_for_wrap = given.takes == "user" and policy.player and not self.is_own
        if "takes" in self.options and given.takes != policy.takes and not is_for_wrap:
            raise ValueError(f"takes={given.takes!r} has no effect on {self.title}")
        return policy if self.label is None else policy.labelled(self.label)

    def _as_played(self, given: GivenEnv) -> GivenEnv:
        """Apply this method's own `takes` and `wrap` to `given`. Raises if that is not possible."""
        options = {"takes": given.takes, "wrap": given.wrap, **self.options}
        if not options.get("deterministic", True) and self.kind != "model":
            raise ValueError(
                f"deterministic=False samples an SB3 model's actions, but {self.title} is not an "
                "SB3 model. Leave deterministic out."
            )
        if (options["takes"], options["wrap"]) == (given.takes, given.wrap):
            return given
        played = given.played(options["takes"], options["wrap"])
        if played.config is not given.config:
            raise ValueError(
                f"The TimeLimit in the wrap of {self.title} shortens its episodes, so it would be "
                "scored on other frames than the other methods. Pass episode_length to the call "
                "instead."
            )
        return played

    def _mec_gym_policy(self, config: EnvConfig, seed: int, time_limit: TimeLimit) -> Policy:
        stored = self.source
        if self.kind == "baseline":
            return _of_baseline(stored, config, seed, time_limit)
        if self.kind == "pretrained":
            stored = pkgutil.resolve_name(_PRETRAINED)(config, version=version_in(stored))
        return stored if isinstance(stored, Policy) else stored.as_policy(config)


def named(policy: Any, label: str | None = None) -> Named:
    """Read a policy as `evaluate` takes it, a `Method`, or a list, into a `Named`.

    A string that is both the path of stored runs and a name is read as the path.
    """
    if isinstance(policy, Method):
        return _of_method(policy, label)
    if isinstance(policy, str | os.PathLike):
        text = os.fspath(policy)
        if not os.path.isdir(text):
            _refuse_pickle(text)
        may_be_path = os.path.isdir(text) or os.path.dirname(text)
        if may_be_path and (runs := pkgutil.resolve_name(_RUNS_AT)(text, label)):
            return Named("runs", runs, label, text)
        if ":" in text:
            return replace(named(imported(text), text if label is None else label), text=text)
        return Named("pretrained" if is_pretrained(text) else "baseline", text, label, text)
    name = getattr(policy, "__name__", "")
    if name and policy is getattr(baselines, name, None):
        return Named("baseline", name, label, name)
    if isinstance(policy, Policy) or hasattr(policy, "as_policy"):
        return Named("stored", policy, label)
    if is_sb3_model(model := getattr(policy, "__self__", None) if name == "predict" else policy):
        return Named("model", model, label)
    if callable(policy) or callable(getattr(policy, "predict", None)):
        return Named("function", policy, label)
    if isinstance(policy, list | tuple):
        with about(label or "policies"):
            method = Method(policy)
        return _of_method(method, label)
    raise ValueError(
        f"policy must be a callable, an SB3 model or a baseline's name, got {policy!r}"
    )


def _of_method(method: Method, label: str | None) -> Named:
    if isinstance(method.policies, PerSetting):
        inner = Named("per_setting", method.policies.function, label)
    elif len(method.policies) == 1:
        inner = named(method.policies[0], label)
    else:
        inner = Named("seeds", [named(each) for each in method.policies], label)
    if inner.kind == "runs" and method.curves:
        raise ValueError(f"Stored runs bring their own curves, so give none for {inner.text}")
    options = {**method.options, **inner.options}
    return replace(inner, options=options, curves=method.curves or inner.curves)


def all_named(policies: Any) -> list[Named]:
    """Read one policy, a list, or a mapping from labels to policies."""
    if isinstance(policies, Mapping):
        return [named(policy, label) for label, policy in policies.items()]
    return [named(policy) for policy in listed(policies)]


def math_labels_of(labelled: Any) -> tuple[str, ...]:
    """The keys of a mapping, or the items of a list, that are `Math` labels."""
    is_collection = isinstance(labelled, Mapping | list | tuple)
    return tuple(each for each in labelled if isinstance(each, Math)) if is_collection else ()


def as_policy(policy: Any, config: EnvConfig, seed: int, time_limit: TimeLimit = "auto") -> Policy:
    """Build the `Policy` for a bare env from anything that `evaluate` takes as a policy."""
    given = GivenEnv(config)
    return named(policy).only_member(given).on(given, seed, time_limit)


def usual_baselines(config: EnvConfig) -> list[str]:
    """The names of the baselines that a comparison shows unless told otherwise."""
    return [baseline.name for baseline in baselines_of(config).usual_at(config.num_users)]


def _of_baseline(name: str, config: EnvConfig, seed: int, time_limit: TimeLimit) -> Policy:
    baseline_set = baselines_of(config)
    baseline = baseline_set.named(name, config.problem)
    is_reference = baseline.name == baseline_set.reference.name
    decide = baseline.on(config, seed, seconds_allowed(time_limit, config))
    return Policy(
        baseline.name,
        decide,
        "frame",
        batched=True,
        is_reference=is_reference,
        wants_observation=wants_observation(baseline.function),
        aliases=baseline_set.names_of(baseline, config.problem),
        is_baseline=True,
        is_oracle=baseline.is_oracle,
    )


def _with_wrappers(policy: Policy, given: GivenEnv) -> Policy:
    """Make a baseline, a stored run or a pretrained policy play through the user's wrappers."""
    assert given.new_player is not None
    player, config = given.new_player(), given.config
    if policy.is_reference and baselines_of(config).reference.whole_episodes:
        raise ValueError(f"{policy.name} plans whole episodes, so it cannot play behind wrappers")
    if policy.takes == "observation" and not player.driver.team:
        seen, own = spaces_of(player.driver.env)[0], config.problem.observation_space(config)
        if seen.shape != own.shape:
            raise ValueError(
                f"{policy.name} takes observations of shape {own.shape}, but behind its wrap they "
                f"have {seen.shape}. Use wrappers that keep the shape."
            )
    return replace(policy, player=player, batched=False, is_reference=False, is_oracle=False)


def _checked(policy: Policy, config: EnvConfig) -> Policy:
    """Add notes on how the wrappers affect the policy. Raises if they do not fit its `takes`."""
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
                "spaces of these wrappers do not allow. Wrap the PettingZoo env instead."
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
