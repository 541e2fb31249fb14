import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxekf as jx
from tests.support import STANDARD, close, identity, linear, unit

KNOWN, YS = jx.Gaussian(0, 0), [1, -1, 2, -2]


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.2)], ids=["L-BFGS", "Adam"])
def test_one_variance_and_its_standard_error(optimizer):
    ekf = jx.EKF(unit(Q=0, R=100), jx.Fade(1.5))
    result = jx.fit(ekf, KNOWN, YS, free="R", optimizer=optimizer)
    assert result.converged
    close([result.filter.model.R, result.standard_errors["R"]], [2.5, 2.5 * np.sqrt(2 / 4)], 1e-3)
    assert (result.filter.model.Q, result.filter.transforms[0].factor, result.prior.cov) == (
        0,
        1.5,
        0,
    )
    assert "Converged" in str(result)


def test_float32(float32):
    result = jx.fit(jx.EKF(unit(Q=0)), jx.Gaussian(0, 0), YS, free="R")
    assert result.converged
    close(result.values["R"], 2.5, 0.03)


def test_a_mean_and_a_full_covariance_on_a_ragged_batch():
    rng = np.random.default_rng(0)
    runs = [
        rng.multivariate_normal([3, -1], [[2, -1.3], [-1.3, 1]], size)
        for size in (9, 30, 14, 5, 22)
    ]
    result = jx.fit(
        jx.EKF(unit(Q=0, R=np.eye(2))),
        jx.Gaussian([0, 0], 0),
        jx.pad(runs),
        lengths=list(map(len, runs)),
        free=("R", "prior.mean"),
    )
    pooled = np.concatenate(runs)
    cov = np.cov(pooled.T, bias=True)
    close(result.values["R"], cov, 1e-4)
    close(result.prior.mean, pooled.mean(0), 1e-4)
    close(result.standard_errors["prior.mean"], np.sqrt(np.diagonal(cov) / 80), 1e-3)
    close(
        result.standard_errors["R"],
        np.sqrt((cov**2 + np.outer(*[np.diagonal(cov)] * 2)) / 80),
        1e-3,
    )


