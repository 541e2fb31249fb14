"""Fitting, tuning, consistency, stability and bounds."""
