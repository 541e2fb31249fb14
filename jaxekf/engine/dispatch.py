"""Give a program to generated code where that can take it, and to XLA where not."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh

from jaxekf.engine import trust
from jaxekf.engine.batches.chunks import at_once, in_chunks
from jaxekf.engine.codegen import llvm
from jaxekf.engine.codegen.ir import Unsupported
from jaxekf.engine.codegen.target import NATIVE
from jaxekf.engine.cpu import machine
from jaxekf.engine.cpu.kernel import Kernel, build
from jaxekf.engine.cpu.launch import lanes_pay, launch, launch_from_xla
from jaxekf.engine.cuda.tiler import CudaTiler
from jaxekf.engine.program import Program
from jaxekf.engine.threads import core_count
from jaxekf.engine.xla.tiler import XlaTiler

T = TypeVar("T")

# `jit` hands over arrays seven times as fast as `device_put`, which a short single run feels.
# But it copies them, and compiles for each shape.
_MOST_BYTES_COPIED = 2**17
_copied = jax.jit(lambda arrays: arrays)
# Threads, or a callback from XLA, take longer to start than so many operations.
_BRIEF_OPERATIONS = 10**7


def devices() -> list[Any]:
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def platform_of(device: Any) -> str:
    """As lowering names it. A device says "gpu" for AMD's too."""
    is_nvidia = device.platform == "gpu" and "cuda" in device.client.platform_version.lower()
    return "cuda" if is_nvidia else device.platform


def _attempt(program: Program, key: Any, make: Callable[[], T]) -> T | Unsupported:
    def attempt() -> T | Unsupported:
        try:
            return make()
        except Unsupported as refusal:
            return refusal.with_traceback(None)

    return program.remember(key, attempt)


def _run_on_cpu(program: Program, runs: int, args: Sequence[Any]) -> Sequence[Any]:
    return launch(build(program, runs > 1), program, runs, args)


def _run_on_gpu(device: Any, program: Program, runs: int, args: Sequence[Any]) -> Sequence[Any]:
    return at_once(CudaTiler.of(program, runs > 1), runs, jax.device_put(args, device))


def _why_no_machine_code(program: Program) -> Unsupported | None:
    if program.plan in ("xla", "gpu"):
        return Unsupported(f'plan="{program.plan}"')
    if not machine.AVAILABLE:
        return Unsupported("this processor" if llvm.INSTALLED else "a Python without llvmlite")
    if not machine.PROVEN and not trust.passes("Machine code for this processor", _run_on_cpu):
        return Unsupported("a processor that failed the check")
    return None


def cpu_kernel(program: Program, runs: int | None) -> Kernel | Unsupported:
    """The machine code, or what stands in its way."""
    if refusal := _why_no_machine_code(program):
        return refusal
    has_lanes = runs is not None and runs > 1 and lanes_pay(program, runs)
    return _attempt(program, ("cpu", has_lanes), partial(build, program, has_lanes))


def _gpus() -> list[Any]:
    """There are none on a machine that only compiles for them."""
    return [
        device for device in {*jax.local_devices(), *devices()} if platform_of(device) == "cuda"
    ]


def gpu_kernel(program: Program, runs: int | None) -> CudaTiler | Unsupported:
    """The CUDA kernel, or what stands in its way."""
    if program.plan == "xla" or not llvm.INSTALLED:
        return Unsupported('plan="xla"' if llvm.INSTALLED else "a Python without llvmlite")
    kinds = {device.device_kind: device for device in _gpus()}.items()
    if not all(trust.passes(f"The kernel for {n}", partial(_run_on_gpu, d)) for n, d in kinds):
        return Unsupported("a GPU that failed the check")
    has_lanes = runs is not None and runs > 1
    return _attempt(program, ("cuda", has_lanes), partial(CudaTiler.of, program, has_lanes))


