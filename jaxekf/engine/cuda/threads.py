"""What a GPU's thread knows of itself and of the others in its warp."""

import numpy as np

from jaxekf.engine.codegen.arithmetic import apply, convert
from jaxekf.engine.codegen.ir import INTEGER, Function, Register, constant

WARP, BLOCK = 32, 64
WORD = np.dtype(np.int32)


def warp_and_lane(code: Function, warp: int = WARP) -> tuple[Register, Register]:
    """The number of the thread's warp in the grid, and its own within that."""
    block, size, thread = (
        convert(code, code.call(f"llvm.nvvm.read.ptx.sreg.{name}.x", (), WORD, 1), INTEGER)
        for name in ("ctaid", "ntid", "tid")
    )
    number = apply(code, "add", apply(code, "mul", block, size), thread)
    shift = constant(warp.bit_length() - 1)
    return (
        apply(code, "shift_right_logical", number, shift),
        apply(code, "and", number, constant(warp - 1)),
    )


def from_partner(code: Function, x: Register, distance: int) -> Register:
    """`x` in the thread whose lane differs in the bit `distance`, a word at a time."""
    words = x.dtype.itemsize // 4
    parts = code.value(f"bitcast {x} to {Register('', WORD, words).type}", WORD, words)
    everyone, by, last = (constant(number, WORD) for number in (-1, distance, WARP - 1))
    shuffles = ([everyone, code.lane(parts, i), by, last] for i in range(words))
    parts = code.vector([code.call("llvm.nvvm.shfl.sync.bfly.i32", a, WORD, 1) for a in shuffles])
    return code.value(f"bitcast {parts} to {x.type}", x.dtype)
