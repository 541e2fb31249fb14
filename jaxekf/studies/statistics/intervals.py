"""Estimates with their confidence intervals."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxekf.core.tables import number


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
        return "{}% ({} to {})".format(*(number(100 * part) for part in self))


def share(count: int, total: int, confidence: float) -> Estimate:
    """A proportion with Clopper and Pearson's interval, which stays honest at 0 and 1."""
    tail = (1 - confidence) / 2
    low = special.betaincinv(count, total - count + 1, tail) if count else 0.0
    high = special.betaincinv(count + 1, total - count, 1 - tail) if count < total else 1.0
    return Estimate(float(count / total) if total else np.nan, float(low), float(high))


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
def mean_of_sums(count: Any, total: Any, squares: Any, confidence: float) -> Estimate:
    return mean(count, total / count, squares - total * (total / count), confidence)


@np.errstate(all="ignore")
def chi_square_band(dof: Any, count: Any, confidence: float) -> tuple[Any, Any]:
    """Where a sum with `dof` degrees of freedom, divided by `count`, lies if all is right."""
    low, high = (
        np.where(dof > 0, special.chdtri(dof, tail), 0) / count
        for tail in ((1 + confidence) / 2, (1 - confidence) / 2)
    )
    return low, high
