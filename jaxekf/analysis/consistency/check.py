"""Test the size and the whiteness of innovations."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from jaxekf.analysis import judging
from jaxekf.analysis.consistency.innovations import Innovations, innovations_of
from jaxekf.analysis.consistency.result import MOST_REJECTED, Consistency
from jaxekf.core.arguments.arrays import as_count, as_probability
from jaxekf.core.gaussian import Gaussian
from jaxekf.drivers.dataset import prepare
from jaxekf.filters.base import Filter
from jaxekf.filters.estimator import model_of
from jaxekf.studies.statistics.intervals import chi_square_band
from jaxekf.studies.trial import LOCK_OUT
from jaxekf.transforms.gate import Gate
from jaxekf.transforms.robust.adaptive_noise import AdaptiveNoise
from jaxekf.transforms.robust.heavy_tails import StudentT
from jaxekf.transforms.robust.reweight import Reweight

_FEWEST_PAIRS = 5
# A robust filter's covariance is approximate. This much is allowed in its NIS and correlations.
_NIS_SLACK, _CORRELATION_SLACK = 0.1, 0.05
_NO_OUTLIER = 0.997  # the share of a Gaussian's measurements that count as no outliers
_HEAVY = 3  # standard errors of excess kurtosis


@dataclass(frozen=True)
class _Tests:
    lags: int
    confidence: float
    passing: float  # the share of right measurements that are not rejected
    robust: bool = False

    def _whiteness(self, whitened: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, float]:
        def lagged(series: np.ndarray) -> np.ndarray:
            lags = range(1, self.lags + 1)
            return np.array([(series[:, lag:] * series[:, :-lag]).sum((0, 1)) for lag in lags])

        pairs = lagged(~np.isnan(whitened))
        tested = (pairs >= _FEWEST_PAIRS) & (variances > 0)
        with np.errstate(all="ignore"):
            correlation = lagged(np.nan_to_num(whitened)) / (pairs * variances)
        excess = np.maximum(np.abs(correlation) - self.robust * _CORRELATION_SLACK, 0)
        statistic = (pairs * excess**2)[tested].sum()
        return correlation, float(
            special.chdtrc(tested.sum(), statistic)
        ) if tested.any() else np.nan

    def _gating(self, rejected: np.ndarray, used: np.ndarray) -> dict[str, Any]:
        if self.passing == 1 and not rejected.any():
            return {}
        measured, chance = rejected | used, max(1 - self.passing, 1e-9)
        # A narrow gate makes streaks by chance too.
        by_chance = np.log((1 - self.confidence) / max(measured.sum(), 1)) / np.log(chance)
        streaks = [*judging.streaks(rejected, measured, max(LOCK_OUT, int(by_chance) + 1))]
        return {
            "rejected": int(rejected.sum()),
            "measured": int(measured.sum()),
            "lock_outs": tuple(streak[:3] for streak in streaks),
            "ends_locked_out": max((streak[2] for streak in streaks if streak[3]), default=0),
            "_most_rejected": 1 - self.passing * (1 - MOST_REJECTED),
        }

    def of_sensor(self, innovations: Innovations) -> Consistency:
        used, first = ~np.isnan(innovations.whitened), innovations.whitened[innovations.vague]
        whitened = np.where(innovations.vague, np.nan, innovations.whitened)
        counts, squares = (~np.isnan(whitened)).sum((0, 1)), np.nansum(whitened**2, (0, 1))
        with np.errstate(all="ignore"):
            variances, nis = squares / counts, squares.sum() / counts.sum()
            band = chi_square_band(counts.sum(), counts.sum(), self.confidence)
        expected, slack = judging.passing_nis(used.sum(-1), self.passing), self.robust * _NIS_SLACK
        # A vague prior may be as much too wide as it likes, but not too narrow.
        misses = (
            first.size and special.chdtrc(first.size, first @ first) < (1 - self.confidence) / 10
        )
        return Consistency(
            float(nis),
            (float(band[0]) * expected * (1 - slack), float(band[1]) * expected * (1 + slack)),
            variances,
            counts,
            *self._whiteness(whitened, variances),
            self.confidence,
            **self._gating(innovations.rejected, used.any(-1)),
            left_out=first.size,
            prior_misses=bool(misses),
            approximate=self.robust,
        )

    def of_all(self, innovations: list[Innovations], names: tuple[str, ...]) -> Consistency:
        if self.robust:
            innovations = _without_outliers(innovations)
        whole = self.of_sensor(innovations[0])
        if len(innovations) == 1:
            return whole
        shared = replace(self, confidence=1 - (1 - self.confidence) / len(names))
        sensors = dict(zip(names, map(shared.of_sensor, innovations[1:]), strict=True))
        # The gates cut each sensor's own NIS. Of the joint one they may cut less.
        ungated = replace(self, passing=1).of_sensor(innovations[0])
        alone = [judging.passing_nis(_dof(sensor), self.passing) for sensor in innovations[1:]]
        return replace(
            whole,
            nis_band=(ungated.nis_band[0] * min(alone), ungated.nis_band[1]),
            sensors=sensors,
            lock_outs=tuple(streak for check in sensors.values() for streak in check.lock_outs),
            ends_locked_out=max(check.ends_locked_out for check in sensors.values()),
            _most_rejected=1,
        )


def _dof(innovations: Innovations) -> np.ndarray:
    return (~np.isnan(innovations.whitened)).sum(-1)


def _without_outliers(innovations: list[Innovations]) -> list[Innovations]:
    """As if a gate had rejected them. One sensor's outlier spoils the whole measurement."""

    def is_far(sensor: Innovations) -> np.ndarray:
        limit = special.chdtri(np.maximum(_dof(sensor), 1), 1 - _NO_OUTLIER)
        return np.nansum(np.clip(sensor.whitened, -1e100, 1e100) ** 2, -1) > limit

    far = [*map(is_far, innovations[1:])]
    far = [np.any(far, 0) if far else is_far(innovations[0]), *far]
    return [
        sensor._replace(
            whitened=np.where(outlier[..., None], np.nan, sensor.whitened),
            rejected=sensor.rejected | outlier,
            vague=sensor.vague & ~outlier[..., None],
        )
        for sensor, outlier in zip(innovations, far, strict=True)
    ]


