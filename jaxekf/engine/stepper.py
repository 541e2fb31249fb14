"""Call a small step function again and again, with next to no Python around its machine code."""

import ctypes
import threading
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from types import NoneType
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxekf.engine import dispatch, explain
from jaxekf.engine.cpu.kernel import Kernel
from jaxekf.engine.graph.jaxprs import equations
from jaxekf.engine.host import memory, settings
from jaxekf.engine.mapping import Call, map_runs, recorded
from jaxekf.engine.packed import HostArray, Packing, bytes_of, packing_of
from jaxekf.engine.rewrites.random import is_key

_MOST_REMEMBERED = 128
_DOUBLE, _DEVICE = jax.enable_x64, jax.default_device
_NUMBERS = (jax.Array, np.ndarray, np.generic, float)
_SCALARS = frozenset({NoneType, float, int, np.float64, np.float32, np.int64, np.int32})
_ARRAYS = frozenset({np.ndarray, HostArray})


def _kind(value: Any) -> Any:
    """All but the numbers of a lone array, number or flat list. None for anything else."""
    kind = type(value)
    if kind in _ARRAYS:
        return None if (code := value.dtype.char) not in "dflqi" else (value.shape, code)
    if kind in _SCALARS:
        return kind
    if kind is list or kind is tuple:
        return kinds if _SCALARS.issuperset(kinds := tuple(map(type, value))) else None
    is_concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return (value.shape, value.dtype) if is_concrete else None


def _signature(tree: Any) -> tuple[list[Any], Any]:
    """A tree's numbers, and all else about it."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = [
        (np.shape(x), getattr(x, "dtype", float)) if isinstance(x, _NUMBERS) else (type(x), x)
        for x in leaves
    ]
    return [x for x in leaves if isinstance(x, _NUMBERS)], (structure, *kinds)


def _packing(structure: Any, arrays: Sequence[Any]) -> Packing:
    return packing_of(structure, tuple((a.shape, np.dtype(a.dtype)) for a in arrays))


def _places(shapes: Sequence[Any]) -> list[np.ndarray]:
    return [memory.empty(shape.shape, shape.dtype) for shape in shapes]


# Takes the state's bytes or arrays, and the arguments, among which None has no place.
_Launch = Callable[[Any, Sequence[Any]], list[Any]]


class _Launcher:
    """A kernel with its memory laid out in advance, the state and each result in one piece."""

    def __init__(self, kernel: Kernel, call: Call, before: int, state: Any) -> None:
        """`before` counts the arrays that come before the state's."""
        shapes, structure = call.program.jaxpr.in_avals, jax.tree.structure(state)
        after = before + len(jax.tree.leaves(state))
        self.draws = any("random" in eqn.primitive.name for eqn in equations(call.program.jaxpr))
        self._kernel, self._steps, self._busy = kernel, call.program.steps, threading.Lock()
        self._constants, self._arguments = _places(shapes[:before]), _places(shapes[after:])
        self._state, self._state_arrays = _packing(structure, shapes[before:after]).memory()
        self._results, self._outputs = list[tuple[Any, Any]](), list[np.ndarray]()
        for tree in call.results.unflatten(call.program.jaxpr.out_avals):
            packing = _packing(*reversed(jax.tree.flatten(tree)))
            whole, arrays = packing.memory()
            is_integer = arrays and jax.tree_util.treedef_is_leaf(packing.structure)
            self._results += [
                (int, arrays[0].item) if is_integer else (packing.tree, whole.tobytes)
            ]
            self._outputs += arrays
        self._scratch = memory.empty((kernel.scratch_bytes,), np.uint8)

    def bound(self, constants: Sequence[Any]) -> _Launch:
        """For these numbers of an owner, which are read anew at every call."""
        read, converted = [], []
        for place, array in zip(self._constants, constants, strict=True):
            fits = type(array) is np.ndarray and array.dtype == place.dtype and array.flags.carray
            read.append(array if fits else place)
            converted += [] if fits else [(place, array)]
        state_bytes, state_arrays, arguments = self._state, self._state_arrays, self._arguments
        arrays = [*read, *state_arrays, *arguments, *self._outputs]
        arrays += [self._scratch[:0], self._kernel.tables]  # one run needs no link
        table = (ctypes.c_void_p * len(arrays))(*(array.ctypes.data for array in arrays))
        scratch = ctypes.c_void_p(self._scratch.ctypes.data)
        span = map(ctypes.c_int64, (0, 1, self._steps))
        kernel = partial(self._kernel.stages["runs"], table, scratch, *span)
        table.arrays = (arrays, self._scratch)  # type: ignore[attr-defined]
        busy, results = self._busy, self._results

        def launch(state: Any, args: Sequence[Any]) -> list[Any]:
            with busy:
                if type(state) is bytes:
                    state_bytes[:] = state
                else:
                    for place, array in zip(state_arrays, state, strict=True):
                        place[...] = array
                for place, array in converted:
                    place[...] = array
                count = 0
                for arg in args:
                    if arg is not None:
                        arguments[count][...] = arg
                        count += 1
                kernel()
                trees = []
                for tree, copied in results:
                    trees.append(tree(copied()))
                return trees

        return launch


