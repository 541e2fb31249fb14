"""Pictures of a single run."""

from typing import Any

import numpy as np

from jaxekf.drivers.result import Result
from jaxekf.plots import style
from jaxekf.plots.style import Axes
from jaxekf.simulation.replay import Replay
from jaxekf.studies.statistics.of_filter import column_of
from jaxekf.transforms.constraints.kinds import Bounds


def _series(name: str, values: Any, steps: int, column: int) -> np.ndarray:
    array = np.asarray(values, float)
    if array.ndim not in (1, 2) or len(array) != steps:
        raise ValueError(
            f"{name} has shape {array.shape}; expected a row for each of the {steps} steps"
        )
    return array[:, column] if array.ndim == 2 else array


def estimate(
    result: Result,
    state: int | str = 0,
    *,
    truth: Any = None,
    measurements: Any = None,
    constraint: Any = None,
    times: Any = None,
    label: str = "estimate",
    ax: Axes | None = None,
) -> Axes:
    """One state's estimate, with a band of two standard deviations if `cov` was saved.

    A number of a quaternion or of a pose's position has no variance of its own, and so no band.

    Args:
        result: of one run.
        truth: `(steps, n)`, or `(steps,)` for this state.
        measurements: `(steps,)`, in this state's units.
        constraint: `Bounds`, or a level or a `(steps,)` curve to mark.
    """
    if result.mean is None or result.mean.ndim != 2:
        raise ValueError(
            'result must be of one run, with "mean" saved; pick one with jax.tree.map(lambda a: '
            "a[i], result)"
        )
    ax, i = style.axes(ax), column_of(state, result.state_names) - 1
    mean, steps = np.asarray(result.mean)[:, i], len(result.mean)
    x = np.arange(steps) if times is None else _series("times", times, steps, 0)
    place = sum(drawn.get_gid() == "estimate" for drawn in ax.lines)
    if measurements is not None:
        if np.shape(measurements)[1:] not in ((), (1,)):
            raise ValueError(
                f"measurements has shape {np.shape(measurements)}; pass the one column to draw"
            )
        ax.plot(
            x,
            _series("measurements", measurements, steps, 0),
            ".",
            color="0.5",
            markersize=4,
            label="measured",
        )
    if truth is not None:
        ax.plot(x, _series("truth", truth, steps, i), color="black", linewidth=1, label="truth")
    errors = result.error_names or result.state_names
    has_band = result.cov is not None and result.state_names[i] in errors
    if has_band:
        j = i if errors == result.state_names else errors.index(result.state_names[i])
        reach = 2 * np.sqrt(np.maximum(np.asarray(result.cov)[:, j, j], 0))
        style.band(ax, x, mean - reach, mean + reach, style.colour(place))
    suffix = " ± 2σ" * has_band
    ax.plot(x, mean, **style.line(place), label=style.text(label) + suffix, gid="estimate")
    if isinstance(constraint, Bounds):
        levels = [
            np.broadcast_to(limit, len(result.state_names))[i]
            for limit in (constraint.lower, constraint.upper)
        ]
    else:
        levels = [] if constraint is None else [constraint]
    for number, level in enumerate(level for level in levels if np.isfinite(level).any()):
        ax.plot(
            x,
            np.broadcast_to(level, steps),
            ":",
            color="0.3",
            label=None if number else "constraint",
        )
    return style.finish(
        ax, "step" if times is None else "time", style.text(result.state_names[i]), 4
    )


def error(replay: Replay, state: int | str = 0, *, ax: Axes | None = None) -> Axes:
    """Each filter's error in one state, along one run of a study."""
    states = {name: result.error_names for name, result in replay.results.items()}
    all_labels = tuple(dict.fromkeys(label for labels in states.values() for label in labels))
    ax, label = style.axes(ax), all_labels[column_of(state, all_labels) - 1]
    for place, (name, labels) in enumerate(states.items()):
        if label in labels:
            errors = np.asarray(replay.errors[name])[:, labels.index(label)]
            ax.plot(errors, **style.line(place), label=style.text(name))
    ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
    return style.finish(ax, "step", f"error in {style.text(label)}")
