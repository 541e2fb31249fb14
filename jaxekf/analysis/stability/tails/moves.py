"""One move of one Markov chain over a run's draws, as a function for the engine."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxekf.analysis.stability.tails.draws import Draws
from jaxekf.core.aliases import Count, Flag, Scalar
from jaxekf.core.linalg import safe_sqrt
from jaxekf.engine import Summed
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.plant import plant_with
from jaxekf.simulation.random import Purpose
from jaxekf.simulation.watch import Moment, watch
from jaxekf.studies.nees import nees
from jaxekf.studies.trial import scored_sum

# How extreme a run is: in the event's own error, and at its worst step in NEES, in the plant's
# excursion from its usual path and in the filter's variance over its usual one.
Scores = Float[Array, "*runs 4"]
SCORES = 4
CROSSING = -1
# A variance that is the same in all runs must not be ranked by its rounding.
_UNUSUAL_VARIANCE = 1.01


class Sample(NamedTuple):
    draws: Draws
    scores: Scores
    crossing: Count  # the first step at which a score is above its level


class Baseline(NamedTuple):
    """The plant's states and the filter's variance in ordinary runs, by step."""

    mean: Array | np.ndarray
    precision: Array | np.ndarray
    variance: Array | np.ndarray


class Proposal(NamedTuple):
    """New draws are √(1 - size²) times the old plus `size` times fresh ones, up to step `kept`.
    After it they are fresh. `kept` may be `CROSSING`, for the old run's own.
    """

    stream: Any
    size: Any
    kept: Any


class Moved(NamedTuple):
    """All but the sample is summed over the chains."""

    sample: Sample
    accepted: Any
    escaped: Any
    undefined: Any  # those that escaped by turning NaN
    sums: Any  # by step: the sound runs, their states, the squares and their filters' variances


def error_norm(moment: Moment) -> Scalar:
    return safe_sqrt(scored_sum(moment.at.plant.experiment, moment.error**2))


def _variance(moment: Moment) -> Scalar:
    P, experiment = moment.record.covariance, moment.at.plant.experiment
    return scored_sum(experiment, jnp.zeros_like(moment.error) if P is None else P.variances)


def _scores(moment: Moment, baseline: Baseline, ever: bool) -> Scores:
    at, record, experiment = moment.at, moment.record, moment.at.plant.experiment
    size = error_norm(moment)
    surprise = (
        size
        if record.covariance is None
        else nees(moment.error, record.covariance, record.pinned)[0]
    )
    excursion = ((at.x - baseline.mean[at.number]) ** 2 * baseline.precision[at.number]).sum()
    doubt = _variance(moment) / baseline.variance[at.number] - _UNUSUAL_VARIANCE
    counted = size if ever else jnp.where(at.number == experiment.steps - 1, size, 0)
    scores = jnp.stack([counted, surprise, excursion, doubt])
    scores = jnp.where(record.status.ok & (size == size), jnp.where(scores > 0, scores, 0), jnp.inf)
    return jnp.where(moment.escaped, 0 if experiment.control is None else jnp.inf, scores)


def _proposed(old: Draws, proposal: Proposal) -> Draws:
    stream, size, kept = proposal
    shrink, dtype, width = jnp.sqrt(1 - size * size), old.steps.dtype, old.steps.shape[1]
    # A step's process noise shows only at the next step.
    lag = np.zeros(width, int)
    for source in old.sources:
        lag[source.start : source.stop] |= source.purpose == Purpose.PROCESS

    def step(index: Count, row: Array) -> tuple[Count, Any]:
        fresh = stream.draw(Purpose.PROCESS, index, width, dtype)
        return index + 1, jnp.where(index + lag <= kept, shrink * row + size * fresh, fresh)

    fresh = stream.draw(Purpose.INITIAL_STATE, 0, len(old.first), dtype)
    steps = lax.scan(step, jnp.asarray(0), old.steps)[1]
    return Draws(shrink * old.first + size * fresh, steps, old.sources)


def move(
    experiment: Experiment,
    ever: bool,
    baseline: Baseline,
    levels: Scores,
    old: Sample,
    proposal: Proposal,
) -> Moved:
    """The proposal leaves the normal law as it is, so it is taken if a score is above its level."""
    kept = jnp.where(proposal.kept == CROSSING, old.crossing, proposal.kept)
    draws = _proposed(old.draws, proposal._replace(kept=kept))

    def visit(so_far: tuple[Scores, Count, Flag, Flag], moment: Moment) -> tuple[Any, Any]:
        scores, crossing, escaped, undefined = so_far
        scores = jnp.maximum(scores, _scores(moment, baseline, ever))
        undefined |= moment.escaped & ~escaped & jnp.isnan(moment.at.x).any()
        x, sound = moment.at.x, moment.record.status.ok & ~moment.escaped
        terms = (jnp.ones((), x.dtype), x, x * x, _variance(moment))
        sums = [jnp.where(sound, term, 0) for term in terms]
        return (scores, crossing + ~(scores > levels).any(), moment.escaped, undefined), sums

    first = (jnp.zeros_like(levels), jnp.asarray(0), jnp.asarray(False), jnp.asarray(False))
    ((_, (scores, crossing, escaped, undefined), sums),) = watch(
        plant_with(experiment, draws), visit, [first]
    )
    accepted = crossing < experiment.steps

    def choose(new: Array, old: Array) -> Array:
        return jnp.where(accepted, new, old)

    steps = lax.map(lambda rows: choose(*rows), (draws.steps, old.draws.steps))
    next_draws = Draws(choose(draws.first, old.draws.first), steps, draws.sources)
    outcome = jax.tree.map(choose, (scores, crossing), (old.scores, old.crossing))
    counts = (Summed(flag.astype(np.int32)) for flag in (accepted, escaped, undefined))
    return Moved(Sample(next_draws, *outcome), *counts, Summed(sums))  # type: ignore[call-arg]
