"""Results for a paper: benchmarks with their tables and plots, explanations, and exported frames.

Attributes:
    SUITES: the benchmark suites, by name. A suite is a fixed list of `settings`, each of which has
        an `env`, `keywords` and a number of `episodes`.
"""

from ..evaluation.suites import SUITES
from .benchmarking import Benchmark, benchmark
from .explaining import Explanation, Finding, explain
from .exporting import export

__all__ = ["SUITES", "Benchmark", "Explanation", "Finding", "benchmark", "explain", "export"]
