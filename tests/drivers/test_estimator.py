"""A user's own algorithm in `run`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from tests.support import STANDARD, close, unit

YS = np.random.default_rng(0).normal(size=(3, 6, 1))


class Scalar(jx.Estimator):
    """The Kalman filter of the unit model."""

    R: float
    report: object = lambda mean, P: (mean, P)

    def init(self, prior):
        return prior.mean, prior.cov[0, 0]

    def step(self, state, y, u, t):
        mean, P = state
        gain = P / (P + self.R)
        mean, P = mean + gain * (y - mean), (1 - gain) * P
        return (mean, P + 1), self.report(mean, P)


@pytest.mark.parametrize(
    "report",
    [lambda m, P: (m, P), jx.Gaussian, lambda m, P: {"mean": m, "cov": P}, lambda m, P: m],
)
def test_each_way_to_report(report):
    out, expected = jx.run(Scalar(1.0, report), STANDARD, YS), jx.run(jx.EKF(unit()), STANDARD, YS)
    close(out.mean, expected.mean)
    assert out.log_likelihood is None
    if out.cov is not None or isinstance(report(0, 1), (tuple, dict, jx.Gaussian)):
        close(out.cov, expected.cov)


def test_extras_gradients_and_faults():
    def last(R):
        estimator = Scalar(R, lambda m, P: {"mean": m, "double": 2 * m})
        return jx.run(estimator, STANDARD, [2.0], save=("double",)).double[0, 0]

    close(jax.value_and_grad(last)(1.0), [2, -1])
    status = jx.run(Scalar(1.0), STANDARD, [1, np.nan, 1]).status
    assert (status.code, status.step) == (jx.Fault.NONFINITE_STATE, 1)


def test_each_run_gets_its_own_key():
    class Guess(jx.Estimator):
        def init(self, prior, key):
            return jax.random.normal(key, (1,))

        def step(self, state, y, u, t):
            return state, state

    assert len(np.unique(jx.run(Guess(), STANDARD, YS).mean)) == 3


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"Scalar.step returned a mean of shape \(2,\)"):
        jx.run(Scalar(1.0, lambda m, P: jnp.ones(2)), STANDARD, YS)
    with pytest.raises(ValueError, match=r"Scalar.step returned a state of shapes"):
        jx.run(Scalar(1.0), STANDARD, np.ones((4, 2)))
    with pytest.raises(ValueError, match=r"cannot save \['gain'\]"):
        jx.run(Scalar(1.0), STANDARD, YS, save="gain")
    with pytest.raises(TypeError, match="to smooth with must be a filter"):
        jx.smooth(Scalar(1.0), STANDARD, YS)
