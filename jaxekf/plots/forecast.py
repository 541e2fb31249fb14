"""A forecast with its band."""

from typing import Any

import numpy as np
from scipy import special

from jaxekf.core.arguments import frames
from jaxekf.core.arguments.arrays import as_floats, as_probability
from jaxekf.drivers.result import Result, ticks_of
from jaxekf.plots import style
from jaxekf.plots.style import Axes


def _axis(times: Any) -> np.ndarray:
    return frames.as_datetime64("times", times) if frames.are_times(times) else np.asarray(times)


def forecast(
    result: Result,
    measurement: int | str = 0,
    *,
    state: int | str | None = None,
    past: Any = None,
    confidence: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """One component of a `forecast`'s measurement, with a band that holds it at this confidence.

    Args:
        measurement: its number, or a sensor's name.
        state: a state to draw instead.
        past: earlier values to draw before it. The last stands one step before the forecast,
            unless they are a series with times like the forecast's.
    """
    is_state = state is not None
    fields = ("mean", "cov") if is_state else ("measurement_mean", "measurement_cov")
    mean, cov = (getattr(result, name, None) for name in fields)
    if mean is None or cov is None or mean.ndim != 2:
        raise ValueError(f"result must be the forecast of one run, with {' and '.join(fields)}")
    labels, chosen = result.labels, measurement if state is None else state
    names = ticks_of(result, "state" if is_state else "measurement", mean.shape[1])
    if chosen not in (*names, *range(len(names))):
        raise ValueError(f"there is no component {chosen!r}; there are {names}")
    i = names.index(chosen) if isinstance(chosen, str) else chosen
    if cov.shape[1] != len(names):
        raise ValueError("a number of a quaternion or a pose has no band; use plots.estimate")
    confidence = float(as_probability("confidence", confidence))
    x = np.arange(1, len(mean) + 1) if labels.index is None else _axis(labels.index)
    ax, mean = style.axes(ax), np.asarray(mean)[:, i]
    if past is not None:
        values = np.asarray(as_floats("past", past))
        if values.shape[1:] not in ((), (1,)):
            raise ValueError(f"past has shape {values.shape}; pass the one column to draw")
        is_timed = hasattr(past, "iloc") and labels.index_name != "step"
        spacing = x[1] - x[0] if len(x) > 1 else 1
        before = _axis(past.index) if is_timed else x[0] - spacing * np.arange(len(values), 0, -1)
        ax.plot(before, values.ravel(), ".", color="0.5", markersize=4, label="measured")
    reach = special.ndtri((1 + confidence) / 2) * np.sqrt(np.maximum(np.asarray(cov)[:, i, i], 0))
    style.band(
        ax, x, mean - reach, mean + reach, style.colour(0), label=f"{100 * confidence:g} % band"
    )
    ax.plot(x, mean, **style.line(0), label="forecast")
    return style.finish(ax, style.text(labels.index_name), style.text(names[i]))
