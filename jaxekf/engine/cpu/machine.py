"""Turn the text of some functions into machine code for this processor."""

import ctypes
import platform
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxekf.engine.codegen import llvm
from jaxekf.engine.codegen.ir import INTEGER, POINTER, Function, Register, module_text

TABLE, SCRATCH = Register("%table", POINTER), Register("%scratch", POINTER)
FIRST, STOP, STEPS = (Register(name, INTEGER) for name in ("%first", "%stop", "%steps"))
_SIGNATURE = f"{TABLE}, {SCRATCH}, {FIRST}, {STOP}, {STEPS}"
_C_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 2, *[ctypes.c_int64] * 3)

# As XLA does, take subnormal numbers for 0: some processors are a hundred times slower on them.
# For each processor, how its flag is set and how the caller's is put back.
_X86 = (
    """%old = alloca i32
%new = alloca i32
call void @llvm.x86.sse.stmxcsr(ptr %old)
%flags = load i32, ptr %old
%flushing = or i32 %flags, u0x8040
store i32 %flushing, ptr %new
call void @llvm.x86.sse.ldmxcsr(ptr %new)""",
    "call void @llvm.x86.sse.ldmxcsr(ptr %old)",
)
_ARM = (
    """%flags = call i64 @llvm.aarch64.get.fpcr()
%flushing = or i64 %flags, u0x1000000
call void @llvm.aarch64.set.fpcr(i64 %flushing)""",
    "call void @llvm.aarch64.set.fpcr(i64 %flags)",
)
_FLUSHING = {
    ("Linux", "x86_64"): _X86,
    ("Linux", "aarch64"): _ARM,
    ("Darwin", "x86_64"): _X86,
    ("Darwin", "arm64"): _ARM,
}
HOST = (platform.system(), platform.machine())
AVAILABLE = llvm.INSTALLED and HOST in _FLUSHING
# Elsewhere the tests have not run on real hardware, so the code is checked at first use.
PROVEN = HOST == ("Linux", "x86_64")


def text_of(functions: Mapping[str, Function], host: tuple[str, str] = HOST) -> str:
    before, after = _FLUSHING[host]
    bodies = {f"void @{n}.body({_SIGNATURE}) noinline nounwind": f for n, f in functions.items()}
    entries = (
        f"define void @{name}({_SIGNATURE}) {{\n{before}\n"
        f"call void @{name}.body({_SIGNATURE})\n{after}\nret void\n}}"
        for name in functions
    )
    return "\n".join([module_text(bodies), *entries])


def processor() -> tuple[str, str]:
    try:
        features = llvm.binding().get_host_cpu_features().flatten()
    except RuntimeError:  # macOS gives only the name, which implies them
        features = ""
    return llvm.binding().get_host_cpu_name(), features


def _target_machine() -> Any:
    target = llvm.binding().Target.from_default_triple()
    return target.create_target_machine(*processor(), jit=True)


def object_code(text: str) -> bytes:
    return llvm.compiled(text, _target_machine(), as_object=True)


def load(machine_code: bytes) -> Any:
    """What owns the code in memory, and knows its functions' addresses."""
    binding = llvm.binding()
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(machine_code))
    engine.finalize_object()
    return engine


def functions_in(machine_code: bytes, names: Sequence[str]) -> dict[str, Callable[..., None]]:
    """Each is called as `(table, scratch, first, stop, steps)`, and releases the GIL."""
    engine = load(machine_code)
    functions: dict[str, Any] = {
        name: _C_SIGNATURE(engine.get_function_address(name)) for name in names
    }
    for function in functions.values():
        function.engine = engine
    return functions
