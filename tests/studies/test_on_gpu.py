"""Filters, studies and tails on a GPU, against the CPU. See `tests/engine/test_cuda.py`."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from tests.studies import job
from tests.support import STANDARD, all_close, curved, identity, on_cpu

RUNS = 70
pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("gpu")]


def both(driver, *args, **options):
    return driver(*args, **options), on_cpu(driver, *args, **options)


def swing(x, u, t):
    return jnp.sin(x[::-1]) + 0.3


def ring(x, u, t):
    return x @ x - 1


FLOOR = jx.Bounds(0.45)
FILTERS = {
    "gate, fade, equality": lambda model: jx.OneStepEKF(
        model, jx.Gate(0.99), jx.Fade(1.01), jx.Project(jx.LinearEquality([1, 1], 1))
    ),
    "adaptive, inequalities": lambda model: jx.EKF(
        model, jx.AdaptiveFade(), jx.Project([FLOOR, jx.LinearInequality([1, 1], 2)])
    ),
    "iterated, curve": lambda model: jx.EKF(
        model, jx.AdaptiveFade(jx.TraceMatching()), jx.Project(jx.Equality(ring)), iterations=2
    ),
    "factored, projections": lambda model: jx.EKF(
        model,
        jx.AdaptiveFade(jx.StrongTracking()),
        jx.MultipleProjection(FLOOR),
        covariance="factored",
    ),
    "unscented, truncated": lambda model: jx.UKF(
        model, jx.AdaptiveFade(jx.Xia()), jx.Truncate(FLOOR), covariance="full"
    ),
}


@pytest.mark.parametrize("name", FILTERS)
def test_filters_and_transforms(name):
    ys = np.random.default_rng(0).normal(0.5, 0.3, (RUNS, 6, 2))
    ys[::3, 2, 0] = np.nan
    filter = FILTERS[name](jx.Model(swing, identity, 0.1, [[1, 0.2], [0.2, 1]]))
    got, expected = both(jx.run, filter, jx.Gaussian([0.5, 0.4], 1), ys)
    assert np.all(np.asarray(expected.status.code) == 0)
    all_close(got, expected, 1e-8)


@pytest.mark.parametrize(("kind", "substeps"), [(jx.EKF, None), (jx.KalmanBucy, 4)])
def test_continuous_models(kind, substeps):
    ys = np.random.default_rng(0).normal(size=(RUNS, 4, 1))
    model = jx.ContinuousModel(lambda x, u, t: -(x**3), identity, 1, 1, dt=0.1, substeps=substeps)
    all_close(*both(jx.run, kind(model), STANDARD, ys), 1e-8)


def test_smoothing():
    model, prior, ys, us = curved(runs=RUNS)
    all_close(*both(jx.smooth, jx.EKF(model), prior, ys, us))


def test_under_jit_vmap_and_grad():
    ys = np.random.default_rng(0).normal(size=(RUNS, 4, 1))

    def loss(q):
        filter = jx.EKF(jx.Model(swing, identity, q, 1), covariance="factored")
        return jx.run(filter, STANDARD, ys).log_likelihood.sum()

    all_close(*both(jax.jit(jax.vmap(jax.grad(loss))), np.array([0.1, 0.2])))


def assert_same_tallies(got, expected, tolerance=1e-9):
    assert got._totals.keys() == expected._totals.keys()
    for name, wanted in expected._totals.items():
        np.testing.assert_allclose(got._totals[name], wanted, tolerance, 1e-12, err_msg=name)


def test_a_study_with_every_option():
    options = {"runs": 2 * RUNS, "chunk": RUNS, "quantiles": True, "keep_runs": True}
    assert_same_tallies(*both(jx.monte_carlo, job.real_experiment(), **options))


def test_a_study_with_alarms_and_particles():
    def filter(drawn):
        return jx.EKF(jx.Model(identity, identity, 1, jnp.where(drawn["z"] > 0.5, 1e-20, 1)))

    model = jx.Model(identity, identity, 1, 1)
    filters = {"sharp": filter, "plain": jx.EKF(model), "PF": jx.ParticleFilter(model, 200)}
    options = {"vary": lambda key: {"z": jax.random.normal(key)}, "steps": 4, "runs": 2 * RUNS}
    got, expected = both(jx.monte_carlo, model, filters, STANDARD, **options)
    assert got["sharp"].completed == 2 * RUNS
    assert_same_tallies(got, expected)


def swinging(q, steps=5):
    model = jx.Model(swing, identity, q, 1)
    return jx.Experiment(model, jx.EKF(model), jx.Gaussian([0.5, 0.4], 1), steps=steps)


def test_a_sweep_in_float32(float32):
    sweeps = both(jx.sweep, swinging, {"q": [0.1, 0.2]}, runs=RUNS)
    figures = (
        (s.rmse, s.nees, s.run_rmse(), s.run_quantile(0.5)) for s in (x[1]["EKF"] for x in sweeps)
    )
    all_close(*figures, 1e-4)


def traffic(work):
    """What the device in software counts during a second call."""
    counters = pytest.importorskip("jax_plugins.softgpu").counters
    work()
    before = counters()
    work()
    return {name: count - before[name] for name, count in counters().items()}


def test_only_the_tally_leaves_the_device():
    small, large = (
        traffic(partial(jx.monte_carlo, swinging(0.1), runs=runs, quantiles=True))
        for runs in (2048, 4096)
    )
    assert large["to_host"] == small["to_host"] and large["to_device"] == small["to_device"]
    assert all(small[f"launches_on_{device.id}"] for device in jax.devices())


def test_a_tail_keeps_its_noise_on_the_device():
    def tail(steps):
        return jx.tail_probability(swinging(0.1, steps), 1.0, precision=10)["EKF"]

    short, long = (traffic(partial(tail, steps)) for steps in (2, 4))
    per_step = [(c["to_host"] + c["to_device"]) / c["threads"] for c in (short, long)]
    assert per_step[1] < 1.1 * per_step[0] and long["launches"] <= short["launches"] * 1.1
    np.testing.assert_allclose(tail(2).value, on_cpu(tail, 2).value, 1e-6)


@pytest.mark.parametrize("name", jx.systems.BY_NAME)
def test_every_system_stays_in_the_kernel(name):
    assert jx.explain(jx.systems.BY_NAME[name](), runs=1000).backend == "CUDA kernel"
