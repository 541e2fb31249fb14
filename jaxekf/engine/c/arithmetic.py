"""JAX's element-wise primitives as C expressions, with XLA's results at the edges.

An expression holds each argument once. What needs one twice is a small function, and so is all
work on integers, whose overflow C leaves undefined and whose comparisons compilers warn of.
"""

import string
from collections.abc import Sequence

import numpy as np
from jax import lax

from jaxekf.engine.c.source import File, literal, type_of
from jaxekf.engine.codegen.ir import Unsupported

_COMPARISONS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ON_FLOATS = {"add": "+", "sub": "-", "mul": "*", "div": "/", **_COMPARISONS}
_ON_FLAGS = {"and": "&&", "min": "&&", "mul": "&&", "or": "||", "max": "||", "add": "||"}
_LIBRARY = {"abs": "fabs", "rem": "fmod"} | {
    name: name
    for name in """acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh erf erfc exp exp2 expm1
    floor lgamma log log1p log2 nextafter pow sin sinh sqrt tan tanh""".split()  # noqa: SIM905
}

# Helpers of a and b. $f ends a library function's name, and $U is an unsigned type to work in.
_FLOAT_HELPERS = {
    "max": "a > b || a != a ? a : a == b && a == 0 ? a + b : b",  # NaN wins, and +0 is above -0
    "min": "a < b || a != a ? a : a == b && a == 0 ? -(-a - b) : b",
    "sign": "a > 0 ? 1 : a < 0 ? -1 : a",
    "square": "a * a",
    "rsqrt": "1 / sqrt$f(a)",
    "is_finite": "fabs$f(a) < $infinity",
}
_UNSIGNED_HELPERS = {
    **{name: f"a {sign} b" for name, sign in _COMPARISONS.items()},
    **{name: f"($U)a {_ON_FLOATS[name]} ($U)b" for name in ("add", "sub", "mul")},
    **{"and": "a & b", "or": "a | b", "xor": "a ^ b", "not": "~a"},
    **{"max": "a > b ? a : b", "min": "a < b ? a : b", "abs": "a", "sign": "a != 0"},
    "neg": "0 - ($U)a",
    "square": "($U)a * ($U)a",
    "div": "b == 0 ? ~($U)0 : ($U)(a / b)",
    "rem": "b == 0 ? a : a % b",
    "shift_left": "($word)b < $bits ? ($U)a << b : 0",
    "shift_right_logical": "($word)b < $bits ? ($word)a >> b : 0",
}
_SIGNED_HELPERS = _UNSIGNED_HELPERS | {
    "abs": "a < 0 ? 0 - ($U)a : ($U)a",
    "sign": "(a > 0) - (a < 0)",
    "div": "b == 0 ? ~($U)0 : b == -1 ? 0 - ($U)a : ($U)(a / b)",
    "rem": "b == 0 ? a : b == -1 ? 0 : a % b",
    "shift_right_arithmetic": "($word)b < $bits ? (a < 0 ? ~(~a >> b) : a >> b) : -(a < 0)",
}
_FLAG_HELPERS = {name: f"a {sign} b" for name, sign in (_COMPARISONS | {"xor": "!="}).items()}
_HELPERS = {"f": _FLOAT_HELPERS, "i": _SIGNED_HELPERS, "u": _UNSIGNED_HELPERS, "b": _FLAG_HELPERS}
_OTHERS = "bitcast_convert_type clamp convert_element_type copy integer_pow round select_n"
NAMES = frozenset({*_ON_FLOATS, *_LIBRARY, *_FLOAT_HELPERS, *_SIGNED_HELPERS, *_OTHERS.split()})

FLAG, INDEX = np.dtype(bool), np.dtype(np.int32)


def _helper(
    file: File, name: str, args: Sequence[str], dtype: np.dtype, result: np.dtype, body: str
) -> str:
    """A call of the function with this body, which is defined at its first use."""
    name = f"{name}_{dtype.name}"
    if name not in file.helpers:
        bits = 8 * dtype.itemsize
        body = string.Template(body).substitute(
            f="f" * (bits == 32),
            U=f"uint{max(bits, 32)}_t",
            word=f"uint{bits}_t",
            bits=bits,
            infinity=literal(dtype.type(np.inf)) if dtype.kind == "f" else "",
        )
        parameters = ", ".join(f"{type_of(dtype)} {letter}" for letter in "ab"[: len(args)])
        body = body if ";" in body else f"return ({type_of(result)})({body});"
        file.helpers[name] = (
            f"static inline {type_of(result)} {name}({parameters})\n{{\n    {body}\n}}"
        )
    return f"{name}({', '.join(args)})"


