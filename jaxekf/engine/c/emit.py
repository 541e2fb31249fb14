"""Walk a graph, and write the statements for its nodes, loops and branches."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from jaxekf.engine.c import arrays
from jaxekf.engine.c.arrays import Reader
from jaxekf.engine.c.conds import is_choice
from jaxekf.engine.c.loops import live_slots, most_passes
from jaxekf.engine.c.schedule import LOOPS, Schedule
from jaxekf.engine.c.source import Body, File, Variable, linear, literal, type_of
from jaxekf.engine.codegen.ir import Unsupported
from jaxekf.engine.graph.loops import Loop
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.graph.schedule import name_of


def _row(array: Reader, step: int | str) -> Reader:
    return lambda place: array((step, *place))


class Emitter:
    """Writes one function, whose variables hold the nodes in `known`."""

    def __init__(self, file: File, known: Mapping[Node, Reader | np.ndarray]) -> None:
        self.body = Body(file)
        self._readers = {
            node: value if callable(value) else self._table(value) for node, value in known.items()
        }

    def assign(
        self, writes: Sequence[tuple[Reader, Node]], slots: Sequence[Node] = (), fresh: bool = False
    ) -> None:
        """As if all at once. The first writes may be to a loop's `slots`, and so be made early.

        If they are all to `fresh` memory, none can change what another reads.
        """
        roots = [node for _, node in writes]
        schedule, owned = Schedule(roots, self._readers, slots), dict[Node, list[Variable]]()
        for node in schedule.nodes:
            try:
                if node.op in LOOPS:
                    owned[node] = self._loop(node, schedule.results[node])
                elif is_choice(node):
                    if node in schedule.results:  # the first, which stands for all
                        owned[node] = self._cond(schedule.results[node])
                elif node.op != "result":
                    slot = schedule.in_place.get(node)
                    home = None if slot is None else self._readers[slot]
                    owned[node] = self._node(node, node in schedule.stored, home)
            except Unsupported as refusal:
                refusal.source = refusal.source or node.source
                raise
            for ended in schedule.ends.get(node, ()):
                self.body.give_back(*owned.pop(ended, ()))
        # What is only a view might be of memory that one of the writes changes.
        views = [n for n in dict.fromkeys(roots) if n not in schedule.stored and n.op != "constant"]
        copies = {node: self._copy(node, self._readers[node]) for node in views if not fresh}
        for target, node in writes:
            if target is not (read := copies.get(node, self._readers[node])):
                arrays.fill(self.body, target, node.shape, read)
        self.body.give_back(
            *copies.values(), *(array for arrays in owned.values() for array in arrays)
        )
        for node in schedule.nodes:
            self._readers.pop(node, None)

    def _table(self, array: np.ndarray) -> Reader:
        def read(place: Sequence) -> str:
            if is_uniform or not any(isinstance(index, str) for index in place):
                return literal(array.flat[0] if is_uniform else array[tuple(place)])
            return self.body.file.table(array)(place)

        is_uniform = array.size and array.tobytes() == array.flat[0].tobytes() * array.size
        return read

    def _copy(self, node: Node, read: Reader, changes: bool = False) -> Variable:
        if not node.shape:
            return self.body.variable(node.dtype, read(()), changes)
        array = self.body.take(node.shape, node.dtype)
        arrays.fill(self.body, array, node.shape, read)
        return array

    def _blank(self, node: Node) -> Variable:
        if not node.shape:
            return self.body.variable(node.dtype, "0", changes=True)
        return self.body.take(node.shape, node.dtype)

    def _node(self, node: Node, is_stored: bool, home: Reader | None) -> list[Variable]:
        """Give the node a reader. Returns the memory that it took."""
        name, body = name_of(node), self.body
        if name in ("constant", "captured"):
            self._readers[node] = self._table(np.asarray(node.params, node.dtype))
            return []
        if name not in arrays.NAMES:
            raise Unsupported(f"the operation `{name}`")
        if type_of(node.dtype) == "double" and body.file.without_double:
            raise Unsupported("an operation that needs double precision")
        args = [self._readers[arg] for arg in node.args]
        element = partial(arrays.element, body.file, node, args)
        if not is_stored or 0 in node.shape:
            self._readers[node] = element
            return []
        if home is not None:
            arrays.fill(body, home, node.shape, element)
            self._readers[node] = home
            return []
        if name not in arrays.FILLED:
            target = self._copy(node, element)
        else:
            target = self._blank(node)
            arrays.FILLED[name](body, node, args, target)
        self._readers[node] = target
        return [target]

    def _cond(self, choices: Sequence[Node]) -> list[Variable]:
        index, *cases = choices[0].args
        which, homes = self._readers[index](()), {node: self._blank(node) for node in choices}
        for case in reversed(range(len(cases))):
            test = f"if ({which} == {case})"
            head = test if case == len(cases) - 1 else f"else {test}" if case else "else"
            with self.body.block(head):
                self.assign([(homes[node], node.args[1 + case]) for node in choices], fresh=True)
        self._readers |= homes
        return [*homes.values()]

    def _loop(self, node: Node, results: Sequence[Node]) -> list[Variable]:
        loop: Loop = node.params
        body, carried, passes = self.body, len(loop.carry), most_passes(node)
        inner = [*loop.carry, *loop.outputs]
        flag = loop.carry[:1] if loop.length is None else []
        live = live_slots(loop, flag + [inner[result.params] for result in results])
        carry_arrays = {
            i: self._copy(loop.carry[i], self._readers[node.args[i]], True) for i in live
        }
        rows = {n.params: body.take(n.shape, n.dtype) for n in results if n.params >= carried}
        with body.repeat(passes, carry_arrays[0].name if flag else "") as count:
            step = linear((count, -1), (passes - 1, 1)) if loop.reverse else count
            self._readers |= {loop.carry[i]: carry_arrays[i] for i in live}
            for item, sequence in zip(loop.items, node.args[carried:], strict=False):
                self._readers[item] = _row(self._readers[sequence], step)
            changed = [i for i in live if loop.next_carry[i] is not loop.carry[i]]
            self.assign(
                [(carry_arrays[i], loop.next_carry[i]) for i in changed]
                + [(_row(array, step), inner[i]) for i, array in rows.items()],
                [loop.carry[i] for i in changed],
            )
        self._readers |= {result: (carry_arrays | rows)[result.params] for result in results}
        return [*carry_arrays.values(), *rows.values()]
