"""Scenarios, simulation, Monte Carlo studies and planning."""
