"""Extreme numbers, gaps in inputs, vague priors and uncertain angles."""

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
    first,
    identity,
    linear,
    random_cov,
    slope,
    unit,
)

LARGEST = np.finfo(float).max


def twice(x, u, t):
    return jnp.concatenate([x, x])


def accuracy(x, u, t):
    return u


@pytest.mark.parametrize(
    ("kind", "form"), [(jx.EKF, "auto"), (jx.EKF, "full"), (jx.EKF, "factored"), (jx.UKF, "auto")]
)
def test_a_huge_or_infinite_variance_leaves_its_channel_unused(kind, form):
    for variance in (1e308, LARGEST, np.inf):
        for order in (1, -1):
            for shape in (np.array, np.diag):
                R, y = shape(np.array([1, variance])[::order]), [[2, 7][::order]]
                filter = kind(jx.Model(identity, twice, 1, R), covariance=form)
                out = jx.run(filter, STANDARD, y)
                close([out.mean[0, 0], out.cov[0, 0, 0]], [1, 0.5])
    close(out.log_likelihood, -1 - np.log(4 * np.pi) / 2)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_variances_at_the_ends_of_the_range(dtype):
    huge, tiny = np.finfo(dtype).max, np.finfo(dtype).tiny * 1e3
    ekf = jx.EKF(jx.Model(identity, first, 0, 1))
    for P, R, mean, variance in [
        (huge, 1, 2, 1),
        (huge, tiny, 2, tiny),
        (tiny, huge, 0, tiny),
        (huge / 4, huge / 4, 1, huge / 8),
    ]:
        prior = jx.Gaussian(np.zeros(2, dtype), np.array([P, huge], dtype))
        ekf = jx.EKF(jx.Model(identity, first, 0, R))
        out = jx.run(ekf, prior, np.array([2], dtype))
        close(out.mean[0] + 1, [mean + 1, 1], 1e-6)
        np.testing.assert_allclose(np.diagonal(out.cov[0]), [variance, huge], rtol=1e-5)
    ekf = jx.EKF(jx.Model(identity, first, 0, float(huge)))
    prior = jx.Gaussian(np.zeros(2, dtype), np.array([huge, 1], dtype))
    assert jx.run(ekf, prior, np.array([2], dtype)).status.code == Fault.OUT_OF_RANGE


@pytest.mark.parametrize("kind", [jx.EKF, jx.UKF])
def test_an_accuracy_column_may_have_its_sensors_gaps(kind):
    filter = kind(unit(R=accuracy))
    for us, ys in [([1, np.nan, 1], [2, np.nan, 4]), ([1, np.inf, 1], [2, 7, 4])]:
        close(jx.run(filter, STANDARD, ys, us).mean[:, 0], [1, 1, 22 / 7])
    status = jx.run(filter, STANDARD, [2, 7, 4], [1, np.nan, 1]).status
    assert (status.code, status.step) == (Fault.NONFINITE_INPUT, 1)


def test_gaps_are_judged_entry_by_entry_and_spoil_no_gradient():
    """The input is a push, two accuracies and the second sensor's offset."""

    def out(scale, us, ys, driver=jx.run):
        model = jx.Model(
            lambda x, u, t: scale * x + jnp.array([[1.0, 0, 0, 0]]) @ u,
            lambda x, u, t: jnp.array([x[0], scale * x[0] * u[3]]),
            1,
            lambda x, u, t: scale * u[1:3] ** 2,
        )
        return driver(jx.EKF(model, covariance="factored"), STANDARD, ys, us)

    whole, ys = np.tile([0.1, 1, 2, 0.5], (3, 1)), np.array([[1, 2], [2, np.nan], [3, 1]])
    gappy, spoilt = whole.copy(), np.stack([whole] * 3)
    gappy[1, 2:] = spoilt[0, 1, 0] = spoilt[1, 1, 1] = spoilt[2, 2, 3] = np.nan
    batch = out(1.0, np.stack([whole, gappy, *spoilt]), np.stack([ys] * 5))
    close(batch.mean[1], batch.mean[0])
    assert batch.status.code.tolist() == [0, 0, *[Fault.NONFINITE_INPUT] * 3]
    likelihood = jax.value_and_grad(lambda s, us: out(s, us, ys).log_likelihood)
    close(likelihood(0.9, gappy), likelihood(0.9, whole))


