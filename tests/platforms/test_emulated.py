"""The CUDA kernel's own text, run on the CPU over whole grids, against plain `vmap`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxekf as jx
from benchmarks.gpu_kernels import assemble
from jaxekf.engine import PerRun, map_runs
from tests.engine import test_native, test_rewrites
from tests.engine.emulator import gpu  # noqa: F401
from tests.engine.test_mapping import assert_same
from tests.support import STANDARD, all_close, curved, identity, python

RUNS = 70
pytestmark = pytest.mark.usefixtures("gpu")


def assert_assembles(entries):
    for entry, architecture in itertools.product(entries, ("sm_75", "sm_80", "sm_90")):
        assert assemble(entry, architecture).registers


def both(driver, *args, **options):
    return (driver(*args, **options, plan=plan) for plan in ("auto", "vmap"))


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
    assert expected.status.ok.all()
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

    def slopes(plan):
        def loss(q):
            filter = jx.EKF(jx.Model(swing, identity, q, 1), covariance="factored")
            return jx.run(filter, STANDARD, ys, plan=plan).log_likelihood.sum()

        return jax.jit(jax.vmap(jax.grad(loss)))(np.array([0.1, 0.2]))

    all_close(slopes("auto"), slopes("vmap"))


def swinging(q):
    model = jx.Model(swing, identity, q, 1)
    return jx.Experiment(model, jx.EKF(model), jx.Gaussian([0.5, 0.4], 1), steps=5)


def test_a_study_in_float32(float32):
    studies = both(jx.monte_carlo, swinging(0.1), runs=RUNS)
    all_close(*((study["EKF"].rmse, study["EKF"].nees) for study in studies), 1e-4)


def test_a_sweep():
    sweeps = both(jx.sweep, swinging, {"q": [0.1, 0.2]}, runs=RUNS)
    all_close(*((sweep[1]["EKF"].rmse, sweep[1]["EKF"].nees) for sweep in sweeps))


@pytest.mark.parametrize("seed", range(8))
def test_random_programs(seed):
    test_native.test_random_programs(seed)


@pytest.mark.parametrize("dtype", test_native.PRIMITIVES)
def test_primitives_at_their_edges(gpu, dtype):  # noqa: F811
    everything, a, b = test_native.every_primitive(dtype)
    got = map_runs(everything, PerRun(a), PerRun(b), runs=len(a))
    test_native.assert_primitives_agree(got, jax.jit(everything)(a, b), dtype)
    assert_assembles(gpu)


def test_subnormal_numbers_which_a_gpu_keeps():
    x = np.array([5e-324, 1e-310, 1e-300])
    got = map_runs(lambda x: (jnp.log(x), x**0.5, jnp.cbrt(x)), PerRun(x), runs=3)
    np.testing.assert_allclose(got, [np.log(x), x**0.5, np.cbrt(x)], rtol=1e-14)


def test_samplers():
    keys = jax.random.split(jax.random.key(0), RUNS)
    assert_same(*test_rewrites.both(test_rewrites.draws, keys, "scalar"), 1e-11)


def test_several_devices():
    script = """
import jax, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tests.engine import emulator, test_cuda as cuda
jax.config.update("jax_enable_x64", True)
grids, run_grid = [], emulator.run_grid
emulator.run_grid = lambda *args: grids.append((args[0].name, args[1])) or run_grid(*args)
split = NamedSharding(Mesh(np.array(jax.devices()), ("data",)), PartitionSpec("data"))
ways = {
    "from the host": lambda f: f,
    "sharded": lambda f: lambda x: f(jax.device_put(x, split)),
    "under jit": lambda f: jax.jit(f, in_shardings=split),
}
for name, way in ways.items():
    grids.clear()
    with emulator.as_gpu():
        cuda.compare(500, way)
    assert [blocks for entry, blocks in grids if entry == "runs"] == [2] * 4, (name, grids)
"""
    python("-c", script, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu")
