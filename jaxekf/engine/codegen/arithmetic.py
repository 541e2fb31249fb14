"""JAX's element-wise primitives as LLVM instructions, with XLA's results at the edges."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from jax import lax

from jaxekf.engine.codegen.ir import FLAG, Function, Register, Unsupported, constant, type_of

# For floats, signed integers and the rest. `contract` allows a fused multiply-add.
_INSTRUCTIONS = {
    "add": ("fadd contract", "add", "add"),
    "sub": ("fsub contract", "sub", "sub"),
    "mul": ("fmul contract", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("", "srem", "urem"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shift_left": ("", "shl", "shl"),
    "shift_right_logical": ("", "lshr", "lshr"),
    "shift_right_arithmetic": ("", "ashr", "ashr"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "gt": ("fcmp ogt", "icmp sgt", "icmp ugt"),
    "ge": ("fcmp oge", "icmp sge", "icmp uge"),
}
_C_LIBRARY = """acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp exp2 expm1 log
    log1p log2 pow sin sinh tan tanh""".split()  # noqa: SIM905


def apply(code: Function, name: str, *args: Register, **params: Any) -> Register:
    """The primitive on numbers and vectors. A number stands for itself in every lane."""
    width = max([arg.width for arg in args])
    return RULES[name](code, *[code.widen(arg, width) for arg in args], **params)


def across(code: Function, name: str, x: Register) -> Register:
    """The lanes of a vector, combined by a binary primitive."""
    if x.width == 1:
        return x
    # Halves of 80 lanes would straddle registers, where pieces of 16 do not.
    aligned = x.width & -x.width
    width = aligned if 4 <= aligned < x.width else x.width // 2
    pieces, full = code.cut(x, width), x.width // width
    combined = across(code, name, reduce(partial(apply, code, name), pieces[:full]))
    return reduce(partial(apply, code, name), pieces[full:], combined)


def select(code: Function, condition: Register, chosen: Register, otherwise: Register) -> Register:
    return apply(code, "select_n", condition, otherwise, chosen)


def _with(code: Function, name: str, x: Register, number: Any) -> Register:
    return apply(code, name, x, constant(number, x.dtype))


def _instruction(name: str, code: Function, a: Register, b: Register, **params: Any) -> Register:
    if params.get("out_dtype") is not None:
        a, b = (convert(code, x, params["out_dtype"]) for x in (a, b))
    opcode = _INSTRUCTIONS[name][{"f": 0, "i": 1}.get(a.dtype.kind, 2)]
    return code.value(f"{opcode} {a}, {b.name}", FLAG if "cmp" in opcode else a.dtype, a.width)


def _intrinsic(name: str, code: Function, *args: Register, **_: Any) -> Register:
    return code.call(f"llvm.{name}.{args[0].suffix}", args, args[0].dtype, args[0].width)


def _c_library(name: str, code: Function, x: Register, *more: Register, **_: Any) -> Register:
    args = [x, *(convert(code, arg, x.dtype) for arg in more)]  # a power may be an integer
    name += "f" * (x.dtype == np.float32)
    lanes = ([code.lane(arg, lane) for arg in args] for lane in range(x.width))
    return code.vector([code.call(name, scalars, x.dtype, 1) for scalars in lanes])


def _select_n(code: Function, which: Register, result: Register, *cases: Register) -> Register:
    for place, case in enumerate(cases, 1):
        chosen = which if which.dtype == FLAG else _with(code, "ge", which, place)
        result = code.value(f"select {chosen}, {case}, {result}", case.dtype, case.width)
    return result


def _remainder(code: Function, a: Register, b: Register) -> Register:
    """Exactly, by long division. LLVM's own takes one lane at a time, and on a GPU it rounds."""
    word, kind = np.dtype(f"i{a.dtype.itemsize}"), np.finfo(a.dtype)
    size, divisor = _absolute(code, a), _absolute(code, b)
    defined = apply(code, "and", apply(code, "is_finite", a), _with(code, "ge", divisor, kind.tiny))

    def goes_on(now: list[Register]) -> Register:
        return across(code, "or", apply(code, "ge", now[0], divisor))

    def divide(now: list[Register]) -> list[Register]:
        # The divisor is doubled until the quotient has so few digits that it is at most 1 off.
        bits, divisor_bits = (_bitcast(code, x, word) for x in (now[0], divisor))
        excess = _with(
            code, "sub", apply(code, "sub", bits, divisor_bits), (kind.nmant - 2) << kind.nmant
        )
        doublings = _with(code, "and", _with(code, "max", excess, 0), -1 << kind.nmant)
        multiple = _bitcast(code, apply(code, "add", divisor_bits, doublings), a.dtype)
        times = apply(code, "floor", apply(code, "div", now[0], multiple))
        left = _intrinsic("fma", code, _negate(code, times), multiple, now[0])
        left = select(code, _with(code, "lt", left, 0), apply(code, "add", left, multiple), left)
        return [select(code, apply(code, "ge", now[0], divisor), left, now[0])]

    (left,) = code.loop([select(code, defined, size, constant(np.nan, a.dtype))], goes_on, divide)
    return _intrinsic("copysign", code, left, a)


