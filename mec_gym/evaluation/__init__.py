"""Score policies on frames that depend on the seed alone."""

from .evaluator import Evaluator, compare, evaluate
from .results import Comparison, Evaluation
from .statistics import Estimate

__all__ = ["Comparison", "Estimate", "Evaluation", "Evaluator", "compare", "evaluate"]
