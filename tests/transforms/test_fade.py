"""Fading and gating, against the rules written out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxekf as jx
from tests.support import STANDARD, close, curved, identity, linear, slope, unit

F, H = np.array([[1, 0.1], [0, 0.9]]), np.array([[1, 0], [0.5, 1]])
Q, R = np.diag([0.01, 0.02]), np.diag([0.5, 1.0])
PRIOR = jx.Gaussian([0, 0], 1)
YS = np.random.default_rng(0).normal(size=(40, 2)) + 6 * (np.arange(40) > 20)[:, None]


def test_fixed_fading_has_a_steady_variance(form):
    ys = np.zeros(200)
    close(
        jx.run(jx.EKF(unit(Q=0), jx.Fade(1.1), covariance=form), STANDARD, ys).cov[-1],
        [[0.173554]],
        1e-5,
    )
    close(
        jx.run(jx.EKF(unit(Q=0), jx.Fade(1.0), covariance=form), STANDARD, ys).cov[:, 0, 0],
        1 / np.arange(2, 202),
    )


@pytest.mark.parametrize(("fade_noise", "variance"), [(True, 4 * (4 + 4)), (False, 4 * (4 + 1))])
def test_noise_may_be_left_alone(fade_noise, variance):
    close(
        jx.run(jx.EKF(unit(), jx.Fade(2, fade_noise=fade_noise)), STANDARD, [np.nan] * 2).cov[1],
        [[variance]],
    )


def by_hand(rule, cap):
    x, P, J, V, G, window, last = (
        np.zeros(2),
        np.eye(2),
        np.zeros((2, 2)),
        np.zeros((2, 2)),
        0,
        [],
        1,
    )
    factors, means = [], []
    for k, y in enumerate(YS):
        e, noise = y - H @ x, Q
        if rule in ("strong", "xia"):
            if rule == "strong":
                V = np.outer(e, e) if k == 0 else (0.95 * V + np.outer(e, e)) / 1.95
            else:
                V, G = V / last + np.outer(e, e), G / last + 1
            excess = np.trace(
                (V if rule == "strong" else V / G)
                - H @ Q @ H.T
                - (1.5 if rule == "strong" else 1) * R
            )
            last = np.clip(excess / np.trace(H @ J @ H.T), 1, cap**2) if k else 1
            factor, P = np.full(2, last**0.5), last * J + Q if k else P
        else:
            if rule == "trace":
                V, a = 0.9 * V + 0.1 * np.outer(e, e), np.array([1.0, 2.0])
                W = np.diag(np.sqrt(a))
                squares = a * np.trace(V - 2 * R) / np.trace(H @ W @ P @ W @ H.T)
            else:
                window = [*window, e @ np.linalg.solve(H @ P @ H.T + R, e)][-3:]
                fires = sum(window) > stats.chi2.ppf(0.99, 2 * len(window))
                squares = np.full(2, sum(window) / (2 * len(window)) if fires else 1)
            factor = np.sqrt(np.clip(squares, 1, cap**2))
            P, noise = np.outer(factor, factor) * P, np.outer(factor, factor) * Q
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
        x, P = x + K @ e, P - K @ H @ P
        factors.append(factor)
        means.append(x)
        x, J = F @ x, F @ P @ F.T
        P = J + noise
    return np.array(factors), np.array(means)


RULES = {
    "trace": jx.TraceMatching([1, 2], softening=2),
    "strong": jx.StrongTracking(softening=1.5),
    "xia": jx.Xia(),
    "triggered": jx.ChiSquareTriggered(window=3, probability=0.99),
}


@pytest.mark.parametrize("name", RULES)
def test_rules_equal_their_formulas(name, form):
    ekf = jx.EKF(linear(F, H, Q, R), jx.AdaptiveFade(RULES[name], cap=2.5), covariance=form)
    out, (factors, means) = jx.run(ekf, PRIOR, YS, save=("mean", "fading")), by_hand(name, 2.5)
    assert (factors.min(), factors.max()) == (1, 2.5)
    close(out.fading, factors)
    close(out.mean, means)


@pytest.mark.parametrize("name", RULES)
def test_rules_cope_with_gaps_and_gates(name):
    """A sensor that never reports is as good as absent, and a rejected outlier as a gap."""
    fade, calm = jx.AdaptiveFade(RULES[name], cap=2), 1.5 * YS[:20]
    gaps, outliers = calm.copy(), calm.copy()
    gaps[:, 1] = outliers[:, 1] = gaps[7] = np.nan
    outliers[7, 0] = 1e4
    alone = jx.run(
        jx.OneStepEKF(linear(F, H[:1], Q, 0.5), fade), PRIOR, gaps[:, :1], save=("mean", "fading")
    )
    both = jx.run(
        jx.OneStepEKF(linear(F, H, Q, R), jx.Gate(1 - 1e-12), fade),
        PRIOR,
        outliers,
        save=("mean", "fading"),
    )
    close(both.mean, alone.mean)
    close(both.fading, alone.fading)
    assert (alone.fading[7] == 1).all()


def test_strong_tracking_fires_often_on_a_correct_model():
    ys = jx.simulate(unit(), STANDARD, steps=400, runs=200).measurements
    out = jx.run(
        jx.EKF(unit(), jx.AdaptiveFade(jx.StrongTracking(), cap=100)), STANDARD, ys, save="fading"
    )
    assert (out.fading > 1).mean() == pytest.approx(0.37, abs=0.04)


def test_default_rule_is_cheap_when_right_and_quick_after_a_jump():
    model = unit(Q=1e-3)
    filters = {"plain": jx.EKF(model), "fading": jx.EKF(model, jx.AdaptiveFade())}
    jumps = jx.Model(lambda x, u, t: x + 10 * (t == 100), identity, 1e-3, 1)
    ratios = []
    for plant in (model, jumps):
        study = jx.monte_carlo(plant, filters, STANDARD, steps=200, runs=1000)
        ratios.append(study["fading"].run_rmse().value / study["plain"].run_rmse().value)
    assert ratios[0] < 1.05
    assert ratios[1] < 0.5


def test_own_rule_and_own_transform():
    class WhenSurprised(jx.FadingRule):
        def __call__(self, state, evidence):
            return state, jnp.where(evidence.nis > 4, 9.0, 0.5)

    class Count(jx.Transform):
        def init(self, sizes):
            return jnp.zeros(sizes.m, sizes.dtype)

        def before_update(self, state, step):
            state = state + step.observed
            return state, step.record("seen", state)

    ekf = jx.UKF(unit(), jx.AdaptiveFade(WhenSurprised(), cap=3), Count())
    out = jx.run(ekf, STANDARD, [0, np.nan, 50], save=("fading", "seen"))
    close(out.fading[:, 0], [1, 1, 3])
    close(out.seen[:, 0], [1, 1, 2])


def test_gradient_through_adaptive_fading_and_a_gate():
    model, prior, ys, us = curved(8)

    @jax.jit
    def likelihood(softening):
        ekf = jx.EKF(
            model, jx.Gate(0.9999), jx.AdaptiveFade(jx.TraceMatching(softening=softening), cap=9)
        )
        return jx.run(ekf, prior, 2 * ys, us).log_likelihood

    assert abs(slope(likelihood, 0.5)) > 1e-3
    close(jax.grad(likelihood)(0.5), slope(likelihood, 0.5), 1e-6)


@pytest.mark.parametrize("kind", [jx.EKF, jx.UKF])
def test_gate(kind, form):
    out = jx.run(
        kind(unit(), jx.Gate(0.95), covariance=form),
        STANDARD,
        [[[2]], [[4]]],
        save=("mean", "cov", "rejected", "log_likelihood"),
    )
    assert out.rejected.tolist() == [[False], [True]]
    close([out.mean.ravel(), out.cov.ravel()], [[1, 0], [0.5, 1]])
    assert out.log_likelihood[1] == 0


def test_gate_counts_only_what_was_observed():
    ys = [[[3, np.nan]], [[3, 0]], [[np.nan, np.nan]]]  # NIS 4.5 lies between the two quantiles
    out = jx.run(jx.EKF(unit(), jx.Gate(0.95)), PRIOR, ys, save="rejected")
    assert out.rejected[:, 0].tolist() == [True, False, False]
