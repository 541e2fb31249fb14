"""Hands a graph back to JAX, for accelerators and for what the machine code does not cover."""
