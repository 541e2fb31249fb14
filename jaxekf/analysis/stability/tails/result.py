"""What the replicas say: the probability, its interval, and whether to trust it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxekf.analysis.stability.tails.draws import Draws
from jaxekf.analysis.stability.tails.ladder import CHAINS, LENGTH
from jaxekf.analysis.stability.tails.likeliest import Failure, most_likely
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.replay import Replay, replay
from jaxekf.studies.statistics.intervals import Estimate
from jaxekf.tables import Table, Tabular, number

# Replicas of unequal size count as (Σp)² / Σp². With fewer, a few of them decide the mean.
_FEWEST_EFFECTIVE = 11
# Replicas are skewed and the work stops once they look steady, which flatters Student's interval.
_WIDENING = 1.2


@np.errstate(all="ignore")
def of_replicas(values: np.ndarray, confidence: float, strict: bool = True) -> Estimate:
    """The mean over the first axis, with a widened Student's interval on its logarithm.

    If `strict`, the interval is 0 to 1 where a few replicas decide the mean.
    """
    count, mean = len(values), values.sum(0) / len(values)
    scatter = ((values / mean - 1) ** 2).sum(0)
    reach = special.stdtrit(count - 1, (1 + confidence) / 2) * np.sqrt(
        scatter / (count * (count - 1))
    )
    # Replicas that all agree, as for a certain event, have still seen only so many runs.
    reach = np.maximum(
        _WIDENING * reach, -np.log((1 - confidence) / 2) / np.float64(count * CHAINS * LENGTH)
    )
    has_interval = count / (1 + scatter / count) >= (_FEWEST_EFFECTIVE if strict else 0)
    has_interval &= np.isfinite(reach)
    low, high = mean * np.exp(-reach), np.minimum(mean * np.exp(reach), 1)
    return Estimate(mean, np.where(has_interval, low, 0)[()], np.where(has_interval, high, 1)[()])


@dataclass(frozen=True, repr=False)
class Tail:
    """One filter's answer from `tail_probability`.

    Attributes:
        value, low, high: the probability and its interval, which is 0 to 1 where the replicas
            scatter too much to give one.
        thresholds, curve: the probability for 100 thresholds up to the one asked for, as an
            `Estimate` of arrays.
        guides: each guide's own estimate, "broad" and "error".
        doubts: why the answer is less than what was asked for, in sentences. Empty if all is well.
        escaped: the share of ordinary runs in which the plant escapes.
        work: the filter steps that it took.
    """

    value: float
    low: float
    high: float
    thresholds: np.ndarray
    curve: Estimate
    guides: Mapping[str, Estimate]
    doubts: Sequence[str]
    escaped: float
    work: int
    _experiment: Experiment
    _ever: bool
    _examples: Sequence[Draws]

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"Tail({number(self.value)}, from {number(self.low)} to {number(self.high)})"

    def _failing(self) -> Sequence[Draws]:
        if not self._examples:
            raise ValueError("no run reached the threshold, so there is no failure to show")
        return self._examples

    def replay(self) -> Replay:
        """A typical one of the failing runs, with every quantity saved."""
        return replay(self._experiment, self._failing()[0])

    def most_likely(self) -> Failure:
        """The smallest noise that reaches the threshold, by gradients from several failing runs."""
        experiment = self._experiment.without("most_likely", "dropout")
        return most_likely(experiment, self._failing(), float(self.thresholds[-1]), self._ever)


class Tails(Tabular, Mapping[str, Tail]):
    """What `tail_probability` returns. `odds[name]` is a filter's `Tail`; printing lists them."""

    def __init__(self, tails: Mapping[str, Tail], when: str, confidence: float, seed: int) -> None:
        self._tails, self.when, self.confidence, self.seed = tails, when, confidence, seed

    def __getitem__(self, name: str) -> Tail:
        if name not in self._tails:
            raise KeyError(f"no filter is named {name!r}; the result has {list(self)}")
        return self._tails[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tails)

    def __len__(self) -> int:
        return len(self._tails)

    def _notes(self) -> Iterator[str]:
        for name, tail in self.items():
            yield from (f"{name}: {doubt}" for doubt in tail.doubts)
        first = next(iter(self.values()))
        if first._experiment.control is not None:
            yield "A filter that fails, or whose plant escapes, counts as beyond any threshold."
            return
        yield "A filter that fails counts as beyond any threshold."
        if first.escaped:
            yield (
                f"The plant escapes in about {number(100 * first.escaped, 2)}% of the runs. Such a "
                "run counts only for the steps before its escape."
            )

    def tables(self) -> Sequence[Table]:
        def interval(tail: Any) -> str:
            return (
                "none"
                if (tail.low, tail.high) == (0, 1)
                else f"{number(tail.low)} to {number(tail.high)}"
            )

        first = next(iter(self.values()))
        steps, threshold = first._experiment.steps, first.thresholds[-1]
        when = f"within {steps:,} steps" if first._ever else f"at the last of {steps:,} steps"
        title = f"Probability that the error norm exceeds {threshold:.4g} {when}, seed {self.seed}"
        header = ["filter", "probability", f"{100 * self.confidence:g}% interval", "filter steps"]
        rows = [
            [name, number(tail.value), interval(tail), number(tail.work, 2)]
            for name, tail in self.items()
        ]
        return [Table(title, header, rows, list(self._notes()))]
