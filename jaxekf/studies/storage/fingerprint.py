"""Tell whether two studies are of the same experiment, and name the difference if not.

Numbers and settings are compared exactly. Functions cannot be stored, so they are compared in
two ways: by their values at probe points over all steps, which outlasts an upgrade, and by a
digest of their traced code, which misses nothing but holds only while the libraries stay.
"""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.tracing import jaxprs
from jaxekf.core.version import VERSION
from jaxekf.drivers.timeline import Timeline
from jaxekf.filters.corrections import REASONS, corrections
from jaxekf.filters.estimator import model_of
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.options import of_filter
from jaxekf.simulation.plant import Plant, PlantStep, plant_of
from jaxekf.simulation.watch import metrics_at, steering
from jaxekf.studies.trial import run_trial

_MOST_LISTED = 64
_PROBE_DISTANCES = (0.0, 0.1, -0.3, 1.0, -3.0, 30.0)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:20]


@cache
def library_versions() -> dict[str, str]:
    package = Path(__file__).parents[2]
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "equinox", "numpy")}
    source = _digest(*(path.read_bytes() for path in sorted(package.rglob("*.py"))))
    return {"jaxekf": VERSION, "jaxekf source": source, **versions}


def _settings(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, (np.ndarray, np.generic, jax.Array)):
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(jnp.asarray(value))
        array = np.asarray(value, np.float64)
        small = array.size <= _MOST_LISTED
        yield name, str(array.tolist()) if small else f"{array.shape} {_digest(array.tobytes())}"
    elif dataclasses.is_dataclass(value):
        yield name, type(value).__name__
        for field in dataclasses.fields(value):
            yield from _settings(f"{name}.{field.name}", getattr(value, field.name, None))
    elif isinstance(value, (list, tuple, Mapping)):
        yield name, f"{len(value)} items"
        keys = value if isinstance(value, Mapping) else getattr(value, "_fields", range(len(value)))
        for key, item in zip(
            keys, value.values() if isinstance(value, Mapping) else value, strict=True
        ):
            yield from _settings(f"{name}.{key}", item)
    elif value is None or isinstance(value, (bool, int, float, str)):
        yield name, value
    else:
        yield name, "a function" if callable(value) else type(value).__name__


def _model_at(plant: Plant, model: BaseModel, at: PlantStep, steered: Any) -> dict[str, Any]:
    x, (u, t, _) = at.x, plant.filter_clock(model, at.number, at.now)
    t = at.number if t is None else t
    output = model.linearize_output(x, u, t)
    f = (
        model.drift(x, steered, t)
        if isinstance(model, ContinuousModel)
        else model.transition(x, steered, t, None)
    )
    Q = model.process_noise(x, steered, t).matrix
    return {"f": f, "h": output.value, "Q": Q, "R": output.noise.matrix}


def _functions_at(plant: Plant, distance: Array, index: Array, now: Timeline) -> dict[str, Any]:
    """The experiment's functions, at this distance from where the plant and the filters start."""
    experiment, probed = plant.experiment, dict[str, Any]()

    def point(start: Any) -> PlantStep:
        mean, std = (start.mean, start.std) if isinstance(start, Gaussian) else (start, 1)
        std = std if jnp.shape(std) == mean.shape else jnp.max(std)  # a space has fewer
        pattern = jnp.cos(1.0 + jnp.arange(len(mean))).astype(mean.dtype)
        x = mean + distance * (pattern * (std + jnp.abs(mean) / 10))
        return PlantStep(x, x, index, now, jnp.asarray(False), plant)

    shared = experiment.truth is None and isinstance(experiment.prior, Gaussian)
    true, u = point(experiment.prior if shared else experiment.start), now.u
    for place, (name, filter) in enumerate(zip(experiment.names, experiment.filters, strict=True)):
        estimate, parts = point(of_filter(experiment.prior, name)), {}
        if experiment.control is not None:
            parts["control"] = u = steering(true, estimate.x)
        if experiment.truth is not None:
            parts["truth"] = plant.true_state(place, true.x)
        if experiment.metrics:
            parts["metrics"] = metrics_at(true, estimate.x, u)
        probed |= {f"{label} for {name!r}": value for label, value in parts.items()}
        if (model := model_of(filter)) is not None:
            values = _model_at(plant, model, estimate, u).items()
            probed |= {f"filters[{name!r}].model.{label}": value for label, value in values}
    values = _model_at(plant, experiment.plant, true, u).items()
    probed |= {f"plant.{label}": value for label, value in values}
    if experiment.vary is not None:
        probed |= {"vary": plant.drawn, "x0": plant.first_state()}
    return {
        name: _weighted(jnp.abs(ravel_pytree(value)[0] * 1.0)) for name, value in probed.items()
    }


