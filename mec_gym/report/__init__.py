"""Results for a paper: benchmarks over settings, their tables and plots, and exported frames."""

from ..evaluation.suites import SUITES
from .benchmarking import Benchmark, benchmark
from .exporting import export

__all__ = ["SUITES", "Benchmark", "benchmark", "export"]
