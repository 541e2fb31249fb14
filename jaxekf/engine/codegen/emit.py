"""Walk a graph, and write the instructions for its nodes and loops."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from jaxekf.engine.codegen import arrays, storage, sums, views
from jaxekf.engine.codegen.arithmetic import across, apply
from jaxekf.engine.codegen.arrays import Carried
from jaxekf.engine.codegen.buffers import Buffer, Index, Place, Reader, Scratch
from jaxekf.engine.codegen.ir import Function, Register, Unsupported, constant, type_of
from jaxekf.engine.codegen.writes import Writes, route
from jaxekf.engine.graph.loops import Loop
from jaxekf.engine.graph.nodes import Node, reachable
from jaxekf.engine.graph.schedule import name_of

_KNOWN = views.NAMES | sums.NAMES | {*arrays.ASSEMBLED, "constant", "captured"}


def _reader_of(value: Register) -> Reader:
    return lambda _: value


def _row(array: Reader, step: Index) -> Reader:
    if isinstance(array, Buffer):
        return array.row(step)
    return lambda place: array((step, *place))


class Emitter:
    def __init__(
        self, code: Function, lanes: int, scratch: Scratch, keep: Callable[[np.ndarray], Buffer]
    ) -> None:
        self.code, self.lanes, self.scratch = code, lanes, scratch
        self._keep = keep  # puts a constant array in memory
        self._readers: dict[Node, Reader] = {}

    def bind(self, node: Node, read: Reader) -> None:
        """Give a node its value. A scalar is read now, and stays in a register."""
        self._readers[node] = read if node.shape else _reader_of(read(()))

    def write(self, writes: Writes) -> None:
        with self._computed(writes, ()):
            pass

    def _width(self, node: Node) -> int:
        return self.lanes if node.varying else 1

    def _take(self, node: Node) -> Buffer:
        return self.scratch.take(node.shape, node.dtype, self._width(node))

    def _args(self, node: Node) -> list[Reader]:
        return [self._readers[arg] for arg in node.args]

    @contextmanager
    def _computed(self, writes: Writes, readable: Sequence[Node]) -> Iterator[None]:
        """Make the writes, and keep `readable` readable until the context ends."""
        routes = route(writes, self._readers)
        roots, loops = {*readable, *routes.sources}, [result.args[0] for result in routes.by_step]
        needed = reachable([*roots, *loops], lambda node: node not in self._readers)
        nodes = storage.in_order([node for node in needed if node not in self._readers], roots)
        stored = storage.stored_arrays(nodes, roots)
        ends = storage.last_readers(nodes, roots, stored)
        owned: dict[Node, list[Buffer]] = {}
        for node in nodes:
            if node.op in ("scan", "while"):
                results = [n for n in nodes if n.op == "result" and n.args[0] is node]
                direct = [
                    (n, t) for n in routes.by_step if n.args[0] is node for t in routes.by_step[n]
                ]
                owned[node] = self._loop(node, results, direct)
            elif node.op != "result":
                try:
                    owned[node] = self._node(node, node in stored)
                except Unsupported as refusal:
                    refusal.source = refusal.source or node.source
                    raise
            for ended in ends[node]:
                self.scratch.give_back(*owned.pop(ended))
        for node, target in routes.by_part:
            arrays.join(node, self._args(node), target)
        for node, target in routes.by_copy:
            arrays.fill(target, node.shape, self._readers[node])
        yield
        for node in nodes:
            self.scratch.give_back(*owned.get(node, ()))
            self._readers.pop(node, None)

    def _node(self, node: Node, stored: bool) -> list[Buffer]:
        """Bind the node. Returns the memory that it took."""
        name, args = name_of(node), self._args(node)
        if node.dtype is None or name not in _KNOWN:
            raise Unsupported(f"the operation `{name}`")
        type_of(node.dtype)  # refuses complex numbers
        element = partial(views.element, self.code, node, args)
        if name in ("constant", "captured"):
            self.bind(node, self._table(node))
        elif not stored:
            self.bind(node, lambda at: self.code.remember((node, at), lambda: element(at)))
        elif name == "reshape" and isinstance(args[0], Buffer) and not node.params["dimensions"]:
            self.bind(node, args[0].reshaped(node.shape))
        else:
            target = self._take(node)
            if name in sums.NAMES:
                sums.compute(node, args, target, self.scratch)
            elif name in arrays.ASSEMBLED:
                arrays.ASSEMBLED[name](node, args, target)
            else:
                arrays.fill(target, node.shape, element)
            self.bind(node, target)
            return [target]
        return []

    def _table(self, node: Node) -> Reader:
        table = np.asarray(node.params, node.dtype)
        if table.size and table.tobytes() == table.flat[0].tobytes() * table.size:
            return _reader_of(constant(table.flat[0], table.dtype))
        buffer = self._keep(table)

        def read(place: Place) -> Register:
            if all(index.is_fixed for index in place):
                return constant(table[tuple(index.fixed for index in place)], table.dtype)
            return buffer(place)

        return read

    def _loop(self, node: Node, results: Sequence[Node], direct: Writes) -> list[Buffer]:
        """Bind the loop's results, and write those that are `direct`. Returns the memory taken."""
        loop: Loop = node.params
        code, carried, arguments = self.code, len(loop.carry), self._args(node)
        # A scalar is carried in a register. An array has two homes, which it changes every step,
        # and the register says where it is.
        homes = {slot: (self._take(slot), self._take(slot)) for slot in loop.carry if slot.shape}
        stacks = {result: self._take(result) for result in results if result.params >= carried}
        outputs = [(loop.outputs[n.params - carried], to) for n, to in (*stacks.items(), *direct)]

        def enter(slot: Node, read: Reader) -> Register:
            if slot not in homes:
                return code.widen(read(()), self._width(slot))
            arrays.fill(homes[slot][0], slot.shape, read)
            return constant(homes[slot][0].offset.fixed)

        def at_home(slot: Node, offset: Register) -> Buffer:
            return replace(homes[slot][0], offset=Index.of(offset))

        def reader(slot: Node, x: Register) -> Reader:
            return at_home(slot, x) if slot in homes else _reader_of(x)

        def step(count: Index, now: Carried) -> Carried:
            at = count * -1 + Index.of(code.size(loop.length or 0)) + -1 if loop.reverse else count
            self._readers |= zip(loop.carry, map(reader, loop.carry, now), strict=True)
            for item, sequence in zip(loop.items, arguments[carried:], strict=False):
                self.bind(item, _row(sequence, at))
            writes, after = [(node, to.row(at)) for node, to in outputs], list(now)
            for i, (slot, following) in enumerate(zip(loop.carry, loop.next_carry, strict=True)):
                if slot in homes:
                    offset_sum = constant(sum(home.offset.fixed for home in homes[slot]))
                    after[i] = apply(code, "sub", offset_sum, now[i])
                    writes.append((following, at_home(slot, after[i])))
            scalars = {i: then for i, then in enumerate(loop.next_carry) if not then.shape}
            with self._computed(writes, [*scalars.values()]):
                for i, then in scalars.items():
                    after[i] = enter(loop.carry[i], self._readers[then])
            for inside in (*loop.carry, *loop.items):
                del self._readers[inside]
            return after

        initial = list(map(enter, loop.carry, arguments))
        if loop.length is not None:
            last = arrays.repeat(code, loop.length, step, initial)
        else:  # most of these hold a rare case, or a correction that few steps need
            last = code.loop(
                initial, lambda now: across(code, "or", now[0]), partial(step, Index()), seldom=True
            )
        final = list(map(reader, loop.carry, last))
        self._readers |= {n: stacks[n] if n in stacks else final[n.params] for n in results}
        return [*chain(*homes.values()), *stacks.values()]
