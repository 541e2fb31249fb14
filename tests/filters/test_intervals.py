"""Continuous models take the steps that each interval needs, or say that they could not."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from jaxekf import ContinuousModel, Fault
from tests.support import close, identity

TIMES, KNOWN, UNSEEN = np.array([0, 0.25, 2, 8]), jx.Gaussian(2, 0), [np.nan] * 4


def decay(rate=3.0, Q=0, **options):
    return ContinuousModel(lambda x, u, t: -rate * x, identity, Q, 1, **options)


@pytest.mark.parametrize("kind", [jx.EKF, jx.UKF, jx.KalmanBucy])
def test_uneven_gaps(kind):
    out = jx.run(kind(decay()), KNOWN, UNSEEN, times=TIMES)
    np.testing.assert_allclose(out.mean[:, 0], 2 * np.exp(-3 * TIMES), rtol=2e-5)


def test_given_steps_keep_their_meaning():
    for options in ({"substeps": 8}, {"max_steps": 16}):
        status = jx.run(jx.EKF(decay(**options)), KNOWN, UNSEEN, times=TIMES).status
        assert (status.code, status.step) == (Fault.INACCURATE_INTEGRATION, 2)


def test_each_run_takes_its_own_steps_and_has_gradients():
    times = np.array([[0, 0.01], [0, 5], [0, 40]])

    def ends(rate):
        ekf = jx.EKF(decay(rate, 1), covariance="factored")
        out = jx.run(ekf, KNOWN, np.full((3, 2, 1), np.nan), times=times)
        return out.mean[:, 1, 0] + out.cov[:, 1, 0, 0]

    def exact(rate):
        return 2 * jnp.exp(-rate * times[:, 1]) - jnp.expm1(-2 * rate * times[:, 1]) / (2 * rate)

    close(ends(0.5), exact(0.5), 3e-3)
    close(jax.grad(lambda r: ends(r).sum())(0.5), jax.grad(lambda r: exact(r).sum())(0.5), 3e-3)


def test_a_plant_takes_the_steps_that_it_needs_too():
    states = jx.simulate(decay(), KNOWN, steps=4, times=TIMES).states[:, 0]
    np.testing.assert_allclose(states, 2 * np.exp(-3 * TIMES), rtol=2e-3)
    noisy = jx.simulate(decay(Q=6), jx.Gaussian(0, 0), steps=2, times=[0, 6], runs=20_000)
    assert noisy.states[:, 1].var() == pytest.approx(1, rel=0.04)


def test_a_solver_that_gives_up_on_a_sigma_point_is_reported():
    def f(x, u, t):
        return jnp.array([0, 1, -jnp.exp(12 * x[0]) * (x[2] - x[1])])

    options = {"dt": 1, "solver": diffrax.Tsit5(), "max_steps": 256}
    model = ContinuousModel(f, lambda x, u, t: x[:1], 1e-4, 1, **options)
    ukf = jx.UKF(model, covariance="factored")
    status = jx.run(ukf, jx.Gaussian([0, 0, 0], [1, 1e-4, 1e-4]), [np.nan] * 2).status
    assert (status.code, status.step) == (Fault.INACCURATE_INTEGRATION, 1)
    hurried = decay(solver=diffrax.Tsit5(), max_steps=2)
    assert np.isnan(hurried.transition(jnp.ones(1), None, 0.0, jnp.asarray(5.0))).all()


def test_solvers_with_other_kinds_of_terms():
    ekf = jx.EKF(decay(solver=diffrax.KenCarp4()), covariance="factored")
    close(jx.run(ekf, KNOWN, UNSEEN, times=TIMES).mean[:, 0], 2 * np.exp(-3 * TIMES), 1e-5)
    for solver in (diffrax.SemiImplicitEuler(), diffrax.EulerHeun()):
        with pytest.raises(TypeError, match="must take an ordinary one"):
            decay(solver=solver)
