"""The systems against values recomputed in plain NumPy from the papers' settings."""

import jax
import numpy as np
import pytest

import jaxekf as jx
from jaxekf import systems
from tests import oracles
from tests.support import close


def test_drug():
    met, violated = (jx.monte_carlo(systems.drug(case), runs=4000) for case in ("met", "violated"))
    medians = [stats.final_quantile(0.5, "k1") for stats in met.values()]
    np.testing.assert_allclose(medians, [0.0033, 0.0020, 0.00024], rtol=0.15)
    assert violated["plain"].final_quantile(0.5, "k1") == pytest.approx(0.4, abs=0.05)


def test_the_drug_models_worst_run_is_as_bad_in_numpy():
    def f(x, u, t):
        return np.array(
            [(1 - 0.01 * x[2]) * x[0], 0.01 * x[2] * x[0] + (1 - 0.01 * x[3]) * x[1], x[2], x[3]]
        )

    study = jx.monte_carlo(systems.drug(), "plain", runs=200)
    replay = study.replay(study["plain"].worst[0])
    ys = np.asarray(replay.measurements)
    expected = oracles.kalman(
        f,
        lambda x, u, t: x[1:2],
        1e-9 * np.eye(4),
        [[1e-5]],
        [10, 10, 0.7, 0.3],
        np.eye(4),
        ys,
        one_step=True,
    )
    close(replay["plain"].mean, expected["mean"], 1e-5)
    assert abs(replay.errors["plain"][-1]).max() > 10


def test_drug_in_float32_fails_no_run():
    double = jx.monte_carlo(systems.drug(), runs=4000)
    with jax.enable_x64(False):
        single = jx.monte_carlo(systems.drug(), runs=4000)
    for name, stats in single.items():
        assert stats.completed == 4000
        assert stats.run_quantile(0.5) == pytest.approx(double[name].run_quantile(0.5), rel=0.02)


def test_lotka_volterra():
    experiment = systems.lotka_volterra("violated")
    plain, fading = jx.monte_carlo(experiment, runs=1000).values()
    for stats, expected in ((plain, (77, 5.6)), (fading, (43, 0.15))):
        np.testing.assert_allclose(
            [stats.run_quantile(0.5, i) ** 2 for i in range(2)], expected, rtol=0.06
        )
    scalar = jx.OneStepEKF(
        experiment.filters[0].model, jx.AdaptiveFade(jx.TraceMatching(), cap=1.5)
    )
    (wrecked,) = jx.monte_carlo(experiment, scalar, runs=2000).values()
    # This reference value is met by the mean over the runs. The prey's median is 112.
    np.testing.assert_allclose((wrecked.rmse**2).mean(0), (147, 0.07), rtol=0.08)


@pytest.mark.parametrize(
    ("constraint", "expected"),
    [("D1", [23.6, 17.4, 17.4, 17.4, 17.4]), ("D2", [23.8, 21.5, 23.8, 20.7, 19.2])],
)
def test_vehicle(constraint, expected):
    # One filter at a time, which compiles faster and meets the same noise.
    vehicle = systems.vehicle(constraint)
    study = {name: jx.monte_carlo(vehicle, name, runs=20_000)[name] for name in vehicle.names}
    np.testing.assert_allclose(
        [stats.run_rmse().value for stats in study.values()], expected, atol=0.3
    )


def test_pendulum():
    plain, *projected = jx.monte_carlo(systems.pendulum(), runs=2000).values()
    assert plain.run_rmse().value == pytest.approx(0.041, abs=0.001)
    for stats in projected:
        assert stats.run_rmse().value == pytest.approx(0.028, abs=0.001)
        assert stats.largest_violation < 5e-5
        assert not stats.failed


def test_reactor():
    names = ("plain", "clipped", "projected", "truncated")
    study = {name: jx.monte_carlo(systems.reactor(), name, runs=2000)[name] for name in names}
    medians = [study[name].final_quantile(0.5) for name in ("plain", "clipped", "projected")]
    np.testing.assert_allclose(medians, [3.80, 0.78, 0.54], rtol=0.03)
    assert study["plain"].diverged.value == pytest.approx(0.9, abs=0.04)
    assert study["projected"].active.mean() > 0.5 > study["truncated"].final_quantile(0.5)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    ("case", "lost", "escaped"), [("small", 0.08, 0.08), ("noisy", 1, 1), ("far", 0.85, 0.06)]
)
def test_oscillator(case, lost, escaped, continuous):
    study = jx.monte_carlo(systems.oscillator(case, continuous=continuous), runs=1000)
    (stats,) = study.values()
    # The reference took 100 runs, so it has a standard error of up to 0.036.
    assert stats.diverged_or_escaped.value == pytest.approx(lost, abs=0.05)
    assert study.escaped.value == pytest.approx(escaped, abs=0.04)
