"""The CUDA kernel against the CPU. `make test-platforms` runs these on a device in software."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxekf.engine import PerRun, Summed, dispatch, map_runs, trust
from jaxekf.engine.cuda import kernel, tiler
from tests.engine import sharded, test_counts, test_native, test_rewrites
from tests.engine.test_mapping import W, assert_same
from tests.support import on_cpu

pytestmark = [pytest.mark.gpu, pytest.mark.usefixtures("gpu")]


def there_and_back(x, w):
    path = lax.scan(lambda c, _: (jnp.tanh(w @ w @ c),) * 2, x, length=5)[1]
    back, trail = lax.scan(lambda c, row: (c / 2 + row, c[:3]), x, path, reverse=True)
    return back, x[:0], Summed((path, trail, (x > 0).astype("int32"), x.sum().astype("float32")))


def compare(runs, transform=lambda f: f):
    x = np.random.default_rng(runs).integers(-9, 9, size=(runs, 4)) / 8

    def mapped(x, plan="auto"):
        return map_runs(there_and_back, PerRun(x), W, runs=runs, plan=plan)

    assert_same(transform(mapped)(x), on_cpu(mapped, x, "vmap"))


@pytest.mark.parametrize("runs", [1, 33, 1130])
def test_run_counts_that_fill_no_block(runs):
    compare(runs)


@pytest.mark.parametrize("sums", [2, 31, 32, 33, 70])
def test_any_number_of_sums_in_a_step(sums):
    def powers(x):
        return Summed(lax.scan(lambda c, _: (c + 1, c * np.arange(sums)), x, length=3)[1])

    x = np.arange(45.0)
    assert_same(map_runs(powers, PerRun(x), runs=45), on_cpu(jax.vmap(powers), x).value.sum(0))


def test_a_long_job_is_split_into_launches(monkeypatch, gpu):
    monkeypatch.setattr(tiler, "_OPERATIONS_PER_LAUNCH", 120_000)
    monkeypatch.setattr(tiler.CudaTiler, "most_unrolled", 1)
    compare(1000, jax.jit)
    assert gpu["runs"] < 500 // 64


@pytest.mark.parametrize("spread", test_counts.SPREADS)
def test_numbers_are_counted(spread):
    test_counts.test_numbers_are_counted(spread, "auto")


def test_scratch_memory():
    def one(x):
        wide = jnp.concatenate([x, x]).sum()
        return jnp.concatenate([(x * wide).astype("float32")] * 4).max()

    x = np.arange(160.0).reshape(40, 4)
    assert_same(map_runs(one, PerRun(x), runs=40, plan="array"), on_cpu(jax.vmap(one), x))


# Programs of up to 9 rows. Larger ones take a minute each to load into a device in software.
@pytest.mark.parametrize("seed", [1, 9, 11, 12, 14, 16, 21, 23])
def test_random_programs(seed):
    program, n = test_native.random_program(seed)
    w, *x = np.random.default_rng(seed).normal(size=(12, n, n))
    x, plan = np.array(x), "scalar" if n <= 5 and seed % 3 else "array"
    expected = on_cpu(map_runs, program, PerRun(x), w, runs=len(x), plan="vmap")
    assert_same(map_runs(program, PerRun(x), w, runs=len(x), plan=plan), expected, 1e-9)


@pytest.mark.parametrize("dtype", test_native.PRIMITIVES)
def test_primitives_at_their_edges(dtype):
    everything, a, b = test_native.every_primitive(dtype)
    got = map_runs(lambda *args: _by_type(everything(*args)), PerRun(a), PerRun(b), runs=len(a))
    expected = on_cpu(jax.jit(everything), a, b)
    columns = {kind: list(np.asarray(stack).T) for kind, stack in got.items()}
    got = {name: columns[value.dtype.name].pop(0) for name, value in sorted(expected.items())}
    test_native.assert_primitives_agree(got, expected, dtype)


def _by_type(values):
    """Few results, since each takes a kernel of XLA's."""
    kinds = {value.dtype.name for value in values.values()}
    ordered = [value for _, value in sorted(values.items())]
    return {kind: jnp.stack([v for v in ordered if v.dtype == kind]) for kind in kinds}


