import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

import jaxekf as jx
from jaxekf import spaces
from jaxekf.core.spaces.means import cloud_mean
from jaxekf.filters.particle import ancestors
from tests.support import STANDARD, close, first, identity, linear, unit

MANY = 100_000


def test_the_growth_model_meets_quadrature():
    growth, ys = jx.systems.growth(), [3, 8, 1, 0.5, 12, 6, 0.2, 9, 15, 2]
    out = jx.run(jx.ParticleFilter(growth.plant, 4 * MANY), growth.prior, ys)
    means = [0, 8.02725, 2.06729, 0.97979, 6.54001, 10.3706, 0.3364, -11.63694, -17.2643, -6.95831]
    np.testing.assert_allclose(out.mean[:, 0], means, atol=0.25)
    assert out.log_likelihood == pytest.approx(-30.960458, abs=0.08)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_it_tends_to_the_kalman_filter(dtype):
    model = linear([[1, 0.5], [0, 0.9]], [[1, 0], [1, 1]], [0, 0.3], [[1, 0.4], [0.4, 2]])
    ys = np.array([[0.5, 1], [np.nan, 2], [np.nan, np.nan], [2, 1], [1, np.nan]], dtype)
    prior = jx.Gaussian(np.zeros(2, dtype), np.array([[1, 0.2], [0.2, 1]], dtype))
    out, exact = (jx.run(f, prior, ys) for f in (jx.ParticleFilter(model, MANY), jx.EKF(model)))
    assert out.mean.dtype == dtype
    for name in ("mean", "cov", "log_likelihood"):
        close(getattr(out, name), getattr(exact, name), 0.02)


def test_continuous_time_with_uneven_gaps():
    model, ys = jx.ContinuousModel(lambda x, u, t: -x, identity, 2, 0.5), [1, 0.5, -1]
    out, exact = (
        jx.run(f, STANDARD, ys, times=[0, 0.2, 6])
        for f in (jx.ParticleFilter(model, 20_000), jx.EKF(model))
    )
    close(out.mean, exact.mean, 0.04)
    close(out.cov, exact.cov, 0.04)


def test_angles():
    model = jx.Model(identity, identity, 0, 0.04, [0], [0])
    out = jx.run(jx.ParticleFilter(model, MANY), jx.Gaussian(3.1, 0.04), [-3.0])
    close([out.mean[0, 0], 100 * out.cov[0, 0, 0]], [0.05 - np.pi, 2], 0.01)


def test_rejection_and_a_likelihood_of_ones_own():
    def laplace(y, x, u, t):
        return -jnp.abs(y - x) - jnp.log(2)

    pf = jx.ParticleFilter(unit(), MANY, likelihood=laplace, constraint=jx.Bounds(lower=0))
    out, grid = jx.run(pf, STANDARD, [2.0]), np.arange(5e-4, 8, 1e-3)
    density = stats.halfnorm.pdf(grid) * stats.laplace.pdf(2 - grid) * 1e-3
    close(
        [out.mean[0, 0], out.log_likelihood],
        [grid @ density / density.sum(), np.log(density.sum())],
        0.01,
    )


def test_systematic_resampling_equals_a_search():
    rng = np.random.default_rng(0)
    for offset in (1e-9, 0.3, 1 - 1e-9):
        weights = rng.exponential(size=50) ** 3 * (rng.random(50) < 0.6)
        weights[[0, -1]] = 0
        teeth = (np.arange(50) + offset) / 50 * weights.sum()
        expected = np.searchsorted(weights.cumsum(), teeth)
        assert ancestors(jnp.asarray(weights / weights.sum()), offset).tolist() == expected.tolist()


def test_noise_depends_on_the_seed_and_run_alone_and_collapse_is_reported():
    pf, ys = jx.ParticleFilter(unit(), 200), np.ones((9, 4, 1))
    ys[3, 2], ys[4, 1] = 100, 1e6
    out = jx.run(pf, STANDARD, ys)
    assert out.status.code.tolist() == [0, 0, 0, *[jx.Fault.COLLAPSED] * 2, 0, 0, 0, 0]
    assert out.status.step[3:5].tolist() == [2, 1]
    assert len(np.unique(out.mean[:, 0])) == 9
    close(jx.run(pf, STANDARD, ys[:2]).mean, out.mean[:2])
    assert (jx.run(jx.ParticleFilter(unit(), 200, seed=1), STANDARD, ys).mean != out.mean).all()
    state = pf.init(STANDARD)
    for k in range(4):
        state, info = pf.step(state, 1.0)
        close(info.mean, out.mean[0, k])


