"""Random numbers made inside the time loop, each addressed by (seed, run, step, slot).

The generator is Threefry-2x32-20 (Salmon and others, 2011) in plain integer operations, which
the engine fuses into the step. The seed and run are its key, and the step and slot its counter.
"""

import abc
import enum
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool

from jaxekf.core.aliases import Vector
from jaxekf.core.random import Words, normal_pair, uniform_pair
from jaxekf.core.tracing.functions import call
from jaxekf.engine.rewrites.random import threefry

SLOTS_PER_PURPOSE = 2**28
_SLOTS_PER_PART = 2**16


class Purpose(enum.IntEnum):
    PROCESS = 0
    MEASUREMENT = 1
    INITIAL_STATE = 2
    INITIAL_ERROR = 3
    PARAMETERS = 4
    DROPOUT = 5
    INPUT = 6
    ESTIMATOR = 7


class Noise(eqx.Module):
    """Where one run gets its randomness. Each purpose has its own, so none disturbs another."""

    @property
    def by_step(self) -> Any:
        """Arrays with a row for each step, which the plant's loop hands to `at_step`."""
        return None

    def at_step(self, row: Any) -> "Noise":
        return self

    @abc.abstractmethod
    def normals(
        self, purpose: Purpose, step: ArrayLike, size: int, dtype: np.dtype, substep: Any, part: int
    ) -> Vector:
        """Standard normals. Each substep and each part of a purpose has others."""

    def key_words(self, purpose: Purpose, step: ArrayLike = 0, substep: Any = 0) -> Words:
        return jnp.zeros(2, np.uint32)

    def key(self, purpose: Purpose, step: ArrayLike = 0, substep: Any = 0) -> Array:
        return jax.random.wrap_key_data(self.key_words(purpose, step, substep), impl="threefry2x32")

    def happens(self, purpose: Purpose, step: ArrayLike, chances: Vector) -> Bool[Array, " k"]:
        """Independent events with these probabilities."""
        drawn = self.draw(purpose, step, len(chances), chances.dtype)
        return drawn <= jax.scipy.special.ndtri(chances)

    def draw(
        self,
        purpose: Purpose,
        step: ArrayLike,
        size: int,
        dtype: np.dtype,
        sampler: Callable[..., Any] | None = None,
        substep: Any = 0,
        part: int = 0,
    ) -> Vector:
        """Standard normals, or else the draws of `sampler(key, shape)`."""
        if sampler is None:
            return self.normals(purpose, step, size, dtype, substep, part)
        key = self.key(purpose, step, substep)
        drawn = call("the noise sampler", sampler, key, (size,), dtype=dtype)
        if drawn.shape != (size,):
            raise ValueError(f"the noise sampler returned shape {drawn.shape}; expected ({size},)")
        return drawn


class NoNoise(Noise):
    """No noise at all."""

    def normals(
        self, purpose: Purpose, step: ArrayLike, size: int, dtype: np.dtype, *_: Any
    ) -> Vector:
        return jnp.zeros(size, dtype)


class Stream(Noise):
    """The random numbers of one run of a study."""

    seed: ArrayLike
    run: ArrayLike

    def _words(self, step: ArrayLike, purpose: Purpose, slots: ArrayLike) -> tuple[Words, Words]:
        slots = jnp.asarray(slots).astype(np.uint32) + np.uint32(purpose * SLOTS_PER_PURPOSE)
        return threefry((self.seed, self.run), (jnp.asarray(step).astype(np.uint32), slots))

    def normals(
        self, purpose: Purpose, step: ArrayLike, size: int, dtype: np.dtype, substep: Any, part: int
    ) -> Vector:
        pairs = -(-size // 2)
        slots = part * _SLOTS_PER_PART + substep * pairs + jnp.arange(pairs)

        def drawn(slots: ArrayLike) -> Array:
            return jnp.stack(
                normal_pair(*uniform_pair(self._words(step, purpose, slots), dtype)), -1
            )

        # What is drawn once in a run is not worth compiling for each pair.
        is_rolled = purpose in (Purpose.INITIAL_STATE, Purpose.INITIAL_ERROR) and pairs > 2
        return (jax.lax.map(drawn, slots) if is_rolled else drawn(slots)).reshape(-1)[:size]

    def key_words(self, purpose: Purpose, step: ArrayLike = 0, substep: Any = 0) -> Words:
        return jnp.stack(self._words(step, purpose, substep))

    def happens(self, purpose: Purpose, step: ArrayLike, chances: Vector) -> Bool[Array, " k"]:
        words = self._words(step, purpose, jnp.arange(len(chances)))
        return uniform_pair(words, chances.dtype)[0] <= chances
