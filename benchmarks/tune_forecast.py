"""Choose the defaults of `forecast`'s `Foresight`. About ten minutes on two cores.

    python benchmarks/tune_forecast.py

Settings that are spread evenly over a box all play the same episodes. Each gets its total objective
over the mean of all settings' totals, averaged over the envs. Single results are noisy, so the
winner is the centre of the best fifth.
"""

import numpy as np
from scipy.stats import qmc

from mec_gym.baselines import Foresight, forecast
from mec_gym.envs.registry import config_of
from mec_gym.envs.simulation import Simulation
from mec_gym.processes import in_processes
from mec_gym.tables import Table
from mec_gym.terminal import progress_bar, show

FIRST_SEED = 7_000_000  # a training seed: evaluation and the suites use seeds from 2**100 on
# Servers, users and start cost: episodes.
ENVS = {
    (3, 8, 1e7): 12,
    (3, 8, 4e7): 30,
    (3, 8, 1e8): 30,
    (3, 8, 2e8): 20,
    (7, 30, 4e7): 6,
    (1, 24, 4e7): 20,
    (2, 40, 4e7): 10,
    (6, 5, 4e7): 10,
}
# On a log scale. `usual` is the horizon at x = 25 and three users to a server, which unlike
# `horizon` hardly depends on the two exponents.
BOX = {
    "usual": (6.5, 10.0),
    "growth": (0.35, 0.55),
    "crowding": (0.1, 0.35),
    "reach": (0.45, 0.85),
    "salvage": (0.13, 0.3),
    "straight": (100.0, 500.0),
}
TRIALS, FUTURES = 64, 64


def foresight_at(point: np.ndarray) -> Foresight:
    low, high = np.array([*BOX.values()]).T
    usual, growth, crowding, *others = map(float, low * (high / low) ** point)
    horizon = usual / 25**growth * 3**crowding
    return Foresight._make([horizon, growth, crowding, *others, FUTURES])


def total_objective(foresight: Foresight, env: tuple[int, int, float]) -> float:
    config = config_of("MecNetwork-v0", num_servers=env[0], num_users=env[1], start_cost=env[2])
    simulation, total = Simulation(config, ENVS[env]), 0.0
    simulation.reset(range(FIRST_SEED, FIRST_SEED + ENVS[env]))
    while not simulation.truncated:
        seen = simulation.frames(), simulation.observations
        total += simulation.step(forecast(*seen, config, foresight=foresight)).objective.sum()
    return total


def main() -> None:
    points = qmc.Sobol(len(BOX), rng=0).random(TRIALS)
    jobs = [(foresight_at(each), env) for each in points for env in ENVS]
    results = []
    with progress_bar("Tuning", len(jobs)) as bar:
        for total in in_processes(lambda job: total_objective(*job), jobs, -1):
            results.append(total)
            bar.advance()
    totals = np.reshape(results, (TRIALS, len(ENVS)))
    shares = (totals / totals.mean(axis=0)).mean(axis=1)
    best = np.argsort(-shares)[: TRIALS // 5]
    rows = [
        [name, *(f"{value:.3g}" for value in foresight_at(point)[:-1]), f"{share:.4f}"]
        for name, point, share in (
            ("the best fifth", points[best].mean(axis=0), shares[best].mean()),
            ("the best trial", points[best[0]], shares.max()),
            ("the worst trial", points[shares.argmin()], shares.min()),
        )
    ]
    show(Table(["", *Foresight._fields[:-1], "objective over the mean"], rows))


if __name__ == "__main__":
    main()
