"""Subset simulation (Au and Beck, 2001): reach a rare event through ever rarer levels.

Each level keeps the most extreme tenth of its runs, and Markov chains breed the next level's runs
from those. A replica is one such climb, and independent replicas give the interval.
The runs' noise stays on the device that computes them. Only their scores come to the host.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxekf.analysis.stability.tails.draws import DRAWN_TYPE, Draws
from jaxekf.analysis.stability.tails.moves import (
    CROSSING,
    SCORES,
    Baseline,
    Moved,
    Proposal,
    Sample,
    move,
)
from jaxekf.engine import PerRun, Plan, map_runs
from jaxekf.engine.batches.placement import where_they_lie, zeros
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.random import Stream

CHAINS, LENGTH = 128, 10  # of a replica's level
_MOST_LEVELS = 20
_FIRST_SIZE, _ACCEPTANCE = 0.6, 0.44
_EXAMPLES = 6


class TooFewSubsteps(Exception):
    """A plant that chooses its own substeps may have wanted more than there are draws for."""


class Climb(NamedTuple):
    curves: np.ndarray  # (replicas, thresholds): the probability of exceeding each
    examples: list[Draws]  # runs that exceed the last, drawn by their probability


def _next_levels(scores: np.ndarray, levels: np.ndarray, guide: Sequence[int]) -> np.ndarray:
    """Levels of equal rank for the guide's scores, so that a tenth of the runs pass one."""
    guide_scores = scores.reshape(-1, len(levels))[:, guide].T
    ordered, survivors = np.sort(guide_scores), guide_scores.shape[1] // LENGTH
    fewest, most = survivors // len(guide), survivors
    while fewest < most:
        middle = (fewest + most) // 2
        passing = (guide_scores > ordered[:, -middle - 1, None]).any(0).sum()
        fewest, most = (fewest, middle) if passing >= survivors else (middle + 1, most)
    following = np.full_like(levels, np.inf)
    following[list(guide)] = np.maximum(ordered[:, -most - 1], levels[list(guide)])
    return following


@where_they_lie
def _pick(xp: ModuleType, _: None, population: list[Sample], places: np.ndarray) -> Sample:
    """The samples at these (link, chain) places."""

    def gather(*links: np.ndarray) -> np.ndarray:
        if xp is not np:
            return xp.stack(links)[places[:, 0], places[:, 1]]
        picked = np.empty((len(places), *links[0].shape[1:]), links[0].dtype)
        for number, link in enumerate(links):  # stacking them would copy ten times as much
            in_link = places[:, 0] == number
            picked[in_link] = link[places[in_link, 1]]
        return picked

    return jax.tree.map(gather, *population)


def _baseline_from(pilot: Moved) -> Baseline:
    count, total, squares, variances = jax.device_get(pilot.sums)
    with np.errstate(all="ignore"):
        mean = total / count[:, None]
        variance = squares / count[:, None] - mean**2
        varies = variance > 100 * np.finfo(mean.dtype).eps * mean**2
        return Baseline(
            np.where(varies, mean, 0), np.where(varies, 1 / variance, 0), variances / count
        )


