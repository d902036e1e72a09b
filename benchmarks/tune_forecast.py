"""Choose the defaults of `forecast`'s `Foresight`. About a quarter of an hour.

    python benchmarks/tune_forecast.py

Settings that are spread evenly over a box all play the same episodes. Each gets its total objective
over the mean of all settings' totals, averaged over the envs. Single results are noisy, so the
winner is the top of a quadratic that is fitted to all of them.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from mec_gym.baselines import Foresight, forecast
from mec_gym.envs.registry import config_of
from mec_gym.envs.simulation import Simulation
from mec_gym.tables import Table
from mec_gym.terminal import progress_bar, show

FIRST_SEED = 7_000_000  # a training seed: evaluation and the suites use seeds from 2**100 on
# Servers, users and start cost: episodes.
ENVS = {(3, 8, 1e7): 20, (3, 8, 4e7): 40, (3, 8, 1e8): 40, (3, 8, 2e8): 30, (7, 30, 4e7): 8}
# On a log scale. `usual` is the horizon at x = 25, which unlike `horizon` is apart from `growth`.
BOX = {
    "usual": (4.5, 9.0),
    "growth": (0.4, 0.7),
    "reach": (0.45, 1.2),
    "salvage": (0.1, 0.4),
    "straight": (80.0, 600.0),
}
TRIALS, FUTURES = 64, 64


def foresight_at(point: np.ndarray) -> Foresight:
    low, high = np.array([*BOX.values()]).T
    usual, growth, reach, salvage, straight = map(float, low * (high / low) ** point)
    return Foresight(usual / 25**growth, growth, reach, salvage, straight, FUTURES)


def total_objective(foresight: Foresight, env: tuple[int, int, float]) -> float:
    config = config_of("MecNetwork-v0", num_servers=env[0], num_users=env[1], start_cost=env[2])
    simulation, total = Simulation(config, ENVS[env]), 0.0
    simulation.reset(range(FIRST_SEED, FIRST_SEED + ENVS[env]))
    while not simulation.truncated:
        seen = simulation.frames(), simulation.observations
        total += simulation.step(forecast(*seen, config, foresight=foresight)).objective.sum()
    return total


def quadratic_terms(point: np.ndarray) -> np.ndarray:
    terms = np.r_[1.0, point]
    return np.outer(terms, terms)[np.triu_indices(len(terms))]


def main() -> None:
    points = qmc.Sobol(len(BOX), rng=0).random(TRIALS)
    totals = np.empty((TRIALS, len(ENVS)))
    with progress_bar("Tuning", totals.size) as bar:
        for trial, column in np.ndindex(totals.shape):
            totals[trial, column] = total_objective(foresight_at(points[trial]), [*ENVS][column])
            bar.advance()
    shares = (totals / totals.mean(axis=0)).mean(axis=1)
    fit = np.linalg.lstsq(np.array([*map(quadratic_terms, points)]), shares)[0]
    tried = points[shares.argmax()]
    top = minimize(lambda x: -1e3 * quadratic_terms(x) @ fit, tried, bounds=[(0, 1)] * len(BOX)).x
    rows = [
        [name, *(f"{value:.3g}" for value in foresight_at(point)[:-1]), f"{share:.4f}"]
        for name, point, share in (
            ("the top of the fit", top, quadratic_terms(top) @ fit),
            ("the best trial", tried, shares.max()),
            ("the worst trial", points[shares.argmin()], shares.min()),
        )
    ]
    show(Table(["", *Foresight._fields[:-1], "objective over the mean"], rows))


if __name__ == "__main__":
    main()
