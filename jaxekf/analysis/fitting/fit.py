"""Maximum likelihood."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxekf.analysis import judging
from jaxekf.analysis.fitting.likelihood import (
    Likelihood,
    descend_through_gate,
    descend_with_all_runs,
)
from jaxekf.analysis.fitting.parameters import Free, Parameters
from jaxekf.core.arguments.arrays import as_count, as_setting, working_dtype
from jaxekf.core.gaussian import Gaussian
from jaxekf.drivers.dataset import prepare, with_covariance
from jaxekf.engine import Plan
from jaxekf.filters.base import Filter
from jaxekf.filters.estimator import checked_prior
from jaxekf.tables import Table, Tabular, number
from jaxekf.transforms.fading.adaptive import AdaptiveFade
from jaxekf.transforms.gate import Gate
from jaxekf.transforms.robust.reweight import Reweight

if TYPE_CHECKING:
    from jaxekf.analysis.fitting.minimize import Descent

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
        rejected: the measurements that a gate rejected, and which did not count either.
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
    rejected: int = 0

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


def _check_transforms(filter: Filter, parameters: Parameters) -> None:
    if robust := judging.transforms_in(filter, Reweight):
        raise TypeError(
            f"fit cannot take {type(robust[0]).__name__}, which chooses R to suit each "
            "measurement, so that the filter's likelihood is not the model's. Fit with "
            "Gate(0.999) in its place, which leaves the outliers out, or use tune"
        )
    for name, owner in parameters.owned_by(filter, (Gate, AdaptiveFade)):
        raise TypeError(
            f"fit cannot choose {name}: {type(owner).__name__} looks at each measurement before "
            "it is scored, so the likelihood would only drive it to an extreme. Use tune"
        )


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

    With a `Gate`, it fits the whole log, and then by turns what the gate lets through. It fits
    without `AdaptiveFade`, and refuses robust updates: their likelihood is not the model's.

    Args:
        free: the parameters to fit, as paths: "Q", "R", "f.rate" (a field of an Equinox module),
            "gps.R" (of that sensor; "R" is all sensors'), "prior.mean", "prior.cov",
            "transforms[0].factor". A dictionary gives each a mask of the entries that move. Q, R
            and the prior's covariance keep their form (number, diagonal or matrix) and stay
            positive, and their zero variances stay zero.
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
    _check_transforms(filter, parameters)
    dtype = working_dtype(data.prior, data.ys)
    if any(parameter.path[0] == "prior" for parameter in parameters.chosen) and (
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
        and any(parameter.path == ("prior", "mean") for parameter in parameters.chosen)
    ):
        raise ValueError(f"fit cannot move a mean in {space}. Give a vague prior, and smooth")
    if tolerance is None:
        tolerance = 1e-8 if dtype == np.float64 else 1e-3
    as_setting("tolerance", tolerance, "a positive number", lambda v: v > 0)

    loss = Likelihood(parameters, judging.without(filter, AdaptiveFade), data, runs, plan)
    best = np.zeros(parameters.size, dtype)
    if not np.isfinite(loss(best)[0]):
        status = loss.status(best)
        loss.counted = np.asarray(status.ok)
        if not loss.counted.any() or not np.isfinite(loss(best)[0]):
            cause = "its gradient is not finite" if loss.counted.any() else str(status)
            raise ValueError(f"the filter must work at the starting values: {cause}")
    optimizer, iterations = optimizer or optax.lbfgs(), as_count("iterations", iterations)

    def downhill(start: np.ndarray) -> "Descent":
        return descend(loss, start, optimizer, iterations, tolerance)

    descent, rejected = descend_with_all_runs(loss, best, downhill), 0
    if loss.is_gated:
        descent, rejected = descend_through_gate(loss, descent, downhill)

    best, message = descent.point, descent.message
    if judging.transforms_in(filter, AdaptiveFade):
        message += " The model was fitted without its AdaptiveFade."
    if left_out := tuple(np.flatnonzero(~loss.counted).tolist()):
        warnings.warn(f"fit left out the runs that fail. {loss.status(best)}", stacklevel=2)
        listed = ", ".join(map(str, left_out[:_MOST_LISTED])) + ", …" * (
            len(left_out) > _MOST_LISTED
        )
        message += (
            f" Left out {len(left_out):,} of {runs:,} runs, in which the filter fails: {listed}."
        )
    slopes, inverse = jax.jacfwd(parameters.values)(best, filter, prior), descent.inverse_hessian
    inverse = np.full((len(best),) * 2, np.nan) if inverse is None else inverse
    errors = {name: np.sqrt(np.asarray(((J @ inverse) * J).sum(-1))) for name, J in slopes.items()}
    values = {name: np.asarray(v) for name, v in parameters.values(best, filter, prior).items()}
    filter, prior = parameters.apply(best, filter, prior)
    return Fit(
        filter,
        with_covariance(filter, prior, data.timeline),
        values,
        errors,
        -descent.value,
        descent.converged,
        descent.iterations,
        message,
        left_out,
        rejected,
    )
