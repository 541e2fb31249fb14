"""Make a study's runs, a round at a time."""

import math
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial, reduce
from operator import call
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxekf.core.arguments.arrays import as_count, as_probability
from jaxekf.engine import Plan
from jaxekf.engine.batches.placement import devices
from jaxekf.engine.host import memory, waiting
from jaxekf.engine.host.threads import in_threads, one_ahead
from jaxekf.engine.plans import check_plan
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.simulate import as_seed
from jaxekf.studies import hosts
from jaxekf.studies.attempts import Attempts
from jaxekf.studies.groups import grouped, stores_paths
from jaxekf.studies.statistics import tally
from jaxekf.studies.statistics.tally import FIRST_KEPT, Tally
from jaxekf.studies.study import Study

# A round lasts up to a second on a small CPU or a large GPU. Its size comes from the settings and
# never from a clock, so that a resumed study adds the same numbers in the same order.
_WORK_PER_ROUND = 2**28
_ACCELERATOR_FACTOR = 128
_FEWEST_RUNS, _MOST_RUNS = 2**8, 2**16
# A device holds a run's scores in two layouts, and the tally has temporaries.
_COPIES_OF_SCORES = 4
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
    build: Partial | None = None  # makes the experiment under the trace, for a sweep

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
        if (local := devices())[0].platform == "cpu":
            return jax.process_count() * 2 ** int(np.log2(size))
        fitting = memory.for_one_call(local[0]) // (_COPIES_OF_SCORES * self._bytes_of_scores)
        size = min(size * _ACCELERATOR_FACTOR, fitting)
        return jax.process_count() * len(local) * 2 ** int(np.log2(size))

    @property
    def _drawn_numbers(self) -> int:
        return sum(math.prod(shape) for _, shape in self.experiment.facts.parameters)

    @property
    def _bytes_of_scores(self) -> int:
        """Of one run."""
        others = len(self.experiment.metric_names) + self._drawn_numbers + 3
        return 8 * sum(n * (1 + self.keep_runs) + others for n in self.experiment.sizes)

    @property
    def bytes_of_sums(self) -> int:
        experiment = self.experiment
        numbers = 4 * max(experiment.sizes) + 2 * len(experiment.metric_names) + 8
        return 8 * len(experiment.filters) * experiment.steps * numbers

    def bytes_of_rows(self, runs: int) -> int:
        experiment = self.experiment
        drawn = 3 + self._drawn_numbers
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
            "sensors": list(map(list, experiment.facts.sensors)),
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

    def attempts(self, runs: int, repeats: int = 1) -> Attempts:
        """For a study of so many runs, which is made `repeats` times with other numbers."""
        work = self.experiment, min(runs, self.size) * repeats
        options = bool(self.quantiles), bool(self.keep_runs), self.plan, self.build
        return Attempts(
            self.experiment, grouped(*work), stores_paths(*work), as_seed(self.seed), *options
        )

    def make(self, attempts: Attempts, batches: Iterable[range]) -> Generator[Study, None, None]:
        """The study of each round, shared between the processes and their devices.

        A round is under way while the caller takes in the one before.
        """
        rounds = one_ahead(lambda runs: (runs, _local_tally(attempts, runs)), batches)
        with closing(rounds):
            for runs, local in rounds:
                yield self.study(runs, hosts.combine(local))

    def make_all(self, attempts: Attempts, runs: range) -> Study:
        return reduce(Study.merge, self.make(attempts, self.split(runs)), self.empty())


def _local_tally(attempts: Attempts, runs: range) -> Tally:
    """Of this process's share of the runs. The engine spreads a CPU's over its cores."""
    local_runs, local = hosts.local_share(runs), devices()
    local = local[:1] if local[0].platform == "cpu" else local
    shares = [
        (hosts.share(local_runs, place, len(local)), device) for place, device in enumerate(local)
    ]
    work = [partial(attempts.tally, *share) for share in shares if share[0]]
    tallies = in_threads(call, work, len(work)) if len(work) > 1 else map(call, work)
    return reduce(tally.merge, tallies, Tally())


def progress_bar(progress: bool | None, total: int | None, done: int = 0, unit: str = "run") -> Any:
    """By default the bar appears after a few seconds, and only on a terminal or in a notebook."""
    shown = (progress if progress is None else bool(progress)) if hosts.is_first() else False
    delay = 0 if progress else _BAR_DELAY
    return waiting.bar(shown, total=total, initial=done, unit=unit, unit_scale=True, delay=delay)
