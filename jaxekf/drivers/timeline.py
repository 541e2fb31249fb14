"""What is known of each step in advance: its input, its time and the interval to the next."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.core.arguments.arrays import as_times, default_float, is_traced
from jaxekf.engine import PerRun
from jaxekf.filters.estimator import as_inputs


class Timeline(NamedTuple):
    u: Any
    t: Any
    dt: Any

    @property
    def first_row(self) -> "Timeline":
        return jax.tree.map(lambda rows: rows[0], self)

    @property
    def first_input(self) -> Any:
        return jax.tree.map(lambda u: u[0], self.u)


def _intervals(times: np.ndarray | Array) -> np.ndarray | Array:
    """Taken before any narrowing, since float32 cannot tell two Unix times apart."""
    xp = jnp if is_traced(times) else np
    gaps = xp.diff(times)
    if not is_traced(times) and (backwards := np.argwhere(np.asarray(gaps) < 0)).size:
        *run, step = backwards[0]
        where = f"run {run[0]}, step {step + 1}" if run else f"step {step + 1}"
        raise ValueError(f"times must not decrease; they do at {where}")
    last = gaps[..., -1:] if gaps.size else xp.zeros_like(times)
    return xp.concatenate([gaps, last], axis=-1).astype(default_float())


def make_timeline(inputs: Any, times: Any, steps: int, batched: bool) -> Timeline:
    """Check the shapes, and mark what has an axis of runs.

    Only the number of axes decides that: three or more for an input of a batch, two for times.
    """

    def mark_input(u: Any) -> Array | PerRun:
        per_run = batched and u.ndim >= 3
        if u.ndim == 0 or u.shape[per_run] != steps:
            shapes = f"({steps},) or ({steps}, p)" + (f", or (runs, {steps}, p)" if batched else "")
            short = u.ndim and u.shape[per_run] == steps - 1
            hint = (
                ". The last row goes to h at the last step: repeat the row before" if short else ""
            )
            raise ValueError(
                f"inputs has shape {u.shape}; expected one row for each of the {steps} steps: "
                f"{shapes}{hint}"
            )
        return PerRun(u) if per_run else u

    inputs = jax.tree.map(mark_input, as_inputs("inputs", inputs))
    if times is None:
        return Timeline(inputs, None, None)
    times = as_times("times", times)
    if times.shape[-1:] != (steps,) or times.ndim > 1 + batched:
        shapes = f"({steps},)" + (f" or (runs, {steps})" if batched else "")
        raise ValueError(f"times has shape {times.shape}; expected {shapes}")
    times = times if is_traced(times) else np.asarray(times, float)
    clock = (times.astype(default_float()), _intervals(times))
    return Timeline(inputs, *(map(PerRun, clock) if times.ndim == 2 else clock))
