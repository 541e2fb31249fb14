"""A log's whitened innovations, of the whole measurement and of each sensor."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import special

from jaxekf.core.modules import changed
from jaxekf.core.status import Status
from jaxekf.drivers.dataset import Dataset, in_working_type
from jaxekf.drivers.result import Result
from jaxekf.drivers.retry import with_retry
from jaxekf.drivers.run import forward
from jaxekf.engine import map_runs
from jaxekf.filters.estimator import Estimator
from jaxekf.filters.record import Record, Report

# An innovation shows only the prior if this share of its variance comes from there.
_VAGUE = 0.9
_NODES = np.linspace(-6, 6, 49)


class Innovations(NamedTuple):
    """Each is `(runs, steps, m)`, but `rejected`, which is `(runs, steps)`."""

    whitened: Any  # NaN where not used
    variances: Any  # that each was whitened by
    noises: Any  # R's part of these
    rejected: Any
    vague: Any = None

    def as_student_t(self, dof: float) -> "Innovations":
        """Their normal scores, if the noise is N(0, R / λ) with λ ~ Gamma(dof / 2, dof / 2)."""
        weights = np.exp(-(_NODES**2) / 2)
        precisions = special.gammaincinv(dof / 2, special.ndtr(_NODES)) / (dof / 2)
        with np.errstate(all="ignore"):
            share = np.clip(self.noises / self.variances, 0, 1)
            tails = sum(
                weight * special.ndtr(-np.abs(self.whitened) / np.sqrt(1 + share * (1 / λ - 1)))
                for weight, λ in zip(weights / weights.sum(), precisions + 1e-300, strict=True)
            )
        scores = -special.ndtri(np.maximum(tails, 1e-300))
        return self._replace(whitened=np.copysign(scores, self.whitened))


def _of_step(filter: Estimator, report: Report) -> list[Innovations]:
    def rejected(name: str) -> Array:
        return report.extras.get(name, jnp.asarray(False)).any()

    if not isinstance(report, Record):
        if "whitened" not in report.offered:
            raise TypeError(
                f"check_consistency needs Gaussian innovations, which {type(filter).__name__} "
                "lacks. Check it in a study instead"
            )
        ones = jnp.ones_like(report.whitened)
        return [Innovations(report.whitened, ones, ones, rejected("rejected"))]
    step = report.measured.unweighted
    updates = {"rejected": step.update}
    updates |= {f"{name}.rejected": step.update_by(name) for name in step.model.sensors or ()}
    return [Innovations(u.whitened, u.variances, u.noises, rejected(n)) for n, u in updates.items()]


def _of_run(filter: Estimator, data: Dataset, widening: Array) -> Result:
    filter, data = in_working_type(filter, data)
    cov = data.prior.cov * widening.astype(data.prior.cov.dtype)
    data = data._replace(prior=changed(data.prior, cov=cov))
    status, *_, steps = forward(filter, data, lambda report, _: _of_step(filter, report))
    return Result(status, extras={"innovations": steps})


def innovations_of(
    filter: Estimator, data: Dataset, runs: int | None
) -> tuple[Status, list[Innovations]]:
    """Of the whole measurement, and then of each sensor alone.

    A second pass with twice the prior's covariance shows which of them the prior dominates.
    """

    def make(widening: float) -> tuple[Status, list[Innovations]]:
        def of_runs(filter: Estimator, data: Dataset, runs: int | None) -> Result:
            return map_runs(_of_run, filter, data, np.array(widening, "float32"), runs=runs)

        result = with_retry(of_runs, filter, data, runs)
        return result.status, [
            Innovations(
                np.array(sensor.whitened, float, ndmin=3),
                np.array(sensor.variances, float, ndmin=3),
                np.array(sensor.noises, float, ndmin=3),
                np.array(sensor.rejected, ndmin=2),
            )
            for sensor in result.extras["innovations"]
        ]

    (status, nominal), (_, widened) = make(1), make(2)
    states = np.shape(getattr(data.prior.cov, "value", data.prior.cov))[-1]

    def marked(sensor: Innovations, wider: Innovations) -> Innovations:
        vague = (wider.variances > (1 + _VAGUE) * sensor.variances) & ~np.isnan(sensor.whitened)
        # Each takes a direction from the prior. Any more come from a nonlinear model's other path.
        number = vague.reshape(len(vague), -1).cumsum(1).reshape(vague.shape)
        return sensor._replace(vague=vague & (number <= states))

    return status, [*map(marked, nominal, widened)]
