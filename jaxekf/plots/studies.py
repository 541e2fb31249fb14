"""Pictures of a study's statistics."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxekf.analysis.cramer_rao import CramerRao
from jaxekf.drivers.result import Result
from jaxekf.plots import style
from jaxekf.plots.style import Axes
from jaxekf.studies.statistics.of_filter import State, Statistics, column_of
from jaxekf.studies.statistics.sensitivity import groups
from jaxekf.studies.study import Study

# A range wider than this gets a logarithmic axis.
_WIDE = 30
_MOST_DOTS = 10_000


def _quantity(names: tuple[str, ...], state: State) -> str:
    column = column_of(state, names)
    return f"error in {style.text(names[column - 1])}" if column else "error norm"


def _fit_scale(ax: Axes) -> None:
    """Frame the curves, but not their bands, which may reach 0, nor a start from no error."""
    if not ax.lines:
        return
    curves = np.array([drawn.get_ydata() for drawn in ax.lines], float)
    usable = np.isfinite(curves) & (curves > 0)
    settled = 1 + curves.shape[1] // 100
    low = np.min(curves[:, settled:], initial=np.inf, where=usable[:, settled:])
    high = np.max(curves, initial=0, where=usable)
    if high > _WIDE * low:
        ax.set_yscale("log", nonpositive="clip")
        ax.set_ylim(low / 2, high * 2)
    else:
        ax.set_ylim(bottom=0)


def rmse(
    study: Study,
    state: State = None,
    *,
    bound: CramerRao | None = None,
    predicted: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Each filter's RMSE by step with its interval, for one state or for the error norm.

    Args:
        bound: a Cramér-Rao bound to draw beside them.
        predicted: draw the bound for predictions, which is the one for `OneStepEKF`.
    """
    ax, column, x = style.axes(ax), column_of(state, study.state_names), np.arange(study.steps)
    for place, (name, stats) in enumerate(study.items()):
        columns = study.header["columns"][place]
        if column and column - 1 not in columns:
            continue
        limits = (
            [limit[:, columns.index(column - 1)] for limit in stats.rmse_interval]
            if column
            else np.sqrt(stats.mse_interval)
        )
        style.band(ax, x, limits[1], limits[2], style.colour(place))
        ax.plot(x, limits[0], **style.line(place), label=style.text(name))
    if bound is not None:
        least = bound.predicted_rmse if predicted else bound.rmse
        least = (
            least[:, column - 1]
            if column
            else np.linalg.norm(least[:, study.header["scored"]], axis=1)
        )
        ax.plot(x, least, color="black", linewidth=1, label="Cramér–Rao bound")
    _fit_scale(ax)
    return style.finish(ax, "step", f"RMS {_quantity(study.state_names, state)}")


def _against_band(study: Study, name: str, ax: Axes | None, sensor: str | None = None) -> Axes:
    ax, x = style.axes(ax), np.arange(study.steps)
    drawn: list[np.ndarray] = []
    for place, (label, of_filter) in enumerate(study.items()):
        stats = of_filter if sensor is None else of_filter.sensors.get(sensor)
        if stats is None or not (used := getattr(stats, f"{name}_dof") > 0).any():
            continue
        # A slow sensor's steps are joined, since lone points would draw no line.
        rows = np.array([getattr(stats, name), *getattr(stats, f"{name}_band")])
        if sensor is None:
            rows = np.where(used, rows, np.nan)
        else:
            rows = np.array([np.interp(x, x[used], row[used], np.nan, np.nan) for row in rows])
        means, limits = rows[0], rows[1:]
        if not any(np.allclose(limits, other, equal_nan=True) for other in drawn):
            title = None if drawn else f"{100 * study.confidence:g}% band"
            style.band(ax, x, limits[0], limits[1], "0.3", 0.35, label=title)
            ax.plot(x, limits.mean(0), color="0.5", linewidth=0.5)
            drawn.append(limits)
        ax.plot(x, means, **style.line(place), label=style.text(label))
    _fit_scale(ax)
    owner = "" if sensor is None else f" of {style.text(sensor)}"
    return style.finish(ax, "step", f"mean {name.upper()}{owner}", 4)


def nees(study: Study, *, ax: Axes | None = None) -> Axes:
    """Each filter's mean NEES, with the chi-square band for each rank of covariance."""
    return _against_band(study, "nees", ax)


def sensors_of(study: Study) -> list[str]:
    return [*dict.fromkeys(name for stats in study.values() for name in stats.sensors)]


def nis(study: Study, *, sensor: str | None = None, ax: Axes | None = None) -> Axes:
    """Each filter's mean NIS, with the chi-square band. With `sensor`, of that one alone."""
    if sensor is not None and sensor not in (names := sensors_of(study)):
        raise ValueError(f"no filter has the sensor {sensor!r}; the study has {names}")
    return _against_band(study, "nis", ax, sensor)


