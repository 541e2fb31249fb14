"""Elementary functions as polynomials, which become SIMD code and need no C library.

They stay within a few units in the last place. Most coefficients are Taylor's, on ranges so short
that the first term left out is below rounding.
"""

from collections.abc import Callable, Mapping
from functools import partial

import jax.numpy as jnp

from jaxekf.engine.elementary import circular, exponential, special
from jaxekf.engine.elementary.circular import of_angle, sin_and_cos_near_zero
from jaxekf.engine.elementary.exponential import log_of_positive
from jaxekf.engine.elementary.tools import Numbers, in_double, polynomial

__all__ = ["Functions", "log_of_positive", "polynomial", "sin_and_cos_near_zero"]

# What takes the place of a primitive, by its name and type.
Functions = dict[tuple[str, str], Callable[..., Numbers]]
_ByName = Mapping[str, Callable[..., Numbers]]

_OF_ANGLES = {"sin": circular.sine, "cos": circular.cosine, "tan": circular.tangent}


def _by_type(either: _ByName, double_only: _ByName) -> Functions:
    return {
        **{(name, "float64"): f for name, f in {**either, **double_only}.items()},
        **{(name, "float32"): f for name, f in either.items()},
        **{(name, "float32"): partial(in_double, f) for name, f in double_only.items()},
    }


NOT_IN_C = _by_type(
    {"erf_inv": special.erf_inv, "nextafter": special.nextafter},
    {"digamma": special.digamma, "lgamma": special.lgamma},
)
FOR_SIMD = _by_type(
    {
        **{name: getattr(circular, f"arc{name[1:]}") for name in ("acos", "asin", "atan", "atan2")},
        **{name: getattr(exponential, f"arc{name[1:]}") for name in ("acosh", "asinh", "atanh")},
        **{name: getattr(exponential, name) for name in ("cosh", "sinh", "tanh", "cbrt")},
        **{name: getattr(exponential, name) for name in ("exp", "exp2", "expm1")},
        **{name: getattr(exponential, name) for name in ("log", "log1p", "log2")},
        "erf": special.erf,
        "erfc": special.erfc,
    },
    {
        **{name: partial(of_angle, f, getattr(jnp, name)) for name, f in _OF_ANGLES.items()},
        "pow": exponential.power,
    },
)
WITHOUT_C = (
    FOR_SIMD
    | NOT_IN_C
    | _by_type(
        {"log": exponential.log_of_any},
        {name: partial(of_angle, f, None) for name, f in _OF_ANGLES.items()},
    )
)
MISSING_IN_XLA: Functions = {
    (name, kind): function
    for (name, kind), function in FOR_SIMD.items()
    if name in ("atan", "atan2") or (kind == "float64" and name in ("log", "sin", "cos"))
}
