"""The mode probabilities of an IMM."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxekf.drivers.result import Result
from jaxekf.plots import style
from jaxekf.plots.style import Axes


def modes(
    result: Result, names: Sequence[str] = (), *, times: Any = None, ax: Axes | None = None
) -> Axes:
    """Each mode's probability by step, or its mean over the runs of a batch that did not fail.

    Args:
        result: of an `IMM`, with "mode_probabilities" saved.
        names: of the modes.
    """
    if "mode_probabilities" not in result.extras:
        raise ValueError('result must be of an IMM, with "mode_probabilities" in save=')
    shares = np.asarray(result.mode_probabilities, float)
    shares = np.ma.masked_invalid(shares.reshape(-1, *shares.shape[-2:])).mean(0).filled(np.nan)
    steps, count = shares.shape
    if len(names) not in (0, count) or (times is not None and np.shape(times) != (steps,)):
        raise ValueError(f"names and times must be for {count} modes and {steps} steps")
    ax, x = style.axes(ax), np.arange(steps) if times is None else np.asarray(times)
    for place, name in enumerate(names or [f"mode {i}" for i in range(count)]):
        ax.plot(x, shares[:, place], **style.line(place), label=style.text(name))
    ax.set_ylim(0, 1)
    return style.finish(ax, "step" if times is None else "time", "probability")
