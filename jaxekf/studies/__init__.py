"""Simulation, streaming statistics, sweeps, hosts and checkpoints."""
