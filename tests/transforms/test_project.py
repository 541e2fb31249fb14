"""Projection, against Özbek's formula and SciPy's optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxekf as jx
from jaxekf import Fault
from jaxekf.transforms.constraints.truncate import truncated_moments
from tests import oracles
from tests.support import close, curved, random_cov, slope, unit

SAVE = ("mean", "cov", "active", "violation")
CORRELATED = [[1, 0.5], [0.5, 1]]


def constrain(mean, cov, *transforms, form="auto", steps=1):
    """The transforms applied to an estimate that no measurement changes."""
    ys = np.full((steps, np.shape(mean)[-1]), np.nan)
    return jx.run(
        jx.EKF(unit(Q=0), *transforms, covariance=form), jx.Gaussian(mean, cov), ys, save=SAVE
    )


@pytest.mark.parametrize(
    ("kind", "form", "weighted", "feedback"),
    [
        (jx.EKF, "full", False, "none"),
        (jx.EKF, "factored", True, "mean"),
        (jx.EKF, "full", True, "mean_and_cov"),
        (jx.EKF, "factored", False, "mean_and_cov"),
        (jx.OneStepEKF, "full", True, "none"),
        (jx.OneStepEKF, "full", False, "mean"),
        (jx.OneStepEKF, "factored", False, "mean_and_cov"),
    ],
)
def test_equality_with_fading_equals_numpy(kind, form, weighted, feedback):
    model, prior, ys, us = curved(6)
    rng, fading = np.random.default_rng(6), np.array([1.0, 1.05, 1.1])
    D, d, W = (
        rng.normal(size=(2, 3)),
        rng.normal(size=(12, 2)) / 3,
        random_cov(rng, 3) if weighted else None,
    )
    # The third row is the sum of the others.
    redundant = jx.LinearEquality(np.vstack([D, D.sum(0)]), np.column_stack([d, d.sum(1)]))
    out = jx.run(
        kind(model, jx.Fade(fading), jx.Project(redundant, W, feedback), covariance=form),
        prior,
        ys,
        us,
    )
    expected = oracles.of_curved(
        model, prior, ys, us, one_step=kind is jx.OneStepEKF, fading=fading, feedback=feedback,
        constrain=lambda x, P, k: oracles.projected(x, P, D, d[k], W),
    )  # fmt: skip
    close(out.mean, expected["mean"])
    close(out.cov, expected["cov"])


def test_d_as_a_function_of_input_and_time():
    ekf = jx.EKF(unit(), jx.Project(jx.LinearEquality([1, 1], lambda u, t: u + t)))
    out = jx.run(ekf, jx.Gaussian([0, 0], 1), np.ones((3, 2)), inputs=[10, 20, 30])
    close(out.mean.sum(1), [10, 21, 32])


def test_projecting_again_changes_nothing(form):
    project = jx.Project(jx.LinearEquality([1, 1], 1), feedback="mean_and_cov")
    out = constrain([0.2, 0.2], [1, 3], project, project, form=form, steps=3)
    close(out.mean, [[0.35, 0.65]] * 3)
    close(out.cov, [[[0.75, -0.75], [-0.75, 0.75]]] * 3)
    assert out.status.ok


def test_an_output_projection_stays_out_of_a_later_feedback():
    shown, fed = (
        jx.Project(jx.LinearEquality([1, 0], 5), feedback="none"),
        jx.Project(jx.LinearEquality([0, 1], 7)),
    )
    ekf = jx.EKF(unit(Q=0), shown, fed)
    state, info = ekf.step(ekf.init(jx.Gaussian([0, 0], 1)), [np.nan] * 2)
    close(info.mean, [5, 7])
    close(state.mean, [0, 7])


@pytest.mark.parametrize("method", [jx.Project, jx.MultipleProjection])
def test_a_bound_moves_the_correlated_state(method, form):
    out = constrain([-1, 0], CORRELATED, method(jx.Bounds([0, -np.inf])), form=form)
    close(out.mean, [[0, 0.5]])
    close(out.cov, [[[0, 0], [0, 0.75]]])
    assert out.active.tolist() == [[True]]
    assert out.violation.tolist() == [[0]]


def nearest_by_scipy(x, P, D, d):
    """The dual problem is a non-negative least squares one (Lawson and Hanson's LDP)."""
    root = np.linalg.cholesky(P)
    stacked, target = np.vstack([-(D @ root).T, D @ x - d]), np.eye(len(x) + 1)[-1]
    residual = stacked @ optimize.nnls(stacked, target, maxiter=1000)[0] - target
    return x - root @ residual[:-1] / residual[-1]


@pytest.mark.parametrize(("n", "rows"), [(2, 2), (3, 7), (4, 16)])
def test_random_polytopes(n, rows):
    rng, count = np.random.default_rng(rows), 300
    D, x = rng.normal(size=(count, rows, n)), 3 * rng.normal(size=(count, n))
    d, P = rng.uniform(0, 1, (count, rows)), np.array([random_cov(rng, n) for _ in x])
    d[::3, : rows // 2 + 1] = 0  # many rows through one vertex
    D[::5, 1] = D[::5, 0]
    out = jax.vmap(lambda x, P, D, d: constrain(x, P, jx.Project(jx.LinearInequality(D, d))))(
        x, P, D, d
    )
    assert out.status.ok.all()
    close(out.mean[:, 0], [nearest_by_scipy(*case) for case in zip(x, P, D, d, strict=True)], 1e-8)
    assert out.violation.max() < 1e-9
    assert ((np.einsum("rij,rj->ri", D, x) > d) & ~out.active[:, 0]).any(), (
        "a violated row was released"
    )


def test_equalities_bounds_and_curves_together():
    rng = np.random.default_rng(1)
    x, P = rng.normal(size=(40, 3)), random_cov(rng, 3)
    parts = [
        jx.LinearEquality([1, 1, 1], 1),
        jx.Bounds(0, [0.5, np.inf, np.inf]),
        jx.Inequality(lambda x, u, t: x @ x - 0.5),
    ]
    out, W = constrain(x, P, jx.Project(parts), form="factored"), np.linalg.inv(P)
    assert out.status.ok.all()
    assert out.mean.min() >= 0
    rules = [
        {"type": "eq", "fun": lambda z: z.sum() - 1},
        {"type": "ineq", "fun": lambda z: 0.5 - z @ z},
    ]
    for start, got in zip(x, out.mean[:, 0], strict=True):
        best = optimize.minimize(
            lambda z, x=start: (z - x) @ W @ (z - x) / 100, np.ones(3) / 3, method="SLSQP",
            bounds=[(0, 0.5), (0, None), (0, None)], constraints=rules, tol=1e-15,
        )  # fmt: skip
        close(got, best.x, 2e-4)


def on_circle(x, u, t):
    return x @ x - 1


def test_nonlinear_equality_from_near_and_far():
    rng = np.random.default_rng(2)
    x, P = (
        rng.normal(size=(200, 2)) * rng.uniform(0.5, 10, (200, 1)),
        np.array([[2, 0.3], [0.3, 1]]),
    )
    out = constrain(x, P, jx.Project(jx.Equality(on_circle)))
    assert out.status.ok.all()
    assert out.violation.max() < 1e-7
    # At the nearest point the correction is along P times the gradient.
    moved, normal = x - out.mean[:, 0], out.mean[:, 0] @ P
    across = moved[:, 0] * normal[:, 1] - moved[:, 1] * normal[:, 0]
    assert np.abs(across / np.linalg.norm(moved, axis=1)).max() < 1e-3


@pytest.mark.parametrize(
    "constraint", [jx.Equality(on_circle), jx.LinearInequality([[1, 1], [1, -1]], [0.5, 9])]
)
@pytest.mark.parametrize("method", [jx.Project, jx.MultipleProjection])
def test_gradients(method, constraint):
    @jax.jit
    def moved(a):
        transform = (
            method(constraint, tolerance=1e-12) if method is jx.Project else method(constraint)
        )
        out = constrain(jnp.array([a, 0.7]), jnp.array([1, a]), transform)
        return out.mean[0, 1] + out.cov[0, 0, 0]

    close(jax.grad(moved)(1.3), slope(moved, 1.3), 1e-6)


@pytest.mark.parametrize(
    ("transform", "cov", "fault"),
    [
        (jx.Project(jx.LinearInequality([[1, 0], [-1, 0]], [0, -1])), 1, Fault.INFEASIBLE),
        (jx.Project([jx.LinearEquality([1, 1], -1), jx.Bounds(0)]), 1, Fault.INFEASIBLE),
        (
            jx.Project([jx.LinearEquality([1, 1], 1), jx.LinearEquality([1, 1], 2)]),
            1,
            Fault.INFEASIBLE,
        ),
        (jx.Project(jx.LinearEquality([1, 0], 1)), [0, 1], Fault.INFEASIBLE),
        (jx.Project(jx.Equality(on_circle), iterations=2), 1, Fault.NOT_CONVERGED),
        (jx.Project(jx.Equality(lambda x, u, t: x @ x + 1)), 1, Fault.NOT_CONVERGED),
        (jx.MultipleProjection(jx.Bounds(upper=1)), [0, 1], Fault.INFEASIBLE),
        (jx.Truncate(jx.Bounds(upper=1)), [0, 1], Fault.INFEASIBLE),
    ],
)
def test_failures_set_the_status(transform, cov, fault):
    out = constrain([3, 4], cov, transform)
    assert out.status.code == fault
    assert np.isnan(out.mean).all()


@pytest.mark.parametrize("method", [jx.Project, jx.MultipleProjection])
def test_a_soft_row_is_a_noisy_measurement(method, form):
    P, D, variances = np.array(CORRELATED), np.array([[1.0, 1], [1, -1]]), np.array([0.5, 2])
    K = P @ D.T @ np.linalg.inv(D @ P @ D.T + np.diag(variances))
    out = constrain([1, 2], P, method(jx.LinearEquality(D, 0, variance=variances)), form=form)
    close(out.mean[0], [1, 2] - K @ D @ [1, 2])
    close(out.cov[0], P - K @ D @ P)


def test_a_soft_bound_pulls_only_when_violated():
    out = constrain([[-1.0], [1.0]], 1, jx.Project(jx.Bounds(0, variance=3)))
    close(out.mean[:, 0, 0], [-0.75, 1])
    close(out.violation[:, 0, 0], [0.75, 0])


def test_multiple_projection_never_releases():
    rows = jx.LinearInequality([[1, 0], [1, 1]], [0, 0])
    close(constrain([1, 5], 1, jx.Project(rows)).mean, [[-2, 2]])
    out = constrain([1, 5], 1, jx.MultipleProjection(rows))
    close(out.mean, [[0, 0]])
    close(out.cov, np.zeros((1, 2, 2)))


def test_multiple_projection_of_equalities_is_the_perfect_measurement():
    model, prior, ys, us = curved(7)
    rows = jx.LinearEquality([[1, 1, 0], [0, 1, -1]], [1, 0])
    methods = jx.MultipleProjection(rows), jx.Project(rows, feedback="mean_and_cov")
    close(*(jx.run(jx.UKF(model, method), prior, ys, us).mean for method in methods))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 1e-4)])
