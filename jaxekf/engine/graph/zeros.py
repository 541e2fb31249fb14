"""Find the values of a jaxpr whose zeros must keep their sign.

Dropping arithmetic on 0 can turn +0 into -0 or back. Nearly always that changes nothing, but
`arctan2`, a division and `signbit` tell the two apart. So those ask for their arguments exactly,
and the request travels back to a sum, which starts from +0 and so never gives -0.

It also ends at an addition inside a product inside an addition, as in x + (a + b) y. A wrong sign
would show there only if a, b and x were all -0, and following it costs a matrix its sparsity.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxekf.engine.graph.jaxprs import Equation, called, scan_counts

# How a request has travelled: the higher, the further it may still go. 0 is no request.
Flags = tuple[int, ...]
IN_PRODUCT, _IN_ADDITION, _DIRECT = 1, 2, 3
_ADDITIONS = {"add", "add_any", "sub"}

# By primitive, the arguments in which the sign of a zero changes more than the sign of a zero.
_TELLS_APART = {
    "atan2": (0, 1),
    "bitcast_convert_type": (0,),
    "complex": (0, 1),
    "digamma": (0,),
    "div": (1,),
    "le_to": (0, 1),
    "lt_to": (0, 1),
    "pow": (0,),
    "rsqrt": (0,),
    "sort": (0,),
}
_FORGETS = {"abs", "cos", "cosh", "exp", "exp2", "log", "logistic", "square"}


class Needs(NamedTuple):
    """Which arguments and results of an equation must be exact."""

    args: Flags
    results: Flags


def sums_terms(eqn: Equation) -> bool:
    if eqn.primitive.name == "cumsum":
        return eqn.invars[0].aval.shape[eqn.params["axis"]] > 1
    if eqn.primitive.name not in ("dot_general", "reduce_sum"):
        return False
    axes = eqn.params["axes"] if "axes" in eqn.params else eqn.params["dimension_numbers"][0][0]
    return math.prod(eqn.invars[0].aval.shape[axis] for axis in axes) > 1


def _either(*flags: Sequence[int]) -> Flags:
    return tuple(map(max, zip(*flags, strict=True)))


def _has_signed_zero(var: Any) -> bool:
    return hasattr(var.aval, "dtype") and _is_inexact(var.aval.dtype)


@cache
def _is_inexact(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def _guarded(jaxpr: Jaxpr | ClosedJaxpr) -> set[int]:
    """Values such as `where(x > 0, x, 1)`, which is how a divisor is kept from 0."""
    return {
        id(eqn.outvars[0])
        for eqn in jaxpr.eqns
        if eqn.params.get("name") == "_where"
        and any(isinstance(case, Literal) and case.val == 1 for case in eqn.invars[1:])
    }


class SignedZeros:
    def __init__(self) -> None:
        self._by_jaxpr: dict[tuple[Any, Flags], tuple[Flags, list[Needs]]] = {}

    def of(self, closed: Jaxpr | ClosedJaxpr, results: Flags) -> tuple[Flags, list[Needs]]:
        """The inputs that must be exact for these results to be, and each equation's needs."""
        jaxpr = getattr(closed, "jaxpr", closed)
        if (jaxpr, results) not in self._by_jaxpr:
            exact: dict[Any, int] = defaultdict(int)

            def ask(variables: Sequence[Any], flags: Flags) -> None:
                for var, flag in zip(variables, flags, strict=True):
                    if flag and not isinstance(var, Literal) and _has_signed_zero(var):
                        exact[var] = max(exact[var], flag)

            ask(jaxpr.outvars, results)
            needs, guarded = [], _guarded(jaxpr)
            for eqn in reversed(jaxpr.eqns):
                needs.append(self._needs(eqn, tuple(exact[v] for v in eqn.outvars), guarded))
                ask(eqn.invars, needs[-1].args)
            self._by_jaxpr[jaxpr, results] = tuple(exact[var] for var in jaxpr.invars), needs[::-1]
        return self._by_jaxpr[jaxpr, results]

    def _needs(self, eqn: Equation, results: Flags, guarded: set[int]) -> Needs:
        name, params = eqn.primitive.name, eqn.params
        if (inner := called(eqn)) is not None:
            return Needs(self.of(inner, results)[0], results)
        if name == "cond":
            branches = (self.of(branch, results)[0] for branch in params["branches"])
            return Needs((False, *_either(*branches)), results)
        if name == "scan":
            return self._loop(params["jaxpr"], *scan_counts(eqn), results)
        if name == "while":
            tests, test = params["cond_nconsts"], self.of(params["cond_jaxpr"], (False,))[0]
            tested = _either(results, test[tests:])
            body = self._loop(params["body_jaxpr"], params["body_nconsts"], len(results), tested)
            return Needs(test[:tests] + body.args, body.results)
        passed = 0 if name in _FORGETS or sums_terms(eqn) else max(results, default=0)
        if name in _ADDITIONS:
            passed = _IN_ADDITION if passed > IN_PRODUCT else 0
        elif name in ("mul", "div") and passed == _IN_ADDITION:
            passed = IN_PRODUCT
        telling = (0,) if name == "integer_pow" and params["y"] < 0 else _TELLS_APART.get(name, ())
        if name in ("div", "integer_pow") and id(eqn.invars[-1]) in guarded:
            return Needs((passed, 0) if name == "div" else (0,), results)
        args = (_DIRECT if place in telling else passed for place in range(len(eqn.invars)))
        return Needs(tuple(args), results)

    def _loop(self, body: ClosedJaxpr, fixed: int, carried: int, results: Flags) -> Needs:
        while True:
            args = self.of(body, results)[0]
            carry = _either(results[:carried], args[fixed : fixed + carried])
            if carry == results[:carried]:
                return Needs(args[:fixed] + carry + args[fixed + carried :], results)
            results = carry + results[carried:]
