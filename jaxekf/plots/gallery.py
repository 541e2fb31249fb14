"""The sets of pictures that the command line writes."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jaxekf.analysis.cramer_rao import cramer_rao
from jaxekf.core.arguments.optional import optional
from jaxekf.filters.extended import OneStepEKF
from jaxekf.plots import runs, studies, style
from jaxekf.plots.style import Axes
from jaxekf.simulation.replay import Replay
from jaxekf.studies.study import Study

# A file's name, and what draws each of its panels.
Picture = tuple[str, list[Callable[..., Axes]]]

_MOST_PANELS = 6


def write(folder: Path, picture: Picture) -> Path:
    """Without pyplot, so that no window opens and no backend is chosen."""
    name, panels = picture
    size = (style.SIZE[0], style.SIZE[1] if len(panels) == 1 else 0.6 * style.SIZE[1] * len(panels))
    figure = optional("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    column = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for place, (draw, ax) in enumerate(zip(panels, column, strict=True)):
        draw(ax=ax)
        ax.label_outer()
        if place and ax.get_legend():
            ax.get_legend().remove()
    figure.align_ylabels()
    path = folder / f"{name}.png"
    figure.savefig(path, dpi=200)
    return path


def _estimates(replay: Replay, state: int, names: list[str], bands: bool, ax: Axes) -> Axes:
    for place, name in enumerate(names):
        result = replay[name]
        shown = (
            result
            if bands
            else type(result)(result.status, result.mean, state_names=result.state_names)
        )
        runs.estimate(shown, state, truth=None if place else replay.truths[name], label=name, ax=ax)
    # The first steps' wide band would flatten everything else.
    curves = np.concatenate([drawn.get_ydata() for drawn in ax.lines])
    low, high = np.nanmin(curves), np.nanmax(curves)
    if bands and low < high:
        ax.set_ylim(low - (high - low) / 4, high + (high - low) / 4)
    return ax


def _summed_squares(study: Study, ax: Axes) -> Axes:
    for place, (name, stats) in enumerate(study.items()):
        ax.plot(np.cumsum(stats.mse), **style.line(place), label=style.text(name))
    return style.finish(ax, "step", "mean sum of squared errors")


def _typical_run(study: Study) -> int:
    """The first run whose plant stays and that is among no filter's worst."""
    first = study.header["runs"][0][0]
    unusual = {*study.escaped_runs, *(run for stats in study.values() for run in stats.worst)}
    return next((run for run in range(first, first + study.runs) if run not in unusual), first)


def _from_papers(system: str, study: Study, replay: Replay) -> Iterator[Picture]:
    names = list(study)
    if system.startswith("drug"):
        yield (
            f"ozbek-figure-{1 if system == 'drug' else 2}",
            [partial(runs.error, replay, k) for k in ("k1", "k2")],
        )
    if system == "drug":
        yield "ozbek-figure-3", [partial(_estimates, replay, 2, names, False)]
    if system == "lotka-volterra":
        yield "bicer-figure-1", [partial(runs.error, replay, i) for i in range(2)]
        yield "bicer-figure-2", [partial(_summed_squares, study)]
    if system == "lotka-volterra-violated":
        yield "bicer-figure-3", [partial(_estimates, replay, i, names, False) for i in range(2)]
        if "fading" in study:
            yield "bicer-figure-4", [partial(studies.fading, replay["fading"])]
        yield "bicer-figure-5", [partial(_summed_squares, study)]


def _bound(study: Study) -> dict[str, Any]:
    """The Cramér-Rao bound, where it binds every filter: x₀ from the prior, no constraint."""
    experiment = study.experiment
    assert experiment is not None
    if experiment.x0 is not None or any(stats.violation is not None for stats in study.values()):
        return {}
    try:
        bound = cramer_rao(experiment, seed=study.seed)
    except ValueError:  # it says why the bound does not exist
        return {}
    predicted = all(isinstance(f, OneStepEKF) or f.reads_density for f in experiment.filters)
    return {"bound": bound, "predicted": predicted}


def _tag(place: int, name: str) -> str:
    """A user's name as part of a file's."""
    return f"{place + 1}-{re.sub(r'[^a-z0-9]+', '-', name.lower())[:40]}".strip("-")


def of_study(system: str, study: Study) -> Iterator[Picture]:
    states = range(min(len(study.state_names), _MOST_PANELS))
    replay = study.replay(_typical_run(study))
    bound = _bound(study)
    yield "rmse", [partial(studies.rmse, study, **bound)]
    yield "rmse-by-state", [partial(studies.rmse, study, i, **bound) for i in states]
    yield "nees", [partial(studies.nees, study)]
    yield "nis", [partial(studies.nis, study)]
    for place, name in enumerate(studies.sensors_of(study)):
        yield f"nis-{_tag(place, name)}", [partial(studies.nis, study, sensor=name)]
    with suppress(ValueError):  # a file of format 1 did not keep it
        if any(stats.ever_diverged.value for stats in study.values()):
            yield "diverged", [partial(studies.diverged, study)]
    for place, name in enumerate(study.header["metrics"]):
        yield f"metric-{_tag(place, name)}", [partial(studies.metric, study, name)]
    for place, (name, stats) in enumerate(study.items()):
        tag, estimated = _tag(place, name), states[: len(stats.state_names)]
        yield f"estimate-{tag}", [partial(_estimates, replay, i, [name], True) for i in estimated]
        if study.header["parameters"]:
            shares = stats.sensitivity.of_error
            strongest = sorted(shares, key=lambda parameter: -shares[parameter])[:_MOST_PANELS]
            for rank, parameter in enumerate(strongest):
                draw = partial(studies.sensitivity, study, name, parameter)
                yield f"sensitivity-{tag}-{_tag(rank, parameter)}", [draw]
        if study.header["quantiles"]:
            yield f"quantiles-{tag}", [partial(studies.quantiles, study, name)]
        if stats.fading is not None:
            yield f"fading-{tag}", [partial(studies.fading, study, name)]
    yield from _from_papers(system, study, replay)