def _xla(program: Program, platform: str) -> XlaTiler:
    return XlaTiler(program, platform == "cpu" and program.plan != "gpu")


def execute(*args: Any, program: Program, runs: int | None) -> Sequence[jax.Array]:
    results = compute(args, program, runs)
    if all(isinstance(result, jax.Array) for result in results):
        return results
    if runs is None and sum(result.nbytes for result in results) <= _MOST_BYTES_COPIED:
        return _copied(results)
    return jax.device_put(results, may_alias=True)


def compute(args: Sequence[Any], program: Program, runs: int | None) -> Sequence[Any]:
    """The results, as NumPy's arrays or JAX's, whichever they come in."""
    local = devices()
    platform = platform_of(local[0])
    if platform == "cpu" and isinstance(kernel := cpu_kernel(program, runs), Kernel):
        return launch(kernel, program, runs, args)
    if platform == "cuda" and isinstance(tiler := gpu_kernel(program, runs), CudaTiler):
        return _on_gpus(tiler, runs, args, local)
    return by_xla(_xla(program, platform), runs, args, local)


def _lies_on_gpus(array: jax.Array) -> bool:
    return all(platform_of(device) == "cuda" for device in array.devices())


def _on_gpus(tiler: CudaTiler, runs: int | None, args: Sequence[Any], local: list[Any]) -> Any:
    """Runs that lie on GPUs are computed where they lie. Others are spread over all of them."""
    if runs is None or runs == 1:
        return at_once(tiler, runs, args)
    own = [arg for arg, each in zip(args, tiler.program.per_run, strict=True) if each]
    placed = [arg for arg in own if isinstance(arg, jax.Array) and _lies_on_gpus(arg)]
    count = max((len(arg.sharding.device_set) for arg in placed), default=0)
    if runs > count * tiler.most_runs(local[0]):
        return in_chunks(tiler, runs, args, local, 1)
    whole = partial(_across, tiler, count, runs)
    return tiler.program.remember((tiler, "across", count, runs), lambda: jax.jit(whole))(*args)


def _across(tiler: CudaTiler, device_count: int, runs: int | None, *args: Any) -> Sequence[Any]:
    if device_count == 1 or runs is None or runs == 1:
        return tiler.on_one_device(runs, *args)
    # XLA cannot split a kernel of ours by itself, and would give every device all the runs.
    return tiler.on_all_devices(AbstractMesh((device_count,), ("runs",)), runs, *args)


def by_xla(tiler: XlaTiler, runs: int | None, args: Sequence[Any], local: list[Any]) -> Any:
    if (
        runs is None
        or runs == 1
        or (tiler.for_cpu and runs * tiler.layout().work < _BRIEF_OPERATIONS)
    ):
        return at_once(tiler, runs, args)
    threads = max(core_count() // len(local), 1) if tiler.for_cpu else 1
    return in_chunks(tiler, runs, args, local, threads)


def under_jit(
    *args: Any,
    program: Program,
    runs: int | None,
    platform: str,
    device_count: int,
    for_export: bool,
) -> Sequence[Any]:
    """An export must stand alone, so it holds only XLA's own operations."""
    if platform == "cuda" and not for_export:
        if isinstance(tiler := gpu_kernel(program, runs), CudaTiler):
            return _across(tiler, device_count, runs, *args)
    # On a CPU, each of several devices would do all the runs, and XLA starts brief jobs sooner.
    elif platform == "cpu" and not for_export and jax.device_count() == 1:
        is_long = not _why_no_machine_code(program) and _is_long(program, runs or 1)
        if is_long and isinstance(kernel := cpu_kernel(program, runs), Kernel):
            return launch_from_xla(kernel, program, runs, *args)
    return _xla(program, platform).on_one_device(runs, *args)


def _is_long(program: Program, runs: int) -> bool:
    layout = program.layout(runs > 1, NATIVE)
    return runs * layout.work + layout.shared_work >= _BRIEF_OPERATIONS
