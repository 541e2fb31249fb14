"""Which estimators give other results than they did in a stored study's release."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxekf.core.gaussian import Gaussian
from jaxekf.core.models import noise
from jaxekf.core.models.continuous import ContinuousModel
from jaxekf.filters.base import Filter
from jaxekf.filters.builtin import BuiltIn
from jaxekf.filters.estimator import Estimator
from jaxekf.filters.extended import EKF
from jaxekf.filters.imm import IMM, switching
from jaxekf.filters.particle import ParticleFilter
from jaxekf.filters.particle.lineage import LEAST_RENEWAL
from jaxekf.transforms.gate import Gate
from jaxekf.transforms.robust.heavy_tails import Huber
from jaxekf.transforms.robust.reweight import Reweight

# A checkpoint records the names, so they never change.
REASONS = {
    "carrying": "covariances on rotations and poses are now carried another way",
    "cloud mean": "particles of angles and rotations now start in pairs, and have a circular mean",
    "impoverishment": "particles that are all copies of one now fail",
    "whitened Huber": "Huber now whitens correlated noise",
    "gate after reweighting": "a Gate after a robust update now judges by the R that was expected",
    "common sensors": "an IMM now compares its modes only on the components that all can use",
    "switching in time": "an IMM's modes no longer switch at the same time or over uneven steps",
    "named states": "an IMM now matches its modes' states by their names",
}


def corrections(estimator: Estimator, prior: Gaussian, times: Any = None) -> tuple[str, ...]:
    """The names of the `REASONS` that apply. Where a function would decide, they are taken to."""

    def is_built_in(node: Any) -> bool:
        return isinstance(node, BuiltIn)

    names: set[str] = set()
    for node in jax.tree.leaves(estimator, is_built_in):  # one's own may hold a filter
        if isinstance(node, Filter):
            names.update(_of_filter(node, is_mode=False))
        elif isinstance(node, IMM):
            names.update(_of_imm(node, times))
        elif isinstance(node, ParticleFilter):
            names.update(_of_particles(node, prior))
    return tuple(name for name in REASONS if name in names)


def _constant(covariance: Any) -> np.ndarray | None:
    """As a matrix, or None for a function or for sensors'."""
    if noise.varies(covariance) or isinstance(covariance, noise.OfSensors):
        return None
    value = np.asarray(noise.source(covariance), float)
    value = value if value.ndim == 2 else np.diag(np.atleast_1d(value))
    return value @ value.T if isinstance(covariance, noise.Gain) else value


def _of_filter(filter: Filter, is_mode: bool) -> Iterator[str]:
    model, transforms = filter.model, filter.transforms
    rules = {piece.rule for piece, *_ in model.states.pieces() if not piece.is_flat}
    is_plain = isinstance(filter, EKF) and filter.iterations == 1 and not is_mode
    if not model.outputs.is_flat or (rules and not (is_plain and rules == {"derivative"})):
        yield "carrying"
    R = _constant(model.R)
    if any(isinstance(t, Huber) for t in transforms) and (R is None or np.tril(R, -1).any()):
        yield "whitened Huber"
    for i, transform in enumerate(transforms):
        if isinstance(transform, Gate) and any(isinstance(t, Reweight) for t in transforms[:i]):
            yield "gate after reweighting"


def _of_imm(imm: IMM, times: Any) -> Iterator[str]:
    for filter in imm.filters:
        yield from _of_filter(filter, is_mode=True)
    if any(R is None or np.isinf(R).any() for R in (_constant(f.model.R) for f in imm.filters)):
        yield "common sensors"
    if isinstance(imm.filters[0].model, ContinuousModel) and times is not None:
        gaps = np.diff(np.asarray(times, float))
        if (np.abs(gaps - gaps[..., :1]) >= switching.EVEN_WITHIN * gaps[..., :1]).any():
            yield "switching in time"
    if imm.places is not None:
        yield "named states"


def _of_particles(filter: ParticleFilter, prior: Gaussian) -> Iterator[str]:
    model = filter.model
    if model.states.angle_indices or not model.states.is_flat:
        yield "cloud mean"
    Q = _constant(model.Q) if getattr(model, "additive", True) else None
    # The cloud spans some 7 deviations of the prior, and relatives differ by up to 3 of Q's.
    least = (3 * LEAST_RENEWAL / filter.particles) ** 2 * np.diagonal(prior.cov, 0, -2, -1)
    if Q is None or (np.diagonal(Q).min() <= least.max()):
        yield "impoverishment"
