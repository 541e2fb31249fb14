"""Add up results over the runs: within each warp, and then over the warps. No order is left open.

A warp adds many sums at once. At each of five rounds, partner threads swap halves of what they
hold, so k sums take about k shuffles and not 5 k. Each sum ends in another thread, which stores it.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from jaxekf.engine.batches.totals import sum_type
from jaxekf.engine.codegen.arithmetic import apply, convert, select
from jaxekf.engine.codegen.arrays import Carried
from jaxekf.engine.codegen.buffers import Buffer, Index, Place, moved
from jaxekf.engine.codegen.ir import FLAG, INTEGER, Function, Register, constant
from jaxekf.engine.cuda.threads import WARP, WORD, from_partner, warp_and_lane

_DISTANCES = (16, 8, 4, 2, 1)


def partial_type(dtype: np.dtype) -> np.dtype:
    """A warp adds float32 as it is: many GPUs are 64 times slower in float64."""
    return dtype if dtype.kind == "f" else INTEGER


@dataclass
class Warp:
    """Collects a warp's terms until the code branches, and then adds them all up together."""

    code: Function
    lane: Register
    start: Register  # of its partial sums
    _terms: dict[np.dtype, list[tuple[Register, Index]]] = field(
        default_factory=lambda: defaultdict(list)
    )

    def add(self, term: Register, offset: Index) -> None:
        self._terms[term.dtype].append((term, offset))
        self.code.before_branch = self._add_all

    def _add_all(self) -> None:
        while self._terms:
            terms = self._terms.popitem()[1]
            for first in range(0, len(terms), WARP):
                self._add_together(*zip(*terms[first : first + WARP], strict=True))

    def _is_upper(self, distance: int) -> Register:
        bit = apply(self.code, "and", self.lane, constant(distance))
        return apply(self.code, "ne", bit, constant(0))

    def _halved(self, values: Sequence[Register], distance: int) -> list[Register]:
        code, upper, sums = self.code, self._is_upper(distance), []
        for pair in (values[at : at + 2] for at in range(0, len(values), 2)):
            kept, sent = pair[0], pair[0]
            if len(pair) == 2:
                kept, sent = select(code, upper, *pair[::-1]), select(code, upper, *pair)
            sums.append(apply(code, "add", kept, from_partner(code, sent, distance)))
        return sums

    def _own(self, numbers: Sequence[int]) -> Register:
        """Of a number for each sum, that of the sum which this thread stores, or else 0."""
        values = list(map(constant, numbers))
        for distance in _DISTANCES:
            pairs = zip(values[::2], [*values[1::2], constant(0)], strict=False)
            values = [select(self.code, self._is_upper(distance), b, a) for a, b in pairs]
        return values[0]

    def _add_together(self, values: Sequence[Register], offsets: Sequence[Index]) -> None:
        code = self.code
        for distance in _DISTANCES:
            values = self._halved(values, distance)
        offset = self._own([index.fixed for index in offsets])
        for register in dict.fromkeys(r for index in offsets for r, _ in index.terms):
            times = [sum(k for r, k in index.terms if r == register) for index in offsets]
            offset = apply(code, "add", offset, apply(code, "mul", register, self._own(times)))
        target = Buffer(code, (moved(code, self.start, offset),), values[0].dtype, ())
        stores = convert(code, self._own([1] * len(offsets)), FLAG)
        code.when(stores, partial(target.store, (), values[0]))


@dataclass(frozen=True)
class WarpSums(Buffer):
    """A store is of the sum over the warp's counted runs."""

    counted: Register = constant(True, FLAG)  # noqa: RUF009
    warp: Warp | None = None  # None: the thread is alone

    def store(self, place: Place, value: Register) -> None:
        code, zero = self.code, constant(0, self.dtype)
        value = select(code, self.counted, convert(code, value, self.dtype), zero)
        if self.warp is None:
            super().store(place, value)
        else:
            self.warp.add(value, self.part(place).offset)


def add_up_warps(
    partials: Register, stride: int, warps: Register, sums: Sequence[tuple[int, int, Buffer]]
) -> None:
    """A warp for each element adds in 64 bits. A sum is its offset, its size and its result."""
    code = sums[0][2].code
    warp, lane = warp_and_lane(code)
    count = convert(code, Buffer(code, (warps,), WORD, ())(()), INTEGER)

    def add_up(offset: int, result: Buffer, element: Index) -> None:
        kind, wide = partial_type(result.dtype), sum_type(result.dtype)
        terms = Buffer(code, (partials,), kind, (stride, kind.itemsize), offset=Index(offset))

        def add(now: Carried) -> Carried:
            term = convert(code, terms((Index.of(now[0]), element)), wide)
            return apply(code, "add", now[0], constant(WARP)), apply(code, "add", now[1], term)

        start = [lane, constant(0, wide)]
        _, total = code.loop(start, lambda now: apply(code, "lt", now[0], count), add)
        for distance in _DISTANCES:
            total = apply(code, "add", total, from_partner(code, total, distance))
        store = partial(result.store, (element,), convert(code, total, result.dtype))
        code.when(apply(code, "eq", lane, constant(0)), store)

    first = 0
    for offset, size, result in sums:
        bounds = (
            apply(code, "ge", warp, constant(first)),
            apply(code, "lt", warp, constant(first + size)),
        )
        element = Index.of(warp) + -first
        code.when(apply(code, "and", *bounds), partial(add_up, offset, result, element))
        first += size
