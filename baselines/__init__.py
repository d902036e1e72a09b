"""Plain functions from a frame, or a batch of frames, to the env's action."""

from ..problems.energy import minimum_deadline, user_classes
from .ahead import look_ahead
from .binary.exact import (
    exhaustive_delay_binary,
    exhaustive_energy_binary,
    milp_delay_binary,
    milp_energy_binary,
    optimal_delay_binary,
    optimal_energy_binary,
    search_delay_binary,
    search_energy_binary,
)
from .binary.rules import greedy_delay_binary, greedy_energy_binary
from .delay.exact import exhaustive_delay, milp_delay, optimal_delay, search_delay
from .delay.rules import greedy_delay, slowest_first
from .energy import greedy_energy, milp_energy, optimal_energy, search_energy
from .harvest.exact import exhaustive_harvest, optimal_harvest, search_harvest
from .harvest.rules import best_prefix, coordinate_descent
from .hindsight import PlanResult, plan_in_hindsight
from .network.forecast import Foresight, forecast
from .network.rules import (
    hysteresis,
    myopic_network,
    nearest_server,
    never_migrate,
    random_placement,
)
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
from .ratio import fixed_ratio, greedy_delay_ratio, optimal_delay_ratio, search_delay_ratio
from .relaxation import lp_relaxation
from .search import SearchResult, UnprovedWarning
from .simple import (
    all_local,
    exhaustive_energy,
    exhaustive_queue,
    exhaustive_rate,
    offload_all,
    random_schedule,
)
from .tasks.rules import CostWeights, earliest_finish, least_added_cost

__all__ = [
    "CostWeights",
    "Foresight",
    "PlanResult",
    "SearchResult",
    "UnprovedWarning",
    "all_local",
    "best_prefix",
    "best_prefix_by_service",
    "best_prefix_by_transmission",
    "coordinate_descent",
    "dinkelbach",
    "earliest_finish",
    "exhaustive_delay",
    "exhaustive_delay_binary",
    "exhaustive_energy",
    "exhaustive_energy_binary",
    "exhaustive_harvest",
    "exhaustive_queue",
    "exhaustive_rate",
    "fixed_ratio",
    "forecast",
    "greedy_delay",
    "greedy_delay_binary",
    "greedy_delay_ratio",
    "greedy_energy",
    "greedy_energy_binary",
    "greedy_rate",
    "homogeneous_transmission",
    "homogeneous_users",
    "hysteresis",
    "least_added_cost",
    "look_ahead",
    "lp_relaxation",
    "max_weight",
    "milp_delay",
    "milp_delay_binary",
    "milp_energy",
    "milp_energy_binary",
    "minimum_deadline",
    "myopic_network",
    "nearest_server",
    "never_migrate",
    "no_interference",
    "offload_all",
    "offload_backlogged",
    "optimal_delay",
    "optimal_delay_binary",
    "optimal_delay_ratio",
    "optimal_energy",
    "optimal_energy_binary",
    "optimal_harvest",
    "optimal_queue",
    "optimal_rate",
    "plan_in_hindsight",
    "random_placement",
    "random_schedule",
    "search_delay",
    "search_delay_binary",
    "search_delay_ratio",
    "search_energy",
    "search_energy_binary",
    "search_harvest",
    "search_queue",
    "slowest_first",
    "user_classes",
]
