"""On hard linear problems, each result is right or has a status that says why not."""

from functools import cache

import equinox as eqx
import numpy as np
import pytest

import jaxekf as jx
from tests import exact


class Times(eqx.Module):
    matrix: np.ndarray

    def __call__(self, x, u, t):
        return self.matrix @ x


# The decades of variance, the share of a standard deviation that counts as right, and the
# rounding of the problem's own numbers whose effect is forgiven.
PRECISIONS = {"float64": (30, 1e-5, 1e-12), "float32": (6, 2e-2, 1e-5)}


@cache
def case(seed, dtype):
    decades, _, jitter = PRECISIONS[dtype]
    problem = exact.Problem(*(part.astype(dtype) for part in exact.random_problem(seed, decades)))
    others = [exact.solve(exact.jittered(problem, jitter, i)) for i in range(2)]
    return problem, exact.solve(problem), others


def excess(seed, dtype, driver, kind, form):
    """The largest error over what is allowed, before any fault, and the status."""
    problem, truth, others = case(seed, dtype)
    model = jx.Model(Times(problem.F), Times(problem.H), problem.Q, problem.R)
    out = driver(kind(model, covariance=form), jx.Gaussian(problem.mean, problem.cov), problem.ys)
    name = "predicted" if kind is jx.OneStepEKF else "filtered"
    name = "smoothed" if driver is jx.smooth else name
    steps = exact.STEPS if out.status.ok else 0 if driver is jx.smooth else int(out.status.step)
    _, share, jitter = PRECISIONS[dtype]
    means, covs = truth[name]
    std = np.sqrt(np.abs(np.diagonal(covs, axis1=1, axis2=2)))
    # A mean is a sum, and cannot be better than the rounding of its largest term so far.
    terms = np.abs([truth[each][0] for each in ("predicted", "filtered")]).max((0, 1))
    # An error in the gain is multiplied by the innovation, however many deviations that is.
    surprise = 1 + np.sqrt(truth["nis"]) / 100
    allowed = (
        share * (std * surprise + np.abs(means)) + jitter * terms,
        share * std[:, :, None] * std[:, None],
    )
    worst = 0
    for i, got in enumerate((out.mean, out.cov)):
        forgiven = 10 * sum(np.abs(other[name][i] - truth[name][i]) for other in others)
        errors = np.abs(got - truth[name][i]) / (
            allowed[i] + forgiven + np.finfo(dtype).tiny ** 0.8
        )
        worst = np.max([worst, errors[:steps].max(initial=0)])
    return worst, out.status


CONFIGURATIONS = [
    ("float64", jx.run, jx.EKF, "auto"),
    ("float64", jx.run, jx.EKF, "full"),
    ("float64", jx.run, jx.OneStepEKF, "auto"),
    ("float64", jx.run, jx.UKF, "auto"),
    ("float64", jx.smooth, jx.EKF, "auto"),
    ("float32", jx.run, jx.EKF, "auto"),
    ("float32", jx.smooth, jx.EKF, "auto"),
]


@pytest.mark.parametrize(("dtype", "driver", "kind", "form"), CONFIGURATIONS)
def test_right_or_says_why_not(dtype, driver, kind, form):
    found = [excess(seed, dtype, driver, kind, form) for seed in range(40)]
    assert [seed for seed, (worst, _) in enumerate(found) if not worst <= 1] == []
    assert {int(status.code) for _, status in found} <= {jx.Fault.OK, jx.Fault.PRECISION_LOST}
    assert np.mean([status.ok for _, status in found]) > (0.3 if form == "full" else 0.9)
