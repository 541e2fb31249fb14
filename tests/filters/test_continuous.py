"""Continuous time, against closed forms and SciPy's solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg

import jaxekf as jx
from jaxekf import ContinuousModel, Fault
from tests.support import STANDARD, close, first, identity, linear, slope

F, H, Q = np.array([[0, 1], [-2, -0.3]]), np.array([[1.0, 0]]), np.array([[0.1, 0.02], [0.02, 0.5]])
PRIOR = jx.Gaussian([1, 0], [[1, 0.2], [0.2, 2]])


def spring(**options):
    return linear(F, H, Q, 0.2, ContinuousModel, **options)


def van_loan(F, Q, dt):
    n = len(F)
    block = linalg.expm(dt * np.block([[-F, Q], [np.zeros((n, n)), F.T]]))
    return block[n:, n:].T, block[n:, n:].T @ block[:n, n:]


@pytest.mark.parametrize("offset", [0, 1.7e9])
@pytest.mark.parametrize("kind", [jx.EKF, jx.KalmanBucy])
def test_random_walk_at_irregular_times_in_float32(float32, offset, kind):
    model = ContinuousModel(lambda x, u, t: 0 * x, identity, 1, 1)
    for times in (offset + np.array([0, 0.1, 0.1, 2.1]), [offset + t for t in (0, 0.1, 0.1, 2.1)]):
        out = jx.run(kind(model), jx.Gaussian(0, 1), [np.nan] * 4, times=times)
        close(out.cov[:, 0, 0], [1, 1.1, 1.1, 3.1], 1e-6)


def test_traced_times_that_decrease_set_the_status():
    ekf = jx.EKF(ContinuousModel(identity, first, 1, 1), covariance="factored")
    status = jax.jit(lambda times: jx.run(ekf, PRIOR, np.ones(3), times=times).status)(
        jnp.array([0, 0.2, 0.1])
    )
    assert (status.code, status.step) == (Fault.DECREASING_TIME, 2)


@pytest.mark.parametrize(
    ("kind", "form"), [(jx.EKF, "full"), (jx.EKF, "factored"), (jx.UKF, "full")]
)
def test_sampled_filter_equals_the_exact_discretisation(kind, form):
    rng = np.random.default_rng(0)
    times, ys = np.cumsum(rng.uniform(0, 0.4, (6, 10)), 1), rng.normal(size=(6, 10, 1))
    out = jx.run(kind(spring(), jx.Fade(1.05), covariance=form), PRIOR, ys, times=times)
    x, P = PRIOR.mean, PRIOR.cov
    for k in range(9):
        P = 1.05**2 * P
        K = P @ H.T / (H @ P @ H.T + 0.2)
        x, P = x + K @ (ys[4, k] - H @ x), P - K @ H @ P
        close(out.mean[4, k], x, 1e-5)
        close(out.cov[4, k], P, 1e-5)
        A, noise = van_loan(F, Q, times[4, k + 1] - times[4, k])
        x, P = A @ x, A @ P @ A.T + 1.05**2 * noise


def test_runge_kutta_is_of_fourth_order():
    A, noise = van_loan(F, Q, 1.0)
    errors = []
    for substeps in (8, 16):
        out = jx.run(jx.EKF(spring(dt=1.0, substeps=substeps, tolerance=None)), PRIOR, [np.nan] * 2)
        errors.append(
            [
                abs(out.mean[1] - A @ PRIOR.mean).max(),
                abs(out.cov[1] - A @ PRIOR.cov @ A.T - noise).max(),
            ]
        )
    np.testing.assert_allclose(np.log2(np.divide(*errors)), 4, atol=0.3)


def test_a_stiff_model_is_reported_and_a_solver_handles_it():
    diffrax = pytest.importorskip("diffrax")
    stiff = np.array([[-1000.0, 0], [1, -1]])

    def predict(**options):
        return jx.run(
            jx.EKF(linear(stiff, H, Q, 1, ContinuousModel, dt=0.5, **options)), PRIOR, [np.nan] * 2
        )

    assert predict(substeps=8).status.code == Fault.INACCURATE_INTEGRATION
    out, A = predict(solver=diffrax.Kvaerno5()), linalg.expm(0.5 * stiff)
    steady = linalg.solve_continuous_lyapunov(stiff, -Q)
    close(out.mean[1], A @ PRIOR.mean, 1e-2)
    close(out.cov[1], steady + A @ (PRIOR.cov - steady) @ A.T, 1e-5)


def test_kalman_bucy_reaches_the_riccati_solution(form):
    out = jx.run(
        jx.KalmanBucy(spring(dt=0.02), covariance=form), PRIOR, np.zeros(1500), save=("cov", "gain")
    )
    steady = linalg.solve_continuous_are(F.T, H.T, Q, 0.2)
    close(out.cov[-1], steady, 1e-5)
    close(out.gain[-1], steady @ H.T / 0.2, 1e-5)


def test_kalman_bucy_solves_its_equations_at_second_order():
    def rates(t, z):
        x, P = z[:2], z[2:].reshape(2, 2)
        A, C = np.array([[0, 1], [-np.cos(x[0]), 0]]), np.array([[1, 0.6 * x[1]]])
        K = P @ C.T / 0.5
        slope = np.array([x[1], t - np.sin(x[0])]) + K @ [0.3 - x[0] - 0.3 * x[1] ** 2]
        return np.append(slope, A @ P + P @ A.T + Q - K @ C @ P)

    exact = integrate.solve_ivp(
        rates, (0, 0.5), np.append(PRIOR.mean, PRIOR.cov), rtol=1e-11, atol=1e-12
    ).y[:, -1]
    f, h = (
        lambda x, u, t: jnp.array([x[1], t - jnp.sin(x[0])]),
        lambda x, u, t: x[:1] + 0.3 * x[1:] ** 2,
    )
    errors = []
    for substeps in (16, 32):
        out = jx.run(
            jx.KalmanBucy(ContinuousModel(f, h, Q, 0.5, dt=0.5, substeps=substeps)),
            PRIOR,
            [0.3, 0.3],
        )
        errors.append(abs(np.append(out.mean[1], out.cov[1]) - exact).max())
    assert errors[1] < 1e-3
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


def test_kalman_bucy_stays_positive_definite_at_any_step():
    model = linear(F, H, Q, 1e-6, ContinuousModel, dt=0.5, substeps=4, tolerance=None)
    out = jx.run(jx.KalmanBucy(model), jx.Gaussian([0, 0], 1e4), np.ones(20))
    assert np.linalg.eigvalsh(out.cov).min() > 0


def test_kalman_bucy_takes_constraints_and_has_gradients():
    @jax.jit
    def last(R):
        model = ContinuousModel(lambda x, u, t: F @ x, first, Q, R, dt=0.05, substeps=4)
        return jx.run(
            jx.KalmanBucy(model, jx.Project(jx.LinearEquality([1, 1], 1)), covariance="factored"),
            PRIOR,
            np.zeros(10),
        ).mean[-1]

    close(last(1.0).sum(), 1)
    close(jax.jacfwd(last)(1.0), slope(last, 1.0), 1e-6)


def test_refusals():
    with pytest.raises(TypeError, match="cannot take Fade"):
        jx.KalmanBucy(spring(), jx.Fade(1.1))
    with pytest.raises(TypeError, match="needs a ContinuousModel"):
        jx.KalmanBucy(jx.Model(identity, identity, 1, 1))
    with pytest.raises(TypeError, match="smooth does not take KalmanBucy"):
        jx.smooth(jx.KalmanBucy(spring(dt=1)), PRIOR, [1])
    with pytest.raises(ValueError, match="two readings"):
        jx.simulate(
            ContinuousModel(identity, identity, lambda x, u, t: x**2, 1, dt=1), STANDARD, steps=2
        )


@pytest.mark.parametrize("kind", [jx.KalmanBucy, jx.EKF])
def test_error_covariance_matches_P(kind):
    model = spring(dt=0.01, substeps=4, tolerance=None)
    study = jx.monte_carlo(model, {"f": kind(model)}, PRIOR, steps=200, runs=8000)
    cov = study.replay(0)["f"].cov
    np.testing.assert_allclose(
        study["f"].rmse[50::49] ** 2, np.diagonal(cov, axis1=1, axis2=2)[50::49], rtol=0.06
    )
    assert study["f"].nees.mean() == pytest.approx(2, rel=0.03)


def growth(scheme, substeps, rate, volatility, runs):
    model = ContinuousModel.from_gains(
        lambda x, u, t: rate * x,
        identity,
        lambda x, u, t: volatility * x,
        0,
        dt=1,
        substeps=substeps,
        scheme=scheme,
    )
    return np.asarray(jx.simulate(model, STANDARD, x0=[1], steps=2, runs=runs).states[:, 1, 0])


@pytest.mark.parametrize(("scheme", "log_mean"), [("euler", -0.125), ("heun", 0)])
def test_ito_and_stratonovich_readings(scheme, log_mean):
    logs = np.log(growth(scheme, 64, 0.0, 0.5, 40_000))
    close([logs.mean() + 1, logs.std()], [log_mean + 1, 0.5], 0.01)


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("heun", 2)])
def test_weak_order_of_the_schemes(scheme, order):
    """Here a scheme is x⁺ = a x + b w, so both moments follow from a and b."""
    errors = []
    for substeps in (16, 32):
        model = ContinuousModel(
            lambda x, u, t: -x, identity, 1, 0, dt=1, substeps=substeps, scheme=scheme
        )
        ends = [
            jx.simulate(model, STANDARD, x0=[x0], steps=2, process_noise=ones).states[1, 0]
            for x0 in (0, 1)
        ]
        a = (ends[1] - ends[0]) ** (1 / substeps)
        b = ends[0] * (1 - a) / (1 - a**substeps)
        variance = b**2 * (1 - a ** (2 * substeps)) / (1 - a**2)
        errors.append([abs(a**substeps - np.exp(-1)), abs(variance - (1 - np.exp(-2)) / 2)])
    np.testing.assert_allclose(np.log2(np.divide(*errors)), order, atol=0.15)


def ones(key, shape):
    return jnp.ones(shape)
