"""Make one run again, and keep all of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxekf.core.gaussian import Gaussian
from jaxekf.core.status import Status
from jaxekf.drivers.result import Result
from jaxekf.drivers.run import assemble, blank, read_steps
from jaxekf.engine import map_runs
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.plant import plant_with
from jaxekf.simulation.playback import with_hindsight
from jaxekf.simulation.random import Noise
from jaxekf.simulation.watch import Moment, watch


@dataclass(frozen=True, repr=False)
class Replay:
    """One run of a study in full. `replay[name]` is a filter's `Result`, with everything saved.

    Attributes:
        states, measurements: the plant's. Under `control` each filter has its own plant, and
            these are dictionaries by its name.
        errors: by filter, the estimate minus the truth, with angles wrapped.
        truths: by filter, the plant's states as `truth` maps them to its own.
        inputs, applied_inputs: by filter, the inputs as it got them and as its plant did.
        metrics: by filter and by name, the values at each step.
        drawn: what `vary` drew.
    """

    states: Any
    measurements: Any
    results: Mapping[str, Result]
    errors: Mapping[str, Float[Array, "steps n"]]
    truths: Mapping[str, Float[Array, "steps n"]] = field(default_factory=dict)
    inputs: Mapping[str, Any] = field(default_factory=dict)
    applied_inputs: Mapping[str, Any] = field(default_factory=dict)
    metrics: Mapping[str, Mapping[str, Float[Array, " steps"]]] = field(default_factory=dict)
    drawn: Mapping[str, Any] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Result:
        if name not in self.results:
            raise KeyError(f"no filter is named {name!r}; the replay has {list(self.results)}")
        return self.results[name]

    def __repr__(self) -> str:
        steps = len(next(iter(self.errors.values())))
        lines = (f"{name!r}: {result.status}" for name, result in self.results.items())
        return "\n  ".join([f"Replay of {steps:,} steps", *lines])


def _everything(experiment: Experiment, noise: Noise) -> tuple[list[dict[str, Any]], Any]:
    plant = with_hindsight(plant_with(experiment, noise))

    def visit(_: Status, moment: Moment) -> tuple[Any, Any]:
        record, at = moment.record, moment.at
        series = {
            "states": at.x,
            "measurements": at.y,
            "errors": blank(moment.error, record.status.ok),
            "truths": plant.true_state(moment.place, at.x),
            "inputs": moment.filter_input,
            "applied_inputs": moment.applied,
            "metrics": blank(moment.metrics, record.status.ok),
            "results": read_steps(record, record.offered),
        }
        return record.status, series | {"likelihoods": record.log_likelihood}

    by_filter, filters = [], plant.experiment.filters
    watched = watch(plant, visit, [Status.healthy()] * len(filters))
    for filter, (_, status, series) in zip(filters, watched, strict=True):
        steps, terms = series["results"], series.pop("likelihoods")
        total = None if terms is None else blank(terms.sum(), status.ok)
        final = Gaussian(
            steps["mean"][-1],
            steps["cov"][-1] if "cov" in steps else jnp.full_like(steps["mean"][-1], jnp.nan),
        )
        save = [*steps, "log_likelihood", "final"]
        by_filter.append(series | {"results": assemble(filter, save, status, total, final, steps)})
    return by_filter, plant.drawn


def replay(experiment: Experiment, noise: Noise) -> Replay:
    by_filter, drawn = map_runs(_everything, experiment, noise, runs=None)
    named = dict(zip(experiment.names, by_filter, strict=True))
    parts: dict[str, Any] = {
        field: {name: series[field] for name, series in named.items()} for field in by_filter[0]
    }
    if experiment.control is None:
        parts |= {field: by_filter[0][field] for field in ("states", "measurements")}
    parts["metrics"] = {
        name: dict(zip(experiment.metric_names, np.transpose(values), strict=True))
        for name, values in parts["metrics"].items()
    }
    states = experiment.facts.states
    for name, columns in zip(experiment.names, states.columns, strict=True):
        labels = tuple(states.names[column] for column in columns)
        result = parts["results"][name]
        state_names = labels if result.state_names == result.error_names else result.state_names
        parts["results"][name] = replace(result, state_names=state_names, error_names=labels)
    return Replay(**parts, drawn={name: drawn[name] for name, _ in experiment.facts.parameters})
