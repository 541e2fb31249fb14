"""The experiment, its noise, and the one loop that steps a plant."""