@dataclass
class Ladder:
    """Makes one filter's climbs. `tick` is told the filter steps of each move."""

    experiment: Experiment
    blank: Draws
    ever: bool
    thresholds: np.ndarray
    rng: np.random.Generator
    plan: Plan
    tick: Callable[[int], None]
    work: int = 0
    escaped: float = 0.0  # the share of ordinary runs
    baseline: Baseline | None = None

    def _move(self, old: Sample, levels: np.ndarray, size: Any, kept: int) -> Moved:
        experiment, runs = self.experiment, len(old.scores)
        stream = Stream(*self.rng.integers(2**32, size=(2, runs), dtype=np.uint32))
        proposal = Proposal(PerRun(stream), PerRun(np.full(runs, size, DRAWN_TYPE)), np.int32(kept))
        unknown = np.zeros((2, experiment.steps, experiment.facts.plant_size), experiment.dtype)
        baseline = self.baseline or Baseline(
            unknown[0], unknown[1], np.ones(experiment.steps, experiment.dtype)
        )
        arguments = (experiment, self.ever, baseline, levels, PerRun(old), proposal)
        moved = map_runs(move, *arguments, runs=runs, plan=self.plan, in_place=True)
        if getattr(experiment.plant, "adapts", False) and int(moved.undefined):
            raise TooFewSubsteps
        self.work += runs * experiment.steps
        self.tick(runs * experiment.steps)
        return moved

    def _ordinary(self, runs: int, levels: np.ndarray) -> Moved:
        """Runs whose draws are all fresh."""
        blank_run = (self.blank, levels, np.asarray(0))
        blanks = jax.tree.map(lambda leaf: zeros((runs, *leaf.shape), leaf.dtype), blank_run)
        return self._move(Sample(*blanks), levels, 1, 0)

    def _breed(
        self, sample: Sample, levels: np.ndarray, size: float, redraws: bool
    ) -> tuple[list[Sample], float]:
        """A level's runs from its seeds, and the size of move that suited it."""
        steps = self.experiment.steps

        def shaken(sample: Sample) -> Sample:
            nonlocal size
            # Sizes differ, since the runs may be extreme in ways that need different ones.
            sizes = np.minimum(size * self.rng.lognormal(0, 0.4, len(sample.scores)), 1)
            moved = self._move(sample, levels, sizes, steps)
            size = min(size * math.exp(int(moved.accepted) / len(sizes) - _ACCEPTANCE), 1)
            return moved.sample

        def with_new_future(sample: Sample) -> Sample:
            return self._move(sample, levels, 0, CROSSING).sample

        population = [self._move(sample, levels, 0, steps).sample]  # to find the new crossings
        middle = with_new_future if redraws else shaken
        while len(population) < LENGTH:
            population.append(shaken(middle(shaken(population[-1]))))
        return population, size

    def _seeds(self, passing: np.ndarray) -> np.ndarray:
        """For each chain, the (link, chain) of a passing run of its replica, all equally often."""
        places = []
        for replica, passes in enumerate(passing.swapaxes(0, 1)):
            # A replica without any has lost its weight, so what it goes on with does not matter.
            chosen = self.rng.permutation(np.argwhere(passes if passes.any() else ~passes))
            places.append(np.resize(chosen, (CHAINS, 2)) + np.array([0, replica * CHAINS]))
        return np.concatenate(places)

    def _exceeding(self, errors: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """By replica and threshold, how many of the counted runs exceed it."""
        replicas, bins = errors.shape[1], len(self.thresholds) + 1
        keys = np.searchsorted(self.thresholds, errors) + bins * np.arange(replicas)[:, None]
        counts = np.bincount(keys[counted], minlength=replicas * bins).reshape(-1, bins)
        return np.cumsum(counts[:, :0:-1], axis=1)[:, ::-1]

    def _examples(self, population: list[Sample], weights: np.ndarray) -> list[tuple[float, Draws]]:
        """Runs with waiting times at rates of their weights, so the earliest are a fair sample."""
        weights = weights.reshape(LENGTH, -1)
        waits = self.rng.exponential(size=np.count_nonzero(weights)) / weights[weights > 0]
        earliest = np.argsort(waits)[:_EXAMPLES]
        if not len(earliest):
            return []
        places = np.resize(np.argwhere(weights)[earliest], (_EXAMPLES, 2))  # one shape to compile
        picked = jax.device_get(_pick(None, population, places).draws)
        return [(waits[at], jax.tree.map(itemgetter(i), picked)) for i, at in enumerate(earliest)]

    def climb(self, guide: Sequence[int], replicas: int) -> Climb:
        """`guide` lists the scores that the levels follow. A run counts at the last it passes."""
        levels, size = np.full(SCORES, -1, self.experiment.dtype), _FIRST_SIZE
        if self.baseline is None:
            pilot = self._ordinary(replicas * CHAINS, levels)
            self.baseline, self.escaped = (
                _baseline_from(pilot),
                int(pilot.escaped) / (replicas * CHAINS),
            )
        population = [self._ordinary(replicas * CHAINS, levels).sample for _ in range(LENGTH)]
        weights = np.full(replicas, 1 / (CHAINS * LENGTH))  # of one run of each
        curves, examples = np.zeros((replicas, len(self.thresholds))), []
        for depth in range(1, _MOST_LEVELS + 1):
            scores = np.stack([sample.scores for sample in population])
            scores = scores.reshape(LENGTH, replicas, CHAINS, -1)
            levels = _next_levels(scores[:, weights > 0], levels, guide)
            goes_on = levels[0] < self.thresholds[-1] and depth < _MOST_LEVELS
            passing = (scores > levels).any(-1) & (weights > 0)[:, None] & goes_on
            curves += weights[:, None] * self._exceeding(scores[..., 0], ~passing)
            hits = (scores[..., 0] > self.thresholds[-1]) & ~passing
            examples += self._examples(population, hits * weights[:, None])
            if not passing.any():
                break
            weights = weights * passing.mean((0, 2))
            seeds = _pick(None, population, self._seeds(passing))
            population.clear()  # before the next level takes its memory
            population, size = self._breed(seeds, levels, size, self.ever or len(guide) > 1)
        examples.sort(key=itemgetter(0))
        return Climb(curves, [draws for _, draws in examples[:_EXAMPLES]])
