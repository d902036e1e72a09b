"""The scores that the inputs of the binary and the delay policies give without learning."""

import itertools
from typing import Any

import numpy as np
import torch
from timing import frames_of

from mec_gym import Frame, agents
from mec_gym.agents.networks import allowed_in
from mec_gym.agents.networks.plain import mask_logits
from mec_gym.baselines import search_delay
from mec_gym.baselines.catalogue import baselines_of
from mec_gym.envs.registry import config_of
from mec_gym.problems import Problem
from mec_gym.tables import Table
from mec_gym.terminal import show

FRAMES, SEED = 2_000, 100_000  # no training or suite uses these env seeds
SETTINGS = list(itertools.product(("MecEnergyBinary-v0", "MecDelayBinary-v0"), (10, 30)))


def improved(problem: Problem, frames: Frame, schedules: np.ndarray, moves: int) -> np.ndarray:
    """The schedules after so many steps of local search, each changing one or two users."""
    singles = np.eye(frames.num_users + 1, frames.num_users, dtype=bool)
    changes = np.array([a | b for a, b in itertools.combinations_with_replacement(singles, 2)])
    for _ in range(moves):
        options = schedules ^ changes[:, None]
        best = problem.allocate(frames, options).objective.argmin(0)
        schedules = options[best, np.arange(len(best))]
    return schedules


def scores(env_id: str, num_users: int) -> dict[str, float]:
    config = config_of(env_id, num_users=num_users)
    problem, baselines, policy = config.problem, baselines_of(config), agents.pretrained(env_id)
    frames = frames_of(env_id, FRAMES, SEED, num_users=num_users)
    seen = problem.observe_frame(frames)
    network, flat = policy.network, torch.from_numpy(seen)
    with torch.no_grad():
        allowed = allowed_in(problem, seen.reshape(FRAMES, num_users, -1))
        untrimmed = (mask_logits(network(flat), allowed) > 0).numpy()
        candidate = (network.terms(flat).candidate_leads() > 0).numpy()  # type: ignore[operator]
    schedules = {
        "greedy": baselines.named("greedy", problem).function(frames),
        "the best candidate": candidate,
        "the same after four steps of local search": improved(problem, frames, candidate, 4),
        "pretrained, without the decoding rule": untrimmed,
        "pretrained": policy(seen),
    }
    optimum = baselines.reference.search(frames, None).objective
    feasible = np.isfinite(optimum)
    return {
        name: np.mean(optimum[feasible] / problem.allocate(frames, each).objective[feasible])
        for name, each in schedules.items()
    }


def best_of_the_delay_table(num_users: int) -> float:
    """The score of the set that is best in the table of estimated rewards among the inputs."""
    env_id = "MecDelayCell-v0"
    problem, network = config_of(env_id).problem, agents.pretrained(env_id).network
    frames = frames_of(env_id, FRAMES, SEED, num_users=num_users)
    terms: Any = network.terms(torch.from_numpy(problem.observe_frame(frames)))  # type: ignore[operator]
    own = terms._alone, terms._on_link, terms._on_vm, terms._gain
    columns = terms._of_prefixes(*(each.gather(1, terms._by_time) for each in own))
    among_slowest, among_top_savers = columns[2] > 0, columns[-1] > 0
    schedules = terms._to_users(among_slowest | among_top_savers).numpy()
    return np.mean(search_delay(frames).objective / problem.allocate(frames, schedules).objective)


def main() -> None:
    columns = [scores(*setting) for setting in SETTINGS]
    header = ["share of optimum", *(f"{env_id}, K = {users}" for env_id, users in SETTINGS)]
    show(Table(header, [[name, *(f"{x[name]:.4f}" for x in columns)] for name in columns[0]]))
    for users in (10, 30):
        show(f"Delay, K = {users}: the table's best set has {best_of_the_delay_table(users):.4f}")


if __name__ == "__main__":
    main()
