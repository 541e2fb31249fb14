"""Skip the Python around a short single run, which takes far longer than the run."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np

from jaxekf.engine import dispatch, explain
from jaxekf.engine.cpu.launch import PreparedRun
from jaxekf.engine.host import settings
from jaxekf.engine.mapping import Call, recorded
from jaxekf.engine.rewrites.random import is_key

T = TypeVar("T")

_MOST_REMEMBERED = 64


def _signature(leaves: list[Any]) -> tuple[Any, ...]:
    """All about them but the numbers, with the first place of each array."""
    first: dict[int, int] = {}
    return tuple(
        [
            (
                type(x),
                getattr(x, "shape", None),
                getattr(x, "dtype", None),
                first.setdefault(id(x), i),
            )
            if isinstance(x, (jax.Array, np.ndarray, float))
            else (type(x), x)
            for i, x in enumerate(leaves)
        ]
    )


class Shortcut(Generic[T]):
    """A function that checks its arguments and hands them to `map_runs`, made quick to repeat.

    Its checks must not depend on the arrays' numbers, and it must return what `map_runs` does
    whenever that result `stands`. Arguments like earlier ones then go straight to the machine code.
    """

    def __init__(self, function: Callable[..., T], stands: Callable[[T], Any]) -> None:
        self._function, self._stands = function, stands
        self._known: dict[Hashable, tuple[PreparedRun, list[int], Any] | None] = {}

    def __call__(self, *args: Any) -> T:
        leaves, structure = jax.tree.flatten(args)
        key = (structure, _signature(leaves), settings.of_tracing(), jax.default_device.value)
        try:
            known = self._known.get(key, False)
        except TypeError:  # a leaf cannot be hashed
            return self._function(*args)
        if known is False:
            with recorded() as calls:
                result = self._function(*args)
            if len(calls) == 1:
                if len(self._known) >= _MOST_REMEMBERED:
                    self._known.clear()
                self._known[key] = _prepare(calls[0], leaves)
            return result
        if isinstance(known, tuple) and not explain.is_asking():
            prepared, places, results = known
            outputs = prepared([leaves[place] for place in places])
            if outputs is not None and self._stands(results.unflatten(outputs)):
                return results.unflatten(dispatch.copied(outputs))
        return self._function(*args)


def _prepare(call: Call, leaves: list[Any]) -> tuple[PreparedRun, list[int], Any] | None:
    places = {id(leaf): place for place, leaf in reversed(list(enumerate(leaves)))}
    is_plain = not any(isinstance(leaf, jax.core.Tracer) or is_key(leaf) for leaf in leaves)
    if not is_plain or call.runs is not None or not all(id(x) in places for x in call.arguments):
        return None
    if (prepared := dispatch.prepared_run(call.program)) is None:
        return None
    return prepared, [places[id(x)] for x in call.arguments], call.results
