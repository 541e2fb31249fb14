"""How large the initial error and the noise can be before a filter diverges, by measurement."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from jaxekf.analysis.stability.report import stability, theorem_covers
from jaxekf.core.arguments.arrays import as_count, as_finite, as_probability, as_setting, one_of
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import BaseModel
from jaxekf.filters.base import Filter
from jaxekf.simulation.experiment import Experiment, as_experiment
from jaxekf.studies.monte_carlo import monte_carlo
from jaxekf.studies.statistics.intervals import Estimate
from jaxekf.studies.sweep import Sweep, sweep
from jaxekf.tables import Table, Tabular, number

_MOST_PRINTED = 8
_THEOREM_RUNS = 16


def _as_sizes(name: str, values: Any) -> np.ndarray:
    expected = "finite numbers, at least 0"
    return np.atleast_1d(
        np.asarray(
            as_setting(name, values, expected, lambda v: (v >= 0) & np.isfinite(v), 1), float
        )
    )


def _as_direction(direction: Any, experiment: Experiment) -> Any:
    """A unit vector, or 1 for a random direction in each run."""
    if direction is None:
        return 1
    vector = np.asarray(as_finite("direction", direction, 1), experiment.dtype)
    if vector.shape != (experiment.sizes[0],) or not vector.any():
        raise ValueError(
            f"direction must be a nonzero vector of shape ({experiment.sizes[0]},); got {vector}"
        )
    return vector / np.linalg.norm(vector)


@dataclass(frozen=True, repr=False)
class StabilityMap(Tabular):
    """What `stability_map` returns. Its arrays have the shape `(errors, noises)`.

    Attributes:
        diverged: the probability of divergence with its interval, where the plant did not escape.
        escaped: the share of runs in which it did.
        theorem: the largest initial error and noise scale that the theorem allows, or None if
            an assumption fails or `stability` cannot take the experiment.
        sweep: the study at each point.
    """

    errors: np.ndarray
    noises: np.ndarray
    diverged: Estimate
    escaped: np.ndarray
    theorem: tuple[float, float] | None
    sweep: Sweep

    def tables(self) -> Sequence[Table]:
        rows, columns = (
            np.unique(np.linspace(0, size - 1, _MOST_PRINTED).astype(int))
            for size in self.escaped.shape
        )
        body = [
            [number(self.errors[i]), *(number(100 * self.diverged.value[i, j]) for j in columns)]
            for i in rows
        ]
        notes = [
            f"{self.sweep[0, 0].runs:,} runs a point; intervals are up to "
            f"{100 * self.diverged.width.max():.2g} points wide."
        ]
        if self.escaped.any():
            notes.append(
                f"The plant escaped in up to {100 * self.escaped.max():.3g}% of a point's runs, "
                "which are left out."
            )
        if self.theorem is not None:
            notes.append(
                "The theorem allows initial errors up to {:.3g} and scales up to {:.3g}.".format(
                    *self.theorem
                )
            )
        header = ["initial error", *(number(self.noises[j]) for j in columns)]
        return [Table("Percent diverged, by initial error and noise scale", header, body, notes)]


def stability_map(
    plant: BaseModel | Experiment,
    filter: Filter | str | None = None,
    prior: Gaussian | None = None,
    *,
    errors: Any,
    noises: Any,
    runs: int = 1000,
    seed: int = 0,
    direction: Any = None,
    confidence: float = 0.95,
    progress: bool | None = None,
    **settings: Any,
) -> StabilityMap:
    """The probability of divergence over initial error × noise level.

    The theorem's region comes from `stability` at the smallest error and noise.

    Args:
        plant, filter, prior, settings: as for `monte_carlo`, with one filter.
        errors: the distances from the true state at which the filter starts.
        noises: factors on the plant's Q and R. The filter keeps its own.
        direction: of the initial error; by default random in each run.
    """
    base = as_experiment(plant, filter, prior, settings).with_one_filter("stability_map")
    errors = _as_sizes("errors", errors)
    noises = _as_sizes("noises", noises)
    unit = _as_direction(direction, base)

    def build(initial_error: Any, noise_scale: Any) -> Experiment:
        return base.replace(initial_error=initial_error * unit, noise_scale=noise_scale)

    grid = {"initial_error": errors, "noise_scale": noises}
    studies = sweep(build, grid, runs=runs, seed=seed, confidence=confidence, progress=progress)
    diverged = Estimate(
        *np.moveaxis(studies.map(lambda study: study[base.names[0]].diverged), -1, 0)
    )
    escaped, region = studies.map(lambda study: study.escaped.value), None
    calmest = noises[noises > 0].min(initial=np.inf)
    if (
        theorem_covers(base)
        and np.isfinite(calmest)
        and escaped[errors.argmin(), noises == calmest].max() < 0.5
    ):
        report = stability(build(errors.min(), calmest), runs=_THEOREM_RUNS, seed=seed)
        if report.bound is not None and report.constants["noise"] > 0:
            region = (
                report.constants["epsilon"],
                float(calmest * report.constants["delta"] / report.constants["noise"]),
            )
    return StabilityMap(errors, noises, diverged, escaped, region, studies)


@dataclass(frozen=True)
class StabilityLimit:
    """What `stability_limit` returns.

    Attributes:
        value: the largest size found whose interval lies under the probability.
        diverged: the probability of divergence there.
        beyond: the smallest size that failed, or None if the top of the bracket passed.
    """

    value: float
    diverged: Estimate
    beyond: float | None


def stability_limit(
    plant: BaseModel | Experiment,
    filter: Filter | str | None = None,
    prior: Gaussian | None = None,
    *,
    vary: Literal["initial_error", "noise_scale"],
    bracket: tuple[float, float],
    probability: float = 0.05,
    runs: int = 2000,
    seed: int = 0,
    direction: Any = None,
    halvings: int = 12,
    confidence: float = 0.95,
    **settings: Any,
) -> StabilityLimit:
    """The largest initial error or noise scale that keeps divergence under `probability`.

    It halves `bracket` on a logarithmic scale, with the same noise at each size, and so assumes
    that divergence grows with the size. A size passes if the upper end of its interval does.
    The other arguments are those of `stability_map`.
    """
    base = as_experiment(plant, filter, prior, settings).with_one_filter("stability_limit")
    unit = (
        _as_direction(direction, base)
        if one_of("vary", vary, ("initial_error", "noise_scale")) == "initial_error"
        else 1
    )
    ends, limit = _as_sizes("bracket", bracket), float(as_probability("probability", probability))
    if ends.shape != (2,) or not 0 < ends[0] < ends[1]:
        raise ValueError(f"bracket must be (low, high) with 0 < low < high; got {bracket}")

    def diverged_at(size: float) -> Estimate:
        study = monte_carlo(
            base.replace(**{vary: size * unit}),
            runs=runs,
            seed=seed,
            confidence=confidence,
            progress=False,
        )
        return study[base.names[0]].diverged

    low, high = ends.tolist()
    passing = diverged_at(low)
    if passing.high > limit:
        raise ValueError(
            f"even at {vary}={low:g} divergence is {passing.as_percent()}, which is not surely "
            f"under {100 * limit:g}%. Lower the bracket, or raise runs."
        )
    if (top := diverged_at(high)).high <= limit:
        return StabilityLimit(high, top, None)
    for _ in range(as_count("halvings", halvings, most=60)):
        middle = (low * high) ** 0.5
        diverged = diverged_at(middle)
        low, high, passing = (
            (middle, high, diverged) if diverged.high <= limit else (low, middle, passing)
        )
    return StabilityLimit(low, passing, high)
