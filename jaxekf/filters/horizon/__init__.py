"""The most probable path through a window of measurements, and the estimator that moves it."""