def quantiles(study: Study, name: str, state: State = None, *, ax: Axes | None = None) -> Axes:
    """A fan of one filter's error quantiles. The study needs `quantiles=True`."""
    stats, x = study[name], np.arange(study.steps)
    median, ax = stats.quantile(0.5, state), style.axes(ax)
    ax.plot(x, median, **style.line(0), label=f"{style.text(name)}, median")
    for low, opacity in ((25, 0.35), (5, 0.2), (1, 0.1)):
        limits = [stats.quantile(percent / 100, state) for percent in (low, 100 - low)]
        style.band(
            ax, x, limits[0], limits[1], style.colour(0), opacity, label=f"{low} to {100 - low}%"
        )
    ax.plot(x, limits[1], linewidth=0)  # so that the frame takes in the widest band
    _fit_scale(ax)
    return style.finish(ax, "step", _quantity(stats.state_names, state), 4)


def _with_intervals(study: Study, of: Callable[[Statistics], Any], ax: Axes | None) -> Axes:
    estimates, x = [of(stats) for stats in study.values()], np.arange(study.steps)
    ax = style.axes(ax)
    for place, (name, (value, low, high)) in enumerate(zip(study, estimates, strict=True)):
        style.band(ax, x, low, high, style.colour(place))
        ax.plot(x, value, **style.line(place), label=style.text(name))
    return ax


def diverged(study: Study, *, ax: Axes | None = None) -> Axes:
    """The share of each filter's runs that has diverged by each step, with its interval."""
    ax = _with_intervals(study, lambda stats: 100 * np.array(stats.diverged_by_step), ax)
    ax.set_ylim(bottom=0)
    return style.finish(ax, "step", "runs diverged so far, %")


def metric(study: Study, name: str, *, ax: Axes | None = None) -> Axes:
    """Each filter's mean of one of the experiment's `metrics` by step, with its interval."""
    ax = _with_intervals(study, lambda stats: stats.metric(name), ax)
    return style.finish(ax, "step", f"mean {style.text(name)}")


def sensitivity(study: Study, name: str, parameter: str, *, ax: Axes | None = None) -> Axes:
    """One filter's RMSE in each run against a drawn parameter. Incomplete runs lie at the top."""
    sensitivity = study[name].sensitivity
    if parameter not in sensitivity.drawn:
        raise KeyError(
            f"no parameter is named {parameter!r}; the study has {list(sensitivity.drawn)}"
        )
    ax, x, complete = style.axes(ax), sensitivity.drawn[parameter], np.isfinite(sensitivity.rmse)
    group = groups(x, min(max(len(x) // 20, 1), 12))
    middles = [
        [np.median(values[group == i]) for i in np.unique(group)]
        for values in (x, sensitivity.rmse)
    ]
    dots = {"linewidth": 0, "markersize": 3, "markeredgewidth": 0, "alpha": 0.5, "rasterized": True}
    for place, (label, chosen) in enumerate(
        {"runs": ~sensitivity.diverged, "diverged": sensitivity.diverged}.items()
    ):
        if len(shown := np.flatnonzero(chosen & complete)[:_MOST_DOTS]):
            ax.plot(
                x[shown],
                sensitivity.rmse[shown],
                "o",
                color=style.colour(place),
                label=label,
                **dots,
            )
    if not complete.all():
        lost = x[~complete][:_MOST_DOTS]
        top = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        ax.plot(lost, np.ones(len(lost)), "|", color=style.colour(1), label="not complete", **top)
    ax.plot(*middles, color="black", linewidth=1.2, label="median")
    sizes = sensitivity.rmse[complete & (sensitivity.rmse > 0)]
    if len(sizes) and sizes.max() > _WIDE * sizes.min():
        ax.set_yscale("log")
    style.finish(ax, style.text(parameter), f"RMSE of {style.text(name)}", 4).margins(x=0.02)
    return ax


def fading(source: Study | Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The diagonal of Λ: along one run that saved `"fading"`, or the mean for a study's filter."""
    if isinstance(source, Study):
        named = [stats for label, stats in source.items() if name in (None, label)]
        faded = ((s.fading, s.state_names) for s in named if s.fading is not None)
        factors, states = next(faded, (None, ()))
    else:
        factors, states = source.extras.get("fading"), source.state_names
    if factors is None or factors.ndim != 2:
        raise ValueError(
            "there are no fading factors: pass a study with a filter that fades, or one run with "
            '"fading" saved'
        )
    ax = style.axes(ax)
    for place, state in enumerate(states):
        ax.plot(np.asarray(factors)[:, place], **style.line(place), label=style.text(state))
    return style.finish(
        ax, "step", "mean fading factor" if isinstance(source, Study) else "fading factor"
    )
