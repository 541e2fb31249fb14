"""Run many trials of an experiment, on every core and host."""