def test_truncated_moments(dtype, tolerance):
    limits = np.array(
        [(0, np.inf), (-np.inf, -2), (-1, 0.5), (-np.inf, np.inf), (6, 7), (-40, 3), (12, np.inf)]
    )
    mean, variance = jax.vmap(truncated_moments)(*limits.T.astype(dtype))
    np.testing.assert_allclose(mean, stats.truncnorm.mean(*limits.T), atol=tolerance)
    np.testing.assert_allclose(variance, stats.truncnorm.var(*limits.T), rtol=tolerance)
    far, narrow = (
        truncated_moments(*jnp.array(pair, dtype))[1] for pair in ((1e4, np.inf), (0, 1e-6))
    )
    np.testing.assert_allclose([far, narrow], [1e-8, 1e-12 / 12], rtol=1e-4)


def test_truncation_equals_rejection_sampling(form):
    samples = np.random.default_rng(0).multivariate_normal([-0.5, 0], CORRELATED, 2_000_000)
    kept = samples[(samples[:, 0] >= 0) & (samples[:, 0] <= 2)]
    out = constrain(
        [-0.5, 0], CORRELATED, jx.Truncate(jx.Bounds([0, -np.inf], [2, np.inf])), form=form
    )
    close(out.mean[0], kept.mean(0), 0.005)
    close(out.cov[0], np.cov(kept.T), 0.005)


def test_truncation_has_gradients_and_refuses_equalities():
    moved = jax.jit(lambda a: constrain(a[None], a**2, jx.Truncate(jx.Bounds(1))).cov.sum())
    close(jax.grad(moved)(0.7), slope(moved, 0.7), 1e-6)
    with pytest.raises(TypeError, match="use Project"):
        jx.Truncate(jx.LinearEquality([1], 0))
