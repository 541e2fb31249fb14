"""Give a program to the machine code where that can take it, and to XLA where not."""

from collections.abc import Sequence
from typing import Any

import jax

from jaxekf.engine.codegen.target import NATIVE
from jaxekf.engine.cpu.launch import kernel_for, launch, launch_from_xla, may_take
from jaxekf.engine.program import Program
from jaxekf.engine.xla.chunks import BRIEF_OPERATIONS, by_xla
from jaxekf.engine.xla.tiles import on_one_device

# `jit` hands over arrays seven times as fast as `device_put`, which a short single run feels.
# But it copies them, and compiles for each shape.
_MOST_BYTES_COPIED = 2**17
_copied = jax.jit(lambda arrays: arrays)


def _devices() -> list[Any]:
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def execute(*args: Any, program: Program, runs: int | None) -> Sequence[jax.Array]:
    results = compute(args, program, runs)
    if all(isinstance(result, jax.Array) for result in results):
        return results
    if runs is None and sum(result.nbytes for result in results) <= _MOST_BYTES_COPIED:
        return _copied(results)
    return jax.device_put(results, may_alias=True)


def compute(args: Sequence[Any], program: Program, runs: int | None) -> Sequence[Any]:
    """The results, as NumPy's arrays or JAX's, whichever they come in."""
    devices = _devices()
    for_cpu = devices[0].platform == "cpu" and program.plan != "gpu"
    if for_cpu and (kernel := kernel_for(program, runs)):
        return launch(kernel, program, runs, args)
    return by_xla(program, runs, args, for_cpu, devices)


def under_jit(*args: Any, program: Program, runs: int | None, may_call_back: bool) -> Sequence[Any]:
    """On a CPU, long jobs go to the machine code. XLA starts brief ones sooner."""
    if may_call_back and may_take(program):
        count = 1 if runs is None else runs
        layout = program.layout(count > 1, NATIVE)
        is_long = count * layout.work + layout.shared_work >= BRIEF_OPERATIONS
        if is_long and (kernel := kernel_for(program, runs)):
            return launch_from_xla(kernel, program, runs, *args)
    return on_one_device(*args, program=program, runs=runs, for_cpu=True)
