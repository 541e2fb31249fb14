"""Everything that defines a study, except which runs of it to make."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxekf.core.arguments.arrays import as_count, as_finite, cast, working_dtype
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.model import BaseModel, check_model
from jaxekf.core.modules import changed
from jaxekf.core.spaces.angles import as_indices
from jaxekf.core.tracing.functions import as_function, call_for_tree, explained
from jaxekf.drivers.timeline import Timeline, make_timeline
from jaxekf.filters.estimator import (
    Estimator,
    as_inputs,
    check_estimator,
    model_of,
)
from jaxekf.simulation import options
from jaxekf.simulation.facts import Facts, facts_of
from jaxekf.simulation.options import as_plain_or_drawn, is_drawn, of_filter, optional
from jaxekf.simulation.sensors import Dropout, as_dropout, as_input_noise

# With `vary`, a function of a run's draws can stand for the plant or a filter.
Drawn = Callable[[dict[str, Any]], Any]
# A name picks one filter of an `Experiment`.
Filters = str | Estimator | Drawn | Mapping[str, Estimator | Drawn] | Sequence[Estimator | Drawn]
Priors = Gaussian | Mapping[str, Gaussian]


class Experiment(eqx.Module):
    """A plant, the filters that watch it, and the settings that `monte_carlo` accepts.

    It keeps the filters and their names as two tuples, `filters` and `names`.

    Args:
        plant: the model that makes the data. It may differ from the filters' models, and change
            with `t`.
        filters: a dictionary of named filters or other estimators, a list, or one.
        prior: where the filters start, or a dictionary of that by their names.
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
        scored: the indices of the filters' states that enter the error norm. By default all.
        vary: a function `(key)` that draws a dictionary of parameters, once for each run. The
            plant, any filter and `x0` may then be a function of that dictionary.
        truth: a function `(x)` that maps the plant's state to a filter's, or a dictionary of
            these for the filters that need one.
        dropout: the probability that a step's measurement is lost, or a `Dropout`. For a plant
            with sensors, also a dictionary of either by their names.
        input_noise: the covariance of noise that the filters' inputs have and the plant's lack.
            Where the inputs are a dictionary, a dictionary of covariances.
        control: a function `(estimate, u, t)` of step k's estimated mean and nominal input that
            gives the input from k to k + 1. Each filter then steers its own copy of the plant,
            on the same noise. h gets the nominal input.
        metrics: by name, functions `(x, estimate, u, t)` that give one number from the plant's
            state, the estimated mean and the input that the plant gets.
    """

    plant: Any
    filters: tuple[Any, ...]
    prior: Any
    x0: Any
    timeline: Timeline
    process_noise: Callable[..., Any] | None
    measurement_noise: Callable[..., Any] | None
    noise_scale: Any
    initial_error: Any
    escape: Any
    divergence: Any
    vary: Callable[..., Any] | None
    truth: Any
    dropout: Dropout | None
    input_noise: Any
    control: Callable[..., Any] | None
    metrics: Mapping[str, Callable[..., Any]] | None
    names: tuple[str, ...] = eqx.field(static=True)
    metric_names: tuple[str, ...] = eqx.field(static=True)  # in order, which JAX does not keep
    steps: int = eqx.field(static=True)
    scored: tuple[int, ...] = eqx.field(static=True)
    facts: Facts = eqx.field(static=True)

    def __init__(
        self,
        plant: BaseModel | Drawn,
        filters: Filters,
        prior: Priors,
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
        vary: Callable[..., Any] | None = None,
        truth: Any = None,
        dropout: Any = None,
        input_noise: Any = None,
        control: Callable[..., Any] | None = None,
        metrics: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        self.vary, varies = optional(as_function, "vary", vary, "key"), vary is not None
        self.plant = as_plain_or_drawn("plant", plant, check_model, varies)
        named = options.as_named(filters, varies)
        self.names, self.filters = tuple(named), tuple(named.values())
        self.prior = options.for_filters("prior", prior, options.as_prior, self.names)
        self.truth = options.for_filters("truth", truth, options.as_truth, self.names)
        self.x0 = (
            options.default_start(self.prior, self.truth, self.names)
            if x0 is None
            else as_plain_or_drawn("x0", x0, options.as_start, varies)
        )
        self.steps = as_count("steps", steps)
        self.timeline = make_timeline(inputs, times, self.steps, batched=False)
        self.process_noise = optional(as_function, "process_noise", process_noise, "key, shape")
        self.measurement_noise = optional(
            as_function, "measurement_noise", measurement_noise, "key, shape"
        )
        self.noise_scale = optional(options.as_noise_scale, "noise_scale", noise_scale)
        self.initial_error = optional(as_finite, "initial_error", initial_error, 1)
        self.escape = optional(
            as_function if callable(escape) else options.as_limit, "escape", escape
        )
        self.divergence = optional(options.as_limit, "divergence", divergence)
        self.dropout = as_dropout(dropout)
        self.input_noise = None if input_noise is None else as_input_noise(input_noise)
        self.control = optional(as_function, "control", control, "estimate, u, t")
        self.metrics = optional(options.as_metrics, "metrics", metrics) or None
        self.metric_names = tuple(self.metrics or ())
        if not varies:
            self.plant, self.filters = _sized(self)
        self.facts = facts_of(self)
        sizes = self.sizes
        self.scored = tuple(range(max(sizes))) if scored is None else as_indices("scored", scored)
        if not self.scored or not all(0 <= index < max(sizes) for index in self.scored):
            raise ValueError(f"scored must list states from 0 to {max(sizes) - 1}; got {scored}")
        if min(self.scored) >= min(sizes):
            raise ValueError(f"scored is {scored}, and a filter has only {min(sizes)} states")

    @property
    def sizes(self) -> list[int]:
        """The number of components of each filter's error, or without filters of the plant's."""
        return [*map(len, self.facts.states.columns)] or [len(self.facts.states.names)]

    @property
    def density(self) -> bool:
        """Whether the plant's R is a density."""
        return self.facts.density

    @property
    def start(self) -> Any:
        """The plant's first state, or the `Gaussian` that it is drawn from."""
        return self.prior if self.x0 is None else self.x0

    @property
    def true_mean(self) -> Any:
        return self.start.mean if isinstance(self.start, Gaussian) else self.start

    @property
    def state_names(self) -> tuple[str, ...]:
        """Of all states that any filter estimates."""
        return self.facts.states.names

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

    def without(self, purpose: str, *settings: str) -> Self:
        """The experiment, or an error if it uses a setting that `purpose` cannot honour."""
        if used := [f"{name}=" for name in settings if getattr(self, name) is not None]:
            raise ValueError(f"{purpose} cannot honour {' or '.join(used)}")
        return self

    def in_flat_spaces(self, purpose: str) -> Self:
        """The experiment, or an error if `purpose` would have to work in a curved space."""
        models = [self.plant, *(model_of(f) for f in self.filters if isinstance(f, Estimator))]
        for model in (model for model in models if isinstance(model, BaseModel)):
            if curved := [space for space in (model.states, model.outputs) if not space.is_flat]:
                raise ValueError(f"{purpose} cannot honour the space {curved[0]}; use a study")
        return self

    def about_plant(self, purpose: str, *settings: str) -> Self:
        """`without`, for an analysis of one known plant under known inputs, from one prior."""
        if isinstance(self.prior, Mapping):
            raise ValueError(f"{purpose} cannot honour a prior for each filter; pass one prior")
        return self.without(purpose, "vary", "truth", "control", *settings).in_flat_spaces(purpose)

    def in_working_type(self) -> Self:
        return cast(self, self.dtype)

    def for_run(self, key: Array) -> tuple[Self, dict[str, Any]]:
        """The experiment with the plant, filters and `x0` that this key draws, and the draws."""
        assert self.vary is not None
        names = options.as_draws(explained("vary", partial(self.vary, key)), self.dtype)
        values = options.as_draws(call_for_tree("vary", self.vary, key), self.dtype)
        drawn = {name: values[name] for name in names}  # in the user's order, which JAX forgets

        def built(name: str, source: Any, check: Callable[[Any, str], Any]) -> Any:
            if not is_drawn(source):
                return source
            try:
                instance = explained(name, partial(source, dict(drawn)))
            except KeyError as error:
                raise ValueError(f"{name} asks for {error}; vary draws {list(drawn)}") from error
            return as_plain_or_drawn(f"what {name} returns", instance, check, False)

        parts = {
            "plant": built("plant", self.plant, check_model),
            "x0": built("x0", self.x0, options.as_start),
            "filters": tuple(
                built(f"filters[{name!r}]", filter, check_estimator)
                for name, filter in zip(self.names, self.filters, strict=True)
            ),
        }
        plant, filters = _sized(concrete := changed(self, **parts))
        return changed(concrete, plant=plant, filters=filters), drawn

    def steering(self, estimate: Array, nominal: Any, t: Any) -> Any:
        """The input that `control` makes of an estimate."""
        assert self.control is not None
        u = call_for_tree("control", self.control, estimate, nominal, t)
        if u is None:
            raise TypeError("control returned None. It must return the input.")
        u = cast(jax.tree.map(jnp.asarray, as_inputs("what control returns", u)), self.dtype)
        if nominal is None:
            return u
        shapes, expected = (jax.tree.map(jnp.shape, tree) for tree in (u, nominal))
        if shapes != expected and (shapes, expected) not in (((), (1,)), ((1,), ())):
            raise ValueError(f"control returned shape {shapes}; expected {expected}, like an input")
        return jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), u, nominal)

    def replace(self, **changes: Any) -> "Experiment":
        """A copy with some arguments changed. A name for `filters` keeps that filter alone."""
        if isinstance(kept_name := changes.get("filters"), str):
            if kept_name not in self.names:
                raise ValueError(
                    f"no filter is named {kept_name!r}; the experiment has {list(self.names)}"
                )
            changes["filters"] = {kept_name: self.filters[self.names.index(kept_name)]}
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        del settings["facts"]
        settings["filters"] = dict(zip(settings.pop("names"), self.filters, strict=True))
        settings["metrics"] = {name: settings["metrics"][name] for name in self.metric_names}
        timeline, _ = settings.pop("timeline"), settings.pop("metric_names")
        if self.scored == tuple(range(max(self.sizes))):
            settings["scored"] = None
        if new_filters := options.as_named(changes.get("filters", {}), True):
            for name in ("prior", "truth"):
                if isinstance(by_name := settings[name], Mapping):
                    settings[name] = {key: by_name[key] for key in new_filters if key in by_name}
        new = Experiment(**{**settings, "inputs": timeline.u, "times": timeline.t, **changes})
        if timeline.t is None or "times" in changes:
            return new
        return eqx.tree_at(lambda e: e.timeline.dt, new, timeline.dt)  # taken before narrowing


def _sized(experiment: Experiment) -> tuple[BaseModel, tuple[Estimator, ...]]:
    """The plant and the filters, with the sizes of their sensors known."""
    u, t, _ = jax.tree.map(lambda leaf: leaf[0], experiment.timeline)
    pairs = zip(experiment.names, experiment.filters, strict=True)
    filters = (filter.sized(of_filter(experiment.prior, name).mean, u, t) for name, filter in pairs)
    return experiment.plant.sized(experiment.true_mean, u, t), tuple(filters)


def as_experiment(plant: Any, filters: Any, prior: Any, settings: Mapping[str, Any]) -> Experiment:
    """The first arguments of a study: an `Experiment`, or what makes one."""
    arguments = {"filters": filters, "prior": prior, **settings}
    arguments = {name: value for name, value in arguments.items() if value is not None}
    if isinstance(plant, Experiment):
        return plant.replace(**arguments) if arguments else plant
    if missing := [name for name in ("filters", "prior", "steps") if name not in arguments]:
        raise TypeError(f"missing {' and '.join(missing)}: pass plant, filters, prior and steps=")
    return Experiment(plant, **arguments)
