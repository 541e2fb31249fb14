"""A graph as two functions: "shared" does what all runs share, and "runs" the rest.

They find memory by its place: the arguments, the results, the link from the first function to
the second, and the constant tables.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxekf.engine.codegen.buffers import Buffer, Scratch, Tables
from jaxekf.engine.codegen.emit import Emitter
from jaxekf.engine.codegen.ir import Function, Register, Unsupported, has_type
from jaxekf.engine.codegen.writes import Writes
from jaxekf.engine.graph.layout import Layout
from jaxekf.engine.graph.nodes import Node
from jaxekf.engine.program import Program

# The memory of the runs in hand, for the argument or result at a place.
Finder = Callable[[int, Node], Buffer]


class Stage(abc.ABC):
    """One function, as a kind of processor runs it."""

    code: Function
    scratch: Scratch
    lanes = 1  # runs in a SIMD vector

    @abc.abstractmethod
    def address(self, place: int) -> Register: ...

    @abc.abstractmethod
    def for_all_runs(self, body: Callable[[Finder, Finder, Finder], None]) -> None:
        """Call `body` with the finders of the runs' own rows, of their sums and of their counts."""

    def whole(self, place: int, node: Node) -> Buffer:
        return Buffer(self.code, (self.address(place),), node.dtype, ()).reshaped(node.shape)


class Written(NamedTuple):
    link_bytes: int
    tables: np.ndarray


def _shared_values(layout: Layout) -> list[Node]:
    """What is computed without any run's data, and is needed by something that is not."""
    per_run: set[Node] = set()
    for node in layout.nodes:
        if node.varying or any(arg in per_run for arg in node.args):
            per_run.add(node)
    needed = {*layout.outputs, *(arg for node in per_run for arg in node.args)} - per_run
    return sorted((node for node in needed if node.args), key=lambda node: node.serial)


def write(
    layout: Layout, program: Program, has_lanes: bool, once: Stage, per_tile: Stage
) -> Written:
    """Fill in both stages. Raises `Unsupported` for a graph that needs XLA."""
    per_run, summed = program.per_run, program.summed
    used, link_place, tables = set(layout.nodes), len(per_run) + len(summed), Tables()
    inputs = [(place, node) for place, node in enumerate(layout.inputs) if node in used]
    shared = _shared_values(layout) if has_lanes else []
    for node in (*layout.outputs, *shared, *(node for _, node in inputs)):
        if not has_type(node.dtype):
            raise Unsupported(f"numbers of type {node.dtype}", node.source)

    def begin(stage: Stage) -> tuple[Emitter, Writes, int]:
        constants = tables.at(stage.code, stage.address(link_place + 1))
        emitter = Emitter(stage.code, stage.lanes, stage.scratch, constants)
        for place, node in inputs:
            if not per_run[place]:
                emitter.bind(node, stage.whole(place, node))
        link = Scratch(stage.code, stage.address(link_place))
        return emitter, [(node, link.take(node.shape, node.dtype, 1)) for node in shared], link.size

    emitter, links, _ = begin(once)
    emitter.write(links)
    emitter, links, link_bytes = begin(per_tile)
    for node, buffer in links:
        emitter.bind(node, buffer)

    def body(rows: Finder, sums: Finder, counts: Finder) -> None:
        for place, node in inputs:
            if per_run[place]:
                emitter.bind(node, rows(place, node))

        def target(number: int, node: Node) -> Buffer:
            find = counts if number in program.counted else sums if summed[number] else rows
            return find(len(per_run) + number, node)

        results = enumerate(layout.outputs)
        emitter.write([(node, target(i, node)) for i, node in results if 0 not in node.shape])

    per_tile.for_all_runs(body)
    return Written(link_bytes, tables.joined())
