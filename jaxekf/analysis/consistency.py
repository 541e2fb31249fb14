"""Does a filter's uncertainty fit one real log? These checks need no ground truth."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxekf.core.arguments.arrays import as_count, as_probability
from jaxekf.core.gaussian import Gaussian
from jaxekf.drivers.dataset import Dataset, in_working_type, prepare
from jaxekf.drivers.result import Result
from jaxekf.drivers.retry import with_retry
from jaxekf.drivers.run import assemble, forward, read_steps
from jaxekf.engine import map_runs
from jaxekf.filters.base import Filter
from jaxekf.filters.record import Report
from jaxekf.studies.statistics.intervals import chi_square_band
from jaxekf.studies.trial import LOCK_OUT
from jaxekf.tables import Table, Tabular, number
from jaxekf.transforms.gate import Gate

_FEWEST_PAIRS = 5
_MOST_REJECTED = 0.5
_ADVICE = {
    "consistent": "The innovations are as large as the filter expects, and white.",
    "overconfident": (
        "The innovations are larger than the filter expects: Q or R is too small, or the model "
        "is off."
    ),
    "underconfident": "The innovations are smaller than the filter expects: Q or R is too large.",
    "locked out": (
        "An estimate that is far off makes every measurement look like an outlier, and so is never "
        "corrected. Raise Q, or put AdaptiveFade before the gate. If the sensor itself was at "
        "fault, mark those measurements as missing."
    ),
    "correlated": (
        "The innovations are not white: the model misses some dynamics, or Q and R are out of "
        "balance."
    ),
}


@dataclass(frozen=True, repr=False)
class Consistency(Tabular):
    """What `check_consistency` returns.

    Attributes:
        nis: the mean NIS for each observed component, ideally 1.
        nis_band: where it lies if the filter is right.
        channel_nis, channel_counts: the same for each whitened component, and its observations.
        autocorrelation: `(lags, m)`, of the whitened innovations.
        whiteness: the p-value of a portmanteau test on those; NaN if the log is too short.
        rejected, measured: the steps that a gate rejected, of those with a measurement.
        lock_outs: `(run, first step, measurements)` of each long streak of rejections.
        ends_locked_out: the measurements in the longest such streak that lasts to its run's end.
    """

    nis: float
    nis_band: tuple[float, float]
    channel_nis: np.ndarray
    channel_counts: np.ndarray
    autocorrelation: np.ndarray
    whiteness: float
    confidence: float
    rejected: int = 0
    measured: int = 0
    lock_outs: tuple[tuple[int, int, int], ...] = ()
    ends_locked_out: int = 0
    _most_rejected: float = _MOST_REJECTED

    @property
    def verdict(self) -> str:
        """One of "consistent", "overconfident", "underconfident", "correlated" and "locked out"."""
        if self.lock_outs:
            return "locked out"
        if self.nis > self.nis_band[1] or self.rejected > self._most_rejected * self.measured:
            return "overconfident"
        if self.nis < self.nis_band[0]:
            return "underconfident"
        return "correlated" if self.whiteness < 1 - self.confidence else "consistent"

    @property
    def passed(self) -> bool:
        return self.verdict == "consistent"

    def tables(self) -> Sequence[Table]:
        low, high = map(number, self.nis_band)
        rows = [
            ["NIS for each component", number(self.nis), f"{low} to {high}"],
            ["whiteness, p-value", number(self.whiteness), f"above {1 - self.confidence:.2g}"],
        ]
        if self.rejected:
            rows.append(["rejected by the gate", f"{self.rejected:,} of {self.measured:,}", "few"])
        notes = [_ADVICE[self.verdict]]
        if self.ends_locked_out:
            notes.insert(
                0, f"The gate has shut out the last {self.ends_locked_out:,} measurements."
            )
        if self.lock_outs:
            run, step, length = max(self.lock_outs, key=lambda streak: streak[2])
            where = f"step {step:,}" + f" of run {run}" * any(s[0] for s in self.lock_outs)
            notes.insert(-1, f"Its longest streak is {length:,} rejections in a row, from {where}.")
        title = f"The filter is {self.verdict}, on {self.channel_counts.sum():,} observations"
        return [Table(title, ["test", "measured", "expected"], rows, notes)]


def _streaks(rejected: np.ndarray, measured: np.ndarray, least: int) -> Iterator[tuple[int, ...]]:
    """The run, first step and length of each, and whether it lasts to the end. Gaps break none."""
    for run in np.flatnonzero(rejected.sum(1) >= least):
        steps = np.flatnonzero(measured[run])
        edges = np.flatnonzero(np.diff(rejected[run, steps], prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            if stop - start >= least:
                yield int(run), int(steps[start]), stop - start, stop == len(steps)


def _gating(filter: Filter, result: Result, confidence: float) -> tuple[float, dict[str, Any]]:
    """The share of the expected NIS that passes the gates, and what they rejected."""
    if "rejected" not in result.extras:
        return 1.0, {}
    rejected = np.atleast_2d(result.rejected)
    dof = np.nan_to_num(np.atleast_2d(np.asarray(result.dof)))
    measured, gates = rejected | (dof > 0), [t for t in filter.transforms if isinstance(t, Gate)]
    passing = min((float(gate.probability) for gate in gates), default=1.0)
    # The mean of a chi-square below its quantile q is k F(q; k + 2) / F(q; k).
    counts = dof[dof > 0]
    kept = special.chdtr(counts + 2, special.chdtri(counts, 1 - passing)) / passing
    # A narrow gate makes streaks by chance too.
    by_chance = np.log((1 - confidence) / max(measured.sum(), 1)) / np.log(max(1 - passing, 1e-9))
    streaks = [*_streaks(rejected, measured, max(LOCK_OUT, int(by_chance) + 1))]
    return float(counts @ kept / max(counts.sum(), 1)), {
        "rejected": int(rejected.sum()),
        "measured": int(measured.sum()),
        "lock_outs": tuple(streak[:3] for streak in streaks),
        "ends_locked_out": max((streak[2] for streak in streaks if streak[3]), default=0),
        "_most_rejected": 1 - passing * (1 - _MOST_REJECTED),
    }


def _innovations(filter: Filter, data: Dataset) -> Result:
    filter, data = in_working_type(filter, data)

    def keep(report: Report, _: Any) -> dict[str, Any]:
        if "whitened" not in report.offered:
            raise TypeError(
                f"check_consistency needs Gaussian innovations, which {type(filter).__name__} "
                "lacks. Check it in a study instead"
            )
        return read_steps(
            report, [n for n in ("whitened", "dof", "rejected") if n in report.offered]
        )

    status, total, final, steps = forward(filter, data, keep)
    return assemble(filter, [*steps], status, total, final, steps)


def check_consistency(
    filter: Filter,
    prior: Gaussian,
    ys: Any,
    inputs: Any = None,
    times: Any = None,
    *,
    lags: int = 10,
    confidence: float = 0.99,
    lengths: Any = None,
) -> Consistency:
    """Test the size of the innovations against chi-square, and their whiteness up to `lags`.

    The data arguments are those of `run`, and a batch is pooled. Each test rejects a correct
    filter with probability `1 - confidence`. With a `Gate`, the band allows for what it cuts off.
    The filter then also fails if the gate rejects 10 measurements in a row, or most of them.
    """
    lags, confidence = as_count("lags", lags), float(as_probability("confidence", confidence))
    data, runs = prepare(filter, prior, ys, inputs, times, lengths)
    result = with_retry(
        lambda *args: map_runs(_innovations, *args[:2], runs=args[2]), filter, data, runs
    )
    result.status.raise_if_failed()
    passed, gating = _gating(filter, result, confidence)
    whitened = np.asarray(result.whitened, float)
    whitened = whitened.reshape(-1, *whitened.shape[-2:])
    seen, values = ~np.isnan(whitened), np.nan_to_num(whitened)
    counts, squares = seen.sum((0, 1)), (values**2).sum((0, 1))
    if not counts.any() and not gating.get("rejected"):
        raise ValueError("ys holds no observation to check")

    def lagged(series: np.ndarray) -> np.ndarray:
        return np.array(
            [(series[:, lag:] * series[:, :-lag]).sum((0, 1)) for lag in range(1, lags + 1)]
        )

    products, pairs = lagged(values), lagged(seen)
    tested = (pairs >= _FEWEST_PAIRS) & (squares > 0)
    with np.errstate(all="ignore"):
        variances = squares / counts
        correlation = products / (pairs * variances)
    statistic = (pairs * correlation**2)[tested].sum()
    whiteness = float(special.chdtrc(tested.sum(), statistic)) if tested.any() else np.nan
    low, high = (
        passed * float(end) for end in chi_square_band(counts.sum(), counts.sum(), confidence)
    )
    nis = float(squares.sum() / counts.sum()) if counts.any() else np.nan
    return Consistency(
        nis, (low, high), variances, counts, correlation, whiteness, confidence, **gating
    )
