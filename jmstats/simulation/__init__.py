"""Simulated cohorts with known parameters."""

from jmstats.simulation.cohort import Simulation, simulate

__all__ = ["Simulation", "simulate"]
