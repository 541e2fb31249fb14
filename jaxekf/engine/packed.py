"""A small pytree as one string of bytes, whose arrays are made only when they are read.

Making one JAX array takes longer than a step of a small filter, and a step reports twenty.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxekf.engine.host import memory

_ALIGNMENT = 16


class HostArray(np.ndarray):
    """A read-only NumPy array that also has what JAX's arrays add, such as `at`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(jnp.asarray(self), name)

    def __getitem__(self, index: Any) -> Any:
        try:
            return super().__getitem__(index)
        except jax.errors.TracerArrayConversionError:
            return jnp.asarray(self)[index]

    def block_until_ready(self) -> "HostArray":
        return self

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def _never_in_place(self, _: Any) -> Any:
        """So that `x += 1` makes a new array, as it does in JAX."""
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = __ifloordiv__ = _never_in_place  # type: ignore[assignment]
    __imod__ = __ipow__ = __imatmul__ = __iand__ = __ior__ = __ixor__ = _never_in_place  # type: ignore[assignment]


@dataclass(frozen=True, slots=True)
class Slot:
    """Where one array lies among the bytes."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int

    def view(self, data: Any) -> np.ndarray:
        return HostArray(self.shape, self.dtype, data, self.offset)


class Packing:
    """The places of a pytree's arrays. Get it from `packing_of`, so that equal ones are one."""

    def __init__(self, structure: Any, kinds: Sequence[tuple[tuple[int, ...], np.dtype]]) -> None:
        self.structure, self.slots, self.size = structure, list[Slot](), 0
        for shape, dtype in kinds:
            self.slots.append(Slot(shape, dtype, self.size))
            self.size += math.ceil(math.prod(shape) * dtype.itemsize / _ALIGNMENT) * _ALIGNMENT
        template = structure.unflatten(self.slots)
        self.lazy_type = type(template) if isinstance(template, Packed) else None
        fields = vars(template) if self.lazy_type else {}
        self.fields = {name: _maker(field) for name, field in fields.items()}

    def memory(self) -> tuple[memoryview, list[np.ndarray]]:
        """Fresh bytes, and the arrays in them."""
        whole = memory.empty((self.size,), np.uint8)
        return whole.data, [np.ndarray(s.shape, s.dtype, whole, s.offset) for s in self.slots]

    def tree(self, data: bytes) -> Any:
        if self.lazy_type is None:
            return self.structure.unflatten([slot.view(data) for slot in self.slots])
        tree = object.__new__(self.lazy_type)
        _store(tree, (self, data))
        return tree


@lru_cache(256)
def packing_of(structure: Hashable, kinds: tuple[Any, ...]) -> Packing:
    return Packing(structure, kinds)


def bytes_of(tree: Any) -> tuple[Packing, bytes] | None:
    """If the tree is still packed."""
    try:
        return _load(tree)
    except (AttributeError, TypeError):
        return None


def _maker(template: Any) -> Callable[[bytes], Any]:
    """What makes a tree of slots into the tree of their arrays."""
    if isinstance(template, Slot):
        return template.view
    slots, structure = jax.tree.flatten(template)
    return lambda data: jax.tree.unflatten(structure, [slot.view(data) for slot in slots])


class Packed:
    """Mix it into a module, before `eqx.Module`, to let `Packing.tree` leave its fields unmade.

    Flattening, copying and pickling ask for `__dict__` or the like, which makes all fields. So
    nothing but the time tells such a module from an ordinary one.
    """

    __slots__ = ("_packed",)

    def __getattribute__(self, name: str) -> Any:
        if (packed := bytes_of(self)) is not None:
            fields = packed[0].fields
            if name in fields:
                return fields[name](packed[1])
            if name in ("__dict__", "__reduce_ex__", "__getstate__"):
                unpacked = {key: make(packed[1]) for key, make in fields.items()}
                object.__getattribute__(self, "__dict__").update(unpacked)
                with suppress(AttributeError):  # another thread was first
                    _SLOT.__delete__(self)
        return super().__getattribute__(name)


_SLOT = vars(Packed)["_packed"]
_load, _store = _SLOT.__get__, _SLOT.__set__
