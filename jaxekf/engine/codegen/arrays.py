"""Operations that loop over an array to fill memory.

With lanes, a SIMD vector holds one element of several runs. Without, it holds neighbours along
the last axis.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from jaxekf.engine.codegen.arithmetic import apply, select
from jaxekf.engine.codegen.buffers import Buffer, Index, Place, Reader
from jaxekf.engine.codegen.ir import Function, Register, Unsupported, constant
from jaxekf.engine.codegen.views import clamped, fixed, looked_up
from jaxekf.engine.graph.constants import as_gather
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.graph.scalar_rules import SCATTERS
from jaxekf.engine.graph.schedule import name_of

_VECTORS_PER_PASS = 4

Carried = Sequence[Register]


def repeat(
    code: Function, count: int, body: Callable[[Index, Carried], Carried], carried: Carried = ()
) -> Carried:
    """`for index in range(count): carried = body(index, carried)`."""
    if count <= 1:
        return body(Index(), carried) if count else carried

    def counting(now: list[Register]) -> Carried:
        following = body(Index.of(now[0]), now[1:])
        return apply(code, "add", now[0], constant(1)), *following

    def goes_on(now: list[Register]) -> Register:
        return apply(code, "ne", now[0], code.size(count))

    return code.loop([constant(0), *carried], goes_on, counting)[1:]


def _spans(start: Index, size: int) -> list[Index]:
    """Widths that are powers of two, since LLVM takes other vectors apart in every pass."""
    width = 1 << (size.bit_length() - 1)
    first = replace(start, step=1, width=width) if width > 1 else start
    return [first, *_spans(start + width, size - width)] if size > width else [first]


def cover(
    target: Buffer,
    shape: Sequence[int],
    block: Sequence[int],
    compute: Callable[[list[Place]], Carried],
) -> None:
    """Fill the target a block at a time. `block` is its size along the last axes."""
    sizes = ([1] * len(shape) + [*block])[len(block) :]
    sizes = [
        1 if n in target.code.stretched else size for n, size in zip(shape, sizes, strict=True)
    ]

    def along(chosen: list[list[Index]]) -> None:
        axis = len(chosen)
        if axis == len(shape):
            places = list(product(*chosen))
            for place, value in zip(places, compute(places), strict=True):
                target.store(place, value)
            return

        def fill_block(start: Index, size: int) -> Carried:
            in_vectors = has_vectors(target) and axis == len(shape) - 1
            along(
                [*chosen, _spans(start, size) if in_vectors else [start + i for i in range(size)]]
            )
            return ()

        blocks, remainder = divmod(shape[axis], sizes[axis])
        repeat(target.code, blocks, lambda index, _: fill_block(index * sizes[axis], sizes[axis]))
        if remainder:
            fill_block(Index(shape[axis] - remainder), remainder)

    along([])


def has_vectors(target: Buffer) -> bool:
    """Whether neighbouring elements go together in a SIMD vector."""
    return target.width == 1 and target.code.vector_bytes > 0


def elements_in(vectors: int, target: Buffer) -> int:
    """How many of the target's elements fill so many SIMD registers."""
    size = max(target.dtype.itemsize, 4) * target.width
    return max(vectors * (target.code.vector_bytes or size) // size, 1)


def fill(target: Buffer, shape: Sequence[int], read: Reader) -> None:
    block = [elements_in(_VECTORS_PER_PASS, target)]
    cover(target, shape, block, lambda places: [read(place) for place in places])


def column_of(node: Node, target: Buffer, number: int) -> Buffer:
    """The part of a "pack" or "columns" that one of its arguments fills."""
    lead = len(node.args[0].shape)
    place = (*[0] * lead, *np.unravel_index(number, node.shape[lead:]))
    return target.part(fixed(place), range(lead))


def join(node: Node, args: Sequence[Reader], target: Buffer) -> None:
    def row(step: Index, _: Carried) -> Carried:
        place = (step,) * len(node.args[0].shape)
        for number, read in enumerate(args):
            column_of(node, target, number).store(place, read(place))
        return ()

    repeat(target.code, node.shape[0] if node.op == "columns" else 1, row)


def _concatenate(node: Node, args: Sequence[Reader], target: Buffer) -> None:
    axis, axes, start = node.params["dimension"], range(len(node.shape)), 0
    for arg, read in zip(node.args, args, strict=True):
        fill(target.part(fixed([start * (a == axis) for a in axes]), axes), arg.shape, read)
        start += arg.shape[axis]


def _stack(node: Node, args: Sequence[Reader], target: Buffer) -> None:
    axis, axes = node.params["axis"], range(len(node.shape))
    for number, read in enumerate(args):
        layer = target.part(fixed([number * (a == axis) for a in axes]), np.delete(axes, axis))
        fill(layer, node.args[0].shape, read)


def _pad(node: Node, args: Sequence[Reader], target: Buffer) -> None:
    low, high, between = np.array(node.params["padding_config"]).reshape(-1, 3).T
    if (low < 0).any() or (high < 0).any():
        raise Unsupported("negative padding")
    fill(target, node.shape, lambda _: args[1](()))
    strides = tuple(map(int, target.strides * (between + 1)))
    fill(replace(target.part(fixed(low)), strides=strides), node.args[0].shape, args[0])


def _reshape(node: Node, args: Sequence[Reader], target: Buffer) -> None:
    if node.params["dimensions"] is not None:
        raise Unsupported("a reshape that transposes")
    fill(target.reshaped(node.args[0].shape), node.args[0].shape, args[0])


def _update_slice(node: Node, args: Sequence[Reader], target: Buffer) -> None:
    fill(target, node.shape, args[0])
    pairs = zip(args[2:], np.subtract(node.shape, node.args[1].shape), strict=True)
    corner = tuple(clamped(target.code, at(()), most) if most else Index() for at, most in pairs)
    fill(target.part(corner, range(len(corner))), node.args[1].shape, args[1])


def _scatter(node: Node, args: Sequence[Reader], target: Buffer) -> None:
    code, shape, combine = target.code, node.args[2].shape, SCATTERS[name_of(node)]
    if combine is None and node.params["update_jaxpr"] is not None:
        raise Unsupported("a scatter that applies a function")
    fill(target, node.shape, args[0])
    lookup = as_gather(len(node.shape), shape, **node.params)

    def along(place: Place) -> Carried:
        """One element at a time, since two may go to the same place."""
        if len(place) < len(shape):
            return repeat(code, shape[len(place)], lambda index, _: along((*place, index)))
        goal, inside = looked_up(code, node.shape, args[1], place, **lookup)
        old, update = target(goal), args[2](place)
        new = update if combine is None else apply(code, combine.name, old, update)
        target.store(goal, select(code, inside, new, old))
        return ()

    if 0 not in node.shape:
        along(())


ASSEMBLED = {
    **dict.fromkeys(SCATTERS, _scatter),
    "columns": join,
    "concatenate": _concatenate,
    "dynamic_update_slice": _update_slice,
    "pack": join,
    "pad": _pad,
    "reshape": _reshape,
    "stack": _stack,
}
