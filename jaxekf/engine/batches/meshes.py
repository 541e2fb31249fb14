"""Work inside a caller's mesh of devices. A function of one run knows nothing of it.

The engine traces and computes as if there were no mesh, and gives its results the types that the
caller's `set_mesh` or `shard_map` expects.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import jax
import numpy as np
from jax.core import ShapedArray
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

_NO_MESH = AbstractMesh((), ())


@contextmanager
def without_mesh() -> Iterator[None]:
    with ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            with suppress(ValueError):  # under a trace, where only the abstract mesh counts
                stack.enter_context(jax.set_mesh(None))
            stack.enter_context(jax.sharding.use_abstract_mesh(_NO_MESH))
        yield


def mesh_of(arrays: Sequence[Any]) -> AbstractMesh:
    """The caller's mesh, or else that of the arrays' types."""
    if not (current := jax.sharding.get_abstract_mesh()).empty:
        return current
    meshes = (jax.typeof(x).sharding.mesh for x in arrays if isinstance(x, jax.Array))
    return next((mesh for mesh in meshes if not mesh.empty), _NO_MESH)


def typed_like(
    avals: Sequence[ShapedArray], shape: tuple[int, ...], dtype: np.dtype
) -> ShapedArray:
    """The type of a result, on the mesh of these arguments and varying as they do."""
    leader = next((aval for aval in avals if not aval.sharding.mesh.empty), None)
    if leader is None:
        return ShapedArray(shape, dtype)
    sharding = NamedSharding(leader.sharding.mesh, PartitionSpec())
    return leader.update(shape=shape, dtype=dtype, weak_type=False, sharding=sharding)


def _varying_alike(arrays: Sequence[Any]) -> list[Any]:
    """Inside `shard_map`, so that a shared argument's derivative is summed over the devices."""
    axes = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    all_axes = frozenset().union(*axes)
    return [
        jax.lax.pcast(array, tuple(all_axes - varying), to="varying")
        if all_axes - varying
        else array
        for array, varying in zip(arrays, axes, strict=True)
    ]


def on_mesh(
    bind: Callable[..., Sequence[Any]],
    arrays: Sequence[Any],
    per_run: Sequence[bool],
    has_runs: Sequence[bool],
) -> Sequence[Any]:
    """`bind(*arrays)`. The results that have runs are split as the arguments' runs are."""
    mesh = mesh_of(arrays)
    arrays = _varying_alike(arrays) if mesh.manual_axes else arrays
    if not mesh.explicit_axes:
        return bind(*arrays)
    axes = (
        jax.typeof(x).sharding.spec[0]
        for x, batched in zip(arrays, per_run, strict=True)
        if batched
    )
    split = PartitionSpec(next(filter(None, axes), None))
    specs = [split if batched else PartitionSpec() for batched in has_runs]
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(
            lambda *args: list(bind(*args)), axes=mesh.explicit_axes, out_sharding=specs
        )(*arrays)
