"""The filters against NumPy, against peers and against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxekf as jx
from tests import oracles
from tests.support import (
    STANDARD,
    close,
    curved,
    curved_f,
    curved_h,
    identity,
    linear,
    random_cov,
    unit,
)

EVERYTHING = (
    "mean",
    "cov",
    "log_likelihood",
    "nis",
    "innovation",
    "innovation_cov",
    "gain",
    "A",
    "C",
)


@pytest.mark.parametrize("kind", [jx.EKF, jx.OneStepEKF])
def test_equals_the_papers_equations(kind, form):
    model, prior, ys, us = curved(runs=6)
    out = jx.run(kind(model, covariance=form), prior, ys, us, save=EVERYTHING)
    for i in (0, 5):
        expected = oracles.of_curved(model, prior, ys[i], us, one_step=kind is jx.OneStepEKF)
        for name in EVERYTHING:
            close(getattr(out, name)[i], expected[name])


@pytest.mark.parametrize("kind", [jx.EKF, jx.OneStepEKF])
def test_gaps_with_correlated_noise(kind, form):
    model, prior, ys, us = curved(1)
    ys[2] = ys[4, 0] = ys[5, 1] = ys[0, 0] = np.nan
    out = jx.run(kind(model, covariance=form), prior, ys, us, save=EVERYTHING)
    expected = oracles.of_curved(model, prior, ys, us, one_step=kind is jx.OneStepEKF)
    for name in ("mean", "cov", "log_likelihood", "nis"):
        close(getattr(out, name), expected[name])
    assert (np.isnan(out.innovation) == np.isnan(ys)).all()
    assert not out.gain[4, :, 0].any()


def test_noise_that_depends_on_state_input_and_time():
    _, prior, ys, us = curved(2)

    def Q(x, u, t, xp=jnp):
        return xp.outer(x, x) / 50 + xp.eye(3) * (0.01 + u[0] ** 2)

    def R(x, u, t, xp=jnp):
        return xp.eye(2) * (0.1 + 0.01 * t + x[0] ** 2)

    f, h, np_Q, np_R = (lambda x, u, t, g=g: g(x, u, t, np) for g in (curved_f, curved_h, Q, R))
    expected = oracles.kalman(f, h, np_Q, np_R, prior.mean, prior.cov, ys, us)
    close(jx.run(jx.EKF(jx.Model(curved_f, curved_h, Q, R)), prior, ys, us).mean, expected["mean"])


def test_gains_equal_their_covariances(form):
    _, prior, ys, us = curved()
    G, H = np.array([[0.1], [0.2], [0.0]]), np.array([[0.5, 0.1, 0.0], [0.0, 0.2, 0.3]])
    models = (
        jx.Model.from_gains(curved_f, curved_h, G, H),
        jx.Model(curved_f, curved_h, G @ G.T, H @ H.T),
    )
    close(*(jx.run(jx.EKF(model, covariance=form), prior, ys, us).cov for model in models))


def timeless():
    model, prior, ys, _ = curved(3)
    f, h = (lambda x, g=g: g(x, jnp.array([0.3]), 1.0) for g in (curved_f, curved_h))
    return f, h, jx.Model(lambda x, u, t: f(x), lambda x, u, t: h(x), model.Q, model.R), prior, ys


def test_agrees_with_filterpy():
    kalman = pytest.importorskip("filterpy.kalman")
    f, h, model, prior, ys = timeless()
    peer, out = kalman.ExtendedKalmanFilter(3, 2), jx.run(jx.EKF(model), prior, ys)
    peer.x, peer.P, peer.Q, peer.R = prior.mean.copy(), prior.cov.copy(), model.Q, model.R
    for k, y in enumerate(ys):
        peer.update(y, lambda x: np.array(jax.jacfwd(h)(x)), lambda x: np.array(h(x)))
        close(out.mean[k], peer.x)
        close(out.cov[k], peer.P)
        peer.F, following = np.array(jax.jacfwd(f)(peer.x)), np.array(f(peer.x))
        peer.predict()
        peer.x = following


def test_agrees_with_dynamax():
    peer = pytest.importorskip("dynamax.nonlinear_gaussian_ssm")
    f, h, model, prior, ys = timeless()
    params = peer.ParamsNLGSSM(
        jnp.asarray(prior.mean),
        jnp.asarray(prior.cov),
        f,
        jnp.asarray(model.Q),
        h,
        jnp.asarray(model.R),
    )
    expected, out = (
        peer.extended_kalman_filter(params, jnp.asarray(ys)),
        jx.run(jx.EKF(model), prior, ys),
    )
    # dynamax adds 1e-9 to S.
    close(out.mean, expected.filtered_means, 1e-7)
    close(out.cov, expected.filtered_covariances, 1e-7)
    close(out.log_likelihood, expected.marginal_loglik, 1e-7)


@pytest.mark.parametrize(("alpha", "kappa"), [(1.0, 0.0), (0.1, 1.0)])
def test_ukf_agrees_with_filterpy(alpha, kappa, form):
    kalman = pytest.importorskip("filterpy.kalman")
    f, h, model, prior, ys = timeless()
    points = kalman.MerweScaledSigmaPoints(3, alpha, 2.0, kappa)
    peer = kalman.UnscentedKalmanFilter(
        3, 2, 1, lambda x: np.array(h(x)), lambda x, dt: np.array(f(x)), points
    )
    peer.x, peer.P, peer.Q, peer.R = prior.mean.copy(), prior.cov.copy(), model.Q, model.R
    out = jx.run(jx.UKF(model, alpha=alpha, kappa=kappa, covariance=form), prior, ys)
    for k, y in enumerate(ys[:6]):
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(y)
        close(out.mean[k], peer.x)
        close(out.cov[k], peer.P)
        peer.predict()


@pytest.mark.parametrize(("n", "form"), [(17, "full"), (30, "factored")])
def test_large_models_fall_back_and_stay_right(n, form):
    rng = np.random.default_rng(n)
    F, H = rng.normal(size=(n, n)) / n, rng.normal(size=(n - 2, n))
    Q, R, ys = random_cov(rng, n), random_cov(rng, n - 2), rng.normal(size=(24, 4, n - 2))
    ys[:, 1, 3] = np.nan
    model = jx.Model(lambda x, u, t: jnp.tanh(F @ x), lambda x, u, t: H @ x, Q, R)
    runs = ys if n == 14 else ys[0]
    out = jx.run(jx.EKF(model, covariance=form), jx.Gaussian(np.ones(n), 1), runs)
    expected = oracles.kalman(
        lambda x, u, t: np.tanh(F @ x), lambda x, u, t: H @ x, Q, R, np.ones(n), np.eye(n), ys[0]
    )
    close(out.cov.reshape(-1, 4, n, n)[0], expected["cov"])
    close(out.mean.reshape(-1, 4, n)[0], expected["mean"])


def test_iterating_never_counts_a_measurement_twice(form):
    out = jx.run(jx.EKF(unit(), iterations=3, covariance=form), STANDARD, [2])
    close([out.mean[0, 0], out.cov[0, 0, 0]], [1, 0.5])


def test_iterating_finds_the_posterior_mode():
    model, prior, ys, us = curved(4)

    def residuals(x):
        parts = (prior.cov, x - prior.mean), (model.R, curved_h(x, us[0], 0, np) - ys[0])
        return np.concatenate([np.linalg.solve(np.linalg.cholesky(cov), gap) for cov, gap in parts])

    mode = optimize.least_squares(
        residuals, prior.mean, jac="cs", xtol=1e-15, ftol=1e-15, gtol=1e-15
    )
    out = jx.run(jx.EKF(model, iterations=30), prior, ys[:1], us[:1])
    close(out.mean[0], mode.x, 1e-7)
    close(out.cov[0], np.linalg.inv(mode.jac.T @ mode.jac), 1e-7)


@pytest.mark.parametrize("kind", [jx.EKF, jx.UKF])
def test_noise_inside_f(kind, form):
    G, H = np.array([[0.5], [1.0]]), np.array([[1.0, 0]])
    inside = jx.Model(
        lambda x, u, t, w: 0.9 * x + G @ w, lambda x, u, t: H @ x, [0.3], 1, additive=False
    )
    prior, ys = jx.Gaussian([1, 2], 1), np.arange(5.0)[:, None]
    expected = oracles.kalman(
        lambda x, u, t: 0.9 * x,
        lambda x, u, t: H @ x,
        0.3 * G @ G.T,
        np.eye(1),
        [1, 2],
        np.eye(2),
        ys,
    )
    close(jx.run(kind(inside, covariance=form), prior, ys).cov, expected["cov"])


def test_multiplicative_noise():
    model = jx.Model(lambda x, u, t, w: x * (1 + w), identity, 0.04, 1, additive=False)
    close(jx.run(jx.EKF(model), jx.Gaussian(3, 1), [np.nan] * 2).cov[1], [[1 + 9 * 0.04]])


@pytest.mark.parametrize("kind", [jx.EKF, jx.UKF])
def test_angles_wrap(kind):
    model = jx.Model(identity, lambda x, u, t: jnp.arctan2(jnp.sin(x), jnp.cos(x)), 1, 1, [0], [0])
    out = jx.run(kind(model), jx.Gaussian(3, 1), [-3.1, -3.0], save=("mean", "innovation"))
    close(out.innovation[0], [0.183185], 1e-5)
    close(out.mean[0], [3.091593], 1e-6)
    close(out.mean[1], [3.0915927 + 0.6 * (2 * np.pi - 3 - 3.0915927) - 2 * np.pi], 1e-6)


def test_coordinated_turn_at_rate_zero():
    def turn(x, u, t):
        position, velocity, rate = x[:2], x[2:4], x[4]
        along, across = jnp.sinc(rate / jnp.pi), rate / 2 * jnp.sinc(rate / (2 * jnp.pi)) ** 2
        left = jnp.array([-velocity[1], velocity[0]])
        moved = position + along * velocity + across * left
        return jnp.concatenate([moved, jnp.cos(rate) * velocity + jnp.sin(rate) * left, x[4:]])

    ekf, prior = (
        jx.EKF(jx.Model(turn, lambda x, u, t: x[:2], 0, 1)),
        jx.Gaussian([0, 0, 2, 1, 0], 1),
    )
    out = jx.run(ekf, prior, np.full((8, 2, 2), np.nan), save=("mean", "A"))
    close(out.mean[3, 1], [2, 1, 2, 1, 0])
    close(out.A[3, 0, :, 4], [-0.5, 1, -1, 2, 1])


def test_two_correlated_sensors(form):
    ekf = jx.EKF(unit(R=[[1, 0.3], [0.3, 2]]), covariance=form)
    prior, save = (
        jx.Gaussian([0, 0], [[1, 0.5], [0.5, 1]]),
        ("mean", "cov", "log_likelihood", "nis", "dof"),
    )
    out = jx.run(ekf, prior, [[[1, -1]], [[2, np.nan]]], save=save)
    close(out.mean[:, 0], [[0.447761, -0.167910], [1, 0.5]], 1e-6)
    close(out.log_likelihood, [-3.293031, -2.265512], 1e-6)
    close(out.cov[1, 0], [[0.5, 0.25], [0.25, 0.875]])
    close([out.nis[1, 0], out.dof[1, 0]], [2, 1])
    gradient = eqx.filter_grad(lambda pair: jx.run(*pair, [[2, np.nan]]).log_likelihood)(
        (ekf, prior)
    )
    assert all(np.isfinite(part).all() for part in jax.tree.leaves(gradient))
    close(gradient[0].model.R, [[0.25, 0], [0, 0]])


def test_steps_by_hand_equal_run():
    model, prior, ys, us = curved()
    ekf = jx.EKF(model, jx.Gate(0.99), jx.AdaptiveFade(), jx.Project(jx.Bounds(lower=-0.5)))
    expected, state = (
        jx.run(ekf, prior, ys, us, save=("mean", "log_likelihood", "fading")),
        ekf.init(prior),
    )
    _, infos = jax.jit(
        lambda ekf: jax.lax.scan(lambda s, row: ekf.step(s, *row), ekf.init(prior), (ys, us))
    )(ekf)
    close(infos.mean, expected.mean)
    close(infos.log_likelihood.sum(), expected.log_likelihood)
    close(infos.extras["fading"], expected.fading)
    for k in range(3):
        state, info = ekf.step(state, ys[k].tolist(), us[k].tolist(), k)
        close(info.mean, expected.mean[k])


def test_linear_filter_reaches_the_riccati_solution():
    from scipy.linalg import solve_discrete_are

    F, H, Q = np.array([[1, 0.1], [-0.2, 1.05]]), np.array([[1.0, 0]]), np.diag([0.1, 0.2])
    out = jx.run(jx.OneStepEKF(linear(F, H, Q, 0.5)), jx.Gaussian([0, 0], 1), np.zeros(400))
    close(out.cov[-1], solve_discrete_are(F.T, H.T, Q, 0.5))
