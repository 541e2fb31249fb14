"""Check generated code at its first use, on hardware where the tests have not run."""

import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxekf.engine.program import Program

# From a program, its number of runs and its arguments, to the results.
Runner = Callable[[Program, int, Sequence[Any]], Sequence[Any]]

_TABLE = np.sqrt(np.arange(40))
_verdicts: dict[Hashable, bool] = {}
_lock = threading.Lock()


def _in_jax(xs: jax.Array, rate: jax.Array) -> list[Any]:
    """It has a shared part, both kinds of loop, a stored sequence, a table and sums."""

    def step(state: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        return (jnp.exp(-rate) * state[::-1] + jnp.sin(x),) * 2

    path = lax.scan(step, xs[0], xs)[1]
    back = lax.scan(step, xs[1], path, reverse=True)[0]
    count = lax.while_loop(lambda n: n < 9 * xs[0, 0], lambda n: n + 1, np.int32(0))
    return [path, back * jnp.asarray(_TABLE, xs.dtype)[count], count > 4, path, count]


def _in_numpy(xs: np.ndarray, rate: np.ndarray) -> list[np.ndarray]:
    path, back = [xs[:, 0]], xs[:, 1]
    for x in xs.swapaxes(0, 1):
        path.append(np.exp(-rate) * path[-1][:, ::-1] + np.sin(x))
    for x in path[:0:-1]:
        back = np.exp(-rate) * back[:, ::-1] + np.sin(x)
    states, count = np.stack(path[1:], 1), np.ceil(9 * xs[:, 0, 0]).astype(int)
    return [states, back * _TABLE[count, None], count > 4, states.sum(0), count.sum()]


@contextmanager
def _usual_rules() -> Iterator[None]:
    """Stricter ones, which the caller may have set for all threads, would fail a sound backend."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def _check(run: Runner) -> None:
    # 150 runs fill neither a whole number of blocks nor of SIMD vectors.
    for dtype, runs, tolerance in (("f8", 150, 1e-11), ("f4", 150, 1e-4), ("f4", 1, 1e-4)):
        xs = np.random.default_rng(0).uniform(size=(runs, 5, 2)).astype(dtype)
        args, summed = [xs, np.asarray(0.5, dtype)], [False, False, False, True, True]
        with jax.enable_x64(dtype == "f8"), _usual_rules():
            program = Program.trace(_in_jax, [xs[0], args[1]], [True, False], summed, "auto")
            results = run(program, runs, args)
        for actual, expected in zip(results, _in_numpy(*args), strict=True):
            if not np.allclose(actual, expected, tolerance, tolerance):
                raise ArithmeticError(f"wrong results for {runs} runs in {xs.dtype}")


def passes(what: str, run: Runner) -> bool:
    """Whether the backend that `what` names gives right results. If not, it warns once."""
    with _lock:
        if what not in _verdicts:
            with ThreadPoolExecutor(1) as pool:  # a new thread is outside the caller's trace
                error = pool.submit(partial(_check, run)).exception()
            _verdicts[what] = error is None
            if error is not None:
                warnings.warn(
                    f"{what} failed its check ({type(error).__name__}: {error}), so jaxekf uses "
                    "XLA, which is slower. Please report this, with what `jaxekf doctor` prints.",
                    RuntimeWarning,
                    stacklevel=2,
                )
    return _verdicts[what]
