"""The result of a Monte Carlo study."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxekf.core.arguments.optional import optional
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.replay import Replay, replay
from jaxekf.simulation.simulate import stream_of
from jaxekf.studies import hosts
from jaxekf.studies.statistics import intervals, tally
from jaxekf.studies.statistics.comparison import comparison
from jaxekf.studies.statistics.intervals import Estimate
from jaxekf.studies.statistics.of_filter import State, Statistics, column_of, place_of_metric
from jaxekf.studies.storage import archive, export
from jaxekf.studies.storage.archive import PathLike
from jaxekf.studies.storage.fingerprint import differences, fingerprint
from jaxekf.tables import Table, Tabular

# Two studies must agree in these before their runs can be counted together.
_MUST_AGREE = (
    "seed",
    "steps",
    "dtype",
    "filters",
    "quantiles",
    "keep_runs",
    "metrics",
    "parameters",
)
_MOST_DIFFERENCES = 5


def _joined(spans: Sequence[Sequence[int]]) -> list[list[int]]:
    joined: list[list[int]] = []
    for start, stop in sorted(map(tuple, spans)):
        if joined and start < joined[-1][1]:
            raise ValueError(
                f"both studies hold runs {start} to {min(stop, joined[-1][1]) - 1}, which would "
                "count twice. Give each its own first_run=."
            )
        if joined and start == joined[-1][1]:
            joined[-1][1] = stop
        else:
            joined.append([start, stop])
    return joined


class Study(Tabular, Mapping[str, Statistics]):
    """What `monte_carlo` returns. `study[name]` is a filter's `Statistics`; printing compares them.

    Attributes:
        header: the seed, the runs held and the other facts that a saved file records.
        experiment: what was run, or None after `load`.
    """

    def __init__(
        self, header: dict[str, Any], totals: tally.Tally, experiment: Experiment | None
    ) -> None:
        self.header, self._totals, self.experiment = header, totals, experiment

    def __getitem__(self, name: str) -> Statistics:
        return Statistics(self._totals, self._place(name), self.header)

    def __iter__(self) -> Iterator[str]:
        return iter(self.header["filters"])

    def __len__(self) -> int:
        return len(self.header["filters"])

    def _place(self, name: str) -> int:
        if name not in self.header["filters"]:
            raise KeyError(f"no filter is named {name!r}; the study has {list(self)}")
        return self.header["filters"].index(name)

    @property
    def runs(self) -> int:
        return sum(stop - start for start, stop in self.header["runs"])

    @property
    def steps(self) -> int:
        return self.header["steps"]

    @property
    def seed(self) -> int:
        return self.header["seed"]

    @property
    def confidence(self) -> float:
        return self.header["confidence"]

    @property
    def state_names(self) -> tuple[str, ...]:
        """Of all states that any filter estimates."""
        return tuple(self.header["states"])

    @property
    def escaped(self) -> Estimate:
        """The share of runs in which the plant escaped; under `control`, any filter's copy."""
        return intervals.share(int(self._totals["sum/plant/escaped"]), self.runs, self.confidence)

    @property
    def escaped_runs(self) -> np.ndarray:
        """The numbers of the first 16 of them."""
        return self._totals["worst/plant/escaped"][:, 0].astype(np.int64)

    def difference(
        self, first: str, second: str, state: State = None, *, metric: str | None = None
    ) -> Estimate:
        """`first`'s `run_rmse` minus `second`'s, paired over the runs that both completed.

        The error norm is over the states that both have. With `metric`, it is `run_metric`'s.
        """
        i, j = self._place(first), self._place(second)
        if metric is None:
            figure, column = "rms", column_of(state, self.state_names)
        elif state is None:
            figure, column = "metric", place_of_metric(metric, self.header)
        else:
            raise ValueError("give a state or a metric, not both")
        if i == j:
            return Estimate(0.0, 0.0, 0.0)
        moments = self._totals[f"moments/{min(i, j)}-{max(i, j)}/{figure}"]
        count, mean, deviations = moments[:, column]
        return intervals.mean(count, mean if i < j else -mean, deviations, self.confidence)

    def replay(self, run: int) -> Replay:
        """Make run number `run` again, with every quantity of every filter saved."""
        if self.experiment is None:
            raise ValueError(
                "a file holds no functions. To replay a saved study, open it through "
                "monte_carlo(..., checkpoint=path) with the same arguments."
            )
        return replay(self.experiment, stream_of(self.seed, run))

    @cached_property
    def _fingerprint(self) -> dict[str, Any]:
        if "fingerprint" in self.header:
            return self.header["fingerprint"]
        assert self.experiment is not None
        return fingerprint(self.experiment)

    def check_same_experiment(self, other: "Study", refusal: str) -> None:
        """Raise a `ValueError` that names what differs from `self` to `other`."""
        changes = [
            f"{name} was {self.header[name]}, and is {other.header[name]}"
            for name in _MUST_AGREE
            if self.header[name] != other.header[name]
        ]
        if not changes and (self.experiment is None or self.experiment is not other.experiment):
            changes = differences(self._fingerprint, other._fingerprint, self.header["dtype"])
        if changes:
            raise ValueError(f"{refusal}: {'; '.join(changes[:_MOST_DIFFERENCES])}")

    def merge(self, other: "Study") -> "Study":
        """The study of both sets of runs. They must be disjoint, and of one experiment and seed."""
        self.check_same_experiment(other, "the studies cannot be merged")
        header = (
            other.header
            | self.header
            | {"runs": _joined(self.header["runs"] + other.header["runs"])}
        )
        experiment = other.experiment if self.experiment is None else self.experiment
        return Study(header, tally.merge(self._totals, other._totals), experiment)

    def with_fingerprint(self) -> "Study":
        """The study with its fingerprint in the header, so that merging carries it along."""
        return Study(
            self.header | {"fingerprint": self._fingerprint}, self._totals, self.experiment
        )

    def save(self, path: PathLike) -> None:
        """Write the study as an `.npz` file, atomically. Of several processes, the first writes."""
        if hosts.is_first():
            header = self.with_fingerprint().header | {"tally": list(self._totals)}
            metrics = export.with_limits("metric", export.metrics_by_step(self))
            archive.write(path, header, export.by_step(self) | metrics | self._totals)

    def tables(self) -> Sequence[Table]:
        return comparison(self)

    def to_pandas(self) -> Any:
        """The statistics by step, with a row for each filter, step and state."""
        return optional("pandas", "export").DataFrame(export.long_columns(self))

    def to_csv(self, path: PathLike) -> None:
        """The rows of `to_pandas`. A name that starts like a formula gets a leading apostrophe."""
        export.write_csv(path, export.long_columns(self))

    def to_xarray(self) -> Any:
        """The statistics by step, over the dimensions filter, step and state."""
        axes = {
            "filter": list(self),
            "step": np.arange(self.steps),
            "state": list(self.state_names),
        }
        arrays = {
            name: (list(axes)[: array.ndim], export.for_netcdf(array))
            for name, array in export.labelled(self).items()
        }
        facts = {"seed": self.seed, "runs": self.runs, "confidence": self.confidence}
        facts = {name: export.for_netcdf(value) for name, value in facts.items()}
        return optional("xarray", "export").Dataset(arrays, axes, facts)


def from_bytes(content: bytes, name: Any) -> Study:
    header, arrays = archive.parse(content, name)
    return Study(header, {name: arrays[name] for name in header.pop("tally")}, None)


def load(path: PathLike) -> Study:
    """Open a saved study or a checkpoint."""
    return from_bytes(Path(path).read_bytes(), path)
