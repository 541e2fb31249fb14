"""Estimates with their confidence intervals."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from scipy import special

from jaxekf.tables import number

# From this many runs on, a mean of squares is normal enough for Student's interval.
_MANY_RUNS = 1000


class Estimate(NamedTuple):
    """A statistic and its confidence interval. Each is a number, or an array over steps."""

    value: Any
    low: Any
    high: Any

    @property
    def width(self) -> Any:
        return self.high - self.low

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        """A number's format, such as `.2f`, gives the value alone."""
        return format(self.value, spec) if spec else str(self)

    def __repr__(self) -> str:
        return f"Estimate(value={self.value}, low={self.low}, high={self.high})"

    def __str__(self) -> str:
        if np.ndim(self.value):
            return repr(self)
        half = self.width / 2
        if not 0 < half < np.inf or not self.value:
            return number(self.value) + (f" ± {number(half, 2)}" if half > 0 else "")
        digits = np.floor(np.log10(abs(self.value))) - np.floor(np.log10(half)) + 2
        return f"{self.value:#.{int(np.clip(digits, 2, 6))}g} ± {number(half, 2)}".replace(
            ". ", " "
        )

    def as_percent(self) -> str:
        if np.isnan(self.value):
            return "-"
        return "{}% ({} to {})".format(*(number(100 * figure) for figure in self))


@np.errstate(all="ignore")
def share(count: Any, total: Any, confidence: float) -> Estimate:
    """A proportion with Clopper and Pearson's interval, which stays honest at 0 and 1."""
    tail = (1 - confidence) / 2
    low = np.where(count > 0, special.betaincinv(count, total - count + 1, tail), 0)
    high = np.where(count < total, special.betaincinv(count + 1, total - count, 1 - tail), 1)
    figures = (np.divide(count, total), low, high)
    return Estimate(*(figure if np.ndim(figure) else float(figure) for figure in figures))


@np.errstate(all="ignore")
def mean(count: Any, average: Any, deviations: Any, confidence: float) -> Estimate:
    """A mean with Student's interval, from the summed squared deviations."""
    error = np.sqrt(np.maximum(deviations, 0) / (count * (count - 1)))
    distinct, back = np.unique(count, return_inverse=True)
    half = (
        special.stdtrit(distinct - 1, (1 + confidence) / 2)[back].reshape(np.shape(count)) * error
    )
    average = np.where(count > 0, average, np.nan)[()]
    return Estimate(average, average - half, average + half)


@np.errstate(all="ignore")
def _deviations(count: Any, total: Any, squares: Any, dtype: DTypeLike) -> Any:
    """NaN where the squares, which were formed in `dtype`, have left its range."""
    average, limits = total / count, np.finfo(dtype)
    lost = (average != 0) & (squares < count * limits.tiny / limits.eps**0.5)
    return np.where(lost | np.isinf(squares), np.nan, squares - total * average)


@np.errstate(all="ignore")
def mean_of_sums(
    count: Any, total: Any, squares: Any, confidence: float, dtype: DTypeLike
) -> Estimate:
    return mean(count, total / count, _deviations(count, total, squares, dtype), confidence)


@np.errstate(all="ignore")
def mean_square(
    count: Any, total: Any, fourths: Any, least_variance: Any, confidence: float, dtype: DTypeLike
) -> Estimate:
    """A mean of squares. `least_variance` is that of one square, were the errors Gaussian.

    Squares are skewed, and a small sample that misses the large ones also looks too steady. So a
    small sample is taken for a gamma distribution, of the larger of the two variances.
    """
    value, low, high = mean_of_sums(count, total, fourths, confidence, dtype)
    few = np.broadcast_to(count < _MANY_RUNS, np.shape(value)) & (value > 0)
    if few.any():
        observed = ((high - value) / (value * special.ndtri((1 + confidence) / 2))) ** 2
        spread = np.maximum(observed, least_variance / value / value / count)
        shape = 1 / np.maximum(spread[few], np.finfo(float).eps ** 2)
        for end, tail in ((low, 1 + confidence), (high, 1 - confidence)):
            end[few] = value[few] * (shape / special.gammaincinv(shape, tail / 2))
    return Estimate(value, np.maximum(low, 0), high)


@np.errstate(all="ignore")
def chi_square_band(dof: Any, count: Any, confidence: float) -> tuple[Any, Any]:
    """Where a sum with `dof` degrees of freedom, divided by `count`, lies if all is right."""
    low, high = (
        np.where(dof > 0, special.chdtri(dof, tail), 0) / count
        for tail in ((1 + confidence) / 2, (1 - confidence) / 2)
    )
    return low, high
