"""Test a problem for the mistakes that make its results wrong."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ..baselines.catalogue import Reference
from ..envs.registry import config_of
from ..envs.simulation import Simulation
from ..problems import EnvConfig, Step
from .episodes import Recording, guided_episodes, started
from .evaluator import Evaluator
from .naming import as_policy
from .randomness import generators_restored
from .reference_checks import gains, not_reproducible_note

_EPISODES, _STEPS = 4, 8
_ROUNDS, _MOST_CANDIDATES, _LINKS_AT_ONCE = 40, 64, 200_000  # of the local search
_SECONDS = 2.0  # time limit of each search of the reference. On a timeout it gives a bound

Arrays = dict[str, np.ndarray]


@generators_restored()
def check_problem(env_id: str | EnvConfig, **keywords: Any) -> None:
    """Test an env's problem for the mistakes that make results wrong, as `check_env` tests an env.

    It plays the first steps of a few episodes. Passing makes mistakes less likely, but does not
    prove that there are none.

    Args:
        env_id: a built-in id or your own, also as "module:Id".
        **keywords: the env's keywords, such as `num_users`.

    Raises:
        ValueError: with the cause, if `judge` is random or changes its inputs, if a batch gives
            other results than single frames, if a metric is missing, or if random and local search
            beat a reference that claims to be an optimum or a bound.
    """
    config = config_of(env_id, **keywords)
    steps = config.problem.least_episode_length(config) - 1 + _STEPS
    config = config.replace(episode_length=min(config.episode_length, steps))
    rng = np.random.default_rng(0)
    evaluator = Evaluator(config, _EPISODES, time_limit=_SECONDS)
    simulation = started(config, evaluator.env_seeds)
    while not simulation.truncated:
        actions = _random_actions(config, rng, (_EPISODES, config.num_users))
        _check_judge(simulation, actions)
        simulation.step(actions)
    _check_metrics(evaluator)
    if evaluator.reference.kind != "rule":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about frames that are infeasible or unproved
            _check_reference(evaluator, rng)


def _fault(config: EnvConfig, cause: str) -> ValueError:
    return ValueError(f"{config.env_id or config.objective} fails check_problem. {cause}")


def _random_actions(
    config: EnvConfig, rng: np.random.Generator, shape: tuple[int, ...]
) -> np.ndarray:
    """Valid random actions (..., K). The number of offloading users ranges from none to all."""
    per_action = (*shape[:-1], 1)
    may_offload = rng.random(shape) < 1.2 * rng.random(per_action)
    uniform = config.action.random(rng, shape)
    # Among many users a uniform draw nearly always has a 0, so some actions get 1 in its place.
    has_no_zeros = rng.random(per_action) < 0.25
    actions = may_offload * np.where(has_no_zeros & (uniform <= 0), 1, uniform)
    return config.problem.checked_actions(config, actions, "action", shape)


def _check_judge(simulation: Simulation, actions: np.ndarray) -> None:
    config, (block, rows, state) = simulation.config, simulation.judge_inputs()
    problem = config.problem
    judge = "Its judge" if problem is problem.base else "Its utility"
    inputs = {"the actions": actions, "the rows": rows, "the observations": block.observations}
    inputs |= {f"the state {name}": values for name, values in state.items()}
    inputs |= {f"the field {name}": values for name, values in block.fields.items()}
    inputs |= {f"the program's {name}": values for name, values in block.program._asdict().items()}
    before, names = copy.deepcopy(inputs), [name for name in state if name in problem.carried]

    def results(envs: Any) -> Arrays:
        own_state = {name: values[envs] for name, values in state.items()}
        given = dict(own_state)
        step = problem.judge(config, block, rows[envs], given, actions[envs])
        if given.keys() != own_state.keys() or any(given[x] is not own_state[x] for x in given):
            raise _fault(
                config, f"{judge} changes its inputs: the dict `state`. Return a new dict."
            )
        return _results_of(config, step, names)

    together = results(slice(None))
    if name := _first_difference(before, inputs, exactly=True):
        raise _fault(config, f"{judge} changes its inputs: {name}. Work on a copy.")
    if name := _first_difference(together, results(slice(None)), exactly=True):
        raise _fault(
            config,
            f"{judge} is random, or remembers earlier calls: a second call gave another {name}. "
            "Declare random numbers as a Field, and list the state that lasts between steps in "
            "`carried`.",
        )
    # Searches call it with one frame many times, and with frames in any order.
    for envs in [*([env] for env in range(len(rows))), [len(rows) - 1, 0, 0]]:
        expected = {name: values[envs] for name, values in together.items()}
        if name := _first_difference(expected, results(envs), exactly=False):
            raise _fault(
                config,
                f"{judge} gives another {name} for a batch than for single frames. Does a sum, a "
                "mean or a maximum lack the argument axis=-1?",
            )


def _results_of(config: EnvConfig, step: Step, carried: list[str]) -> Arrays:
    if missing := [name for name in carried if name not in step.state]:
        raise _fault(
            config,
            f"Its judge must pass on the state {missing[0]} in the Step that it returns, because "
            "`carried` lists it.",
        )
    results = config.problem.info_of(step) | {"reward": step.reward}
    results |= {f"state {name}": step.state[name] for name in carried}
    for name, values in results.items():
        if np.shape(values)[:1] != step.reward.shape:
            raise _fault(config, f"Its {name} needs a leading axis with an entry for each action.")
    if not np.isfinite(step.reward).all():
        raise _fault(config, "Its reward is not always finite.")
    return {name: np.array(values) for name, values in results.items()}


def _first_difference(one: Arrays, other: Arrays, exactly: bool) -> str:
    """The name of an array in which the two differ, or "" if there is none."""
    for name in one | other:
        if name not in one or name not in other or np.shape(one[name]) != np.shape(other[name]):
            return name
        first, second = np.asarray(one[name]), np.asarray(other[name])
        if first.dtype.kind != "f":
            is_same = np.array_equal(first, second)
        else:  # NumPy may add up a batch in another order
            tolerance = 0 if exactly else 1e3 * np.finfo(first.dtype).eps
            size = np.abs(first[np.isfinite(first)]).max(initial=0)
            is_same = np.allclose(first, second, tolerance, tolerance * size, equal_nan=True)
        if not is_same:
            return name
    return ""


def _check_metrics(evaluator: Evaluator) -> None:
    config = evaluator.config
    try:
        evaluator.evaluate(as_policy("random", config, seed=0), timed=False)
    except ValueError as error:
        raise _fault(config, str(error)) from error
    if unknown := evaluator.unknown_metrics:
        raise _fault(
            config,
            f"Its judge does not give the metric {unknown[0]!r} of its base class. Give a detail "
            "of that name, or declare `metrics` without it.",
        )


def _check_reference(evaluator: Evaluator, rng: np.random.Generator) -> None:
    config, reference = evaluator.config, evaluator.reference
    if note := not_reproducible_note(config, reference, evaluator.best.values):
        raise _fault(config, note)
    first = 0
    for simulation, act in guided_episodes(reference, config, evaluator.env_seeds, _SECONDS):
        seeds = evaluator.env_seeds[first : first + simulation.num_envs]
        first += simulation.num_envs
        plans, bounds = [], []
        while not simulation.truncated:
            actions, found = act(simulation)
            plans.append(actions)
            bounds.append(found["bound"])
            if reference.kind != "bound":
                best = _local_search(config, _on_frames(simulation), actions[:, None], rng)
                _compare(config, reference, best, found["bound"], "on a frame")
            simulation.step(actions)
        if reference.kind == "bound":
            best = _local_search(config, _on_episodes(config, seeds), np.stack(plans, 1), rng)
            _compare(config, reference, best, np.mean(bounds, axis=0), "per frame of an episode")


# From plans (envs, samples, steps, K) to their mean objectives (envs, samples).
Objectives = Callable[[np.ndarray], np.ndarray]


def _on_frames(simulation: Recording) -> Objectives:
    return lambda plans: simulation.preview(plans[:, :, 0]).objective.reshape(plans.shape[:2])


def _on_episodes(config: EnvConfig, seeds: Any) -> Objectives:
    def objectives(plans: np.ndarray) -> np.ndarray:
        envs, samples, steps, _ = plans.shape
        simulation = Simulation(config, envs * samples)
        simulation.reset([seed for seed in seeds for _ in range(samples)])
        by_step = np.ascontiguousarray(plans.reshape(envs * samples, steps, -1).swapaxes(0, 1))
        earned = [simulation.step(actions).objective for actions in by_step]
        return np.mean(earned, axis=0).reshape(envs, samples)

    return objectives


def _local_search(
    config: EnvConfig, objectives: Objectives, plans: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The best objective that is found for each env, starting from its plan (envs, steps, K).

    Each round evaluates random plans, and copies of the best plan so far in which a few entries are
    redrawn or perturbed.
    """
    sign = 1 if config.problem.objective.higher_is_better else -1
    envs = len(plans)
    samples = min(max(_LINKS_AT_ONCE // (envs * config.links), 4), _MOST_CANDIDATES)
    shape, rows = (envs, samples, *plans.shape[1:]), np.arange(envs)
    best = sign * objectives(plans[:, None])[:, 0]
    for _ in range(_ROUNDS):
        drawn = _random_actions(config, rng, shape)
        if config.choices is None:  # a share also moves by small amounts
            moved = plans[:, None] + rng.normal(size=shape) * 10 ** rng.uniform(-4, 0, shape)
            drawn = np.where(rng.random(shape) < 0.5, drawn, moved.clip(0, 1))
        chance = np.where(np.arange(samples) < samples / 4, 1.0, 2 / plans[0].size)[:, None, None]
        candidates = np.where(rng.random(shape) < chance, drawn, plans[:, None])
        values = np.nan_to_num(sign * objectives(candidates), nan=-np.inf, neginf=-np.inf)
        winners = values.argmax(axis=1)
        is_better = values[rows, winners] > best
        plans = np.where(is_better[:, None, None], candidates[rows, winners], plans)
        best = np.where(is_better, values[rows, winners], best)
    return sign * best


def _compare(
    config: EnvConfig, reference: Reference, found: np.ndarray, bounds: np.ndarray, where: str
) -> None:
    problem = config.problem
    if (gain := gains(problem.objective, found, bounds)).any():
        value, bound = (problem.describe(each[gain.argmax()]) for each in (found, bounds))
        raise _fault(
            config,
            f"Its reference {reference.name} is no {reference.kind}: random and local search beat "
            f"it {where}, with {value} against {bound}. If the reference is a heuristic, pass "
            'kind="rule".',
        )
