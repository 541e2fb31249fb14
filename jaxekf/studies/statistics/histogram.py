"""Quantiles of many series in bounded memory: sparse histograms with 32 bins an octave."""

import numpy as np

from jaxekf.engine.batches.counts import NUMBER_BITS, added_by_key
from jaxekf.studies.bins import KEPT_BITS

# A histogram is rows of (key, count), where a key is the series above the bits of the bin.
_DROPPED_BITS = np.finfo(np.float64).nmant - KEPT_BITS
_INFINITY = np.float64(np.inf).view(np.int64) >> _DROPPED_BITS


def merge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    keys, counts = (np.concatenate([first[:, column], second[:, column]]) for column in (0, 1))
    order = np.argsort(keys, kind="stable")
    return added_by_key(keys[order], counts[order])


def quantile(histogram: np.ndarray, series: int, probability: float) -> np.ndarray:
    """The quantile of each series: within one bin, 3 %, and far closer with many samples."""
    if not len(histogram):
        return np.full(series, np.nan)
    keys, counts = histogram.T
    below = np.concatenate([[0], np.cumsum(counts)])
    edges = np.searchsorted(keys, np.arange(series + 1) << NUMBER_BITS)
    first, last = below[edges[:-1]], below[edges[1:]]
    target = first + probability * (last - first)
    row = np.clip(np.searchsorted(below, target) - 1, edges[:-1], np.maximum(edges[1:] - 1, 0))
    row = np.minimum(row, len(keys) - 1)
    bins = keys[row] & (2**NUMBER_BITS - 1)
    low, high = (
        (np.minimum(b, _INFINITY) << _DROPPED_BITS).view(np.float64) for b in (bins, bins + 1)
    )
    with np.errstate(invalid="ignore"):
        inside = low + (high - low) * (target - below[row]) / counts[row]
    return np.where(last == first, np.nan, np.where((bins == 0) | np.isinf(low), low, inside))


@np.errstate(all="ignore")
def heaviest_share(histogram: np.ndarray, series: int) -> float:
    """The smallest share of one series' samples that makes up half of their sum."""
    keys, counts = histogram[histogram[:, 0] >> NUMBER_BITS == series][::-1].T
    values = ((keys & (2**NUMBER_BITS - 1)) << _DROPPED_BITS).view(np.float64)
    if not len(values) or values[0] == 0:
        return 1.0
    weights = np.where(np.isinf(values), 1, values / values[0])
    totals = np.cumsum(weights * counts)
    last = np.searchsorted(totals, totals[-1] / 2)
    spared = np.floor((totals[last] - totals[-1] / 2) / weights[last])
    return float((counts[: last + 1].sum() - spared) / counts.sum())
