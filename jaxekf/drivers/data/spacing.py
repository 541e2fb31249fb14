"""Warn where times are uneven, but the model takes each row for the same step."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxekf.core.arguments import frames
from jaxekf.core.arguments.arrays import as_times, default_float, is_traced
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.tracing.functions import depends_on
from jaxekf.drivers.data import axes

T = TypeVar("T")

# The longest interval over the shortest. It allows for months, summer time and a clock's jitter.
_MOST_UNEVEN = 1.25


@lru_cache(64)
def _answer(question: Callable[..., T], structure: Any, leaves: tuple[Any, ...], _: Any) -> T:
    answers = []
    eqx.filter_eval_shape(lambda args: answers.append(question(*args)), structure.unflatten(leaves))
    return answers[0]


def from_shapes(question: Callable[..., T], *args: Any) -> T:
    """The answer to a question that traces a model, and reads no numbers. It is remembered."""
    leaves, structure = jax.tree.flatten(args)
    shapes = tuple(
        jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
        if eqx.is_array(leaf)
        else leaf
        for leaf in leaves
    )
    try:
        hash(shapes)
    except TypeError:
        return _answer.__wrapped__(question, structure, shapes, None)
    return _answer(question, structure, shapes, default_float())


def _reads_time(model: BaseModel, x: Any, u: Any, t: Any) -> bool:
    return depends_on(lambda t: (model.motion(x, u, t), model.process_noise(x, u, t).matrix), t)


def _extremes(clock: Any, lengths: Any) -> tuple[float, float] | None:
    """The shortest and the longest interval of the first run in which they are far apart."""
    follows_calendar = getattr(clock, "freq", None) and not frames.is_periods(clock)
    if follows_calendar or is_traced((clock, lengths)):  # such as that of business days
        return None
    gaps = np.atleast_2d(np.diff(np.asarray(as_times("times", clock), float)))
    if lengths is not None:
        gaps = np.where(np.arange(gaps.shape[1]) < np.reshape(lengths, (-1, 1)) - 1, gaps, np.nan)
    if not gaps.size:
        return None
    shortest, longest = np.fmin.reduce(gaps, 1), np.fmax.reduce(gaps, 1)
    uneven = np.flatnonzero(longest >= _MOST_UNEVEN * shortest)
    return (shortest[uneven[0]], longest[uneven[0]]) if uneven.size else None


def warn_if_uneven(model: BaseModel, clock: Any, lengths: Any, x: Any, u: Any, t: Any) -> None:
    """`clock` holds the rows' times. `x`, `u` and `t` are like one step's; `t` may be None."""
    is_continuous = isinstance(model, ContinuousModel)
    if (is_continuous and t is not None) or (extremes := _extremes(clock, lengths)) is None:
        return
    unit = " s" * frames.are_times(frames.lone_column(clock))
    spacing = f"the times are uneven, from {extremes[0]:.6g} to {extremes[1]:.6g}{unit} apart"
    if is_continuous:
        axes.warn(f"{spacing}, but the model takes them to be its dt apart. Pass them as times=")
    elif not from_shapes(_reads_time, model, x, u, np.zeros((), int) if t is None else t):
        axes.warn(
            f"{spacing}, but a Model takes one step for each row, and its f and Q do not read t. "
            "Use a ContinuousModel, or add rows of NaN for the steps that are left out. If each "
            "row is meant as one step, pass plain arrays without times"
        )
