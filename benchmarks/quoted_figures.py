"""Single numbers about the built-in scenarios, which docs/envs.md and docs/paper.md quote."""

import numpy as np
from timing import frames_of

from mec_gym import allocate_delay, baselines
from mec_gym.terminal import progress_bar, show

BATCH, BATCHES = 100_000, 20


def infeasible_energy_frames() -> str:
    count = 0
    with progress_bar("Drawing frames", BATCHES) as bar:
        for seed in range(BATCHES):
            frames = frames_of("MecEnergyCell-v0", BATCH, seed)
            count += int((baselines.minimum_deadline(frames) > frames.deadline).sum())
            bar.advance()
    return f"MecEnergyCell-v0: {count} of {BATCH * BATCHES:,} frames are infeasible."


def delay_if_only_energy_counts() -> str:
    frames = frames_of("MecDelayCell-v0", 100, num_users=100, energy_weight=1)
    days = allocate_delay(frames, baselines.optimal_delay(frames)).delay / 86_400
    return (
        f"MecDelayCell-v0 at b = 1 and K = 100: over 100 frames, the optimum's delay has a median "
        f"of {np.median(days):.2g} days, and a mean of {days.mean():.2g}."
    )


def deadlines_in_the_printed_units() -> str:
    frames = frames_of("MecEnergy-v0", 5_000, scenario="paper-literal")
    least = baselines.minimum_deadline(frames)
    return f"paper-literal: 5,000 frames need {least.min():.2f} to {least.max():.2f} s."


def greedy_schedules_everyone() -> str:
    count = baselines.greedy_rate(frames_of("MecRate-v0", BATCH, num_users=12)).all(-1).sum()
    return f"MecRate-v0 at K = 12: greedy schedules everyone in {count:,} of {BATCH:,} frames."


if __name__ == "__main__":
    show(
        infeasible_energy_frames(),
        delay_if_only_energy_counts(),
        deadlines_in_the_printed_units(),
        greedy_schedules_everyone(),
    )
