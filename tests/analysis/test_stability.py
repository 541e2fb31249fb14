"""The stability tools, against hand calculation and linear theory."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxekf as jx
from jaxekf.analysis.stability import theorem
from tests.support import STANDARD, close, first, identity, linear, unit

F, H, Q = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([[1.0, 0.5]]), np.diag([0.1, 0.3])
PRIOR = jx.Gaussian([0, 0], 1)


def bent(x, u, t):
    return 0.5 * x + 0.01 * x**2


def test_constants_follow_the_formulas_and_the_bound_holds_inside_the_region():
    plant, model = jx.Model(bent, identity, 1e-4, 1e-4), jx.Model(bent, identity, 1, 1)
    report = jx.stability(
        plant,
        jx.OneStepEKF(model),
        STANDARD,
        steps=60,
        runs=500,
        initial_error=0.1,
        x0=[0],
        radius=1,
    )
    c = report.constants
    np.testing.assert_allclose(
        [c["a_max"], c["c_max"], c["p_min"], c["p_max"], c["kappa_phi"]],
        [0.502, 1, 1, 1.1328, 0.01],
        rtol=1e-3,
    )
    k = c["a_max"] * c["p_max"]
    g = c["a_max"] + k
    alpha, noise = 1 - 1 / (1 + 1 / (c["p_max"] * g**2)), 1 + k**2
    epsilon = min(1, alpha / (2 * c["p_max"] * 0.01 * (2 * g + 0.01)))
    close(
        [c["alpha"], c["epsilon"], c["delta"]],
        [alpha, epsilon, alpha * epsilon**2 / (2 * c["p_max"] * noise)],
    )
    assert report.inside_region
    assert c["contraction"] <= 1 - c["alpha"]
    assert (report.mse <= report.bound).all()
    close(report.bound[-1], c["p_max"] * noise * 1e-4 / (alpha / 2), 1e-3)
    assert "evidence, not proof" in " ".join(str(report).split())


@pytest.mark.parametrize("factor", [1.1, [1.0, 1.2]], ids=["scalar", "matrix"])
def test_fading_and_projection(factor):
    model, road = linear(F, H, Q, 0.5), jx.Project(jx.LinearEquality([3, 4], 0), [1, 9], "none")
    ekf = jx.OneStepEKF(model, jx.Fade(factor), road)
    report, out = (
        jx.stability(model, ekf, PRIOR, steps=40),
        jx.run(ekf, PRIOR, np.zeros(40), save=("predicted_cov", "gain")),
    )
    c, P, closed = report.constants, np.asarray(out.predicted_cov), F - np.asarray(out.gain) @ H
    ratios = [
        linalg.eigvalsh(closed[k].T @ np.linalg.inv(P[k + 1]) @ closed[k], np.linalg.inv(P[k]))[-1]
        for k in range(39)
    ]
    close(
        [c["contraction"], c["lambda_max"], c["w_max"], c["d_max"], c["projector"]],
        [max(ratios), np.max(factor), 9, 5, 3],
    )
    assert (
        c["alpha"] == 1 - c["contraction"]
        if np.ndim(factor)
        else 1 - 1 / 1.1**2 < c["alpha"] < 1 - c["contraction"]
    )
    close(report.output_bound, 9 * report.bound)


def test_an_unobservable_unstable_system_fails_with_the_reason():
    model = linear(np.diag([0.9, 1.05]), [[1, 0]], 0.1, 1, state_names=("seen", "hidden"))
    report = jx.stability(model, jx.EKF(model), PRIOR, steps=100)
    (failure,) = report.failures
    assert failure.name == "P is bounded above"
    assert "at step 99" in failure.reason
    assert "hidden is unobservable and unstable" in failure.reason
    assert report.bound is None


def test_other_assumptions_fail_by_name():
    model = linear([[0.5, 0], [0, 0]], np.eye(2), [1, 0], 1)
    report = jx.stability(linear(F, np.eye(2), 1, 1), jx.EKF(model), PRIOR, steps=10)
    names = {
        "f and h are the plant's",
        "P is bounded below",
        "Q is bounded below",
        "A is nonsingular",
    }
    assert {failure.name for failure in report.failures} == names


def test_oscillator_is_far_inside_what_works():
    report = jx.stability(jx.systems.oscillator(), runs=20, radius=1)
    assert report.holds
    assert not report.inside_region
    # The reference, 3e-3 and 6e-11, is of one run, and depends strongly on its largest P.
    assert 1e-3 < report.constants["epsilon"] < 1e-2
    assert 6e-12 < report.constants["delta"] < 6e-10


def test_continuous_time():
    model = linear(F - np.eye(2), H, Q, 0.5, jx.ContinuousModel, dt=0.02, substeps=4)
    steady = linalg.solve_continuous_are((F - np.eye(2)).T, H.T, Q, 0.5)
    report = jx.stability(
        model, jx.KalmanBucy(model), jx.Gaussian([0, 0], steady), steps=50, runs=5
    )
    c = report.constants
    assert report.holds
    close(
        [c["p_min"], c["p_max"], c["q_min"], c["r_min"], c["kappa_phi"]],
        [*np.linalg.eigvalsh(steady), 0.1, 0.5, 0],
        1e-4,
    )


def test_map_and_limit_against_a_closed_form():
    """Nothing is learnt from these measurements, so the last error is N(initial error, scale)."""
    blind = jx.Model(identity, lambda x, u, t: 0 * x, 1, 1)
    experiment = jx.Experiment(blind, jx.EKF(blind), STANDARD, steps=2, divergence=3)
    errors, noises = np.array([0.5, 2, 4]), np.array([0.25, 1])
    result = jx.stability_map(experiment, errors=errors, noises=noises, runs=4000, confidence=0.999)
    exact = stats.norm.sf(3, errors[:, None], np.sqrt(noises)) + stats.norm.cdf(
        -3, errors[:, None], np.sqrt(noises)
    )
    assert ((result.diverged.low <= exact) & (exact <= result.diverged.high)).all()
    assert "theorem allows" in str(result)
    limit = jx.stability_limit(
        experiment, vary="initial_error", bracket=(0.1, 10), direction=[-2], runs=20_000
    )
    assert 3 - 1.645 - 0.08 < limit.value < 3 - 1.645 + 0.02
    assert limit.diverged.high <= 0.05
    with pytest.raises(ValueError, match="even at noise_scale=9"):
        jx.stability_limit(experiment, vary="noise_scale", bracket=(9, 10))


@pytest.mark.parametrize("constraint", [None, jx.LinearEquality([1, -1], 0)])
def test_bound_equals_the_kalman_covariance(constraint):
    model = linear(F, H, [0.1, 0], 0.5)
    transforms = [jx.Project(constraint, feedback="mean_and_cov")] if constraint else []
    bound = jx.cramer_rao(model, PRIOR, steps=20, runs=10, constraint=constraint)
    close(bound.cov, jx.run(jx.EKF(model, *transforms), PRIOR, np.zeros(20)).cov)
    close(bound.predicted_cov, jx.run(jx.OneStepEKF(model, *transforms), PRIOR, np.zeros(20)).cov)


def test_bound_equals_the_information_recursion_and_no_filter_beats_it():
    model = jx.Model(lambda x, u, t: 0.5 * x + jnp.sin(x), lambda x, u, t: x + 0.1 * x**3, 0.3, 0.5)
    bound, xs = (
        jx.cramer_rao(model, STANDARD, steps=10, runs=3000),
        jx.simulate(model, STANDARD, steps=10, runs=3000).states[..., 0],
    )
    A, C, J = 0.5 + np.cos(xs), 1 + 0.3 * xs**2, 1.0
    for k in range(10):
        J += (C[:, k] ** 2).mean() / 0.5
        close(bound.cov[k], [[1 / J]])
        J = 1 / 0.3 - (A[:, k].mean() / 0.3) ** 2 / (J + (A[:, k] ** 2).mean() / 0.3)
    assert (
        jx.monte_carlo(model, jx.UKF(model), STANDARD, steps=10, runs=3000)["UKF"].rmse > bound.rmse
    ).all()


def test_bound_refuses_what_it_does_not_cover():
    with pytest.raises(ValueError, match="do not depend on the state"):
        jx.cramer_rao(unit(R=lambda x, u, t: 1 + x**2), STANDARD, steps=3)
    with pytest.raises(ValueError, match="where Q is singular"):
        jx.cramer_rao(jx.Model(bent, identity, 0, 1), STANDARD, steps=3)


def test_observability_names_the_weak_directions():
    total = linear(np.eye(3), [[1, 1, 0], [0, 0, 0.01]], 0, 1, state_names=("a", "b", "c"))
    found = jx.observability(total, jx.Gaussian([0, 0, 0], 1), steps=25)
    close(found.strengths, [0, 0.05, np.sqrt(50)])
    assert not found.observable
    assert found.weak[0] in ("0.71 a - 0.71 b", "- 0.71 a + 0.71 b")
    assert found.weak[1:] == ["c"]
    assert jx.observability(jx.Model(lambda x, u, t: F @ x, first, 0, 1), PRIOR, steps=5).observable


def test_the_continuous_theorems_worked_example():
    given = {"p_min": 0.248733, "p_max": 1.07757, "c_max": 1.3, "q_min": 1, "r_min": 1}
    exact = theorem.derive_continuous(given | {"kappa_phi": 0.4, "kappa_chi": 0.15}, 1, 1, 1)
    assert exact["epsilon"] == pytest.approx(0.119403, rel=1e-5)
    assert exact["delta"] == pytest.approx(1.05096e-3, rel=3e-5)

    def model(noise):
        f, g = (lambda z, u, t: -z + 0.8 * jnp.sin(z)), (lambda z, u, t: z + 0.3 * jnp.sin(z))
        return jx.ContinuousModel(f, g, noise, noise, dt=0.05, substeps=4)

    options = {"steps": 300, "x0": [0], "runs": 64, "radius": 1, "region": (-np.pi, np.pi)}
    report = jx.stability(model(1e-3), jx.KalmanBucy(model(1)), jx.Gaussian(0.1, 0.5), **options)
    c = report.constants
    close([c["kappa_phi"], c["kappa_chi"], c["c_max"]], [0.4, 0.15, 1.3], 1e-3)
    assert c["epsilon"] > exact["epsilon"]  # P keeps to a narrower range than it might
    assert report.inside_region
    assert (report.stopped_mse <= report.mse + 1e-15).all() and (report.mse < report.bound).all()
    decay = np.exp(-c["gamma"] * 0.05 * np.arange(300) / 2)
    settled = 2 * c["p_max"] * c["kappa_noise"] * 1e-3 / c["gamma"]
    close(report.bound, c["p_max"] / c["p_min"] * 0.01 * decay + settled * (1 - decay))
    assert "until the error first exceeds ε" in str(report)


def test_the_bound_is_compared_with_the_stopped_error():
    experiment = jx.Experiment(unit(), jx.OneStepEKF(unit()), jx.Gaussian(0, 1), steps=12)
    report, (xs, ys) = (
        jx.stability(experiment, runs=200, radius=2),
        jx.simulate(experiment, runs=200),
    )
    squares = np.array(jx.run(experiment.filters[0], experiment.prior, ys).mean - xs)[..., 0] ** 2
    firsts = np.array([[*np.flatnonzero(run > 4), 12][0] for run in squares])[:, None]
    assert report.constants["epsilon"] == 2
    close(report.stopped_mse, (squares * (np.arange(12) <= firsts)).mean(0))
    close(report.left, (np.arange(12) >= firsts).mean(0))
