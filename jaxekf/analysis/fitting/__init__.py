"""Choose a model's or a filter's numbers, from data or from simulation."""
