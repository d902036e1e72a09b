"""Choose the default `share` of `hysteresis` and of `never_migrate`. About two minutes.

    python benchmarks/tune_hysteresis.py

Each share plays the same episodes, at both sizes of the network and three start costs. An entry is
its total objective over that of the best share in the column. The highest mean of a row wins.
"""

from functools import partial

import numpy as np
from network_frames import episodes, play

from mec_gym import baselines
from mec_gym.tables import Table
from mec_gym.terminal import progress_bar, show

FIRST_SEED = 7_000_000  # a training seed: evaluation and the suites use seeds from 2**100 on
SIZES = {(3, 8): 200, (7, 30): 30}  # servers and users: episodes
START_COSTS = (1e7, 4e7, 1e8)
SHARES = (0.05, 0.08, 0.1, 0.12, 0.15, 0.18, 0.22, 0.26, 0.32, 0.4)
RULES = (baselines.hysteresis, baselines.never_migrate)


def main() -> None:
    settings = [(size, cost) for size in SIZES for cost in START_COSTS]
    totals = np.empty((len(RULES), len(SHARES), len(settings)))
    with progress_bar("Tuning", totals.size) as bar:
        for column, (size, cost) in enumerate(settings):
            frames = episodes(range(FIRST_SEED, FIRST_SEED + SIZES[size]), *size, cost)
            for rule, row in np.ndindex(totals.shape[:2]):
                policy = partial(RULES[rule], share=SHARES[row])
                totals[rule, row, column] = play(policy, frames).sum()
                bar.advance()

    labels = [f"{servers} x {users} at {cost:.0e}" for (servers, users), cost in settings]
    for rule, total in zip(RULES, totals, strict=True):
        relative = total / total.max(axis=0)
        rows = [
            [f"{share:g}", *(f"{value:.4f}" for value in (*row, row.mean()))]
            for share, row in zip(SHARES, relative, strict=True)
        ]
        best = SHARES[relative.mean(axis=1).argmax()]
        show(Table(["share", *labels, "mean"], rows), f"{rule.__name__}: share = {best:g}\n")


if __name__ == "__main__":
    main()
