"""Compiles a graph straight to SIMD machine code, which keeps a step's values in registers."""