def test_a_ukf_follows_an_angle_past_half_a_turn():
    def f(x, u, t):  # it wraps its own result, and spins at an uncertain rate
        turned = x[2] + 3 * x[1]
        return jnp.array([x[0], x[1], jnp.arctan2(jnp.sin(turned), jnp.cos(turned))])

    model = jx.Model(f, lambda x, u, t: x[2:], 0, 0.01, [2], [0])
    prior, ys = jx.Gaussian([0, 0, 0], [1, 1, 4]), [1, np.nan, np.nan, 2]
    unscented, extended = (jx.run(kind(model), prior, ys) for kind in (jx.UKF, jx.EKF))
    close(unscented.mean[0, 2], 0.997506, 1e-6)
    close(unscented.mean, extended.mean)
    close(unscented.cov, extended.cov)


def test_a_ukf_turns_towards_a_compass_however_lost_it_is():
    model = jx.Model(
        identity, lambda x, u, t: jnp.concatenate([jnp.cos(x), jnp.sin(x)]), 0, 0.01, [0]
    )
    priors = jx.Gaussian([0], np.array([1, 12, 30, 1e4])[:, None, None])
    means = jx.run(jx.UKF(model), priors, [[np.cos(0.1), np.sin(0.1)]]).mean
    assert ((means > 0) & (means < 1)).all()


def test_a_bearing_keeps_its_nearest_turn_beside_its_origin():
    def bearing(x, u, t):
        return jnp.arctan2(x[1], x[0])

    # The sigma points are at (0.01, ±√2), whatever the steep slope at the centre suggests.
    ukf = jx.UKF(jx.Model(identity, bearing, 0, 0.01, measurement_angles=[0]))
    out = jx.run(ukf, jx.Gaussian([0.01, 0], [0, 1]), [1], save=("C",))
    close(out.C[0, 0, 1], np.arctan2(2**0.5, 0.01) / 2**0.5)


def test_the_textbook_kappa():
    rng = np.random.default_rng(0)
    model = linear(0.3 * rng.normal(size=(9, 9)), rng.normal(size=(2, 9)), 0.1, 1)
    prior, ys = jx.Gaussian(rng.normal(size=9), random_cov(rng, 9)), rng.normal(size=(5, 2))
    out, expected = (
        jx.run(filter, prior, ys, plan="array")
        for filter in (jx.UKF(model, alpha=1e-3, kappa=3 - 9), jx.EKF(model))
    )
    close(out.mean, expected.mean)
    close(out.cov, expected.cov)
    with pytest.raises(ValueError, match="kappa must be above -n, which is -9"):
        jx.run(jx.UKF(model, kappa=-9), prior, ys)


def test_a_negative_weight_is_reported_only_if_it_spoils_the_covariance(form):
    """For x ~ N(0, I) in 4 dimensions, these points give |x|² the variance -4."""

    def second(Q):
        model = jx.Model(lambda x, u, t: x.at[0].set(x @ x), first, Q, 1)
        ukf = jx.UKF(model, beta=0, kappa=-1, covariance=form)
        return jx.run(ukf, jx.Gaussian(np.zeros(4), 1), [np.nan] * 2)

    close([second(5).mean[1, 0], second(5).cov[1, 0, 0]], [4, 1])
    assert (second(3).status.code, second(3).status.step) == (Fault.NEGATIVE_WEIGHT, 1)


YS = np.array([1, 2.1, 2.9, 4.2])
LINE = np.array([[0.7, 0.3], [0.3, 0.2]])