def _has_heavy_tails(innovations: Innovations) -> bool:
    used = ~np.isnan(innovations.whitened) & ~innovations.vague
    squares = np.where(used, np.clip(innovations.whitened, -1e50, 1e50), 0) ** 2
    counts = used.sum((0, 1))
    with np.errstate(all="ignore"):
        kurtosis = counts * (squares**2).sum((0, 1)) / squares.sum((0, 1)) ** 2
        return bool((kurtosis - 3 > _HEAVY * np.sqrt(24 / counts)).any())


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
    filter with probability `1 - confidence`. Each `Sensor` is also tested alone, and they share
    that probability. First innovations whose variance is nine tenths the prior's are left out.

    With a `Gate`, the band allows for what it cuts off. The filter then also fails if the gate
    rejects 10 measurements in a row, or most of them. With a robust update, the model is tested
    without it, unless the log has outliers. Then they are set aside, and the test is approximate.
    """
    lags, confidence = as_count("lags", lags), float(as_probability("confidence", confidence))
    data, runs = prepare(filter, prior, ys, inputs, times, lengths)
    model = model_of(filter)
    names = tuple(model.sensors or ()) if model else ()
    status, innovations = innovations_of(filter, data, runs)
    status.raise_if_failed()
    if not _dof(innovations[0]).any() and not innovations[0].rejected.any():
        raise ValueError("ys holds no observation to check, beyond any that a diffuse prior takes")
    if student := judging.transforms_in(filter, StudentT):
        innovations = [sensor.as_student_t(float(student[0].dof)) for sensor in innovations]
    robust, passing = bool(judging.transforms_in(filter, Reweight)), judging.passing_share(filter)
    tests = _Tests(lags, confidence, min(passing, _NO_OUTLIER) if robust else passing, robust)
    check = tests.of_all(innovations, names)
    if check.lock_outs or (not robust and (check.passed or passing == 1)):
        return check

    # Only the filter that takes every measurement as it comes has exactly Gaussian innovations.
    status, innovations = innovations_of(judging.without(filter, Gate, Reweight), data, runs)
    if not np.all(status.ok):
        return check
    plain = _Tests(lags, confidence, 1).of_all(innovations, names)
    learns = bool(judging.transforms_in(filter, AdaptiveNoise))
    if plain.passed or (robust and not learns and not _has_heavy_tails(innovations[0])):
        return (
            plain
            if robust
            else replace(plain, rejected=check.rejected, measured=check.measured, _most_rejected=1)
        )
    return check
