"""The exactly diffuse prior."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

import jaxekf as jx
from tests.laws.problems import Linear
from tests.support import (
    close,
    constant_velocity,
    data_file,
    first,
    identity,
    random_cov,
    slope,
    unit,
)

pytestmark = pytest.mark.long
UNKNOWN = jx.Gaussian(0, np.inf)


def test_the_nile():
    ekf, ys = jx.EKF(unit(1469.1, 15099.0)), pd.read_csv(data_file("nile.csv")).volume
    out = jx.smooth(ekf, UNKNOWN, ys)
    found = [out.mean[0, 0], out.cov[0, 0, 0], out.log_likelihood]
    np.testing.assert_allclose(found, [1111.668319, 4032.157942, -632.545625], atol=1e-6)
    fitted = jx.fit(jx.EKF(unit(1e3, 1e4)), UNKNOWN, ys)
    np.testing.assert_allclose([*fitted.values.values()], [1469.1, 15099], rtol=1e-3)
    assert jx.check_consistency(ekf, UNKNOWN, ys).channel_counts.sum() == 99


def problem(seed):
    """Three states, of which the last has a prior, and gaps that keep the others unknown."""
    rng = np.random.default_rng(seed)
    A, C = np.eye(3) + rng.normal(size=(3, 3)) / 3, rng.normal(size=(2, 3))
    Q, R, ys = random_cov(rng, 3), random_cov(rng, 2), rng.normal(size=(7, 2))
    ys[0], ys[1, 0], ys[2] = np.nan, np.nan, np.nan
    prior = jx.Gaussian(rng.normal(size=3), [np.inf, np.inf, 2])
    return A, C, Q, R, ys, prior


def least_squares(A, C, Q, R, ys, prior):
    steps, seen = len(ys), ~np.isnan(ys.ravel())
    moves = np.kron(np.eye(steps)[1:], np.eye(3)) - np.kron(np.eye(steps)[:-1], A)
    rows = np.vstack([np.eye(3 * steps)[2], moves, np.kron(np.eye(steps), C)[seen]])
    noises = block_diag(2, *[Q] * (steps - 1), np.kron(np.eye(steps), R)[np.ix_(seen, seen)])
    weighted = rows.T @ np.linalg.inv(noises)
    cov = np.linalg.inv(weighted @ rows)
    mean = cov @ weighted @ np.concatenate([prior.mean[2:], np.zeros(len(moves)), ys.ravel()[seen]])
    return mean.reshape(steps, 3), [cov[k : k + 3, k : k + 3] for k in range(0, 3 * steps, 3)]


@pytest.mark.parametrize("seed", range(4))
def test_smoothing_is_least_squares_without_a_prior(seed):
    A, C, Q, R, ys, prior = problem(seed)
    out = jx.smooth(jx.EKF(jx.Model(Linear(A), Linear(C), Q, R)), prior, ys)
    means, covs = least_squares(A, C, Q, R, ys, prior)
    close(out.mean, means)
    close(out.cov, covs)


def test_the_states_units_do_not_matter():
    A, C, Q, R, ys, prior = problem(0)
    units = np.array([1e-5, 1e7, 1])
    squares = np.outer(units, units)
    model = jx.Model(Linear(units[:, None] * A / units), Linear(C / units), Q * squares, R)
    out = jx.smooth(jx.EKF(model), prior, ys)
    means, covs = least_squares(A, C, Q, R, ys, prior)
    close(out.mean / units, means)
    close(out.cov / squares, covs)


def test_it_meets_statsmodels():
    ssm = pytest.importorskip("statsmodels.tsa.statespace.kalman_filter")
    from statsmodels.tsa.statespace.initialization import Initialization

    A, C, Q, R, ys, _ = problem(0)
    R = np.diag(np.diag(R))
    peer = ssm.KalmanFilter(
        2, 3, transition=A, design=C, state_cov=Q, obs_cov=R, selection=np.eye(3)
    )
    peer.bind(ys.copy())
    peer.initialize(Initialization(3, "diffuse"))
    expected = peer.filter()
    ekf, prior = jx.EKF(jx.Model(Linear(A), Linear(C), Q, R)), jx.Gaussian([0, 0, 0], np.inf)
    out = jx.run(ekf, prior, ys, save=("mean", "cov", "dof", "log_likelihood"))
    assert out.dof.tolist() == [0, 0, 0, 0, 2, 2, 2] and np.isinf(out.cov[:3, 0, 0]).all()
    close(out.mean, expected.filtered_state.T)
    close(out.cov[3:], expected.filtered_state_cov.T[3:])
    close(out.log_likelihood, expected.llf_obs[4:].sum())


def test_units_and_float32_do_not_matter_and_a_gate_passes_the_first_measurements():
    ekf = jx.EKF(jx.Model(constant_velocity, first, 0, 1e-12), jx.Gate(0.99))
    prior = jx.Gaussian(np.zeros(2, "float32"), np.full(2, np.inf, "float32"))
    out = jx.smooth(ekf, prior, 1e-6 * np.array([101, 202.1, 302.9, 404.2], "float32"))
    assert out.mean.dtype == "float32"
    close(out.mean[0], [100.99e-6, 101.04e-6], 1e-5)
    close(out.cov[0], 1e-12 * np.array([[0.7, -0.3], [-0.3, 0.2]]), 1e-5)


def test_live_steps_in_continuous_time_and_a_gradient():
    def model(Q):
        return jx.ContinuousModel(lambda x, u, t: 0 * x, identity, Q, 1.0, dt=2)

    def likelihood(Q):
        return jx.run(jx.EKF(model(Q)), UNKNOWN, [np.nan, 1e9, 1e9 + 3]).log_likelihood

    close(
        jax.grad(likelihood)(1.0),
        slope(lambda Q: -np.log(2 + 2 * Q) / 2 - 4.5 / (2 + 2 * Q), 1.0),
        1e-6,
    )
    ekf = jx.EKF(model(1.0), jx.Huber())
    state, info = ekf.step(ekf.init(UNKNOWN), 1e9)
    close([info.mean[0] - 1e9, info.cov[0, 0], state.cov[0, 0], info.dof], [0, 1, 3, 0])


def test_a_state_that_nothing_measures_stays_unknown_and_cannot_be_smoothed():
    ekf, prior = jx.EKF(jx.Model(identity, first, 1, 1)), jx.Gaussian([0, 0], np.inf)
    assert np.diagonal(jx.run(ekf, prior, [1.0, 2.0]).cov[-1]) == pytest.approx([2 / 3, np.inf])
    assert jx.smooth(ekf, prior, [1.0, 2.0]).status.code == jx.Fault.UNDETERMINED


@pytest.mark.parametrize(
    ("name", "filter"),
    [
        ("UKF", jx.UKF(unit())),
        ("ParticleFilter", jx.ParticleFilter(unit())),
        ("IMM", jx.IMM([jx.EKF(unit())], [[1]])),
        ("Project", jx.EKF(unit(), jx.Project(jx.Bounds(0)))),
        ("AdaptiveFade", jx.EKF(unit(), jx.AdaptiveFade())),
    ],
)
def test_refusals(name, filter):
    with pytest.raises(TypeError, match=f"{name} cannot take a diffuse prior"):
        jx.run(filter, UNKNOWN, [1.0])
