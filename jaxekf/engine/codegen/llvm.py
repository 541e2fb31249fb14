"""Have LLVM compile the text of a module."""

import time
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from typing import Any, TypeVar

import jax

T = TypeVar("T")

INSTALLED = bool(find_spec("llvmlite"))


@cache
def binding() -> Any:
    from llvmlite import binding  # slow to import, and absent on some platforms

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    return binding


def compiled(text: str, emit: Callable[[Any], T]) -> T:
    """LLVM's optimiser is not run: the graph is already simplified and the code vectorised."""
    started = time.perf_counter()
    # Closed here and in this order: the garbage collector might free the context first.
    with binding().create_context() as context, binding().parse_assembly(text, context) as module:
        module.verify()
        code = emit(module)
    seconds = time.perf_counter() - started
    jax.monitoring.record_event_duration_secs("/jaxekf/backend_compile_duration", seconds)
    return code
