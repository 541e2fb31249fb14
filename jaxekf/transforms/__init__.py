"""Pieces that change what a filter does at fixed stages of its step."""
