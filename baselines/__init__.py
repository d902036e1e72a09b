"""Plain functions from a frame, or a batch of frames, to a boolean schedule."""

from ..model.feasibility import minimum_deadline, user_classes
from .energy import greedy_energy, optimal_energy, search_energy
from .queue import max_weight, offload_backlogged, optimal_queue, search_queue
from .rate import dinkelbach, optimal_rate
from .rate_rules import (
    best_prefix_by_service,
    best_prefix_by_transmission,
    greedy_rate,
    homogeneous_transmission,
    homogeneous_users,
    no_interference,
)
from .search import SearchResult, UnprovedWarning
from .simple import (
    exhaustive_energy,
    exhaustive_queue,
    exhaustive_rate,
    offload_all,
    random_schedule,
)
from .solvers import lp_relaxation, milp_energy

__all__ = [
    "SearchResult",
    "UnprovedWarning",
    "best_prefix_by_service",
    "best_prefix_by_transmission",
    "dinkelbach",
    "exhaustive_energy",
    "exhaustive_queue",
    "exhaustive_rate",
    "greedy_energy",
    "greedy_rate",
    "homogeneous_transmission",
    "homogeneous_users",
    "lp_relaxation",
    "max_weight",
    "milp_energy",
    "minimum_deadline",
    "no_interference",
    "offload_all",
    "offload_backlogged",
    "optimal_energy",
    "optimal_queue",
    "optimal_rate",
    "random_schedule",
    "search_energy",
    "search_queue",
    "user_classes",
]
