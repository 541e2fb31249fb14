"""Modes that each have only some of an IMM's states."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxekf.core.aliases import Matrix, StateVector, Time, Vector
from jaxekf.core.covariance import Covariance, Diagonal, Outer, combined, through
from jaxekf.core.models import noise
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.core.models.model import BaseModel
from jaxekf.core.modules import changed
from jaxekf.core.spaces import Vector as VectorSpace
from jaxekf.core.spaces import weighted_mean
from jaxekf.core.spaces.angles import as_indices

# For each mode, where its states are in the whole state.
Places = tuple[tuple[int, ...], ...]


def as_places(models: Sequence[BaseModel], states: Any) -> Places | None:
    """From the indices that were given, or else from the names. None if all modes are alike."""
    if states is None:
        names = [model.state_names for model in models]
        whole = [*dict.fromkeys(name for of_mode in names for name in of_mode)]
        # Modes that have no name in common only call the same states differently.
        if not all(names) or len(whole) == sum(map(len, names)) or len(set(names)) == 1:
            return None
        states = [[whole.index(name) for name in of_mode] for of_mode in names]
    places = tuple(as_indices(f"states[{i}]", of_mode) for i, of_mode in enumerate(states))
    used = {index for of_mode in places for index in of_mode}
    repeats = any(len(set(of_mode)) < len(of_mode) or not of_mode for of_mode in places)
    if len(places) != len(models) or used != set(range(len(used))) or repeats:
        raise ValueError(
            f"states must list, for each of the {len(models)} modes, the places of its states in "
            f"the whole state, each once and with no place left unused; got {places}"
        )
    if set(places) == {tuple(range(len(used)))}:
        return None
    if curved := [model.states for model in models if not model.states.is_flat]:
        raise TypeError(f"modes with different states must be vectors; one is in {curved[0]}")
    angles = _angles(models, places)
    for model, of_mode in zip(models, places, strict=True):
        if set(angles) & set(of_mode) != set(_angles([model], (of_mode,))):
            raise ValueError("a state that is an angle in one mode must be one in all that have it")
    return places


def count_states(places: Places) -> int:
    return 1 + max(map(max, places))


def _angles(models: Sequence[BaseModel], places: Places) -> tuple[int, ...]:
    pairs = zip(models, places, strict=True)
    return tuple(sorted({of_mode[i] for model, of_mode in pairs for i in model.state_angles}))


def whole_model(models: Sequence[BaseModel], places: Places) -> BaseModel:
    """A model of the whole state: that of a mode which has it, or the first with idle additions."""
    n = count_states(places)
    if tuple(range(n)) in places:
        return models[places.index(tuple(range(n)))]
    model, chosen = models[0], np.array(places[0])

    def of_whole(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda x, u, t: function(x[chosen], u, t)

    def measuring(owner: Any) -> Any:
        R = owner.R
        if noise.varies(R):
            source = of_whole(noise.source(R))
            R = changed(R, gain=source) if isinstance(R, noise.Gain) else source
        return changed(owner, h=of_whole(owner.h), R=R)

    def f(x: StateVector, u: Any, t: Time) -> StateVector:
        idle = jnp.zeros_like(x) if isinstance(model, ContinuousModel) else x
        return idle.at[chosen].set(model.motion(x[chosen], u, t))

    def Q(x: StateVector, u: Any, t: Time) -> Matrix:
        if not getattr(model, "additive", True):
            return jnp.zeros((n, n), x.dtype)
        return through(_spreading(places[0], x), model.process_noise(x[chosen], u, t)).matrix

    named = {
        place: name
        for of_model, of_mode in zip(models, places, strict=True)
        for place, name in zip(of_mode, of_model.state_names, strict=False)
    }
    if model.sensors:
        members = tuple(map(measuring, model.sensors.members))
        whole = changed(model, h=changed(model.sensors, members=members))
    else:
        whole = measuring(model)
    return changed(
        whole,
        f=f,
        Q=Q,
        space=None,
        state_angles=_angles(models, places),
        state_names=tuple(named.get(i, f"x{i}") for i in range(n)),
        **({"additive": True} if hasattr(model, "additive") else {}),
    )


def _spreading(of_mode: tuple[int, ...], whole: StateVector) -> Matrix:
    return jnp.eye(len(whole), dtype=whole.dtype)[:, np.array(of_mode)]


def converted(
    source: tuple[Vector, Covariance],
    source_places: tuple[int, ...],
    donor: tuple[Vector, Covariance],
    donor_places: tuple[int, ...],
) -> tuple[Vector, Covariance]:
    """The source's mean and covariance of the donor's states, with the donor's where it has none.

    Filling with zeros instead would bias such a state, and make the donor sure of it (Yuan,
    Bar-Shalom, Willett and others, 2012).
    """
    if source_places == donor_places:
        return source
    matches = np.equal.outer(donor_places, source_places)
    from_source = jnp.asarray(matches, source[0].dtype)
    if matches.any(1).all():
        return from_source @ source[0], through(from_source, source[1])
    from_donor = jnp.asarray(np.diag(~matches.any(1)), source[0].dtype)
    covariance: Outer = combined(through(from_source, source[1]), through(from_donor, donor[1]))
    return from_source @ source[0] + from_donor @ donor[0], covariance


def marginals(
    beliefs: Sequence[tuple[Vector, Covariance]],
    weights: Vector,
    places: Places,
    angles: tuple[int, ...],
) -> tuple[Vector, Covariance]:
    """Each state's mean and variance over the modes that have it."""
    means, variances = [], []
    for place in range(count_states(places)):
        owners = [(i, of_mode.index(place)) for i, of_mode in enumerate(places) if place in of_mode]
        shares = jnp.stack([weights[i] for i, _ in owners])
        shares = jnp.where(shares.sum() > jnp.finfo(shares.dtype).tiny ** 0.4, shares, 1)
        shares = shares / shares.sum()
        values = jnp.stack([beliefs[i][0][k : k + 1] for i, k in owners])
        mean, steps = weighted_mean(VectorSpace(1, [0] * (place in angles)), values, shares)
        within = jnp.stack([beliefs[i][1].variances[k] for i, k in owners])
        means.append(mean[0])
        variances.append(shares @ (within + steps[:, 0] ** 2))
    return jnp.stack(means), Diagonal(jnp.stack(variances))
