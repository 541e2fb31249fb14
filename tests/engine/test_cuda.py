"""The CUDA kernel against plain `vmap`. `make test-platforms` has many more such tests."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxekf.engine import PerRun, Summed, dispatch, map_runs, trust
from jaxekf.engine.cpu import machine
from jaxekf.engine.cuda import kernel, tiler
from tests.engine import emulator
from tests.engine.emulator import as_gpu, gpu  # noqa: F401
from tests.engine.test_mapping import W, assert_same

pytestmark = pytest.mark.skipif(not machine.AVAILABLE, reason="there is no code generator here")


def there_and_back(x, w):
    path = lax.scan(lambda c, _: (jnp.tanh(w @ w @ c),) * 2, x, length=5)[1]
    back = lax.scan(lambda c, row: (c / 2 + row, None), x, path, reverse=True)[0]
    return back, x[:0], Summed((path, (x > 0).astype("int32"), x.sum().astype("float32")))


def compare(runs, transform=lambda f: f):
    x = np.random.default_rng(runs).integers(-9, 9, size=(runs, 4)) / 8

    def mapped(plan):
        return transform(lambda x: map_runs(there_and_back, PerRun(x), W, runs=runs, plan=plan))(x)

    assert_same(mapped("auto"), mapped("vmap"))


@pytest.mark.parametrize("runs", [1, 33, 130])
def test_run_counts_that_fill_no_block(gpu, runs):  # noqa: F811
    compare(runs)


def test_a_long_job_is_split_into_launches(monkeypatch):
    monkeypatch.setattr(tiler, "_OPERATIONS_PER_LAUNCH", 120_000)
    grids, run_grid = [], emulator.run_grid
    monkeypatch.setattr(emulator, "run_grid", lambda *a: grids.append(a[0].name) or run_grid(*a))
    with as_gpu():
        compare(1000, jax.jit)
    assert grids.count("runs") == grids.count("totals") > 2


def test_scratch_memory_stays_with_its_thread(gpu):  # noqa: F811
    def one(x):
        wide = jnp.concatenate([x, x]).sum()
        return jnp.concatenate([(x * wide).astype("float32")] * 4).max()

    x = np.arange(160.0).reshape(40, 4)
    assert_same(map_runs(one, PerRun(x), runs=40, plan="array"), jax.vmap(one)(x))


def _changed(pattern, replacement):
    def build(*args):
        built = kernel.build(*args)
        text, changes = re.subn(pattern, replacement, built.runs.text)
        assert changes
        return dataclasses.replace(built, runs=dataclasses.replace(built.runs, text=text))

    return build


BREAKS = {
    "a warp's place": (r"(mul i64 %v\d+), 1024\b", r"\1, 1280", "strayed"),
    "a thread's place": (r"(and i64 %v\d+), 31", r"\1, 15", "strayed"),
    "the scratch memory": (r"(%scratch_start = mul i64 %v\d+, \d+)", r"\g<1>0", "strayed"),
    "a shuffle": (r"i32 16, i32 31", "i32 15, i32 31", "Not equal"),
}


@pytest.mark.parametrize("name", BREAKS)
def test_broken_indexing_is_noticed(monkeypatch, name):
    monkeypatch.setattr(tiler, "build", _changed(*BREAKS[name][:2]))
    with as_gpu(), pytest.raises(Exception, match=BREAKS[name][2]):
        compare(130)


@pytest.mark.parametrize("fault", [None, "wrong sums", "an error"])
def test_the_first_use_of_a_gpu_is_checked(monkeypatch, recwarn, fault):
    monkeypatch.setattr(trust, "_verdicts", {})
    if fault == "wrong sums":
        monkeypatch.setattr(tiler, "build", _changed(*BREAKS["a shuffle"][:2]))
    elif fault:
        monkeypatch.setattr(emulator, "run_grid", lambda *_: 1 / 0)
    with as_gpu(checked=True) as launched:
        compare(3, jax.jit)
        launched.clear()
        compare(2)
    assert bool(launched) == (fault is None)
    assert sum("failed its check" in str(warning.message) for warning in recwarn) == bool(fault)


def test_an_unproven_processor_is_checked(monkeypatch):
    def draws_back(*args):
        return [-1 * np.asarray(result) for result in launch(*args)]

    launch = dispatch.launch
    monkeypatch.setattr(trust, "_verdicts", {})
    monkeypatch.setattr(machine, "PROVEN", False)
    monkeypatch.setattr(dispatch, "launch", draws_back)
    with jax.default_device(jax.devices("cpu")[0]), pytest.warns(match="this processor failed"):
        assert map_runs(lambda x: x + 1, 1.0, runs=None) == 2


def test_what_is_left_to_xla():
    def large(x):
        return lax.scan(lambda c, _: (c[::-1] * c, None), x, length=3)[0]

    x = np.ones((3, 2000))
    with as_gpu() as launched:
        assert_same(map_runs(large, PerRun(x), runs=3), jax.vmap(large)(x))
        assert_same(map_runs(jnp.fft.fft, PerRun(x), runs=3), jnp.fft.fft(x))
        assert_same(map_runs(jnp.sin, PerRun(x), runs=3, plan="xla"), np.sin(x))
    assert not launched


def test_lowering_picks_the_kernel_and_an_export_does_not():
    jitted = jax.jit(lambda x: map_runs(there_and_back, PerRun(x), W, runs=99))
    x = jax.ShapeDtypeStruct((99, 4), float)
    lowered = jitted.trace(x).lower(lowering_platforms=("cuda",)).as_text()
    assert "xla.gpu.ptx" in lowered and "stablehlo.while" not in lowered
    assert "ptx" not in jitted.trace(x).lower(lowering_platforms=("rocm",)).as_text()
    assert "ptx" not in jax.export.export(jitted, platforms=["cuda", "cpu"])(x).mlir_module()
