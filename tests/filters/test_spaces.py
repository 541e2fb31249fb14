"""Filters, smoothers and studies of states that are rotations and poses."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.transform import Rotation as Reference

import jaxekf as jx
from jaxekf import spaces
from tests.support import close, identity

GYRO = jx.systems.attitude()
ROTATION, LEVEL = spaces.Rotation(), jx.Gaussian([0, 0, 0, 1], 0.04)
STILL = jx.Model(identity, identity, 0.01, 0.04, space=ROTATION, measurement_space=ROTATION)


def right_jacobian(v):
    angle, K = np.linalg.norm(v), np.cross(np.eye(3), v)
    return (
        np.eye(3) - (1 - np.cos(angle)) / angle**2 * K + (angle - np.sin(angle)) / angle**3 * K @ K
    )


def multiplicative_ekf(q, P, Q, R, ys, us):
    q, bias = Reference.from_quat(q), np.zeros(3)
    for y, u in zip(ys, us, strict=True):
        if not np.isnan(y).any():
            K = P[:, :3] @ np.linalg.inv(P[:3, :3] + R * np.eye(3))
            shift, reset = K @ (q.inv() * Reference.from_quat(y)).as_rotvec(), np.eye(6)
            q, bias, reset[:3, :3] = (
                q * Reference.from_rotvec(shift[:3]),
                bias + shift[3:],
                Reference.from_rotvec(shift[:3]).as_matrix().T,
            )
            P = reset @ (P - K @ P[:3]) @ reset.T
        yield np.append(q.as_quat(), bias), P
        turn, A = Reference.from_rotvec(u - bias), np.eye(6)
        A[:3] = np.hstack([turn.as_matrix().T, -right_jacobian(u - bias)])
        q, P = q * turn, A @ P @ A.T + Q


def test_the_gyro_filter_is_the_multiplicative_ekf_and_reaches_farrenkopfs_steady_state():
    model, rng = GYRO.plant, np.random.default_rng(0)
    us, prior = rng.normal(size=(300, 3)), jx.Gaussian(GYRO.prior.mean, [0.1] * 3 + [0.01] * 3)
    ys = np.array(jx.simulate(model, prior, steps=300, inputs=us).measurements)
    ys[::2] *= -1
    ys[5, 1] = np.nan
    out = jx.run(jx.EKF(model), prior, ys, us)
    means, covs = zip(
        *multiplicative_ekf(prior.mean[:4], prior.cov, model.Q, model.R, ys, us), strict=True
    )
    close(out.mean, means)
    close(out.cov[:3], covs[:3])
    close(out.cov[-1], covs[-1])

    at_rest = jx.run(jx.EKF(model), GYRO.prior, np.tile([0, 0, 0, 1.0], (300, 1)), 0 * us).cov[-1]
    u, v = 1e-5 / 1e-3, 1e-4 / 1e-3
    gamma = np.sqrt(1 + v**2 / 4 + u**2 / 48)
    zeta = gamma + u / 4 + np.sqrt(2 * gamma * u + v**2 + u**2 / 3) / 2
    close(at_rest[0, 0], 1e-6 * (1 - zeta**-2), 1e-6)
    close(at_rest[3, 3], 1e-6 * u * (zeta - 1 / zeta) - 1e-10 / 2, 1e-6)


@pytest.mark.parametrize(("system", "dim"), [(jx.systems.attitude, 6), (jx.systems.navigation, 15)])
def test_the_systems_are_consistent(system, dim):
    study = jx.monte_carlo(system(), runs=10_000)
    stats = study["EKF"]
    assert stats.rmse.shape[1] == dim and "δqx" in study.state_names and not stats.failed
    np.testing.assert_allclose(stats.nees, dim, rtol=0.03)


def test_a_million_steps_in_float32_keep_the_norm(float32):
    def spin(x, u, t):
        return ROTATION.plus(x, jnp.array([0.3, -0.2, 0.1]))

    model = jx.Model(spin, lambda x, u, t: x[:1], 1e-9, 1, space=ROTATION)
    out = jx.run(
        jx.EKF(model), jx.Gaussian([0, 0, 0, 1], 1), np.full(10**6, np.nan, "float32"), save="mean"
    )
    assert out.mean.dtype == "float32"
    close(np.linalg.norm(out.mean, axis=1), np.ones(10**6), 3e-7)


@pytest.mark.parametrize(
    "filter",
    [
        jx.EKF(
            STILL, jx.Gate(0.999), jx.Fade([1, 1, 1]), jx.AdaptiveFade(jx.TraceMatching([0, 0, 0]))
        ),
        jx.EKF(STILL, jx.Huber(5), iterations=3),
        jx.UKF(STILL),
        jx.OneStepEKF(STILL),
        jx.IMM([jx.EKF(STILL)] * 2, np.eye(2)),
        jx.ParticleFilter(STILL, 50_000),
    ],
    ids=lambda filter: type(filter).__name__,
)
def test_every_filter_meets_a_measurement_halfway_across_a_half_turn(filter):
    start = Reference.from_rotvec([0, 0, 3.1])
    y = -(start * Reference.from_rotvec([0, 0, 0.2])).as_quat()
    out = jx.run(filter, jx.Gaussian(start.as_quat().round(3), 0.04), [y, [np.nan] * 4])
    turned = (start.inv() * Reference.from_quat(out.mean[1])).as_rotvec()
    np.testing.assert_allclose(turned, [0, 0, 0.1], atol=4e-3)
    np.testing.assert_allclose(out.cov[1], 0.03 * np.eye(3), atol=6e-4)


def test_iterating_finds_the_most_likely_rotation():
    def h(x, u, t):
        return ROTATION.rotate(x, jnp.array([1.0, 0, 0]))

    P, y = np.array([0.5, 0.1, 0.3]), np.array([0.3, 0.8, 0.5])

    def misfits(step):
        return np.append(
            step / np.sqrt(P), (y - Reference.from_rotvec(step).apply([1, 0, 0])) / 0.1
        )

    best = optimize.least_squares(misfits, np.zeros(3), xtol=1e-14, ftol=1e-14)
    space = spaces.Rotation(carry="derivative")
    ekf = jx.EKF(jx.Model(identity, h, 0, 0.01, space=space), iterations=30)
    out, J = jx.run(ekf, jx.Gaussian([0, 0, 0, 1], P), [y]), right_jacobian(best.x)
    close(out.mean[0], Reference.from_rotvec(best.x).as_quat(), 1e-6)
    close(out.cov[0], J @ np.linalg.inv(best.jac.T @ best.jac) @ J.T, 1e-5)


def test_the_smoother_is_consistent_and_fit_finds_the_noise():
    def spin(x, u, t):
        return ROTATION.plus(x, jnp.array([1.0, 0.5, 0]))

    def model(R):
        return jx.Model(
            spin, identity, [1e-2, 1e-4, 1e-3], R, space=ROTATION, measurement_space=ROTATION
        )

    xs, ys = jx.simulate(model(0.02), LEVEL, steps=8, runs=3000)
    out = jx.smooth(jx.EKF(model(0.02)), LEVEL, ys)
    errors = (Reference.from_quat(out.mean[:, 0]).inv() * Reference.from_quat(xs[:, 0])).as_rotvec()
    close(np.cov(errors.T), out.cov[:, 0].mean(0), 0.07)
    assert out.to_xarray()["cov"].dims[-1] == "other_error"
    fitted = jx.fit(jx.EKF(model(0.05)), LEVEL, ys[:300], free="R")
    assert fitted.converged and fitted.values["R"] == pytest.approx(0.02, rel=0.05)


def test_a_pose_beats_a_vector_where_the_heading_is_far_off(tmp_path):
    study = jx.monte_carlo(jx.systems.localisation(), runs=256)
    assert study.state_names == ("x", "y", "heading", "ahead", "left")
    assert study.difference("Pose2", "vector").high < 0
    assert study["Pose2"].nees[-1] < 5 < 30 < study["vector"].nees[-1]


def test_a_study_of_rotations_is_stored_replayed_and_drawn(tmp_path):
    options = {"steps": 5, "runs": 16, "checkpoint": tmp_path / "study.npz", "initial_error": 0.1}
    replay = jx.monte_carlo(STILL, jx.EKF(STILL), LEVEL, **options).replay(3)
    close(np.linalg.norm(ROTATION.minus(replay["EKF"].predicted_mean[0], replay.states[0])), 0.1)
    assert jx.plots.error(replay, "δx2").get_ylabel() == "error in δx2"
    assert not jx.plots.estimate(replay["EKF"], "x3").collections


def test_refusals():
    ekf, y = jx.EKF(STILL), [[0, 0, 0, 1]]
    with pytest.raises(ValueError, match=r"prior.mean must be a unit quaternion .* is 1.414"):
        jx.run(ekf, jx.Gaussian([0, 0, 1, 1], 1), y)
    with pytest.raises(ValueError, match=r"expected a number, \(3,\), \(3, 3\)"):
        jx.run(ekf, jx.Gaussian([0, 0, 0, 1], [1, 1, 1, 2]), y)
    with pytest.raises(ValueError, match="has 3 components, but a point of Rotation has 4"):
        jx.run(ekf, jx.Gaussian([0, 0, 1], 1), y)
    with pytest.raises(ValueError, match="give the model a space"):
        jx.run(jx.EKF(jx.Model(identity, identity, 1, 1)), GYRO.prior, y)
    with pytest.raises(TypeError, match="Project cannot constrain a state in Rotation"):
        jx.run(jx.EKF(STILL, jx.Project(jx.Bounds(0))), LEVEL, y)
    with pytest.raises(TypeError, match="cannot integrate in Pose2"):
        jx.ContinuousModel(identity, identity, 1, 1, space=spaces.Pose2())
    for analysis in (jx.cramer_rao, jx.observability, jx.stability):
        with pytest.raises(ValueError, match="cannot honour the space"):
            analysis(GYRO)
