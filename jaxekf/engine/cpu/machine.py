"""Have LLVM turn the text of some functions into machine code for this processor."""

import ctypes
import platform
import time
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any

import jax

from jaxekf.engine.codegen.ir import INTEGER, POINTER, Function, Register

# Elsewhere the code has never been run, so XLA does the work.
AVAILABLE = (platform.system(), platform.machine()) == ("Linux", "x86_64") and bool(
    find_spec("llvmlite")
)

TABLE, SCRATCH = Register("%table", POINTER), Register("%scratch", POINTER)
FIRST, STOP = Register("%first", INTEGER), Register("%stop", INTEGER)
_SIGNATURE = f"{TABLE}, {SCRATCH}, {FIRST}, {STOP}"
_C_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 2)
# As XLA does, take subnormal numbers for 0: some processors are a hundred times slower on them.
_FLUSHING_ENTRY = """define void @{name}({signature}) {{
%old = alloca i32
%new = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %old)
%flags = load i32, ptr %old
%flushing = or i32 %flags, u0x8040
store i32 %flushing, ptr %new
call void @llvm.x86.sse.ldmxcsr(ptr %new)
call void @{name}.body({signature})
call void @llvm.x86.sse.ldmxcsr(ptr %old)
ret void
}}"""


def _module_text(functions: Mapping[str, Function]) -> str:
    lines = [f"declare void @llvm.x86.sse.{verb}mxcsr(ptr)" for verb in ("st", "ld")]
    lines += sorted(set().union(*(code.declarations for code in functions.values())))
    for name, code in functions.items():
        lines += [f"define void @{name}.body({_SIGNATURE}) noinline nounwind {{", *code.lines]
        lines += ["ret void", "}", _FLUSHING_ENTRY.format(name=name, signature=_SIGNATURE)]
    return "\n".join(lines)


def compile_functions(functions: Mapping[str, Function]) -> dict[str, Callable[..., None]]:
    """Each is called as `(table, scratch, first, stop)`, and releases the GIL.

    LLVM's optimiser is not run: the graph is already simplified and the code vectorised.
    """
    from llvmlite import binding as llvm

    started, text = time.perf_counter(), _module_text(functions)
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(
        llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten(), jit=True
    )
    # Closed here and in this order: the garbage collector might free the context first.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.verify()
        machine_code = machine.emit_object(module)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    compiled: dict[str, Any] = {n: _C_SIGNATURE(engine.get_function_address(n)) for n in functions}
    for function in compiled.values():
        function.engine = engine  # which owns the code
    seconds = time.perf_counter() - started
    jax.monitoring.record_event_duration_secs("/jaxekf/backend_compile_duration", seconds)
    return compiled
