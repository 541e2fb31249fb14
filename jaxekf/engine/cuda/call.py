"""Have XLA launch a kernel. This is the one use of a call that is internal to XLA."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxekf.engine.cuda.kernel import Entry


def launch(
    entry: Entry,
    blocks: int,
    threads: int,
    operands: Sequence[jax.Array],
    results: Sequence[jax.ShapeDtypeStruct],
) -> Sequence[jax.Array]:
    """The kernel gets a pointer to each operand and then to each result, all in row-major order."""
    sizes = {"grid_x": blocks, "block_x": threads, "shared_mem_bytes": 0}
    sizes |= dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1)
    aliases = {
        i: entry.writes.index(name) for i, name in enumerate(entry.updates, len(entry.reads))
    }
    return jax.ffi.ffi_call("__gpu$xla.gpu.ptx", results, input_output_aliases=aliases)(
        *operands,
        name=entry.name,
        kernel_type="ptx",
        kernel_data=entry.ptx,
        **{name: np.int32(size) for name, size in sizes.items()},
    )
