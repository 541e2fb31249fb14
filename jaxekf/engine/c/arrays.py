"""Operations on whole arrays: views, which are read where they are needed, and loops that fill."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from jax import lax

from jaxekf.engine.c import arithmetic
from jaxekf.engine.c.arithmetic import INDEX, apply, convert
from jaxekf.engine.c.source import Body, File, Place, Variable, linear, literal
from jaxekf.engine.codegen.ir import Unsupported
from jaxekf.engine.graph.constants import as_gather
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.graph.scalar_rules import REDUCERS, SCATTERS
from jaxekf.engine.graph.schedule import name_of

# The expression for the element at a place.
Reader = Callable[[Place], str]

MOVES = frozenset({"branch", "broadcast_in_dim", "element", "rev", "slice", "squeeze", "transpose"})
LOOKUPS = frozenset({"dynamic_slice", "gather", "iota"})


def _broadcast(shape: Sequence[int], place: Place) -> Place:
    return [0 if size == 1 else index for size, index in zip(shape, place, strict=False)]


def _shifted(place: Place, corner: Place) -> Place:
    return [linear((a, 1), (b, 1)) for a, b in zip(place, corner, strict=True)]


def _moved(node: Node, place: Place) -> Place:
    """Where an element of the result is found in the argument."""
    params, before = node.params, node.args[0].shape
    match name_of(node):
        case "branch":
            return place
        case "element":
            return params
        case "broadcast_in_dim":
            return _broadcast(before, [place[axis] for axis in params["broadcast_dimensions"]])
        case "transpose":
            return [place[axis] for axis in np.argsort(params["permutation"])]
        case "slice":
            spaced = zip(place, params["strides"] or [1] * len(place), strict=True)
            return _shifted([*map(linear, spaced)], params["start_indices"])
        case "rev":
            return [
                linear((index, -1), (before[axis] - 1, 1))
                if axis in params["dimensions"]
                else index
                for axis, index in enumerate(place)
            ]
    kept = iter(index for axis, index in enumerate(place))
    return [0 if axis in params["dimensions"] else next(kept) for axis in range(len(before))]


def _clamped(file: File, start: str, dtype: np.dtype, most: int) -> int | str:
    limits = ["0", start, str(min(most, np.iinfo(dtype).max))]
    return convert(file, apply(file, "clamp", limits, [dtype] * 3, dtype), dtype, INDEX)


def _corner(file: File, node: Node, starts: Sequence[Reader], window: Sequence[int]) -> Place:
    """Of a window at computed indices, which are the node's last arguments."""
    rooms, dtype = np.subtract(node.args[0].shape, window), node.args[-1].dtype
    return [
        _clamped(file, start(()), dtype, room) if room else 0
        for start, room in zip(starts, rooms, strict=True)
    ]


def _looked_up(
    file: File, node: Node, indices: Reader, place: Place, params: dict
) -> tuple[Place, str]:
    """Where a gather finds an element, and the condition, if any, that this is in the operand."""
    numbers, shape, dtype = params["dimension_numbers"], node.args[0].shape, node.args[1].dtype
    batch = [index for axis, index in enumerate(place) if axis not in numbers.offset_dims]
    within = dict(
        zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    )
    offsets = (place[axis] for axis in numbers.offset_dims)
    source = [
        batch[within[axis]]
        if axis in within
        else 0
        if axis in numbers.collapsed_slice_dims
        else next(offsets)
        for axis in range(len(shape))
    ]
    tests = []
    for column, axis in enumerate(numbers.start_index_map):
        start = indices((*batch, column))
        safe = _clamped(file, start, dtype, shape[axis] - params["slice_sizes"][axis])
        source[axis] = linear((source[axis], 1), (safe, 1))
        if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
            same = [start, convert(file, str(safe), INDEX, dtype)]
            tests.append(apply(file, "eq", same, [dtype] * 2, arithmetic.FLAG))
    return source, " && ".join(tests)


def element(file: File, node: Node, args: Sequence[Reader], place: Place) -> str:
    name, params = name_of(node), node.params
    if name in MOVES:
        return args[0](_moved(node, place))
    if name == "iota":
        return convert(file, str(place[params["dimension"]]), INDEX, node.dtype)
    if name == "dynamic_slice":
        return args[0](_shifted(place, _corner(file, node, args[1:], node.shape)))
    if name == "gather":
        source, inside = _looked_up(file, node, args[1], place, params)
        outside = literal(np.asarray(params["fill_value"] or 0, node.dtype))
        return f"({inside} ? {args[0](source)} : {outside})" if inside else args[0](source)
    values = [read(_broadcast(arg.shape, place)) for arg, read in zip(node.args, args, strict=True)]
    return apply(file, name, values, [arg.dtype for arg in node.args], node.dtype, params)


def fill(body: Body, target: Reader, shape: Sequence[int], read: Reader) -> None:
    if 0 not in shape:
        with body.over(shape) as place:
            body.line(f"{target(place)} = {read(place)};")


def _join(body: Body, node: Node, args: Sequence[Reader], target: Variable) -> None:
    """A "pack" of scalars, or "columns" that share their first axis."""
    lead = node.args[0].shape
    with body.over(lead) as step:
        for place, read in zip(np.ndindex(node.shape[len(lead) :]), args, strict=True):
            body.line(f"{target((*step, *place))} = {read(step)};")


def _window(target: Reader, corner: Place) -> Reader:
    return lambda place: target(_shifted(place, corner))


