"""Operations that need no memory: each element is worked out where it is read."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxekf.engine.codegen import arithmetic
from jaxekf.engine.codegen.arithmetic import apply, convert, select
from jaxekf.engine.codegen.buffers import Index, Place, Reader
from jaxekf.engine.codegen.ir import FLAG, INTEGER, Function, Register, constant
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.graph.schedule import name_of


def fixed(place: Iterable[Any]) -> Place:
    return tuple(Index(int(index)) for index in place)


def _broadcast(shape: Sequence[int], place: Sequence[Index]) -> Place:
    return tuple(Index() if size == 1 else i for size, i in zip(shape, place, strict=False))


def _slice(node: Node, place: Place) -> Place:
    starts, strides = node.params["start_indices"], node.params["strides"] or [1] * len(place)
    return tuple(i * int(by) + start for i, start, by in zip(place, starts, strides, strict=True))


def _reverse(node: Node, place: Place) -> Place:
    flipped = node.params["dimensions"]
    return tuple(i * -1 + (node.shape[a] - 1) if a in flipped else i for a, i in enumerate(place))


def _without_ones(node: Node, place: Place) -> Place:
    indices = (index for size, index in zip(node.shape, place, strict=True) if size != 1)
    return tuple(Index() if size == 1 else next(indices) for size in node.args[0].shape)


# Where an element of the result is found in the argument.
_MOVES: dict[str, Callable[[Node, Place], Place]] = {
    "broadcast_in_dim": lambda node, place: _broadcast(
        node.args[0].shape, [place[axis] for axis in node.params["broadcast_dimensions"]]
    ),
    "element": lambda node, _: fixed(node.params),
    "reshape": _without_ones,
    "rev": _reverse,
    "slice": _slice,
    "squeeze": _without_ones,
    "transpose": lambda node, place: tuple(
        place[a] for a in np.argsort(node.params["permutation"])
    ),
}


def clamped(code: Function, start: Register, most: int) -> Index:
    start = convert(code, start, INTEGER)
    return Index.of(apply(code, "clamp", constant(0), start, constant(most)))


def _dynamic_slice(code: Function, node: Node, args: Sequence[Reader], place: Place) -> Register:
    room = np.subtract(node.args[0].shape, node.shape)
    triples = zip(place, args[1:], room, strict=True)
    return args[0](tuple(i + clamped(code, at(()), most) if most else i for i, at, most in triples))


def looked_up(
    code: Function, shape: Sequence[int], indices: Reader, place: Place, **params: Any
) -> tuple[Place, Register]:
    """Where a gather finds an element, and whether that counts as inside the operand."""
    numbers = params["dimension_numbers"]
    batch = [index for axis, index in enumerate(place) if axis not in numbers.offset_dims]
    window = (place[axis] for axis in numbers.offset_dims)
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    source = [Index() if axis in dropped else next(window) for axis in range(len(shape))]
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    for axis, batch_axis in pairs:
        source[axis] = batch[batch_axis]
    inside = constant(True, FLAG)
    for column, axis in enumerate(numbers.start_index_map):
        start = convert(code, indices((*batch, Index(column))), INTEGER)
        safe = clamped(code, start, shape[axis] - params["slice_sizes"][axis])
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            inside = apply(code, "and", inside, apply(code, "eq", start, safe.register(code)))
        source[axis] += safe
    return tuple(source), inside


def _gather(code: Function, node: Node, args: Sequence[Reader], place: Place) -> Register:
    source, inside = looked_up(code, node.args[0].shape, args[1], place, **node.params)
    fill = node.params["fill_value"]
    return select(code, inside, args[0](source), constant(0 if fill is None else fill, node.dtype))


def _iota(code: Function, node: Node, _: Sequence[Reader], place: Place) -> Register:
    return convert(code, place[node.params["dimension"]].register(code), node.dtype)


def _column(code: Function, node: Node, args: Sequence[Reader], place: Place) -> Register:
    lead = len(node.args[0].shape)
    assert all(index.is_fixed for index in place[lead:]), "columns that a loop reads are stored"
    column = np.ravel_multi_index([i.fixed for i in place[lead:]], node.shape[lead:])
    return args[int(column)](place[:lead])


_LOOKUPS = {"columns": _column, "dynamic_slice": _dynamic_slice, "gather": _gather, "iota": _iota}
NAMES = frozenset({*_MOVES, *_LOOKUPS, *arithmetic.RULES})


def only_moves(node: Node) -> bool:
    """Whether each element is one of the argument's, at a place that is linear in its own."""
    if name_of(node) != "reshape":
        return name_of(node) in _MOVES
    before, after = ([size for size in n.shape if size != 1] for n in (node.args[0], node))
    return before == after and node.params["dimensions"] is None


def element(code: Function, node: Node, args: Sequence[Reader], place: Place) -> Register:
    name = name_of(node)
    if name in _MOVES:
        return args[0](_MOVES[name](node, place))
    if name in _LOOKUPS:
        return _LOOKUPS[name](code, node, args, place)
    pairs = zip(node.args, args, strict=True)
    values = [read(_broadcast(arg.shape, place) if place else ()) for arg, read in pairs]
    return apply(code, name, *values, **node.params)
