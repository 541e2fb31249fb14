"""Keep compiled code in step with the values that users' functions read from outside.

Compiled code is found again by the identity of a function, which a new value of a global does not
change. So each function is traced once for each kind of argument, and only that snapshot is ever
compiled. When a model is made, the function is traced again. If anything differs, it gets a new
revision, and the revision is part of the model's identity.
"""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from jaxekf.core.arguments.arrays import is_traced
from jaxekf.core.tracing.indices import check_indices
from jaxekf.core.tracing.jaxprs import digest
from jaxekf.engine.host.settings import of_tracing

_MOST_FUNCTIONS, _MOST_SIGNATURES = 512, 16


class _Signature(NamedTuple):
    """A function and its arguments, with each array replaced by its shape and type."""

    structure: Any
    leaves: tuple[Any, ...]
    kinds: tuple[type, ...]  # or 1 and True would be equal
    double: bool
    generator: str
    settings: Hashable

    def trace(self) -> tuple[Any, Any]:
        def flat(*arrays: Any) -> Any:
            rest = iter(arrays)
            leaves = [next(rest) if _is_shape(leaf) else leaf for leaf in self.leaves]
            function, args = self.structure.unflatten(leaves)
            return function(*args)

        with (
            jax.enable_x64(self.double),
            jax.default_prng_impl(self.generator),
            jax.default_matmul_precision("highest"),
        ):
            closed, shapes = jax.make_jaxpr(flat, return_shape=True)(
                *filter(_is_shape, self.leaves)
            )
        return closed, jax.tree.structure(shapes)


class _Snapshot(NamedTuple):
    closed: Any
    results: Any
    digest: str


@dataclass
class _History:
    revision: int = field(default_factory=itertools.count().__next__)
    snapshots: dict[_Signature, _Snapshot] = field(default_factory=dict)
    complete: bool = True  # whether every trace of this revision is among the snapshots


_histories: OrderedDict[Hashable, _History] = OrderedDict()
_lock = threading.RLock()


@jax.tree_util.register_static
class StaticFunction:
    """A function that is no pytree, as one without leaves."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__, self._identity = function, _hashable(function)
        self._revision = revision(self)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.__wrapped__(*args, **keywords)

    def __eq__(self, other: Any) -> bool:
        same = isinstance(other, StaticFunction) and self._identity == other._identity
        return same and self._revision == other._revision

    def __hash__(self) -> int:
        return hash(self._identity)

    def __reduce__(self) -> tuple[Any, ...]:
        return StaticFunction, (self.__wrapped__,)  # a revision means nothing to another process

    def __repr__(self) -> str:
        return repr(self.__wrapped__)


class Revisions:
    """For a static field: the revisions of functions that are modules, and cannot hold one."""

    def __init__(self, *functions: Any) -> None:
        modules = [f for f in functions if callable(f) and not isinstance(f, StaticFunction)]
        self._numbers = tuple(map(revision, modules))

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Revisions) and self._numbers == other._numbers

    def __hash__(self) -> int:
        return hash(self._numbers)


def _is_shape(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _key(function: Any) -> Hashable:
    if isinstance(function, StaticFunction):
        return function._identity
    leaves, structure = jax.tree.flatten(function)
    return structure, tuple(_hashable(leaf) for leaf in leaves if callable(leaf))


def _history(function: Any) -> _History:
    with _lock:
        key = _key(function)
        history = _histories.setdefault(key, _History())
        _histories.move_to_end(key)
        if len(_histories) > _MOST_FUNCTIONS:
            _histories.popitem(last=False)
        return history


def _still_holds(signature: _Signature, snapshot: _Snapshot) -> bool:
    try:
        closed = signature.trace()[0]
    except Exception:  # it no longer suits those arguments, and may never get them again
        return False
    return not is_traced(closed.consts) and digest(closed) == snapshot.digest


def revision(function: Any) -> int:
    """A number that changes when the function has come to compute something else."""
    history = _history(function)
    if history.complete and all(_still_holds(*pair) for pair in [*history.snapshots.items()]):
        return history.revision
    with _lock:
        _histories.pop(_key(function), None)
        return _history(function).revision


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def evaluate(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, from its snapshot."""
    leaves, structure = jax.tree.flatten((function, args))
    abstract = tuple(_shape_of(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
    settings = jax.enable_x64.value, jax.default_prng_impl.value, of_tracing()
    signature = _Signature(structure, abstract, tuple(map(type, abstract)), *settings)
    history, can_keep = _history(function), _hashable(signature) is signature
    if can_keep and signature in history.snapshots:
        closed, results, _ = history.snapshots[signature]
    else:
        closed, results = signature.trace()
        check_indices(name, closed)
        if can_keep and len(history.snapshots) < _MOST_SIGNATURES and not is_traced(closed.consts):
            # NumPy's arrays are copied, since they may be changed in place.
            consts = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
            closed = core.ClosedJaxpr(closed.jaxpr, consts)
            history.snapshots[signature] = _Snapshot(closed, results, digest(closed))
        else:
            history.complete = False
    return results.unflatten(core.jaxpr_as_fun(closed)(*filter(eqx.is_array, leaves)))
