"""The verdict on a log, and its table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxekf.tables import Table, Tabular, number, printable

MOST_REJECTED = 0.5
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
        sensors: by name, the same for each `Sensor` alone. If one fails, so does the whole.
        left_out: the first observations that a vague prior dominates, which count only if they
            are too far from it. Then `prior_misses` is true.
        approximate: whether a robust update met outliers, which then count as rejected.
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
    _most_rejected: float = MOST_REJECTED
    sensors: Mapping[str, "Consistency"] = field(default_factory=dict)
    left_out: int = 0
    prior_misses: bool = False
    approximate: bool = False

    @property
    def verdict(self) -> str:
        """One of "consistent", "overconfident", "underconfident", "correlated" and "locked out"."""
        if self.lock_outs:
            return "locked out"
        too_many = self.rejected > self._most_rejected * self.measured
        if self.nis > self.nis_band[1] or too_many or self.prior_misses:
            return "overconfident"
        if self.nis < self.nis_band[0]:
            return "underconfident"
        if failing := [check for check in self.sensors.values() if not check.passed]:
            return failing[0].verdict
        return "correlated" if self.whiteness < 1 - self.confidence else "consistent"

    @property
    def passed(self) -> bool:
        return self.verdict == "consistent"

    @property
    def _rejecter(self) -> str:
        return "filter" if self.approximate else "gate"

    def _lock_out_notes(self, what: str) -> Iterator[str]:
        if self.ends_locked_out:
            yield f"The {self._rejecter} has shut out the last {self.ends_locked_out:,} {what}."
        if self.lock_outs:
            run, step, length = max(self.lock_outs, key=lambda streak: streak[2])
            where = f"step {step:,}" + f" of run {run}" * any(s[0] for s in self.lock_outs)
            of = f" of {what}" * (what != "measurements")
            yield f"Its longest streak is {length:,} rejections{of} in a row, from {where}."

    def _notes(self) -> Iterator[str]:
        if not self.sensors:
            yield from self._lock_out_notes("measurements")
        for name, check in self.sensors.items():
            yield from check._lock_out_notes(f"readings of {printable(name)}")
        if self.prior_misses:
            yield "The first measurements are farther from the prior than its covariance allows."
        elif self.left_out:
            yield f"Left out {self.left_out:,} first observations, which show only the vague prior."
        if self.approximate:
            yield "The test is approximate: it sets outliers aside, and allows 10 % in the NIS."
        yield _ADVICE[self.verdict]

    def _cells(self) -> list[str]:
        band = " to ".join(map(number, self.nis_band))
        return [number(self.nis), band, number(self.whiteness), f"{self.rejected:,}", self.verdict]

    def tables(self) -> Sequence[Table]:
        rows = [
            ["NIS for each component", *self._cells()[:2]],
            ["whiteness, p-value", number(self.whiteness), f"above {1 - self.confidence:.2g}"],
        ]
        if self.rejected:
            counts = f"{self.rejected:,} of {self.measured:,}"
            rows.append([f"rejected by the {self._rejecter}", counts, "few"])
        title = f"The filter is {self.verdict}, on {self.channel_counts.sum():,} observations"
        whole = Table(title, ["test", "measured", "expected"], rows, [*self._notes()])
        if not self.sensors:
            return [whole]
        rows = [
            [name, *check._cells()]
            if check.measured or check.channel_counts.any()
            else [name, *[""] * 4, "not measured"]
            for name, check in self.sensors.items()
        ]
        columns = ["sensor", "NIS", "expected", "whiteness", "rejected", "verdict"]
        return [whole, Table("Each sensor alone", columns, rows, [])]
