"""Constraints on the state, and the ways to meet them."""
