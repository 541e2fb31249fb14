"""Maximum likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxekf.analysis.fitting.parameters import Free, Parameters, value_and_gradient
from jaxekf.core.aliases import Scalar, Vector
from jaxekf.core.arrays import as_count, as_setting, working_dtype
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.tables import Table, Tabular, number
from jaxekf.drivers.dataset import Dataset, in_working_type, prepare
from jaxekf.drivers.run import forward, run_one
from jaxekf.engine import Plan, Summed, map_runs
from jaxekf.filters.base import Filter

_PATIENCE = 30


@dataclass(frozen=True, repr=False)
class Fit(Tabular):
    """What `fit` returns.

    Attributes:
        filter, prior: with the fitted values in place.
        values, standard_errors: by name. The errors come from the curvature of the
            log-likelihood; they are 0 for frozen entries, and NaN where there is no strict maximum.
        converged: whether a Newton step could gain less than the tolerance at a strict maximum.
        message: why it stopped.
    """

    filter: Filter
    prior: Gaussian
    values: Mapping[str, np.ndarray]
    standard_errors: Mapping[str, np.ndarray]
    log_likelihood: float
    converged: bool
    iterations: int
    message: str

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


def _loss(vector: Vector, parameters: Parameters, filter: Filter, data: Dataset) -> Summed:
    filter, data = in_working_type(filter, data)

    def loss(vector: Vector) -> Scalar:
        moved, prior = parameters.apply(vector, filter, data.prior)
        return -forward(moved, data._replace(prior=prior), lambda *_: None)[1]

    return Summed(value_and_gradient(loss, vector))


def _inverse(hessian: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
    """None unless it is clearly positive definite."""
    curvatures = np.diagonal(hessian)
    with np.errstate(all="ignore"):
        scale = np.outer(np.sqrt(curvatures), np.sqrt(curvatures))
        unit, steps = hessian / scale, np.abs(gradient) / curvatures
    # Just beside a flat ridge, what is left of the gradient passes for curvature along it.
    least = np.finfo(gradient.dtype).eps ** (1 / 3) + 3 * steps[steps < 0.01].max(initial=0)
    if not np.isfinite(unit).all() or np.linalg.eigvalsh(unit)[0] < least:
        return None
    return np.linalg.inv(unit) / scale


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

    from jaxekf.analysis.fitting.minimize import Stepper, curvature, remembering

    data, runs = prepare(filter, prior, ys, inputs, times, lengths)
    parameters, dtype = (
        Parameters(filter, prior, free, positive),
        working_dtype(data.prior, data.ys),
    )
    if any(part.path[0] == "prior" for part in parameters.parts) and data.prior is not prior:
        raise ValueError("a prior can be fitted only if all runs share it")
    if tolerance is None:
        tolerance = 1e-8 if dtype == np.float64 else 1e-3
    as_setting("tolerance", tolerance, "a positive number", lambda v: v > 0)

    @remembering
    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(
            np.asarray, map_runs(_loss, point, parameters, filter, data, runs=runs, plan=plan)
        )
        usable = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient) if usable else (np.inf, np.full_like(gradient, np.nan))

    def gain_left(point: np.ndarray) -> tuple[float, np.ndarray | None]:
        gradient = objective(point)[1]
        inverse = _inverse(curvature(objective, point), gradient)
        return np.inf if inverse is None else float(gradient @ inverse @ gradient / 2), inverse

    point = np.zeros(parameters.size, dtype)
    best, lowest = point, objective(point)[0]
    if not np.isfinite(lowest):
        status = map_runs(run_one, filter, data, (), runs=runs, plan=plan).status
        cause = "its gradient is not finite" if np.all(status.ok) else str(status)
        raise ValueError(f"the filter must work at the starting values: {cause}")
    stepper, stalled, done = Stepper(optimizer or optax.lbfgs(), point), 0, 0
    for done in range(1, as_count("iterations", iterations) + 1):  # noqa: B007
        point = stepper.step(objective, point)
        value = objective(point)[0]
        if not np.isfinite(value):
            break
        small = abs(lowest - value) < max(tolerance, 4 * np.finfo(dtype).eps * abs(value))
        stalled = stalled + 1 if small else 0
        best, lowest = (point, value) if value <= lowest else (best, lowest)
        if stalled > _PATIENCE or (stalled % 10 == 1 and gain_left(best)[0] < tolerance):
            break

    gain, inverse = gain_left(best)
    converged = gain < max(tolerance, 4 * np.finfo(dtype).eps * abs(lowest))
    if converged:
        message = "Converged."
    elif not np.isfinite(value):
        message = (
            "Not converged: the optimiser stepped to where the filter fails. Lower its learning "
            "rate."
        )
    elif inverse is None:
        message = (
            "Not converged: this is no strict maximum. The data may not determine every free "
            "parameter."
        )
    else:
        message = (
            f"Not converged: about {gain:.2g} of log-likelihood is left to gain. Raise iterations."
        )
    slopes = jax.jacfwd(parameters.values)(best, filter, prior)
    inverse = np.full((len(best),) * 2, np.nan) if inverse is None else inverse
    errors = {name: np.sqrt(np.asarray(((J @ inverse) * J).sum(-1))) for name, J in slopes.items()}
    values = {name: np.asarray(v) for name, v in parameters.values(best, filter, prior).items()}
    return Fit(
        *parameters.apply(best, filter, prior),
        values,
        errors,
        -lowest,
        bool(converged),
        done,
        message,
    )
