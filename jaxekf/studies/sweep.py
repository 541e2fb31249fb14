"""A study at every point of a grid."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxekf.core.arguments.arrays import as_finite, default_float, warn_if_narrowed
from jaxekf.core.arguments.optional import optional
from jaxekf.engine import Plan
from jaxekf.engine.host import memory
from jaxekf.engine.host.threads import one_ahead
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.simulate import run_range
from jaxekf.studies.rounds import Rounds, progress_bar
from jaxekf.studies.statistics.intervals import share
from jaxekf.studies.statistics.of_filter import Statistics
from jaxekf.studies.storage import export
from jaxekf.studies.storage.archive import PathLike
from jaxekf.studies.study import Study
from jaxekf.tables import Table, Tabular, number

_MOST_PRINTED = 40


@dataclass(frozen=True, repr=False)
class Sweep(Tabular):
    """What `sweep` returns. `result[i, j]` and `result.at(name=value, ...)` give a `Study`.

    Attributes:
        grid: the values along each axis, by name.
    """

    grid: Mapping[str, np.ndarray]
    _studies: Sequence[Study]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.grid.values()))

    def __getitem__(self, index: int | tuple[int, ...]) -> Study:
        return self._studies[np.arange(len(self._studies)).reshape(self.shape)[index]]

    def at(self, **point: float) -> Study:
        if point.keys() != self.grid.keys():
            raise ValueError(f"give one value for each of {list(self.grid)}; got {list(point)}")
        index = []
        for name, values in self.grid.items():
            index.append(int(np.abs(values - point[name]).argmin()))
            if not math.isclose(values[index[-1]], point[name], rel_tol=1e-6):
                raise ValueError(f"{name}={point[name]} is not on the grid, which has {values}")
        return self[tuple(index)]

    def map(self, statistic: Callable[[Study], Any]) -> np.ndarray:
        """The statistic at each point, the grid's axes first. An `Estimate` adds an axis of 3."""
        values = np.array([statistic(study) for study in self._studies])
        return values.reshape(*self.shape, *values.shape[1:])

    def _each_filter(self, statistic: Callable[[Study, Statistics], Any]) -> np.ndarray:
        """An `Estimate`'s three parts, each over the grid's axes and the filters."""
        values = self.map(lambda study: [statistic(study, stats) for stats in study.values()])
        return np.moveaxis(values, -1, 0)

    @property
    def _is_gated(self) -> bool:
        return any(stats.locked_out for stats in self._studies[0].values())

    def _summaries(self) -> dict[str, np.ndarray]:
        """Arrays over the grid's axes and the filters."""
        statistics: dict[str, Callable[[Study, Statistics], Any]] = {
            "rmse": lambda study, stats: stats.run_rmse(),
            "diverged": lambda study, stats: stats.diverged,
            "escaped": lambda study, stats: share(stats.escaped, study.runs, study.confidence),
            "ever_diverged": lambda study, stats: stats.ever_diverged,
        }
        if self._is_gated:
            statistics["locked_out"] = lambda study, stats: stats.locked_out or [np.nan] * 3
        arrays = {
            "completed": self.map(lambda study: [stats.completed for stats in study.values()])
        }
        for title, statistic in statistics.items():
            arrays |= export.with_limits(title, self._each_filter(statistic))
        for name in self._studies[0].header["metrics"]:
            means = self._each_filter(lambda _, stats, name=name: stats.run_metric(name))  # type: ignore[misc]
            export.add_metric(arrays, name, means, self._axes())
        return arrays

    def _axes(self) -> dict[str, np.ndarray]:
        return {**self.grid, "filter": np.array(list(self._studies[0]), object)}

    def _columns(self) -> dict[str, np.ndarray]:
        axes, summaries = self._axes(), self._summaries()
        if clash := self.grid.keys() & {*summaries, "filter"}:
            raise ValueError(f"the grid's {sorted(clash)} has the name of a statistic; rename it")
        labels = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
        return {name: array.ravel() for name, array in (labels | summaries).items()}

    def to_pandas(self) -> Any:
        """A row for each point and filter."""
        return optional("pandas", "export").DataFrame(self._columns())

    def to_csv(self, path: PathLike) -> None:
        export.write_csv(path, self._columns())

    def to_xarray(self) -> Any:
        arrays = {
            name: (list(self._axes()), export.for_netcdf(array))
            for name, array in self._summaries().items()
        }
        return optional("xarray", "export").Dataset(arrays, self._axes())

    def tables(self) -> Sequence[Table]:
        first, gated = self._studies[0], self._is_gated
        metrics = first.header["metrics"]
        rows = [
            [
                *(
                    number(values[i], 4)
                    for values, i in zip(self.grid.values(), index, strict=True)
                ),
                *(name, stats.run_rmse(), stats.diverged.as_percent(), f"{stats.completed:,}"),
                f"{number(100 * stats.escaped / study.runs)}%",
                *[stats.locked_out.as_percent() if stats.locked_out else ""] * gated,
                *map(stats.run_metric, metrics),
            ]
            for index, study in zip(np.ndindex(self.shape), self._studies, strict=True)
            for name, stats in study.items()
        ]
        header = [*self.grid, "filter", "RMSE", "diverged", "completed", "escaped"]
        header += ["locked out"] * gated + metrics
        title = f"{first.runs:,} runs of {first.steps:,} steps at each point, seed {first.seed}"
        return [Table(title, header, rows)]

    def __repr__(self) -> str:
        (table,) = self.tables()
        left = len(table.rows) - _MOST_PRINTED
        notes = [f"And {left:,} more rows; to_pandas() has them all."] if left > 0 else []
        return Table(table.title, table.header, table.rows[:_MOST_PRINTED], notes).text()


