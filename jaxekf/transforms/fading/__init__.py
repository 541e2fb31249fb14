"""Fading memory, with a fixed factor or one that follows the innovations."""
