"""Make a study's runs, a round at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxekf.core.arguments.arrays import as_count, as_probability
from jaxekf.engine import PerRun, Plan, map_runs
from jaxekf.engine.host import memory, waiting
from jaxekf.engine.plans import check_plan
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.simulate import as_seed
from jaxekf.studies import hosts
from jaxekf.studies.statistics.tally import FIRST_KEPT, Tally, tally_of
from jaxekf.studies.study import Study
from jaxekf.studies.trial import Trial, run_trial

# A round lasts about a second on a small CPU. Its size comes from the settings and never from a
# clock, so that a resumed study adds the same numbers in the same order.
_WORK_PER_ROUND = 2**28
_ACCELERATOR_FACTOR = 64
_FEWEST_RUNS, _MOST_RUNS = 2**8, 2**16
_STORED_ERRORS_PER_ROUND = 2**21
_BAR_DELAY = 3.0


@dataclass(frozen=True)
class Rounds:
    """The options of a study that say how its runs are made and kept."""

    experiment: Experiment
    seed: int = 0
    confidence: float = 0.95
    quantiles: bool = False
    keep_runs: bool = False
    chunk: int | None = None
    plan: Plan = "auto"
    # The function of one run and its first arguments, if not `run_trial` on the experiment.
    trial: tuple[Callable[..., Trial], Any] | None = None

    def __post_init__(self) -> None:
        if not self.experiment.filters:
            raise ValueError("filters is empty; a study needs at least one")
        as_seed(self.seed)
        as_probability("confidence", self.confidence)
        check_plan(self.plan)
        if self.chunk is not None:
            as_count("chunk", self.chunk, most=2**24)

    @property
    def size(self) -> int:
        if self.chunk is not None:
            return int(self.chunk)
        n, passes = max(self.experiment.sizes), self.experiment.steps * len(self.experiment.filters)
        size = np.clip(_WORK_PER_ROUND // (passes * max(n * n, 8)), _FEWEST_RUNS, _MOST_RUNS)
        if jax.default_backend() != "cpu":
            size *= _ACCELERATOR_FACTOR * jax.local_device_count()
        if self.quantiles:
            size = min(size, max(_STORED_ERRORS_PER_ROUND // (passes * n), 64))
        return jax.process_count() * 2 ** int(np.log2(size))

    @property
    def bytes_of_sums(self) -> int:
        experiment = self.experiment
        numbers = 4 * max(experiment.sizes) + 2 * len(experiment.metric_names) + 8
        return 8 * len(experiment.filters) * experiment.steps * numbers

    def bytes_of_rows(self, runs: int) -> int:
        experiment = self.experiment
        drawn = 3 + sum(math.prod(shape) for _, shape in experiment.facts.parameters)
        numbers = min(runs, FIRST_KEPT) * drawn * (experiment.vary is not None)
        if self.keep_runs:
            numbers = runs * (2 * max(experiment.sizes) + len(experiment.metric_names) + drawn + 4)
        return 8 * len(experiment.filters) * numbers

    def check_memory(self, runs: int) -> None:
        # Threads and merges hold several copies at once.
        memory.require(
            8 * self.bytes_of_sums, "The statistics by step alone are too large: use fewer steps."
        )
        if self.keep_runs:
            advice = "Leave keep_runs off: quantiles and the worst runs are kept without it."
            memory.require(3 * self.bytes_of_rows(runs), advice)

    def split(self, runs: range) -> Iterator[range]:
        """The last round takes the remainder too, since a short one would compile anew."""
        size = self.size
        while runs:
            length = size if len(runs) >= 2 * size else len(runs)
            yield runs[:length]
            runs = runs[length:]

    def study(self, runs: range, totals: Tally) -> Study:
        experiment = self.experiment
        header = {
            "seed": int(self.seed),
            "runs": [[runs.start, runs.stop]] if runs else [],
            "steps": experiment.steps,
            "dtype": experiment.dtype.name,
            "filters": list(experiment.names),
            "states": list(experiment.state_names),
            "columns": list(map(list, experiment.facts.states.columns)),
            "metrics": list(experiment.metric_names),
            "parameters": [[name, list(shape)] for name, shape in experiment.facts.parameters],
            "control": experiment.control is not None,
            "scored": list(experiment.scored),
            "divergence": None if experiment.divergence is None else float(experiment.divergence),
            "confidence": float(self.confidence),
            "quantiles": bool(self.quantiles),
            "keep_runs": bool(self.keep_runs),
        }
        return Study(header, totals, experiment)

    def empty(self) -> Study:
        return self.study(range(0), {})

    def _trials(self, numbers: np.ndarray, *attempt: Any) -> Trial:
        function, first = self.trial or (run_trial, self.experiment)
        arguments = (first, as_seed(self.seed), PerRun(numbers), bool(self.quantiles), *attempt)
        advice = "Pass a smaller chunk=, or leave quantiles off."
        return map_runs(
            function, *arguments, runs=len(numbers), plan=self.plan, advice=advice, for_numpy=True
        )

    def _with_retries(self, numbers: np.ndarray) -> Trial:
        """The quick filters' trials, with the careful ones' in place of those that raised an alarm.

        The steps before an alarm are sound and stay in the sums, so a retry adds only the rest.
        """
        trial = self._trials(numbers, True)
        alarms = np.stack([outcome.alarm for outcome in trial.outcomes], axis=1)
        if not (chosen := np.flatnonzero(alarms.any(1))).size:
            return trial
        steps = np.stack([outcome.status.step for outcome in trial.outcomes], axis=1)
        # A power of two, so that few counts are ever compiled. What pads it adds nothing.
        padded = np.resize(chosen, min(max(1 << (len(chosen) - 1).bit_length(), 64), len(numbers)))
        since = np.where(alarms, steps, self.experiment.steps)[padded]
        since[len(chosen) :] = self.experiment.steps
        again = self._trials(numbers[padded], False, PerRun(since))

        def patched(place: int, old: Any, new: Any) -> np.ndarray:
            old, own = np.array(old), alarms[chosen, place]
            old[chosen[own]] = np.asarray(new)[: len(chosen)][own]
            return old

        outcomes, errors = (
            [
                jax.tree.map(partial(patched, i), *pair)
                for i, pair in enumerate(zip(*both, strict=True))
            ]
            for both in ((trial.outcomes, again.outcomes), (trial.errors, again.errors))
        )
        escaped = np.any([outcome.escaped for outcome in outcomes], axis=0)
        return Trial(
            escaped, outcomes, jax.tree.map(np.add, trial.sums, again.sums), errors, trial.drawn
        )

    def make(self, runs: range) -> Study:
        """The study of one round, shared between the processes."""
        own, totals = hosts.own_share(runs), Tally()
        if own:
            trial = self._with_retries(np.arange(own.start, own.stop, dtype=np.uint32))
            totals = tally_of(self.experiment, trial, own, self.keep_runs)
        return self.study(runs, hosts.combine(totals))

    def make_all(self, runs: range) -> Study:
        study = self.empty()
        for part in self.split(runs):
            study = study.merge(self.make(part))
        return study


def progress_bar(progress: bool | None, total: int | None, done: int = 0, unit: str = "run") -> Any:
    """By default the bar appears after a few seconds, and only on a terminal or in a notebook."""
    shown = (progress if progress is None else bool(progress)) if hosts.is_first() else False
    delay = 0 if progress else _BAR_DELAY
    return waiting.bar(shown, total=total, initial=done, unit=unit, unit_scale=True, delay=delay)
