"""Baselines for binary offloading. Each works on a frame as the knapsack of `knapsack.py`."""
