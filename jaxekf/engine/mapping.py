"""The engine's front door: apply a function of one run to many."""

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxekf.engine import explain
from jaxekf.engine.batches.meshes import mesh_of, on_mesh, without_mesh
from jaxekf.engine.dispatch import by_vmap, choice, compute, why_vmap
from jaxekf.engine.graph.jaxprs import captured_apart
from jaxekf.engine.host import memory, settings, waiting
from jaxekf.engine.host.threads import core_count, in_threads
from jaxekf.engine.plans import Plan, check_plan
from jaxekf.engine.primitive import map_runs_p
from jaxekf.engine.program import Program, needs_plain_vmap, without_dead_code
from jaxekf.engine.rewrites.random import from_words, held_as, is_key, words_of


class PerRun(NamedTuple):
    """Marks a part of the arguments whose arrays have a leading axis of runs."""

    value: Any


class Summed(NamedTuple):
    """Marks a part of the results that is added up over the runs."""

    value: Any


class Counted(NamedTuple):
    """Marks results of whole numbers below 2¹⁶, which come back as their `Counts` over the runs.

    Negative numbers are left out. It works only `in_place`.
    """

    value: Any


class _Place(NamedTuple):
    """Stands for an array among the static leaves."""

    number: int


class _Traced(NamedTuple):
    program: Program
    captured: list[Any]  # the caller's own tracers, which the function closed over
    structure: Any
    keys: list[Any] | None  # the results' types, if any is a random key


class Call(NamedTuple):
    program: Program
    runs: int | None
    arguments: list[Any]  # as they came
    results: Any  # their structure


_calls: ContextVar[list[Call] | None] = ContextVar("calls", default=None)


@contextmanager
def recorded() -> Iterator[list[Call]]:
    """Lists the calls of `map_runs` inside it."""
    token = _calls.set(calls := list[Call]())
    try:
        yield calls
    finally:
        _calls.reset(token)


_seldom = ContextVar("seldom", default=False)


@contextmanager
def seldom_run() -> Iterator[None]:
    """For a rare branch under `jit`. Its calls are differentiated and compiled once it is taken."""
    token = _seldom.set(True)
    try:
        yield
    finally:
        _seldom.reset(token)


_MOST_REMEMBERED = 64
_remembered: OrderedDict[Hashable, _Traced] = OrderedDict()


def _unmark(tree: Any, markers: tuple[type, ...]) -> tuple[list[Any], Any, list[type | None]]:
    """The leaves and structure of a tree without its markers, and each leaf's marker."""
    subtrees, outer = jax.tree.flatten(tree, is_leaf=lambda subtree: isinstance(subtree, markers))
    marks = [type(subtree) if isinstance(subtree, markers) else None for subtree in subtrees]
    subtrees = [
        subtree.value if mark else subtree for subtree, mark in zip(subtrees, marks, strict=True)
    ]
    flags = [
        mark
        for subtree, mark in zip(subtrees, marks, strict=True)
        for _ in jax.tree.leaves(subtree)
    ]
    return *jax.tree.flatten(jax.tree.unflatten(outer, subtrees)), flags


def _is_numbers(leaf: Any) -> bool:
    return isinstance(leaf, (jax.Array, np.ndarray, np.generic, float))


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _trace(
    function: Callable[..., Any],
    structure: Any,
    static: Sequence[Any],
    shapes: Sequence[jax.ShapeDtypeStruct],
    per_run: Sequence[bool],
    plan: Plan,
) -> _Traced:
    unmarked: list[Any] = []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        args = structure.unflatten(
            [arrays[x.number] if isinstance(x, _Place) else x for x in static]
        )
        leaves, *unmarked[:] = _unmark(function(*args), (Summed, Counted))
        return leaves

    with jax.default_matmul_precision("highest"), waiting.compiling():
        closed = without_dead_code(jax.make_jaxpr(flat)(*shapes))
    results, marks = unmarked
    summed = tuple(mark is Summed for mark in marks)
    counted = tuple(place for place, mark in enumerate(marks) if mark is Counted)
    plan = "vmap" if needs_plain_vmap(closed) else plan
    inner, captured = captured_apart(closed)
    keys = closed.out_avals if any(map(is_key, closed.out_avals)) else None
    if not captured and not any(map(is_key, (*closed.in_avals, *closed.out_avals))):
        return _Traced(Program(closed, (*per_run,), summed, plan, counted), [], results, keys)
    originals: list[Any] = [*captured, *shapes]

    def opened(*arrays: jax.Array) -> list[jax.Array]:
        """With the captured values as arguments, and random keys as their words."""
        return list(map(words_of, inner(*map(from_words, arrays, originals))))

    per_run = [*(False for _ in captured), *per_run]
    program = Program.trace(opened, list(map(held_as, originals)), per_run, summed, plan, counted)
    return _Traced(program, captured, results, keys)


