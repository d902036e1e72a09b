"""The baselines of the wireless-powered problem."""
