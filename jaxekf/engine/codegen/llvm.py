"""Have LLVM compile the text of a module."""

import ctypes
import time
from functools import cache
from importlib.util import find_spec
from typing import Any

import jax

INSTALLED = bool(find_spec("llvmlite"))


@cache
def binding() -> Any:
    from llvmlite import binding  # slow to import, and absent on some platforms

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


def _emitted(machine: Any, module: Any, as_object: bool) -> bytes:
    """llvmlite lets one thread into LLVM at a time. That is needless for a module with a context
    and a machine of its own, so its lock is left out where its inner names allow.
    """
    ffi = binding().ffi
    unlocked = getattr(ffi.lib.LLVMPY_TargetMachineEmitToMemory, "_cfn", None)
    if unlocked is None:
        return machine.emit_object(module) if as_object else machine.emit_assembly(module).encode()
    with ffi.OutputString() as error:
        buffer = unlocked(machine, module, int(as_object), error)
        if not buffer:
            raise RuntimeError(str(error))
    try:
        start, size = ffi.lib.LLVMPY_GetBufferStart(buffer), ffi.lib.LLVMPY_GetBufferSize(buffer)
        return ctypes.string_at(start, size)
    finally:
        ffi.lib.LLVMPY_DisposeMemoryBuffer(buffer)


def compiled(text: str, machine: Any, as_object: bool) -> bytes:
    """LLVM's optimiser is not run: the graph is already simplified and the code vectorised."""
    started = time.perf_counter()
    # Closed here and in this order: the garbage collector might free the context first.
    with binding().create_context() as context, binding().parse_assembly(text, context) as module:
        module.verify()
        code = _emitted(machine, module, as_object)
    seconds = time.perf_counter() - started
    jax.monitoring.record_event_duration_secs("/jaxekf/backend_compile_duration", seconds)
    return code
