"""Matrix products and reductions, with several running sums held in registers."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from jaxekf.engine.codegen.arithmetic import across, apply, convert
from jaxekf.engine.codegen.arrays import Carried, cover, elements_in, fill, has_vectors, repeat
from jaxekf.engine.codegen.buffers import Buffer, Index, Place, Reader, Scratch
from jaxekf.engine.codegen.ir import FLAG, Function, Register, constant
from jaxekf.engine.codegen.views import fixed
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.graph.scalar_rules import REDUCERS
from jaxekf.engine.graph.schedule import name_of

NAMES = frozenset({"dot_general", *REDUCERS})
# Ten running sums keep the multipliers busy, and leave 6 of AVX2's 16 registers for the factors.
_ROWS, _VECTORS_PER_ROW = 5, 2
# Without lanes, a sum along a row of this length is taken as vectors, one result at a time.
_ROW_LENGTHS = range(8, 129)
_MOST_LISTED_TERMS = 4

# One term of the sum, from the place in the result and the place along the summed axes.
Term = Callable[[Place, Place], Register]


def _neutral(combine: str, dtype: np.dtype) -> Register:
    if combine not in ("max", "min"):
        return constant({"mul": 1, "and": -1}.get(combine, 0), dtype)
    if dtype == FLAG:
        return constant(combine == "min", dtype)
    ends = (np.iinfo(dtype).min, np.iinfo(dtype).max) if dtype.kind in "iu" else (-np.inf, np.inf)
    return constant(ends[combine == "min"], dtype)


def _totals(
    target: Buffer, combine: str, term: Term, sizes: Sequence[int], places: list[Place]
) -> Carried:
    code = target.code
    widths = [max([target.width, *(index.width for index in place)]) for place in places]

    def along(inner: Place, totals: Carried) -> Carried:
        remaining = sizes[len(inner) :]
        if not remaining:
            pairs = zip(totals, places, strict=True)
            return [apply(code, combine, total, term(place, inner)) for total, place in pairs]
        if (
            widths == [1]
            and has_vectors(target)
            and len(remaining) == 1
            and remaining[0] in _ROW_LENGTHS
        ):
            terms = code.widen(
                term(places[0], (*inner, Index(step=1, width=remaining[0]))), remaining[0]
            )
            return [apply(code, combine, totals[0], across(code, combine, terms))]
        return repeat(code, remaining[0], lambda index, now: along((*inner, index), now), totals)

    return along((), [code.widen(_neutral(combine, target.dtype), width) for width in widths])


def _sums_rows(target: Buffer, shape: Sequence[int], axes: Sequence[int]) -> bool:
    return has_vectors(target) and [*axes] == [len(shape) - 1] and shape[-1] in _ROW_LENGTHS


def _merged(rank: int, *parts: tuple[Sequence[int], Sequence[Index]]) -> Place:
    """A place from its indices along groups of axes."""
    by_axis = {
        axis: index for axes, place in parts for axis, index in zip(axes, place, strict=True)
    }
    return tuple(by_axis[axis] for axis in range(rank))


def _reduce(node: Node, read: Reader, target: Buffer) -> None:
    shape, axes = node.args[0].shape, node.params["axes"]
    kept_axes = [axis for axis in range(len(shape)) if axis not in axes]

    def term(place: Place, inner: Place) -> Register:
        return read(_merged(len(shape), (kept_axes, place), (axes, inner)))

    totals = partial(_totals, target, REDUCERS[name_of(node)].name, term, [shape[a] for a in axes])
    block = 1 if _sums_rows(target, shape, axes) else elements_in(_VECTORS_PER_ROW, target)
    cover(target, node.shape, [block], totals)


def _nonzero_terms(node: Node) -> np.ndarray | None:
    """The places along the summed axes where a constant factor is not all zero, if few."""
    for arg, axes in zip(node.args, node.params["dimension_numbers"][0], strict=True):
        if arg.op == "constant" and axes:
            others = tuple(range(len(axes), len(arg.shape)))
            places = np.argwhere(np.moveaxis(arg.params, axes, range(len(axes))).any(others))
            if 0 < len(places) <= _MOST_LISTED_TERMS:
                return places
    return None


def _free_axes(node: Node, side: int) -> list[int]:
    inner, batch = node.params["dimension_numbers"]
    paired = (*inner[side], *batch[side])
    return [axis for axis in range(len(node.args[side].shape)) if axis not in paired]


def _product(code: Function, node: Node, args: Sequence[Reader]) -> Term:
    (inner, batch), free = node.params["dimension_numbers"], [_free_axes(node, i) for i in (0, 1)]
    first, middle = len(batch[0]), len(batch[0]) + len(free[0])

    def factor(side: int, place: Place, summed: Place) -> Register:
        free_place = place[middle:] if side else place[first:middle]
        groups = (batch[side], place[:first]), (free[side], free_place), (inner[side], summed)
        at = _merged(len(node.args[side].shape), *groups)
        return convert(code, code.remember((node, side, at), lambda: args[side](at)), node.dtype)

    return lambda *where: apply(code, "mul", factor(0, *where), factor(1, *where))


def _dot(node: Node, args: Sequence[Reader], target: Buffer, scratch: Scratch) -> None:
    code, (left, right) = target.code, node.args
    inner, batch = node.params["dimension_numbers"]
    combine = "or" if node.dtype == FLAG else "add"
    if (listed := _nonzero_terms(node)) is not None:
        term, add = _product(code, node, args), partial(apply, code, combine)
        fill(target, node.shape, lambda place: reduce(add, (term(place, fixed(k)) for k in listed)))
        return
    copies = []
    if has_vectors(target) and _free_axes(node, 0) and _free_axes(node, 1):
        # Each row reads the right factor again, so it pays to lay that out for vector loads.
        order = [*batch[1], *inner[1], *_free_axes(node, 1)]
        copies = [scratch.take([right.shape[axis] for axis in order], right.dtype, 1)]
        laid_out = copies[0].part((), np.argsort(order))
        fill(laid_out, right.shape, args[1])
        args = [args[0], laid_out]
    if not _free_axes(node, 1) and _sums_rows(target, left.shape, inner[0]):
        block = [1]
    elif math.prod(node.shape[:-1]) > 1:
        block = [_ROWS, elements_in(_VECTORS_PER_ROW, target)]
    else:
        block = [elements_in(_ROWS * _VECTORS_PER_ROW, target)]
    sizes = [left.shape[axis] for axis in inner[0]]
    totals = partial(_totals, target, combine, _product(code, node, args), sizes)
    cover(target, node.shape, block, totals)
    scratch.give_back(*copies)


def compute(node: Node, args: Sequence[Reader], target: Buffer, scratch: Scratch) -> None:
    if name_of(node) == "dot_general":
        _dot(node, args, target, scratch)
    else:
        _reduce(node, args[0], target)
