"""A repeated short run skips its function's Python, and still follows its arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxekf.engine import Shortcut, map_runs
from tests.engine.test_native import pytestmark  # noqa: F401


def combine(a, b, power):
    return {"value": (a - 2 * b) ** power}


@pytest.fixture
def counted():
    calls = []

    def checked(a, b, power):
        calls.append(1)
        return map_runs(combine, a, b, power, runs=None)

    return Shortcut(checked, lambda result: (result["value"] >= 0).all()), calls


def test_new_numbers_take_it_and_anything_else_does_not(counted):
    quick, calls = counted
    x, y = np.arange(3.0), np.ones(3)
    cases = [
        ((x, x, 2), True),
        ((y, y, 2), False),
        ((x, y, 2), True),  # no longer one array twice
        ((y, x, 2), False),
        ((y, x, 4), True),
        ((x[:2], y[:2], 2), True),
        ((jnp.asarray(x), 0.5, 2), True),
        ((jnp.asarray(y), 1.5, 2), False),
        ((9 * y, y, 1), True),
        ((x, y, 1), True),  # a result that does not stand
    ]
    results = []
    for args, is_slow in cases:
        calls.clear()
        results.append(quick(*args)["value"])
        assert bool(calls) == is_slow, args
    for result, (args, _) in zip(results, cases, strict=True):
        assert isinstance(result, jax.Array)
        np.testing.assert_array_equal(result, combine(*args)["value"])


def test_precision_and_transformations(counted):
    quick, _ = counted
    for double in (True, True, False, False):
        with jax.enable_x64(double):
            assert quick(1.0, 2.0, 2)["value"].dtype == ("float64" if double else "float32")
    for _ in range(2):
        assert jax.grad(lambda a: quick(a, 2.0, 2)["value"])(1.0) == -6


def test_arguments_that_are_changed_on_the_way():
    quick = Shortcut(lambda a: map_runs(combine, a + 1, a, 1, runs=None), lambda _: True)
    assert [quick(np.array([a]))["value"] for a in (0.0, 5.0)] == [1, -4]