def _built(build: Callable[..., Experiment], point: Mapping[str, Any]) -> Experiment:
    experiment = build(**point)
    if not isinstance(experiment, Experiment):
        raise TypeError(f"build must return an Experiment; got {type(experiment).__name__}")
    return experiment


def _traced_at(build: Callable[..., Experiment], point: Mapping[str, Any]) -> Experiment:
    try:
        return _built(build, point)
    except (jax.errors.JAXTypeError, ValueError) as error:
        raise TypeError(
            "build is traced with the grid's values, so that one compilation serves all points. "
            "Use jax.numpy on them, and keep counts such as steps or iterations out of the grid."
        ) from error


def _studies(points: Sequence[Rounds], runs: range) -> Iterator[Study]:
    """After the first has compiled, two points overlap, so that no core waits for bookkeeping."""

    def study(rounds: Rounds) -> Study:
        return rounds.make_all(rounds.attempts(len(runs), len(points)), runs)

    points[0].attempts(len(runs), len(points)).compile(min(len(runs), points[0].size))
    # Processes must exchange their rounds in one order.
    return map(study, points) if jax.process_count() > 1 else one_ahead(study, points)


def sweep(
    build: Callable[..., Experiment],
    grid: Mapping[str, Any],
    *,
    runs: int,
    seed: int = 0,
    confidence: float = 0.95,
    progress: bool | None = None,
    chunk: int | None = None,
    plan: Plan = "auto",
) -> Sweep:
    """Run `build(**point)` at every point of the grid, compiled once, with the same noise at each.

    Args:
        build: takes one number for each name in the grid, and returns an `Experiment`.
        grid: the values of each number. The other arguments are those of `monte_carlo`.

    >>> from jaxekf import EKF, Experiment, Fade, Gaussian, Model
    >>> walk = Model(lambda x, u, t: x, lambda x, u, t: x, Q=1, R=1)
    >>> def build(factor):
    ...     return Experiment(walk, EKF(walk, Fade(factor)), Gaussian(0, 1), steps=20)
    >>> sweep(build, {"factor": [1.0, 1.5]}, runs=100).map(lambda s: s["EKF"].mse[-1]).shape
    (2,)
    """
    if not isinstance(grid, Mapping) or not grid:
        raise TypeError(f"grid must be a dictionary of names and their values; got {grid!r}")
    axes = {
        name: np.atleast_1d(as_finite(f"grid[{name!r}]", values, 1))
        for name, values in grid.items()
    }
    shape, requested = tuple(map(len, axes.values())), run_range(0, runs)
    if 0 in shape:
        raise ValueError(f"grid has an axis without values; its shape is {shape}")

    def rounds_at(index: tuple[int, ...]) -> Rounds:
        point = {
            name: float(values[i]) for (name, values), i in zip(axes.items(), index, strict=True)
        }
        numbers = {name: default_float().type(value) for name, value in point.items()}
        traced = Partial(_traced_at, Partial(build), numbers)
        return Rounds(_built(build, point), seed, confidence, chunk=chunk, plan=plan, build=traced)

    first = rounds_at((0,) * len(shape))
    warn_if_narrowed(first.experiment)
    point_bytes = first.bytes_of_sums + first.bytes_of_rows(len(requested))
    memory.require(math.prod(shape) * point_bytes, "Sweep a smaller grid, or fewer steps.")
    points = [rounds_at(index) for index in np.ndindex(shape)]  # so a bad one fails before any work
    with progress_bar(progress, len(points), unit="point") as bar:
        studies = []
        for study in _studies(points, requested):
            studies.append(study)
            bar.update()
    return Sweep(axes, studies)
