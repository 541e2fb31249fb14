"""Hold and call users' functions, and explain the usual mistakes in them."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import partial_eval

from jaxekf.core.tracing import snapshots


def as_function(name: str, function: Any, arguments: str = "x, u, t") -> Callable[..., Any]:
    """The function as a pytree whose only leaves are the numbers of a module, if it is one."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function {name}({arguments}); got {type(function).__name__}"
        )
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # some built-ins have none
        signature = None
    if signature is not None:
        try:
            signature.bind(*arguments.split(", "))
        except TypeError:
            raise TypeError(
                f"{name} must take ({arguments}), even those that it does not use; "
                f"it takes {signature}"
            ) from None
    if isinstance(function, snapshots.StaticFunction):  # taken from an older model
        function = function.__wrapped__
    return snapshots.StaticFunction(function) if jax.tree_util.all_leaves([function]) else function


def explained(name: str, call: Callable[[], Any], lacks_input: bool = False) -> Any:
    """`call()`, which runs a user's code. With `lacks_input`, that code was given None for u."""
    try:
        return call()
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches in Python (if, while, and, or, min, max) on a value that is traced. "
            "Use jnp.where, jnp.minimum or jnp.maximum."
        ) from error
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.ConcretizationTypeError,
        jax.errors.TracerIntegerConversionError,
    ) as error:
        raise TypeError(_needs_jax(name)) from error
    except (TypeError, ValueError) as error:
        if "setting an array element" in str(error):
            raise TypeError(_needs_jax(name)) from error
        if "None" in str(error) and lacks_input:
            raise TypeError(f"{name} seems to use u, which is None. Pass inputs=.") from error
        raise


def call_for_tree(name: str, function: Callable[..., Any], *args: Any) -> Any:
    lacks_input = any(arg is None for arg in args)
    return explained(name, lambda: snapshots.evaluate(name, function, *args), lacks_input)


def call(name: str, function: Callable[..., Any], *args: Any, dtype: Any) -> jax.Array:
    result = call_for_tree(name, function, *args)
    if result is None:
        raise TypeError(f"{name} returned None. It must return an array.")
    return jnp.asarray(result, dtype)


def _needs_jax(name: str) -> str:
    return (
        f"{name} hands a traced value to numpy, math, float() or a Python list's index. Use "
        "jax.numpy throughout: jnp.sin for np.sin or math.sin, jnp.array for np.array, "
        "jnp.asarray(table)[t] for table[t], and x.at[i].set(v) for x[i] = v."
    )


def depends_on(function: Callable[[jax.Array], Any], x: jax.Array) -> bool:
    """Whether the function's result is computed from its argument."""
    jaxpr = jax.make_jaxpr(function)(x).jaxpr
    return partial_eval.dce_jaxpr_consts(jaxpr, [True] * len(jaxpr.outvars))[2][0]


def call_for_vector(
    name: str, function: Callable[..., Any], x: jax.Array, *args: Any, size: int | None = None
) -> jax.Array:
    """`function(x, *args)`, which must be a vector or a lone number."""
    result = jnp.atleast_1d(call(name, function, x, *args, dtype=x.dtype))
    if result.ndim > 1 or size not in (None, len(result)):
        expected = "a flat vector" if size is None else f"shape ({size},), like the state"
        hint = ". Flatten it with .ravel()" if result.ndim > 1 else ""
        if size == 1 and result.ndim == 1:
            hint = ". If the prior's mean is a column vector, flatten it with .ravel()"
        raise ValueError(f"{name} returned shape {result.shape}; expected {expected}{hint}")
    return result
