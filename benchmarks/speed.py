"""Every speed target beside its peer, measured in one run. `make bench` runs this."""

import argparse
import os
import platform
import warnings

from ceiling import ceiling
from decisions import changing_sizes, forecast, pretrained_decisions, real_time
from env_speed import (
    delay_envs,
    given_shares_envs,
    harvest_envs,
    network,
    one_user_at_a_time,
    own_field,
    scaling,
    single_envs,
    task_envs,
    threads,
    utility,
    vector_envs,
)
from reading import trace_loading, track_loading
from rows import Row
from scoring_speed import explaining, scoring
from solver_speed import (
    allocations,
    binary_offloading,
    delay_search,
    energy_search,
    harvest_solvers,
    server_models,
)
from task_bound import task_bound
from waiting import start_up

from mec_gym.tables import Table
from mec_gym.terminal import progress_bar, show


def main() -> None:
    everything = (
        single_envs,
        one_user_at_a_time,
        vector_envs,
        delay_envs,
        given_shares_envs,
        harvest_envs,
        allocations,
        scaling,
        network,
        ceiling,
        task_envs,
        task_bound,
        utility,
        own_field,
        threads,
        energy_search,
        delay_search,
        binary_offloading,
        harvest_solvers,
        server_models,
        pretrained_decisions,
        real_time,
        changing_sizes,
        forecast,
        scoring,
        explaining,
        start_up,
        trace_loading,
        track_loading,
    )
    groups = {group.__name__: group for group in everything}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(groups), default=list(groups))
    chosen = parser.parse_args().only
    rows: list[tuple[str, ...]] = []
    warnings.simplefilter("ignore")  # a rare infeasible frame, and the peers' own
    with progress_bar("Measuring", len(chosen)) as bar:
        for name in chosen:
            bar.describe(f"Measuring {name}")
            rows += list(groups[name]())
            bar.advance()
    show(
        f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}. "
        "Times are per step or frame. A ratio is a speed-up, unless its target has <=.",
        Table(["what / peer", *Row._fields[1:]], rows),
    )


if __name__ == "__main__":
    main()
