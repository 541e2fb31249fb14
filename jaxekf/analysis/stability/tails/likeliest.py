"""The most likely way to fail: the smallest noise that takes the error to the threshold."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxekf.analysis.stability.tails.draws import Draws
from jaxekf.analysis.stability.tails.moves import error_norm
from jaxekf.core.aliases import Count, Scalar
from jaxekf.engine import PerRun, map_runs
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.plant import plant_with
from jaxekf.simulation.replay import Replay, replay
from jaxekf.simulation.watch import Moment, watch
from jaxekf.tables import Table, Tabular, number

_MOST_ITERATIONS = 200
# A search along a ray tries this many points at once, and narrows so many times.
_POINTS, _NARROWINGS = 64, 5
_SMALLEST_LISTED = 0.005


@dataclass(frozen=True, repr=False)
class Failure(Tabular):
    """What `Tail.most_likely` returns: the smallest noise found that reaches the threshold.

    Attributes:
        distance: the norm of all of that noise, in standard deviations. It is no probability:
            many paths lie near this one, and 2Φ(-distance) can be far too low.
        step: at which the error reaches the threshold.
        noise: in standard deviations, by source. "process", "measurement" and "input" are
            `(steps, size)`, with a continuous plant's substeps as further rows. "first state"
            and "initial error" are `(size,)`.
    """

    distance: float
    step: int
    noise: Mapping[str, np.ndarray]
    _experiment: Experiment
    _draws: Draws

    def replay(self) -> Replay:
        """The run that this noise makes."""
        return replay(self._experiment, self._draws)

    def steps_of(self, source: str) -> np.ndarray:
        """The step of each row of a source's noise."""
        rows = len(self.noise[source])
        return np.arange(rows) * self._experiment.steps / rows

    def _when(self, source: str, squares: np.ndarray) -> str:
        if self.noise[source].ndim == 1:
            return "at the start"
        ends = np.searchsorted(np.cumsum(squares), np.array([0.05, 0.95]) * squares.sum())
        return "{} to {}".format(*self.steps_of(source)[ends].astype(int))

    def tables(self) -> Sequence[Table]:
        rows = []
        for source, values in self.noise.items():
            for component, draws in enumerate(np.atleast_2d(values).T):
                if (share := draws @ draws / self.distance**2) >= _SMALLEST_LISTED:
                    largest = number(draws[np.abs(draws).argmax()])
                    rows.append(
                        [source, component, f"{share:.0%}", self._when(source, draws**2), largest]
                    )
        title = (
            f"The most likely failure of {self._experiment.names[0]}: noise of "
            f"{self.distance:.4g} standard deviations, failing at step {self.step}"
        )
        header = ["noise", "component", "share", "steps with 90% of it", "largest, in σ"]
        return [Table(title, header, rows)]


def _first_beyond(
    experiment: Experiment, ever: bool, threshold: ArrayLike, draws: Draws, scale: Array
) -> tuple[Scalar, Count]:
    """With the draws scaled, the first error that counts and exceeds the threshold, and its step.

    Both are -1 if there is none before the filter fails or the plant escapes.
    """

    def visit(crossing: tuple[Scalar, Count], moment: Moment) -> tuple[Any, None]:
        size, step = error_norm(moment), moment.at.number
        counts = moment.record.status.ok & ~moment.escaped & (ever | (step == experiment.steps - 1))
        fresh = counts & (size > threshold) & (crossing[1] < 0)
        return (jnp.where(fresh, size, crossing[0]), jnp.where(fresh, step, crossing[1])), None

    scaled = Draws(
        scale * draws.first, lax.map(lambda row: scale * row, draws.steps), draws.sources
    )
    no_crossing = (-jnp.ones((), experiment.dtype), jnp.asarray(-1))
    return watch(plant_with(experiment, scaled), visit, [no_crossing])[0].last


def _slope(
    experiment: Experiment, ever: bool, threshold: ArrayLike, draws: Draws, scale: Array
) -> Draws:
    return jax.grad(lambda draws: _first_beyond(experiment, ever, threshold, draws, scale)[0])(
        draws
    )


def _flat(draws: Draws) -> np.ndarray:
    return np.concatenate([draws.first, np.ravel(draws.steps)], dtype=float)


@dataclass
class _Search:
    """Minimises, over directions of the noise, the distance at which the error first exceeds.

    That distance is smooth even where the error is a cliff in the noise, as at a slipped cycle.
    """

    experiment: Experiment
    ever: bool
    threshold: float
    like: Draws
    best: Failure | None = None
    has_slope: bool = False

    def _draws(self, point: np.ndarray) -> Draws:
        first, steps = np.split(point.astype(self.experiment.dtype), [self.like.first.size])
        return Draws(first, steps.reshape(self.like.steps.shape), self.like.sources)  # type: ignore[arg-type]

    def _along(self, function: Any, point: np.ndarray, scale: Any, runs: int | None) -> Any:
        arguments = (self.experiment, self.ever, self.threshold, self._draws(point), scale)
        return map_runs(function, *arguments, runs=runs, in_place=True)

    def _reach(self, point: np.ndarray) -> tuple[Any, int] | None:
        """The smallest factor on the point, up to 2, that fails, and the step at which it does."""
        low, high = 0, 2
        for _ in range(_NARROWINGS):
            scales = np.linspace(low, high, _POINTS, dtype=self.experiment.dtype)
            steps = np.asarray(self._along(_first_beyond, point, PerRun(scales), _POINTS)[1])
            if not (steps >= 0).any():
                return None
            at = int((steps >= 0).argmax())
            low, high = scales[max(at - 1, 0)], scales[at]
        return high, int(steps[at])

    def _log_distance(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        length = float(np.linalg.norm(point))
        if (reached := self._reach(point)) is None:
            return np.log(4 * length), 0 * point
        # Just inside, so that rounding in another program cannot miss the failure.
        scale, step = reached[0] * (1 + np.finfo(reached[0].dtype).eps ** 0.55), reached[1]
        if self.best is None or scale * length < self.best.distance:
            draws = self._draws(scale * point)
            self.best = Failure(
                float(scale * length), step, _by_source(draws), self.experiment, draws
            )
        with np.errstate(all="ignore"):
            normal = _flat(self._along(_slope, point, scale, None))
            slope = point / length**2 - normal / (normal @ point)
        if not scale or not np.isfinite(slope).all():
            return np.log(4 * length), 0 * point
        self.has_slope = True
        return np.log(scale * length), slope

    def descend(self, start: Draws) -> None:
        from scipy import optimize  # slow to import, and only needed here

        options = {"maxfun": _MOST_ITERATIONS, "ftol": 1e-7}
        optimize.minimize(
            self._log_distance, _flat(start), jac=True, method="L-BFGS-B", options=options
        )


def _by_source(draws: Draws) -> dict[str, np.ndarray]:
    blocks = {source: np.asarray(draws.of(source)) for source in draws.sources}
    return {
        source.name: block[0] if source.once else block.reshape(-1, source.shape[1])
        for source, block in blocks.items()
    }


def most_likely(
    experiment: Experiment, starts: Sequence[Draws], threshold: float, ever: bool
) -> Failure:
    search = _Search(experiment, ever, threshold, starts[0])
    for start in starts:
        search.descend(start)
    if search.best is None or (search.best.distance and not search.has_slope):
        raise RuntimeError(
            "no smallest noise was found. The search follows the error's gradient, which a fault, "
            "an escape or a jump in the model does not have. Use replay() for a failing run."
        )
    return search.best