def test_a_product_has_one_value_inside_a_function():
    """Case 50. With a fused multiply-add, 1 - 0.1 * 10 is below 0 and 1 - (1 / 3) * 3 above."""

    def edges(x, y):
        functions = (jnp.arccos, jnp.arcsin, jnp.arccosh, jnp.arctanh, lambda p: jnp.log1p(-p))
        return jnp.stack([*(f(x * y) for f in functions), jnp.arccos(-(x * -y))])

    x, y = np.array([0.1, 1 / 3, 1 / 49]), np.array([10, 3, 49.0])
    expected = on_cpu(jax.vmap(edges), x, y)
    np.testing.assert_allclose(map_runs(edges, PerRun(x), PerRun(y), runs=3), expected, 1e-14)


def test_subnormal_numbers_which_a_gpu_keeps():
    x = np.array([5e-324, 1e-310, 1e-300])
    got = map_runs(lambda x: (jnp.log(x), x**0.5, jnp.cbrt(x)), PerRun(x), runs=3)
    np.testing.assert_allclose(got, [np.log(x), x**0.5, np.cbrt(x)], rtol=1e-14)


def test_samplers():
    def drawn(plan):
        keys = jax.random.split(jax.random.key(0), 70)
        return map_runs(test_rewrites.draws, PerRun(keys), runs=70, plan=plan)

    assert_same(drawn("scalar"), on_cpu(drawn, "vmap"), 1e-11)


@pytest.mark.parametrize("fault", [None, "wrong sums", "an error"])
def test_the_first_use_is_checked_whatever_the_promotion(monkeypatch, recwarn, fault):
    def broken(*args):
        if fault == "an error":
            raise ZeroDivisionError
        built = kernel.build(*args)
        text = built.runs.text.replace("i32 16, i32 31", "i32 15, i32 31")
        return dataclasses.replace(built, runs=dataclasses.replace(built.runs, text=text))

    monkeypatch.setattr(trust, "_verdicts", {})
    monkeypatch.setattr(tiler, "build", broken if fault else kernel.build)
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    try:
        program = dispatch.Program.trace(lambda x: [x], [np.zeros(1)], [True], [False], "auto")
        backend = dispatch.choice(program, 2)[0]
    finally:
        jax.config.update("jax_numpy_dtype_promotion", "standard")
    assert backend == ("XLA" if fault else "CUDA kernel")
    assert sum("failed its check" in str(warning.message) for warning in recwarn) == bool(fault)


def test_what_is_left_to_xla():
    def backend(function, runs, plan="auto"):
        program = dispatch.Program.trace(function, [np.ones(2000)], [bool(runs)], [False], plan)
        return dispatch.choice(program, runs)[0]

    def large(x):
        return [lax.scan(lambda c, _: (c[::-1] * c, None), x, length=3)[0]]

    assert backend(large, 3) == "CUDA kernel"
    assert backend(lambda x: [jnp.fft.fft(x)], 3) == backend(large, 3, "xla") == "XLA"


def test_data_are_computed_where_they_lie():
    expected, cpu = on_cpu(sharded.means, sharded.YS), jax.devices("cpu")[0]
    for device in (cpu, jax.devices()[-1]):
        ys = jax.device_put(sharded.YS, device)
        for got in (sharded.means(ys), on_cpu(sharded.means, ys)):
            assert got.devices() == {device}
            assert_same(got, expected)


@pytest.mark.skipif(jax.device_count() != 2, reason="it takes two devices")
def test_sharded_data(gpu):
    ys = np.random.default_rng(0).normal(size=(250, 5, 1))
    for mesh in sharded.meshes():
        got = sharded.means(split := sharded.split(mesh, ys=ys))
        assert got.sharding.is_equivalent_to(split.sharding, 3) and gpu["runs"] == 2
        assert_same(got, on_cpu(sharded.means, ys))
