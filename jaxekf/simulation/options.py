"""Check the arguments of an experiment, one at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxekf.core.arguments.arrays import as_finite, as_setting
from jaxekf.core.gaussian import Gaussian, check_prior
from jaxekf.core.tracing.functions import as_function
from jaxekf.filters.base import refuse_diffuse
from jaxekf.filters.estimator import Estimator, check_estimator


def optional(check: Callable[..., Any], name: str, value: Any, *details: Any) -> Any:
    return None if value is None else check(name, value, *details)


def is_drawn(value: Any) -> bool:
    """Whether this is a function of a run's draws, rather than the thing itself."""
    return callable(value) and not isinstance(value, Estimator)


def as_plain_or_drawn(name: str, value: Any, check: Callable[[Any, str], Any], varies: bool) -> Any:
    """What `check` makes of the value, or else a function that builds one from a run's draws."""
    if is_drawn(value) and varies:
        return as_function(name, value, "drawn")
    try:
        checked = check(value, name)
    except TypeError as error:
        hint = ". A function of drawn parameters needs vary=" if is_drawn(value) else ""
        raise TypeError(f"{error}{hint}") from None
    return value if checked is None else checked


def as_named(filters: Any, varies: bool) -> dict[str, Any]:
    def kind(filter: Any) -> str:
        return "filter" if is_drawn(filter) else type(filter).__name__

    pairs: list[tuple[str, Any]]
    if isinstance(filters, Mapping):
        pairs = [(str(name), filter) for name, filter in filters.items()]
    elif isinstance(filters, (list, tuple)):
        pairs = [(f"{kind(filter)} {i}", filter) for i, filter in enumerate(filters)]
    else:
        pairs = [(kind(filters), filters)]
    if len(dict(pairs)) < len(pairs):
        raise ValueError(
            f"the filters' names must differ as text; got {[name for name, _ in pairs]}"
        )
    return {
        name: as_plain_or_drawn(f"filters[{name!r}]", filter, check_estimator, varies)
        for name, filter in pairs
    }


def as_prior(prior: Any, name: str) -> Gaussian:
    check_prior(prior, name, one_run=True)
    refuse_diffuse(prior, "a simulation")
    return prior


def as_start(x0: Any, name: str) -> Any:
    return as_prior(x0, name) if isinstance(x0, Gaussian) else as_finite(name, x0, 1).reshape(-1)


def as_truth(truth: Any, name: str) -> Any:
    return optional(as_function, name, truth, "x")


def for_filters(
    name: str, value: Any, check: Callable[[Any, str], Any], names: Sequence[str]
) -> Any:
    """One value for all filters, or a dictionary by name. A lone filter gets no dictionary."""
    if not isinstance(value, Mapping):
        return check(value, name)
    by_name = {str(key): entry for key, entry in value.items()}
    if names and (unknown := sorted(by_name.keys() - {*names})):
        raise ValueError(f"{name} has entries for {unknown}, but the filters are {list(names)}")
    checked = {key: check(by_name.get(key), f"{name}[{key!r}]") for key in names or by_name}
    return checked[names[0]] if len(names) == 1 else checked


def of_filter(value: Any, name: str) -> Any:
    return value[name] if isinstance(value, Mapping) else value


def default_start(prior: Any, truth: Any, names: Sequence[str]) -> Gaussian | None:
    """The prior that the first state is drawn from without `x0`, or None for the only one."""
    if truth is None and isinstance(prior, Gaussian):
        return None
    priors = [of_filter(prior, name) for name in names if of_filter(truth, name) is None]
    if not priors or not all(
        other is priors[0]
        or (np.array_equal(other.mean, priors[0].mean) and np.array_equal(other.cov, priors[0].cov))
        for other in priors
    ):
        raise ValueError(
            "with truth=, or priors that differ, no prior says where the plant starts. Pass x0=, "
            "a vector or a Gaussian over the plant's states."
        )
    return priors[0]


def as_limit(name: str, value: Any) -> Any:
    return as_setting(name, value, "a positive number", lambda v: v > 0)


def as_noise_scale(name: str, value: Any) -> Any:
    expected = "a number or a pair, finite and at least 0"
    scale = as_setting(name, value, expected, lambda v: (v >= 0) & np.isfinite(v), 1)
    if scale.shape not in ((), (2,)):
        raise ValueError(f"{name} must be {expected}; got shape {scale.shape}")
    return scale


def as_metrics(name: str, metrics: Any) -> dict[str, Any]:
    if not isinstance(metrics, Mapping) or not all(isinstance(key, str) for key in metrics):
        raise TypeError(
            f"{name} must be a dictionary of names and functions (x, estimate, u, t); got "
            f"{type(metrics).__name__}"
        )
    return {
        key: as_function(f"{name}[{key!r}]", metric, "x, estimate, u, t")
        for key, metric in metrics.items()
    }


def as_draws(drawn: Any, dtype: np.dtype) -> dict[str, Any]:
    """What `vary` returned, as arrays of the working precision."""
    if not isinstance(drawn, Mapping) or not all(isinstance(key, str) for key in drawn):
        raise TypeError(
            f"vary must return a dictionary of names and numbers; got {type(drawn).__name__}"
        )

    def as_numbers(name: str, value: Any) -> Any:
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError):
            array = None
        if array is None or getattr(array.dtype, "kind", "key") not in "biuf":
            raise TypeError(f"vary must return real numbers; {name!r} is {type(value).__name__}")
        return array.astype(dtype) if array.dtype.kind == "f" else array

    return {name: as_numbers(name, value) for name, value in drawn.items()}
