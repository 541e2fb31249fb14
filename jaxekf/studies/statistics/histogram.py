"""Quantiles of many series in bounded memory: sparse histograms with 32 bins an octave."""

import numpy as np

# A bin is the leading bits of a float64: its exponent and five bits of its mantissa.
_DROPPED_BITS = 47
_BIN_BITS = 16
# Counting beats sorting while there are at most this many bins for each value.
_COUNTING_PAYS = 4
_INFINITY = np.float64(np.inf).view(np.int64) >> _DROPPED_BITS


def build(values: np.ndarray) -> np.ndarray:
    """Rows of (key, count) for magnitudes of shape (samples, series). NaN is left out."""
    bins = np.abs(values, dtype=np.float64).view(np.int64) >> _DROPPED_BITS
    keys = bins + (np.arange(values.shape[1]) << _BIN_BITS)
    keys = keys[~np.isnan(values)]
    if values.shape[1] << _BIN_BITS > _COUNTING_PAYS * len(keys):
        return np.stack(np.unique(keys, return_counts=True), axis=1)
    counts = np.bincount(keys)
    return np.stack([found := np.flatnonzero(counts > 0), counts[found]], axis=1)


def merge(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    both = np.concatenate([first, second])
    both = both[np.argsort(both[:, 0], kind="stable")]
    starts = np.flatnonzero(np.diff(both[:, 0], prepend=-1))
    return (
        np.stack([both[starts, 0], np.add.reduceat(both[:, 1], starts)], 1) if len(both) else both
    )


def quantile(histogram: np.ndarray, series: int, probability: float) -> np.ndarray:
    """The quantile of each series: within one bin, 3 %, and far closer with many samples."""
    if not len(histogram):
        return np.full(series, np.nan)
    keys, counts = histogram.T
    below = np.concatenate([[0], np.cumsum(counts)])
    edges = np.searchsorted(keys, np.arange(series + 1) << _BIN_BITS)
    first, last = below[edges[:-1]], below[edges[1:]]
    target = first + probability * (last - first)
    row = np.clip(np.searchsorted(below, target) - 1, edges[:-1], np.maximum(edges[1:] - 1, 0))
    row = np.minimum(row, len(keys) - 1)
    bins = keys[row] & (2**_BIN_BITS - 1)
    low, high = (
        (np.minimum(b, _INFINITY) << _DROPPED_BITS).view(np.float64) for b in (bins, bins + 1)
    )
    with np.errstate(invalid="ignore"):
        inside = low + (high - low) * (target - below[row]) / counts[row]
    return np.where(last == first, np.nan, np.where((bins == 0) | np.isinf(low), low, inside))


@np.errstate(all="ignore")
def heaviest_share(histogram: np.ndarray, series: int) -> float:
    """The smallest share of one series' samples that makes up half of their sum."""
    keys, counts = histogram[histogram[:, 0] >> _BIN_BITS == series][::-1].T
    values = ((keys & (2**_BIN_BITS - 1)) << _DROPPED_BITS).view(np.float64)
    if not len(values) or values[0] == 0:
        return 1.0
    weights = np.where(np.isinf(values), 1, values / values[0])
    totals = np.cumsum(weights * counts)
    last = np.searchsorted(totals, totals[-1] / 2)
    spared = np.floor((totals[last] - totals[-1] / 2) / weights[last])
    return float((counts[: last + 1].sum() - spared) / counts.sum())
