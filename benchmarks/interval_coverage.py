"""How often each method's 95% intervals contain the true value. docs/results.md has the table.

The mean over many real episodes stands in for the true value. Each trial draws a few of them.
"""

import argparse
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

import mec_gym
from mec_gym.envs.registry import config_of
from mec_gym.evaluation import Evaluation, Evaluator
from mec_gym.evaluation.policies import Policy
from mec_gym.evaluation.policy_results import estimate_of
from mec_gym.evaluation.statistics import INTERVAL_METHODS, Ratio
from mec_gym.tables import Table
from mec_gym.terminal import progress_bar, show

POPULATION, EPISODES, SEEDS = 400, (3, 5, 10, 50), (3, 5, 10)
CASES = (
    ("MecRateCell-v0", "greedy", "score"),
    ("MecEnergyCell-v0", "greedy", "score"),
    ("MecDelayCell-v0", "greedy", "score"),
    ("MecQueue-v0", "max_weight", "cost"),
)


def on_episodes(result: Evaluation, metric: str, picks: np.ndarray, method: str) -> Evaluation:
    ratio = Ratio(*(each[picks] for each in result.ratios[metric]))
    basis = result.basis._replace(interval_method=method)
    return replace(result, ratios={metric: ratio}, yardstick=basis)


def coverage(
    runs: Sequence[Evaluation], metric: str, seeds: int, episodes: int, method: str, trials: int
) -> float:
    truth = stats.trim_mean([run.ratios[metric].over() for run in runs], 0.25)
    rng, held = np.random.default_rng(0), 0
    for _ in range(trials):
        picks, chosen = rng.integers(POPULATION, size=episodes), rng.integers(len(runs), size=seeds)
        drawn = [on_episodes(runs[index], metric, picks, method) for index in chosen]
        _, low, high = estimate_of(drawn, metric)
        held += low <= truth <= high
    return held / trials


def rules_as_seeds() -> Iterator[Evaluation]:
    """Rules with a random threshold, which differ as training runs with different seeds do."""
    evaluator = Evaluator(config_of("MecRateCell-v0", episode_length=50), POPULATION)
    for least in np.random.default_rng(0).lognormal(np.log(3e7), 0.4, 100):
        rule = Policy("rule", lambda frame, least=least: frame.uplink_rate > least, "frame", True)
        yield evaluator.evaluate(rule, timed=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    trials = parser.parse_args().trials
    sizes = [(1, count) for count in EPISODES] + [(count, 50) for count in SEEDS]
    rows = {method: [method] for method in INTERVAL_METHODS}
    with progress_bar("Drawing", len(sizes) * len(rows)) as bar:
        single = [
            ([mec_gym.evaluate(policy, env, episodes=POPULATION, episode_length=50)], metric)
            for env, policy, metric in CASES
        ]
        several = [(list(rules_as_seeds()), "score")]
        for seeds, episodes in sizes:
            for method, row in rows.items():
                cases = single if seeds == 1 else several
                shares = [coverage(*case, seeds, episodes, method, trials) for case in cases]
                ends = dict.fromkeys(f"{100 * x:.0f}" for x in (min(shares), max(shares)))
                row.append(" to ".join(ends) + "%")
                bar.advance()
    header = [f"{count} episodes" for count in EPISODES] + [f"{count} seeds" for count in SEEDS]
    show(Table(["interval_method", *header], list(rows.values())))


if __name__ == "__main__":
    main()
