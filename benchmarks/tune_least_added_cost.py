"""Choose the default `CostWeights` of `least_added_cost`. About six minutes on two cores.

    python benchmarks/tune_least_added_cost.py

One set of weights serves all settings. Differential evolution minimises the geometric mean of their
costs, on the same episodes each time. Costs jump with the weights, so the result is the mean of
the last population, and not its luckiest member. The table is from other episodes.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.optimize import differential_evolution

from mec_gym import Frame, baselines, report
from mec_gym.envs.registry import config_of
from mec_gym.envs.simulation import Simulation
from mec_gym.problems import EnvConfig
from mec_gym.scenarios import Uniform
from mec_gym.tables import Table
from mec_gym.terminal import progress_bar, show

FIRST_SEED = 7_000_000  # a training seed: evaluation and the suites use seeds from 2**100 on
EPISODES, GENERATIONS = 8, 20
LARGEST = baselines.CostWeights(cpu=1.5, uplink=2, both=1, load=4, work=20, server_work=12)
DIFFERENT = {
    "server_speed": Uniform(0.2, 1.2),
    "uplink_rate": Uniform(8e6, 20e6),
    "task_deadline": Uniform(0.5, 1.5),
    "energy_price": 0.5,
}
SETTINGS = {
    f"{each.env} {each.keywords or ''}": config_of(each.env, **each.keywords)
    for each in report.SUITES["tasks"].settings
} | {
    "10 users, 1 server": config_of("MecTasks-v0", num_users=10, num_servers=1),
    "crowded, 50 users and 4 servers": config_of("MecTasksCrowded-v0", num_users=50, num_servers=4),
    "users, tasks and servers that differ": config_of("MecTasks-v0", **DIFFERENT),
}


def cost(rule: Callable[[Frame], np.ndarray], config: EnvConfig, seeds: range) -> float:
    simulation, total = Simulation(config, len(seeds)), 0.0
    simulation.reset(seeds)
    while not simulation.truncated:
        total += simulation.step(rule(simulation.frames())).objective.sum()
    return total


def costs(rule: Callable[[Frame], np.ndarray], first_seed: int, episodes: int) -> np.ndarray:
    seeds = range(first_seed, first_seed + episodes)
    return np.array([cost(rule, config, seeds) for config in SETTINGS.values()])


def with_weights(weights: Sequence[float]) -> Callable[[Frame], np.ndarray]:
    return partial(baselines.least_added_cost, weights=baselines.CostWeights(*weights))


def mean_log_cost(weights: Sequence[float]) -> float:
    return np.log(costs(with_weights(weights), FIRST_SEED, EPISODES)).mean()


def main() -> None:
    with progress_bar("Tuning", GENERATIONS) as bar:
        found = differential_evolution(
            mean_log_cost,
            [(0, largest) for largest in LARGEST],
            maxiter=GENERATIONS,
            popsize=4,
            tol=0,
            seed=0,
            polish=False,
            workers=2,
            updating="deferred",
            callback=lambda *_, **__: bar.advance(),
        )
    best = baselines.CostWeights(*found.population.mean(axis=0).round(2).tolist())
    rules = baselines.earliest_finish, with_weights(best), baselines.least_added_cost
    peer, *others = (costs(rule, FIRST_SEED + EPISODES, 20) for rule in rules)
    rows = [
        [name, *(f"{own[row] / peer[row]:.4f}" for own in others)]
        for row, name in enumerate(SETTINGS)
    ]
    show(Table(["cost over earliest_finish's", "these weights", "the defaults"], rows), str(best))


if __name__ == "__main__":
    main()
