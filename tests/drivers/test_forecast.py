"""Forecasts, and the stationary prior."""

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import jaxekf as jx
from tests.support import STANDARD, close, curved, data_file, identity, linear, slope, unit

pytestmark = pytest.mark.long

WALK = jx.EKF(jx.ContinuousModel(lambda x, u, t: 0 * x, identity, 1, 4))


def test_the_nile_ahead():
    flow = pd.read_csv(data_file("nile.csv")).iloc[:, -1].to_numpy(float)
    ekf = jx.EKF(unit(1469.1, 15099))
    ahead = jx.forecast(
        ekf, jx.run(ekf, jx.Gaussian(0, np.inf), flow, save="final").final, steps=10
    )
    close(ahead.measurement_mean[:, 0], [798.370293] * 10)
    close(ahead.measurement_cov.ravel()[::9], [20600.257942, 33822.157942])


def test_a_forecast_is_a_run_whose_measurements_end():
    model, prior, ys, us = curved()
    ekf, ys[7:] = jx.EKF(model, jx.Fade(1.05)), np.nan
    save = ("mean", "cov", "predicted_measurement", "innovation", "innovation_cov")
    out = jx.run(ekf, prior, ys, us, save=save)
    close((out.predicted_measurement + out.innovation)[:7], ys[:7])
    belief = jx.Gaussian(out.mean[6], out.cov[6])
    ahead = jx.forecast(ekf, belief, 5, inputs=us[6:], t=6)
    close(ahead.cov, out.cov[7:])
    close(ahead.measurement_mean, out.predicted_measurement[7:])
    close(ahead.measurement_cov, out.innovation_cov[7:])
    assert [*ahead.to_pandas().index] == [7, 8, 9, 10, 11]
    with pytest.raises(ValueError, match="which is 6, since h or R reads the input"):
        jx.forecast(ekf, belief, 5, inputs=us[7:])


def test_inputs_batches_and_gradients():
    def pushed(Q):
        return jx.EKF(jx.Model(lambda x, u, t: x + u, identity, Q, 1))

    ahead = jx.forecast(pushed(1.0), jx.Gaussian([[0], [10]], 1), 3, inputs=[1, 2, 3])
    close(ahead.mean[..., 0], [[1, 3, 6], [11, 13, 16]])
    close(
        jax.grad(lambda Q: jx.forecast(pushed(Q), STANDARD, 3, inputs=[1, 2, 3]).cov[2, 0, 0])(1.0),
        3,
    )


def test_times_and_the_plot():
    now = pd.Timestamp("2025-01-01", tz="Europe/Paris")
    dates = now + pd.to_timedelta([2, 5], "s")
    ahead = jx.forecast(WALK, STANDARD, times=dates, t=now)
    close(ahead.cov.ravel(), [3, 6])
    assert ahead.to_xarray()["measurement_mean"].dims == ("time", "measurement")
    jx.plots.forecast(ahead, state=0, past=pd.Series([1.0], [now]))
    ax = jx.plots.forecast(jx.forecast(WALK, STANDARD, times=[12, 15], t=10), past=[1, 2])
    close(ax.collections[0].get_paths()[0].vertices[:, 1].max(), 1.959964 * 10**0.5, 1e-6)
    close(ax.lines[0].get_xdata(), [6, 9])
    plt.close("all")
    for keywords, message in [
        ({"times": dates}, "clocks do not mix"),
        ({"times": [1], "t": 2}, "before the belief's own time"),
        ({"steps": 2}, "needs times="),
        ({}, "either steps= or times="),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jx.forecast(WALK, STANDARD, **keywords)


@pytest.mark.parametrize("seed", range(2))
def test_the_stationary_covariance_meets_scipy(seed):
    rng, units = np.random.default_rng(seed), np.array([1e-4, 1, 1e5])
    A, G = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    poles, Q, scale = np.linalg.eigvals(A), G @ G.T, np.outer(units, units)
    slow, damped = 0.9999 * A / abs(poles).max(), A - (poles.real.max() + 0.01) * np.eye(3)
    for kind, F, expected in [
        (jx.Model, slow, linalg.solve_discrete_lyapunov(slow, Q)),
        (jx.ContinuousModel, damped, linalg.solve_continuous_lyapunov(damped, -Q)),
    ]:
        model = linear(units[:, None] * F / units, np.eye(3), Q * scale, 1, kind)
        close(jx.Stationary(np.zeros(3)).of(model).cov / scale, expected, 1e-8)


class Decay(eqx.Module):
    rate: float

    def __call__(self, x, u, t):
        return self.rate * x


def test_fit_keeps_the_stationary_prior_tied():
    ys = np.array([3.0, 2.2, 0.9, 1.4, -0.3, 0.5, -1.1, -0.2, 0.8, 1.3])
    lags = linalg.toeplitz(range(len(ys)))

    def exact(rate, Q):
        return stats.multivariate_normal.logpdf(
            ys, cov=Q / (1 - rate**2) * rate**lags + 0.1 * (lags == 0)
        )

    def ekf(rate):
        return jx.EKF(jx.Model(Decay(rate), identity, 1.0, 0.1))

    def likelihood(rate):
        return jx.run(ekf(rate), jx.Stationary(0), ys).log_likelihood

    close(likelihood(0.5), exact(0.5, 1))
    close(jax.grad(likelihood)(0.5), slope(lambda rate: exact(rate, 1), 0.5), 1e-6)
    close(ekf(0.5).init(jx.Stationary(0)).cov, [[4 / 3]])
    best = optimize.minimize(lambda v: -exact(*v), [0.5, 1], bounds=[(0, 0.99), (0.1, 9)]).x
    values = jx.fit(ekf(0.5), jx.Stationary(0), ys, free=("f.rate", "Q")).values
    close([values["f.rate"], values["Q"]], best, 1e-3)


def test_what_has_no_stationary_prior_is_refused():
    turning = linear([[0.6, -0.8], [0.8, 0.6]], np.eye(2), 1, 1)
    for model, n in [(unit(), 1), (turning, 2), (linear([[2]], [[1]], 1, 1), 1), (WALK.model, 1)]:
        with pytest.raises(ValueError, match="needs a stable model"):
            jx.run(jx.EKF(model), jx.Stationary(np.zeros(n)), np.ones((1, n)), times=[0])
    with pytest.raises(TypeError, match="follows one model, but this IMM has 2"):
        jx.run(jx.IMM([jx.EKF(unit(Q)) for Q in (1, 2)], np.eye(2)), jx.Stationary(0), [1])


def test_an_autoregression_meets_statsmodels():
    statsmodels = pytest.importorskip("statsmodels.tsa.statespace.sarimax")
    ys = np.random.default_rng(0).normal(size=40).cumsum() / 3
    peer = statsmodels.SARIMAX(ys, order=(2, 0, 0), measurement_error=True).filter(
        [1.1, -0.3, 0.2, 0.5]
    )
    ekf = jx.EKF(linear([[1.1, -0.3], [1, 0]], [[1, 0]], [0.5, 0], 0.2))
    out = jx.run(ekf, jx.Stationary([0, 0]), ys, save=("final", "log_likelihood"))
    ahead, expected = jx.forecast(ekf, out.final, 6), peer.get_forecast(6)
    close(out.log_likelihood, peer.llf, 1e-7)
    close(ahead.measurement_mean[:, 0], expected.predicted_mean, 1e-7)
    close(ahead.measurement_cov[:, 0, 0], expected.var_pred_mean, 1e-7)
