"""Does a filter's uncertainty fit one real log? These checks need no ground truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxekf.core.arrays import as_count, as_probability
from jaxekf.core.gaussian import Gaussian
from jaxekf.core.tables import Table, Tabular, number
from jaxekf.drivers.run import run
from jaxekf.filters.base import Filter
from jaxekf.studies.statistics.intervals import chi_square_band

_FEWEST_PAIRS = 5
_ADVICE = {
    "consistent": "The innovations are as large as the filter expects, and white.",
    "overconfident": (
        "The innovations are larger than the filter expects: Q or R is too small, or the model "
        "is off."
    ),
    "underconfident": "The innovations are smaller than the filter expects: Q or R is too large.",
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
    """

    nis: float
    nis_band: tuple[float, float]
    channel_nis: np.ndarray
    channel_counts: np.ndarray
    autocorrelation: np.ndarray
    whiteness: float
    confidence: float

    @property
    def verdict(self) -> str:
        """One of "consistent", "overconfident", "underconfident" and "correlated"."""
        if not self.nis_band[0] <= self.nis <= self.nis_band[1]:
            return "overconfident" if self.nis > self.nis_band[1] else "underconfident"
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
        title = f"The filter is {self.verdict}, on {self.channel_counts.sum():,} observations"
        return [Table(title, ["test", "measured", "expected"], rows, [_ADVICE[self.verdict]])]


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
    filter with probability `1 - confidence`. A `Gate` lowers the NIS by what it rejects.
    """
    lags, confidence = as_count("lags", lags), float(as_probability("confidence", confidence))
    result = run(filter, prior, ys, inputs, times, save=("whitened",), lengths=lengths)
    result.status.raise_if_failed()
    whitened = np.asarray(result.whitened, float)
    whitened = whitened.reshape(-1, *whitened.shape[-2:])
    seen, values = ~np.isnan(whitened), np.nan_to_num(whitened)
    counts, squares = seen.sum((0, 1)), (values**2).sum((0, 1))
    if not counts.any():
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
    low, high = chi_square_band(counts.sum(), counts.sum(), confidence)
    nis = float(squares.sum() / counts.sum())
    return Consistency(
        nis, (float(low), float(high)), variances, counts, correlation, whiteness, confidence
    )
