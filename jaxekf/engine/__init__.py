"""Makes any small pure function fast over many runs. It knows nothing of filters."""

from jaxekf.engine.mapping import Counted, PerRun, Summed, compile_together, map_runs, seldom_run
from jaxekf.engine.plans import Plan
from jaxekf.engine.shortcut import Shortcut

__all__ = [
    "Counted",
    "PerRun",
    "Plan",
    "Shortcut",
    "Summed",
    "compile_together",
    "map_runs",
    "seldom_run",
]
