"""Results for a paper: benchmarks over settings, their tables and plots, and exported frames."""

from ..evaluation.suites import SUITES
from .benchmarking import benchmark
from .exporting import export
from .outcomes import Benchmark

__all__ = ["SUITES", "Benchmark", "benchmark", "export"]
