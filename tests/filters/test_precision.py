"""Digits, units and the status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from jaxekf import Fault
from tests.support import (
    STANDARD,
    close,
    constant_velocity,
    curved,
    curved_f,
    curved_h,
    first,
    identity,
    linear,
    slope,
    unit,
)

FILTERS = [jx.EKF, jx.UKF]


@pytest.mark.parametrize("kind", FILTERS)
def test_float32_keeps_a_small_variance_beside_a_large_one(float32, kind):
    out = jx.run(kind(unit()), jx.Gaussian(0, 1e8), [1.0])
    assert out.cov.dtype == np.float32
    close(out.cov, [[[1]]], 1e-6)


def test_float32_tracks_from_a_diffuse_prior(float32):
    model, prior = jx.Model(constant_velocity, first, 0, 0.01), jx.Gaussian([0, 0], 1e6)
    cov = jx.run(jx.EKF(model), prior, [0.0] * 20).cov[-1]
    np.testing.assert_allclose(cov, [[1.85714e-3, 1.42857e-4], [1.42857e-4, 1.50376e-5]], rtol=1e-4)
    smoothed = jx.smooth(jx.EKF(model), prior, [0.0] * 20).cov[0]
    np.testing.assert_allclose(np.diagonal(smoothed), [1.85714e-3, 1.50376e-5], rtol=1e-3)


@pytest.mark.parametrize("H", [[[1, 0]], [[1, 1]], [[3, 0]]])
def test_full_form_says_when_it_loses_its_digits(H):
    ekf = jx.EKF(linear(np.eye(2), H, 0, 1), covariance="full")
    out = jx.run(ekf, jx.Gaussian(np.zeros(2, "float32"), np.float32(1e8)), np.ones(2, "float32"))
    assert (out.status.code, out.status.step) == (Fault.PRECISION_LOST, 0)
    assert 'covariance="factored"' in str(out.status)
    assert np.isnan(out.cov).all()


def test_tiny_variances_get_no_jitter(form):
    close(
        jx.run(jx.EKF(unit(R=1e-12), covariance=form), jx.Gaussian(0, 1e-12), [1e-6]).mean, [[5e-7]]
    )


def test_results_do_not_depend_on_units():
    model, prior, ys, us = curved(5, runs=5)
    D, a, b = np.array([[1.0, 1, 1]]), np.array([1e-9, 1, 1e9]), np.array([1e12, 1e-12])

    def means(a, b):
        f, h = lambda x, u, t: a * curved_f(x / a, u, t), lambda x, u, t: b * curved_h(x / a, u, t)
        scaled = jx.Model(f, h, model.Q * np.outer(a, a), model.R * np.outer(b, b))
        project = jx.Project([jx.LinearEquality(D / a, 1), jx.Bounds(upper=0.6 * a)])
        ekf = jx.EKF(scaled, jx.Gate(0.999), jx.AdaptiveFade(), project)
        return (
            jx.run(
                ekf,
                jx.Gaussian(prior.mean * a, prior.cov * np.outer(a, a)),
                ys * b,
                us,
                plan="vmap",
            ).mean
            / a
        )

    expected = means(np.ones(3), np.ones(2))
    assert np.isfinite(expected).all()
    close(means(a, b), expected)


@pytest.mark.parametrize(("gain", "variance"), [(1, 1), (3, 0.3), (0.7, 1e-20)])
def test_singular_innovation(form, gain, variance):
    ekf = jx.EKF(linear([[1]], [[gain]], 0, 0), covariance=form)
    out = jx.run(ekf, jx.Gaussian(0, variance), [0.5, 0.5])
    close([out.mean[0, 0] * gain, out.cov[0, 0, 0]], [0.5, 0])
    assert (out.status.code, out.status.step) == (Fault.SINGULAR_INNOVATION, 1)
    assert "step 1: the innovation covariance S is singular" in str(out.status)
    assert np.isnan([out.mean[1, 0], out.log_likelihood]).all()


def test_two_perfect_sensors_of_one_quantity_are_singular(form):
    ekf = jx.EKF(linear(np.eye(2), [[0.3, 0.7], [0.9, 2.1]], 1, 0), covariance=form)
    assert (
        jx.run(ekf, jx.Gaussian([0, 0], [0.3, 1.7]), [[1, 3]]).status.code
        == Fault.SINGULAR_INNOVATION
    )


@pytest.mark.parametrize(
    "f", [lambda x, u, t: x + u, lambda x, u, t: x + 0 * u], ids=["used", "folded away"]
)
def test_a_bad_run_is_named_and_harms_no_other(f):
    ekf, rng = jx.EKF(jx.Model(f, identity, 1, 1)), np.random.default_rng(0)
    ys, us = rng.normal(size=(2, 8, 10, 1))
    clean = jx.run(ekf, STANDARD, ys, us)
    us = us.copy()
    us[3, 5] = np.nan
    out, others = jx.run(ekf, STANDARD, ys, us), np.arange(8) != 3
    assert (out.status.ok == others).all()
    assert "run 3, step 5: an input" in str(out.status)
    np.testing.assert_array_equal(out.mean[others], clean.mean[others])
    np.testing.assert_array_equal(out.mean[3, :5], clean.mean[3, :5])
    assert np.isnan(out.mean[3, 5:]).all()
    with pytest.raises(RuntimeError, match="1 of 8 runs failed"):
        out.status.raise_if_failed()


@pytest.mark.parametrize(
    ("model", "ys", "fault", "step"),
    [
        (unit(), [1, np.inf, 1], Fault.INFINITE_MEASUREMENT, 1),
        (
            jx.Model(lambda x, u, t: jnp.log(x), identity, 1, 1),
            [-4, 1, 1],
            Fault.NONFINITE_STATE,
            1,
        ),
        (
            jx.Model(identity, lambda x, u, t: jnp.sqrt(x), 1, 1),
            [np.nan, 1, 1],
            Fault.NONFINITE_OUTPUT,
            1,
        ),
        (unit(Q=lambda x, u, t: 0.5 - t), [1, 1, 1], Fault.INVALID_COVARIANCE, 2),
        (unit(R=lambda x, u, t: 0.5 - 0.6 * t), [1, 1, 1], Fault.INVALID_COVARIANCE, 1),
    ],
)
def test_faults(model, ys, fault, step):
    status = jx.run(jx.EKF(model, jx.Gate(0.9999)), STANDARD, ys).status
    assert (status.code, status.step) == (fault, step)


def test_traced_covariances_are_checked_by_the_status():
    def code(correlation):
        return jx.run(
            jx.EKF(unit(Q=jnp.array([[1, correlation], [correlation, 1]]))),
            jx.Gaussian([0, 0], 1),
            [[1, 1]],
        ).status.code

    assert jax.vmap(code)(jnp.array([0.5, 1.0, 1.5])).tolist() == [0, 0, Fault.INVALID_COVARIANCE]


@pytest.mark.parametrize("kind", [*FILTERS, jx.OneStepEKF])
def test_gradient_through_a_singular_covariance(kind, form):
    @jax.jit
    def likelihood(q):
        model = jx.Model(constant_velocity, first, q * jnp.diag(jnp.array([0.0, 1])), 1)
        return jx.run(
            kind(model, covariance=form), jx.Gaussian([0, 0], 0), [0, 1, 2, 4]
        ).log_likelihood

    close(jax.grad(likelihood)(0.7), slope(likelihood, 0.7), 1e-7)
