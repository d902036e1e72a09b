"""Draw the queue env's cost against load, for the baselines and any trained runs."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import mec_gym
from mec_gym import agents
from mec_gym.drawing.style import COLOURS, literal, save
from mec_gym.files.writing import refuse_existing
from mec_gym.terminal import show, table

LOADS = np.arange(10, 31, 2.5)  # Mbit/s
BASELINES = ("optimal_queue", "offload_backlogged", "max_weight", "offload_all")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="the picture to write")
    parser.add_argument("runs", type=Path, nargs="*")
    parser.add_argument("--episodes", type=int, default=300)
    parser.add_argument("--overwrite", action="store_true")
    arguments = parser.parse_args()
    refuse_existing([arguments.out], arguments.overwrite)
    policies = {name: name for name in BASELINES} | {
        run.name: agents.load(run) for run in arguments.runs
    }
    comparisons = [
        mec_gym.compare(
            policies, "MecQueue-v0", load=load * 1e6, episodes=arguments.episodes, progress=True
        )
        for load in LOADS
    ]

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    absolute, relative = figure.subplots(1, 2)
    optimum = np.array([each["optimal_queue"].metrics["cost"].mean for each in comparisons])
    rows = []
    for index, name in enumerate(policies):
        costs = np.array([each[name].metrics["cost"] for each in comparisons]).T / 1e6
        excess = (
            100 * np.array([each[name].differences["cost"] for each in comparisons]).T / optimum
        )
        rows.append([name, *(f"{percent:+.1f}" for percent in excess[0])])
        for axes, (mean, low, high) in ((absolute, costs), (relative, excess)):
            colour = COLOURS[index % len(COLOURS)]
            axes.plot(LOADS, mean, ".-", color=colour, label=literal(name))
            axes.fill_between(LOADS, low, high, color=colour, alpha=0.15, linewidth=0)
            axes.set_xlabel("load (Mbit/s)")
            axes.grid(visible=True, alpha=0.3)
    absolute.set(ylabel="cost per step (weighted Mbit)", yscale="log")
    absolute.legend(fontsize=9)
    relative.set(ylabel="paired difference from optimal_queue (%)", ylim=(-20, 40))
    save(figure, arguments.out)
    show(table(["cost against optimal_queue, %", *(f"{load:g}" for load in LOADS)], rows))


if __name__ == "__main__":
    main()
