import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from tests.horizon.problems import POSITIVE
from tests.support import STANDARD, close, identity, unit

pytestmark = pytest.mark.long


def test_smoothers_are_scored_on_the_filters_runs():
    """On a linear model with an equality, the two are one, and their NEES has one degree."""
    model, same = unit(np.ones((2, 2)) + np.eye(2)), jx.LinearEquality([1, -1], 0)
    projected = jx.EKF(model, jx.Project(same, feedback="none"))
    filters = {"smooth": jx.Smoother(projected), "path": jx.MostProbable(model, constraint=same)}
    prior = jx.Gaussian([0, 0], 1)
    experiment = jx.Experiment(
        unit(1.5 * np.ones((2, 2))),
        {"filter": projected, **filters},
        prior,
        steps=20,
        x0=jx.Gaussian([0, 0], 0.5 * np.ones((2, 2))),
        dropout=0.2,
    )
    study, (xs, ys) = jx.monte_carlo(experiment, runs=200), jx.simulate(experiment, runs=200)
    expected = np.sqrt(((jx.smooth(projected, prior, ys).mean - xs) ** 2).mean(0))
    for name in filters:
        close(study[name].rmse, expected, 1e-7)
        close(study[name].nees_dof, np.ones(20))
        assert study[name].nees.mean() == pytest.approx(1, abs=0.1)
        assert study[name].active.min() == 1
    assert study.difference("smooth", "filter").value < -0.1
    assert "path" in str(study)


def test_the_steps_before_an_escape_count():
    plant = jx.Model(lambda x, u, t: jnp.where(t == 2, jnp.inf, x + u), identity, 1, 1)
    ekf, inputs = jx.EKF(jx.Model(lambda x, u, t: x + u, identity, 1, 1)), np.arange(6.0)
    study = jx.monte_carlo(plant, jx.Smoother(ekf), STANDARD, steps=6, inputs=inputs, runs=4)
    assert study["Smoother"].count.tolist() == [4, 4, 4, 0, 0, 0]
    replay = study.replay(1)
    expected = jx.smooth(ekf, STANDARD, replay.measurements[:3], inputs[:3])
    close(replay["Smoother"].mean[:3], expected.mean)


def test_a_horizon_steers():
    """Without constraints it must do what the Kalman filter does."""
    model = jx.Model(lambda x, u, t: x + u, identity, 1, 1)
    filters = {"EKF": jx.EKF(model), "MHE": jx.MHE(model, 3)}
    settings = {"steps": 10, "runs": 8, "control": lambda estimate, u, t: -0.5 * estimate}
    study = jx.monte_carlo(model, filters, STANDARD, **settings)
    close(study["MHE"].rmse, study["EKF"].rmse)
    with pytest.raises(ValueError, match="MHE cannot honour control= together with inputs="):
        jx.monte_carlo(model, filters["MHE"], STANDARD, inputs=np.ones((10, 1)), **settings)


def test_what_needs_the_future_is_refused_elsewhere():
    smoother = jx.Smoother(jx.EKF(unit()))
    with pytest.raises(TypeError, match="Smoother needs the whole sequence"):
        jx.run(smoother, STANDARD, [1.0])
    with pytest.raises(TypeError, match="MostProbable needs the whole sequence"):
        path = jx.MostProbable(unit(), constraint=POSITIVE)
        jx.tail_probability(jx.Experiment(unit(), path, STANDARD, steps=3), threshold=3)
    with pytest.raises(ValueError, match="Smoother cannot honour control="):
        jx.monte_carlo(unit(), smoother, STANDARD, steps=3, runs=2, control=identity)
    with pytest.raises(TypeError, match="smooth cannot take this Fade"):
        jx.Smoother(jx.EKF(unit(), jx.Fade(1.1)))
