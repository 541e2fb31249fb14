"""The mathematics of one step of one run."""
