"""Traces a function of one run into a graph, and simplifies that."""
