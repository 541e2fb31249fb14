"""Walk a graph, and write the instructions for its nodes and loops."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from jaxekf.engine.graph import Node, reachable
from jaxekf.engine.loops import Loop
from jaxekf.engine.native import arrays, storage, sums, views
from jaxekf.engine.native.arithmetic import across
from jaxekf.engine.native.arrays import Carried
from jaxekf.engine.native.buffers import Buffer, Index, Place, Reader, Scratch
from jaxekf.engine.native.ir import POINTER, Function, Register, Unsupported, constant, type_of
from jaxekf.engine.schedule import name_of

Writes = list[tuple[Node, Buffer]]


def _held(value: Register) -> Reader:
    return lambda _: value


def _row(array: Reader, step: Index) -> Reader:
    if isinstance(array, Buffer):
        return array.part((step,), range(1, len(array.strides)))
    return lambda place: array((step, *place))


class Emitter:
    def __init__(self, code: Function, lanes: int, scratch: Scratch) -> None:
        self.code, self.lanes, self.scratch = code, lanes, scratch
        self.tables: list[np.ndarray] = []  # constants that the code points to
        self._readers: dict[Node, Reader] = {}

    def bind(self, node: Node, read: Reader) -> None:
        """Give a node its value. A scalar is read now, and stays in a register."""
        self._readers[node] = read if node.shape else _held(read(()))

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
    def _computed(self, writes: Writes, wanted: Sequence[Node]) -> Iterator[None]:
        """Make the writes, and keep `wanted` readable until the context ends."""
        direct, writes = self._by_their_loops(writes)
        joins = {node for node, _ in writes if self._is_new_join(node)}
        sources = (source for node, _ in writes for source in (node.args if node in joins else [node]))
        roots = {*wanted, *sources}
        loops = (result.args[0] for result in direct)
        found = reachable([*roots, *loops], lambda node: node not in self._readers)
        nodes = [node for node in found if node not in self._readers]
        stored = storage.stored_arrays(nodes, roots)
        ends = storage.last_readers(nodes, roots, stored)
        results = defaultdict(list)
        for result in sorted({*direct, *(n for n in nodes if n.op == "result")}, key=_serial):
            results[result.args[0]].append(result)

        owned: dict[Node, Buffer] = {}
        of_loops: list[Buffer] = []
        for node in nodes:
            if node.op in ("scan", "while"):
                of_loops += self._loop(node, results[node], direct, set(nodes))
            elif node.op != "result" and (buffer := self._node(node, node in stored)):
                owned[node] = buffer
            for ended in ends[node]:
                if ended in owned:
                    self.scratch.give_back(owned.pop(ended))
        for node, target in writes:
            if node in joins:
                arrays.assemble(node, self._args(node), target)
            else:
                arrays.fill(target, node.shape, self._readers[node])
        yield
        for buffer in (*owned.values(), *of_loops):
            self.scratch.give_back(buffer)
        for node in nodes:
            self._readers.pop(node, None)

    def _is_new_join(self, node: Node) -> bool:
        return node.op in ("pack", "columns") and node not in self._readers

    def _by_their_loops(self, writes: Writes) -> tuple[dict[Node, list[Buffer]], Writes]:
        """Set apart the sequences that a scan can write where they belong, step by step."""

        def is_sequence(node: Node) -> bool:
            if node.op != "result" or node in self._readers:
                return False
            return node.args[0].op == "scan" and node.params >= len(node.args[0].params.carry)

        direct, rest = defaultdict(list), []
        for node, target in writes:
            if is_sequence(node):
                direct[node].append(target)
            elif node.op == "columns" and self._is_new_join(node):
                columns = [(arg, arrays.column_of(node, target, i)) for i, arg in enumerate(node.args)]
                if not any(is_sequence(arg) for arg in node.args):
                    rest.append((node, target))
                    continue
                for arg, column in columns:
                    if is_sequence(arg):
                        direct[arg].append(column)
                    else:
                        rest.append((arg, column))
            else:
                rest.append((node, target))
        return dict(direct), rest

    def _node(self, node: Node, stored: bool) -> Buffer | None:
        """Bind the node. Returns the memory that it took, if any."""
        name, args = name_of(node), self._args(node)
        type_of(node.dtype)
        if name in ("constant", "captured"):
            return self.bind(node, self._table(np.array(node.params, node.dtype, order="C")))
        if not stored:
            element = partial(views.element, self.code, node, args)
            return self.bind(node, lambda at: self.code.remember((node, at), lambda: element(at)))
        if name == "reshape" and isinstance(args[0], Buffer) and not node.params["dimensions"]:
            return self.bind(node, args[0].reshaped(node.shape))
        target = self._take(node)
        if name in sums.NAMES:
            sums.compute(node, args, target, self.scratch)
        elif name in arrays.ASSEMBLED:
            arrays.assemble(node, args, target)
        elif name in views.NAMES:
            arrays.fill(target, node.shape, partial(views.element, self.code, node, args))
        else:
            raise Unsupported(name)
        self.bind(node, target)
        return target

    def _table(self, table: np.ndarray) -> Reader:
        if table.size and table.tobytes() == table.flat[0].tobytes() * table.size:
            return _held(constant(table.flat[0], table.dtype))
        self.tables.append(table)
        pointer = Register(f"inttoptr (i64 {table.ctypes.data} to ptr)", POINTER)
        buffer = Buffer(self.code, (pointer,), table.dtype, ()).reshaped(table.shape)

        def read(place: Place) -> Register:
            if all(index.is_fixed for index in place):
                return constant(table[tuple(index.fixed for index in place)], table.dtype)
            return buffer(place)

        return read

    def _loop(
        self,
        node: Node,
        results: Sequence[Node],
        direct: Mapping[Node, list[Buffer]],
        read_later: set[Node],
    ) -> list[Buffer]:
        """Bind the loop's results. Returns the memory that they took."""
        loop: Loop = node.params
        code, carried, given = self.code, len(loop.carry), self._args(node)
        homes = {slot: self._take(slot) for slot in loop.carry if slot.shape}
        scalars = [slot for slot in loop.carry if not slot.shape]
        following = dict(zip(loop.carry, loop.next_carry, strict=True))
        starts = dict(zip(loop.carry, given, strict=False))
        for slot, home in homes.items():
            arrays.fill(home, slot.shape, starts[slot])
        sequences = [result for result in results if result.params >= carried]
        kept = {result: self._take(result) for result in sequences if result in read_later}
        targets = [*kept.items(), *((r, t) for r in sequences for t in direct.get(r, ()))]

        def step(count: Index, now: Carried) -> Carried:
            at = count * -1 + (loop.length - 1) if loop.length and loop.reverse else count
            self._readers |= homes | dict(zip(scalars, map(_held, now), strict=True))
            for item, sequence in zip(loop.items, given[carried:], strict=False):
                self.bind(item, _row(sequence, at))
            writes = [
                (loop.outputs[result.params - carried], target.part((at,), range(1, len(result.shape))))
                for result, target in targets
            ]
            # No array is overwritten before all the new ones are known.
            spares = {slot: self._take(slot) for slot in homes if following[slot] is not slot}
            writes += [(following[slot], spare) for slot, spare in spares.items()]
            with self._computed(writes, [following[slot] for slot in scalars]):
                after = [self._readers[following[slot]](()) for slot in scalars]
            for slot, spare in spares.items():
                arrays.fill(homes[slot], slot.shape, spare)
                self.scratch.give_back(spare)
            for inside in (*loop.carry, *loop.items):
                del self._readers[inside]
            return [code.widen(x, self._width(s)) for x, s in zip(after, scalars, strict=True)]

        initial = [code.widen(starts[slot](()), self._width(slot)) for slot in scalars]
        if loop.length is None:
            goes_on = lambda now: across(code, "or", now[0])  # noqa: E731
            last: Carried = code.loop(initial, goes_on, partial(step, Index()), seldom=True)
        else:
            last = arrays.repeat(code, loop.length, step, initial)
        final = homes | dict(zip(scalars, map(_held, last), strict=True))
        self._readers |= kept | {r: final[loop.carry[r.params]] for r in results if r.params < carried}
        return [*homes.values(), *kept.values()]


def _serial(node: Node) -> int:
    return node.serial
