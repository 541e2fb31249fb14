"""Pictures, with Matplotlib. Each draws on `ax`, or on a new figure, and returns the axes."""

from jaxekf.plots.forecast import forecast
from jaxekf.plots.modes import modes
from jaxekf.plots.runs import error, estimate
from jaxekf.plots.stability import error_bound, stability_map
from jaxekf.plots.studies import diverged, fading, metric, nees, nis, quantiles, rmse, sensitivity
from jaxekf.plots.tails import failure, tail

__all__ = [
    "diverged",
    "error",
    "error_bound",
    "estimate",
    "fading",
    "failure",
    "forecast",
    "metric",
    "modes",
    "nees",
    "nis",
    "quantiles",
    "rmse",
    "sensitivity",
    "stability_map",
    "tail",
]
