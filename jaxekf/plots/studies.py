"""Pictures of a study's statistics."""

import numpy as np

from jaxekf.analysis.cramer_rao import CramerRao
from jaxekf.drivers.result import Result
from jaxekf.plots import style
from jaxekf.plots.style import Axes
from jaxekf.studies.statistics.of_filter import State, column_of
from jaxekf.studies.study import Study

# A range wider than this gets a logarithmic axis.
_WIDE = 30


def _quantity(study: Study, state: State) -> str:
    column = column_of(state, study.state_names)
    return f"error in {style.text(study.state_names[column - 1])}" if column else "error norm"


def _fit_scale(ax: Axes) -> None:
    """Frame the curves, but not their bands, which may reach 0, nor a start from no error."""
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
        limits = (
            [part[:, column - 1] for part in stats.rmse_interval]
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
    return style.finish(ax, "step", f"RMS {_quantity(study, state)}")


def _against_band(study: Study, name: str, ax: Axes | None) -> Axes:
    ax, x = style.axes(ax), np.arange(study.steps)
    drawn: list[np.ndarray] = []
    for place, (label, stats) in enumerate(study.items()):
        used = getattr(stats, f"{name}_dof") > 0
        limits = np.where(used, getattr(stats, f"{name}_band"), np.nan)
        if not any(np.allclose(limits, other, equal_nan=True) for other in drawn):
            title = None if drawn else f"{100 * study.confidence:g}% band"
            style.band(ax, x, limits[0], limits[1], "0.3", 0.35, label=title)
            ax.plot(x, limits.mean(0), color="0.5", linewidth=0.5)
            drawn.append(limits)
        ax.plot(
            x,
            np.where(used, getattr(stats, name), np.nan),
            **style.line(place),
            label=style.text(label),
        )
    _fit_scale(ax)
    return style.finish(ax, "step", f"mean {name.upper()}", 4)


def nees(study: Study, *, ax: Axes | None = None) -> Axes:
    """Each filter's mean NEES, with the chi-square band for each rank of covariance."""
    return _against_band(study, "nees", ax)


def nis(study: Study, *, ax: Axes | None = None) -> Axes:
    """Each filter's mean NIS, with the chi-square band."""
    return _against_band(study, "nis", ax)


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
    return style.finish(ax, "step", _quantity(study, state), 4)


def fading(source: Study | Result, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """The diagonal of Λ: along one run that saved `"fading"`, or the mean for a study's filter."""
    if isinstance(source, Study):
        faded = [stats.fading for label, stats in source.items() if name in (None, label)]
        factors = next((values for values in faded if values is not None), None)
    else:
        factors = source.extras.get("fading")
    if factors is None or factors.ndim != 2:
        raise ValueError(
            "there are no fading factors: pass a study with a filter that fades, or one run with "
            '"fading" saved'
        )
    ax = style.axes(ax)
    for place, state in enumerate(source.state_names):
        ax.plot(np.asarray(factors)[:, place], **style.line(place), label=style.text(state))
    return style.finish(
        ax, "step", "mean fading factor" if isinstance(source, Study) else "fading factor"
    )
