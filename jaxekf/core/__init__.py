"""The types: models, Gaussians, covariance forms and the status."""
