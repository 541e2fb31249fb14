"""The bootstrap particle filter."""

from jaxekf.filters.particle.filter import ParticleFilter, ParticleState
from jaxekf.filters.particle.resampling import ancestors

__all__ = ["ParticleFilter", "ParticleState", "ancestors"]
