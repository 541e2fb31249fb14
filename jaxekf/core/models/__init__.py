"""State-space models, their noise, and their passage through time."""