def test_failure_to_converge_is_reported():
    ekf = jx.EKF(unit(Q=0, R=100))
    early = jx.fit(ekf, KNOWN, YS, free="R", optimizer=optax.sgd(0.01), iterations=2)
    assert not early.converged
    assert "Raise iterations" in early.message
    # One measurement shows only the sum of these two.
    ridge = jx.fit(ekf, STANDARD, [3.0], free=("R", "prior.cov"))
    assert not ridge.converged
    assert np.isnan(ridge.standard_errors["R"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": "S"}, "there is no parameter 'S'"),
        ({"free": "f"}, "f must be a float"),
        ({"free": "Q"}, "nothing in Q can move"),
        ({"free": "R", "optimizer": "adam"}, "must be an Optax optimiser"),
        ({"free": "R", "ys": [1, np.inf, 1, 1]}, "step 1: a measurement is infinite"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jx.fit(jx.EKF(unit(Q=0)), KNOWN, **{"ys": YS, **options})


def test_tuning_finds_the_true_process_noise():
    result = jx.tune(unit(Q=0.1), jx.EKF(unit(Q=3)), STANDARD, steps=50, free="Q", iterations=120)
    assert result.values["Q"] == pytest.approx(0.1, rel=0.5)
    assert result.change.high < 0
    assert result.study.seed == 1
    best = jx.monte_carlo(unit(Q=0.1), jx.EKF(unit(Q=0.1)), STANDARD, steps=50, runs=2000, seed=1)
    assert result.study["tuned"].run_rmse().value < 1.02 * best["EKF"].run_rmse().value


def test_tuning_a_fading_rule():
    jumps = jx.Model(lambda x, u, t: x + 10 * (t == 20), identity, 1e-3, 1)
    ekf = jx.EKF(unit(Q=1e-3), jx.AdaptiveFade(jx.TraceMatching(), cap=1.05))
    result = jx.tune(
        jumps,
        ekf,
        STANDARD,
        steps=50,
        free=("transforms[0].cap", "transforms[0].rule.softening"),
        iterations=60,
    )
    assert result.filter.transforms[0].cap > 1.3
    assert result.change.high < -0.2


def test_consistency_of_one_log():
    F, H, prior = [[0.9, 0.2], [0, 0.8]], [[1, 0], [1, 1]], jx.Gaussian([0, 0], 1)
    R, model = np.array([[1, 0.5], [0.5, 1]]), linear(F, H, 0.1, 1)

    def with_noise(Q, R):
        return jx.Model(model.f, model.h, Q, R)

    ys = np.array(jx.simulate(with_noise(0.1, R), prior, steps=2000).measurements)
    ys[np.random.default_rng(0).random(ys.shape) < 0.2] = np.nan
    reports = [
        jx.check_consistency(jx.EKF(with_noise(Q, scale * R)), prior, ys)
        for Q, scale in ((0.1, 1), (0.1, 0.01), (0.1, 3), (0.0, 1))
    ]
    assert [report.verdict for report in reports[:3]] == [
        "consistent",
        "overconfident",
        "underconfident",
    ]
    assert reports[3].whiteness < 1e-6


def test_whiteness_has_its_stated_false_alarm_rate():
    ekf, rng = jx.EKF(unit(Q=0)), np.random.default_rng(1)
    values = [jx.check_consistency(ekf, KNOWN, rng.normal(size=300)).whiteness for _ in range(500)]
    assert np.mean(np.less(values, 0.1)) == pytest.approx(0.1, abs=0.04)
    wave = np.sqrt(2) * np.sin(np.arange(300) / 5)
    assert jx.check_consistency(ekf, KNOWN, wave).verdict == "correlated"


def test_fit_leaves_out_the_runs_that_fail_and_names_them():
    ys = np.array([[1, -1, 2, -2], [np.inf, 1, 1, 1], [2, 1, -1, -2]])[..., None]
    with pytest.warns(UserWarning, match="run 1, step 0: a measurement is infinite"):
        result = jx.fit(jx.EKF(unit(Q=0)), jx.Gaussian(0, 0), ys, free="R")
    assert result.converged and result.left_out == (1,)
    assert "Left out 1 of 3 runs" in str(result)
    close(result.values["R"], 2.5, 1e-4)


class Cliff(eqx.Module):
    """A variance that is invalid below a run's own limit."""

    R: float

    def __call__(self, x, u, t):
        return jnp.where(u[0] < self.R, self.R, -1)


def test_fit_gains_nothing_by_failures_and_takes_back_runs_that_recover():
    ys = np.array([[0.1, -0.1], [1, -1]])[..., None]

    def fitted(start, limit, ys, iterations):
        limits = np.array([[0, 0], [limit, limit]])[..., None]
        ekf = jx.EKF(unit(Q=0, R=Cliff(start)))
        options = {"free": "R.R", "positive": "R.R", "iterations": iterations}
        return jx.fit(ekf, jx.Gaussian(0, 0), ys, limits, **options)

    held = fitted(2.0, 0.9, ys, 2)
    assert held.values["R.R"] > 0.9 and not held.left_out and not held.converged
    recovered = fitted(0.1, 0.2, ys[::-1], 15)
    assert not recovered.left_out
    close(recovered.values["R.R"], 0.505, 1e-3)


@pytest.mark.parametrize(
    "optimizer",
    [optax.polyak_sgd(0.1), optax.lookahead(optax.adam(0.2), 3, 0.5)],
    ids=["polyak", "lookahead"],
)
def test_optimisers_with_needs_of_their_own_go_downhill(optimizer):
    """Both losses are negative, or below 1, in these small units."""
    ekf, prior, ys = jx.EKF(unit(Q=0, R=1e-5)), jx.Gaussian(0, 0), np.array([1, -1, 2, -2]) / 1e3
    result = jx.fit(ekf, prior, ys, free="R", optimizer=optimizer, iterations=10)
    assert 1e-6 < result.values["R"] < 8e-6
    tuning = jx.tune(
        unit(1e-4, 1e-4),
        jx.EKF(unit(1e-4, 1e-2)),
        prior,
        steps=20,
        free="R",
        optimizer=optimizer,
        iterations=10,
        test_runs=128,
    )
    assert tuning.change.high < 0


def test_a_gate_that_shuts_out_everything_fails_the_check():
    ekf = jx.EKF(unit(Q=1e-3), jx.Gate(0.99))
    found = jx.check_consistency(ekf, STANDARD, [0] * 20 + [30] * 200)
    assert (found.verdict, found.passed, found.lock_outs) == ("locked out", False, ((0, 20, 200),))
    assert "gate has shut out the last 200 measurements" in str(found)
    assert jx.check_consistency(ekf, STANDARD, [30] * 5 + [np.nan] * 215).verdict == "overconfident"


def test_what_a_gate_cuts_off_does_not_make_a_filter_underconfident():
    ys = np.random.default_rng(0).normal(size=20_000)
    found = jx.check_consistency(jx.EKF(unit(Q=0), jx.Gate(0.95)), jx.Gaussian(0, 0), ys)
    assert found.passed and found.nis < 0.8
    assert found.rejected == (np.abs(ys) > 1.959964).sum()
