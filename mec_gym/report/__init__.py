"""Results for a paper: benchmarks with their tables and plots, explanations, and exported frames.

Attributes:
    SUITES: each suite by name. Its `settings` each have an `env`, `keywords` and `episodes`.
"""

from ..evaluation.suites import SUITES
from .benchmarking import Benchmark, benchmark
from .explaining import Explanation, Finding, explain
from .exporting import export

__all__ = ["SUITES", "Benchmark", "Explanation", "Finding", "benchmark", "explain", "export"]
