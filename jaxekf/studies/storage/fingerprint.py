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

from jaxekf.core.continuous import ContinuousModel
from jaxekf.core.model import BaseModel
from jaxekf.core.version import VERSION
from jaxekf.drivers.timeline import Timeline
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.simulate import plant_of
from jaxekf.studies.trial import run_trial

_MOST_LISTED = 64
_PROBE_DISTANCES = (0.0, 0.1, -0.3, 1.0, -3.0, 30.0)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:20]


@cache
def library_versions() -> dict[str, str]:
    package = Path(__file__).parent.parent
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
        for key, part in zip(
            keys, value.values() if isinstance(value, Mapping) else value, strict=True
        ):
            yield from _settings(f"{name}.{key}", part)
    elif value is None or isinstance(value, (bool, int, float, str)):
        yield name, value
    else:
        yield name, "a function" if callable(value) else type(value).__name__


def _probes(experiment: Experiment, model: BaseModel) -> dict[str, list[float]]:
    plant = plant_of(experiment, np.uint32(0), np.uint32(0))
    prior, steps = plant.experiment.prior, experiment.steps
    pattern = jnp.cos(1.0 + jnp.arange(len(prior.mean))).astype(prior.mean.dtype)
    reach = pattern * (prior.std + jnp.abs(prior.mean) / 10)

    def at(x: Any, index: Any, now: Timeline) -> dict[str, Any]:
        u, t, _ = plant.filter_clock(model, index, now)
        t = index if t is None else t
        output = model.linearize_output(x, u, t)
        f = (
            model.drift(x, u, t)
            if isinstance(model, ContinuousModel)
            else model.transition(x, u, t, None)
        )
        found = {
            "f": f,
            "h": output.value,
            "Q": model.process_noise(x, u, t).matrix,
            "R": output.noise.matrix,
        }
        return {name: _weighted(jnp.abs(value)) for name, value in found.items()}

    def along(distance: Any) -> dict[str, Any]:
        x, each = prior.mean + distance * reach, (jnp.arange(steps), plant.experiment.timeline)
        values = jax.lax.map(lambda item: at(x, *item), each)
        return jax.tree.map(_weighted, values)

    found = jax.jit(jax.vmap(along))(jnp.asarray(_PROBE_DISTANCES, prior.mean.dtype))
    return {
        name: np.nan_to_num(np.asarray(values, float)).tolist() for name, values in found.items()
    }


def _weighted(values: Any) -> Any:
    finite = jnp.where(jnp.isfinite(values), values, 0).ravel()
    return (finite * (2 + jnp.sin(jnp.arange(finite.size, dtype=finite.dtype)))).sum()


def _code(experiment: Experiment) -> str:
    trace = jax.make_jaxpr(lambda seed, run: run_trial(experiment, seed, run, False))
    with jax.default_matmul_precision("highest"):  # as in the engine, whatever others have set
        closed = trace(np.uint32(0), np.uint32(0))
    return _digest(repr(list(_spelled_out(closed))).encode())


def _spelled_out(closed: Any) -> Iterator[Any]:
    """A jaxpr with its constants. Its printed form lacks those, and depends on JAX's caches."""
    jaxpr = getattr(closed, "jaxpr", closed)
    places: dict[int, int] = {}

    def label(var: Any) -> Any:
        if hasattr(var, "val"):
            return list(_settings("", np.asarray(var.val)))
        return places.setdefault(id(var), len(places))

    yield from _settings("", [jnp.asarray(value) for value in getattr(closed, "consts", ())])
    yield [label(var) for var in (*jaxpr.constvars, *jaxpr.invars)]
    for eqn in jaxpr.eqns:
        yield eqn.primitive.name, [label(var) for var in (*eqn.invars, *eqn.outvars)]
        for param in jax.tree.leaves(eqn.params):
            if hasattr(param, "eqns"):
                yield from _spelled_out(param)
            elif isinstance(param, (int, float, np.number, np.dtype)):
                yield str(param)
    yield [label(var) for var in jaxpr.outvars]


def fingerprint(experiment: Experiment) -> dict[str, Any]:
    cast = experiment.in_working_type()
    filters = {f"filters[{name!r}]": f for name, f in zip(cast.names, cast.filters, strict=True)}
    parts = {field.name: getattr(cast, field.name) for field in dataclasses.fields(cast)}
    parts = {
        name: part for name, part in parts.items() if name not in ("filters", "names")
    } | filters
    models = {"plant": cast.plant} | {f"{name}.model": f.model for name, f in filters.items()}
    alone = {"plant": experiment.replace(filters={})} | {
        label: experiment.replace(filters={name: filter})
        for label, name, filter in zip(filters, experiment.names, experiment.filters, strict=True)
    }
    return {
        "settings": dict(pair for name, part in parts.items() for pair in _settings(name, part)),
        "probes": {
            f"{owner}.{name}": values
            for owner, model in models.items()
            for name, values in _probes(experiment, model).items()
        },
        "code": {name: _code(part) for name, part in alone.items()},
        "versions": library_versions(),
    }


def differences(old: Mapping[str, Any], new: Mapping[str, Any], dtype: str) -> list[str]:
    before, after = old["settings"], new["settings"]
    # A setting that only one side has comes from another release, or from a change named here.
    found = [
        f"{name} was {value}, and is {after[name]}"
        for name, value in before.items()
        if name in after and value != after[name]
    ]
    tolerance = np.finfo(dtype).eps ** 0.7
    found = found or [
        f"{name} gives other values"
        for name, values in old["probes"].items()
        if not np.allclose(values, new["probes"].get(name, np.nan), rtol=tolerance, atol=0)
    ]
    if found or old["versions"] != new["versions"]:
        return found
    changed = [name for name, digest in old["code"].items() if new["code"].get(name) != digest]
    return [
        f"the code of {name} has changed" for name in changed[: 1 if "plant" in changed else None]
    ]
