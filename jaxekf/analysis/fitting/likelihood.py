"""What `fit` minimises, and how it goes on when the data that count change."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from jaxekf.analysis import judging
from jaxekf.analysis.fitting.gated import Rejections
from jaxekf.analysis.fitting.parameters import Parameters, value_and_gradient
from jaxekf.core.aliases import Flag, Scalar, Vector
from jaxekf.core.status import Status
from jaxekf.drivers.dataset import Dataset, in_working_type
from jaxekf.drivers.retry import suspect
from jaxekf.drivers.run import forward, run_one
from jaxekf.engine import PerRun, Plan, Summed, map_runs
from jaxekf.filters.base import Filter
from jaxekf.filters.record import Report
from jaxekf.transforms.gate import Gate

if TYPE_CHECKING:
    from jaxekf.analysis.fitting.minimize import Descent

_MOST_ROUNDS = 20
_SETTLED = 0.1  # standard errors that the values may still move by in a round with a gate


def _loss(
    vector: Vector,
    parameters: Parameters,
    filter: Filter,
    data: Dataset,
    counts: Flag,
    passing_nis: Scalar | None,
) -> Summed:
    filter, data = in_working_type(filter, data)

    def keep(report: Report, _: Any) -> Scalar | None:
        return None if passing_nis is None else report.nis

    def loss(vector: Vector) -> tuple[Scalar, Flag]:
        moved, prior = parameters.apply(vector, filter, data.prior)
        status, total, _, nis = forward(moved, data._replace(prior=prior), keep)
        if total is None:
            raise TypeError(f"fit needs a log-likelihood, and {type(filter).__name__} gives none")
        if nis is not None and passing_nis is not None:  # or the cut tails would shrink S
            total = total - (1 / passing_nis.astype(total.dtype) - 1) * jnp.nansum(nis) / 2
        return -total, suspect(status)

    (value, lost), gradient = value_and_gradient(loss, vector, has_aux=True)
    return Summed(
        [jnp.where(counts, term, 0) for term in (value, gradient, lost.astype(value.dtype))]
    )


class Likelihood:
    """The negative log-likelihood of a fixed set of runs, so that none can gain by failing."""

    def __init__(
        self, parameters: Parameters, filter: Filter, data: Dataset, runs: int | None, plan: Plan
    ) -> None:
        self._gated, self._log = filter, data
        self.is_gated = bool(judging.transforms_in(filter, Gate))
        filter = judging.without(filter, Gate)
        data = data._replace(gaps=data.gaps or self.is_gated)
        self._parameters, self._careful, self._data = parameters, filter, data
        self._filter, self._passing_nis = (
            filter.quick(),
            np.array(1, "float32") if self.is_gated else None,
        )
        self._runs, self._plan = runs, plan
        self.counted = np.ones(() if runs is None else runs, bool)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        counted = self.counted if self._runs is None else PerRun(self.counted)
        arguments = (point, self._parameters, self._filter, self._data, counted, self._passing_nis)
        value, gradient, lost = map(
            np.asarray, map_runs(_loss, *arguments, runs=self._runs, plan=self._plan)
        )
        if lost and self._filter is not self._careful:
            self._filter = self._careful
            return self(point)
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient) if usable else (np.inf, np.full_like(gradient, np.nan))

    def status(self, point: np.ndarray) -> Status:
        filter, prior = self._parameters.apply(point, self._careful, self._data.prior)
        data = self._data._replace(prior=prior)
        return map_runs(run_one, filter, data, (), runs=self._runs, plan=self._plan).status

    def rejections(self, point: np.ndarray) -> Rejections:
        filter, prior = self._parameters.apply(point, self._gated, self._log.prior)
        return Rejections.of(filter, self._log._replace(prior=prior), self._runs, self._plan)

    def leave_out(self, rejections: Rejections) -> None:
        self._data = rejections.taken_from(self._data, self._runs)
        self._passing_nis = np.array(rejections.passing_nis, "float32")

    def log_likelihood(self, point: np.ndarray) -> float:
        """Of a gated log, without the allowance for its cut tails."""
        self._passing_nis = np.array(1, "float32")
        return -self(point)[0]


def descend_with_all_runs(
    loss: Likelihood, start: np.ndarray, descend: Callable[[np.ndarray], "Descent"]
) -> "Descent":
    """Runs that failed only at worse values join in."""
    done = 0
    while True:
        descent, counted = descend(start), loss.counted
        start, done = descent.point, done + descent.iterations
        if not counted.all():
            loss.counted = counted | np.asarray(loss.status(start).ok)
        if (loss.counted == counted).all() or not np.isfinite(loss(start)[0]):
            loss.counted = counted
            return descent._replace(iterations=done)


def descend_through_gate(
    loss: Likelihood, descent: "Descent", descend: Callable[[np.ndarray], "Descent"]
) -> tuple["Descent", int]:
    """From the fit of the whole log. Also counts the rejections."""
    done, settled = descent.iterations, False
    for _ in range(_MOST_ROUNDS):
        rejections, last = loss.rejections(descent.point), descent
        loss.leave_out(rejections)
        # Far outliers can drive a variance to where its logarithm has no slope left.
        inverse = last.inverse_hessian
        is_near = inverse is not None and np.abs(inverse @ loss(last.point)[1]).max() < 1
        descent = descend_with_all_runs(loss, last.point * is_near, descend)
        done, inverse = done + descent.iterations, descent.inverse_hessian
        settled = np.array_equal(loss.rejections(descent.point).mask, rejections.mask) or (
            inverse is not None
            and (np.abs(descent.point - last.point) < _SETTLED * np.sqrt(np.diag(inverse))).all()
        )
        if settled:
            break
    counts, are_few = rejections.report()
    message = descent.message
    if not are_few:
        message = "Not converged: the gate rejects too much to be outliers. Fit without it."
    elif not settled:
        message = f"Not converged: the rejections still change after {_MOST_ROUNDS} rounds."
    return descent._replace(
        value=-loss.log_likelihood(descent.point),
        iterations=done,
        converged=bool(descent.converged and are_few and settled),
        message=f"{message} {counts}",
    ), rejections.total
