"""The generator against its published answers, and the normals against their distribution."""

import numpy as np
import pytest
from scipy import stats

import jaxekf as jx
from jaxekf.core.random import normal_pair, uniform_pair
from jaxekf.engine.rewrites.random import threefry
from tests.support import identity

ALL = 0xFFFFFFFF


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((ALL, ALL), (ALL, ALL), (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_known_answers_of_random123(key, counter, expected):
    assert tuple(map(int, threefry(tuple(np.uint32(key)), tuple(np.uint32(counter))))) == expected


def white(seed=0, runs=2000, steps=400):
    """Three process and three measurement normals at each step."""
    model = jx.Model(lambda x, u, t: 0 * x, identity, 1, 1)
    xs, ys = jx.simulate(model, jx.Gaussian([0, 0, 0], 1), steps=steps, runs=runs, seed=seed)
    return np.concatenate([xs, ys - xs], axis=2, dtype=float)


@pytest.fixture(scope="module")
def noise():
    return white()


def test_moments_and_distribution(noise):
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96), (6, 15, 10170)]:
        assert abs((noise**power).mean() - mean) < 4 * np.sqrt(variance / noise.size)
    for slot in range(6):
        assert stats.kstest(noise[..., slot].ravel(), "norm").pvalue > 1e-3
    expected = noise.size * 2 * stats.norm.sf(4)
    assert abs((abs(noise) > 4).sum() - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("power", [1, 2])
def test_independence_across_slots_steps_runs_and_seeds(noise, power):
    here = noise[:-1, :-1]
    neighbours = [here, noise[1:, :-1], noise[:-1, 1:], noise[1:, 1:], white(seed=1)[:-1, :-1]]
    columns = np.concatenate(neighbours, axis=2).reshape(-1, 30) ** power
    assert np.abs(np.corrcoef(columns.T) - np.eye(30))[:6].max() < 4.5 / np.sqrt(len(columns))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("level", "bits"), [(5, 14), (6, 6), (7, 0)])
def test_far_tails(dtype, level, bits):
    """A normal beyond `level` needs a first word below 2**bits, so only those are sampled."""
    rng, count = np.random.default_rng(level), 2_000_000
    words = (
        rng.integers(2**bits, size=count, dtype=np.uint32),
        rng.integers(2**32, size=count, dtype=np.uint32),
    )
    for normals in normal_pair(*uniform_pair(words, dtype)):
        for sign in (1, -1):
            probability = (sign * np.asarray(normals) > level).mean() * 2.0 ** (bits - 32)
            assert probability == pytest.approx(stats.norm.sf(level), rel=0.05, abs=0)


def test_extreme_words_give_finite_normals():
    words = tuple(np.uint32(np.meshgrid([0, ALL], [0, ALL])))
    for dtype in (np.float32, np.float64):
        radius = np.hypot(*normal_pair(*uniform_pair(words, dtype)))
        assert 7.8 < radius.max() < 8
        assert radius.min() < 1e-3


def test_float32_draws_the_same_noise(noise, float32):
    assert np.quantile(np.abs(white(runs=100) - noise[:100]), 0.999) < 1e-5
