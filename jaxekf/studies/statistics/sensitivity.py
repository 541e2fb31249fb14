"""Which of the drawn parameters drive a filter's error and its divergence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxekf.tables import Table, Tabular, number

_MOST_GROUPS, _RUNS_PER_GROUP = 20, 10


def labels(parameters: Sequence[Any]) -> list[str]:
    """A name for each number among the parameters, from their names and shapes."""
    return [
        f"{name}{list(index)}" if index else name
        for name, shape in parameters
        for index in np.ndindex(*shape)
    ]


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 0 to 1. Equal values share the middle of their ranks."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[which] / len(values)


def groups(values: np.ndarray, count: int) -> np.ndarray:
    """For each value, which of up to `count` groups of neighbours it falls in."""
    return np.unique((_ranks(values) * count).astype(int), return_inverse=True)[1]


def _explained(parameter: np.ndarray, figure: np.ndarray) -> float:
    """The share of the figure's variance that lies between groups of the parameter.

    Unlike a correlation, it sees a figure that rises on both sides of a nominal value. What
    chance alone would explain is taken off.
    """
    runs = len(figure)
    if runs < 2 * _RUNS_PER_GROUP or not np.ptp(figure):
        return np.nan
    group = groups(parameter, min(runs // _RUNS_PER_GROUP, _MOST_GROUPS))
    means = np.bincount(group, figure) / np.bincount(group)
    within = ((figure - means[group]) ** 2).sum() / (runs - len(means))
    return float(max(1 - within / figure.var(ddof=1), 0))


@dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """One filter's runs beside the parameters that were drawn for them.

    It holds the first 10,000 runs, or all of them with `keep_runs=True`, less those whose plant
    escaped by itself.

    Attributes:
        drawn: each parameter's values. An array gives one entry for each of its numbers.
        rmse: each run's RMS error norm, and infinity where the run is not complete.
        diverged: whether each run diverged.
    """

    filter: str
    drawn: Mapping[str, np.ndarray]
    rmse: np.ndarray
    diverged: np.ndarray

    @property
    def of_error(self) -> dict[str, float]:
        """By parameter, the share of the variance of the RMSE's rank that it alone explains."""
        ranks = _ranks(self.rmse)
        return {name: _explained(values, ranks) for name, values in self.drawn.items()}

    @property
    def of_divergence(self) -> dict[str, float]:
        """The same for whether a run diverges. NaN if all runs do, or none."""
        return {
            name: _explained(values, 1.0 * self.diverged) for name, values in self.drawn.items()
        }

    def _by_third(self, name: str) -> tuple[str, str]:
        third = groups(self.drawn[name], 3)
        thirds = [third == place for place in np.unique(third)]
        return (
            ", ".join(number(np.median(self.rmse[members])) for members in thirds),
            ", ".join(
                number(100 * self.diverged[members].mean(), 2 + self.diverged[members].all())
                for members in thirds
            ),
        )

    def rows(self) -> list[list[str]]:
        """The most influential parameter first."""

        def percent(share: float) -> str:
            return "-" if np.isnan(share) else f"{100 * share:.0f}%"

        error, divergence, rows = self.of_error, self.of_divergence, []
        for name in sorted(self.drawn, key=lambda name: -np.nan_to_num(error[name])):
            medians, shares = self._by_third(name)
            rows.append(
                [
                    self.filter,
                    name,
                    percent(error[name]),
                    medians,
                    percent(divergence[name]),
                    shares,
                ]
            )
        return rows

    def tables(self) -> Sequence[Table]:
        return [table([self])]


def table(filters: Sequence[Sensitivity]) -> Table:
    header = [
        "filter",
        "parameter",
        "explains RMSE",
        "median by third",
        "explains divergence",
        "% by third",
    ]
    note = (
        "A parameter explains the share of the variance that knowing it alone would remove; for "
        "RMSE, of its rank. The thirds are the runs with its low, middle and high values."
    )
    title = f"What drives the error, over {len(filters[0].rmse):,} runs"
    return Table(
        title, header, [row for sensitivity in filters for row in sensitivity.rows()], [note]
    )
