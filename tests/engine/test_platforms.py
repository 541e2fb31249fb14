"""What the engine does about other processors, devices and versions of JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxekf.engine import PerRun, dispatch, map_runs, trust
from jaxekf.engine.cpu import machine
from jaxekf.engine.host import memory
from tests.engine.test_cuda import there_and_back
from tests.engine.test_mapping import W
from tests.support import python

pytestmark = pytest.mark.skipif(not machine.AVAILABLE, reason="there is no code generator here")


def test_an_unproven_processor_is_checked(monkeypatch):
    def draws_back(*args):
        return [-1 * np.asarray(result) for result in launch(*args)]

    launch = dispatch.launch
    monkeypatch.setattr(trust, "_verdicts", {})
    monkeypatch.setattr(machine, "PROVEN", False)
    monkeypatch.setattr(dispatch, "launch", draws_back)
    with jax.default_device(jax.devices("cpu")[0]), pytest.warns(match="this processor failed"):
        assert map_runs(lambda x: x + 1, 1.0, runs=None) == 2


def test_lowering_picks_the_kernel_and_an_export_does_not():
    jitted = jax.jit(lambda x: map_runs(there_and_back, PerRun(x), W, runs=99))
    x = jax.ShapeDtypeStruct((99, 4), float)
    lowered = jitted.trace(x).lower(lowering_platforms=("cuda",)).as_text()
    assert "xla.gpu.ptx" in lowered and "stablehlo.while" not in lowered
    assert "ptx" not in jitted.trace(x).lower(lowering_platforms=("rocm",)).as_text()
    assert "ptx" not in jax.export.export(jitted, platforms=["cuda", "cpu"])(x).mlir_module()


def test_windows_is_asked_for_its_memory():
    class Kernel32:
        def GlobalMemoryStatusEx(self, status):
            status[1] = 2**36
            return status[0] == 64

    assert memory._of_windows(Kernel32()) == 2**36


@pytest.mark.parametrize("plan", ["auto", "xla"])
def test_random_keys_are_compared_whole(plan):
    """Case 50. These keys share their first word."""

    def compared(seed):
        key, others = jax.random.key(seed), jax.vmap(jax.random.key)(jnp.arange(2))
        return key == others, key != others[0]

    got = map_runs(compared, PerRun(np.arange(3)), runs=3, plan=plan)
    np.testing.assert_array_equal(got[0], np.eye(3, 2))
    np.testing.assert_array_equal(got[1], [False, True, True])


@pytest.mark.long
def test_names_that_jax_moves_cost_only_speed():
    script = """
import sys, equinox, jax, numpy as np
del jax._src.random.core
for name in ("_src.random.core", "experimental.buffer_callback", "experimental.xla_metadata"):
    sys.modules[f"jax.{name}"] = None
from jaxekf.engine import PerRun, map_runs
keys, draw = jax.random.split(jax.random.key(0), 40), lambda key: jax.random.gamma(key, 2.0)
np.testing.assert_allclose(map_runs(draw, PerRun(keys), runs=40), jax.vmap(draw)(keys), 1e-5)
doubled = jax.jit(lambda x: map_runs(lambda x: 2 * x, PerRun(x), runs=len(x)))
assert doubled(np.ones(2**24, "f4")).min() == 2
"""
    python("-c", script)


@pytest.mark.long
def test_sharded_data_on_two_devices():
    python("-m", "tests.engine.sharded", JAX_NUM_CPU_DEVICES="2", JAX_PLATFORMS="cpu")
