"""Give a program to generated code where that can take it, and to XLA where not."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh, AxisType

from jaxekf.engine import explain, trust
from jaxekf.engine.batches import placement
from jaxekf.engine.batches.chunks import at_once, counted_on_host, in_chunks
from jaxekf.engine.batches.counts import Counts
from jaxekf.engine.batches.meshes import without_mesh
from jaxekf.engine.batches.placement import devices, platform_of
from jaxekf.engine.batches.tiles import Tiler
from jaxekf.engine.codegen import llvm
from jaxekf.engine.codegen.ir import Unsupported
from jaxekf.engine.cpu import machine
from jaxekf.engine.cpu.kernel import Compiler, Kernel
from jaxekf.engine.cpu.launch import PreparedRun, launch
from jaxekf.engine.cuda.tiler import CudaTiler
from jaxekf.engine.host import memory, waiting
from jaxekf.engine.host.threads import core_count
from jaxekf.engine.program import Program, needs_plain_vmap
from jaxekf.engine.xla.tiler import XlaTiler

T = TypeVar("T")

# `jit` hands over arrays seven times as fast as `device_put`, which a short single run feels.
# But it copies them, and compiles for each shape.
_MOST_BYTES_COPIED, _MOST_SCRATCH_KEPT = 2**17, 2**22
copied = jax.jit(lambda arrays: arrays)
# Threads, or a callback from XLA, take longer to start than so many operations.
BRIEF_OPERATIONS = 10**7
_ROOM_GROWTH = 8


def _attempt(program: Program, key: Any, make: Callable[[], T]) -> T | Unsupported:
    def attempt() -> T | Unsupported:
        try:
            with waiting.compiling():
                return make()
        except Unsupported as refusal:
            return refusal.with_traceback(None)

    return program.remember(key, attempt)


def _run_on_cpu(program: Program, runs: int, args: Sequence[Any]) -> Sequence[Any]:
    return launch(Compiler(program).kernel(runs > 1), program, runs, args)


def _run_on_gpu(
    device: jax.Device, program: Program, runs: int, args: Sequence[Any]
) -> Sequence[Any]:
    return at_once(CudaTiler.of(program, runs > 1), runs, jax.device_put(args, device))


def _not_here(cause: str) -> Unsupported:
    return Unsupported(cause, in_program=False)


def why_vmap(program: Program) -> Unsupported:
    refusal = program.remember("vmap", partial(needs_plain_vmap, program.jaxpr))
    return refusal or _not_here('plan="vmap"')


def why_no_machine_code(program: Program) -> Unsupported | None:
    if program.plan in ("xla", "gpu"):
        return _not_here(f'plan="{program.plan}"')
    if not machine.AVAILABLE:
        return _not_here("this processor" if llvm.INSTALLED else "a Python without llvmlite")
    if not machine.PROVEN and not trust.passes("Machine code for this processor", _run_on_cpu):
        return _not_here("a processor that failed the check")
    return None


def compiler_of(program: Program) -> Compiler:
    return program.remember("compiler", partial(Compiler, program))


def cpu_kernel(program: Program, runs: int | None) -> Kernel | Unsupported:
    """The machine code, or what stands in its way."""
    if refusal := why_no_machine_code(program):
        return refusal
    compiler = compiler_of(program)
    has_lanes = compiler.lanes_pay(runs or 1)
    return _attempt(program, ("cpu", has_lanes), partial(compiler.kernel, has_lanes))


def _gpus() -> list[jax.Device]:
    """There are none on a machine that only compiles for them."""
    return [
        device for device in {*jax.local_devices(), *devices()} if platform_of(device) == "cuda"
    ]


def gpu_kernel(program: Program, runs: int | None) -> CudaTiler | Unsupported:
    """The CUDA kernel, or what stands in its way."""
    if program.plan == "xla" or not llvm.INSTALLED:
        return _not_here('plan="xla"' if llvm.INSTALLED else "a Python without llvmlite")
    kinds = {device.device_kind: device for device in _gpus()}.items()
    if not all(trust.passes(f"The kernel for {n}", partial(_run_on_gpu, d)) for n, d in kinds):
        return _not_here("a GPU that failed the check")
    has_lanes = runs is not None and runs > 1
    return _attempt(program, ("cuda", has_lanes), partial(CudaTiler.of, program, has_lanes))


def xla_tiler(program: Program, platform: str) -> XlaTiler:
    return XlaTiler(program, platform == "cpu" and program.plan != "gpu")


def generated(program: Program, runs: int | None, platform: str) -> Any:
    if platform not in ("cpu", "cuda"):
        return _not_here("this kind of device")
    return (cpu_kernel if platform == "cpu" else gpu_kernel)(program, runs)


@without_mesh()
def choice(program: Program, runs: int | None) -> tuple[str, Unsupported | None, int, int]:
    """The backend of a call, why it is no faster one, and the work of a run and of all alike."""
    if program.plan == "vmap":
        return "vmap", why_vmap(program), program.rough_work, 0
    platform = platform_of(devices()[0])
    code = generated(program, runs, platform)
    if isinstance(code, Unsupported):
        has_lanes = (runs or 1) > 1
        return (
            "XLA",
            code,
            *xla_tiler(program, platform).layout(has_lanes).run_and_shared_work(has_lanes),
        )
    if isinstance(code, Kernel):
        return "machine code", None, code.work, code.shared_work
    return "CUDA kernel", None, code.kernel.work, code.kernel.shared_work


@without_mesh()
def execute(*args: Any, program: Program, runs: int | None) -> Sequence[jax.Array]:
    results = compute(args, program.real() if program.real else program, runs)
    if (leader := placement.committed(args)) is not None:
        return [placement.like(leader, result, runs) for result in results]
    if all(isinstance(result, jax.Array) for result in results):
        return results
    if runs is None and sum(result.nbytes for result in results) <= _MOST_BYTES_COPIED:
        return copied(results)
    return jax.device_put(results, may_alias=True)


def prepared_run(program: Program) -> PreparedRun | None:
    """For a single run by machine code, if it is so small that its arrays can be copied."""
    size = sum(map(memory.size_of, (*program.jaxpr.in_avals, *program.jaxpr.out_avals)))
    if size > _MOST_BYTES_COPIED or program.plan == "vmap" or any(program.summed):
        return None
    kernel = cpu_kernel(program, None) if platform_of(devices()[0]) == "cpu" else None
    if isinstance(kernel, Kernel) and kernel.scratch_bytes <= _MOST_SCRATCH_KEPT:
        return PreparedRun(kernel, program)
    return None


def plain_vmap(program: Program, runs: int | None, *args: jax.Array) -> list[jax.Array]:
    if runs is None:
        return program(*args)
    axes = [0 if has_runs else None for has_runs in program.per_run]
    pairs = zip(jax.vmap(program, axes, axis_size=runs)(*args), program.summed, strict=True)
    return [result.sum(0, result.dtype) if summed else result for result, summed in pairs]


def by_vmap(program: Program, runs: int | None, args: Sequence[Any]) -> Sequence[Any]:
    plain = program.remember(("vmap", runs), lambda: jax.jit(partial(plain_vmap, program, runs)))
    return plain(*args)


@without_mesh()
def compute(args: Sequence[Any], program: Program, runs: int | None) -> Sequence[Any]:
    """The results, as NumPy's arrays or JAX's, whichever they come in."""
    local = devices(args)
    platform = platform_of(local[0])
    if program.plan == "vmap":
        return counted_on_host(program, runs, args, partial(by_vmap, program))
    code = generated(program, runs, platform)
    if not isinstance(code, Kernel):
        args = placement.together(args)
    if isinstance(code, Unsupported):
        explain.warn_if_long(explain.Job(program, runs), code, "XLA")
        tiler = xla_tiler(program, platform)
        return counted_on_host(program, runs, args, partial(by_xla, tiler, local=local))
    if program.counted:
        return _with_counts(code, program, runs, args)
    if isinstance(code, Kernel):
        return launch(code, program, runs, args)
    return _on_gpus(code, runs, args, local)


def _with_counts(
    code: Kernel | CudaTiler, program: Program, runs: int | None, args: Sequence[Any]
) -> Sequence[Any]:
    """On one device. Whether a table was large enough shows only when it is read."""
    rooms = program.remember("rooms", lambda: {1})
    room = max(rooms)

    @cache
    def again() -> Sequence[Any]:
        rooms.add(room * _ROOM_GROWTH)
        return _with_counts(code, program, runs, args)

    if isinstance(code, Kernel):
        results = launch(code, program, runs, args, room)
    else:
        results = list(at_once(replace(code, room=room), runs, args))
    for i in program.counted:
        tables = results[i] if isinstance(code, Kernel) else [results[i]]
        results[i] = Counts(program.jaxpr.out_avals[i].shape, tables, lambda i=i: again()[i])  # type: ignore[misc]
    return results


def _lies_on_gpus(array: jax.Array) -> bool:
    return all(platform_of(device) == "cuda" for device in array.devices())


def _on_gpus(
    tiler: CudaTiler, runs: int | None, args: Sequence[Any], local: list[jax.Device]
) -> Any:
    """Runs that lie on GPUs are computed where they lie. Others are spread over all of them."""
    if runs is None or runs == 1:
        return at_once(tiler, runs, args)
    run_args = [arg for arg, has_runs in zip(args, tiler.program.per_run, strict=True) if has_runs]
    placed = [arg for arg in run_args if isinstance(arg, jax.Array) and _lies_on_gpus(arg)]
    count = max((len(arg.sharding.device_set) for arg in placed), default=0)
    if runs > count * tiler.most_runs(local[0]):
        return in_chunks(tiler, runs, args, local, 1)
    on_devices = partial(across_devices, tiler, count, runs)
    return tiler.program.remember((tiler, "across", count, runs), lambda: jax.jit(on_devices))(
        *args
    )


def across_devices(tiler: Tiler, device_count: int, runs: int | None, *args: Any) -> Sequence[Any]:
    if device_count == 1:
        return tiler.on_one_device(runs, *args)
    # XLA cannot split a kernel or a loop over tiles, and would give every device all the runs.
    mesh = AbstractMesh((device_count,), ("runs",), (AxisType.Auto,))
    return tiler.on_all_devices(mesh, runs, *args)


def by_xla(tiler: XlaTiler, runs: int | None, args: Sequence[Any], local: list[jax.Device]) -> Any:
    if (
        runs is None
        or runs == 1
        or (tiler.for_cpu and runs * tiler.layout().work < BRIEF_OPERATIONS)
    ):
        return at_once(tiler, runs, placement.on_one_device(args))
    threads = max(core_count() // len(local), 1) if tiler.for_cpu else 1
    return in_chunks(tiler, runs, args, local, threads)