def _probes(experiment: Experiment) -> dict[str, list[float]]:
    def along(distance: Array, run: ArrayLike) -> dict[str, Any]:
        plant = plant_of(experiment, np.uint32(0), run)
        items = (jnp.arange(experiment.steps), plant.experiment.timeline)
        values = jax.lax.map(lambda item: _functions_at(plant, distance, *item), items)
        return jax.tree.map(_weighted, values)

    distances = np.array(_PROBE_DISTANCES, experiment.dtype)
    probed = jax.jit(jax.vmap(along))(distances, np.arange(len(distances), dtype=np.uint32))
    # The plant first: where it has changed, so have the filters that share its model.
    names = sorted(probed, key=lambda name: not name.startswith("plant."))
    return {name: np.nan_to_num(np.asarray(probed[name], float)).tolist() for name in names}


def _weighted(values: Array) -> Array:
    finite = jnp.where(jnp.isfinite(values), values, 0).ravel()
    return (finite * (2 + jnp.sin(jnp.arange(finite.size, dtype=finite.dtype)))).sum()


def _code(experiment: Experiment) -> str:
    def trial(seed: ArrayLike, run: ArrayLike) -> Any:
        if experiment.filters:
            return run_trial(experiment, seed, run, False)
        return plant_of(experiment, seed, run).along(lambda at: (at.x, at.y, at.escaped))

    trace = jax.make_jaxpr(trial)
    with jax.default_matmul_precision("highest"):  # as in the engine, whatever others have set
        closed = trace(np.uint32(0), np.uint32(0))
    return jaxprs.digest(closed)


def _corrections(experiment: Experiment) -> dict[str, list[str]]:
    """By filter, the faults of earlier releases that changed its results and are now mended."""
    concrete = plant_of(experiment, np.uint32(0), np.uint32(0)).experiment
    return {
        name: list(corrections(filter, of_filter(concrete.prior, name), concrete.timeline.t))
        for name, filter in zip(concrete.names, concrete.filters, strict=True)
    }


def _corrected_between(old: Mapping[str, list[str]], new: Mapping[str, list[str]]) -> list[str]:
    return [
        f"a correction to jaxekf has changed the results of {name!r} "
        f"({REASONS.get(correction, correction)}), so its old and new runs cannot be counted "
        "together. The stored study still opens with load; run it anew under another name"
        for name in {**old, **new}
        for correction in sorted({*old.get(name, ())} ^ {*new.get(name, ())})
    ]


def fingerprint(experiment: Experiment) -> dict[str, Any]:
    cast = experiment.in_working_type()
    filters = {f"filters[{name!r}]": f for name, f in zip(cast.names, cast.filters, strict=True)}
    parts = {field.name: getattr(cast, field.name) for field in dataclasses.fields(cast)}
    derived = ("filters", "names", "metric_names", "facts")
    parts = {name: setting for name, setting in parts.items() if name not in derived} | filters
    # A steered plant cannot run without a filter.
    alone = {} if experiment.control else {"plant": experiment.replace(filters={})}
    alone |= {
        label: experiment.replace(filters={name: filter})
        for label, name, filter in zip(filters, experiment.names, experiment.filters, strict=True)
    }
    return {
        "settings": dict(
            pair for name, setting in parts.items() for pair in _settings(name, setting)
        ),
        "probes": _probes(experiment),
        "code": {name: _code(setting) for name, setting in alone.items()},
        "corrections": _corrections(experiment),
        "versions": library_versions(),
    }


def differences(old: Mapping[str, Any], new: Mapping[str, Any], dtype: str) -> list[str]:
    before, after = old["settings"], new["settings"]
    # A setting that only one side has comes from another release, or from a change named here.
    changes = [
        f"{name} was {value}, and is {after[name]}"
        for name, value in before.items()
        if name in after and value != after[name]
    ]
    tolerance = np.finfo(dtype).eps ** 0.7
    changes = changes or [
        f"{name} gives other values"
        for name, values in old["probes"].items()
        if not np.allclose(values, new["probes"].get(name, np.nan), rtol=tolerance, atol=0)
    ]
    changes = changes or _corrected_between(old["corrections"], new["corrections"])
    if changes or old["versions"] != new["versions"]:
        return changes
    changed = [name for name, digest in old["code"].items() if new["code"].get(name) != digest]
    return [
        f"the code of {name} has changed" for name in changed[: 1 if "plant" in changed else None]
    ]
