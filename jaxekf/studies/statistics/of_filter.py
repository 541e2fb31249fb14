"""One filter's statistics in a study."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxekf.core.status import Fault
from jaxekf.studies.statistics import histogram, intervals
from jaxekf.studies.statistics.intervals import Estimate
from jaxekf.studies.statistics.of_sensor import SensorStatistics
from jaxekf.studies.statistics.sensitivity import Sensitivity, labels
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


def place_of_metric(name: str, header: Mapping[str, Any]) -> int:
    if name not in header["metrics"]:
        raise KeyError(f"no metric is named {name!r}; the study has {header['metrics']}")
    return header["metrics"].index(name)


def unused(name: str, taken: Any, prefix: str) -> str:
    """A user's name as that of a column, with a prefix if one of ours has it."""
    while name in taken:
        name = prefix + name
    return name


@dataclass(frozen=True, repr=False)
class Statistics:
    """One filter's results, as `study[name]`. The error is the estimate minus the truth.

    A mean at a step is over the `count` runs in which neither the plant has escaped nor the
    filter has failed by then. Figures of whole runs are over the `completed` ones. A run that
    diverges without failing stays in both. `state` is an index or a name, or None for the norm.
    """

    _tally: Tally
    _place: int
    _header: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"Statistics(run_rmse={self.run_rmse()}, diverged={self.diverged.as_percent()})"

    @property
    def _confidence(self) -> float:
        return self._header["confidence"]

    @property
    def _scored(self) -> list[int]:
        return [index for index in self._header["scored"] if index < len(self.state_names)]

    def _get(self, rule: str, name: str) -> np.ndarray:
        return self._tally[f"{rule}/{self._place}/{name}"]

    def _find(self, rule: str, name: str) -> Any:
        return self._tally.get(f"{rule}/{self._place}/{name}")

    def _mean(self, name: str) -> Any:
        total = self._find("sum", name)
        with np.errstate(all="ignore"):
            return None if total is None else (total.T / self.count).T

    def _mean_or_nan(self, name: str) -> np.ndarray:
        mean = self._mean(name)
        return np.full(len(self.count), np.nan) if mean is None else mean

    def _interval(self, name: str, squares: str) -> Estimate:
        sums = (self.count[:, None], self._get("sum", name), self._get("sum", squares))
        return intervals.mean_of_sums(*sums, self._confidence, self._header["dtype"])

    @np.errstate(all="ignore")
    def _variance_of_squares(self) -> np.ndarray:
        """By step and state, for Gaussian errors of the same mean and variance."""
        return 2 * (self._mean("square") ** 2 - self.bias**4)

    def _band(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        dof = self._find("sum", f"{name}_dof")
        if dof is None:
            return self._mean_or_nan(name), self._mean_or_nan(name)
        return intervals.chi_square_band(dof, self.count, self._confidence)

    @property
    def state_names(self) -> tuple[str, ...]:
        """Of this filter's states, which are the columns of its arrays."""
        return tuple(self._header["states"][i] for i in self._header["columns"][self._place])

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
        return self._interval("error", "square")

    @property
    def rmse(self) -> np.ndarray:
        """`(steps, n)`: the root of the mean squared error."""
        return np.sqrt(self._mean("square"))

    @property
    def rmse_interval(self) -> Estimate:
        sums = (self.count[:, None], self._get("sum", "square"), self._get("sum", "fourth"))
        squares = intervals.mean_square(
            *sums, self._variance_of_squares(), self._confidence, self._header["dtype"]
        )
        return Estimate(*map(np.sqrt, squares))

    @property
    def mse(self) -> np.ndarray:
        """`(steps,)`: the mean squared error norm."""
        return self._mean("square")[:, self._scored].sum(1)

    @property
    def mse_interval(self) -> Estimate:
        total, variance = (
            by_state[:, self._scored].sum(1)
            for by_state in (self._get("sum", "square"), self._variance_of_squares())
        )
        sums = (self.count, total, self._get("sum", "norm_fourth"))
        return intervals.mean_square(*sums, variance, self._confidence, self._header["dtype"])

    @property
    def nees(self) -> np.ndarray:
        """`(steps,)`: the mean NEES, ideally `nees_dof`. NaN without a covariance."""
        return self._mean_or_nan("nees")

    @property
    def nees_dof(self) -> np.ndarray:
        """`(steps,)`: the mean rank of the covariance: n, less the hard constraints that bind."""
        return self._mean_or_nan("nees_dof")

    @property
    def nees_band(self) -> tuple[np.ndarray, np.ndarray]:
        """The chi-square limits of `nees` for a consistent filter."""
        return self._band("nees")

    @property
    def nis(self) -> np.ndarray:
        """`(steps,)`: the mean NIS, ideally `nis_dof`."""
        return self._mean_or_nan("nis")

    @property
    def nis_dof(self) -> np.ndarray:
        return self._mean_or_nan("nis_dof")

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
    def rejected(self) -> np.ndarray | None:
        """`(steps,)`: the share of the measurements that the filter's gate rejects, if any."""
        rejected = self._find("sum", "rejected")
        with np.errstate(all="ignore"):
            return None if rejected is None else rejected / self._get("sum", "measured")

    @property
    def rejected_share(self) -> float | None:
        """The same share over all steps."""
        rejected = self._find("sum", "rejected")
        with np.errstate(all="ignore"):
            return (
                None
                if rejected is None
                else float(rejected.sum() / self._get("sum", "measured").sum())
            )

    @property
    def locked_out(self) -> Estimate | None:
        """The share of the completed runs that end with 10 rejections in a row, of any sensor."""
        count = self._find("sum", "locked_out")
        return None if count is None else intervals.share(count, self.completed, self._confidence)

    @property
    def sensors(self) -> dict[str, SensorStatistics]:
        """By name, for a filter whose model has sensors."""
        names = self._header["sensors"][self._place]
        return {name: self._of_sensor(number) for number, name in enumerate(names)}

    @np.errstate(all="ignore")
    def _of_sensor(self, number: int) -> SensorStatistics:
        tally = dict(self._tally)
        for name in ("measured", "nis", "nis_dof", "rejected", "locked_out"):
            tally.pop(key := f"sum/{self._place}/{name}", None)
            if (columns := self._find("sum", f"sensor_{name}")) is not None:
                tally[key] = columns[..., number]
        stats = replace(self, _tally=tally)
        accepted = stats._get("sum", "measured").sum() * (1 - (stats.rejected_share or 0))
        means = (np.nansum(v * self.count) / accepted for v in (stats.nis, stats.nis_dof))
        nis, dof = (np.nan,) * 2 if stats._find("sum", "nis") is None else map(float, means)
        gate = stats.rejected, stats.rejected_share, stats.locked_out
        return SensorStatistics(
            stats._mean("measured"), stats.nis, stats.nis_dof, stats.nis_band, nis, dof, *gate
        )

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
    def escaped(self) -> int:
        """The runs whose plant escaped. Under `control`, this filter's own copy."""
        count = self._find("sum", "escaped")
        return int(self._tally["sum/plant/escaped"] if count is None else count)

    @property
    def _judged(self) -> int:
        return self.completed + self.failed + self.escaped * self._header["control"]

    @property
    def diverged(self) -> Estimate:
        """The share that failed or ended too far off, of the runs whose plant never escaped.

        Under `control` an escape is the filter's doing, and counts as divergence.
        """
        return intervals.share(self._get("sum", "diverged"), self._judged, self._confidence)

    @property
    def diverged_by_step(self) -> Estimate:
        """`(steps,)`: the share of the same runs that has failed or been too far off by then."""
        firsts = self._find("sum", "first_diverged")
        if firsts is None:
            raise ValueError(
                "this study holds runs from a file of format 1, which kept only the divergence at "
                "the last step. Run it anew."
            )
        return intervals.share(np.cumsum(firsts[:-1]), self._judged, self._confidence)

    @property
    def ever_diverged(self) -> Estimate:
        """The share that did so at any step, whether or not it recovered."""
        return Estimate(*(float(figure[-1]) for figure in self.diverged_by_step))

    @property
    def diverged_or_escaped(self) -> Estimate:
        """The share of all runs that did either."""
        runs = int(self._tally["sum/plant/runs"])
        count = self._get("sum", "diverged") + runs - self._judged
        return intervals.share(count, runs, self._confidence)

    @property
    def worst(self) -> np.ndarray:
        """The numbers of up to 16 runs for `Study.replay`: failed ones, then the largest errors."""
        return self._get("worst", "rms")[:, 0].astype(np.int64)

    def run_rmse(self, state: State = None) -> Estimate:
        """The mean over the runs of each run's RMS error over its steps."""
        count, mean, deviations = self._get("moments", "rms")[:, column_of(state, self.state_names)]
        return intervals.mean(count, mean, deviations, self._confidence)

    def metric(self, name: str) -> Estimate:
        """`(steps,)`: the mean of one of the experiment's `metrics`."""
        place = place_of_metric(name, self._header)
        return Estimate(*(figure[:, place] for figure in self._interval("metric", "metric_square")))

    def run_metric(self, name: str) -> Estimate:
        """The mean over the runs of each run's mean of a metric over its steps."""
        place = place_of_metric(name, self._header)
        count, mean, deviations = self._get("moments", "metric")[:, place]
        return intervals.mean(count, mean, deviations, self._confidence)

    @property
    def sensitivity(self) -> Sensitivity:
        """Which of the parameters that `vary` draws drive the error and the divergence."""
        rows = self._find("rows" if self._header["keep_runs"] else "first", "drawn")
        if rows is None:
            raise ValueError("this study drew no parameters; run it with vary=")
        rows = rows[~np.isnan(rows[:, 1])]
        drawn = dict(zip(labels(self._header["parameters"]), rows[:, 3:].T, strict=True))
        return Sensitivity(self._header["filters"][self._place], drawn, rows[:, 1], rows[:, 2] > 0)

    def _quantile(self, name: str, probability: float, state: State, series: int) -> np.ndarray:
        if not 0 <= probability <= 1:
            raise ValueError(f"probability must be from 0 to 1; got {probability}")
        columns = len(self.state_names) + 1
        quantiles = histogram.quantile(self._get("histogram", name), columns * series, probability)
        return quantiles.reshape(columns, series)[column_of(state, self.state_names)]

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
        """Columns with a row a run, NaN where it is not complete. It needs `keep_runs=True`.

        The metrics' means and the drawn parameters are among them, by their names.
        """
        if f"rows/{self._place}/runs" not in self._tally:
            raise ValueError("this study kept no single runs; run it with keep_runs=True")
        rows, n = self._get("rows", "runs"), len(self.state_names)
        columns = {
            "run": rows[:, 0].astype(np.int64),
            "escaped": rows[:, 1].astype(bool),
            "fault": rows[:, 2].astype(np.int64),
            "rmse": rows[:, 3],
            "state_rmse": rows[:, 4 : 4 + n],
            "last_error": rows[:, 4 + n : 4 + 2 * n],
        }
        for name, values in zip(self._header["metrics"], rows[:, 4 + 2 * n :].T, strict=True):
            columns[unused(name, columns, "metric_")] = values
        start = 3
        for name, shape in self._header["parameters"]:
            stop = start + int(np.prod(shape))
            values = self._get("rows", "drawn")[:, start:stop].reshape(len(rows), *shape)
            columns[unused(name, columns, "drawn_")], start = values, stop
        return columns
