"""Maximum likelihood."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxekf.analysis.fitting.parameters import Free, Parameters, value_and_gradient
from jaxekf.core.aliases import Flag, Scalar, Vector
from jaxekf.core.arguments.arrays import as_count, as_setting, working_dtype
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.status import Status
from jaxekf.drivers.dataset import Dataset, in_working_type, prepare
from jaxekf.drivers.retry import suspect
from jaxekf.drivers.run import forward, run_one
from jaxekf.engine import PerRun, Plan, Summed, map_runs
from jaxekf.filters.base import Filter
from jaxekf.filters.estimator import checked_prior
from jaxekf.tables import Table, Tabular, number

_MOST_LISTED = 10


@dataclass(frozen=True, repr=False)
class Fit(Tabular):
    """What `fit` returns.

    Attributes:
        filter, prior: with the fitted values in place.
        values, standard_errors: by name. The errors come from the curvature of the
            log-likelihood; they are 0 for frozen entries, and NaN where there is no strict maximum.
        converged: whether a Newton step could gain less than the tolerance at a strict maximum.
        message: why it stopped.
        left_out: the numbers of the runs in which the filter fails, and which did not count.
    """

    filter: Filter
    prior: Gaussian
    values: Mapping[str, np.ndarray]
    standard_errors: Mapping[str, np.ndarray]
    log_likelihood: float
    converged: bool
    iterations: int
    message: str
    left_out: tuple[int, ...] = ()

    def tables(self) -> Sequence[Table]:
        rows = [
            [
                f"{name}{list(at) if at else ''}",
                number(value[at], 6),
                number(self.standard_errors[name][at]),
            ]
            for name, value in self.values.items()
            for at in np.ndindex(value.shape)
        ]
        title = f"Log-likelihood {self.log_likelihood:.4f} after {self.iterations} iterations"
        return [Table(title, ["parameter", "value", "standard error"], rows, [self.message])]


def _loss(
    vector: Vector, parameters: Parameters, filter: Filter, data: Dataset, counts: Flag
) -> Summed:
    filter, data = in_working_type(filter, data)

    def loss(vector: Vector) -> tuple[Scalar, Flag]:
        moved, prior = parameters.apply(vector, filter, data.prior)
        status, total, *_ = forward(moved, data._replace(prior=prior), lambda *_: None)
        if total is None:
            raise TypeError(f"fit needs a log-likelihood, and {type(filter).__name__} gives none")
        return -total, suspect(status)

    (value, lost), gradient = value_and_gradient(loss, vector, has_aux=True)
    return Summed(
        [jnp.where(counts, part, 0) for part in (value, gradient, lost.astype(value.dtype))]
    )


class _Likelihood:
    """The negative log-likelihood of a fixed set of runs, so that none can gain by failing."""

    def __init__(
        self, parameters: Parameters, filter: Filter, data: Dataset, runs: int | None, plan: Plan
    ) -> None:
        self._parameters, self._careful, self._data = parameters, filter, data
        self._filter = filter.quick()
        self._runs, self._plan = runs, plan
        self.counted = np.ones(() if runs is None else runs, bool)

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        counted = self.counted if self._runs is None else PerRun(self.counted)
        arguments = (point, self._parameters, self._filter, self._data, counted)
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


def fit(
    filter: Filter,
    prior: Gaussian,
    ys: Any,
    inputs: Any = None,
    times: Any = None,
    *,
    free: Free = ("Q", "R"),
    positive: Sequence[str] = (),
    optimizer: Any = None,
    iterations: int = 1000,
    tolerance: float | None = None,
    lengths: Any = None,
    plan: Plan = "auto",
) -> Fit:
    """Maximise the filter's log-likelihood, summed over the runs of a batch.

    Runs that fail at the start and still at the end are left out, with a warning. All others count
    throughout: values at which one of them fails are never chosen.

    Args:
        free: the parameters to fit, as paths: "Q", "R", "f.rate" (a field of an Equinox module),
            "prior.mean", "prior.cov", "transforms[0].factor". A dictionary gives each a mask of
            the entries that move. Q, R and the prior's covariance keep their form (number,
            diagonal or matrix) and stay positive, and their zero variances stay zero.
        positive: those of your own parameters that must stay positive.
        optimizer: any Optax optimiser; by default L-BFGS. It sees relative changes, so a
            learning rate of 0.05 means about 5 % a step.
        iterations: the most steps.
        tolerance: the gain in log-likelihood that counts as none. By default 1e-8 in float64
            and 1e-3 in float32. The other arguments are those of `run`.

    >>> from jaxekf import EKF, Gaussian, Model
    >>> known = Model(lambda x, u, t: x, lambda x, u, t: x, Q=0, R=1)
    >>> result = fit(EKF(known), Gaussian(0, 0), [1, -1, 2, -2], free="R")
    >>> round(float(result.values["R"]), 1)
    2.5
    """
    import optax  # slow to import, and only needed here

    from jaxekf.analysis.fitting.minimize import descend

    data, runs = prepare(filter, prior, ys, inputs, times, lengths)
    prior = checked_prior(filter, prior)
    parameters = Parameters(filter, prior, free, positive)
    dtype = working_dtype(data.prior, data.ys)
    if any(part.path[0] == "prior" for part in parameters.parts) and (
        prior.mean.ndim,
        prior.cov.ndim,
    ) != (1, 2):
        raise ValueError("a prior can be fitted only if all runs share it")
    if filter.draws_noise:
        raise TypeError(
            f"the likelihood of {type(filter).__name__} jumps with its noise, so gradients cannot "
            "maximise it. Fit with EKF or UKF, or compare values with run"
        )
    space = getattr(filter.model, "space", None)
    if (
        space
        and not space.is_flat
        and any(part.path == ("prior", "mean") for part in parameters.parts)
    ):
        raise ValueError(f"fit cannot move a mean in {space}. Give a vague prior, and smooth")
    if tolerance is None:
        tolerance = 1e-8 if dtype == np.float64 else 1e-3
    as_setting("tolerance", tolerance, "a positive number", lambda v: v > 0)

    loss, best = _Likelihood(parameters, filter, data, runs, plan), np.zeros(parameters.size, dtype)
    if not np.isfinite(loss(best)[0]):
        status = loss.status(best)
        loss.counted = np.asarray(status.ok)
        if not loss.counted.any() or not np.isfinite(loss(best)[0]):
            cause = "its gradient is not finite" if loss.counted.any() else str(status)
            raise ValueError(f"the filter must work at the starting values: {cause}")
    optimizer, iterations, done = optimizer or optax.lbfgs(), as_count("iterations", iterations), 0
    while True:
        found = descend(loss, best, optimizer, iterations, tolerance)
        best, done, counted = found.point, done + found.iterations, loss.counted
        # Runs that failed only at worse values join in.
        loss.counted = (
            counted if counted.all() else counted | np.asarray((status := loss.status(best)).ok)
        )
        if (loss.counted == counted).all() or not np.isfinite(loss(best)[0]):
            break

    left_out, message = tuple(np.flatnonzero(~counted).tolist()), found.message
    if left_out:
        warnings.warn(f"fit left out the runs that fail. {status}", stacklevel=2)
        listed = ", ".join(map(str, left_out[:_MOST_LISTED])) + ", …" * (
            len(left_out) > _MOST_LISTED
        )
        message += (
            f" Left out {len(left_out):,} of {runs:,} runs, in which the filter fails: {listed}."
        )
    slopes, inverse = jax.jacfwd(parameters.values)(best, filter, prior), found.inverse_hessian
    inverse = np.full((len(best),) * 2, np.nan) if inverse is None else inverse
    errors = {name: np.sqrt(np.asarray(((J @ inverse) * J).sum(-1))) for name, J in slopes.items()}
    values = {name: np.asarray(v) for name, v in parameters.values(best, filter, prior).items()}
    fitted = parameters.apply(best, filter, prior)
    return Fit(*fitted, values, errors, -found.value, found.converged, done, message, left_out)
