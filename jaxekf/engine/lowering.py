"""What a call of the engine becomes inside a caller's `jit`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax

from jaxekf.engine import explain
from jaxekf.engine.batches.chunks import at_once
from jaxekf.engine.cpu.kernel import Kernel
from jaxekf.engine.cpu.launch import CAN_CALL_BACK, Arrays, call_back, fill
from jaxekf.engine.cuda.tiler import CudaTiler
from jaxekf.engine.dispatch import (
    BRIEF_OPERATIONS,
    across_devices,
    compiler_of,
    cpu_kernel,
    generated,
    plain_vmap,
    why_no_machine_code,
    xla_tiler,
)
from jaxekf.engine.host.settings import carried_along
from jaxekf.engine.program import Program


def under_jit(
    *args: Any,
    program: Program,
    runs: int | None,
    platform: str,
    device_count: int,
    for_export: bool,
) -> Sequence[Any]:
    """An export must stand alone, so it holds only XLA's own operations."""
    calls_back = platform == "cpu" and not for_export and _can_call_back(program, device_count)
    if program.real is not None:
        if calls_back:
            late = carried_along(partial(_fill_late, program.real, runs))
            return call_back(late, program, runs, *args)
        program = program.real()
    if program.plan == "vmap":
        return plain_vmap(program, runs, *args)
    if (calls_back and not _is_brief(program, runs or 1)) or not (for_export or platform == "cpu"):
        code = generated(program, runs, platform)
        if isinstance(code, Kernel):
            return call_back(
                lambda arrays: fill(code, program, runs, *arrays), program, runs, *args
            )
        if isinstance(code, CudaTiler):
            return across_devices(code, device_count, runs, *args)
        explain.warn_if_long(explain.Job(program, runs), code, "XLA")
    return across_devices(
        xla_tiler(program, platform), 1 if for_export else device_count, runs, *args
    )


def _fill_late(real: Callable[[], Program], runs: int | None, arrays: Arrays) -> None:
    """Compile a stand-in's program, now that it turns out to be needed."""
    program, (args, outputs) = real(), arrays
    if isinstance(kernel := cpu_kernel(program, runs), Kernel):
        fill(kernel, program, runs, args, outputs)
    else:
        for output, result in zip(
            outputs, at_once(xla_tiler(program, "cpu"), runs, args), strict=True
        ):
            output[...] = result


def _can_call_back(program: Program, device_count: int) -> bool:
    """Each of several CPU devices would do all the runs."""
    is_alone = device_count == jax.device_count() == 1
    return (
        CAN_CALL_BACK and is_alone and program.plan != "vmap" and not why_no_machine_code(program)
    )


def _is_brief(program: Program, runs: int) -> bool:
    """XLA starts such a job sooner. The rough count spares building the graph twice."""
    is_tiny = runs * program.rough_work < BRIEF_OPERATIONS / 4
    return is_tiny or compiler_of(program).work(runs) < BRIEF_OPERATIONS
