"""Results for a paper: benchmarks over settings, their tables and plots, and exported frames.

Attributes:
    SUITES: each suite by name. Its `settings` each have an `env`, `keywords` and `episodes`.
"""

from ..evaluation.suites import SUITES
from .benchmarking import Benchmark, benchmark
from .exporting import export

__all__ = ["SUITES", "Benchmark", "benchmark", "export"]
