"""Baselines for binary offloading, which treat a frame as the knapsack problem in `knapsack.py`."""
