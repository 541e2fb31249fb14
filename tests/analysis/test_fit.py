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