def _trace_once(*request: Any) -> _Traced:
    function, structure, static, *options = request
    kinds = tuple(map(type, static))  # or 1 and True would be one key
    key = (function, structure, static, kinds, *options, settings.of_tracing())
    try:
        traced = _remembered.get(key)
    except TypeError:  # the arguments hold an object that cannot be hashed
        return _trace(*request)
    if traced is not None:
        _remembered.move_to_end(key)
        return traced
    traced = _trace(*request)
    if not traced.captured:
        _remembered[key] = traced
        if len(_remembered) > _MOST_REMEMBERED:
            _remembered.popitem(last=False)
    return traced


def map_runs(
    function: Callable[..., Any],
    *args: Any,
    runs: int | None,
    plan: Plan = "auto",
    advice: str = "Ask for fewer runs at a time.",
    in_place: bool = False,
) -> Any:
    """`jax.vmap(function)` over the arguments marked `PerRun`, made fast.

    Arrays and Python floats may change between calls without a new compilation; all other
    leaves are static. With `runs=None` there is a single run, and results get no axis of runs.
    `advice` ends the error for results that cannot fit in memory. With `in_place`, results
    stay where they were computed, which on a CPU is in NumPy's arrays. That works under no
    transformation.
    """
    check_plan(plan)
    leaves, structure, marked = _unmark(args, (PerRun,))
    # An array that occurs twice is passed once, so filters that share a model share their work.
    places: dict[Hashable, _Place] = {}
    arguments: list[Any] = []
    per_run, static = [], []
    for i, (leaf, marker) in enumerate(zip(leaves, marked, strict=True)):
        if _is_numbers(leaf):
            identity = (id(leaf), marker) if isinstance(leaf, (jax.Array, np.ndarray)) else i
            if identity not in places:
                places[identity] = _Place(len(arguments))
                arguments.append(leaf)
                per_run.append(marker is PerRun)
            leaf = places[identity]
        static.append(leaf)
    arrays = list(map(_as_array, arguments))
    shapes = tuple(
        jax.ShapeDtypeStruct(array.shape[marker:], array.dtype)
        for array, marker in zip(arrays, per_run, strict=True)
    )
    with without_mesh():
        program, captured, results, keys = _trace_once(
            function, structure, (*static,), shapes, (*per_run,), plan
        )
    stored = (result for i, result in enumerate(program.results(runs)) if i not in program.counted)
    memory.require(sum(math.prod(shape) * dtype.itemsize for shape, dtype in stored), advice)
    explain.stop_if_asked(job := explain.Job(program, runs))
    if (calls := _calls.get()) is not None and not keys:
        calls.append(Call(program, runs, [*captured, *arguments], results))
    arrays = list(map(words_of, (*captured, *arrays)))
    if program.plan == "vmap" and plan != "vmap":
        explain.warn_if_long(job, why_vmap(program), "plain vmap")
    if in_place and not captured:
        outputs = compute(arrays, program, runs)
    elif program.plan == "vmap" and (program.jaxpr.effects or mesh_of(arrays).empty):
        outputs = by_vmap(program, runs, arrays)
    else:
        bind = partial(
            map_runs_p.bind, program=program.stand_in() if _seldom.get() else program, runs=runs
        )
        has_runs = [runs is not None and not summed for summed in program.summed]
        outputs = on_mesh(bind, arrays, program.per_run, has_runs)
    return results.unflatten(map(from_words, outputs, keys) if keys else outputs)


def compile_together(calls: Iterable[Callable[[], Any]]) -> None:
    """Compile on all cores what each function first hands to `map_runs`. Nothing is run."""
    jobs = (explain.jobs_of(call)[0] for call in calls)
    if explain.is_asking():
        explain.stop_if_asked(*jobs)

    def distinct() -> Iterator[explain.Job]:
        yielded = set()
        for job in jobs:
            if job not in yielded:
                yielded.add(job)
                yield job

    with waiting.compiling():
        list(in_threads(lambda job: choice(*job), distinct(), core_count()))
