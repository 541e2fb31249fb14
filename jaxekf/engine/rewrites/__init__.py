"""Primitives in terms of simpler ones, which every backend has."""
