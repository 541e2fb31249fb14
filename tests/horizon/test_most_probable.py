import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.transform import Rotation

import jaxekf as jx
from jaxekf import spaces
from tests.horizon.problems import POSITIVE, REACTOR_LOG, Drawn
from tests.support import STANDARD, close, constant_velocity, first, identity, slope, unit

pytestmark = pytest.mark.long
SAVE = ("mean", "cov", "cost", "active", "violation", "iterations", "final")


def walk(ys, constraint=POSITIVE, prior=STANDARD, Q=1.0, R=1.0, **options):
    return jx.most_probable(unit(Q, R), prior, ys, save=SAVE, constraint=constraint, **options)


def test_the_bounded_walk():
    out = walk([-2.0, 1, -3, 2])
    close(out.mean[:, 0], [0, 1 / 3, 0, 1])
    close(out.cov[:, 0, 0], [0, 1 / 3, 0, 1 / 2])
    close(out.final.mean, [1])
    assert out.active[:, 0].tolist() == [True, False, True, False]
    assert out.mean.min() >= 0 and not out.violation.any()


@pytest.mark.parametrize(
    ("ys", "options", "path"),
    [
        ([0, 0, 0, 0], {}, [0, 0, 0, 0]),
        ([-1, 0, 0, 0], {}, [0, 0, 0, 0]),  # rows that only just bind
        ([-2, 1, -3, 2], {"Q": 0.0}, [0, 0, 0, 0]),  # four rows that say the same
        ([-2, 1, -3, 2], {"prior": jx.Gaussian(0, 0)}, [0, 1 / 3, 0, 1]),  # no interior
        ([-2, 1, -3, 2], {"prior": jx.Gaussian(-50, 1e20)}, [0, 1 / 3, 0, 1]),
        ([-2e6, 1, -3e6, 2], {}, [0, 1 / 3, 0, 1]),
        ([-2, 1, -3, 2], {"constraint": jx.Bounds(0, 1e300)}, [0, 1 / 3, 0, 1]),
        ([-2, 1, -3, 2], {"constraint": jx.Bounds(0, 1e-9)}, [0, 0, 0, 0]),
        ([-2, 1, -3, 2], {"constraint": jx.Bounds(1, 1)}, [1, 1, 1, 1]),
        ([np.nan] * 4, {"prior": jx.Gaussian(-1, 1)}, [0, 0, 0, 0]),
        ([2, np.nan, 0, 4], {"R": 0.0}, [2, 1, 0, 4]),
    ],
)
def test_awkward_walks(ys, options, path):
    out = walk(np.array(ys, float), **options)
    assert out.status.ok, out.status
    np.testing.assert_allclose(out.mean[:, 0], path, atol=1e-6)


@pytest.mark.parametrize("unit_size", [1e-9, 1e9])
def test_units_do_not_matter(unit_size):
    v = unit_size**2
    out = walk(unit_size * np.array([-2.0, 1, -3, 2]), prior=jx.Gaussian(0, v), Q=v, R=v)
    close(out.mean[:, 0] / unit_size, [0, 1 / 3, 0, 1])


def test_faults_set_the_status():
    ys = np.array([1.0, 1, -3, 2])
    out = walk(ys, R=0.0)
    assert (out.status.code, out.status.step) == (jx.Fault.INFEASIBLE, 2)
    assert np.isnan(out.mean).all()
    assert walk(ys, prior=jx.Gaussian(-1, 0)).status.code == jx.Fault.INFEASIBLE
    assert walk(np.array([1, np.inf, 0, 0])).status.code == jx.Fault.INFINITE_MEASUREMENT
    assert walk(ys, iterations=3).status.code == jx.Fault.NOT_CONVERGED


