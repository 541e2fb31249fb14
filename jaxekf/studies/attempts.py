"""Tally some runs on one device: first by the quick filters, and then by the careful ones in the
runs that raised an alarm. Only the tally leaves the device.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxekf.drivers import retry
from jaxekf.engine import PerRun, Plan, compile_together, map_runs
from jaxekf.engine.batches.placement import counting, where_they_lie
from jaxekf.engine.explain import jobs_of
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.plant import Path
from jaxekf.studies.groups import Group, with_only
from jaxekf.studies.scores import Scored, Scores, path_of, score_run
from jaxekf.studies.statistics import tally
from jaxekf.studies.statistics.condense import condense
from jaxekf.studies.statistics.tally import Tally
from jaxekf.studies.trial import NEVER

T = TypeVar("T")


def _as_it_is(experiment: Experiment) -> Experiment:
    return experiment


def _built_for(source: tuple[Callable[[], Experiment], Group]) -> Experiment:
    return with_only(source[0](), source[1])


@where_they_lie
def _alarms(xp: ModuleType, _: None, first_alarms: list[Array]) -> tuple[list[Array], Array]:
    """Each filter's flags, and all their steps side by side."""
    return [steps < NEVER for steps in first_alarms], xp.stack(first_alarms, 1)


def _totals(group: Group, scored: Scored) -> Tally:
    totals = Tally()
    for place, sums, counts in zip(
        group, jax.device_get(scored.sums), scored.histograms, strict=True
    ):
        totals |= {f"sum/{place}/{name}": np.asarray(sums[name], np.float64) for name in sums}
        totals |= {f"histogram/{place}/{name}": counts[name].rows() for name in counts}
    return totals


@dataclass(frozen=True)
class Attempts:
    """`build` makes the experiment anew under the engine's trace, from numbers that it holds."""

    experiment: Experiment
    groups: Sequence[Group]
    stores_paths: bool
    seed: Any
    quantiles: bool
    keep_runs: bool
    plan: Plan
    build: Partial | None

    def _map(self, function: Callable[..., T], group: Group, numbers: Array, *rest: Any) -> T:
        source: tuple[Partial, Any] = Partial(_built_for), (self.build, group)
        if self.build is None:
            source = Partial(_as_it_is), with_only(self.experiment, group)
        arguments, advice = (*source, self.seed, PerRun(numbers), *rest), "Pass a smaller chunk=."
        return map_runs(
            function, *arguments, runs=len(numbers), plan=self.plan, advice=advice, in_place=True
        )

    def _paths(self, numbers: Array) -> Path | None:
        return self._map(path_of, (), numbers) if self.stores_paths else None

    def _score(self, group: Group, numbers: Array, paths: Path | None, *since: PerRun) -> Scored:
        steps = self.experiment.dtype.type(self.experiment.steps)
        options = steps, self.quantiles, self.keep_runs, PerRun(paths), *since
        return self._map(score_run, group, numbers, *options)

    def compile(self, runs: int) -> None:
        """All groups at once. A single one compiles as soon when it is first run."""
        numbers: Any = np.broadcast_to(np.uint32(0), runs)

        def calls() -> Iterator[Callable[[], Any]]:
            paths = None
            if self.stores_paths:
                yield (simulation := partial(self._paths, numbers))
                results = jobs_of(simulation)[0].program.results(runs)
                paths = Path(*(np.empty(*result) for result in results))  # type: ignore[arg-type]
            yield from (partial(self._score, group, numbers, paths) for group in self.groups)

        if len(self.groups) > 1:
            compile_together(calls())

    def _retried(
        self, group: Group, numbers: Array, quick: list[Scores], alarms: int
    ) -> tuple[list[Scores], Tally]:
        """The steps before an alarm are sound and stay in the totals, so this adds the rest."""
        flags, steps = _alarms(None, [scores.first_alarm for scores in quick])
        places = retry.runs_to_repeat(retry.size_of_repeat(alarms, len(numbers)), flags)
        chosen, since = retry.rows_of(None, (numbers, steps), places)
        careful = self._score(group, chosen, self._paths(chosen), PerRun(since))
        by_filter = zip(quick, careful.scores, flags, strict=True)
        patched = [retry.patched(None, *scores, places) for scores in by_filter]
        return patched, _totals(group, careful)

    def tally(self, runs: range, device: Any) -> Tally:
        numbers = counting(runs.start, len(runs), device)
        paths = self._paths(numbers)
        trials = [self._score(group, numbers, paths) for group in self.groups]
        scores, drawn = [score for trial in trials for score in trial.scores], trials[0].drawn
        # Most rounds have no alarm, and so need to wait for the device only once.
        of_runs, alarms = condense(self.experiment, numbers, scores, drawn)
        totals = Tally()
        for group, trial in zip(self.groups, trials, strict=True):
            group_totals = _totals(group, trial)
            if count := sum(alarms[place] for place in group):
                patched, rest = self._retried(group, numbers, trial.scores, count)
                scores[group[0] : group[-1] + 1] = patched
                group_totals = tally.merge(group_totals, rest)
            totals |= group_totals
        return totals | (
            condense(self.experiment, numbers, scores, drawn)[0] if any(alarms) else of_runs
        )
