"""NVIDIA's assembler and XLA's GPU compiler on the kernels. Neither needs a device."""

import re
from dataclasses import replace

import jax
import numpy as np
import pytest
from jax.experimental.topologies import get_topology_desc
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxekf as jx
from benchmarks import gpu_kernels, problems
from jaxekf.engine import dispatch
from jaxekf.engine.explain import jobs_of
from jaxekf.engine.primitive import map_runs_p

WORKS = {
    "drug filter": lambda: gpu_kernels.filtering(problems.drug()),
    "drug study": lambda: gpu_kernels.study(jx.systems.drug(), "plain"),
    "radar filter": lambda: gpu_kernels.filtering(problems.radar()),
}
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2 * 10**12,
    "l2_cache_size": 40 * 2**20,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 2**30,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}


def compiled_for_a100(function, shapes, split, count=1):
    """The program as XLA would run it. The arguments that are `split` are shared out."""
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'gpu_device_info {{ {facts} }} platform_name: "CUDA" device_description_str: "A100"'
    found = get_topology_desc(platform="cuda", target_config=config, topology=f"1x1x{count}")
    mesh = Mesh(np.array(found.devices), ("data",))
    places = [NamedSharding(mesh, PartitionSpec(*["data"] * each)) for each in split]
    return jax.jit(function, in_shardings=places).lower(*shapes).compile().as_text()


def assert_no_loop_is_left(text):
    assert 'custom_call_target="__gpu$xla.gpu.ptx"' in text
    assert not re.search(r"\bwhile\(", text)


@pytest.mark.parametrize("name", WORKS)
def test_ptxas_assembles_and_nothing_spills(name):
    kernel = gpu_kernels.tiler_of(WORKS[name]()).kernel
    for entry in filter(None, (kernel.shared, kernel.runs, kernel.totals)):
        found = {each: gpu_kernels.assemble(entry, each) for each in ("sm_75", "sm_80", "sm_90")}
        assert found["sm_80"].spilled_bytes == 0
        assert not re.search(r"\b(atom|red)\S*\.f(32|64)|\bcall\b", entry.ptx)  # counts only
    assert sum("shfl" in line for line in gpu_kernels.instructions_in_a_step(kernel.runs)) < 60


@pytest.mark.parametrize(("name", "devices"), [*((name, 1) for name in WORKS), ("drug study", 2)])
def test_xla_takes_the_whole_call(name, devices):
    program, runs = jobs_of(WORKS[name]())[0]
    if devices > 1:  # a study with counts gives each device a call of its own
        program = replace(program, counted=(), _derived={})
    pairs = zip(program.jaxpr.in_avals, program.per_run, strict=True)
    shapes = [jax.ShapeDtypeStruct((runs,) * each + a.shape, a.dtype) for a, each in pairs]

    def call(*args):
        if program.counted:
            return dispatch.gpu_kernel(program, runs).on_one_device(runs, *args)
        return map_runs_p.bind(*args, program=program, runs=runs)

    text = compiled_for_a100(call, shapes, program.per_run, devices)
    assert_no_loop_is_left(text)
    assert re.search(rf"grid_x = {runs // 64 // devices}\b", text)


@pytest.mark.parametrize("double", [True, False])
def test_a_callers_gradient_and_a_smoother(double):
    def loss(q, ys):
        problem = problems.pendulum()
        filter = jx.EKF(jx.Model(problem.model.f, problem.model.h, q, 0.01))
        return jx.smooth(filter, problem.prior, ys).mean.sum()

    with jax.enable_x64(double):
        shapes = [jax.ShapeDtypeStruct(s, "f8" if double else "f4") for s in ((), (1000, 50, 1))]
        assert_no_loop_is_left(compiled_for_a100(jax.value_and_grad(loss), shapes, [False, True]))
