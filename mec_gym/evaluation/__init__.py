"""Score policies on frames that depend on the seed alone."""

from .checking import check_problem
from .evaluator import Evaluator
from .learning_curve import LearningCurve
from .method import Method
from .policy_results import Evaluation
from .results import Comparison
from .scoring import compare, evaluate
from .statistics import Estimate

__all__ = [
    "Comparison",
    "Estimate",
    "Evaluation",
    "Evaluator",
    "LearningCurve",
    "Method",
    "check_problem",
    "compare",
    "evaluate",
]
