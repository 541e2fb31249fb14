"""Makes any small pure function fast over many runs. It knows nothing of filters."""

from jaxekf.engine.mapping import PerRun, Summed, map_runs
from jaxekf.engine.plans import Plan
from jaxekf.engine.shortcut import Shortcut

__all__ = ["PerRun", "Plan", "Shortcut", "Summed", "map_runs"]