def test_bad_arguments_are_named():
    for options, message in [
        ({"save": "gain"}, "cannot save"),
        ({"iterations": 0}, "iterations"),
        ({"tolerance": 0}, "tolerance"),
        ({"constraint": jx.Project(POSITIVE)}, "constraint must be"),
        ({"constraint": jx.LinearEquality([1], np.ones((2, 1)))}, "rows for 2 steps"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jx.most_probable(unit(), STANDARD, [1.0, 2, 3], **options)
    with pytest.raises(TypeError, match="model must be"):
        jx.most_probable(jx.EKF(unit()), STANDARD, [1.0])
    with pytest.raises(TypeError, match="diffuse"):
        jx.most_probable(unit(), jx.Gaussian(0, np.inf), [1.0])


def test_a_padded_batch_equals_its_runs():
    ys = np.array([[-2, 1, -3, 2], [-2, 1, np.nan, np.nan], [1, np.inf, 0, 0]])[..., None]
    out = walk(ys, lengths=[4, 2, 4])
    close(out.mean[:2, :, 0], [[0, 1 / 3, 0, 1], [0, 0.5, np.nan, np.nan]])
    close(out.final.mean[:, 0], [1, 0.5, np.nan])


def test_the_bound_chooses_the_reactors_right_minimum():
    reactor = jx.systems.reactor()
    out = jx.most_probable(reactor.plant, reactor.prior, REACTOR_LOG, constraint=POSITIVE)
    close(out.mean[np.array([0, -1])], [[3.286266, 0.737026], [2.153790, 1.303256]], 2e-7)
    assert out.cost.sum() == pytest.approx(0.735852, abs=1e-6)
    out = jx.most_probable(reactor.plant, reactor.prior, REACTOR_LOG)
    close(out.mean[0], [-2.151979, 6.111202], 2e-7)
    assert out.cost.sum() == pytest.approx(0.704896, abs=1e-6)


def test_a_linear_path_is_the_smoothers():
    for seed in range(3):
        drawn = Drawn.of(seed)
        out, smoothed = (
            jx.most_probable(drawn.model, *drawn.data),
            jx.smooth(jx.EKF(drawn.model), *drawn.data),
        )
        for name in ("mean", "cov", "log_likelihood"):
            close(getattr(out, name), getattr(smoothed, name))


def _in_ball(x, u, t):
    return x @ x - 1.5


@pytest.mark.parametrize("bend", [0.0, 0.15])
def test_random_problems_equal_scipys(bend):
    """With an equality, a box, a soft and a curved inequality, all at once."""
    for seed in range(4):
        drawn, (D, E) = Drawn.of(seed, bend), np.random.default_rng(seed).normal(size=(2, 3))
        constraint = [
            jx.Bounds(-0.8, 1.0),
            jx.Inequality(_in_ball),
            jx.LinearEquality(E, 0.1),
            jx.LinearInequality(D, 0.0, variance=0.1),
        ]
        out = jx.most_probable(drawn.model, *drawn.data, constraint=constraint)
        path, cost = drawn.by_scipy(
            lambda xs: np.c_[xs + 0.8, 1 - xs, 1.5 - (xs * xs).sum(1)],
            lambda xs, E=E: xs @ E - 0.1,
            lambda xs, D=D: (np.maximum(xs @ D, 0) ** 2).sum() / 0.2,
        )
        assert out.status.ok, out.status
        close(out.mean, path, 1e-5)
        assert out.cost.sum() == pytest.approx(cost, rel=1e-8)
        np.testing.assert_array_equal(out.active[:, :3], np.abs(np.abs(path - 0.1) - 0.9) < 1e-6)


def test_damping_finds_minima_of_the_growth_model():
    """Undamped steps circle there. The oracle is the cost's own gradient."""
    growth = jx.systems.growth()
    model, times = growth.plant, np.arange(30)
    _, ys = jx.simulate(growth.replace(filters=jx.EKF(model), steps=30), runs=20)
    out = jx.most_probable(model, growth.prior, ys)

    def cost(xs, ys):
        moved, seen = (jax.vmap(g, (0, None, 0))(xs, None, times) for g in (model.f, model.h))
        return (
            xs[0, 0] ** 2 / 5 + ((xs[1:] - moved[:-1]) ** 2).sum() / 10 + ((ys - seen) ** 2).sum()
        )

    assert np.abs(jax.vmap(jax.grad(cost))(out.mean, ys)).max() < 1e-4


def test_a_long_path_meets_the_conditions_for_a_minimum():
    ys = np.sin(np.arange(20_000) / 30) + np.random.default_rng(0).normal(size=20_000)
    out = walk(ys, Q=0.01)
    x, active = np.asarray(out.mean[:, 0]), np.asarray(out.active[:, 0])
    pulls = np.r_[x[0], np.diff(x) / 0.01, 0]
    gradient = pulls[:-1] - pulls[1:] + x - ys
    assert active.sum() > 1000 and out.iterations[0] < 50
    assert np.abs(gradient[~active]).max() < 1e-5 and gradient.min() > -1e-5
    assert 0 <= x.min() <= x[active].max() < 1e-7


def test_continuous_sensors_and_angles_equal_the_smoother():
    sensors = {
        "bearing": jx.Sensor(first, 0.1, angles=[0]),
        "rate": jx.Sensor(lambda x, u, t: x[1:], lambda x, u, t: u[0]),
    }
    model = jx.ContinuousModel(
        lambda x, u, t: jnp.array([x[1], -0.1 * x[1]]), sensors, [0, 0.3], state_angles=[0]
    )
    ys = np.array([[2.9, 1], [-3.1, np.nan], [np.nan, 1.2], [-2, 0.9]])
    data = (
        jx.Gaussian([3, 1], 1),
        ys,
        np.array([[0.2], [np.nan], [0.1], [0.3]]),
        [0, 0.3, 0.3, 1.4],
    )
    out, smoothed = jx.most_probable(model, *data), jx.smooth(jx.EKF(model), *data)
    close(out.mean, smoothed.mean)
    close(out.cov, smoothed.cov)


def test_rotations_equal_scipys_least_squares():
    space, rng = spaces.Rotation(), np.random.default_rng(0)
    P, Q, R = np.array([[1, 0.3, 0.1], [0.02, 0.1, 0.05], [0.1, 0.02, 0.3]])
    turn, fixes = np.array([0.3, 0, 0.2]), Rotation.from_rotvec(0.5 * rng.normal(size=(4, 3)))
    model = jx.Model(
        lambda x, u, t: space.plus(x, turn), identity, Q, R, space=space, measurement_space=space
    )
    out = jx.most_probable(model, jx.Gaussian([0, 0, 0, 1], P), fixes.as_quat())

    def residuals(z):
        xs = Rotation.from_rotvec(z.reshape(-1, 3))
        defects = ((xs[:-1] * Rotation.from_rotvec(turn)).inv() * xs[1:]).as_rotvec()
        misses = (xs.inv() * fixes).as_rotvec()
        return np.r_[z[:3] / P**0.5, (defects / Q**0.5).ravel(), (misses / R**0.5).ravel()]

    best = optimize.least_squares(residuals, np.zeros(12), "3-point", ftol=1e-15, gtol=1e-12)
    close(Rotation.from_quat(np.array(out.mean)).as_rotvec().ravel(), best.x, 1e-6)


def test_the_gradient_equals_differences():
    def total(R):
        model = jx.Model(constant_velocity, lambda x, u, t: jnp.sinh(x[:1]), [0, 0.5], R)
        ys, prior = np.array([-1, 0.5, 2, 1.5]), jx.Gaussian([0, 0], 1)
        out = jx.most_probable(model, prior, ys, constraint=jx.Bounds([0, -np.inf]))
        return out.mean.sum() + out.cov.sum()

    assert jax.grad(total)(0.7) == pytest.approx(float(slope(total, 0.7, 1e-3)), rel=1e-4)


@pytest.mark.filterwarnings("ignore:float64 input")
def test_float32(float32):
    reactor = jx.systems.reactor()
    out = jx.most_probable(reactor.plant, reactor.prior, REACTOR_LOG, constraint=POSITIVE)
    assert out.mean.dtype == np.float32
    close(out.mean[0], [3.286266, 0.737026], 1e-3)