def convert(file: File, x: str, old: np.dtype, new: np.dtype) -> str:
    """A float saturates at the ends of an integer type, and NaN becomes 0."""
    if old == new:
        return x
    if new == FLAG:
        return _helper(file, "nonzero", [x], old, new, "a != 0")
    if old.kind != "f" or new.kind == "f":
        return f"(({type_of(new)}){x})"
    ends = np.array([np.iinfo(new).min, np.iinfo(new).max], new)
    (least, most), (low, high) = map(literal, ends), map(literal, ends.astype(old))
    body = f"a != a ? 0 : a <= {low} ? {least} : a >= {high} ? {most} : ({type_of(new)})a"
    return _helper(file, f"{new.name}_of", [x], old, new, body)


def _power(file: File, x: str, dtype: np.dtype, exponent: int) -> str:
    def product(base: str, exponent: int) -> str:
        if exponent < 2:
            return base if exponent else "1 + 0 * (a != 0)"
        even = product(apply(file, "square", [base], [dtype], dtype), exponent // 2)
        return apply(file, "mul", [even, base], [dtype] * 2, dtype) if exponent % 2 else even

    name = f"power_{'minus_' * (exponent < 0)}{abs(exponent)}"
    return _helper(
        file, name, [x], dtype, dtype, "1 / " * (exponent < 0) + product("a", abs(exponent))
    )


def _select(file: File, which: str, kind: np.dtype, cases: Sequence[str]) -> str:
    chosen = cases[0]
    for place, case in enumerate(cases[1:], 1):
        reached = (
            which if kind == FLAG else apply(file, "ge", [which, str(place)], [kind] * 2, FLAG)
        )
        chosen = f"({reached} ? {case} : {chosen})"
    return chosen


def apply(
    file: File,
    name: str,
    args: Sequence[str],
    dtypes: Sequence[np.dtype],
    result: np.dtype,
    params: dict | None = None,
) -> str:
    """The primitive on expressions of these types."""
    dtype, params = dtypes[0], params or {}
    suffix = "f" * (dtype == np.float32)
    match name:
        case "copy" | "convert_element_type":
            return convert(file, args[0], dtype, result)
        case "select_n":
            return _select(file, args[0], dtype, args[1:])
        case "clamp":
            raised = apply(file, "max", [args[1], args[0]], dtypes, result)
            return apply(file, "min", [raised, args[2]], dtypes, result)
        case "integer_pow":
            return _power(file, args[0], dtype, params["y"])
        case "round":
            to_even = params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
            return f"{'rint' if to_even else 'round'}{suffix}({args[0]})"
        case "bitcast_convert_type" if dtype.itemsize == result.itemsize:
            body = f"{type_of(result)} b; memcpy(&b, &a, sizeof b); return b;"
            return _helper(file, f"{result.name}_with_bits_of", args, dtype, result, body)
        case "mul" | "pow" if any(other != result for other in dtypes):
            args = [convert(file, *pair, result) for pair in zip(args, dtypes, strict=True)]
            return apply(file, name, args, [result] * 2, result)
    if dtype.kind == "f" and name in _LIBRARY:
        return f"{_LIBRARY[name]}{suffix}({', '.join(args)})"
    if name in (operators := {"f": _ON_FLOATS, "b": _ON_FLAGS}.get(dtype.kind, {})):
        return f"({args[0]} {operators[name]} {args[1]})"
    if (name, dtype.kind) in (("neg", "f"), ("not", "b")):
        return f"({'-' if name == 'neg' else '!'}{args[0]})"
    if name not in _HELPERS.get(dtype.kind, {}):
        raise Unsupported(f"the operation `{name}` on {dtype}")
    return _helper(file, name, args, dtype, result, _HELPERS[dtype.kind][name])
