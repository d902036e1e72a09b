"""Schedules for the delay problem."""
