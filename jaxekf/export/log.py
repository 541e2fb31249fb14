"""The short log that gives the sizes of y and u, and that the self-test replays."""

from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.modules import changed
from jaxekf.drivers.dataset import prepare
from jaxekf.filters.estimator import Estimator, as_inputs, model_of
from jaxekf.simulation.simulate import simulate

MOST_STEPS = 20
_SPACING = 0.01  # for a continuous model that states none


class Log(NamedTuple):
    ys: np.ndarray
    inputs: Any
    times: np.ndarray
    is_timed: bool  # or `times` only count the steps

    @property
    def intervals(self) -> np.ndarray:
        """To the next step. The last is repeated, as `run` does."""
        gaps = np.diff(self.times)
        return np.append(gaps, gaps[-1] if len(gaps) else 0)

    @property
    def first_input(self) -> Any:
        return jax.tree.map(lambda rows: rows[0], self.inputs)

    @property
    def flat_inputs(self) -> np.ndarray:
        """A row for each step, with the numbers as C's `u` has them."""
        parts = [rows.reshape(len(rows), -1) for rows in jax.tree.leaves(self.inputs)]
        return np.concatenate([self.ys[:, :0], *parts], axis=1)

    def sized(self, estimator: Estimator, prior: Gaussian) -> Estimator:
        return estimator.sized(
            prior.mean, self.first_input, self.times[0] if self.is_timed else None
        )


def make_log(estimator: Estimator, prior: Gaussian, ys: Any, inputs: Any, times: Any) -> Log:
    model = model_of(estimator)
    is_continuous = isinstance(model, ContinuousModel)
    spacing = float(getattr(model, "dt", None) or _SPACING) if is_continuous else 1.0
    is_made_up = ys is None
    if is_made_up:
        if model is None:
            raise ValueError(
                f"{type(estimator).__name__} has no model, so pass some measurements as ys=. They "
                "give the size of y, and the data of the self-test."
            )
        inputs = as_inputs("inputs", inputs)
        series = (times, *jax.tree.leaves(inputs))
        lengths = [len(rows) for rows in series if np.ndim(rows)]
        ys = np.zeros(
            (lengths[0] if lengths else _most_served(estimator, prior), 1), prior.mean.dtype
        )
    data, runs = prepare(estimator, prior, ys, inputs, times, None)
    if runs is not None:
        raise ValueError(f"ys must be one run, of shape (steps, m); got {runs} runs")
    ys, inputs = jax.tree.map(
        lambda rows: np.asarray(rows[:MOST_STEPS]), (data.ys, data.timeline.u)
    )
    is_timed = data.timeline.t is not None
    times = (
        np.asarray(data.timeline.t[:MOST_STEPS], float)
        if is_timed
        else np.arange(len(ys)) * spacing
    )
    log = Log(ys, inputs, times, is_timed or is_continuous)
    return log._replace(ys=_simulated(estimator, prior, log)) if is_made_up else log


def _most_served(estimator: Estimator, prior: Gaussian) -> int:
    """A constraint's table may have fewer rows than the self-test would like."""
    for steps in range(MOST_STEPS, 1, -1):
        with suppress(ValueError):
            estimator.check_sizes(len(prior.mean), steps)
            return steps
    return 1


def _simulated(estimator: Estimator, prior: Gaussian, log: Log) -> np.ndarray:
    """Measurements from the estimator's own model, with two gaps and, at the end, a fault."""
    model: Any = model_of(log.sized(estimator, prior))
    if isinstance(model, ContinuousModel):
        model = changed(model, scheme="euler")
    settings = {"inputs": log.inputs, "times": log.times if log.is_timed else None}
    start = Gaussian(prior.mean, np.zeros((), prior.mean.dtype))
    simulation = simulate(
        model, start, steps=len(log.ys), density=estimator.reads_density, **settings
    )
    ys = np.array(simulation.measurements)
    ys[3:4], ys[6:7, 0], ys[MOST_STEPS - 1 :] = np.nan, np.nan, np.inf
    return ys
