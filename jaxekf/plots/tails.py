"""Pictures of rare failures."""

import numpy as np

from jaxekf.analysis.stability.tails.likeliest import Failure
from jaxekf.analysis.stability.tails.result import Tails
from jaxekf.plots import style
from jaxekf.plots.style import Axes

# Noise with a smaller share of the whole is left out of a failure's picture.
_SMALLEST_DRAWN = 0.005


def tail(odds: Tails, *, ax: Axes | None = None) -> Axes:
    """Each filter's probability of exceeding each threshold, as far as it has an interval."""
    ax = style.axes(ax)
    for place, (name, tail) in enumerate(odds.items()):
        value, low, high = np.where(tail.curve.low > 0, tail.curve, np.nan)
        style.band(ax, tail.thresholds, low, high, style.colour(place))
        ax.plot(tail.thresholds, value, **style.line(place), label=style.text(name))
    ax.set(yscale="log", xlim=(0, tail.thresholds[-1]))
    when = "ever exceeds it" if odds.when == "ever" else "ends beyond it"
    return style.finish(ax, "threshold on the error norm", f"probability that the error {when}")


def failure(found: Failure, *, ax: Axes | None = None) -> Axes:
    """The noise of a most likely failure by step, and the step at which the filter fails."""
    ax = style.axes(ax)
    for source, values in found.noise.items():
        for component, draws in enumerate(np.atleast_2d(values).T):
            if draws @ draws > _SMALLEST_DRAWN * found.distance**2:
                x, marker = (found.steps_of(source), "") if values.ndim == 2 else ([0], "o")
                look = style.line(len(ax.lines)) | {"marker": marker, "clip_on": False}
                ax.plot(x, draws, **look, label=f"{source} {component}")
    ax.axvline(found.step, color="0.5", linewidth=0.8, label="fails", clip_on=False)
    return style.finish(ax, "step", "noise, in standard deviations", 4)
