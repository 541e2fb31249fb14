"""Counts over the runs, against NumPy's."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxekf.engine import Counted, PerRun, map_runs
from jaxekf.engine.batches import chunks

# Numbers that fit their rows, and so many that the hashed part has to grow.
SPREADS = (40, 2**16)


def by_step(numbers):
    return Counted((lax.scan(lambda c, row: (c, row + c), np.int32(0), numbers)[1], numbers[0, 1]))


def rows_of(numbers):
    keys = numbers.reshape(len(numbers), -1, order="F")
    keys = (keys + (np.arange(keys.shape[1]) << 16))[keys >= 0]
    return np.stack(np.unique(keys, return_counts=True), 1)


@pytest.mark.parametrize("plan", ["auto", "array", "xla", "vmap"])
@pytest.mark.parametrize("spread", SPREADS)
def test_numbers_are_counted(spread, plan):
    numbers = np.random.default_rng(0).integers(-5, spread, (3001, 3, 2), np.int32)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "_NUMBERS_AT_ONCE", 2**13)
        steps, one = map_runs(by_step, PerRun(numbers), runs=3001, plan=plan, in_place=True)
    np.testing.assert_array_equal(steps.rows(), rows_of(numbers))
    np.testing.assert_array_equal(one.rows(), rows_of(numbers[:, 0, 1]))


def test_one_run_and_numbers_that_all_runs_share():
    def count(x, shared):
        return Counted((jnp.arange(19, dtype="int32") * x, shared))

    for runs, plan in ((1, "array"), (11, "auto")):
        x, shared = np.ones(runs, np.int32), np.int32([7, -1])
        own, same = map_runs(count, PerRun(x), shared, runs=runs, plan=plan, in_place=True)
        np.testing.assert_array_equal(own.rows(), [[65537 * i, runs] for i in range(19)])
        np.testing.assert_array_equal(same.rows(), [[7, runs]])
