"""From what a user asks for to checked settings, with the defaults filled in."""

import os
from collections.abc import Mapping
from typing import Any

from ..envs.registry import DEFAULT_ENV, config_of
from ..evaluation.evaluator import MAX_SEED
from ..model.checks import one_of, whole_number
from ..problems import EnvConfig
from .ranges import Ranges, read_ranges, storable
from .recipes import (
    AGENT_NAMED,
    AGENTS,
    SET_AGENTS,
    USUAL_LINKS,
    Inputs,
    Recipe,
    inputs_for,
    planning_changes,
)
from .runs.stored_settings import (
    MAX_TRAINING_USERS,
    RUN_FORMAT,
    Settings,
    features_of,
    resolved,
    scenario_digest,
)
from .runs.trained_weights import find_origin
from .tuning import ARCHITECTURE, Tuning, check_together, read_tuning

MAX_UPDATE_SIZE = 20_000_000  # users times the actions tried in one update
_MOST_PLANNED_NUMBERS = 100_000_000


def new_settings(
    env: str | EnvConfig = DEFAULT_ENV,
    agent: str = "set-ppo",
    seed: int = 0,
    steps: int | None = None,
    *,
    tuning: Mapping[str, Any] | None = None,
    ranges: Mapping[str, Any] | None = None,
    init_from: str | os.PathLike[str] | None = None,
    **env_keywords: Any,
) -> Settings:
    """Checked settings for `train`. What is left out takes the agent's defaults.

    Args:
        env: an env id, or "module:Id" for one that a module of yours registers. Or its config.
        agent: one of `AGENTS`.
        seed: the same seed gives the same weights.
        steps: the env steps to train for.
        tuning: such as {"learning_rate": 1e-4, "hidden": (128, 128)}. Values may be text. A name
            that the agent does not use is refused.
        ranges: env keywords that vary in training: a tuple (low, high), a list of choices, or text
            such as "25ms:120ms" or "cell,paper". The run is scored at `env_keywords`.
        init_from: a finished run's folder, or "pretrained", whose weights training starts from.
        env_keywords: the env's, in SI units. A scenario is a name or a TOML path.
    """
    keywords = {name: value for name, value in env_keywords.items() if value is not None}
    agent, config = one_of("agent", agent, AGENTS), config_of(env, **keywords)
    problem = config.problem
    stored = {name: storable(name, value) for name, value in config.keywords.items()}
    tunable = tunable_on(config, agent)
    spans = read_ranges(ranges, config)
    _check_ranges(config, agent, spans)
    given = read_tuning(tuning, agent, tunable)
    origin, source = (None, None) if init_from is None else find_origin(init_from, config, agent)
    inputs = source.inputs if source else inputs_for(config)

    start = source.tuning if source else None
    if problem.independent_frames:
        default_steps, usual = _for_single_frames(agent, config, spans, start, given)
    else:
        default_steps, usual = _for_sequences(agent, config, spans, start, given, inputs)
    default_steps //= 2 if source else 1
    chosen = usual.model_copy(update=given | _inherited(source, given))
    check_together(chosen, given)
    _check_network(config, agent, chosen, inputs)
    _check_size(config, spans, chosen)

    return Settings.model_validate(
        {
            "format_version": RUN_FORMAT,
            "agent": agent,
            "env": config.env_id,
            "env_keywords": stored,
            "objective": config.objective,
            "num_users": config.num_users,
            "seed": whole_number("seed", seed, 0, MAX_SEED),
            "steps": default_steps if steps is None else whole_number("steps", steps, 1, 10**12),
            "tuning": chosen,
            "scenario_sha256": scenario_digest(config, spans),
            "ranges": spans,
            "init_from": origin,
            "features": features_of(problem),
            "observation_shape": problem.observation_shape(config),
            "choices": problem.choices(config),
            "picks_server": config.picks_server,
            "inputs": inputs,
            "masked": problem.has_masks,
            "resolved_keywords": resolved(config),
            "left_out": [name for name in Tuning.model_fields if name not in given]
            + ["steps"] * (steps is None),
        }
    )


def tunable_on(config: EnvConfig, name: str) -> tuple[str, ...]:
    """The tuning that may have an effect on the agent `name` here. Raises if it cannot learn."""
    agent, problem = AGENT_NAMED[name], config.problem
    if not agent.sequential and not problem.independent_frames:
        raise ValueError(
            f"{name} learns from single frames, so it cannot learn the {problem.name} env. "
            "Use set-ppo."
        )
    if not agent.sequential and not config.is_yes_or_no:
        raise ValueError(
            f"{name} learns whom to schedule, but a user of the {problem.name} env has "
            f"{config.choices} choices. Use set-ppo."
        )
    recipes = [agent.plain] if problem.independent_frames else [agent.sequential, agent.planning]
    return tuple(dict.fromkeys(each for recipe in recipes if recipe for each in recipe.tunable))


def _for_single_frames(
    name: str, config: EnvConfig, ranges: Ranges, start: Tuning | None, given: Mapping[str, Any]
) -> tuple[int, Tuning]:
    """The default steps and tuning. `start` is the tuning of `init_from`."""
    agent = AGENT_NAMED[name]
    usual = start.network if start else "residual" if ranges and config.is_yes_or_no else "plain"
    recipe = (given.get("network", usual) == "residual" and agent.residual) or agent.plain
    shrinks = "streams" in recipe.tunable and "num_users" not in ranges
    steps, tuning = _shrunk(recipe, config) if shrinks else (recipe.steps, recipe.tuning)
    if start:  # gently, so as not to undo what the weights hold
        changes = {
            "learning_rate": tuning.learning_rate / 10,
            "logit_penalty": tuning.logit_penalty / 10,
            # A utility may hold a price, which makes absolute sizes matter.
            "scale_free": start.scale_free and config.problem is config.problem.base,
        }
        tuning = tuning.model_copy(update=changes)
    return steps, tuning


