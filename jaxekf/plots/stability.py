"""Pictures of the theorem's answer beside the measured one."""

from typing import Any

import numpy as np

from jaxekf.analysis.stability.maps import StabilityMap
from jaxekf.analysis.stability.report import StabilityReport
from jaxekf.core.arguments.optional import optional
from jaxekf.plots import style
from jaxekf.plots.style import Axes

# The axes reach at most this factor below the grid to show the theorem's region.
_FARTHEST_REACH = 1e4


def error_bound(report: StabilityReport, *, ax: Axes | None = None) -> Axes:
    """The measured mean-square error, and the theorem's bound beside the error that it is for."""
    ax = style.axes(ax)
    ax.plot(report.mse, **style.line(0), label="measured")
    if report.bound is not None:
        label = "theorem's bound" + ("" if report.inside_region else " (outside its region)")
        ax.plot(report.bound, **style.line(1), label=label)
        ax.plot(report.stopped_mse, **style.line(2), label="stopped at ε")
    ax.set_yscale("log", nonpositive="mask")
    return style.finish(ax, "step", "mean squared error norm")


def _edges(centres: np.ndarray, logarithmic: bool) -> np.ndarray:
    places = np.log(centres) if logarithmic else centres
    gaps = np.diff(places) if len(places) > 1 else np.ones(1)
    edges = np.concatenate(
        [places[:1] - gaps[0] / 2, places[:-1] + np.diff(places) / 2, places[-1:] + gaps[-1] / 2]
    )
    return np.exp(edges) if logarithmic else edges


def _mark_region(ax: Axes, corner: tuple[float, float], lowest: list[Any]) -> None:
    """`corner` and `lowest` are (error, noise)."""
    label = "theorem: error ≤ {:.1g}, noise ≤ {:.1g}".format(*corner)
    if any(limit < low / _FARTHEST_REACH for limit, low in zip(corner, lowest, strict=True)):
        ax.plot(
            0,
            0,
            marker=(3, 0, 135),
            color=style.colour(1),
            markersize=9,
            linewidth=0,
            clip_on=False,
            transform=ax.transAxes,
            label=f"{label} (off the axes)",
        )
        return
    error, noise = (min(low, limit / 10) for limit, low in zip(corner, lowest, strict=True))
    top, right = ax.get_ylim()[1], ax.get_xlim()[1]
    ax.fill_between(
        [noise, corner[1]],
        error,
        corner[0],
        facecolor="none",
        edgecolor=style.colour(1),
        hatch="///",
        label=label,
    )
    ax.set(xlim=(noise, right), ylim=(error, top))


def stability_map(result: StabilityMap, *, ax: Axes | None = None) -> Axes:
    """The probability of divergence on a logarithmic scale, with the theorem's region.

    The darkest colour means that no run diverged, and grey that the plant always escaped.
    """
    ax, rows, columns = style.axes(ax), np.argsort(result.errors), np.argsort(result.noises)
    logarithmic = [bool(values.min() > 0) for values in (result.errors, result.noises)]
    errors, noises = map(_edges, (result.errors[rows], result.noises[columns]), logarithmic)
    shares = result.diverged.value[np.ix_(rows, columns)]
    runs = result.sweep[0, 0].runs
    scale = optional("matplotlib.colors", "plot").LogNorm(0.5 / runs, 1, clip=True)
    mesh = ax.pcolormesh(noises, errors, shares, norm=scale, cmap="viridis", rasterized=True)
    mesh.set_cmap(mesh.get_cmap().with_extremes(bad="0.85"))
    ax.figure.colorbar(
        mesh, ax=ax, label=f"probability of divergence\n(darkest: none in {runs:,} runs)"
    )
    ax.set(
        yscale="log" if logarithmic[0] else "linear", xscale="log" if logarithmic[1] else "linear"
    )
    if np.isnan(shares).any():
        ax.plot([], [], "s", color="0.85", label="the plant always escapes")
    if result.theorem is not None:
        _mark_region(ax, result.theorem, [errors[0], noises[0]])
    return style.finish(ax, "factor on the plant's noise variances", "initial error", 1)
