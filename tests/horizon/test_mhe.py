import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from tests.horizon.problems import POSITIVE, REACTOR_LOG, Drawn
from tests.support import STANDARD, close, identity, slope, unit

pytestmark = pytest.mark.long


def test_the_bounded_walk():
    mhe = jx.MHE(unit(), 4, constraint=POSITIVE)
    out = jx.run(mhe, STANDARD, [-2.0, 1, -3, 2], save=("mean", "active"))
    close(out.mean[:, 0], [0, 0.5, 0, 1])
    assert out.active[:, 0].tolist() == [True, False, True, False]


@pytest.mark.parametrize("horizon", [1, 3, 20])
def test_a_linear_horizon_is_the_kalman_filter(horizon):
    save = ("mean", "cov", "log_likelihood", "nis")
    for seed in range(3):
        drawn = Drawn.of(seed)
        filters = (jx.MHE(drawn.model, horizon), jx.EKF(drawn.model))
        out, expected = (jx.run(filter, *drawn.data, save=save) for filter in filters)
        for name in save:
            close(getattr(out, name), getattr(expected, name))


def test_a_horizon_of_one_is_the_projection():
    ys = np.random.default_rng(0).normal(size=30)
    filters = (jx.MHE(unit(), 1, constraint=POSITIVE), jx.EKF(unit(), jx.Project(POSITIVE)))
    out, expected = (jx.run(filter, STANDARD, ys) for filter in filters)
    close(out.mean, expected.mean, 1e-8)
    close(out.cov, expected.cov, 1e-8)


def test_an_equality_is_a_perfect_measurement():
    """Also where Q keeps to it already, so that every row after the first says nothing new."""
    road, Q = jx.LinearEquality([1, -(3**0.5)], 0), np.outer([3**0.5, 1], [3**0.5, 1])
    ys, prior = np.random.default_rng(0).normal(size=(30, 2)), jx.Gaussian([1, 2], 1)
    for model in (unit(Q + np.eye(2)), unit(Q)):
        out = jx.run(jx.MHE(model, 4, constraint=road), prior, ys)
        expected = jx.run(jx.EKF(model, jx.Project(road, feedback="mean_and_cov")), prior, ys)
        close(out.mean, expected.mean, 1e-7)
        close(out.cov, expected.cov, 1e-7)


def test_the_reactor_in_a_study():
    reactor = jx.systems.reactor()
    mhe = jx.MHE(reactor.plant, 10, constraint=POSITIVE)
    close(jx.run(mhe, reactor.prior, REACTOR_LOG).mean[-1], [2.153790, 1.303256], 3e-7)
    experiment = reactor.replace(filters={"MHE": mhe})
    assert jx.explain(experiment, runs=200).backend == "machine code"
    statistics = jx.monte_carlo(experiment, runs=200)["MHE"]
    assert statistics.failed == 0 and statistics.final_quantile(1.0) < 0.06


def _pushed(x, u, t):
    return x + u + 0.1 * t


def _read(x, u, t):
    return x * (1 + u * u)


def test_live_steps_equal_run():
    """Although `init` gets no input, and the times are whole numbers now and then."""
    mhe = jx.MHE(jx.Model(_pushed, _read, 1, 1), 3, constraint=POSITIVE)
    ys, us, times = [-2.0, 1, np.nan, -3, 2], [0.1, -0.4, 0.2, 0.3, 0.0], [0, 0.5, 1, 2, 2.5]
    expected, state = jx.run(mhe, STANDARD, ys, us, times), mhe.init(STANDARD)
    for k in range(5):
        state, info = mhe.step(state, ys[k], us[k], times[k])
        np.testing.assert_allclose(info.mean, expected.mean[k], atol=1e-9)


def test_a_table_of_limits_and_a_fault():
    limits = np.array([[9.0], [-1], [9], [9]])
    mhe = jx.MHE(unit(), 2, constraint=[jx.LinearInequality([1], limits), POSITIVE])
    out = jx.run(mhe, STANDARD, [2.0, 1, 1, 1])
    assert (out.status.code, out.status.step) == (jx.Fault.INFEASIBLE, 1)
    close(out.mean[:, 0], [1, np.nan, np.nan, np.nan])
    with pytest.raises(ValueError, match="rows for 4 steps"):
        jx.run(mhe, STANDARD, np.ones(5))


def test_bad_arguments_are_named():
    for horizon in (0, 2.5, 10**9):
        with pytest.raises((TypeError, ValueError), match="horizon"):
            jx.MHE(unit(), horizon)
    with pytest.raises(TypeError, match="MHE cannot take a diffuse"):
        jx.run(jx.MHE(unit(), 2), jx.Gaussian(0, np.inf), [1.0])


def test_the_gradient_equals_differences():
    def total(Q):
        model = jx.Model(lambda x, u, t: jnp.sin(x), identity, Q, 1)
        mhe = jx.MHE(model, 2, constraint=POSITIVE)
        return jx.run(mhe, STANDARD, np.array([-2.0, 3, 1, -3, 2])).mean.sum()

    assert jax.grad(total)(0.7) == pytest.approx(float(slope(total, 0.7, 1e-3)), rel=1e-4)