class _Owner(NamedTuple):
    numbers: list[Any]
    signature: Hashable
    launches: dict[Hashable, _Launch]  # by launcher, and by the kinds of simple arguments
    alive: Any


class Stepper:
    """`function(owner, state, *args)` of one run, which returns a tuple of trees and integers.

    The owner is an immutable pytree, such as a module. If all is small and concrete, the machine
    code is called directly and the results are packed. A packed state comes back in one copy.

    Args:
        checked: `(owner, *args)` to the arguments as trees of arrays. It is skipped for numbers,
            flat lists and arrays like earlier ones, which it may only convert.
        traced: what to call in place of the function under a transformation.
    """

    def __init__(
        self, function: Callable[..., Any], checked: Callable[..., Any], traced: Callable[..., Any]
    ) -> None:
        self._function, self._checked, self._traced = function, checked, traced
        self._owners: dict[int, _Owner] = {}
        self._launchers: dict[Hashable, _Launcher | None] = {}

    def __call__(self, owner: Any, state: Any, args: tuple[Any, ...]) -> Sequence[Any]:
        known, packed = self._owners.get(id(owner)), bytes_of(state)
        # JAX's other settings take too long to read, and change only the numbers that it draws.
        key = [packed and packed[0], _DOUBLE.value, _DEVICE.value]
        for arg in args:
            key.append(NoneType if arg is None else _kind(arg))
        if known and packed and (launch := known.launches.get(tuple(key))):
            return launch(packed[1], args)

        args = self._checked(owner, *args)
        leaves = jax.tree.leaves((None if known else owner, None if packed else state, args))
        if jax.config.jax_disable_jit or any(isinstance(x, jax.core.Tracer) for x in leaves):  # type: ignore[attr-defined]
            return self._traced(owner, state, *args)
        known = known or self._meet(owner)
        numbers, signature = _signature(args)
        state_buffer, packing = (packed[1], packed[0]) if packed else _signature(state)
        whole = (known.signature, packing, signature, settings.of_tracing(), _DEVICE.value)
        try:
            is_new, launcher = whole not in self._launchers, self._launchers.get(whole)
        except TypeError:  # a leaf cannot be hashed
            is_new, launcher = False, None
        if is_new:
            if len(self._launchers) >= _MOST_REMEMBERED:
                self._launchers.clear()
            results, launcher = self._first_call(owner, state, args)
            self._launchers[whole] = launcher
            if launcher is None:  # it may have effects, which must not be repeated
                return results
        if launcher is None or explain.is_asking():
            return map_runs(self._function, owner, state, *args, runs=None)
        launch = known.launches.get(launcher) or launcher.bound(known.numbers)
        known.launches[launcher] = launch
        if packed and None not in key[3:] and not launcher.draws:
            known.launches[tuple(key)] = launch
        return launch(state_buffer, numbers)

    def _meet(self, owner: Any) -> _Owner:
        numbers, signature = _signature(owner)
        numbers = [
            np.asarray(x) if isinstance(x, jax.Array) and not is_key(x) else x for x in numbers
        ]
        owners, number = self._owners, id(owner)
        alive = weakref.ref(owner, lambda _: owners.pop(number, None))
        return owners.setdefault(number, _Owner(numbers, signature, {}, alive))

    def _first_call(self, owner: Any, state: Any, args: Sequence[Any]) -> tuple[Any, Any]:
        """Its results, and a launcher for later calls if they can have one."""
        has_keys = any(map(is_key, jax.tree.leaves((owner, state, args))))
        if has_keys or not all(isinstance(x, _NUMBERS) for x in jax.tree.leaves(state)):
            return map_runs(self._function, owner, state, *args, runs=None), None
        # Copies, or an array that occurs twice would get one place.
        apart = jax.tree.map(
            lambda x: np.array(x) if isinstance(x, _NUMBERS) else x, (owner, state, *args)
        )
        with recorded() as calls:
            results = map_runs(self._function, *apart, runs=None)
        holds_tracers = not calls or len(calls[-1].arguments) != len(_signature(apart)[0])
        if holds_tracers or dispatch.prepared_run(program := calls[-1].program) is None:
            return results, None
        kernel = dispatch.cpu_kernel(program, None)
        assert isinstance(kernel, Kernel)
        return results, _Launcher(kernel, calls[-1], len(_signature(owner)[0]), state)
