"""A block-diagonal covariance, such as that of independent sensors."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import block_diag

from jaxekf.core.aliases import StateVector
from jaxekf.core.covariance.forms import Covariance, Diagonal, Full
from jaxekf.core.modules import changed


class Blocks(Full):
    """A full matrix that knows its blocks, so that an update can factor each by itself."""

    sizes: tuple[int, ...] = eqx.field(static=True)
    are_diagonal: tuple[bool, ...] = eqx.field(static=True)

    def scaled(self, factor: StateVector) -> "Blocks":
        return changed(self, entries=super().scaled(factor).entries)

    def blocks(self) -> Iterator[tuple[slice, Covariance]]:
        ends = accumulate(self.sizes)
        for size, end, is_diagonal in zip(self.sizes, ends, self.are_diagonal, strict=True):
            place = slice(end - size, end)
            block = Full(self.entries[place, place])
            yield place, Diagonal(block.variances) if is_diagonal else block


def block_diagonal(blocks: Sequence[Covariance]) -> Covariance:
    are_diagonal = tuple(isinstance(block, Diagonal) for block in blocks)
    if all(are_diagonal):
        return Diagonal(jnp.concatenate([block.variances for block in blocks]))
    matrices = [block.matrix for block in blocks]
    return Blocks(block_diag(*matrices), tuple(map(len, matrices)), are_diagonal)
