"""Divides many runs into tiles, chunks and devices, and adds their sums up again."""
