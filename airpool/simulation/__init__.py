"""Scenarios, sweeps, the runner and its results."""
