"""Writes a graph as LLVM instructions, for any processor."""