def _concatenate(body: Body, node: Node, args: Sequence[Reader], target: Variable) -> None:
    axis, corner = node.params["dimension"], [0] * len(node.shape)
    for arg, read in zip(node.args, args, strict=True):
        fill(body, _window(target, corner), arg.shape, read)
        corner[axis] += arg.shape[axis]


def _stack(body: Body, node: Node, args: Sequence[Reader], target: Variable) -> None:
    axis = node.params["axis"]
    with body.over(node.args[0].shape) as place:
        for layer, read in enumerate(args):
            body.line(f"{target((*place[:axis], layer, *place[axis:]))} = {read(place)};")


def _pad(body: Body, node: Node, args: Sequence[Reader], target: Variable) -> None:
    config = node.params["padding_config"]
    if any(low < 0 or high < 0 for low, high, _ in config):
        raise Unsupported("negative padding")

    def spread(place: Place) -> str:
        pairs = zip(place, config, strict=True)
        return target([linear((index, gap + 1), (low, 1)) for index, (low, _, gap) in pairs])

    fill(body, target, node.shape, lambda _: args[1](()))
    fill(body, spread, node.args[0].shape, args[0])


def _reshape(body: Body, node: Node, args: Sequence[Reader], target: Variable) -> None:
    if node.params["dimensions"] is not None:
        raise Unsupported("a reshape that transposes")
    shape = node.args[0].shape
    fill(
        body,
        replace(target, shape=shape, offset=0) if node.shape else lambda _: target(()),
        shape,
        args[0],
    )


def _update_slice(body: Body, node: Node, args: Sequence[Reader], target: Variable) -> None:
    window = node.args[1].shape
    fill(body, target, node.shape, args[0])
    fill(body, _window(target, _corner(body.file, node, args[2:], window)), window, args[1])


def _combine(body: Body, name: str, total: str, term: str, dtype: np.dtype) -> str:
    return f"{total} = {apply(body.file, name, [total, term], [dtype] * 2, dtype)};"


def _scatter(body: Body, node: Node, args: Sequence[Reader], target: Variable) -> None:
    shape, combine = node.args[2].shape, SCATTERS[name_of(node)]
    if combine is None and node.params["update_jaxpr"] is not None:
        raise Unsupported("a scatter that applies a function")
    fill(body, target, node.shape, args[0])
    if 0 in shape:
        return
    lookup = as_gather(len(node.shape), shape, **node.params)
    with body.over(shape) as place:
        goal, inside = _looked_up(body.file, node, args[1], place, lookup)
        old, update = target(goal), args[2](place)
        change = (
            _combine(body, combine.name, old, update, node.dtype)
            if combine
            else f"{old} = {update};"
        )
        body.line(f"if ({inside}) {{ {change} }}" if inside else change)


def _neutral(name: str, dtype: np.dtype) -> str:
    """What a reduction starts from."""
    if name in ("max", "min") and dtype.kind != "b":
        ends = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return literal(np.asarray(ends[name == "min"], dtype))
    return literal(np.asarray({"mul": 1, "and": -1, "min": 1}.get(name, 0)).astype(dtype))


def _reduce(body: Body, node: Node, args: Sequence[Reader], target: Variable) -> None:
    name, shape = REDUCERS[name_of(node)].name, node.args[0].shape
    fill(body, target, node.shape, lambda _: _neutral(name, node.dtype))
    if 0 not in shape:
        with body.over(shape) as place:
            kept = [index for axis, index in enumerate(place) if axis not in node.params["axes"]]
            body.line(_combine(body, name, target(kept), args[0](place), node.dtype))


def _dot(body: Body, node: Node, args: Sequence[Reader], target: Variable) -> None:
    """The innermost loop goes along memory, and no sum is reordered."""
    inner, batch = node.params["dimension_numbers"]
    terms = [node.args[0].shape[axis] for axis in inner[0]]
    fill(body, target, node.shape, lambda _: _neutral("add", node.dtype))
    if 0 in terms:
        return
    owner = node.args[len(node.args[1].shape) > len(inner[1]) + len(batch[1])]  # of the last axis
    by_rows = len(owner.shape) - 1 in inner[owner is node.args[1]]
    rows = len(node.shape) - (not by_rows and bool(node.shape))
    with body.over((*node.shape[:rows], *terms, *node.shape[rows:])) as at:
        term, place = at[rows : rows + len(terms)], (*at[:rows], *at[rows + len(terms) :])
        free, factors = iter(place[len(batch[0]) :]), []
        for side, (arg, read) in enumerate(zip(node.args, args, strict=True)):
            known = dict(zip((*inner[side], *batch[side]), (*term, *place), strict=False))
            factors.append(
                read([known[a] if a in known else next(free) for a in range(len(arg.shape))])
            )
        product = apply(body.file, "mul", factors, [arg.dtype for arg in node.args], node.dtype)
        body.line(_combine(body, "add", target(place), product, node.dtype))


FILLED = {
    **dict.fromkeys(SCATTERS, _scatter),
    **dict.fromkeys(REDUCERS, _reduce),
    **dict.fromkeys(("columns", "pack"), _join),
    "concatenate": _concatenate,
    "dot_general": _dot,
    "dynamic_update_slice": _update_slice,
    "pad": _pad,
    "reshape": _reshape,
    "stack": _stack,
}
NAMES = frozenset({*MOVES, *LOOKUPS, *FILLED, *arithmetic.NAMES})
