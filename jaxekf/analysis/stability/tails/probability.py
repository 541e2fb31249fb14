"""Climb with two guides until the probability is as precise as was asked."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from jaxekf.analysis.stability.tails.draws import Draws, zero_draws
from jaxekf.analysis.stability.tails.ladder import CHAINS, LENGTH, Ladder, TooFewSubsteps
from jaxekf.analysis.stability.tails.moves import SCORES
from jaxekf.analysis.stability.tails.result import Tail, Tails, of_replicas
from jaxekf.core.arguments.arrays import (
    as_positive,
    as_probability,
    as_setting,
    one_of,
    warn_if_narrowed,
)
from jaxekf.engine import Plan
from jaxekf.engine.host import memory
from jaxekf.engine.plans import check_plan
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.simulate import as_seed
from jaxekf.studies.rounds import progress_bar
from jaxekf.studies.statistics.intervals import Estimate
from jaxekf.tables import number, printable

# The scores that each guide's levels follow, and the replicas that it makes at least.
_SCORES = {"broad": range(SCORES), "error": range(1)}
_FEWEST = {"broad": 16, "error": 8}
_MOST, _MOST_WITHOUT_INTERVAL = 1024, 256
# Few sizes, since XLA compiles for each.
_BATCHES = (8, 16, 64)
_BYTES_PER_BATCH = 2**28
_THRESHOLDS = 100
_MOST_SUBSTEPS = 1024
# The guides disagree if the error guide's median lies this far outside the broad one's interval.
_APART = 3


class _OutOfTime(Exception):
    pass


@dataclass
class _Evidence:
    """The replicas made so far, by guide."""

    precision: float
    confidence: float
    curves: dict[str, np.ndarray] = field(
        default_factory=lambda: dict.fromkeys(_SCORES, np.zeros((0, _THRESHOLDS)))
    )
    examples: dict[str, list[Draws]] = field(default_factory=lambda: {name: [] for name in _SCORES})

    def estimate(
        self, guide: str, strict: bool = True, confidence: float | None = None
    ) -> Estimate:
        values = self.curves[guide][:, -1]
        return Estimate(*map(float, of_replicas(values, confidence or self.confidence, strict)))

    @property
    def imbalance(self) -> int:
        """1 or -1 if the error guide finds clearly more or less than the broad one, or else 0."""
        if any(len(self.curves[guide]) < fewest for guide, fewest in _FEWEST.items()):
            return 0
        broad, error = (self.estimate(guide, False, 0.999) for guide in _SCORES)
        typical, rough = np.median(self.curves["error"][:, -1]), self.estimate("broad", False)
        if not broad.value:
            return int(error.value > 0)
        if typical > _APART * rough.high or min(error.low, typical) > broad.high:
            return 1
        least = min(rough.low, np.median(self.curves["broad"][:, -1]))
        return -int(typical < least / _APART or error.high < broad.low)

    @property
    def leader(self) -> str:
        """The broad guide follows the error too, so it is reported unless it clearly finds less."""
        return "error" if self.imbalance > 0 else "broad"

    @property
    def is_precise(self) -> bool:
        value, low, _ = self.estimate(self.leader)
        return low > 0 and value / low <= 1 + self.precision

    def wanted(self) -> Iterator[tuple[str, int]]:
        """The guides to climb with, and how many more replicas each is worth."""
        for guide, fewest in _FEWEST.items():
            while len(self.curves[guide]) < fewest:
                yield guide, fewest
        while self.estimate(self.leader).value and not self.is_precise:
            (value, low, _), replicas = self.estimate(self.leader), len(self.curves[self.leader])
            if replicas >= (max(_MOST, 16 / self.precision**2) if low else _MOST_WITHOUT_INTERVAL):
                return
            needed = (
                replicas * (math.log(value / low) / math.log1p(self.precision)) ** 2
                if low
                else 2 * replicas
            )
            yield (
                self.leader,
                max(size for size in _BATCHES if size <= max(needed - replicas, _BATCHES[0])),
            )


def _doubts(
    evidence: _Evidence, curve: Estimate, thresholds: np.ndarray, late: bool
) -> Iterator[str]:
    value, low, _ = evidence.estimate(evidence.leader)
    advice = " Raise max_seconds." if late else ""
    if np.isnan(value):
        yield f"time ran out before the first replica was complete.{advice}"
    elif not value:
        last_bounded = np.flatnonzero(curve.low > 0)[-1:]
        yield "no run reached the threshold." + "".join(
            f" The probability is at most that of exceeding {thresholds[i]:.3g}, which is about "
            f"{number(curve.value[i], 2)}."
            for i in last_bounded
        )
    elif not low:
        yield f"a few replicas decide the estimate, so it has no interval.{advice}"
    elif not evidence.is_precise:
        yield f"the precision reached is only {value / low - 1:.0%}.{advice}"
    if late and value >= 0 and len(evidence.curves["error"]) < _FEWEST["error"]:
        yield "time ran out before the second guide could check the first."
    if evidence.imbalance:
        typical = {
            guide: number(np.median(curves[:, -1]), 2) for guide, curves in evidence.curves.items()
        }
        yield (
            f"the guides disagree: a typical replica finds {typical['broad']} with the broad guide "
            f"and {typical['error']} with the error alone. The larger is reported. The filter has "
            "more than one way to fail, and there may be another that neither guide finds."
        )


def _gather(ladder: Ladder, evidence: _Evidence) -> None:
    per_replica = (LENGTH + 4) * CHAINS * ladder.blank.steps.nbytes
    memory.require(per_replica, "The noise of one level's runs must fit: use fewer steps.")
    fitting = 1 << max(_BYTES_PER_BATCH // per_replica, 1).bit_length() - 1
    for guide, replicas in evidence.wanted():
        curves, examples = ladder.climb(_SCORES[guide], min(replicas, fitting))
        evidence.curves[guide] = np.concatenate([evidence.curves[guide], curves])
        evidence.examples[guide] = evidence.examples[guide] or examples


def _conclude(ladder: Ladder, evidence: _Evidence, late: bool) -> Tail:
    leader, thresholds = evidence.leader, ladder.thresholds
    curve = of_replicas(evidence.curves[leader], evidence.confidence)
    value, low, high = evidence.estimate(leader)
    return Tail(
        value,
        low,
        high if value else float(curve.high.min()),  # a lower threshold's probability is a bound
        thresholds,
        curve,
        {guide: evidence.estimate(guide, strict=False) for guide in _SCORES},
        list(_doubts(evidence, curve, thresholds, late)),
        ladder.escaped,
        ladder.work,
        ladder.experiment,
        ladder.ever,
        evidence.examples[leader],
    )


def _check_applies(experiment: Any) -> None:
    if not isinstance(experiment, Experiment):
        raise TypeError(
            "experiment must be an Experiment(plant, filters, prior, steps=...); got "
            f"{type(experiment).__name__}"
        )
    if not experiment.filters:
        raise ValueError("filters is empty; tail_probability needs at least one")
    purpose = "tail_probability moves Gaussian noise a little at a time, and so"
    experiment.without(purpose, "process_noise", "measurement_noise", "vary")
    for name, filter in zip(experiment.names, experiment.filters, strict=True):
        if filter.draws_noise:
            raise ValueError(
                f"{purpose} cannot take {name!r}, which draws random numbers of its own"
            )


def tail_probability(
    experiment: Experiment,
    threshold: float,
    *,
    filter: str | None = None,
    when: Literal["ever", "last"] = "ever",
    seed: int = 0,
    precision: float = 0.25,
    confidence: float = 0.95,
    max_seconds: float = 600.0,
    progress: bool | None = None,
    plan: Plan = "auto",
) -> Tails:
    """By filter, the probability that the error norm exceeds the threshold, down to about 1e-15.

    It uses subset simulation with two guides, and warns where the answer is in doubt. A filter
    that fails counts as beyond any threshold. A run whose plant escapes counts only for the steps
    before that, except under `control`, where the escape is a failure. `vary`, noise samplers and
    estimators that draw noise are refused.

    Args:
        filter: the name of the one filter to take. By default, each in turn.
        when: whether the error counts at every step, or only at the last.
        precision: it goes on until both ends of the interval are within a factor of 1 + precision
            of the estimate.
        max_seconds: for all filters together. If it runs out, the interval is wider or absent.
        confidence, progress, plan: as for `monte_carlo`.
    """
    if filter is not None and isinstance(experiment, Experiment):
        experiment = experiment.replace(filters=filter)
    _check_applies(experiment)
    warn_if_narrowed(experiment)
    check_plan(plan)
    ever = one_of("when", when, ("ever", "last")) == "ever"
    threshold = float(as_positive("threshold", threshold))
    precision = float(as_positive("precision", precision))
    as_probability("confidence", confidence)
    as_setting("max_seconds", max_seconds, "a positive number", lambda v: v > 0)
    end, entropy = time.monotonic() + max_seconds, int(as_seed(seed))
    thresholds = np.linspace(0, threshold, _THRESHOLDS + 1)[1:]

    def tail_of(alone: Experiment, deadline: float, bar: Any, substeps: int | None = None) -> Tail:
        def tick(steps: int) -> None:
            bar.update(steps)
            if time.monotonic() > deadline:
                raise _OutOfTime

        blank, rng = zero_draws(alone, substeps), np.random.default_rng(entropy)
        ladder = Ladder(alone, blank, ever, thresholds, rng, plan, tick)
        evidence = _Evidence(precision, float(confidence))
        try:
            with suppress(_OutOfTime):
                _gather(ladder, evidence)
        except TooFewSubsteps:
            if (more := 4 * (substeps or alone.plant.substeps)) <= _MOST_SUBSTEPS:
                return tail_of(alone, deadline, bar, more)
            raise ValueError(
                f"the plant needs over {_MOST_SUBSTEPS} steps between two times, or cannot be "
                "integrated. Give it substeps=, or stop it earlier with escape=."
            ) from None
        return _conclude(ladder, evidence, time.monotonic() > deadline)

    tails = {}
    with progress_bar(progress, None, unit="step") as bar:
        for place, name in enumerate(experiment.names):
            bar.set_description(printable(name), refresh=False)
            share = (end - time.monotonic()) / (len(experiment.names) - place)
            alone = experiment.replace(filters=name, metrics={})
            tails[name] = tail_of(alone, time.monotonic() + share, bar)
    for name, tail in tails.items():
        for doubt in tail.doubts:
            warnings.warn(f"tail_probability for {name!r}: {doubt}", stacklevel=2)
    return Tails(tails, when, float(confidence), entropy)
