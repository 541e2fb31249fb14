"""Everything that defines a study, except which runs of it to make."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, Self

import equinox as eqx
import numpy as np

from jaxekf.core.angles import as_indices
from jaxekf.core.arrays import as_count, as_finite, as_setting, cast, is_traced, working_dtype
from jaxekf.core.continuous import ContinuousModel
from jaxekf.core.functions import as_function
from jaxekf.core.gaussian import Gaussian, check_prior
from jaxekf.core.model import BaseModel, check_model
from jaxekf.drivers.timeline import Timeline, make_timeline
from jaxekf.filters.base import Filter, check_filter

# A name picks one filter of an `Experiment`.
Filters = str | Filter | Mapping[str, Filter] | Sequence[Filter]


def _named(filters: Filters) -> dict[str, Filter]:
    pairs: list[tuple[str, Any]]
    if isinstance(filters, Mapping):
        pairs = [(str(name), filter) for name, filter in filters.items()]
    elif isinstance(filters, (list, tuple)):
        pairs = [(f"{type(filter).__name__} {i}", filter) for i, filter in enumerate(filters)]
    else:
        pairs = [(type(filters).__name__, filters)]
    for name, filter in pairs:
        check_filter(filter, f"filters[{name!r}]")
    if len(dict(pairs)) < len(pairs):
        raise ValueError(
            f"the filters' names must differ as text; got {[name for name, _ in pairs]}"
        )
    return dict(pairs)


def _as_limit(name: str, value: Any) -> Any:
    return None if value is None else as_setting(name, value, "a positive number", lambda v: v > 0)


class Experiment(eqx.Module):
    """A plant, the filters that watch it, and the settings that `monte_carlo` accepts.

    Args:
        plant: the model that makes the data. It may differ from the filters' models, and change
            with `t`.
        filters: a dictionary of named filters, a list, or one filter.
        prior: where the filters start.
        steps: the number of measurements.
        x0: the true first state, a vector or a `Gaussian`. By default drawn from the prior.
        inputs, times: as for `run`, shared by all runs.
        process_noise, measurement_noise: functions `(key, shape)` in the style of `jax.random`
            that replace the standard normals. Their draws are multiplied by the root of Q or R.
        noise_scale: multiplies the plant's Q and R; a number, or a pair for each.
        initial_error: starts the filters this far from the true state, instead of at the prior's
            mean. A number is a distance in a random direction; a vector is the offset itself.
        escape: the plant has escaped once a state's magnitude exceeds this number, or once this
            function of `(x, u, t)` is true. NaN and infinity always count.
        divergence: a filter has diverged if its last error norm exceeds this. By default, if its
            last NEES exceeds 10,000, which is 100 of its own standard deviations. A failed
            filter always counts.
        scored: the indices of the states that enter the error norm. By default all.
    """

    plant: BaseModel
    filters: tuple[Filter, ...]
    prior: Gaussian
    x0: Any
    timeline: Timeline
    process_noise: Callable[..., Any] | None
    measurement_noise: Callable[..., Any] | None
    noise_scale: Any
    initial_error: Any
    escape: Any
    divergence: Any
    names: tuple[str, ...] = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    scored: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        plant: BaseModel,
        filters: Filters,
        prior: Gaussian,
        *,
        steps: int,
        x0: Any = None,
        inputs: Any = None,
        times: Any = None,
        process_noise: Callable[..., Any] | None = None,
        measurement_noise: Callable[..., Any] | None = None,
        noise_scale: Any = None,
        initial_error: Any = None,
        escape: Any = None,
        divergence: float | None = None,
        scored: Sequence[int] | None = None,
    ) -> None:
        check_model(plant, "plant")
        check_prior(prior, one_run=True)
        named, n = _named(filters), len(prior.mean)
        self.plant, self.prior, self.steps = plant, prior, as_count("steps", steps)
        self.names, self.filters = tuple(named), tuple(named.values())
        self.x0 = (
            x0 if x0 is None or isinstance(x0, Gaussian) else as_finite("x0", x0, 1).reshape(-1)
        )
        if isinstance(self.x0, Gaussian):
            check_prior(self.x0, "x0", one_run=True)
        if (shape := self.true_mean.shape) != (n,):
            raise ValueError(f"x0 has shape {shape}; expected ({n},), like the prior's mean")
        self.timeline = make_timeline(inputs, times, self.steps, batched=False)
        self.process_noise, self.measurement_noise = (
            sampler if sampler is None else as_function(name, sampler, "key, shape")
            for name, sampler in (
                ("process_noise", process_noise),
                ("measurement_noise", measurement_noise),
            )
        )
        if noise_scale is not None:
            expected = "a number or a pair, finite and at least 0"
            noise_scale = as_setting(
                "noise_scale", noise_scale, expected, lambda v: (v >= 0) & np.isfinite(v), 1
            )
            if noise_scale.shape not in ((), (2,)):
                raise ValueError(f"noise_scale must be {expected}; got shape {noise_scale.shape}")
        if initial_error is not None:
            initial_error = as_finite("initial_error", initial_error, 1)
            if initial_error.shape not in ((), (n,)):
                raise ValueError(
                    f"initial_error has shape {initial_error.shape}; expected () or ({n},)"
                )
        self.noise_scale, self.initial_error = noise_scale, initial_error
        self.escape = (
            as_function("escape", escape) if callable(escape) else _as_limit("escape", escape)
        )
        self.divergence = _as_limit("divergence", divergence)
        self.scored = tuple(range(n)) if scored is None else as_indices("scored", scored)
        if not self.scored or not all(0 <= index < n for index in self.scored):
            raise ValueError(f"scored must list states from 0 to {n - 1}; got {scored}")
        self._check_filters()

    def _check_filters(self) -> None:
        if len({filter.reads_density for filter in self.filters}) > 1:
            raise ValueError(
                "KalmanBucy reads R as a density and the other filters as a covariance, so they "
                "cannot share one plant's measurements. Put them in separate studies."
            )
        if self.density and not isinstance(self.plant, ContinuousModel):
            raise TypeError("KalmanBucy needs a plant that is a ContinuousModel")
        for name, filter in zip(self.names, self.filters, strict=True):
            for transform in filter.transforms:
                transform.check_steps(self.steps)
            spacings = [getattr(model, "dt", None) for model in (self.plant, filter.model)]
            known = self.timeline.t is None and not is_traced(spacings)
            if known and all(dt is not None for dt in spacings) and spacings[0] != spacings[1]:
                raise ValueError(
                    f"the plant has dt={spacings[0]}, but {name!r} has dt={spacings[1]}"
                )

    @property
    def density(self) -> bool:
        """Whether the plant's R is a density."""
        return any(filter.reads_density for filter in self.filters)

    @property
    def true_mean(self) -> Any:
        start = self.prior if self.x0 is None else self.x0
        return start.mean if isinstance(start, Gaussian) else start

    @property
    def state_names(self) -> tuple[str, ...]:
        models = [self.plant, *(filter.model for filter in self.filters)]
        return next((m for m in models if m.state_names), self.plant).names(len(self.prior.mean))

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.prior)

    def with_one_filter(self, purpose: str) -> Self:
        if len(self.filters) != 1:
            raise ValueError(
                f"{purpose} takes one filter, and the experiment has {list(self.names)}; pass it "
                "or its name as filter="
            )
        return self

    def in_working_type(self) -> Self:
        return cast(self, self.dtype)

    def replace(self, **changes: Any) -> "Experiment":
        """A copy with some arguments changed."""
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        settings["filters"] = dict(zip(settings.pop("names"), self.filters, strict=True))
        timeline = settings.pop("timeline")
        copy = Experiment(**{**settings, "inputs": timeline.u, "times": timeline.t, **changes})
        if timeline.t is None or "times" in changes:
            return copy
        return eqx.tree_at(lambda e: e.timeline.dt, copy, timeline.dt)  # taken before narrowing


def as_experiment(plant: Any, filters: Any, prior: Any, settings: Mapping[str, Any]) -> Experiment:
    """The first arguments of a study: an `Experiment`, or what makes one."""
    given = {"filters": filters, "prior": prior, **settings}
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(plant, Experiment):
        if isinstance(filters, str):
            if filters not in plant.names:
                raise ValueError(
                    f"no filter is named {filters!r}; the experiment has {list(plant.names)}"
                )
            given["filters"] = {filters: plant.filters[plant.names.index(filters)]}
        return plant.replace(**given) if given else plant
    if missing := [name for name in ("filters", "prior", "steps") if name not in given]:
        raise TypeError(f"missing {' and '.join(missing)}: pass plant, filters, prior and steps=")
    return Experiment(plant, **given)
