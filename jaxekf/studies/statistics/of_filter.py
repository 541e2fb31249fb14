"""One filter's statistics in a study."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxekf.core.status import Fault
from jaxekf.studies.statistics import histogram, intervals
from jaxekf.studies.statistics.intervals import Estimate
from jaxekf.studies.statistics.tally import Tally

State = int | str | None


def column_of(state: State, names: tuple[str, ...]) -> int:
    """0 for the error norm, and 1 onward for the states."""
    if state is None:
        return 0
    if state in names:
        return names.index(str(state)) + 1
    if state not in range(len(names)):
        raise ValueError(f"state must be None, an index or one of {names}; got {state!r}")
    return int(state) + 1


@dataclass(frozen=True, repr=False)
class Statistics:
    """One filter's results, as `study[name]`. The error is the estimate minus the truth.

    A mean at a step is over the `count` runs in which neither the plant has escaped nor the
    filter has failed by then. Figures of whole runs are over the `completed` ones. A run that
    diverges without failing stays in both. `state` is an index or a name, or None for the norm.
    """

    _tally: Tally
    _place: int
    _state_names: tuple[str, ...]
    _scored: tuple[int, ...]
    _confidence: float

    def __repr__(self) -> str:
        return f"Statistics(run_rmse={self.run_rmse()}, diverged={self.diverged.as_percent()})"

    def _get(self, rule: str, name: str) -> np.ndarray:
        return self._tally[f"{rule}/{self._place}/{name}"]

    def _mean(self, name: str) -> Any:
        total = self._tally.get(f"sum/{self._place}/{name}")
        with np.errstate(all="ignore"):
            return None if total is None else (total.T / self.count).T

    def _interval(self, total: np.ndarray, squares: str) -> Estimate:
        count = self.count if total.ndim == 1 else self.count[:, None]
        return intervals.mean_of_sums(count, total, self._get("sum", squares), self._confidence)

    def _band(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        return intervals.chi_square_band(
            self._get("sum", f"{name}_dof"), self.count, self._confidence
        )

    @property
    def count(self) -> np.ndarray:
        """`(steps,)`: the runs behind each step's means."""
        return self._get("sum", "count").astype(np.int64)

    @property
    def bias(self) -> np.ndarray:
        """`(steps, n)`: the mean error."""
        return self._mean("error")

    @property
    def bias_interval(self) -> Estimate:
        return self._interval(self._get("sum", "error"), "square")

    @property
    def rmse(self) -> np.ndarray:
        """`(steps, n)`: the root of the mean squared error."""
        return np.sqrt(self._mean("square"))

    @property
    def rmse_interval(self) -> Estimate:
        squares = self._interval(self._get("sum", "square"), "fourth")
        return Estimate(*(np.sqrt(np.maximum(part, 0)) for part in squares))

    @property
    def mse(self) -> np.ndarray:
        """`(steps,)`: the mean squared error norm."""
        return self._mean("square")[:, self._scored].sum(1)

    @property
    def mse_interval(self) -> Estimate:
        value, low, high = self._interval(
            self._get("sum", "square")[:, self._scored].sum(1), "norm_fourth"
        )
        return Estimate(value, np.maximum(low, 0), high)

    @property
    def nees(self) -> np.ndarray:
        """`(steps,)`: the mean NEES, ideally `nees_dof`."""
        return self._mean("nees")

    @property
    def nees_dof(self) -> np.ndarray:
        """`(steps,)`: the mean rank of the covariance: n, less the hard constraints that bind."""
        return self._mean("nees_dof")

    @property
    def nees_band(self) -> tuple[np.ndarray, np.ndarray]:
        """The chi-square limits of `nees` for a consistent filter."""
        return self._band("nees")

    @property
    def nis(self) -> np.ndarray:
        """`(steps,)`: the mean NIS, ideally `nis_dof`."""
        return self._mean("nis")

    @property
    def nis_dof(self) -> np.ndarray:
        return self._mean("nis_dof")

    @property
    def nis_band(self) -> tuple[np.ndarray, np.ndarray]:
        return self._band("nis")

    @property
    def violation(self) -> np.ndarray | None:
        """`(steps,)`: the mean of the largest violation of the filter's constraints, if any."""
        return self._mean("violation")

    @property
    def largest_violation(self) -> float | None:
        return None if self.violation is None else float(self._get("max", "violation"))

    @property
    def active(self) -> np.ndarray | None:
        """`(steps,)`: the share of runs in which a constraint binds."""
        return self._mean("active")

    @property
    def fading(self) -> np.ndarray | None:
        """`(steps, n)`: the mean of Λ, if the filter fades."""
        return self._mean("fading")

    @property
    def completed(self) -> int:
        return int(self._get("sum", "faults")[Fault.OK])

    @property
    def faults(self) -> dict[Fault, int]:
        """How often the filter failed, by cause, in runs whose plant never escaped."""
        counts = self._get("sum", "faults")
        return {fault: int(counts[fault]) for fault in Fault if fault and counts[fault]}

    @property
    def failed(self) -> int:
        return sum(self.faults.values())

    @property
    def diverged(self) -> Estimate:
        """The share that failed or ended too far off, of the runs whose plant never escaped."""
        count = int(self._get("sum", "diverged"))
        return intervals.share(count, self.completed + self.failed, self._confidence)

    @property
    def diverged_or_escaped(self) -> Estimate:
        """The share of all runs that did either."""
        count = int(self._get("sum", "diverged") + self._tally["sum/plant/escaped"])
        return intervals.share(count, int(self._tally["sum/plant/runs"]), self._confidence)

    @property
    def worst(self) -> np.ndarray:
        """The numbers of up to 16 runs for `Study.replay`: failed ones, then the largest errors."""
        return self._get("worst", "rms")[:, 0].astype(np.int64)

    def run_rmse(self, state: State = None) -> Estimate:
        """The mean over the runs of each run's RMS error over its steps."""
        count, mean, deviations = self._get("moments", "rms")[
            :, column_of(state, self._state_names)
        ]
        return intervals.mean(count, mean, deviations, self._confidence)

    def _quantile(self, name: str, probability: float, state: State, series: int) -> np.ndarray:
        if not 0 <= probability <= 1:
            raise ValueError(f"probability must be from 0 to 1; got {probability}")
        columns = len(self._state_names) + 1
        found = histogram.quantile(self._get("histogram", name), columns * series, probability)
        return found.reshape(columns, series)[column_of(state, self._state_names)]

    def run_quantile(self, probability: float, state: State = None) -> float:
        """A quantile of the runs' RMS errors."""
        return float(self._quantile("rms", probability, state, 1)[0])

    def final_quantile(self, probability: float, state: State = None) -> float:
        """A quantile of the error's magnitude at the last step."""
        return float(self._quantile("last", probability, state, 1)[0])

    def quantile(self, probability: float, state: State = None) -> np.ndarray:
        """`(steps,)`: a quantile of the error's magnitude. It needs `quantiles=True`."""
        if f"histogram/{self._place}/error" not in self._tally:
            raise ValueError("this study kept no quantiles by step; run it with quantiles=True")
        return self._quantile("error", probability, state, len(self.count))

    @property
    def per_run(self) -> dict[str, np.ndarray]:
        """Columns with a row a run, NaN where it is not complete. It needs `keep_runs=True`."""
        if f"rows/{self._place}/runs" not in self._tally:
            raise ValueError("this study kept no single runs; run it with keep_runs=True")
        rows, n = self._get("rows", "runs"), len(self._state_names)
        return {
            "run": rows[:, 0].astype(np.int64),
            "escaped": rows[:, 1].astype(bool),
            "fault": rows[:, 2].astype(np.int64),
            "rmse": rows[:, 3],
            "state_rmse": rows[:, 4 : 4 + n],
            "last_error": rows[:, 4 + n :],
        }
