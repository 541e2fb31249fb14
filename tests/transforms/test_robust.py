import jax
import numpy as np
import pytest
from scipy import optimize

import jaxekf as jx
from tests.support import STANDARD, close, identity, linear, slope, unit

SAVE = ("mean", "cov", "R")


@pytest.mark.parametrize(
    ("kind", "dtype"), [(jx.EKF, "float64"), (jx.UKF, "float64"), (jx.EKF, "float32")]
)
@pytest.mark.parametrize(
    ("transform", "y", "expected"),
    [
        (jx.Huber(), 10, [1.345]),
        (jx.StudentT(), 3, [1.1505903388, 0.6164698871]),
        (jx.AdaptiveNoise(), 3, [0.8837420666, 0.7054193111, 2.3946556506]),
    ],
)
def test_exact_values(kind, dtype, transform, y, expected):
    prior = jx.Gaussian(np.zeros(1, dtype), np.ones(1, dtype))
    out = jx.run(kind(unit(), transform), prior, np.array([y], dtype), save=SAVE)
    found = [out.mean.item(), out.cov.item(), out.R.item()]
    close(found[: len(expected)], expected, 1e-8 if dtype == "float64" else 2e-4)


def test_huber_minimises_its_cost_around_gaps_and_after_fading():
    H, R = np.array([[1, 0], [1, 1], [0, 2], [1, -1.0]]), np.array([1, 0.25, 4, 1])
    y = np.array([0.5, 9, -7, np.nan])

    def cost(x):
        r = np.abs(y - H @ x)[:3] / np.sqrt(R[:3])
        return x @ x / 8 + np.where(r < 1.345, r**2 / 2, 1.345 * (r - 1.345 / 2)).sum()

    ekf = jx.EKF(linear(np.eye(2), H, 0, R), jx.Fade(2), jx.Huber(), iterations=2)
    best = optimize.minimize(cost, [0, 0], tol=1e-12).x
    close(jx.run(ekf, jx.Gaussian([0, 0], 1), [y]).mean[0], best, 1e-5)


def test_the_weights_outlast_later_transforms():
    ekf = jx.EKF(unit(), jx.Huber(), jx.Fade(2), jx.Project(jx.Bounds(upper=3)))
    out = jx.run(ekf, STANDARD, [10], save=(*SAVE, "innovation_cov"))
    close([out.mean.item(), out.innovation_cov.item()], [3, 4 + 8.655 / 1.345], 1e-8)


def test_student_t_with_correlated_noise():
    R, y, factor = np.array([[1, 0.6], [0.6, 2]]), np.array([4, -3.0]), 1
    for _ in range(200):
        P = np.linalg.inv(np.eye(2) + np.linalg.inv(factor * R))
        x = P @ np.linalg.solve(factor * R, y)
        factor = (4 + np.trace(np.linalg.solve(R, np.outer(y - x, y - x) + P))) / 6
    out = jx.run(jx.EKF(unit(R=R), jx.StudentT()), jx.Gaussian([0, 0], 1), [y])
    close(out.mean[0], x, 1e-8)
    close(out.cov[0], P, 1e-8)


@pytest.mark.parametrize("transform", [jx.Huber(), jx.StudentT(), jx.AdaptiveNoise()])
def test_a_wild_outlier_and_a_gap(transform):
    out = jx.run(jx.EKF(unit(), transform), STANDARD, [np.nan, 1e100], save=SAVE)
    assert out.status.ok and out.mean[0] == 0 and 0 <= out.mean[1] < 2.7


def test_adaptive_noise_learns_each_sensor():
    truth = unit(Q=0.01, R=[9, 0.04])
    ys = jx.simulate(truth, jx.Gaussian([0, 0], 1), steps=4000).measurements
    ekf = jx.EKF(unit(Q=0.01), jx.AdaptiveNoise(memory=0.999))
    learnt = jx.run(ekf, jx.Gaussian([0, 0], 1), ys, save=("R",)).R[-1]
    np.testing.assert_allclose(learnt, [9, 0.04], rtol=0.15)


def test_gradients_and_the_smoother():
    def first(dof):
        return jx.smooth(jx.EKF(unit(), jx.StudentT(dof)), STANDARD, [0.5, 9, 1]).mean[0, 0]

    close(jax.grad(first)(4.0), slope(first, 4.0, 1e-3), 1e-4)


def test_kalman_bucy_refuses():
    with pytest.raises(TypeError, match="cannot take Huber"):
        jx.KalmanBucy(jx.ContinuousModel(identity, identity, 1, 1), jx.Huber())


@pytest.mark.parametrize(("kind", "dtype"), [(jx.UKF, "float64"), (jx.EKF, "float32")])
def test_hubers_pull_is_bounded_with_correlated_noise(kind, dtype):
    ys = np.array([[[1e3, 0]], [[1e6, 0]], [[np.nan, 1e6]], [[9.97e36, 0]]], dtype)
    prior = jx.Gaussian(np.zeros(2, dtype), np.ones(2, dtype))
    out = jx.run(kind(unit(R=[[1, 0.9], [0.9, 1]]), jx.Huber()), prior, ys)
    close(out.mean[:3, 0], [[4.12208, -3.08564]] * 2 + [[0, 1.345]], 1e-5)
    assert np.abs(out.mean[3]).max() < 4.2  # netCDF's fill value


@pytest.mark.parametrize("transform", [jx.StudentT(), jx.AdaptiveNoise()])
def test_the_other_pulls_are_bounded_too_and_a_later_gate_sees_the_outlier(transform):
    ekf = jx.EKF(unit(R=[[1, 0.9], [0.9, 1]]), transform)
    ys, prior = np.array([[[1e3, 0]], [[1e9, 0]], [[0.5, 0.4]]]), jx.Gaussian([0, 0], 1)
    assert np.abs(jx.run(ekf, prior, ys).mean).max() < 1.5
    gated = jx.run(jx.EKF(ekf.model, transform, jx.Gate(0.999)), prior, ys, save="rejected")
    assert gated.rejected[:, 0].tolist() == [True, True, False]