def _divide(name: str, code: Function, a: Register, b: Register) -> Register:
    if a.dtype.kind == "f":
        return _instruction(name, code, a, b) if name == "div" else _remainder(code, a, b)
    # The processor would trap on these two.
    unsafe = by_zero = _with(code, "eq", b, 0)
    if a.dtype.kind == "i":
        least = _with(code, "eq", a, np.iinfo(a.dtype).min)
        unsafe = apply(code, "or", by_zero, apply(code, "and", least, _with(code, "eq", b, -1)))
    result = _instruction(name, code, a, select(code, unsafe, constant(1, b.dtype), b))
    return select(code, by_zero, constant(-1, a.dtype) if name == "div" else a, result)


def _shift(name: str, code: Function, x: Register, by: Register) -> Register:
    most, unsigned = 8 * x.dtype.itemsize - 1, by._replace(dtype=np.dtype(f"u{x.dtype.itemsize}"))
    shifted = _instruction(name, code, x, _with(code, "min", unsigned, most))
    if name == "shift_right_arithmetic":
        return shifted
    return select(code, _with(code, "gt", unsigned, most), constant(0, x.dtype), shifted)


def _extreme(comparison: str, code: Function, a: Register, b: Register) -> Register:
    if a.dtype.kind == "f":  # NaN wins, and +0 is above -0
        return _intrinsic("maximum" if comparison == "gt" else "minimum", code, a, b)
    return select(code, apply(code, comparison, a, b), a, b)


def _negate(code: Function, x: Register) -> Register:
    if x.dtype.kind == "f":
        return code.value(f"fneg {x}", x.dtype, x.width)
    return apply(code, "sub", constant(0, x.dtype), x)


def _absolute(code: Function, x: Register) -> Register:
    if x.dtype.kind == "f":
        return _intrinsic("fabs", code, x)
    return select(code, _with(code, "lt", x, 0), _negate(code, x), x)


def _sign(code: Function, x: Register) -> Register:
    positive = select(code, _with(code, "gt", x, 0), constant(1, x.dtype), x)
    return select(code, _with(code, "lt", x, 0), constant(-1, x.dtype), positive)


def _reciprocal(code: Function, x: Register) -> Register:
    return apply(code, "div", constant(1, x.dtype), x)


def _integer_pow(code: Function, x: Register, y: int) -> Register:
    if y < 0:
        return _reciprocal(code, _integer_pow(code, x, -y))
    if y < 2:
        return x if y else constant(1, x.dtype)
    even = _integer_pow(code, apply(code, "mul", x, x), y // 2)
    return apply(code, "mul", even, x) if y % 2 else even


def _round(code: Function, x: Register, rounding_method: lax.RoundingMethod) -> Register:
    to_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return _intrinsic("rint" if to_even else "round", code, x)


def convert(code: Function, x: Register, new_dtype: np.dtype, **_: Any) -> Register:
    old, new, target = x.dtype, np.dtype(new_dtype), type_of(new_dtype, x.width)
    if old == new:
        return x
    if new == FLAG:
        return _with(code, "ne", x, 0)
    if old == FLAG:
        return select(code, x, constant(1, new), constant(0, new))
    sign, grows = "u" if "u" in (old.kind, new.kind) else "s", new.itemsize > old.itemsize
    if old.kind == "f" and new.kind != "f":
        name = f"llvm.fpto{sign}i.sat.{x._replace(dtype=new).suffix}.{x.suffix}"
        return code.call(name, [x], new, x.width)
    if new.kind == "f":
        opcode = f"{sign}itofp" if old.kind != "f" else "fpext" if grows else "fptrunc"
    elif grows:
        opcode = "sext" if old.kind == "i" else "zext"
    else:
        opcode = "trunc" if new.itemsize < old.itemsize else "bitcast"
    return code.value(f"{opcode} {x} to {target}", new, x.width)


def _bitcast(code: Function, x: Register, new_dtype: np.dtype) -> Register:
    if new_dtype.itemsize != x.dtype.itemsize:
        raise Unsupported("a bitcast that changes the shape")
    return code.value(f"bitcast {x} to {type_of(new_dtype, x.width)}", new_dtype, x.width)


RULES: dict[str, Callable[..., Register]] = {
    **{name: partial(_instruction, name) for name in _INSTRUCTIONS},
    **{name: partial(_shift, name) for name in _INSTRUCTIONS if name.startswith("shift")},
    **{name: partial(_divide, name) for name in ("div", "rem")},
    **{name: partial(_intrinsic, name) for name in ("ceil", "floor", "sqrt")},
    **{name: partial(_c_library, name) for name in _C_LIBRARY},
    "abs": _absolute,
    "bitcast_convert_type": _bitcast,
    "clamp": lambda code, low, x, high: apply(code, "min", apply(code, "max", x, low), high),
    "convert_element_type": convert,
    "copy": lambda code, x: x,
    "integer_pow": _integer_pow,
    "is_finite": lambda code, x: _with(code, "lt", _absolute(code, x), np.inf),
    "max": partial(_extreme, "gt"),
    "min": partial(_extreme, "lt"),
    "neg": _negate,
    "not": lambda code, x: _with(code, "xor", x, -1),
    "round": _round,
    "rsqrt": lambda code, x, **_: _reciprocal(code, apply(code, "sqrt", x)),
    "select_n": _select_n,
    "sign": _sign,
    "square": lambda code, x: apply(code, "mul", x, x),
}
