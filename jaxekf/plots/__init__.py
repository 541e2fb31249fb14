"""Pictures, with Matplotlib. Each draws on `ax`, or on a new figure, and returns the axes."""

from jaxekf.plots.runs import error, estimate
from jaxekf.plots.stability import error_bound, stability_map
from jaxekf.plots.studies import fading, nees, nis, quantiles, rmse

__all__ = [
    "error",
    "error_bound",
    "estimate",
    "fading",
    "nees",
    "nis",
    "quantiles",
    "rmse",
    "stability_map",
]
