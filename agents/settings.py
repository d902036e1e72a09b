"""Turn a user's arguments into checked training settings, with the defaults filled in."""

import os
from collections.abc import Mapping
from dataclasses import replace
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
    VIEW_TUNING,
    Inputs,
    Recipe,
    env_size,
    fits_residual_network,
    inputs_for,
    suited_recipe,
)
from .runs.probes import probes_of
from .runs.stored_settings import (
    MAX_TRAINING_USERS,
    RUN_FORMAT,
    Settings,
    choices_text,
    features_of,
    resolved,
    scenario_record,
)
from .runs.trained_weights import find_origin
from .tuning import ARCHITECTURE, Tuning, check_together, read_tuning, shown_name

MAX_UPDATE_SIZE = 20_000_000  # users times the actions sampled in one update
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
        env: an env id, or "module:Id" for one that a module of yours registers, or an `EnvConfig`.
        agent: one of `AGENTS`.
        seed: the random seed. The same seed gives the same weights.
        steps: the env steps to train for.
        tuning: hyperparameters, such as {"learning_rate": 1e-4, "hidden": (128, 128)}. Values may
            be text. A name that the agent does not use is refused. `tries` is another name for
            `sampled_actions`, and the one that the run stores.
        ranges: env keywords that vary in training: a tuple (low, high), a list of choices, or text
            such as "25ms:120ms" or "cell,paper". The run is scored at `env_keywords`.
        init_from: a finished run's folder, or "pretrained", whose weights training starts from.
        env_keywords: the env's keywords, in SI units. A scenario is a name or a TOML path.
    """
    keywords = {name: value for name, value in env_keywords.items() if value is not None}
    agent, config = one_of("agent", agent, AGENTS), config_of(env, **keywords)
    problem = config.problem
    stored = {
        name: storable(name, value, name in problem.keywords_with_distributions)
        for name, value in config.to_store(config.keywords).items()
    }
    tunable = _tunable(config, agent)
    spans = read_ranges(ranges, config)
    _check_ranges(config, agent, spans)
    given = read_tuning(tuning, agent, tunable)
    origin, source = (None, None) if init_from is None else find_origin(init_from, config, agent)
    inputs = source.inputs if source else inputs_for(config)

    recipe = _recipe(agent, config, spans, source, given, inputs)
    default_steps, usual = _sized(recipe, config, spans)
    if source:
        default_steps //= 2
        usual = usual | _for_fine_tuning(source, config, usual, given)
    chosen = Tuning.model_validate(usual | given)
    check_together(chosen, given)
    _check_network(config, agent, chosen, inputs)
    _check_size(config, spans, chosen)

    left_out = [name for name in Tuning.model_fields if name not in given]
    if steps is None:
        left_out.append("steps")
    return Settings(
        format_version=RUN_FORMAT,
        agent=agent,
        env=str(config.env_id),
        env_keywords=stored,
        objective=config.objective,
        num_users=config.num_users,
        seed=whole_number("seed", seed, 0, MAX_SEED),
        steps=default_steps if steps is None else whole_number("steps", steps, 1, 10**12),
        tuning=chosen,
        **scenario_record(config, spans),
        probes=probes_of(config),
        ranges=spans,
        init_from=origin,
        features=features_of(problem),
        observation_shape=problem.observation_shape(config),
        choices=config.choices,
        picks_server=config.picks_server,
        inputs=inputs,
        server=config.server.stored_keywords,
        masked=problem.has_masks,
        resolved_keywords=resolved(config),
        left_out=tuple(left_out),
    )


def _tunable(config: EnvConfig, name: str) -> tuple[str, ...]:
    """The tuning names that may affect the agent `name`. Raises if it cannot learn this env."""
    agent, problem = AGENT_NAMED[name], config.problem
    if not agent.sequential and not problem.independent_frames:
        raise ValueError(
            f"{name} learns from single frames, so it cannot learn the {problem.name} env. "
            "Use set-ppo."
        )
    learns_the_shares = config.choices is None and agent.plain_shares
    if not (agent.sequential or config.is_yes_or_no or learns_the_shares):
        raise ValueError(
            f"{name} learns whom to schedule, but a user of the {problem.name} env has "
            f"{choices_text(config.choices)}. Use set-ppo."
        )
    if problem.independent_frames:
        return tuple(agent.for_single_frames(config).tuning)
    recipes = filter(None, (agent.sequential, agent.planning))
    return tuple(dict.fromkeys(each for recipe in recipes for each in recipe.tuning))


def _recipe(
    name: str,
    config: EnvConfig,
    ranges: Ranges,
    source: Settings | None,
    given: Mapping[str, Any],
    inputs: Inputs,
) -> Recipe:
    """The agent's recipe for this env, unless the user's tuning or `init_from` ask for another."""
    agent, asked = AGENT_NAMED[name], {**(source.tuning.model_dump() if source else {}), **given}
    if config.problem.independent_frames or not agent.sequential:
        needs_terms = ranges or (config.choices is None and inputs.value)
        usual = "residual" if needs_terms and fits_residual_network(config) else "plain"
        recipe = agent.for_single_frames(config, asked.get("network", usual))
        return suited_recipe(name, recipe, config)
    planning = agent.planning if inputs.view else None
    count = asked.get("tries", planning.tuning["tries"] if planning else 0)
    _check_sampled_actions(config, count, source, can_plan=bool(planning))
    recipe = planning if count and planning else agent.sequential
    for unused in given.keys() - recipe.tuning.keys():
        raise ValueError(
            f"{name} does not use {shown_name(unused)} when sampled_actions is {count}"
        )
    if recipe is planning:
        return replace(recipe, tuning={**recipe.tuning, **VIEW_TUNING.get(inputs.view, {})})
    return suited_recipe(name, recipe, config)


def _sized(recipe: Recipe, config: EnvConfig, ranges: Ranges) -> tuple[int, dict[str, Any]]:
    """The recipe's steps and tuning, scaled to the env's size so that training takes as long."""
    tuning = {**recipe.tuning, **recipe.fixed}
    if tuning.get("tries"):
        size = env_size(config)
        streams = max(round(tuning["streams"] / size), 4)
        batches = round(recipe.steps * (3 if ranges else min(max(size / 24, 1) ** (1 / 3), 3)))
        return batches * 2 * streams, tuning | {"streams": streams}
    # In this case `EnvDraws` scales the streams for each number of users that it draws.
    by_draw = "num_users" in ranges and config.problem.independent_frames
    shrink = 1 if by_draw or "streams" in recipe.fixed else max(config.links / USUAL_LINKS, 1)
    streams = max(round(tuning["streams"] / shrink), 4)
    return round(recipe.steps / shrink), tuning | {"streams": streams}


def _for_fine_tuning(
    source: Settings, config: EnvConfig, usual: Mapping[str, Any], given: Mapping[str, Any]
) -> dict[str, Any]:
    """Tuning for fine-tuning: the source's architecture, and smaller steps and exploration."""
    changes = {name: getattr(source.tuning, name) for name in ARCHITECTURE}
    for name, value in changes.items():
        if given.get(name, value) != value:
            raise ValueError(
                f"{name} cannot be {given[name]}: the weights of init_from have {name} = {value}"
            )
    divisors = {"learning_rate": 5, "entropy_bonus": 2}
    if config.problem.independent_frames:
        divisors = {"learning_rate": 10, "logit_penalty": 10, "deviation": 5}
        # A utility or a subclass may include a fixed cost, which makes absolute sizes matter.
        changes["scale_free"] = source.tuning.scale_free and config.problem.name == source.objective
    return changes | {name: usual.get(name, 0.0) / factor for name, factor in divisors.items()}


