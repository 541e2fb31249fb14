"""Compiles a graph to one NVIDIA kernel, in which a thread takes a run through all its steps."""
