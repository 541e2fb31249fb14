"""A run as a function of its standard normal draws, held in arrays so that they can be moved."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxekf.core.aliases import Vector
from jaxekf.simulation.experiment import Experiment
from jaxekf.simulation.plant import plant_with
from jaxekf.simulation.random import Noise, Purpose
from jaxekf.simulation.watch import watch

# Single precision is plenty for a random number, and halves the time and memory of a move.
DRAWN_TYPE = np.float32
_ONCE = (Purpose.INITIAL_STATE, Purpose.INITIAL_ERROR)
_NAMES = {
    Purpose.INITIAL_STATE: "first state",
    Purpose.INITIAL_ERROR: "initial error",
    Purpose.PROCESS: "process",
    Purpose.MEASUREMENT: "measurement",
    Purpose.INPUT: "input",
    Purpose.DROPOUT: "dropout",
}


class Source(NamedTuple):
    """One kind of noise, and its place among a run's first draws or among a step's."""

    purpose: Purpose
    part: int
    shape: tuple[int, int]  # substeps and components
    start: int

    @property
    def stop(self) -> int:
        return self.start + math.prod(self.shape)

    @property
    def once(self) -> bool:
        return self.purpose in _ONCE

    @property
    def name(self) -> str:
        return _NAMES[self.purpose] + (f" {self.part}" if self.part else "")


class Draws(Noise):
    """Noise that is given. Within the plant's loop, `steps` is one step's row."""

    first: Float[Array, "*runs once"]
    steps: Float[Array, "*runs steps each"]
    sources: tuple[Source, ...] = eqx.field(static=True)

    @property
    def by_step(self) -> Array:
        return self.steps

    def at_step(self, row: Array) -> "Draws":
        return Draws(self.first, row, self.sources)

    def of(self, source: Source) -> Array:
        block = (self.first if source.once else self.steps)[..., source.start : source.stop]
        return block.reshape(*block.shape[:-1], *source.shape)

    def normals(
        self, purpose: Purpose, step: ArrayLike, size: int, dtype: np.dtype, substep: Any, part: int
    ) -> Vector:
        (source,) = (
            candidate
            for candidate in self.sources
            if (candidate.purpose, candidate.part) == (purpose, part)
        )
        # A plant that takes more substeps than there are draws must not use one twice.
        return jnp.where(substep < source.shape[0], self.of(source)[substep], jnp.nan).astype(dtype)


class _DrawRecorder(Noise):
    """Tells what is asked of it."""

    tell: Callable[[Purpose, int, int], None] = eqx.field(static=True)

    def normals(
        self, purpose: Purpose, step: ArrayLike, size: int, dtype: np.dtype, substep: Any, part: int
    ) -> Vector:
        self.tell(purpose, part, size)
        return jnp.zeros(size, dtype)


def zero_draws(experiment: Experiment, substeps: int | None) -> Draws:
    """All the draws that one run of the experiment makes, each 0, with room for `substeps`."""
    sizes: dict[tuple[Purpose, int], int] = {}
    recorder = _DrawRecorder(lambda purpose, part, size: sizes.update({(purpose, part): size}))
    jax.eval_shape(lambda: watch(plant_with(experiment, recorder), lambda *_: (0, 0), [0]))
    substeps = substeps or int(getattr(experiment.plant, "substeps", 1))
    sources, ends = [], {True: 0, False: 0}
    for (purpose, part), size in sorted(sizes.items()):
        rows = substeps if purpose == Purpose.PROCESS else 1
        sources.append(Source(purpose, part, (rows, size), ends[purpose in _ONCE]))
        ends[purpose in _ONCE] = sources[-1].stop
    # At least one first draw, since the machine code takes no empty arrays.
    shapes = (max(ends[True], 1),), (experiment.steps, ends[False])
    first, steps = (np.zeros(shape, DRAWN_TYPE) for shape in shapes)
    return Draws(first, steps, tuple(sources))  # type: ignore[arg-type]