@pytest.mark.parametrize("R", [1e-2, 1e-3])
@pytest.mark.parametrize("P", [1e12, 1e30])
def test_a_vague_prior(R, P):
    model, prior = jx.Model(constant_velocity, first, 0, R), jx.Gaussian([0, 0], P)
    smoothed = jx.smooth(jx.EKF(model), prior, YS)
    close(smoothed.mean[0], [0.99, 1.04])
    close(smoothed.cov[0], R * LINE * [[1, -1], [-1, 1]])
    close(jx.run(jx.EKF(model), prior, YS).cov[-1], R * LINE)
    state = jx.EKF(model).init(prior)
    for y in YS:
        state, info = jx.EKF(model).step(state, y)
    close(info.cov, R * LINE)
    status = jx.run(jx.EKF(model, covariance="full"), prior, YS).status
    assert (status.code, status.step) == (Fault.PRECISION_LOST, 0)


def test_only_the_vague_runs_of_a_batch_are_made_again_also_under_jit():
    ekf, covs = jx.EKF(jx.Model(constant_velocity, first, 0, 0.01)), [1, 1e14, 1, 1e12, 1e16]
    covs = np.multiply.outer(covs, np.eye(2))

    def last(covs):
        return jx.run(ekf, jx.Gaussian([0, 0], covs), YS).cov[:, -1]

    plain = last(covs[[0] * 5])[0]
    for found in (last(covs), jax.jit(last)(covs)):
        close(found[np.array([1, 3, 4])], [0.01 * LINE] * 3)
        close(found[2], plain, 1e-14)


def test_fading_raises_the_alarm_at_the_step_that_it_spoils():
    ekf = jx.EKF(jx.Model(identity, identity, 0, 1e-3), jx.Fade(1e3))
    close(jx.run(ekf, jx.Gaussian(0, 1e4), [1]).cov, [[[1e-3]]])


def test_the_full_form_lets_a_variance_decay():
    ekf = jx.EKF(linear([[0.1]], [[1]], 0, 1), covariance="full")
    out = jx.run(ekf, STANDARD, [np.nan] * 30)
    np.testing.assert_allclose(out.cov[:, 0, 0], 0.01 ** np.arange(30))


def test_the_smoother_is_stable_where_a_mode_decays_without_noise():
    F, ys = np.array([[0.55, 0.45], [0.45, 0.55]]), np.random.default_rng(0).normal(size=40)
    rows = np.array([np.linalg.matrix_power(F, k)[0] for k in range(40)])
    cov = np.linalg.inv(np.eye(2) + rows.T @ rows)
    out = jx.smooth(jx.EKF(linear(F, [[1, 0]], 0, 1)), jx.Gaussian([0, 0], 1), ys)
    close(out.mean[0], cov @ rows.T @ ys)
    close(out.cov[0], cov)


@pytest.mark.parametrize("plan", ["auto", "vmap"])
def test_a_failed_run_leaves_the_others_gradient_alone(plan):
    def healthy(R):
        ys = np.array([[1, 2], [np.inf, 1]])[..., None]
        out = jx.run(jx.EKF(unit(R=R)), STANDARD, ys, plan=plan)
        return jnp.where(out.status.ok, out.log_likelihood, 0).sum()

    close(jax.grad(healthy)(1.0), -0.3)


def test_a_diverging_run_leaves_a_captured_parameters_gradient_alone():
    def healthy(rate):
        ekf = jx.EKF(jx.Model(lambda x, u, t: rate * x**2, identity, 0.1, 1))
        ys = np.array([[0.5] * 12, [1e3, *[np.nan] * 11]])[..., None]
        out = jx.smooth(ekf, STANDARD, ys)
        return jnp.where(out.status.ok, out.mean.sum((1, 2)) ** 2, 0).sum()

    close(jax.grad(healthy)(0.7), slope(healthy, 0.7), 1e-7)