def _for_sequences(
    name: str,
    config: EnvConfig,
    ranges: Ranges,
    start: Tuning | None,
    given: Mapping[str, Any],
    inputs: Inputs,
) -> tuple[int, Tuning]:
    """As `_for_single_frames`. Raises if the user's tuning does not fit the learner."""
    recipe, planning = AGENT_NAMED[name].sequential, AGENT_NAMED[name].planning
    assert recipe is not None
    usual = planning.tuning.tries if planning and inputs.view else 0
    tries = given.get("tries", start.tries if start else usual)
    _check_tries(config, tries, start, can_plan=bool(usual))
    if tries and planning:
        recipe, streams = planning, max(round(planning.tuning.streams / config.links), 4)
        batches = round(
            recipe.steps * (3 if ranges else min(max(config.links / 24, 1) ** (1 / 3), 3))
        )
        steps = batches * 2 * streams
        tuning = recipe.tuning.model_copy(update={**planning_changes(config), "streams": streams})
    else:
        steps, tuning = _shrunk(recipe, config)
    for unused in given.keys() - set(recipe.tunable):
        raise ValueError(f"{name} does not use {unused} when tries is {tries}")
    if start:
        changes = {
            "learning_rate": tuning.learning_rate / 5,
            "entropy_bonus": tuning.entropy_bonus / 2,
        }
        tuning = tuning.model_copy(update=changes)
    return steps, tuning


def _shrunk(recipe: Recipe, config: EnvConfig) -> tuple[int, Tuning]:
    """A larger frame costs more. Fewer frames keep a run's time about the same."""
    shrink = max(config.links / USUAL_LINKS, 1)
    streams = max(round(recipe.tuning.streams / shrink), 4)
    return round(recipe.steps / shrink), recipe.tuning.model_copy(update={"streams": streams})


def _inherited(source: Settings | None, given: Mapping[str, Any]) -> dict[str, Any]:
    """The tuning that the starting weights fix."""
    if source is None:
        return {}
    fixed = {name: getattr(source.tuning, name) for name in ARCHITECTURE}
    for name, value in fixed.items():
        if given.get(name, value) != value:
            raise ValueError(
                f"{name} cannot be {given[name]}: the weights of init_from have {name} = {value}"
            )
    return fixed


def _check_ranges(config: EnvConfig, agent: str, ranges: Ranges) -> None:
    if ranges and agent not in SET_AGENTS:
        raise ValueError(
            f"{agent} trains at one setting. For ranges, use {' or '.join(SET_AGENTS)}."
        )
    free = config.problem.axes[: 1 + config.picks_server]
    for name in ranges.keys() & config.sizes.keys() - set(free):
        raise ValueError(f"{name} cannot have a range, as the network's size depends on it")


def _check_tries(config: EnvConfig, tries: int, start: Tuning | None, can_plan: bool) -> None:
    if start and bool(tries) != bool(start.tries):
        raise ValueError(
            f"tries cannot be {tries}: the weights of init_from are from a run with tries = "
            f"{start.tries}, and 0 stands for another network than any other number"
        )
    if tries and not can_plan:
        raise ValueError(f"tries must be 0: set-ppo cannot price tries of {config.problem.name}")
    if tries == 1:
        raise ValueError("tries cannot be 1, as each try is compared with the mean of all")
    if can_plan and not tries and config.picks_server:
        raise ValueError("With several servers, set-ppo needs tries of 2 or more")


def _check_network(config: EnvConfig, agent: str, tuning: Tuning, inputs: Inputs) -> None:
    problem = config.problem.name
    if (
        len(set(tuning.hidden)) > 1
        and agent in SET_AGENTS
        and (tuning.tries or config.picks_server)
    ):
        when = "with several servers" if config.picks_server else "unless tries is 0"
        raise ValueError(f"hidden needs equal widths {when}, got {tuning.hidden}")
    if tuning.network == "residual" and not config.is_yes_or_no:
        raise ValueError(
            f"The residual network only picks a schedule, so it cannot learn {problem}"
        )
    if tuning.scale_free and not inputs.value:
        raise ValueError(f"scale_free needs features that the {problem} problem does not have")


def _check_size(config: EnvConfig, ranges: Ranges, tuning: Tuning) -> None:
    ends = ranges["num_users"].ends if "num_users" in ranges else ()
    most_users = max([config.num_users, *map(int, ends)])
    if most_users > MAX_TRAINING_USERS:
        raise ValueError(
            f"Training handles at most {MAX_TRAINING_USERS:,} users, got {most_users:,}"
        )
    held = 2 * tuning.streams * config.links
    held *= max(tuning.tries, *tuning.hidden, 16 * tuning.rollout_steps)
    if tuning.tries and held > _MOST_PLANNED_NUMBERS:
        raise ValueError(
            f"A step of training would hold {held:,} numbers, and may hold at most "
            f"{_MOST_PLANNED_NUMBERS:,}. Lower streams, tries, rollout_steps or the env's size."
        )
    size = tuning.streams * tuning.samples * tuning.rollout_steps * config.num_users
    if size > MAX_UPDATE_SIZE:
        raise ValueError(
            "streams times samples times rollout_steps times num_users must be at most "
            f"{MAX_UPDATE_SIZE:,}, got {size:,}"
        )
