"""Turn what users pass into arrays, or say why that cannot be done."""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxekf.core.arguments import frames


def default_float() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def is_traced(value: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def _missing_to_nan(value: Any) -> Any:
    """NumPy's reading of `value`, where masked entries are NaN too."""
    if isinstance(value, np.ma.MaskedArray):
        floating: Any = value if value.dtype.kind in "fc" else value.astype(default_float())
        return floating.filled(np.nan) if np.ma.is_masked(value) else value.data
    if isinstance(value, (list, tuple)) and any(np.ma.isMaskedArray(item) for item in value):
        return np.asarray([_missing_to_nan(item) for item in value])
    return frames.numbers_in(value)


def as_array(name: str, value: Any) -> Any:
    """Real numbers as an array. Arrays keep their type; Python floats follow JAX's setting."""
    if isinstance(value, jax.Array):
        array: Any = value
    elif is_traced(value):
        array = jnp.asarray(value)
    else:
        try:
            array = _missing_to_nan(value)
        except frames.NotANumber as error:
            raise TypeError(f"{name} must hold real numbers; it {error}") from None
        except ValueError as error:
            raise ValueError(
                f"{name} must be a rectangular array: its rows differ in length"
            ) from error
        if array.dtype.kind == "f" and not hasattr(value, "shape") and not hasattr(value, "dims"):
            with np.errstate(over="ignore"):
                array = array.astype(default_float())
    if array.dtype.kind not in "biu" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(
            f"{name} must hold real numbers; got {type(value).__name__} of {array.dtype}"
        )
    return array


def as_times(name: str, value: Any) -> Any:
    """Numbers, durations in seconds, or dates in seconds since the first. Nothing is narrowed."""
    if is_traced(value) or isinstance(value, (jax.Array, int, float)):
        return as_array(name, value)
    value = frames.lone_column(value)
    try:
        if frames.are_times(value):
            return frames.in_seconds(name, value)
    except ValueError as error:
        if "inhomogeneous" not in str(error):
            raise
        return as_array(name, value)  # which explains that
    return as_array(name, np.ma.asarray(value) if isinstance(value, (list, tuple)) else value)


def as_floats(name: str, value: Any) -> Any:
    if value is None:
        raise TypeError(f"{name} must hold real numbers; got None")
    array = as_array(name, value)
    usable = array.dtype in (np.float32, np.float64)
    return array if usable else array.astype(default_float())


def as_setting(
    name: str, value: Any, expected: str, valid: Callable[[Any], Any], most_axes: int = 0
) -> Any:
    """A number, or an array of up to `most_axes` axes, whose entries must all be `valid`."""
    array = as_floats(name, value)
    if array.ndim > most_axes:
        raise ValueError(f"{name} must be {expected}; got shape {array.shape}")
    if not is_traced(array) and not np.all(valid(np.asarray(array))):
        raise ValueError(f"{name} must be {expected}; got {array}")
    return array.copy()


def as_finite(name: str, value: Any, most_axes: int) -> Any:
    kind = ("a finite number", "a finite number or vector", "a finite vector or matrix")[most_axes]
    return as_setting(name, value, kind, np.isfinite, most_axes)


def as_positive(name: str, value: Any) -> Any:
    return as_setting(name, value, "a positive number", lambda v: (v > 0) & np.isfinite(v))


def as_probability(name: str, value: Any) -> Any:
    return as_setting(name, value, "between 0 and 1, exclusive", lambda p: (p > 0) & (p < 1))


def as_count(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or not least <= value <= most:
        raise ValueError(f"{name} must be a whole number from {least} to {most:,}; got {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> Any:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def per_state(name: str, value: Any, x: Any) -> jax.Array:
    """A number or a vector with an entry for each state, in the shape and type of `x`."""
    if jnp.shape(value) not in ((), x.shape):
        raise ValueError(f"{name} has {len(value)} entries, but there are {len(x)} states")
    return jnp.broadcast_to(jnp.asarray(value, x.dtype), x.shape)


def working_dtype(*values: Any) -> np.dtype:
    """Float32 if every value is, or if JAX has float64 off. Otherwise float64."""
    types = [leaf.dtype for leaf in jax.tree.leaves(values)]
    return np.dtype(jax.dtypes.canonicalize_dtype(np.result_type(np.float32, *types)))


def cast(tree: Any, dtype: Any) -> Any:
    """Every floating array in the tree as a JAX array of `dtype`."""

    def convert(leaf: Any) -> Any:
        is_array = isinstance(leaf, (jax.Array, np.ndarray))
        floating = is_array and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(convert, tree)


def warn_if_narrowed(*values: Any) -> None:
    if default_float() == np.float64:
        return
    if any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(values)):
        warnings.warn(
            "float64 input is computed in float32, because JAX has float64 off. To enable it, call "
            'jax.config.update("jax_enable_x64", True) before anything else; to keep float32 and '
            "silence this, pass float32 arrays.",
            stacklevel=1,  # one place and one text, so that Python shows it once
        )