def _check_ranges(config: EnvConfig, agent: str, ranges: Ranges) -> None:
    if ranges and agent not in SET_AGENTS:
        raise ValueError(
            f"{agent} trains at one setting. For ranges, use {' or '.join(SET_AGENTS)}."
        )
    free = config.problem.axes[: 2 if config.picks_server else 1]
    for name in ranges.keys() & config.sizes.keys() - set(free):
        raise ValueError(f"{name} cannot have a range, as the network's size depends on it")


def _check_sampled_actions(
    config: EnvConfig, count: int, source: Settings | None, can_plan: bool
) -> None:
    if source and bool(count) != bool(source.tuning.tries):
        raise ValueError(
            f"sampled_actions cannot be {count}: the weights of init_from are from a run with "
            f"sampled_actions = {source.tuning.tries} (stored as tries), and 0 selects a different "
            "network from all other values"
        )
    if count and not can_plan:
        raise ValueError(
            "sampled_actions must be 0: set-ppo has no critic that can evaluate sampled actions "
            f"on the {config.problem.name} problem"
        )
    if count == 1:
        raise ValueError(
            "sampled_actions cannot be 1, as each action is compared with the mean of all"
        )
    if can_plan and not count and config.picks_server:
        raise ValueError("With several servers, set-ppo needs sampled_actions of 2 or more")


def _check_network(config: EnvConfig, agent: str, tuning: Tuning, inputs: Inputs) -> None:
    problem = config.problem.name
    by_pair = tuning.tries or (config.picks_server and agent in SET_AGENTS)
    if (by_pair or tuning.network == "residual") and len(set(tuning.hidden)) > 1:
        raise ValueError(
            f"{agent}'s network here needs equal widths in hidden, got {tuning.hidden}"
        )
    if tuning.network == "residual" and not fits_residual_network(config):
        raise ValueError(
            f"The residual network only picks a schedule or shares, so it cannot learn {problem}"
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
            f"{_MOST_PLANNED_NUMBERS:,}. Lower streams, sampled_actions, rollout_steps or the "
            "env's size."
        )
    size = tuning.streams * tuning.samples * tuning.rollout_steps * config.num_users
    if size > MAX_UPDATE_SIZE:
        raise ValueError(
            "streams times samples times rollout_steps times num_users must be at most "
            f"{MAX_UPDATE_SIZE:,}, got {size:,}"
        )