def test_a_study_does_not_depend_on_chunks_and_its_noise_is_not_the_plants():
    def study(chunk):
        filters = {"PF": jx.ParticleFilter(unit(), 300), "KF": jx.EKF(unit())}
        return jx.monte_carlo(unit(), filters, STANDARD, steps=10, runs=512, chunk=chunk)

    whole, parts = study(512), study(128)
    close(parts["PF"].rmse, whole["PF"].rmse)
    assert 0 < whole.difference("PF", "KF").value < 0.02
    assert whole.replay(7)["PF"].ess.shape == (10,)


def test_refusals():
    with pytest.raises(TypeError, match="takes no transforms"):
        jx.ParticleFilter(unit(), jx.Fade(1.1))
    with pytest.raises(TypeError, match="or use EKF with Project"):
        jx.ParticleFilter(unit(), constraint=[jx.Bounds(0), jx.LinearEquality([1], 1)])
    with pytest.raises(ValueError, match="Give R some variance"):
        jx.ParticleFilter(unit(R=0))
    with pytest.raises(TypeError, match="Fit with EKF"):
        jx.fit(jx.ParticleFilter(unit()), STANDARD, [1.0])


def test_a_wide_angle_has_the_same_mean_for_every_seed():
    pf = jx.ParticleFilter(jx.Model(identity, identity, 0, 1, [0], [0]), MANY)
    out = jx.run(pf, jx.Gaussian(1, 4), np.full((6, 2, 1), np.nan))
    close(out.mean, np.ones((6, 2, 1)), 1e-6)


def test_the_mean_of_a_wide_cloud_is_scipys_in_every_space():
    rng = np.random.default_rng(0)
    weights, angles = rng.dirichlet(np.ones(400)), 1 + 1.6 * rng.normal(size=400)
    turns = Rotation.from_rotvec([1, 0, 0]) * Rotation.from_rotvec(rng.normal(size=(400, 3)))
    quaternions = turns.as_quat() * rng.choice([-1, 1], (400, 1))
    points = np.column_stack([angles, quaternions, rng.normal(size=(400, 2)), angles, angles])
    circle = spaces.Vector(1, [0])
    own = spaces.Custom(circle.plus, circle.minus, 1)
    space = spaces.Product(circle, spaces.Rotation(), spaces.Pose2(), own)
    mean, steps = jax.jit(cloud_mean)(space, points, weights)
    close(mean[np.array([0, 7])], [np.angle(weights @ np.exp(1j * angles))] * 2)
    assert (turns.mean(weights).inv() * Rotation.from_quat(mean[1:5])).magnitude() < 1e-9
    np.testing.assert_allclose((weights @ steps)[[4, 5, 7],], 0, atol=1e-6)


@pytest.mark.parametrize("Q", [[0, 0], [1e-14, 1e-14], [0, 1]])
def test_copies_of_one_particle_are_reported(Q):
    """The second state is never measured, and its noise does not reach the first."""
    pf, prior = jx.ParticleFilter(jx.Model(identity, first, Q, 1)), jx.Gaussian([0, 0], [1e6, 1])
    out = jx.run(pf, prior, np.full((100, 20, 1), 3.0))
    healthy = np.asarray(out.status.ok)
    assert (out.status.code == jx.Fault.IMPOVERISHED).sum() > 90
    assert (out.cov[healthy, -1, 0, 0] > 1e-4).all()
    assert "copies of one" in str(out.status)


def test_a_long_run_whose_noise_reaches_every_state_is_not_impoverished():
    """The third state is a known constant, and the last one dies away."""
    model = linear(block_diag([[1, 1], [0, 1]], 1, 0.1), [[1, 0, 0, 0]], [0, 0.1, 0, 0], 1)
    prior = jx.Gaussian([0, 0, 5, 0], [1, 1, 0, 1])
    ys = jx.simulate(model, prior, steps=300, runs=8).measurements
    assert jx.run(jx.ParticleFilter(model, 300), prior, ys).status.ok.all()


def test_regularising_cures_it():
    ys, prior = np.full((100, 20, 1), 3.0), jx.Gaussian(0, 1e6)
    out = jx.run(jx.ParticleFilter(unit(Q=0), regularise=True), prior, ys)
    assert out.status.ok.all()
    np.testing.assert_allclose(out.mean[:, -1], 3, atol=0.05)
    np.testing.assert_allclose(out.cov[:, -1], 0.05, rtol=0.25)
    exact = stats.multivariate_normal.logpdf(ys[0, :, 0], cov=1e6 + np.eye(20))
    assert out.log_likelihood.mean() == pytest.approx(exact, abs=0.1)


def test_a_likelihood_that_ignores_gaps_is_named():
    pf = jx.ParticleFilter(unit(), 50, likelihood=lambda y, x, u, t: -((y - x) ** 2).sum())
    status = jx.run(pf, jx.Gaussian([0, 0], 1), [[np.nan, np.nan], [1, np.nan]]).status
    assert str(status).startswith("step 1: likelihood= returned NaN") and "gap" in str(status)
