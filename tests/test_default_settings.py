"""The main paths with XLA's optimisations on, which the other tests turn off, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from tests import oracles
from tests.support import close, curved, curved_f, curved_h, slope

pytestmark = pytest.mark.usefixtures("default_settings")
MODEL, PRIOR, YS, US = curved(runs=40)
YS[:, 3, 0] = YS[::2, 5] = np.nan
D, LIMIT = np.array([[1.0, 0.5, 0]]), np.array([0.3])


@pytest.mark.parametrize(
    ("plan", "dtype"), [("auto", "f8"), ("xla", "f8"), ("vmap", "f8"), ("xla", "f4")]
)
def test_a_batch_with_fading_and_a_constraint(plan, dtype):
    ekf = jx.EKF(MODEL, jx.Fade(1.02), jx.Project(jx.LinearEquality(D, LIMIT)))
    prior, ys = jax.tree.map(lambda part: part.astype(dtype), (PRIOR, YS))
    got = jx.run(ekf, prior, ys, US, plan=plan)
    options = {"fading": 1.02, "constrain": lambda x, P, _: oracles.projected(x, P, D, LIMIT)}
    for run in (0, 39):
        expected = oracles.of_curved(MODEL, PRIOR, YS[run], US, **options)
        for name in ("mean", "cov", "log_likelihood"):
            close(getattr(got, name)[run], expected[name], 1e-9 if dtype == "f8" else 1e-4)


def test_live_steps_and_the_smoother():
    ekf, expected = jx.EKF(MODEL), oracles.of_curved(MODEL, PRIOR, YS[0], US)
    state = ekf.init(PRIOR)
    for y, u, mean in zip(YS[0], US, expected["mean"], strict=True):
        state, info = ekf.step(state, y, u)
        close(info.mean, mean)
    smoothed = jx.smooth(ekf, PRIOR, YS[0], US, plan="xla")
    for got, wanted in zip((smoothed.mean, smoothed.cov), oracles.rts(expected), strict=True):
        close(got, wanted)


def test_a_gradient_under_jit():
    def model(scale):
        return jx.Model(curved_f, curved_h, scale * MODEL.Q, MODEL.R)

    def ours(scale):
        return jx.run(jx.EKF(model(scale)), PRIOR, YS[0], US, save="log_likelihood").log_likelihood

    expected = slope(lambda s: oracles.of_curved(model(s), PRIOR, YS[0], US)["log_likelihood"], 1.5)
    close(jax.jit(jax.grad(ours))(jnp.asarray(1.5)), expected, 1e-6)


@pytest.mark.parametrize("plan", ["auto", "xla"])
def test_a_study(plan):
    experiment = jx.Experiment(MODEL, jx.EKF(MODEL), PRIOR, steps=12, inputs=US)
    xs, ys = map(np.asarray, jx.simulate(experiment, runs=40))
    means = np.array([oracles.of_curved(MODEL, PRIOR, one, US)["mean"] for one in ys])
    study = jx.monte_carlo(experiment, runs=40, plan=plan)
    close(study["EKF"].rmse, np.sqrt(((means - xs) ** 2).mean(0)))
